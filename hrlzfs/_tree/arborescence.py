"""Tarjan's minimum arborescence, with the correction of Camerini, Fratta and Maffioli.

Contraction gives every node its cheapest incoming edge, and turns each cycle that this closes
into a new node. Expansion then opens the cycles again, the last one first. A virtual root with
an edge to every node makes sure that there is an answer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._tree.two_level_heap import (
    OWNER_MASK,
    TAG_SHIFT,
    Queues,
    add_constant,
    extract_foreign,
    find_leader,
    meld,
    new_queues,
)


class Contraction(NamedTuple):
    """One item per node: the n real ones, then up to n - 1 cycles, and the virtual root at 2n."""

    queue: Ints
    # The incoming edge taken, as source << 32 | target between real nodes.
    edge: Ints
    # The cycle that holds the node directly, and a union-find link towards its outermost one.
    cycle: Ints
    leader: Ints
    # The node from which the walk that reached this one began, or -1.
    walk: Ints


def minimum_arborescence(
    nodes: int,
    sources: Ints,
    targets: Ints,
    weights: Ints,
    root_costs: Ints | None = None,
    root: int | None = None,
) -> Ints:
    """Each node's parent, -1 for a root, with the least total of edge weights and root costs.

    Without `root_costs` there are as few roots as the graph allows, wherever suits best.
    `root` names a node that must be a root. Weights are not negative. Ties go to the lower
    source, which keeps identical genomes in a shallow tree, and the edges' order has no effect.
    """
    if root is not None:
        kept = targets != root
        sources, targets, weights = sources[kept], targets[kept], weights[kept]
    edges = with_virtual_root(nodes, sources, targets, weights, root_costs)
    return solve(nodes, new_queues(nodes, *edges), contract)


def with_virtual_root(
    nodes: int, sources: Ints, targets: Ints, weights: Ints, root_costs: Ints | None
) -> tuple[Ints, Ints, Ints]:
    """The targets, weights and sources of the edges, those from the virtual root included."""
    if root_costs is None:
        # Dearer than any whole tree, so that one root fewer always wins.
        root_costs = np.full(nodes, nodes * int(weights.max(initial=0)) + 1)
    return (
        np.concatenate((targets, np.arange(nodes)), dtype=np.int64),
        np.concatenate((weights, root_costs), dtype=np.int64),
        np.concatenate((sources, np.full(nodes, 2 * nodes)), dtype=np.int64),
    )


def solve(nodes: int, queues: Any, contract: Callable[[Any, Contraction], int]) -> Ints:
    """The parents, given each node's queue of incoming edges and the contraction for them."""
    numbers = np.arange(2 * nodes + 1)
    unset = np.full_like(numbers, -1)
    state = Contraction(numbers.copy(), unset.copy(), unset.copy(), numbers, unset)
    parents = np.empty(nodes, np.int64)
    _expand(state, contract(queues, state), parents)
    return parents


def contraction_on(
    extract_foreign: Callable[[Any, int, Ints, int], tuple[int, int]],
    add_constant: Callable[[Any, int, int], None],
    meld: Callable[[Any, int, int], int],
) -> Callable[[Any, Contraction], int]:
    """The contraction for one kind of heap, so that the benchmark can swap in another."""

    @helper
    def run(queues: Any, state: Contraction) -> int:
        nodes = len(state.walk) // 2
        virtual_root = 2 * nodes
        state.walk[virtual_root] = virtual_root
        count = nodes
        for first in range(nodes):
            node = first
            while state.walk[node] < 0:
                state.walk[node] = first
                queue = state.queue[node]
                weight, state.edge[node] = extract_foreign(queues, queue, state.leader, node)
                source = _source(state, node)
                add_constant(queues, queue, -weight)
                if state.walk[source] == first:
                    state.cycle[node] = state.leader[node] = count
                    while source != count:
                        queue = meld(queues, queue, state.queue[source])
                        state.cycle[source] = state.leader[source] = count
                        source = _source(state, source)
                    state.queue[count] = queue
                    count += 1
                node = source
        return count

    return run


_contract_on_two_level_heaps = contraction_on(extract_foreign, add_constant, meld)


@kernel
def contract(queues: Queues, state: Contraction) -> int:
    """Contract on two-level heaps. Returns the number of nodes, cycles included."""
    return _contract_on_two_level_heaps(queues, state)


@inline
def _source(state: Contraction, node: int) -> int:
    """The outermost cycle, or lone node, that the node's incoming edge comes from."""
    return find_leader(state.leader, state.edge[node] >> TAG_SHIFT)


@kernel
def _expand(state: Contraction, count: int, parents: Ints) -> None:
    for node in range(count - 1, -1, -1):
        edge = state.edge[node]
        if edge < 0:
            continue
        source, inner = edge >> TAG_SHIFT, edge & OWNER_MASK
        parents[inner] = source if source < len(parents) else -1
        # This edge enters every cycle on the way to its target, and displaces their own edges.
        while inner != node:
            state.edge[inner] = -1
            inner = state.cycle[inner]
