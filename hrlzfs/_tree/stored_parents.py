"""Finds likely parents for new genomes among an archive's nodes, without decoding those nodes.

A stored node is its parent plus some literals and substitutions. So its similarity to a new genome,
which is the number of sketched k-mers that they share, can be estimated from its parent's:

- It gains each k-mer that is novel in it and that the new genome has.
- Each other k-mer that its substitutions made has replaced one of the parent's. The node loses that
  one with the probability that the parent shares a k-mer with the new genome.

K-mers are given as the 32-bit keys of `sketch.py`.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Table, group_bounds, offsets
from hrlzfs._kernels.bits import unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.threads import Threads
from hrlzfs._tree.sketch import LEVEL_BITS, Keys, Sketches

NOT_FOUND = -1
# A thread's task has at least about this many keys of new genomes.
_TASK_KEYS = 1 << 17
# Similarity is a fixed-point number, in which one k-mer counts this much.
_SCALE = 256


class KeyTable(NamedTuple):
    """A hash set of keys, with linear probing. A key's index in the array is its *slot*."""

    # An empty slot holds 0. No key is 0, since no sketch is taken at level 0.
    keys: Keys

    def slots_of(self, keys: Keys) -> Ints:
        """Return each key's slot, or NOT_FOUND."""
        slots = np.empty(len(keys), np.int64)
        _look_up(self, keys, slots)
        return slots


class NovelKmers(NamedTuple):
    """The places where the new genomes' k-mers are novel in stored nodes."""

    # The key in slot s of a KeyTable is novel at the places [bounds[s], bounds[s + 1]).
    bounds: Ints
    # For each place, its position in the archive. Each key's positions are in rising order.
    positions: Ints
    # For each place, twice its node's number, plus 1 if a substitution made the k-mer.
    origins: Ints
    # For each node, how many k-mers its substitutions made, whether new genomes have them or not.
    substituted_counts: Ints
    # The level at which the stored k-mers were sampled.
    level: int


class _NewGenomes(NamedTuple):
    sketches: Sketches
    # Genome g has the sketches' keys [key_bounds[g], key_bounds[g + 1]).
    key_bounds: Ints
    table: KeyTable


class _Buffers(NamedTuple):
    """The working memory of one task."""

    # This has an item for each stored node.
    scores: Ints
    # For each slot, 1 more than the last genome that had its key, so that a repeat counts once.
    last_genomes: Ints


def key_table(keys: Keys) -> KeyTable:
    """Make a table of some keys, which may repeat."""
    ordered = np.sort(keys)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(keys)]]
    table = KeyTable(np.zeros(2 << len(distinct).bit_length(), np.uint32))
    _fill(table, distinct)
    return table


def likeliest_parents(
    sketches: Sketches,
    table: KeyTable,
    novel: NovelKmers,
    parents: Ints,
    count: int,
    threads: Threads,
) -> Ints:
    """Return a row for each new genome's sketch, with the `count` stored nodes most similar to it.

    The most similar comes first, and NOT_FOUND fills the row if too few nodes share anything.
    `table` holds the sketches' keys. `parents` is the stored tree, with parents before children.
    """
    new = _NewGenomes(sketches, offsets(sketches.sizes), table)
    best = np.full((len(sketches.sizes), count), NOT_FOUND)

    def rank(batch: tuple[int, int]) -> None:
        first, stop = batch
        buffers = _Buffers(np.empty_like(parents), np.zeros(len(table.keys), np.int64))
        _rank_nodes(new, novel, parents, first, stop, buffers, best)

    # Besides its keys, each genome costs a pass over the nodes, and each task clears its buffers.
    work = sketches.sizes + len(parents) // 16
    threads.map(rank, group_bounds(work, _TASK_KEYS + len(table.keys)))
    return best


@inline
def _find_slot(table: KeyTable, key: int) -> int:
    """The slot that holds a key, or else the empty slot where it would go."""
    slot = (widen(key) >> LEVEL_BITS) * len(table.keys) >> (32 - LEVEL_BITS)
    while table.keys[unsigned(slot)] != key and table.keys[unsigned(slot)] != 0:
        slot = (slot + 1) & (len(table.keys) - 1)
    return slot


@kernel
def _fill(table: KeyTable, keys: Keys) -> None:
    """Insert the keys. The table must have space to spare."""
    for key in keys:
        table.keys[_find_slot(table, key)] = key


@kernel
def _look_up(table: KeyTable, keys: Keys, slots: Ints) -> None:
    """Write each key's slot, or NOT_FOUND."""
    for index in range(len(keys)):
        slot = _find_slot(table, keys[index])
        slots[index] = slot if table.keys[slot] else NOT_FOUND


@kernel
def _rank_nodes(
    new: _NewGenomes,
    novel: NovelKmers,
    parents: Ints,
    first: int,
    stop: int,
    buffers: _Buffers,
    best: Table,
) -> None:
    """Fill the rows of `best` for the new genomes [first, stop)."""
    sketches, scores = new.sketches, buffers.scores
    for genome in range(first, stop):
        scores[:] = 0
        for key in sketches.keys[new.key_bounds[genome] : new.key_bounds[genome + 1]]:
            slot = _find_slot(new.table, key)
            if buffers.last_genomes[slot] != genome + 1:
                buffers.last_genomes[slot] = genome + 1
                for origin in novel.origins[novel.bounds[slot] : novel.bounds[slot + 1]]:
                    scores[unsigned(origin >> 1)] += 1 + ((origin & 1) << 32)
        # A sparser sketch has fewer of the k-mers, so each one stands for more.
        weight = 1 << (sketches.levels[genome] - novel.level)
        size = sketches.sizes[genome]
        _keep_most_similar(scores, novel.substituted_counts, parents, weight, size, best[genome])


@helper
def _keep_most_similar(
    scores: Ints, substituted_counts: Ints, parents: Ints, weight: int, size: int, best: Ints
) -> None:
    """Fill `best` with the nodes most similar to one genome. A tie goes to the earlier node.

    The genome's sketch has `size` keys, each of which stands for `weight` stored k-mers. The low 32
    bits of a node's score count its novel k-mers that the genome has, and the high bits count those
    among them that substitutions made. Each score is replaced by the node's similarity.
    """
    threshold, fraction_per_score = 0, 1 / max(1, _SCALE * weight * size)
    for node in range(len(scores)):
        inherited = scores[unsigned(parents[node])] if parents[node] >= 0 else 0
        gained = scores[node] & 0xFFFFFFFF
        unmatched = substituted_counts[node] - weight * (scores[node] >> 32)
        lost = int(_SCALE * unmatched * min(1.0, inherited * fraction_per_score))
        score = max(0, inherited + _SCALE * weight * gained - lost)
        scores[node] = score
        if score > threshold:
            at = len(best) - 1
            while at and (best[at - 1] == NOT_FOUND or scores[best[at - 1]] < score):
                best[at] = best[at - 1]
                at -= 1
            best[at] = node
            threshold = 0 if best[-1] == NOT_FOUND else scores[best[-1]]
