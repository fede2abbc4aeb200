"""The indexes that stand beside a stored file without being stored: .fai and .dict."""

import functools
from typing import NamedTuple

from hrlzfs._fasta.indexes import Indexes
from hrlzfs._read.reader import Reader
from hrlzfs._store.catalog import Catalog

FAI, DICT = 1, 2
# Enough for a few readers at once; the kernel's page cache keeps the rest.
_CACHED = 4
# Annotation tools write these beside the genome, under its stem. `.fsa` is Prokka's second copy.
_LESSER_SUFFIXES = {
    b"fsa": 1,
    **dict.fromkeys((b"ffn", b"frn", b"cds", b"cdna", b"rna", b"mrna", b"genes"), 2),
    **dict.fromkeys((b"faa", b"pep", b"aa", b"prot", b"proteins"), 3),
}
_PROTEIN_RANK = 3


class Companion(NamedTuple):
    # The file's index in the catalog.
    owner: int
    kind: int


class Companions:
    def __init__(self, catalog: Catalog, reader: Reader) -> None:
        self._catalog, self._reader = catalog, reader
        self.content = functools.lru_cache(_CACHED)(self._make)

    def find(self, path: bytes) -> Companion | None:
        stem, _, suffix = path.rpartition(b".")
        if suffix == b"fai" and (owner := self._catalog.find(stem)) is not None:
            return Companion(owner, FAI) if self.content(Companion(owner, FAI)) else None
        if suffix == b"dict" and (owner := self._dictionary_owner(stem)) is not None:
            return Companion(owner, DICT)
        return None

    def paths(self, companion: Companion) -> list[bytes]:
        """Where it may be found, the usual place first."""
        name = self._catalog[companion.owner].name
        if companion.kind == FAI:
            return [name + b".fai"]
        stem = name[: name.rindex(b".")] if b"." in name.rpartition(b"/")[2] else name
        return [stem + b".dict", name + b".dict"]

    def size(self, companion: Companion) -> int:
        if companion.kind == FAI:
            return len(self.content(companion))
        return Indexes(self._reader.layout(self._catalog[companion.owner])).dictionary_size()

    def _make(self, companion: Companion) -> bytes:
        """Empty if samtools would refuse to index the file."""
        entry = self._catalog[companion.owner]
        indexes = Indexes(self._reader.layout(entry))
        if companion.kind == FAI:
            return indexes.fai() or b""
        return indexes.dictionary(functools.partial(self._reader.read, entry))

    def _dictionary_owner(self, stem: bytes) -> int | None:
        """g.dict describes the genome g.fa, not its genes or proteins.

        With g.fasta beside it, either would be a guess, so it is absent. The full name,
        g.fa.dict, serves in every case.
        """
        suffixes = {}
        first, stop = (self._catalog.lower_bound(stem + last) for last in (b".", b"/"))
        for index in range(first, stop):
            suffix = self._catalog[index].name[len(stem) + 1 :]
            if b"." not in suffix and b"/" not in suffix:
                suffixes[index] = suffix
        if len(suffixes) == 1:
            return next(iter(suffixes))
        if (named := self._catalog.find(stem)) is not None:
            return named
        ranks = {index: self._rank(index, suffix) for index, suffix in suffixes.items()}
        best = [index for index, rank in ranks.items() if rank == min(ranks.values()) <= 1]
        return best[0] if len(best) == 1 else None

    def _rank(self, index: int, suffix: bytes) -> int:
        rank = _LESSER_SUFFIXES.get(suffix.lower(), 0)
        return _PROTEIN_RANK if rank < 2 and self._reader.is_protein(self._catalog[index]) else rank
