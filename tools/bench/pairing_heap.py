"""A pairing heap with the operations of `hrlzfs._tree.two_level_heap`, to time that one against.

An entry's key is stored less its parent's, so that adding a constant touches only the root.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Rows, row_type
from hrlzfs._kernels.kernel import inline, kernel
from hrlzfs._tree.arborescence import Contraction, make_contraction
from hrlzfs._tree.two_level_heap import TAG_SHIFT, find_leader, precedes

_ENTRY = row_type("key", "item", "child", "sibling")
_Entries = Annotated[Rows, _ENTRY]
_NONE = -1


class PairingQueues(NamedTuple):
    entries: _Entries
    roots: Ints


def new_queues(count: int, queue_numbers: Ints, keys: Ints, tags: Ints) -> PairingQueues:
    queues = PairingQueues(np.empty(len(queue_numbers), _ENTRY), np.full(count, _NONE))
    # A queue's entries lie together, as the two-level heap's entries do, for the cache's sake.
    _fill(queues, queue_numbers, keys, tags, np.bincount(queue_numbers, minlength=count).cumsum())
    return queues


@kernel
def _fill(queues: PairingQueues, queue_numbers: Ints, keys: Ints, tags: Ints, ends: Ints) -> None:
    entries = queues.entries
    for index in range(len(queue_numbers)):
        queue = queue_numbers[index]
        ends[queue] -= 1
        entry = ends[queue]
        entries[entry].key = keys[index]
        entries[entry].item = tags[index] << TAG_SHIFT | queue
        entries[entry].child = _NONE
        queues.roots[queue] = _link(entries, queues.roots[queue], entry)


@inline
def _link(entries: _Entries, upper: int, lower: int) -> int:
    """Hang the greater of two roots from the lesser, and return the lesser."""
    if upper == _NONE or lower == _NONE:
        return max(upper, lower)
    if precedes(entries[lower].key, entries[lower].item, entries[upper].key, entries[upper].item):
        upper, lower = lower, upper
    entries[lower].key -= entries[upper].key
    entries[lower].sibling = entries[upper].child
    entries[upper].child = lower
    return upper


@kernel
def extract_min_outside(
    queues: PairingQueues, queue: int, leaders: Ints, leader: int
) -> tuple[int, int]:
    while True:
        key, item = _extract_min(queues, queue)
        if find_leader(leaders, item >> TAG_SHIFT) != leader:
            return key, item


@inline
def _extract_min(queues: PairingQueues, queue: int) -> tuple[int, int]:
    """Link the root's children in pairs from the left, then the pairs from the right."""
    entries, old = queues.entries, queues.roots[queue]
    child, pairs = entries[old].child, _NONE
    while child != _NONE:
        partner = entries[child].sibling
        following = _NONE if partner == _NONE else entries[partner].sibling
        pair = _link(entries, child, partner)
        entries[pair].sibling = pairs
        child, pairs = following, pair
    root = _NONE
    while pairs != _NONE:
        following = entries[pairs].sibling
        root = _link(entries, root, pairs)
        pairs = following
    queues.roots[queue] = root
    add_constant(queues, queue, entries[old].key)
    return entries[old].key, entries[old].item


@kernel
def add_constant(queues: PairingQueues, queue: int, amount: int) -> None:
    if queues.roots[queue] != _NONE:
        queues.entries[queues.roots[queue]].key += amount


@kernel
def meld(queues: PairingQueues, first: int, second: int) -> int:
    queues.roots[first] = _link(queues.entries, queues.roots[first], queues.roots[second])
    return first


_contract_on_pairing_heaps = make_contraction(extract_min_outside, add_constant, meld)


@kernel
def contract(queues: PairingQueues, state: Contraction) -> int:
    return _contract_on_pairing_heaps(queues, state)
