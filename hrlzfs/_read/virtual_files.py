"""Files that aren't stored, but open by name beside one that is.

Beside g.fa these are the indexes g.fa.fai and g.dict. If its input was g.fa.gz, there is also a
BGZF file of that name, and its index g.fa.gz.gzi.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from hrlzfs._archive.catalog import Catalog
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._fasta.indexes import SamtoolsIndexes
from hrlzfs._inputs.sniff import has_fasta_suffix
from hrlzfs._lru import LruCache
from hrlzfs._read import bgzf
from hrlzfs._read.path_resolution import (
    GZIP_SUFFIXES,
    NameTable,
    find_by_original_name,
    original_name,
)
from hrlzfs._read.reader import Reader
from hrlzfs._read.stored_indexes import file_named

BGZF, FAI, GZI, DICT = range(1, 5)
# Enough for a few readers at once; the kernel's page cache keeps the rest.
_CACHED_INDEX_BYTES = 16 << 20
_STEP_BYTES = 1 << 20
# Annotation tools write these beside the genome, under its stem. `.fsa` is Prokka's second copy.
_LESSER_SUFFIXES = {
    b"fsa": 1,
    **dict.fromkeys((b"ffn", b"frn", b"cds", b"cdna", b"rna", b"mrna", b"genes"), 2),
    **dict.fromkeys((b"faa", b"pep", b"aa", b"prot", b"proteins"), 2),
}
_NO_GENOME = 2


class VirtualFile(NamedTuple):
    # The index in the catalog of the stored file that it is made from.
    owner: int
    kind: int


class VirtualFiles:
    def __init__(self, catalog: Catalog, reader: Reader) -> None:
        self._catalog, self._reader = catalog, reader
        self._indexes: LruCache[bytes] = LruCache(
            reader.cache_budget,
            keep=2,
            max_bytes=max(_CACHED_INDEX_BYTES, reader.cache_budget.size // 4),
        )

    def find(self, path: bytes, names: NameTable | None = None) -> VirtualFile | None:
        """The virtual file at a path that no stored file has, or None.

        The file that it is made from is looked for in `names`, which defaults to the catalog.
        """
        names = self._catalog if names is None else names
        if (owner := find_by_original_name(names, path)) is not None:
            return VirtualFile(owner, BGZF)
        stem, _, suffix = path.rpartition(b".")
        if suffix == b"gzi":
            owner, kind = find_by_original_name(names, stem), GZI
        elif suffix == b"fai":
            owner, kind = _fasta_named(names, stem), FAI
            if owner is not None and not self._index(VirtualFile(owner, FAI)):
                return None
        elif suffix == b"dict":
            owner, kind = self._dictionary_owner(names, stem), DICT
        return None if owner is None else VirtualFile(owner, kind)

    def replacing(self, entry: Entry) -> VirtualFile | None:
        """The virtual file to show in place of a stored one, if any.

        A stored .gzi describes the input's blocks, and would misplace every read of our BGZF.
        """
        return self.find(entry.name) if entry.name.endswith(b".gzi") else None

    def paths(self, virtual_file: VirtualFile, original_names: bool = False) -> list[bytes]:
        entry = self._catalog[virtual_file.owner]
        return virtual_file_paths(self._catalog, entry, virtual_file.kind, original_names)

    def size(self, virtual_file: VirtualFile) -> int:
        entry = self._catalog[virtual_file.owner]
        if virtual_file.kind == BGZF:
            return bgzf.stored_size(entry.size)
        if virtual_file.kind == DICT:
            return SamtoolsIndexes(self._reader.layout(entry)).dictionary_size()
        return len(self._index(virtual_file))

    def read(self, virtual_file: VirtualFile, offset: int, size: int) -> bytes:
        if virtual_file.kind != BGZF:
            return self._index(virtual_file)[offset : offset + size]
        entry = self._catalog[virtual_file.owner]
        return bgzf.read_stored(
            functools.partial(self._reader.read, entry), entry.size, offset, size
        )

    def stream(self, virtual_file: VirtualFile) -> Iterator[bytes]:
        for offset in range(0, self.size(virtual_file), _STEP_BYTES):
            yield self.read(virtual_file, offset, _STEP_BYTES)

    def _index(self, virtual_file: VirtualFile) -> bytes:
        return self._indexes.get_or_make(virtual_file, self._make_index, virtual_file)

    def _make_index(self, virtual_file: VirtualFile) -> bytes:
        """Compute a .fai, .gzi or .dict. A .fai is empty if samtools would refuse the file."""
        entry = self._catalog[virtual_file.owner]
        if virtual_file.kind == GZI:
            return bgzf.stored_index(entry.size)
        indexes = SamtoolsIndexes(self._reader.layout(entry))
        if virtual_file.kind == FAI:
            return indexes.fai() or b""
        return indexes.dictionary(functools.partial(self._reader.read, entry))

    def _dictionary_owner(self, names: NameTable, stem: bytes) -> int | None:
        """g.dict describes the genome g.fa, not its genes or proteins.

        With g.fasta beside it, either would be a guess, so it is absent. The full name,
        g.fa.dict, serves in every case.
        """
        suffixes = {}
        for name in names.names_starting(stem + b"."):
            suffix = name[len(stem) + 1 :]
            if (
                b"." not in suffix
                and b"/" not in suffix
                and (own := _fasta_named(names, name)) is not None
            ):
                suffixes[own] = suffix
        if len(suffixes) == 1:
            return next(iter(suffixes))
        if (named := _fasta_named(names, stem)) is not None:
            return named
        ranks = {index: self._rank(index, suffix) for index, suffix in suffixes.items()}
        best = [index for index, rank in ranks.items() if rank == min(ranks.values()) < _NO_GENOME]
        return best[0] if len(best) == 1 else None

    def _rank(self, index: int, suffix: bytes) -> int:
        """How unlikely a file is to be the sample's genome, from 0 to _NO_GENOME."""
        entry, rank = self._catalog[index], _LESSER_SUFFIXES.get(suffix.lower(), 0)
        is_genome = rank < _NO_GENOME and entry.kind == EntryKind.FASTA
        return rank if is_genome and not self._reader.is_protein(entry) else _NO_GENOME


def virtual_file_paths(
    names: NameTable, entry: Entry, kind: int, original_names: bool
) -> list[bytes]:
    """The paths at which a file's virtual file of this kind opens, the usual one first."""
    name, packed = entry.name, original_name(names, entry)
    if kind == DICT:
        stem = name[: name.rindex(b".")] if b"." in name.rpartition(b"/")[2] else name
        return [stem + b".dict", name + b".dict"]
    if kind == FAI:
        return [(packed if packed and original_names else name) + b".fai"]
    return [packed + (b".gzi" if kind == GZI else b"")] if packed else []


def may_be_virtual_file(path: bytes) -> bool:
    return path.lower().endswith((b".fai", b".gzi", b".dict", *GZIP_SUFFIXES))


def may_be_genome(suffix: bytes) -> bool:
    """Whether a suffix, without its dot, is one that a sample's main FASTA file may have."""
    is_fasta = b"." not in suffix and has_fasta_suffix(b"." + suffix)
    return is_fasta and suffix.lower() not in _LESSER_SUFFIXES


def _fasta_named(names: NameTable, path: bytes) -> int | None:
    index = file_named(names, path)
    return index if index is not None and names[index].is_fasta else None
