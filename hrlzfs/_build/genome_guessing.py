"""Guesses, from file names alone, which genome a file of annotation, genes or proteins is about."""

import bisect
import collections
import os
from collections.abc import Iterable

from hrlzfs._inputs.names import base_name, folder_of

# The candidates are this many genomes on either side of the file when whole names are sorted, and
# this many when names are sorted without their folders.
_NEIGHBOURS_BY_NAME = 3
_NEIGHBOURS_BY_BASE_NAME = 2
# A stem that more genomes than this have, such as `contigs`, tells them apart only within a folder.
_MAX_GENOMES_PER_STEM = 3


class GenomeGuesser:
    """An index of the genomes' names."""

    def __init__(self, genome_names: Iterable[bytes]) -> None:
        self._names = sorted(genome_names)
        self._by_base_name = sorted((base_name(name), name) for name in self._names)
        self._stem_counts = collections.Counter(map(_stem, self._names))

    def candidates(self, name: bytes) -> list[bytes]:
        """Return the names of a few genomes that the file may belong with, the likeliest first.

        The best is one that the file is named after, as g.faa is after g.fna, in any folder. Then
        come those in the same folder, and then those whose names start most alike.
        """
        base = base_name(name)
        index = bisect.bisect(self._names, name)
        nearby = set(self._names[_around(index, _NEIGHBOURS_BY_NAME)])
        index = bisect.bisect(self._by_base_name, (base, name))
        neighbours = self._by_base_name[_around(index, _NEIGHBOURS_BY_BASE_NAME)]
        nearby.update(genome for _, genome in neighbours)

        def likeness(genome: bytes) -> tuple[int, ...]:
            stem, same_folder = _stem(genome), folder_of(genome) == folder_of(name)
            after_stem = base.removeprefix(stem)
            has_stem = after_stem != base and not after_stem[:1].isalnum()
            is_distinctive = same_folder or self._stem_counts[stem] <= _MAX_GENOMES_PER_STEM
            base_prefix = _common_prefix_length(base_name(genome), base)
            prefix = base_prefix if same_folder else _common_prefix_length(genome, name)
            return has_stem and is_distinctive, same_folder, prefix, base_prefix

        return sorted(sorted(nearby), key=likeness, reverse=True)


def _around(index: int, count: int) -> slice:
    return slice(max(0, index - count), index + count)


def _stem(name: bytes) -> bytes:
    """Return a genome's name without its folder, its suffix and NCBI's `_genomic`.

    NCBI calls a genome X_genomic.fna, and its proteins X_protein.faa.
    """
    base = base_name(name)
    return (base.rpartition(b".")[0] or base).removesuffix(b"_genomic")


def _common_prefix_length(first: bytes, second: bytes) -> int:
    return len(os.path.commonprefix([first, second]))  # noqa: RUF071
