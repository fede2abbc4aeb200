"""Anchors, sketches and the default tree, against slow versions."""

import random

import numpy as np
import pytest

from hrlzfs._kernels.threads import Threads
from hrlzfs._tree.arborescence import minimum_arborescence
from hrlzfs._tree.donors import DonorScorer
from hrlzfs._tree.forest import cap_depth, depths, preorder
from hrlzfs._tree.kmer_sets import novel_bases, number_kmers, unique_bases
from hrlzfs._tree.sketch import BASES_PER_ANCHOR, sketch
from hrlzfs._tree.sketch_tree import UNDECIDED, sketch_tree
from tests.support.genomes import mutate, random_bases, related_sequences, reverse_complement
from tests.support.packed import codes_of, pack, runs_in, table


def sketch_of(sequences, levels):
    joined = b"".join(sequences)
    wildcards = table(runs_in([letter == ord("N") for letter in joined]))
    lengths = np.array([len(sequence) for sequence in sequences])
    return sketch(
        pack(codes_of(joined)), wildcards, lengths, np.broadcast_to(levels, lengths.shape).copy()
    )


def slow_kmers(sequence, level):
    """The 32-mers at the anchors of a level up to 5, each on its anchor's strand."""
    kmers = []
    for start in range(len(sequence) - 31):
        for kmer in sequence[start : start + 32], reverse_complement(sequence[start : start + 32]):
            if kmer[15:17] in (b"AC", b"CA") and b"N" not in kmer:
                codes = codes_of(kmer)
                near, far = codes[14] ^ codes[17], codes[13] ^ codes[18]
                tests = [kmer[15:17] == b"AC", near & 1, not near & 2, not far & 1, far & 2]
                if all(tests[:level]):
                    kmers.append(kmer)
    return kmers


@pytest.mark.parametrize("level", range(6))
def test_a_sketch_has_a_key_for_each_anchor(level):
    rng = random.Random(level)
    sequence = random_bases(rng, 3000) + b"NNN" + random_bases(rng, 3000)
    sequence += reverse_complement(sequence[500:1500])
    keys, kmers = sketch_of([sequence], level).keys.tolist(), slow_kmers(sequence, level)
    assert len(keys) == len(kmers) > 20
    assert len(set(keys)) == len(set(kmers)) == len(set(zip(keys, kmers, strict=True)))


def test_a_sparse_sketch_is_part_of_a_dense_one_from_either_strand():
    sequence = random_bases(random.Random(1), 60_000)
    dense = sketch_of([sequence], 2).keys
    sparse = sketch_of([reverse_complement(sequence)], 7).keys
    assert len(sparse) > 50 and sorted(sparse) == sorted(dense[dense % 32 >= 7])


def test_costs_count_the_kmers_that_the_parent_lacks():
    sequences = related_sequences(5, 4000)
    sets, parents = number_kmers(sketch_of(sequences, 1)), np.array([-1, 0, 0, 2, 1])
    kmers = [set(slow_kmers(sequence, 1)) for sequence in sequences] + [set()]
    expected = [2 * BASES_PER_ANCHOR * len(kmers[i] - kmers[parents[i]]) for i in range(5)]
    assert novel_bases(sets, parents).tolist() == expected
    assert sets.distinct_bases == 2 * BASES_PER_ANCHOR * len(set().union(*kmers))


def test_a_donor_supplies_the_kmers_that_it_had_first_and_the_shard_lacks():
    sequences = related_sequences(8, 3000, rate=0.02)
    order = np.array([3, 0, 6, 1, 7, 2, 5, 4])
    kmers = [set(slow_kmers(sequences[genome], 1)) for genome in order]
    lacking = set().union(*kmers[5:]) - kmers[1]
    had_first = [(kmers[n] - set().union(*kmers[:n])) & lacking for n in range(5)]
    supplied = DonorScorer(number_kmers(sketch_of(sequences, 1)), order).supplied_bases(
        np.array([1]), 5, 8
    )
    assert (
        supplied.tolist() == [2 * BASES_PER_ANCHOR * len(own) for own in had_first]
        and supplied.any()
    )


def test_numbering_survives_a_growing_table():
    rng = random.Random(2)
    sequences = [random_bases(rng, 200_000) for _ in range(4)] * 2
    sketches = sketch_of(sequences, 0)
    distinct = len(np.unique(sketches.keys))
    sets = number_kmers(sketches)
    assert len(sets.genome_counts) == distinct > 2**17 and sets.genome_counts.min() == 2


def tree_of(sets, decided=None):
    decided = np.full(len(sets.levels), UNDECIDED) if decided is None else decided
    with Threads(2) as threads:
        return sketch_tree(sets, decided, threads)


def test_the_tree_is_near_the_best_over_all_pairs():
    count = 200
    sets = number_kmers(sketch_of(related_sequences(count, 3000, rate=0.001), 1))
    weights = np.concatenate([novel_bases(sets, np.full(count, parent)) for parent in range(count)])
    tails, heads = np.divmod(np.arange(count**2), count)
    edges = (column[tails != heads] for column in (tails, heads, weights))
    best = minimum_arborescence(count, *edges, unique_bases(sets))
    assert novel_bases(sets, tree_of(sets)).sum() <= 1.03 * novel_bases(sets, best).sum()


def test_each_species_gets_a_root_and_identical_genomes_stay_shallow():
    rng = random.Random(4)
    species = [random_bases(rng, 3000) for _ in range(3)]
    sequences = [species[0]] * 300 + [mutate(rng, species[1 + i % 2]) for i in range(20)]
    parents = tree_of(number_kmers(sketch_of(sequences, 2)))
    assert np.count_nonzero(parents < 0) == 3 and depths(parents)[:300].max() <= 3


def test_decided_parents_stay_and_levels_may_differ():
    sequences = related_sequences(4, 20_000)
    sequences.append(sequences[2][3000:9000])
    sets = number_kmers(sketch_of(sequences, np.array([4, 4, 4, 4, 1])))
    parents = tree_of(sets, np.array([-1, 0, 0, 0, UNDECIDED]))
    assert parents[:4].tolist() == [-1, 0, 0, 0] and novel_bases(sets, parents)[4] == 0


def test_walks_and_caps_agree_with_recursion():
    rng = random.Random(8)
    parents = np.array([-1] + [rng.randrange(max(-1, node - 4), node) for node in range(1, 300)])

    def walk(node):
        return [node] + [
            below for child in np.flatnonzero(parents == node) for below in walk(child)
        ]

    def path(tree, node):
        return [] if tree[node] < 0 else [tree[node], *path(tree, tree[node])]

    assert preorder(parents).tolist() == walk(-1)[1:]
    assert depths(parents).tolist() == [len(path(parents, node)) for node in range(300)]
    capped = cap_depth(parents, parents[:0], 6)
    assert depths(parents).max() > 6 == depths(capped).max()
    assert all(capped[node] in (path(parents, node) or [-1]) for node in range(300))
