"""Turns sketches into sets of small numbers, and estimates what one genome lacks of another.

The distinct k-mers of all the sketches are numbered in the order first seen, so related genomes
have long runs of consecutive numbers. A genome's set is therefore stored as a list of *bitmaps*. A
bitmap is a 64-bit integer with an index i in its high half. Bit j of its low half is set if the
genome has k-mer 32i + j. The list isn't sorted, and an index may recur in it with other bits.

To compare one genome with many, its set is first spread out into a *bitset*: an array whose item i
has the bits for index i.

Genomes may be sketched at different levels, where each level keeps half the k-mers of the one
below. Two genomes are compared at the higher of their levels.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Ints32, Rows, offsets
from hrlzfs._kernels.bits import count_ones, trailing_zeros, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel, view
from hrlzfs._tree.sketch import BASES_PER_ANCHOR, LEVEL_BITS, LEVELS, Keys, Sketches

_LOW_HALF = (1 << 32) - 1
# What is known of a k-mer during the numbering. `last_genome` is 1 more than the latest genome that
# has it. There can be many millions of these, so the fields have 32 bits.
_KMER = np.dtype([("key", np.uint32), ("genome_count", np.uint32), ("last_genome", np.uint32)])
_MIN_CAPACITY_BITS = 17


class KmerSets(NamedTuple):
    """The set of sketched k-mers of every genome."""

    # Genome g has bitmaps[bounds[g] : bounds[g + 1]].
    bitmaps: Ints
    bounds: Ints
    # The level at which each genome was sketched.
    levels: Ints
    # sizes[g, level] is the number of genome g's distinct k-mers that the level keeps.
    sizes: Annotated[Ints32, 2]
    # For each k-mer, the number of genomes that have it.
    genome_counts: Keys
    # An estimate of the number of bases in all the genomes, with shared sequence counted once.
    distinct_bases: int


class _Numbering(NamedTuple):
    """The k-mers that have been numbered so far."""

    # A k-mer's row is its number.
    kmers: Annotated[Rows, _KMER]
    # A hash table with linear probing. A slot holds 1 more than a k-mer's number, or 0 if empty.
    slots: Keys
    # For each genome, the number of k-mers that no earlier genome has.
    new_kmers: Ints


def number_kmers(sketches: Sketches) -> KmerSets:
    """Number the distinct k-mers of the sketches, and return each genome's set."""
    count = len(sketches.sizes)
    # The bitmaps get space for the worst case, of which most is never touched.
    sets = KmerSets(
        bitmaps=np.empty(len(sketches.keys), np.int64),
        bounds=np.zeros(count + 1, np.int64),
        levels=sketches.levels,
        sizes=np.zeros((count, LEVELS), np.int32),
        genome_counts=np.zeros(0, np.uint32),
        distinct_bases=0,
    )
    key_bounds = offsets(sketches.sizes)
    kmers, new_kmers = np.zeros(0, _KMER), np.zeros(count, np.int64)
    genome = distinct = 0
    # A kernel can't allocate, so it returns whenever its table has to grow.
    while genome < count:
        needed = int(2 * distinct + sketches.sizes[genome])
        capacity = 1 << max(_MIN_CAPACITY_BITS, needed.bit_length())
        kmers = np.concatenate([kmers[:distinct], np.zeros(capacity - distinct, _KMER)])
        numbering = _Numbering(kmers, np.zeros(2 * capacity, np.uint32), new_kmers)
        genome, distinct = _number(sketches.keys, key_bounds, sets, numbering, genome, distinct)
    return sets._replace(
        bitmaps=sets.bitmaps[: sets.bounds[-1]],
        # The kernel counted each k-mer at its highest level, and all lower levels keep it too.
        sizes=sets.sizes[:, ::-1].cumsum(axis=1, dtype=np.int32)[:, ::-1].copy(),
        genome_counts=kmers["genome_count"][:distinct].copy(),
        distinct_bases=BASES_PER_ANCHOR * int((new_kmers << sketches.levels).sum()),
    )


def new_bitset(sets: KmerSets) -> Ints:
    """An empty bitset that has a bit for every k-mer."""
    return np.zeros(len(sets.genome_counts) // 32 + 1, np.int64)


def unique_bases(sets: KmerSets) -> Ints:
    """Estimate how many bases each genome has, with its repeats counted once."""
    return BASES_PER_ANCHOR * sets.sizes[:, 0].astype(np.int64) << sets.levels


def novel_bases(sets: KmerSets, parents: Ints) -> Ints:
    """Estimate how many of each genome's bases lie in a 32-mer that its parent lacks."""
    novel = unique_bases(sets)
    _novel_bases(sets, parents, new_bitset(sets), novel)
    return novel


@kernel
def _number(
    keys: Keys, key_bounds: Ints, sets: KmerSets, numbering: _Numbering, genome: int, distinct: int
) -> tuple[int, int]:
    """Number the k-mers of the genomes from `genome` on, for as long as they are sure to fit.

    `distinct` k-mers have numbers already, and the hash table is empty. Fills in the bitmaps,
    bounds and sizes of `sets`. Returns the new values of `genome` and `distinct`.
    """
    kmers, slots = numbering.kmers, numbering.slots
    for kmer in range(distinct):
        slots[_find_slot(numbering, kmers[kmer].key)] = kmer + 1
    while genome < len(sets.sizes):
        first, stop = key_bounds[genome], key_bounds[genome + 1]
        if distinct + stop - first > len(kmers):
            break
        bitmap_count, distinct_before = sets.bounds[genome], distinct
        bitmap = kmer = -1
        for key in keys[first:stop]:
            # Most k-mers have the number after that of the one before, which saves a lookup.
            kmer += 1
            if kmer == distinct or kmers[unsigned(kmer)].key != key:
                slot = _find_slot(numbering, key)
                if slots[slot] == 0:
                    kmers[distinct].key = key
                    distinct += 1
                    slots[slot] = distinct
                kmer = widen(slots[slot]) - 1
            row = kmers[unsigned(kmer)]
            if row.last_genome != genome + 1:
                row.last_genome = genome + 1
                row.genome_count += 1
                sets.sizes[genome, key & (LEVELS - 1)] += 1
                if bitmap_index(bitmap) != kmer >> 5:
                    bitmap_count, bitmap = bitmap_count + 1, kmer >> 5 << 32
                bitmap |= 1 << (kmer & 31)
                sets.bitmaps[unsigned(bitmap_count - 1)] = bitmap
        sets.bounds[genome + 1] = bitmap_count
        numbering.new_kmers[genome] = distinct - distinct_before
        genome += 1
    return genome, distinct


@inline
def _find_slot(numbering: _Numbering, key: int) -> int:
    """The slot that holds a key, or else the empty slot where it would go."""
    slots = numbering.slots
    slot = (widen(key) >> LEVEL_BITS) * len(slots) >> (32 - LEVEL_BITS)
    while slots[slot] and numbering.kmers[widen(slots[slot]) - 1].key != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@view
def bitmaps_of(sets: KmerSets, genome: int) -> Ints:
    return sets.bitmaps[sets.bounds[genome] : sets.bounds[genome + 1]]


@inline
def bitmap_index(bitmap: int) -> int:
    return bitmap >> 32


@inline
def bitmap_bits(bitmap: int) -> int:
    return bitmap & _LOW_HALF


@inline
def lowest_kmer(bitmap: int, bits: int) -> int:
    """The number of the k-mer for the lowest of `bits`, which are some of the bitmap's bits."""
    return 32 * bitmap_index(bitmap) + trailing_zeros(bits)


@helper
def add_to_bitset(sets: KmerSets, genome: int, bitset: Ints) -> None:
    for bitmap in bitmaps_of(sets, genome):
        bitset[unsigned(bitmap_index(bitmap))] |= bitmap_bits(bitmap)


@helper
def clear_bitset(sets: KmerSets, genome: int, bitset: Ints) -> None:
    """Empty a bitset that holds only this genome's k-mers."""
    for bitmap in bitmaps_of(sets, genome):
        bitset[unsigned(bitmap_index(bitmap))] = 0


@inline
def _count_shared(sets: KmerSets, genome: int, bitset: Ints) -> int:
    """The number of a genome's k-mers that are in the bitset."""
    count = 0
    for bitmap in bitmaps_of(sets, genome):
        count += count_ones(bitset[unsigned(bitmap_index(bitmap))] & bitmap)
    return count


@helper
def novel_bases_both_ways(sets: KmerSets, bitset: Ints, genome: int, other: int) -> tuple[int, int]:
    """Estimate the bases of `genome` that `other` lacks, and those of `other` that `genome` lacks.

    `bitset` must hold the k-mers of `genome`.
    """
    shared = _count_shared(sets, other, bitset)
    level = max(sets.levels[genome], sets.levels[other])
    return _unshared_bases(sets, genome, level, shared), _unshared_bases(sets, other, level, shared)


@inline
def _unshared_bases(sets: KmerSets, genome: int, level: int, shared: int) -> int:
    """Estimate a genome's novel bases, if it shares `shared` of the k-mers that a level keeps."""
    size = widen(sets.sizes[genome, level])
    bases = BASES_PER_ANCHOR * widen(sets.sizes[genome, 0]) << sets.levels[genome]
    return bases * (size - shared) // size if size else bases


@kernel
def _novel_bases(sets: KmerSets, parents: Ints, bitset: Ints, novel: Ints) -> None:
    """Overwrite the item of `novel` for each genome that has a parent. `bitset` is empty."""
    for genome in range(len(parents)):
        if parents[genome] >= 0:
            add_to_bitset(sets, genome, bitset)
            novel[genome], _ = novel_bases_both_ways(sets, bitset, genome, parents[genome])
            clear_bitset(sets, genome, bitset)
