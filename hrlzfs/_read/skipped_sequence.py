"""Warnings about sequence that isn't stored as bases."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._errors import DamagedArchiveError, InputError
from hrlzfs._inputs.metadata import ContentType
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.sniff import has_fasta_suffix
from hrlzfs._read.annotation_records import records_in_text
from hrlzfs._read.reader import Reader

_SAMPLE_BYTES = 1 << 12
# Formats that hold sequence, and that are often packed or binary.
_SEQUENCE_SUFFIXES = tuple(
    b".fq .fastq .sam .bam .cram .sra .2bit .gfa .fastg .dna .ab1 .sqn".split()
)
_FLAT_FILE_SUFFIXES = (b".gb", b".gbk", b".gbf", b".gbff", b".genbank", b".embl")
# Tables, reports and indexes, which may quote sequence and aren't expected to be searched.
_OTHER_SUFFIXES = tuple(
    b".tsv .csv .tab .tbl .bed .vcf .bcf .json .jsonl .log .err .val .md .html .pdf .png .svg "
    b".fai .gzi .dict .bai .tbi .csi .nwk .py .sh .bt2 .bwt .pac .sa .nsq .mmi".split()
)
_BASES = re.compile(rb"(?:[ACGTUNacgtun]{10}[ \t\r\n#]{0,4}){5}")
# As it is, and as tokens.
_BYTE_ORDER_MARKS = (b"\xef\xbb\xbf", b"\x80\xef\x80\xbb\x80\xbf")


def skipped_sequence_warnings(reader: Reader, entries: Iterable[Entry]) -> Iterator[str]:
    """Warnings, a line for each kind, of the files that hold sequence but not as bases."""
    missed: list[bytes] = []
    foreign: list[bytes] = []
    texts = [entry for entry in entries if entry.kind in (EntryKind.PLAIN, EntryKind.ANNOTATED)]
    # In this order each bundle is decompressed once.
    for entry in sorted(texts, key=lambda entry: entry.first_chunk):
        try:
            if entry.kind == EntryKind.ANNOTATED:
                missed += [entry.name] * _lacks_records(reader, entry)
            elif entry.size and _is_named_as_sequence(entry.name):
                foreign.append(entry.name)
            elif entry.size and _shows_bases(reader, entry):
                (missed if _has_records(reader, entry) else foreign).append(entry.name)
        except DamagedArchiveError as error:
            yield f"{error}; any sequence in it is passed over"
    if missed:
        yield (
            f"passed over sequence in {_listed(missed)}, which an earlier release stored as "
            "text; `hrlzfs repack` brings it in"
        )
    if foreign:
        yield (
            f"passed over what seems to be sequence in {_listed(foreign)}; only that of FASTA, "
            "GenBank, EMBL and GFF3 text is seen"
        )


def require_sequence(reader: Reader, entries: Sequence[Entry], name: str) -> None:
    """Raise InputError unless one of the files that a NAME stands for has bases to read."""
    if not any(entry.nodes for entry in entries):
        cause = next(skipped_sequence_warnings(reader, entries), "holds no sequence")
        raise InputError(f"{name}: {cause}")


def _has_records(reader: Reader, entry: Entry) -> bool:
    """Whether a build would now find sequence in a file that is stored with none."""
    from hrlzfs._inputs.chunks import HEAD_BYTES
    from hrlzfs._inputs.content_types import detect_content_type

    is_text = detect_content_type(reader.read(entry, 0, HEAD_BYTES), entry.name) == ContentType.TEXT
    return is_text and bool(records_in_text(reader, entry)[0])


def _lacks_records(reader: Reader, entry: Entry) -> bool:
    """Whether an annotated file's text has more records than were stored as bases."""
    head, _ = reader.first_and_last_stored_bytes(entry, _SAMPLE_BYTES)
    is_suspect = head.startswith(_BYTE_ORDER_MARKS)
    return is_suspect and len(records_in_text(reader, entry)[0]) > entry.records


def _is_named_as_sequence(name: bytes) -> bool:
    bare = without_compression_suffix(name).lower()
    is_packed_text = len(bare) < len(name) and (
        has_fasta_suffix(bare) or bare.endswith(_FLAT_FILE_SUFFIXES)
    )
    return is_packed_text or bare.endswith(_SEQUENCE_SUFFIXES)


def _shows_bases(reader: Reader, entry: Entry) -> bool:
    """Whether a file starts or ends with lines of bases. Tokens keep letters as they are."""
    if without_compression_suffix(entry.name).lower().endswith(_OTHER_SUFFIXES):
        return False
    # Without its NULs, UTF-16 is ASCII.
    ends = reader.first_and_last_stored_bytes(entry, _SAMPLE_BYTES)
    return any(_BASES.search(end.replace(b"\0", b"")) for end in ends)


def _listed(names: list[bytes]) -> str:
    more = len(names) - 1
    return os.fsdecode(min(names)) + f" and {more:,} more file{'s' * (more > 1)}" * (more > 0)
