"""Index files that are stored in an archive: which files they describe, and whether they fit.

samtools trusts an index, so one that was made for other bytes gives wrong bases and no error.
"""

import functools
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from hrlzfs._archive.entry import Entry
from hrlzfs._read.path_resolution import NameTable, find_by_original_name, follow_links

if TYPE_CHECKING:
    from hrlzfs._fasta.indexes import SamtoolsIndexes
    from hrlzfs._read.reader import Reader

INDEX_SUFFIXES = (b".fai", b".dict", b".gzi")
# Picard and GATK replace these with .dict.
_REFERENCE_SUFFIXES = [
    plain + packed for plain in (b".fa", b".fasta", b".fna", b".fas") for packed in (b"", b".gz")
]
_FAI_START = re.compile(rb"[^\t\n]*(\t\d+){4}")
_DICT_STARTS = (b"@HD\t", b"@SQ\t")
_DICT_TAGS = [re.compile(rb"(?m)^@SQ\t(?:.*\t)?%b:(\S*)" % tag) for tag in (b"SN", b"LN", b"M5")]


def file_named(names: NameTable, path: bytes) -> int | None:
    """The position of the file that opens under a path: by its name, its old name or a link."""
    return (
        find_by_original_name(names, path)
        if names.find(path) is None
        else follow_links(names, path)
    )


def indexed_files(names: NameTable, index_path: bytes) -> Iterator[tuple[bytes, Entry]]:
    """The path and entry of each file for which programs would use the index at `index_path`."""
    stem = index_path.rpartition(b".")[0]
    for suffix in b"", *(_REFERENCE_SUFFIXES if index_path.endswith(b".dict") else ()):
        position = file_named(names, stem + suffix)
        if position is not None and names[position].is_file:
            yield stem + suffix, names[position]


def looks_like_index(name: bytes, content: bytes) -> bool:
    """Other kinds of file have these suffixes too, such as a spelling dictionary."""
    if name.endswith(b".dict"):
        return content.startswith(_DICT_STARTS)
    return name.endswith(b".gzi") or bool(_FAI_START.match(content))


def is_stale(reader: "Reader", name: bytes, content: bytes, files: Iterable[Entry]) -> bool:
    """Whether the file `name`, holding `content`, is an index that fits none of these FASTA files.

    It is never so for a .gzi, or if none of the files is FASTA, since hrlzfs can't tell then.
    """
    genomes = [entry for entry in files if entry.is_fasta]
    if not genomes or name.endswith(b".gzi") or not looks_like_index(name, content):
        return False
    fits = _fai_fits if name.endswith(b".fai") else _dict_fits
    return not any(fits(reader, content, genome) for genome in genomes)


def _fai_fits(reader: "Reader", content: bytes, genome: Entry) -> bool:
    return content.split() == (_indexes(reader, genome).fai() or b"").split()


def _dict_fits(reader: "Reader", content: bytes, genome: Entry) -> bool:
    """It may have more fields than ours, and may lack the MD5 sums. This decodes the genome."""
    computed = _indexes(reader, genome).dictionary(functools.partial(reader.read, genome))
    (names, lengths, sums), (own_names, own_lengths, own_sums) = (
        [tag.findall(text) for tag in _DICT_TAGS] for text in (content, computed)
    )
    return (names, lengths) == (own_names, own_lengths) and (
        not sums or b" ".join(sums).lower() == b" ".join(own_sums)
    )


def _indexes(reader: "Reader", genome: Entry) -> "SamtoolsIndexes":
    from hrlzfs._fasta.indexes import SamtoolsIndexes  # `mv` shouldn't wait for numpy.

    return SamtoolsIndexes(reader.layout(genome))
