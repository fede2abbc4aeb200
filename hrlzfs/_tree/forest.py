"""Walks and reshapes a forest, which is given as an array of each node's parent, or -1.

A root has depth 0. A read may have to follow copies through all of a node's ancestors, so depth is
limited.
"""

import numpy as np

from hrlzfs._kernels.arrays import Ints, offsets
from hrlzfs._kernels.kernel import kernel

# The limit for the default tree.
MAX_DEPTH = 24
# The limit for a tree that the user asks for. A deeper one could break the limit on a read's work.
MAX_CHOSEN_DEPTH = 1024


def preorder(parents: Ints, priorities: Ints | None = None) -> Ints:
    """List the nodes depth first. Siblings come by rising priority, and then by number."""
    keys = (parents,) if priorities is None else (priorities, parents)
    children = np.lexsort(keys)
    bounds = offsets(np.bincount(parents + 1, minlength=len(parents) + 1))
    order = np.empty_like(parents)
    reached = _walk(children, bounds, np.empty_like(parents), order)
    assert reached == len(parents), "the parents form a cycle"
    return order


def depths(parents: Ints) -> Ints:
    """Return each node's depth."""
    numbers, result = np.arange(len(parents)), np.zeros_like(parents)
    order = numbers if (parents < numbers).all() else preorder(parents)
    # No node can reach this limit, so the kernel only computes depths.
    _cap_depth(parents.copy(), order, result, 0, len(parents) + 1)
    return result


def ancestors_at(parents: Ints, all_depths: Ints, nodes: Ints, depth: int) -> Ints:
    """For each of `nodes`, return its ancestor at `depth`, or itself if it is no deeper."""
    found = nodes.copy()
    while (is_deeper := all_depths[found] > depth).any():
        found[is_deeper] = parents[found[is_deeper]]
    return found


def cap_depth(parents: Ints, known_depths: Ints, limit: int) -> Ints:
    """Return new parents, under which no node is deeper than `limit`.

    A node that would be too deep moves, with its subtree, under its ancestor at half the limit.
    The first len(known_depths) nodes keep their parents, and are taken to have those depths
    whatever their parents are.
    """
    capped, all_depths = parents.copy(), np.zeros_like(parents)
    all_depths[: len(known_depths)] = known_depths
    _cap_depth(capped, preorder(parents), all_depths, len(known_depths), limit)
    return capped


@kernel
def _walk(children: Ints, bounds: Ints, stack: Ints, order: Ints) -> int:
    """Write the nodes to `order` depth first, and return how many the roots lead to.

    Node n has children[bounds[n + 1] : bounds[n + 2]], and the roots are the children of -1.
    """
    node, stacked, reached = -1, 0, 0
    while True:
        for index in range(bounds[node + 2] - 1, bounds[node + 1] - 1, -1):
            stack[stacked] = children[index]
            stacked += 1
        if stacked == 0:
            return reached
        stacked -= 1
        order[reached] = node = stack[stacked]
        reached += 1


@kernel
def _cap_depth(parents: Ints, order: Ints, depths: Ints, first_movable: int, limit: int) -> None:
    """Set the depths of the nodes from `first_movable` on, and move those that would be too deep.

    `order` lists every parent before its children.
    """
    for node in order:
        parent = parents[node]
        if parent >= 0 and node >= first_movable:
            if depths[parent] >= limit:
                while depths[parent] > limit // 2:
                    parent = parents[parent]
            parents[node], depths[node] = parent, depths[parent] + 1
