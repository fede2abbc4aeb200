"""Walking and reshaping a forest, given as each node's parent or -1."""

import numpy as np

from hrlzfs._kernels.arrays import Ints, offsets
from hrlzfs._kernels.kernel import kernel

MAX_DEPTH = 24
# For the trees that a user asks for. Deeper ones could break the limit on a read's work.
MAX_CHOSEN_DEPTH = 1024


def preorder(parents: Ints, priorities: Ints | None = None) -> Ints:
    """The nodes depth first. Siblings come by rising priority, then by number."""
    keys = (parents,) if priorities is None else (priorities, parents)
    children = np.lexsort(keys)
    bounds = offsets(np.bincount(parents + 1, minlength=len(parents) + 1))
    order = np.empty_like(parents)
    reached = _walk(children, bounds, np.empty_like(parents), order)
    assert reached == len(parents), "the parents form a cycle"
    return order


def depths(parents: Ints) -> Ints:
    numbers, result = np.arange(len(parents)), np.zeros_like(parents)
    order = numbers if (parents < numbers).all() else preorder(parents)
    _cap(parents.copy(), order, result, 0, len(parents) + 1)
    return result


def ancestors_at(parents: Ints, all_depths: Ints, nodes: Ints, depth: int) -> Ints:
    """For each node, the one on its path that has this depth, or else itself."""
    found = nodes.copy()
    while (is_deeper := all_depths[found] > depth).any():
        found[is_deeper] = parents[found[is_deeper]]
    return found


def cap_depth(parents: Ints, known_depths: Ints, limit: int) -> Ints:
    """Hang nodes that would be deeper than `limit` halfway up their path, with their subtrees.

    The first nodes keep their parents, and have the known depths whatever those are.
    """
    capped, all_depths = parents.copy(), np.zeros_like(parents)
    all_depths[: len(known_depths)] = known_depths
    _cap(capped, preorder(parents), all_depths, len(known_depths), limit)
    return capped


@kernel
def _walk(children: Ints, bounds: Ints, stack: Ints, order: Ints) -> int:
    node, waiting, reached = -1, 0, 0
    while True:
        for index in range(bounds[node + 2] - 1, bounds[node + 1] - 1, -1):
            stack[waiting] = children[index]
            waiting += 1
        if waiting == 0:
            return reached
        waiting -= 1
        order[reached] = node = stack[waiting]
        reached += 1


@kernel
def _cap(parents: Ints, order: Ints, depths: Ints, first_free: int, limit: int) -> None:
    for node in order:
        parent = parents[node]
        if parent >= 0 and node >= first_free:
            if depths[parent] >= limit:
                while depths[parent] > limit // 2:
                    parent = parents[parent]
            parents[node], depths[node] = parent, depths[parent] + 1
