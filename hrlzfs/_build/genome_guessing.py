"""Guessing from names alone which genome a file belongs with."""

import bisect
import collections
import os
from collections.abc import Iterable

from hrlzfs._inputs.names import folder_of

_NEIGHBOURS = 3


class GenomeGuesser:
    def __init__(self, genomes: Iterable[bytes]) -> None:
        self._names = sorted(genomes)
        self._leaves = sorted((_leaf(name), name) for name in self._names)
        self._stems = collections.Counter(map(_stem, self._names))

    def candidates(self, name: bytes) -> list[bytes]:
        """The likeliest first: g.fna for g.faa, in any folder, or else the nearest name."""
        by_name = bisect.bisect(self._names, name)
        by_leaf = bisect.bisect(self._leaves, (_leaf(name), name))
        nearby = {
            *self._names[max(0, by_name - _NEIGHBOURS) : by_name + _NEIGHBOURS],
            *(whole for _, whole in self._leaves[max(0, by_leaf - 2) : by_leaf + 2]),
        }

        def likeness(genome: bytes) -> tuple[int, ...]:
            stem, together = _stem(genome), folder_of(genome) == folder_of(name)
            rest = _leaf(name).removeprefix(stem)
            named_after = rest != _leaf(name) and not rest[:1].isalnum()
            # A stem that every sample has, such as `contigs`, means something only in its folder.
            telling = named_after and (together or self._stems[stem] <= _NEIGHBOURS)
            shared = _shared(_leaf(genome), _leaf(name))
            return telling, together, shared if together else _shared(genome, name), shared

        return sorted(sorted(nearby), key=likeness, reverse=True)


def _leaf(name: bytes) -> bytes:
    return name.rpartition(b"/")[2]


def _stem(name: bytes) -> bytes:
    """NCBI calls a genome X_genomic.fna, and its proteins X_protein.faa."""
    return (_leaf(name).rpartition(b".")[0] or _leaf(name)).removesuffix(b"_genomic")


def _shared(one: bytes, other: bytes) -> int:
    return len(os.path.commonprefix([one, other]))  # noqa: RUF071
