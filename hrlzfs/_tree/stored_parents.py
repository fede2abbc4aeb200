"""Finds new genomes' relatives among stored ones, from the k-mers that are new in each of those.

A stored genome is its parent and some edits. An edit brings it closer to a new genome that has
the k-mers which the edit makes. Any other edit costs the k-mers that it replaces, as often as the
parent shares one. So a genome's likeness follows from its parent's, without decoding either.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Table, group_bounds, offsets
from hrlzfs._kernels.bits import unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.threads import Threads
from hrlzfs._tree.sketch import LEVEL_BITS, Keys, Sketches

NOT_FOUND = -1
_TASK_KEYS = 1 << 17
# Likeness is counted in these parts of a k-mer.
_SCALE = 256


class KeyTable(NamedTuple):
    """A set of keys, in which each has a slot. 0 is no key, as none has so low a level."""

    keys: Keys

    def slots_of(self, keys: Keys) -> Ints:
        """NOT_FOUND for those that it lacks."""
        slots = np.empty(len(keys), np.int64)
        _look_up(self, keys, slots)
        return slots


class NovelKmers(NamedTuple):
    """What is new in the stored nodes, as far as it bears on the new genomes."""

    # By slot of a KeyTable: where its key is new, in order, and in which node.
    bounds: Ints
    positions: Ints
    # Twice the node's number, and 1 more if a substitution made the k-mer.
    makers: Ints
    # Per node, how many k-mers its substitutions made, at `level`.
    edited: Ints
    level: int


def key_table(keys: Keys) -> KeyTable:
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
    each: int,
    threads: Threads,
) -> Ints:
    """Up to `each` stored nodes for every sketch, the best first, and then NOT_FOUND."""
    bounds = offsets(sketches.sizes)
    best = np.full((len(sketches.sizes), each), NOT_FOUND)

    def rank(group: tuple[int, int]) -> None:
        scores, seen = np.empty_like(parents), np.zeros(len(table.keys), np.int64)
        _rank(sketches, bounds, table, novel, parents, *group, scores, seen, best)

    threads.map(
        rank, group_bounds(sketches.sizes + len(parents) // 16, _TASK_KEYS + len(table.keys))
    )
    return best


@inline
def _slot(table: KeyTable, key: int) -> int:
    """The key's, or the free one where it would go."""
    slot = (widen(key) >> LEVEL_BITS) * len(table.keys) >> (32 - LEVEL_BITS)
    while table.keys[unsigned(slot)] != key and table.keys[unsigned(slot)] != 0:
        slot = (slot + 1) & (len(table.keys) - 1)
    return slot


@kernel
def _fill(table: KeyTable, keys: Keys) -> None:
    for key in keys:
        table.keys[_slot(table, key)] = key


@kernel
def _look_up(table: KeyTable, keys: Keys, slots: Ints) -> None:
    for index in range(len(keys)):
        slot = _slot(table, keys[index])
        slots[index] = slot if table.keys[slot] else NOT_FOUND


@kernel
def _rank(
    sketches: Sketches,
    bounds: Ints,
    table: KeyTable,
    novel: NovelKmers,
    parents: Ints,
    first: int,
    stop: int,
    scores: Ints,
    seen: Ints,
    best: Table,
) -> None:
    for genome in range(first, stop):
        scores[:] = 0
        for key in sketches.keys[bounds[genome] : bounds[genome + 1]]:
            slot = _slot(table, key)
            if seen[slot] != genome + 1:
                seen[slot] = genome + 1
                for maker in novel.makers[novel.bounds[slot] : novel.bounds[slot + 1]]:
                    scores[unsigned(maker >> 1)] += 1 + ((maker & 1) << 32)
        # A coarser sketch has fewer of the k-mers, so each counts for more.
        worth = 1 << (sketches.levels[genome] - novel.level)
        _choose(scores, novel.edited, parents, worth, sketches.sizes[genome], best[genome])


@helper
def _choose(scores: Ints, edited: Ints, parents: Ints, worth: int, size: int, best: Ints) -> None:
    """List the likest nodes. Of equals, the earlier wins.

    `scores` has each node's matched k-mers, and 32 bits up those of them that edits made. It is
    turned into likenesses.
    """
    least, per_score = 0, 1 / max(1, _SCALE * worth * size)
    for node in range(len(scores)):
        inherited = scores[unsigned(parents[node])] if parents[node] >= 0 else 0
        gained, unmatched = scores[node] & 0xFFFFFFFF, edited[node] - worth * (scores[node] >> 32)
        lost = int(_SCALE * unmatched * min(1.0, inherited * per_score))
        score = max(0, inherited + _SCALE * worth * gained - lost)
        scores[node] = score
        if score > least:
            at = len(best) - 1
            while at and (best[at - 1] == NOT_FOUND or scores[best[at - 1]] < score):
                best[at], at = best[at - 1], at - 1
            best[at] = node
            least = 0 if best[-1] == NOT_FOUND else scores[best[-1]]
