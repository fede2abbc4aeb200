"""Estimates which earlier genomes would be the most useful donors for a shard.

A shard can copy only from its own nodes and from the external nodes that it is given. Each k-mer is
credited to the first genome in the archive that has it, since that genome holds it as something
new. A genome is useful to a shard if it is credited with many of the k-mers that the shard needs.
"""

import numpy as np

from hrlzfs._kernels.arrays import Ints, Ints32
from hrlzfs._kernels.kernel import kernel
from hrlzfs._tree.kmer_sets import (
    KmerSets,
    add_to_bitset,
    bitmap_bits,
    bitmap_index,
    bitmaps_of,
    lowest_kmer,
    new_bitset,
)
from hrlzfs._tree.sketch import BASES_PER_ANCHOR


class DonorScorer:
    """Scores genomes as donors. `order` lists the genomes of `sets` in the archive's order."""

    def __init__(self, sets: KmerSets, order: Ints) -> None:
        self._sets, self._order = sets, order
        # For each k-mer, the index in `order` of the first genome that has it.
        self._first_genomes = np.empty(len(sets.genome_counts), np.int32)
        _find_first_genomes(sets, order, new_bitset(sets), self._first_genomes)

    def supplied_bases(self, external: Ints, first: int, stop: int) -> Ints:
        """Estimate how many bases each genome before `first` could supply to a shard.

        The shard has the genomes [first, stop), and already has those in `external` to copy from.
        The arguments and the result are by index in `order`.
        """
        sets, order = self._sets, self._order
        kmers = np.zeros(len(order), np.int64)
        _count_needed_kmers(
            sets, order[external], order[first:stop], new_bitset(sets), self._first_genomes, kmers
        )
        return BASES_PER_ANCHOR * kmers[:first] << sets.levels[order[:first]]


@kernel
def _find_first_genomes(sets: KmerSets, order: Ints, seen: Ints, first_genomes: Ints32) -> None:
    """For each k-mer, write where in `order` it first occurs. `seen` is an empty bitset."""
    for index, genome in enumerate(order):
        for bitmap in bitmaps_of(sets, genome):
            new = bitmap_bits(bitmap) & ~seen[bitmap_index(bitmap)]
            seen[bitmap_index(bitmap)] |= new
            while new:
                first_genomes[lowest_kmer(bitmap, new)] = index
                new &= new - 1


@kernel
def _count_needed_kmers(
    sets: KmerSets, external: Ints, genomes: Ints, seen: Ints, first_genomes: Ints32, counts: Ints
) -> None:
    """Count the k-mers that `genomes` have and `external` lack, each under its first genome.

    `seen` is an empty bitset.
    """
    for genome in external:
        add_to_bitset(sets, genome, seen)
    for genome in genomes:
        for bitmap in bitmaps_of(sets, genome):
            new = bitmap_bits(bitmap) & ~seen[bitmap_index(bitmap)]
            seen[bitmap_index(bitmap)] |= new
            while new:
                counts[first_genomes[lowest_kmer(bitmap, new)]] += 1
                new &= new - 1
