"""Puts a build's nodes in the order that they will have in the archive.

A copy can only come from an earlier position, so a parent must precede its children. The order is
depth first, which also keeps related genomes together when it is later cut into shards.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._build.nodes import BuildNodes
from hrlzfs._build.relatives import Relatives
from hrlzfs._codec.sites import NOT_SITED
from hrlzfs._kernels.arrays import Ints, offsets
from hrlzfs._tree.forest import preorder


class NodeOrder(NamedTuple):
    """The nodes of a build in their final order. Every array has one item for each node.

    For `add`, the order starts with the *relatives*: the ranges of the existing archive that were
    decoded for the new nodes to copy from. The new nodes follow.
    """

    # The node's index in `BuildNodes`, which is the order of reading.
    read_indexes: Ints
    # The index of the node's parent in this order, or -1 for a root.
    parents: Ints
    # In bases.
    lengths: Ints
    # An estimate of how many of the node's bases its parent lacks.
    novel_bases: Ints
    # The node's number in the archive, and the position there of its first base.
    archive_numbers: Ints
    archive_starts: Ints
    # What lines a relative up with the archive's sites; see `_codec/sites.py`. 0 for a new node.
    shifts: Ints
    # The index of the first new node, which is also the number of relatives.
    first_new: int
    # Whether the relatives are all the nodes of an existing archive.
    has_whole_archive: bool

    def new_parents(self) -> Ints:
        """For each new node, its parent's number in the archive, or -1 for a root."""
        return np.append(self.archive_numbers, -1)[self.parents[self.first_new :]]


def order_nodes(
    nodes: BuildNodes, parents: Ints, novel_bases: Ints, relatives: Relatives
) -> NodeOrder:
    """Order the nodes. `parents` and `novel_bases` are indexed like `nodes`."""
    first_new, forest = len(relatives.archive_numbers), relatives.forest
    depth_first = preorder(parents, novel_bases)
    read_indexes = np.concatenate([np.arange(first_new), depth_first[depth_first >= first_new]])
    # The extra item maps the parent -1 of a root to itself.
    final_indexes = np.append(np.argsort(read_indexes), -1)
    lengths = nodes.lengths[read_indexes]
    new_numbers = len(forest.parents) + np.arange(len(read_indexes) - first_new)
    new_starts = offsets(lengths[first_new:], forest.bounds.item(-1))[:-1]

    shifts = np.zeros_like(read_indexes)
    shifts[:first_new] = forest.shifts[relatives.archive_numbers]
    shifts[shifts == NOT_SITED] = 0
    # A relative may start in the middle of its stored node.
    shifts[:first_new] += relatives.archive_starts - forest.bounds[relatives.archive_numbers]
    return NodeOrder(
        read_indexes=read_indexes,
        parents=final_indexes[parents[read_indexes]],
        lengths=lengths,
        novel_bases=novel_bases[read_indexes],
        archive_numbers=np.append(relatives.archive_numbers, new_numbers),
        archive_starts=np.append(relatives.archive_starts, new_starts),
        shifts=shifts,
        first_new=first_new,
        has_whole_archive=0 < relatives.complete_count == len(forest.parents),
    )
