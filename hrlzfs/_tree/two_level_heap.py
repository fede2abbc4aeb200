"""The paper's two-level heap: priority queues that can be melded and shifted by a constant.

A queue is a binary *top* heap over the minima of binary *bottom* heaps. Bottom heap i holds the
entries that queue i began with, and its entries never move to another. An entry is a row
(key, tag << 32 | i), compared as a pair, so equal keys leave in the order of tag and then of i.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Table, offsets
from hrlzfs._kernels.bits import bit_length
from hrlzfs._kernels.kernel import inline, kernel

TAG_SHIFT = 32
OWNER_MASK = (1 << TAG_SHIFT) - 1
# The columns that describe a heap. MELDED counts the queues that have gone into a top heap.
_START, _SIZE, _OFFSET, _MELDED = range(4)


class Queues(NamedTuple):
    bottom_entries: Table
    bottoms: Table
    # A key here includes its bottom heap's offset, but not its top heap's.
    top_entries: Table
    tops: Table
    # One item: the first row of top_entries that no top heap has had.
    unused: Ints


def new_queues(count: int, owners: Ints, keys: Ints, tags: Ints) -> Queues:
    """Queues 0 to count - 1, with entry i in queue owners[i]. Tags lie in [0, 2^31)."""
    bottoms = np.zeros((count, 3), np.int64)
    bottoms[:, _START] = offsets(np.bincount(owners, minlength=count))[:-1]
    tops = np.zeros((count, 4), np.int64)
    tops[:, _START] = np.arange(count)
    tops[:, _MELDED] = 1
    # A top heap's room is a power of two. The heaps that ever get a given room share no
    # bottom heap and are more than half full, so each size of room takes under 2 * count rows.
    top_entries = np.empty((2 * count * (count.bit_length() + 1), 2), np.int64)
    entries = np.empty((len(owners), 2), np.int64)
    queues = Queues(entries, bottoms, top_entries, tops, np.array([count], np.int64))
    _fill(queues, owners, keys, tags)
    return queues


@kernel
def _fill(queues: Queues, owners: Ints, keys: Ints, tags: Ints) -> None:
    entries, bottoms = queues.bottom_entries, queues.bottoms
    for index in range(len(owners)):
        owner = owners[index]
        row = bottoms[owner, _START] + bottoms[owner, _SIZE]
        _put(entries, row, keys[index], tags[index] << TAG_SHIFT | owner)
        bottoms[owner, _SIZE] += 1
    for owner in range(len(bottoms)):
        start, size = bottoms[owner, _START], bottoms[owner, _SIZE]
        for at in range(size // 2 - 1, -1, -1):
            _sink(entries, start, size, at, entries[start + at, 0], entries[start + at, 1])
        if size:
            _put(queues.top_entries, owner, entries[start, 0], entries[start, 1])
            queues.tops[owner, _SIZE] = 1


@kernel
def extract_foreign(queues: Queues, queue: int, leaders: Ints, leader: int) -> tuple[int, int]:
    """Remove and return the least entry whose tag has another leader. There must be one.

    Some or all of those with this leader are dropped.
    """
    top, entries = queues.top_entries, queues.bottom_entries
    top_start = queues.tops[queue, _START]
    while True:
        key, item = top[top_start, 0], top[top_start, 1]
        bottom = item & OWNER_MASK
        start, size = queues.bottoms[bottom, _START], queues.bottoms[bottom, _SIZE]
        # Most edges end up inside a cycle. Dropped here, they cost the large top heap nothing.
        while True:
            size -= 1
            _sink(entries, start, size, 0, entries[start + size, 0], entries[start + size, 1])
            if size == 0 or find_leader(leaders, entries[start, 1] >> TAG_SHIFT) != leader:
                break
        queues.bottoms[bottom, _SIZE] = size
        if size:
            next_key = entries[start, 0] + queues.bottoms[bottom, _OFFSET]
            next_item = entries[start, 1]
        else:
            queues.tops[queue, _SIZE] -= 1
            last = top_start + queues.tops[queue, _SIZE]
            next_key, next_item = top[last, 0], top[last, 1]
        _sink(top, top_start, queues.tops[queue, _SIZE], 0, next_key, next_item)
        if find_leader(leaders, item >> TAG_SHIFT) != leader:
            return key + queues.tops[queue, _OFFSET], item


@inline
def find_leader(leaders: Ints, node: int) -> int:
    """Union-find's search, which halves the path as it goes."""
    while leaders[node] != node:
        leaders[node] = leaders[leaders[node]]
        node = leaders[node]
    return node


@kernel
def add_constant(queues: Queues, queue: int, amount: int) -> None:
    """Add to every key in a queue."""
    queues.tops[queue, _OFFSET] += amount


@kernel
def meld(queues: Queues, first: int, second: int) -> int:
    """Join two queues and return the one that now holds both. The other must not be used."""
    top, tops = queues.top_entries, queues.tops
    kept, moved = first, second
    if tops[first, _MELDED] < tops[second, _MELDED]:
        kept, moved = second, first
    room = 1 << bit_length(tops[kept, _MELDED] - 1)
    tops[kept, _MELDED] += tops[moved, _MELDED]
    if tops[kept, _MELDED] > room:
        old, new = tops[kept, _START], queues.unused[0]
        for at in range(tops[kept, _SIZE]):
            _put(top, new + at, top[old + at, 0], top[old + at, 1])
        tops[kept, _START] = new
        queues.unused[0] += 2 * room
    shift = tops[moved, _OFFSET] - tops[kept, _OFFSET]
    for row in range(tops[moved, _START], tops[moved, _START] + tops[moved, _SIZE]):
        queues.bottoms[top[row, 1] & OWNER_MASK, _OFFSET] += shift
        _rise(top, tops[kept, _START], tops[kept, _SIZE], top[row, 0] + shift, top[row, 1])
        tops[kept, _SIZE] += 1
    return kept


@inline
def precedes(key: int, item: int, other_key: int, other_item: int) -> bool:
    # No short circuit: the outcome is a coin toss, which a branch would often mispredict.
    return (key < other_key) | ((key == other_key) & (item < other_item))


@inline
def _put(entries: Table, row: int, key: int, item: int) -> None:
    entries[row, 0] = key
    entries[row, 1] = item


@inline
def _sink(entries: Table, start: int, size: int, at: int, key: int, item: int) -> None:
    """Put an entry at or below place `at` of the heap in rows [start, start + size)."""
    while 2 * at + 1 < size:
        row = start + 2 * at + 1
        if row + 1 < start + size:
            row += precedes(
                entries[row + 1, 0], entries[row + 1, 1], entries[row, 0], entries[row, 1]
            )
        if not precedes(entries[row, 0], entries[row, 1], key, item):
            break
        _put(entries, start + at, entries[row, 0], entries[row, 1])
        at = row - start
    _put(entries, start + at, key, item)


@inline
def _rise(entries: Table, start: int, at: int, key: int, item: int) -> None:
    """Put an entry at or above place `at` of the heap that begins at row `start`."""
    while at:
        row = start + (at - 1) // 2
        if not precedes(key, item, entries[row, 0], entries[row, 1]):
            break
        _put(entries, start + at, entries[row, 0], entries[row, 1])
        at = row - start
    _put(entries, start + at, key, item)
