"""Puts the nodes in the archive's order."""

from typing import NamedTuple

import numpy as np

from hrlzfs._build.nodes import BuildNodes
from hrlzfs._build.relatives import Relatives
from hrlzfs._codec.sites import NOT_SITED
from hrlzfs._kernels.arrays import Ints, offsets
from hrlzfs._tree.forest import preorder


class NodeOrder(NamedTuple):
    """The excerpts, and then the new nodes in the archive's order. Parents are indexes in it."""

    # Each node's index in the pool's order.
    order: Ints
    parents: Ints
    lengths: Ints
    novel_bases: Ints
    # How many are excerpts, and whether those are the whole archive.
    stored: int
    has_all: bool
    # In the archive.
    numbers: Ints
    starts: Ints
    # See sites.py. They are 0 for new nodes.
    shifts: Ints

    def new_parents(self) -> Ints:
        """By their numbers in the archive."""
        return np.append(self.numbers, -1)[self.parents[self.stored :]]


def order_nodes(
    nodes: BuildNodes, parents: Ints, novel_bases: Ints, excerpts: Relatives
) -> NodeOrder:
    """New nodes follow the stored ones, depth first."""
    stored, forest = len(excerpts.numbers), excerpts.forest
    walk = preorder(parents, novel_bases)
    order = np.concatenate([np.arange(stored), walk[walk >= stored]])
    places, lengths = np.append(np.argsort(order), -1), nodes.lengths[order]
    numbers = np.append(excerpts.numbers, len(forest.parents) + np.arange(len(order) - stored))
    starts = np.append(excerpts.starts, offsets(lengths[stored:], forest.bounds.item(-1))[:-1])
    shifts = np.zeros_like(order)
    shifts[:stored] = forest.shifts[excerpts.numbers]
    shifts[shifts == NOT_SITED] = 0
    shifts[:stored] += excerpts.starts - forest.bounds[excerpts.numbers]
    columns = places[parents[order]], lengths, novel_bases[order]
    return NodeOrder(
        order, *columns, stored, 0 < excerpts.whole == len(forest.parents), numbers, starts, shifts
    )
