"""Finds each genome's likely parents without comparing all pairs.

Relatives share rare k-mers. Each k-mer lists a few of the genomes that have it, the most typical
first, and a genome's candidates are those that its rarest k-mers list most often.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Ints32, Table, group_bounds, offsets
from hrlzfs._kernels.bits import bit_length, widen
from hrlzfs._kernels.kernel import helper, kernel
from hrlzfs._kernels.threads import Threads
from hrlzfs._tree.kmer_sets import KmerSets, costs_both_ways, kmers_of, mark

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


class _Scratch(NamedTuple):
    marks: Bytes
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
    lists = _Lists(bounds, np.empty(bounds[-1], np.int32), ranks)
    _fill_lists(sets, lists, np.argsort(ranks), listed.astype(np.uint8))
    sizes = np.diff(sets.bounds)[wanted] + 1
    candidates = int(np.clip(_COMPARED_KMERS // sizes.sum(), *_CANDIDATES))

    def search(group: tuple[int, int]) -> Ints:
        genomes = wanted[group[0] : group[1]]
        scratch = _Scratch(
            np.zeros(len(sets.genomes), np.uint8),
            np.zeros(len(ranks), np.int32),
            np.empty(len(ranks), np.int32),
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
        for kmer in kmers_of(sets, genome):
            total += widen(sets.genomes[kmer])
            largest = max(largest, widen(sets.genomes[kmer]))
        # A k-mer counts in favour if more than half of the genome's relatives have it.
        scores[genome] = (2 * total - largest * len(kmers_of(sets, genome))) << sets.levels[genome]


@kernel
def _fill_lists(sets: KmerSets, lists: _Lists, order: Ints, free: Bytes) -> None:
    for genome in order:
        for kmer in kmers_of(sets, genome):
            if free[kmer]:
                lists.genomes[lists.bounds[widen(kmer) + 1] - widen(free[kmer])] = genome
                free[kmer] -= 1


@kernel
def _search(sets: KmerSets, lists: _Lists, genomes: Ints, scratch: _Scratch, rows: Table) -> int:
    count = 0
    for genome in genomes:
        chosen = _choose(sets, lists, genome, scratch)
        mark(sets, genome, scratch.marks, 1)
        for other in scratch.best[:chosen, 1]:
            row = rows[count]
            row[GENOME], row[NEIGHBOUR] = genome, other
            row[COST], row[NEIGHBOUR_COST] = costs_both_ways(sets, scratch.marks, genome, other)
            count += 1
        mark(sets, genome, scratch.marks, 0)
    return count


@helper
def _choose(sets: KmerSets, lists: _Lists, genome: int, scratch: _Scratch) -> int:
    """Put candidates in `best`. Returns how many."""
    kmers, classes, best = kmers_of(sets, genome), scratch.classes, scratch.best
    # A class holds the k-mers with about as many genomes: their lists' total size, and one of them.
    classes[:] = 0
    for kmer in kmers:
        having = widen(sets.genomes[kmer])
        classes[bit_length(having - 1), 0] += min(having, _LISTED)
        classes[bit_length(having - 1), 1] = kmer
    budget, last_class = len(kmers) + _LISTED, 1
    while last_class < _CLASSES - 1 and classes[last_class, 0] <= budget:
        budget -= classes[last_class, 0]
        last_class += 1

    voted = 0
    for kmer in kmers:
        own_class = bit_length(widen(sets.genomes[kmer]) - 1)
        if own_class > last_class or (own_class == last_class and budget <= 0):
            continue
        having = lists.genomes[lists.bounds[kmer] : lists.bounds[widen(kmer) + 1]]
        budget -= len(having) if own_class == last_class else 0
        for other in having:
            if scratch.votes[other] == 0:
                scratch.voted[voted] = other
                voted += 1
            scratch.votes[other] += 1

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
