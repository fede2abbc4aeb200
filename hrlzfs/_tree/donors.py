"""Finds the earlier genomes that a shard had best be given as donors.

A k-mer's *owner* is the first genome in the archive that has it, and so holds it as something new.
"""

import numpy as np

from hrlzfs._kernels.arrays import Ints, Ints32
from hrlzfs._kernels.kernel import kernel
from hrlzfs._tree.kmer_sets import (
    KmerSets,
    first_kmer,
    groups_of,
    mark,
    members_of,
    new_marks,
    place_of,
)
from hrlzfs._tree.sketch import BASES_PER_ANCHOR


class DonorScorer:
    """Genomes are numbered by their place in `order`."""

    def __init__(self, sets: KmerSets, order: Ints) -> None:
        self._sets, self._order = sets, order
        self._owners = np.empty(len(sets.genomes), np.int32)
        _find_owners(sets, order, new_marks(sets), self._owners)

    def supplied_bases(self, context: Ints, first: int, stop: int) -> Ints:
        """About how many bases each earlier genome owns of what [first, stop) would have as new."""
        kmers = np.zeros(len(self._order), np.int64)
        genomes = self._order[context], self._order[first:stop]
        _count_by_owner(self._sets, *genomes, new_marks(self._sets), self._owners, kmers)
        return BASES_PER_ANCHOR * kmers[:first] << self._sets.levels[self._order[:first]]


@kernel
def _find_owners(sets: KmerSets, order: Ints, seen: Ints, owners: Ints32) -> None:
    for number, genome in enumerate(order):
        for group in groups_of(sets, genome):
            new = members_of(group) & ~seen[place_of(group)]
            seen[place_of(group)] |= new
            while new:
                owners[first_kmer(group, new)] = number
                new &= new - 1


@kernel
def _count_by_owner(
    sets: KmerSets, context: Ints, genomes: Ints, seen: Ints, owners: Ints32, counts: Ints
) -> None:
    for genome in context:
        mark(sets, genome, seen)
    for genome in genomes:
        for group in groups_of(sets, genome):
            new = members_of(group) & ~seen[place_of(group)]
            seen[place_of(group)] |= new
            while new:
                counts[owners[first_kmer(group, new)]] += 1
                new &= new - 1
