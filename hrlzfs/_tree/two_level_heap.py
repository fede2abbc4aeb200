"""The HRLZ paper's two-level heap: priority queues that can be melded and shifted by a constant.

A queue is a binary *top* heap over the minima of binary *bottom* heaps. Bottom heap i holds the
entries that queue i began with, and its entries never move to another. Melding moves only the
entries of a top heap. Each heap has an offset, which counts as added to all its keys.

An entry has a key and an *item*. The item is tag << 32 | i, where the tag is the caller's and i is
the entry's first queue. Entries are ordered by key and then by item. In the arborescence an entry
is an edge: the key is its weight, the tag its tail, and i its head.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Rows, offsets, row_type
from hrlzfs._kernels.bits import bit_length
from hrlzfs._kernels.kernel import inline, kernel

TAG_SHIFT = 32
QUEUE_MASK = (1 << TAG_SHIFT) - 1

_ENTRY = row_type("key", "item")
_Entries = Annotated[Rows, _ENTRY]
# A heap's entries are the rows [start, start + size) of an array that the heaps share.
_BOTTOM_HEAP = row_type("start", "size", "offset")
# `melded` counts the original queues that have gone into this one.
_TOP_HEAP = row_type("start", "size", "offset", "melded")


class Queues(NamedTuple):
    """A set of priority queues, each of which is named by the index of its top heap."""

    bottom_entries: _Entries
    bottoms: Annotated[Rows, _BOTTOM_HEAP]
    # A key here includes its bottom heap's offset, but not its top heap's.
    top_entries: _Entries
    tops: Annotated[Rows, _TOP_HEAP]
    # The only item is the number of rows of `top_entries` that have been given to heaps.
    top_rows_used: Ints


def new_queues(count: int, queue_numbers: Ints, keys: Ints, tags: Ints) -> Queues:
    """Make queues 0 to count - 1, with entry j in queue_numbers[j]. Tags lie in [0, 2^31)."""
    bottoms = np.zeros(count, _BOTTOM_HEAP)
    bottoms["start"] = offsets(np.bincount(queue_numbers, minlength=count))[:-1]
    tops = np.zeros(count, _TOP_HEAP)
    tops["start"] = np.arange(count)
    tops["melded"] = 1
    # A top heap's capacity is a power of two. The heaps that ever get a given capacity share no
    # bottom heap and are more than half full, so each capacity takes under 2 * count rows in all.
    top_rows = 2 * count * (count.bit_length() + 1)
    queues = Queues(
        bottom_entries=np.empty(len(queue_numbers), _ENTRY),
        bottoms=bottoms,
        top_entries=np.empty(top_rows, _ENTRY),
        tops=tops,
        top_rows_used=np.array([count], np.int64),
    )
    _fill(queues, queue_numbers, keys, tags)
    return queues


@kernel
def _fill(queues: Queues, queue_numbers: Ints, keys: Ints, tags: Ints) -> None:
    """Put the entries in their bottom heaps, and each bottom heap's minimum in its top heap."""
    entries = queues.bottom_entries
    for index in range(len(queue_numbers)):
        queue = queue_numbers[index]
        bottom = queues.bottoms[queue]
        _put(entries, bottom.start + bottom.size, keys[index], tags[index] << TAG_SHIFT | queue)
        bottom.size += 1
    for queue in range(len(queues.bottoms)):
        start, size = queues.bottoms[queue].start, queues.bottoms[queue].size
        for at in range(size // 2 - 1, -1, -1):
            _sift_down(entries, start, size, at, entries[start + at].key, entries[start + at].item)
        if size:
            _put(queues.top_entries, queue, entries[start].key, entries[start].item)
            queues.tops[queue].size = 1


@kernel
def extract_min_outside(queues: Queues, queue: int, leaders: Ints, leader: int) -> tuple[int, int]:
    """Remove the least entry whose tag is outside a set, and return its key and item.

    The set is the one with this `leader` in the union-find structure `leaders`. The queue must have
    such an entry. Any of the entries whose tags are inside the set may be discarded.
    """
    top, top_entries, entries = queues.tops[queue], queues.top_entries, queues.bottom_entries
    top_start = top.start
    while True:
        key, item = top_entries[top_start].key, top_entries[top_start].item
        bottom = queues.bottoms[item & QUEUE_MASK]
        start, size = bottom.start, bottom.size
        # Most edges end up inside a cycle. Discarded here, they cost the large top heap nothing.
        while True:
            size -= 1
            last = entries[start + size]
            _sift_down(entries, start, size, 0, last.key, last.item)
            if size == 0 or find_leader(leaders, entries[start].item >> TAG_SHIFT) != leader:
                break
        bottom.size = size
        if size:
            next_key, next_item = entries[start].key + bottom.offset, entries[start].item
        else:
            top.size -= 1
            last = top_entries[top_start + top.size]
            next_key, next_item = last.key, last.item
        _sift_down(top_entries, top_start, top.size, 0, next_key, next_item)
        if find_leader(leaders, item >> TAG_SHIFT) != leader:
            return key + top.offset, item


@inline
def find_leader(leaders: Ints, element: int) -> int:
    """The leader of an element's set in a union-find structure. The path is halved on the way."""
    while leaders[element] != element:
        leaders[element] = leaders[leaders[element]]
        element = leaders[element]
    return element


@kernel
def add_constant(queues: Queues, queue: int, amount: int) -> None:
    """Add an amount to every key in a queue."""
    queues.tops[queue].offset += amount


@kernel
def meld(queues: Queues, first: int, second: int) -> int:
    """Join two queues, and return the one that now holds both. The other must not be used again."""
    entries = queues.top_entries
    larger, smaller = first, second
    if queues.tops[first].melded < queues.tops[second].melded:
        larger, smaller = second, first
    kept, moved = queues.tops[larger], queues.tops[smaller]
    capacity = 1 << bit_length(kept.melded - 1)
    kept.melded += moved.melded
    if kept.melded > capacity:
        new_start = queues.top_rows_used[0]
        for at in range(kept.size):
            entries[new_start + at] = entries[kept.start + at]
        kept.start = new_start
        queues.top_rows_used[0] += 2 * capacity
    shift = moved.offset - kept.offset
    for entry in entries[moved.start : moved.start + moved.size]:
        queues.bottoms[entry.item & QUEUE_MASK].offset += shift
        _sift_up(entries, kept.start, kept.size, entry.key + shift, entry.item)
        kept.size += 1
    return larger


@inline
def precedes(key: int, item: int, other_key: int, other_item: int) -> bool:
    # There is no short circuit, since the outcome is a coin toss that a branch would mispredict.
    return (key < other_key) | ((key == other_key) & (item < other_item))


@inline
def _put(entries: _Entries, row: int, key: int, item: int) -> None:
    entries[row].key = key
    entries[row].item = item


@inline
def _sift_down(entries: _Entries, start: int, size: int, at: int, key: int, item: int) -> None:
    """Put an entry at or below index `at` of the heap in the rows [start, start + size)."""
    while 2 * at + 1 < size:
        row = start + 2 * at + 1
        if row + 1 < start + size:
            left, right = entries[row], entries[row + 1]
            row += precedes(right.key, right.item, left.key, left.item)
        child = entries[row]
        if not precedes(child.key, child.item, key, item):
            break
        _put(entries, start + at, child.key, child.item)
        at = row - start
    _put(entries, start + at, key, item)


@inline
def _sift_up(entries: _Entries, start: int, at: int, key: int, item: int) -> None:
    """Put an entry at or above index `at` of the heap that begins at row `start`."""
    while at:
        row = start + (at - 1) // 2
        above = entries[row]
        if not precedes(key, item, above.key, above.item):
            break
        _put(entries, start + at, above.key, above.item)
        at = row - start
    _put(entries, start + at, key, item)
