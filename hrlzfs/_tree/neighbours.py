"""Finds each genome's likely parents without comparing all pairs.

Relatives share rare k-mers. Each k-mer lists a few of the genomes that have it, the most typical
first, and a genome's candidates are those that its rarest k-mers list most often.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Ints32, Table, group_bounds, offsets
from hrlzfs._kernels.bits import bit_length, count_ones, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.threads import Threads
from hrlzfs._tree.kmer_sets import (
    KmerSets,
    costs_both_ways,
    first_kmer,
    groups_of,
    mark,
    members_of,
    new_marks,
    place_of,
    unmark,
)
from hrlzfs._tree.sketch import Keys

_LISTED = 48
# Comparisons get this many k-mers in all, within limits on the candidates per genome.
_COMPARED_KMERS = 150_000_000
_CANDIDATES = (10, 64)
_CLASSES = 33
_TASK_KMERS = 1 << 21

# Columns of the result.
GENOME, NEIGHBOUR, COST, NEIGHBOUR_COST = range(4)


class _Lists(NamedTuple):
    bounds: Ints
    genomes: Ints32
    # Per genome, its place from the most typical on.
    ranks: Ints
    # Per k-mer, the members of its group that count as it does: a full list, and the same class.
    alike: Keys


class _Scratch(NamedTuple):
    marks: Ints
    votes: Ints32
    voted: Ints32
    classes: Table
    # Rows of: score, genome.
    best: Table


def typicality_ranks(sets: KmerSets) -> Ints:
    """0 for the genome that has most of what is common and least of what is rare."""
    scores = np.zeros(len(sets.levels), np.int64)
    _score_typicality(sets, scores)
    return np.argsort(np.argsort(-scores, kind="stable"))


def find_neighbours(sets: KmerSets, ranks: Ints, wanted: Ints, threads: Threads) -> Ints:
    """Rows of: a wanted genome, a neighbour, and the novel bases of each given the other."""
    listed = np.where(sets.genomes > 1, np.minimum(sets.genomes, _LISTED), 0)
    bounds = offsets(listed)
    alike = np.empty_like(sets.genomes)
    lists = _Lists(bounds, np.empty(bounds[-1], np.int32), ranks, alike)
    _find_alike(sets, alike)
    _fill_lists(sets, lists, np.argsort(ranks), listed.astype(np.uint8), new_marks(sets))
    sizes = sets.sizes[wanted, 0].astype(np.int64) + 1
    candidates = int(np.clip(_COMPARED_KMERS // sizes.sum(), *_CANDIDATES))

    def search(group: tuple[int, int]) -> Ints:
        genomes = wanted[group[0] : group[1]]
        scratch = _Scratch(
            new_marks(sets),
            np.zeros(len(ranks), np.int32),
            np.empty(len(ranks) + 1, np.int32),
            np.zeros((_CLASSES, 2), np.int64),
            np.zeros((candidates + _CLASSES, 2), np.int64),
        )
        rows = np.empty((len(genomes) * len(scratch.best), 4), np.int64)
        return rows[: _search(sets, lists, genomes, scratch, rows)].copy()

    task_kmers = _TASK_KMERS * _CANDIDATES[0] // candidates
    return np.concatenate(threads.map(search, group_bounds(sizes, task_kmers)))


@kernel
def _score_typicality(sets: KmerSets, scores: Ints) -> None:
    for genome in range(len(scores)):
        total = largest = 0
        for group in groups_of(sets, genome):
            members = members_of(group)
            while members:
                having = widen(sets.genomes[unsigned(first_kmer(group, members))])
                total, largest = total + having, max(largest, having)
                members &= members - 1
        # A k-mer counts in favour if more than half of the genome's relatives have it.
        scores[genome] = (2 * total - largest * sets.sizes[genome, 0]) << sets.levels[genome]


@inline
def _class_of(sets: KmerSets, kmer: int) -> int:
    """A class holds the k-mers with about as many genomes."""
    return bit_length(widen(sets.genomes[unsigned(kmer)]) - 1)


@kernel
def _find_alike(sets: KmerSets, alike: Keys) -> None:
    for kmer in range(len(alike)):
        members = 1 << (kmer & 31)
        if sets.genomes[kmer] >= _LISTED:
            for other in range(kmer & -32, min(len(alike), (kmer | 31) + 1)):
                same = _class_of(sets, other) == _class_of(sets, kmer)
                members |= widen(same & (sets.genomes[other] >= _LISTED)) << (other & 31)
        alike[kmer] = members


@kernel
def _fill_lists(sets: KmerSets, lists: _Lists, order: Ints, free: Bytes, full: Ints) -> None:
    for genome in order:
        for group in groups_of(sets, genome):
            members = members_of(group) & ~full[place_of(group)]
            while members:
                kmer = first_kmer(group, members)
                if free[kmer]:
                    lists.genomes[lists.bounds[kmer + 1] - widen(free[kmer])] = genome
                    free[kmer] -= 1
                else:
                    full[place_of(group)] |= members & -members
                members &= members - 1


@kernel
def _search(sets: KmerSets, lists: _Lists, genomes: Ints, scratch: _Scratch, rows: Table) -> int:
    count = 0
    for genome in genomes:
        chosen = _choose(sets, lists, genome, scratch)
        mark(sets, genome, scratch.marks)
        for other in scratch.best[:chosen, 1]:
            row = rows[count]
            row[GENOME], row[NEIGHBOUR] = genome, other
            row[COST], row[NEIGHBOUR_COST] = costs_both_ways(sets, scratch.marks, genome, other)
            count += 1
        unmark(sets, genome, scratch.marks)
    return count


@helper
def _choose(sets: KmerSets, lists: _Lists, genome: int, scratch: _Scratch) -> int:
    """Put candidates in `best`. Returns how many."""
    classes, best = scratch.classes, scratch.best
    _tally_classes(sets, lists, genome, classes)
    voted = _vote(sets, lists, genome, scratch)
    chosen, most = 0, len(best) - _CLASSES
    for other in scratch.voted[:voted]:
        score = (widen(scratch.votes[other]) << 32) - lists.ranks[other]
        scratch.votes[other] = 0
        if other == genome or (chosen == most and score < best[chosen - 1, 0]):
            continue
        chosen = min(chosen + 1, most)
        at = chosen - 1
        while at and best[at - 1, 0] < score:
            best[at, 0], best[at, 1] = best[at - 1, 0], best[at - 1, 1]
            at -= 1
        best[at, 0], best[at, 1] = score, other

    # The most typical genome of ever wider families keeps tight clusters joined to the rest.
    for own_class in range(1, _CLASSES):
        if classes[own_class, 0]:
            other = lists.genomes[lists.bounds[classes[own_class, 1]]]
            seen = other == genome
            for earlier in best[:chosen, 1]:
                seen |= earlier == other
            if not seen:
                best[chosen, 1] = other
                chosen += 1
    return chosen


@inline
def _tally_classes(sets: KmerSets, lists: _Lists, genome: int, classes: Table) -> None:
    """For each class: the total size of its k-mers' lists, and one of those k-mers."""
    classes[:] = 0
    for group in groups_of(sets, genome):
        members = members_of(group)
        while members:
            kmer = first_kmer(group, members)
            alike, own_class = members & lists.alike[kmer], _class_of(sets, kmer)
            classes[own_class, 0] += count_ones(alike) * min(widen(sets.genomes[kmer]), _LISTED)
            classes[own_class, 1] = 32 * place_of(group) + bit_length(alike) - 1
            members ^= alike


@inline
def _vote(sets: KmerSets, lists: _Lists, genome: int, scratch: _Scratch) -> int:
    """The rarest k-mers vote for the genomes that they list. Returns how many got a vote."""
    budget, last_class = sets.sizes[genome, 0] + _LISTED, 1
    while last_class < _CLASSES - 1 and scratch.classes[last_class, 0] <= budget:
        budget -= scratch.classes[last_class, 0]
        last_class += 1
    voted = 0
    for group in groups_of(sets, genome):
        members = members_of(group)
        while members:
            kmer = first_kmer(group, members)
            own_class = _class_of(sets, kmer)
            if own_class > last_class or (own_class == last_class and budget <= 0):
                members &= ~widen(lists.alike[kmer])
                continue
            members &= members - 1
            having = lists.genomes[lists.bounds[kmer] : lists.bounds[kmer + 1]]
            budget -= len(having) if own_class == last_class else 0
            for other in having:
                scratch.voted[unsigned(voted)] = other
                voted += scratch.votes[unsigned(other)] == 0
                scratch.votes[unsigned(other)] += 1
    return voted
