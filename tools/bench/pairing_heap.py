"""A pairing heap with the operations of `hrlzfs._tree.two_level_heap`, to time that one against.

A node's key is stored less its parent's, so that adding a constant touches only the root.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Table
from hrlzfs._kernels.kernel import inline, kernel
from hrlzfs._tree.arborescence import Contraction, contraction_on
from hrlzfs._tree.two_level_heap import TAG_SHIFT, find_leader, precedes

_KEY, _ITEM, _CHILD, _SIBLING = range(4)
_NONE = -1


class PairingQueues(NamedTuple):
    nodes: Table
    roots: Ints


def new_queues(count: int, owners: Ints, keys: Ints, tags: Ints) -> PairingQueues:
    queues = PairingQueues(np.empty((len(owners), 4), np.int64), np.full(count, _NONE))
    # A queue's nodes lie together, as the two-level heap's entries do, for the cache's sake.
    _fill(queues, owners, keys, tags, np.bincount(owners, minlength=count).cumsum())
    return queues


@kernel
def _fill(queues: PairingQueues, owners: Ints, keys: Ints, tags: Ints, ends: Ints) -> None:
    nodes = queues.nodes
    for index in range(len(owners)):
        owner = owners[index]
        ends[owner] -= 1
        node = ends[owner]
        nodes[node, _KEY] = keys[index]
        nodes[node, _ITEM] = tags[index] << TAG_SHIFT | owner
        nodes[node, _CHILD] = _NONE
        queues.roots[owner] = _link(nodes, queues.roots[owner], node)


@inline
def _link(nodes: Table, upper: int, lower: int) -> int:
    """Hang the greater of two roots from the lesser, and return that."""
    if upper == _NONE or lower == _NONE:
        return max(upper, lower)
    if precedes(nodes[lower, _KEY], nodes[lower, _ITEM], nodes[upper, _KEY], nodes[upper, _ITEM]):
        upper, lower = lower, upper
    nodes[lower, _KEY] -= nodes[upper, _KEY]
    nodes[lower, _SIBLING] = nodes[upper, _CHILD]
    nodes[upper, _CHILD] = lower
    return upper


@kernel
def extract_foreign(
    queues: PairingQueues, queue: int, leaders: Ints, leader: int
) -> tuple[int, int]:
    while True:
        key, item = _extract_min(queues, queue)
        if find_leader(leaders, item >> TAG_SHIFT) != leader:
            return key, item


@inline
def _extract_min(queues: PairingQueues, queue: int) -> tuple[int, int]:
    """Link the root's children in pairs from the left, then the pairs from the right."""
    nodes, old = queues.nodes, queues.roots[queue]
    child, pairs = nodes[old, _CHILD], _NONE
    while child != _NONE:
        partner = nodes[child, _SIBLING]
        following = _NONE if partner == _NONE else nodes[partner, _SIBLING]
        pair = _link(nodes, child, partner)
        nodes[pair, _SIBLING] = pairs
        child, pairs = following, pair
    root = _NONE
    while pairs != _NONE:
        following = nodes[pairs, _SIBLING]
        root = _link(nodes, root, pairs)
        pairs = following
    queues.roots[queue] = root
    add_constant(queues, queue, nodes[old, _KEY])
    return nodes[old, _KEY], nodes[old, _ITEM]


@kernel
def add_constant(queues: PairingQueues, queue: int, amount: int) -> None:
    if queues.roots[queue] != _NONE:
        queues.nodes[queues.roots[queue], _KEY] += amount


@kernel
def meld(queues: PairingQueues, first: int, second: int) -> int:
    queues.roots[first] = _link(queues.nodes, queues.roots[first], queues.roots[second])
    return first


_contract_on_pairing_heaps = contraction_on(extract_foreign, add_constant, meld)


@kernel
def contract(queues: PairingQueues, state: Contraction) -> int:
    return _contract_on_pairing_heaps(queues, state)
