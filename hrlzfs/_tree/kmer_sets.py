"""Sketches as sets of small numbers, and what one lacks of another."""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Ints32, offsets
from hrlzfs._kernels.bits import widen
from hrlzfs._kernels.kernel import helper, inline, kernel, view
from hrlzfs._tree.sketch import BASES_PER_ANCHOR, LEVEL_BITS, LEVELS, Keys, Sketches

# Columns of what is known of a k-mer while they are numbered.
_KEY, _GENOMES, _LAST_GENOME = range(3)


class KmerSets(NamedTuple):
    """K-mers are numbered as first seen, so related genomes touch nearby numbers in order."""

    kmers: Keys
    bounds: Ints
    levels: Ints
    # Per genome and level, how many of its k-mers that level keeps.
    sizes: Annotated[Ints32, 2]
    # Per k-mer, how many genomes have it.
    genomes: Keys
    # About how many bases the distinct k-mers stand for.
    distinct_bases: int


def number_kmers(sketches: Sketches) -> KmerSets:
    """Overwrites the sketches' keys."""
    count = len(sketches.sizes)
    old_bounds, bounds = offsets(sketches.sizes), np.zeros(count + 1, np.int64)
    sizes, new_kmers = np.zeros((count, LEVELS), np.int32), np.zeros(count, np.int64)
    known = np.zeros((0, 3), np.uint32)
    genome = distinct = 0
    while genome < count:
        capacity = 1 << max(17, int(2 * distinct + sketches.sizes[genome]).bit_length())
        known = np.concatenate([known[:distinct], np.zeros((capacity - distinct, 3), np.uint32)])
        table = np.zeros(2 * capacity, np.uint32)
        arrays = sketches.keys, old_bounds, bounds, sizes, new_kmers
        genome, distinct = _number(*arrays, table, known, genome, distinct)
    sizes = sizes[:, ::-1].cumsum(axis=1, dtype=np.int32)[:, ::-1].copy()
    bases = BASES_PER_ANCHOR * int((new_kmers << sketches.levels).sum())
    genomes = known[:distinct, _GENOMES].copy()
    return KmerSets(sketches.keys[: bounds[-1]], bounds, sketches.levels, sizes, genomes, bases)


def whole_costs(sets: KmerSets) -> Ints:
    """About how many bases each genome has, repeats counted once."""
    return BASES_PER_ANCHOR * np.diff(sets.bounds) << sets.levels


def novel_bases(sets: KmerSets, parents: Ints) -> Ints:
    """About how many of each genome's bases lie in a 32-mer that its parent lacks."""
    costs = whole_costs(sets)
    _novel_bases(sets, parents, np.zeros(len(sets.genomes), np.uint8), costs)
    return costs


@kernel
def _number(
    keys: Keys,
    old_bounds: Ints,
    bounds: Ints,
    sizes: Annotated[Ints32, 2],
    new_kmers: Ints,
    table: Keys,
    known: Annotated[Keys, 2],
    genome: int,
    distinct: int,
) -> tuple[int, int]:
    """Go on from `genome` while `known` has room. Returns the genome and k-mers reached."""
    for kmer in range(distinct):
        table[_slot(table, known, known[kmer, _KEY])] = kmer + 1
    while genome < len(sizes):
        first, stop = old_bounds[genome], old_bounds[genome + 1]
        if distinct + stop - first > len(known):
            break
        kept, before = bounds[genome], distinct
        for key in keys[first:stop]:
            slot = _slot(table, known, key)
            if table[slot] == 0:
                known[distinct, _KEY] = key
                distinct += 1
                table[slot] = distinct
            kmer = widen(table[slot]) - 1
            if known[kmer, _LAST_GENOME] != genome + 1:
                known[kmer, _LAST_GENOME] = genome + 1
                known[kmer, _GENOMES] += 1
                sizes[genome, key & (LEVELS - 1)] += 1
                keys[kept] = kmer
                kept += 1
        bounds[genome + 1], new_kmers[genome] = kept, distinct - before
        genome += 1
    return genome, distinct


@inline
def _slot(table: Keys, known: Keys, key: int) -> int:
    slot = (widen(key) >> LEVEL_BITS) * len(table) >> (32 - LEVEL_BITS)
    while table[slot] and known[widen(table[slot]) - 1, _KEY] != key:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@view
def kmers_of(sets: KmerSets, genome: int) -> Keys:
    return sets.kmers[sets.bounds[genome] : sets.bounds[genome + 1]]


@helper
def mark(sets: KmerSets, genome: int, marks: Bytes, value: int) -> None:
    for kmer in kmers_of(sets, genome):
        marks[kmer] = value


@helper
def costs_both_ways(sets: KmerSets, marks: Bytes, marked: int, other: int) -> tuple[int, int]:
    """The novel bases of the marked genome given the other, and of the other given it."""
    shared = 0
    for kmer in kmers_of(sets, other):
        shared += widen(marks[kmer])
    level = max(sets.levels[marked], sets.levels[other])
    return _scaled(sets, marked, level, shared), _scaled(sets, other, level, shared)


@inline
def _scaled(sets: KmerSets, genome: int, level: int, shared: int) -> int:
    size = widen(sets.sizes[genome, level])
    whole = BASES_PER_ANCHOR * len(kmers_of(sets, genome)) << sets.levels[genome]
    return whole * (size - shared) // size if size else whole


@kernel
def _novel_bases(sets: KmerSets, parents: Ints, marks: Bytes, costs: Ints) -> None:
    for genome in range(len(parents)):
        if parents[genome] >= 0:
            mark(sets, genome, marks, 1)
            costs[genome], _ = costs_both_ways(sets, marks, genome, parents[genome])
            mark(sets, genome, marks, 0)
