"""Finds a minimum arborescence, which is the directed form of a minimum spanning tree.

This is Tarjan's algorithm, with the correction of Camerini, Fratta and Maffioli. An edge leads from
its *tail*, the would-be parent, to its *head*. Contraction gives every vertex its cheapest incoming
edge, and turns each cycle that this closes into a new vertex. Expansion then opens the cycles
again, the last one first. A virtual root with an edge to every node makes sure that there is an
answer, and the nodes that take such an edge become the roots.

With n nodes, the vertices 0 to n - 1 are the nodes, up to n - 1 cycles follow them, and the virtual
root is vertex 2n.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._tree.two_level_heap import (
    QUEUE_MASK,
    TAG_SHIFT,
    Queues,
    add_constant,
    extract_min_outside,
    find_leader,
    meld,
    new_queues,
)


class Contraction(NamedTuple):
    """The state of the contraction. Each array has an item for every vertex."""

    # The priority queue that holds the vertex's incoming edges.
    queue: Ints
    # The incoming edge that was chosen, or -1. It is tail << 32 | head, where neither is a cycle.
    edge: Ints
    # The cycle that directly contains the vertex, or -1.
    cycle: Ints
    # A union-find link, which leads to the outermost cycle that contains the vertex.
    leader: Ints
    # The node from which the walk that reached this vertex began, or -1 if none has.
    walk: Ints


def minimum_arborescence(
    node_count: int,
    tails: Ints,
    heads: Ints,
    weights: Ints,
    root_costs: Ints | None = None,
    root: int | None = None,
) -> Ints:
    """Return each node's parent, or -1, so that edge weights and root costs have the least total.

    Edge i offers tails[i] as the parent of heads[i], and no weight may be negative. A node that
    becomes a root costs its item of `root_costs`. Without those, there are as few roots as the
    graph allows, at whichever nodes are cheapest. `root` names a node that must be a root.

    Ties go to the lower tail, which keeps identical genomes in a shallow tree. The order of the
    edges has no effect.
    """
    if root is not None:
        kept = heads != root
        tails, heads, weights = tails[kept], heads[kept], weights[kept]
    heads, weights, tails = with_virtual_root(node_count, tails, heads, weights, root_costs)
    return solve(node_count, new_queues(node_count, heads, weights, tails), contract)


def with_virtual_root(
    node_count: int, tails: Ints, heads: Ints, weights: Ints, root_costs: Ints | None
) -> tuple[Ints, Ints, Ints]:
    """Add the virtual root's edges. Returns heads, weights and tails, in `new_queues` order."""
    if root_costs is None:
        # A root is dearer than any whole tree, so that one root fewer always wins.
        root_costs = np.full(node_count, node_count * int(weights.max(initial=0)) + 1)
    return (
        np.concatenate((heads, np.arange(node_count)), dtype=np.int64),
        np.concatenate((weights, root_costs), dtype=np.int64),
        np.concatenate((tails, np.full(node_count, 2 * node_count)), dtype=np.int64),
    )


def solve(node_count: int, queues: Any, contract: Callable[[Any, Contraction], int]) -> Ints:
    """Return each node's parent, given a queue of incoming edges for each node.

    `contract` is the contraction kernel for the kind of heap that `queues` uses.
    """
    vertices = 2 * node_count + 1
    state = Contraction(
        queue=np.arange(vertices),
        edge=np.full(vertices, -1),
        cycle=np.full(vertices, -1),
        leader=np.arange(vertices),
        walk=np.full(vertices, -1),
    )
    parents = np.empty(node_count, np.int64)
    _expand(state, contract(queues, state), parents)
    return parents


def make_contraction(
    extract_min_outside: Callable[[Any, int, Ints, int], tuple[int, int]],
    add_constant: Callable[[Any, int, int], None],
    meld: Callable[[Any, int, int], int],
) -> Callable[[Any, Contraction], int]:
    """Make the contraction from a heap's three operations, so that a benchmark can swap heaps."""

    @helper
    def run(queues: Any, state: Contraction) -> int:
        node_count = len(state.walk) // 2
        virtual_root = 2 * node_count
        state.walk[virtual_root] = virtual_root
        vertex_count = node_count
        for first in range(node_count):
            # Walk backwards along the cheapest edges until an earlier walk is met.
            vertex = first
            while state.walk[vertex] < 0:
                state.walk[vertex] = first
                queue = state.queue[vertex]
                weight, edge = extract_min_outside(queues, queue, state.leader, vertex)
                state.edge[vertex] = edge
                tail = _outermost_tail(state, vertex)
                # The other edges now weigh what it would cost to take them in place of this one.
                add_constant(queues, queue, -weight)
                if state.walk[tail] == first:
                    # The walk has met itself, and goes on from the cycle as a new vertex.
                    cycle = vertex_count
                    state.cycle[vertex] = state.leader[vertex] = cycle
                    while tail != cycle:
                        queue = meld(queues, queue, state.queue[tail])
                        state.cycle[tail] = state.leader[tail] = cycle
                        tail = _outermost_tail(state, tail)
                    state.queue[cycle] = queue
                    vertex_count += 1
                vertex = tail
        return vertex_count

    return run


_contract_on_two_level_heaps = make_contraction(extract_min_outside, add_constant, meld)


@kernel
def contract(queues: Queues, state: Contraction) -> int:
    """Run the contraction on two-level heaps. Returns the number of nodes and cycles together."""
    return _contract_on_two_level_heaps(queues, state)


@inline
def _outermost_tail(state: Contraction, vertex: int) -> int:
    """The tail of a vertex's chosen edge, or the outermost cycle that contains that tail."""
    return find_leader(state.leader, state.edge[vertex] >> TAG_SHIFT)


@kernel
def _expand(state: Contraction, vertex_count: int, parents: Ints) -> None:
    """Open the cycles of a finished contraction, and write each node's parent."""
    for vertex in range(vertex_count - 1, -1, -1):
        edge = state.edge[vertex]
        if edge < 0:
            continue
        tail, inner = edge >> TAG_SHIFT, edge & QUEUE_MASK
        parents[inner] = tail if tail < len(parents) else -1
        # This edge enters every cycle on the way to its head, and displaces their own edges.
        while inner != vertex:
            state.edge[inner] = -1
            inner = state.cycle[inner]
