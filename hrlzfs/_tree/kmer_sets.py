"""Sketches as sets of small numbers, and what one lacks of another.

K-mers are numbered as first seen, so related genomes have long stretches of consecutive numbers.
A set is therefore a list of *groups*: a bit for each of 32 numbers, below which 32 they are.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Ints32, offsets
from hrlzfs._kernels.bits import count_ones, trailing_zeros, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel, view
from hrlzfs._tree.sketch import BASES_PER_ANCHOR, LEVEL_BITS, LEVELS, Keys, Sketches

_MEMBERS = (1 << 32) - 1
# Columns of what is known of a k-mer while they are numbered.
_KEY, _GENOMES, _LAST_GENOME = range(3)
_Known = Annotated[Keys, 2]


class KmerSets(NamedTuple):
    groups: Ints
    bounds: Ints
    levels: Ints
    # Per genome and level, how many of its k-mers that level keeps.
    sizes: Annotated[Ints32, 2]
    # Per k-mer, how many genomes have it.
    genomes: Keys
    # About how many bases the distinct k-mers stand for.
    distinct_bases: int


def number_kmers(sketches: Sketches) -> KmerSets:
    count = len(sketches.sizes)
    sizes, new_kmers = np.zeros((count, LEVELS), np.int32), np.zeros(count, np.int64)
    known = np.zeros((0, 3), np.uint32)
    # Most of the groups' room is never touched.
    groups, bounds = np.empty(len(sketches.keys), np.int64), np.zeros(count + 1, np.int64)
    sets = KmerSets(groups, bounds, sketches.levels, sizes, known.ravel(), 0)
    genome = distinct = 0
    while genome < count:
        capacity = 1 << max(17, int(2 * distinct + sketches.sizes[genome]).bit_length())
        known = np.concatenate([known[:distinct], np.zeros((capacity - distinct, 3), np.uint32)])
        table = np.zeros(2 * capacity, np.uint32)
        arrays = sketches.keys, offsets(sketches.sizes), sets, new_kmers
        genome, distinct = _number(*arrays, table, known, genome, distinct)
    return sets._replace(
        groups=groups[: bounds[-1]],
        sizes=sizes[:, ::-1].cumsum(axis=1, dtype=np.int32)[:, ::-1].copy(),
        genomes=known[:distinct, _GENOMES].copy(),
        distinct_bases=BASES_PER_ANCHOR * int((new_kmers << sketches.levels).sum()),
    )


def new_marks(sets: KmerSets) -> Ints:
    """An empty set as a bit for every k-mer, in the groups' order."""
    return np.zeros(len(sets.genomes) // 32 + 1, np.int64)


def unique_bases(sets: KmerSets) -> Ints:
    """About how many bases each genome has, repeats counted once."""
    return BASES_PER_ANCHOR * sets.sizes[:, 0].astype(np.int64) << sets.levels


def novel_bases(sets: KmerSets, parents: Ints) -> Ints:
    """About how many of each genome's bases lie in a 32-mer that its parent lacks."""
    costs = unique_bases(sets)
    _novel_bases(sets, parents, new_marks(sets), costs)
    return costs


@kernel
def _number(
    keys: Keys,
    key_bounds: Ints,
    sets: KmerSets,
    new_kmers: Ints,
    table: Keys,
    known: _Known,
    genome: int,
    distinct: int,
) -> tuple[int, int]:
    """Go on from `genome` while `known` has room. Returns the genome and k-mers reached."""
    for kmer in range(distinct):
        table[_slot(table, known, known[kmer, _KEY])] = kmer + 1
    while genome < len(sets.sizes):
        first, stop = key_bounds[genome], key_bounds[genome + 1]
        if distinct + stop - first > len(known):
            break
        used, before, group, kmer = sets.bounds[genome], distinct, -1, -1
        for key in keys[first:stop]:
            kmer += 1
            if kmer == distinct or known[unsigned(kmer), _KEY] != key:
                slot = _slot(table, known, key)
                if table[slot] == 0:
                    known[distinct, _KEY] = key
                    distinct += 1
                    table[slot] = distinct
                kmer = widen(table[slot]) - 1
            if known[unsigned(kmer), _LAST_GENOME] != genome + 1:
                known[unsigned(kmer), _LAST_GENOME] = genome + 1
                known[unsigned(kmer), _GENOMES] += 1
                sets.sizes[genome, key & (LEVELS - 1)] += 1
                if place_of(group) != kmer >> 5:
                    used, group = used + 1, kmer >> 5 << 32
                group |= 1 << (kmer & 31)
                sets.groups[unsigned(used - 1)] = group
        sets.bounds[genome + 1], new_kmers[genome] = used, distinct - before
        genome += 1
    return genome, distinct


@inline
def _slot(table: Keys, known: _Known, key: int) -> int:
    slot = (widen(key) >> LEVEL_BITS) * len(table) >> (32 - LEVEL_BITS)
    while table[slot] and known[widen(table[slot]) - 1, _KEY] != key:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@view
def groups_of(sets: KmerSets, genome: int) -> Ints:
    return sets.groups[sets.bounds[genome] : sets.bounds[genome + 1]]


@inline
def place_of(group: int) -> int:
    return group >> 32


@inline
def members_of(group: int) -> int:
    return group & _MEMBERS


@inline
def first_kmer(group: int, members: int) -> int:
    """The lowest of some of a group's members."""
    return 32 * place_of(group) + trailing_zeros(members)


@helper
def mark(sets: KmerSets, genome: int, marks: Ints) -> None:
    for group in groups_of(sets, genome):
        marks[unsigned(place_of(group))] |= members_of(group)


@helper
def unmark(sets: KmerSets, genome: int, marks: Ints) -> None:
    """For marks that hold this genome alone."""
    for group in groups_of(sets, genome):
        marks[unsigned(place_of(group))] = 0


@inline
def marked_kmers(sets: KmerSets, genome: int, marks: Ints) -> int:
    count = 0
    for group in groups_of(sets, genome):
        count += count_ones(marks[unsigned(place_of(group))] & group)
    return count


@helper
def costs_both_ways(sets: KmerSets, marks: Ints, marked: int, other: int) -> tuple[int, int]:
    """The novel bases of the marked genome given the other, and of the other given it."""
    shared = marked_kmers(sets, other, marks)
    level = max(sets.levels[marked], sets.levels[other])
    return _scaled(sets, marked, level, shared), _scaled(sets, other, level, shared)


@inline
def _scaled(sets: KmerSets, genome: int, level: int, shared: int) -> int:
    size = widen(sets.sizes[genome, level])
    whole = BASES_PER_ANCHOR * widen(sets.sizes[genome, 0]) << sets.levels[genome]
    return whole * (size - shared) // size if size else whole


@kernel
def _novel_bases(sets: KmerSets, parents: Ints, marks: Ints, costs: Ints) -> None:
    for genome in range(len(parents)):
        if parents[genome] >= 0:
            mark(sets, genome, marks)
            costs[genome], _ = costs_both_ways(sets, marks, genome, parents[genome])
            unmark(sets, genome, marks)
