"""Finds each genome's likely parents without comparing all pairs of genomes.

Close relatives share rare k-mers. An inverted index lists, for each k-mer, up to 48 of the genomes
that have it, the most typical first. A genome's rarest k-mers each vote for the genomes on their
lists. Those with the most votes are its candidates, and are compared with it in full.

A genome is *typical* if it has most of what is common among its relatives, and little of what is
rare. K-mers are put in *frequency classes*: class 0 has the k-mers of one genome only, and class c
has those that more than 2^(c - 1) and at most 2^c genomes share.

`kmer_sets.py` explains the bitmaps and bitsets that hold the k-mers.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Ints32, Rows, group_bounds, offsets, row_type
from hrlzfs._kernels.bits import bit_length, count_ones, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.threads import Threads
from hrlzfs._tree.kmer_sets import (
    KmerSets,
    add_to_bitset,
    bitmap_bits,
    bitmap_index,
    bitmaps_of,
    clear_bitset,
    lowest_kmer,
    new_bitset,
    novel_bases_both_ways,
)
from hrlzfs._tree.sketch import Keys

_MAX_LIST_LENGTH = 48
# Each genome gets as many candidates as keep all the full comparisons to this many k-mers, within
# the two limits that follow.
_COMPARED_KMERS = 150_000_000
_MIN_CANDIDATES = 10
_MAX_CANDIDATES = 64
_FREQUENCY_CLASSES = 33
# A thread's task has genomes with this many k-mers in all, or fewer if each has more candidates.
_TASK_KMERS = 1 << 21

_NEIGHBOUR_PAIR = row_type(
    "genome",
    "neighbour",
    # The estimated bases of the genome that the neighbour lacks, and the other way round.
    "genome_novel_bases",
    "neighbour_novel_bases",
)
_NeighbourPairs = Annotated[Rows, _NEIGHBOUR_PAIR]
# For one genome and one frequency class: the votes that its k-mers of that class would cast, which
# is the total length of their lists, and one of those k-mers.
_CLASS_TALLY = row_type("votes", "example_kmer")
_ClassTallies = Annotated[Rows, _CLASS_TALLY]
_CANDIDATE = row_type("genome", "score")


class _InvertedIndex(NamedTuple):
    # K-mer k lists genomes[bounds[k] : bounds[k + 1]]. A k-mer of only one genome lists none.
    bounds: Ints
    genomes: Ints32
    # For each genome, its rank by typicality.
    ranks: Ints
    # For each k-mer, the bits of its bitmap that can be counted or skipped together with it. If its
    # list is full, those are the k-mers of its class with full lists. Otherwise it is alone.
    equivalents: Keys


class _Buffers(NamedTuple):
    """The working memory of one task."""

    # These two are all zeros between one genome's search and the next.
    bitset: Ints
    votes: Ints32
    # The genomes that have a vote.
    voted: Ints32
    tallies: _ClassTallies
    # This has space for the candidates chosen by vote, and for one more from each frequency class.
    candidates: Annotated[Rows, _CANDIDATE]


def typicality_ranks(sets: KmerSets) -> Ints:
    """Rank the genomes from 0, for the one with most of what is common and least that is rare."""
    scores = np.zeros(len(sets.levels), np.int64)
    _score_typicality(sets, scores)
    return np.argsort(np.argsort(-scores, kind="stable"))


def find_neighbours(sets: KmerSets, ranks: Ints, wanted: Ints, threads: Threads) -> Rows:
    """Find neighbours among all the genomes for each one in `wanted`, given typicality ranks.

    Returns a row for each pair, with the fields of _NEIGHBOUR_PAIR.
    """
    index = _build_index(sets, ranks)
    sizes = sets.sizes[wanted, 0].astype(np.int64) + 1
    candidates = int(np.clip(_COMPARED_KMERS // sizes.sum(), _MIN_CANDIDATES, _MAX_CANDIDATES))

    def search(batch: tuple[int, int]) -> Rows:
        first, stop = batch
        buffers = _Buffers(
            bitset=new_bitset(sets),
            votes=np.zeros(len(ranks), np.int32),
            voted=np.empty(len(ranks) + 1, np.int32),
            tallies=np.zeros(_FREQUENCY_CLASSES, _CLASS_TALLY),
            candidates=np.zeros(candidates + _FREQUENCY_CLASSES, _CANDIDATE),
        )
        pairs = np.empty((stop - first) * len(buffers.candidates), _NEIGHBOUR_PAIR)
        return pairs[: _search(sets, index, wanted[first:stop], buffers, pairs)].copy()

    task_kmers = _TASK_KMERS * _MIN_CANDIDATES // candidates
    return np.concatenate(threads.map(search, group_bounds(sizes, task_kmers)))


def _build_index(sets: KmerSets, ranks: Ints) -> _InvertedIndex:
    counts = sets.genome_counts
    lengths = np.where(counts > 1, np.minimum(counts, _MAX_LIST_LENGTH), 0)
    bounds = offsets(lengths)
    index = _InvertedIndex(
        bounds=bounds,
        genomes=np.empty(bounds[-1], np.int32),
        ranks=ranks,
        equivalents=np.empty_like(counts),
    )
    _find_equivalents(sets, index.equivalents)
    _fill_lists(sets, index, np.argsort(ranks), lengths.astype(np.uint8), new_bitset(sets))
    return index


@kernel
def _score_typicality(sets: KmerSets, scores: Ints) -> None:
    """Write a score for each genome, which is higher for a more typical one."""
    for genome in range(len(scores)):
        total = largest = 0
        for bitmap in bitmaps_of(sets, genome):
            bits = bitmap_bits(bitmap)
            while bits:
                count = widen(sets.genome_counts[unsigned(lowest_kmer(bitmap, bits))])
                total, largest = total + count, max(largest, count)
                bits &= bits - 1
        # The genomes that have its commonest k-mer are taken to be its relatives. A k-mer counts in
        # its favour if more than half as many genomes have that k-mer, and against it if fewer do.
        scores[genome] = (2 * total - largest * sets.sizes[genome, 0]) << sets.levels[genome]


@inline
def _frequency_class(sets: KmerSets, kmer: int) -> int:
    return bit_length(widen(sets.genome_counts[unsigned(kmer)]) - 1)


@kernel
def _find_equivalents(sets: KmerSets, equivalents: Keys) -> None:
    """Fill in the `equivalents` of an inverted index."""
    for kmer in range(len(equivalents)):
        bits = 1 << (kmer & 31)
        if sets.genome_counts[kmer] >= _MAX_LIST_LENGTH:
            for other in range(kmer & -32, min(len(equivalents), (kmer | 31) + 1)):
                same_class = _frequency_class(sets, other) == _frequency_class(sets, kmer)
                is_full = sets.genome_counts[other] >= _MAX_LIST_LENGTH
                bits |= widen(same_class & is_full) << (other & 31)
        equivalents[kmer] = bits


@kernel
def _fill_lists(
    sets: KmerSets, index: _InvertedIndex, order: Ints, vacancies: Bytes, full: Ints
) -> None:
    """Append the genomes, in `order`, to the lists of their k-mers until those are full.

    `vacancies` starts as each list's length. `full` is an empty bitset, which comes to hold the
    k-mers whose lists are full, so that they are skipped 32 at a time.
    """
    for genome in order:
        for bitmap in bitmaps_of(sets, genome):
            bits = bitmap_bits(bitmap) & ~full[bitmap_index(bitmap)]
            while bits:
                kmer = lowest_kmer(bitmap, bits)
                if vacancies[kmer]:
                    index.genomes[index.bounds[kmer + 1] - widen(vacancies[kmer])] = genome
                    vacancies[kmer] -= 1
                else:
                    full[bitmap_index(bitmap)] |= bits & -bits
                bits &= bits - 1


@kernel
def _search(
    sets: KmerSets, index: _InvertedIndex, genomes: Ints, buffers: _Buffers, pairs: _NeighbourPairs
) -> int:
    """Compare each of `genomes` with its candidates. Writes `pairs`, and returns their number."""
    count = 0
    for genome in genomes:
        chosen = _choose_candidates(sets, index, genome, buffers)
        add_to_bitset(sets, genome, buffers.bitset)
        for candidate in buffers.candidates[:chosen]:
            pair = pairs[count]
            pair.genome, pair.neighbour = genome, candidate.genome
            pair.genome_novel_bases, pair.neighbour_novel_bases = novel_bases_both_ways(
                sets, buffers.bitset, genome, candidate.genome
            )
            count += 1
        clear_bitset(sets, genome, buffers.bitset)
    return count


@helper
def _choose_candidates(
    sets: KmerSets, index: _InvertedIndex, genome: int, buffers: _Buffers
) -> int:
    """Write a genome's candidates to `buffers.candidates`, and return their number."""
    tallies, candidates = buffers.tallies, buffers.candidates
    _tally_classes(sets, index, genome, tallies)
    voted = _vote(sets, index, genome, buffers)
    chosen, most = 0, len(candidates) - _FREQUENCY_CLASSES
    # An insertion sort keeps the genomes with the most votes. A tie goes to the more typical one.
    for other in buffers.voted[:voted]:
        score = (widen(buffers.votes[other]) << 32) - index.ranks[other]
        buffers.votes[other] = 0
        if other == genome or (chosen == most and score < candidates[chosen - 1].score):
            continue
        chosen = min(chosen + 1, most)
        at = chosen - 1
        while at and candidates[at - 1].score < score:
            candidates[at] = candidates[at - 1]
            at -= 1
        candidates[at].genome, candidates[at].score = other, score

    # In a tight cluster, all the votes stay within it. To keep it joined to the rest, each class
    # adds the most typical genome of one k-mer's list, and so reaches into an ever wider family.
    for tally in tallies[1:]:
        if tally.votes:
            other = index.genomes[index.bounds[tally.example_kmer]]
            is_known = other == genome
            for candidate in candidates[:chosen]:
                is_known |= candidate.genome == other
            if not is_known:
                candidates[chosen].genome = other
                chosen += 1
    return chosen


@inline
def _tally_classes(
    sets: KmerSets, index: _InvertedIndex, genome: int, tallies: _ClassTallies
) -> None:
    """Tally a genome's k-mers by frequency class."""
    for tally in tallies:
        tally.votes = 0
    for bitmap in bitmaps_of(sets, genome):
        bits = bitmap_bits(bitmap)
        while bits:
            kmer = lowest_kmer(bitmap, bits)
            together, tally = bits & index.equivalents[kmer], tallies[_frequency_class(sets, kmer)]
            list_length = min(widen(sets.genome_counts[kmer]), _MAX_LIST_LENGTH)
            tally.votes += count_ones(together) * list_length
            tally.example_kmer = 32 * bitmap_index(bitmap) + bit_length(together) - 1
            bits ^= together


@inline
def _vote(sets: KmerSets, index: _InvertedIndex, genome: int, buffers: _Buffers) -> int:
    """Let a genome's rarest k-mers vote. Returns how many genomes are now in `buffers.voted`.

    There is a budget of about one vote for each of the genome's k-mers. The rarest classes vote in
    full, and the first class that doesn't fit votes until the budget is spent.
    """
    budget, last_class = sets.sizes[genome, 0] + _MAX_LIST_LENGTH, 1
    while last_class < _FREQUENCY_CLASSES - 1 and buffers.tallies[last_class].votes <= budget:
        budget -= buffers.tallies[last_class].votes
        last_class += 1
    voted = 0
    for bitmap in bitmaps_of(sets, genome):
        bits = bitmap_bits(bitmap)
        while bits:
            kmer = lowest_kmer(bitmap, bits)
            kmer_class = _frequency_class(sets, kmer)
            if kmer_class > last_class or (kmer_class == last_class and budget <= 0):
                bits &= ~widen(index.equivalents[kmer])
                continue
            bits &= bits - 1
            listed = index.genomes[index.bounds[kmer] : index.bounds[kmer + 1]]
            budget -= len(listed) if kmer_class == last_class else 0
            for other in listed:
                # To save a branch, every genome is written, but only its first vote keeps it.
                buffers.voted[unsigned(voted)] = other
                voted += buffers.votes[unsigned(other)] == 0
                buffers.votes[unsigned(other)] += 1
    return voted
