"""The default tree: the minimum arborescence of a graph that joins each genome to its neighbours.

An edge weighs the bases of the child that the parent lacks, as estimated from their sketches. So
the tree is chosen without parsing anything.
"""

import numpy as np

from hrlzfs._kernels.arrays import Ints
from hrlzfs._kernels.threads import Threads
from hrlzfs._tree.arborescence import minimum_arborescence
from hrlzfs._tree.kmer_sets import KmerSets, unique_bases
from hrlzfs._tree.neighbours import find_neighbours, typicality_ranks

# This stands in place of a parent that `sketch_tree` is to choose.
UNDECIDED = -2
# This stands in place of the parent of a genome that must be a root and have no children.
ISOLATED = -3

# A genome starts a new root unless another has more than one in this many of its bases.
_MIN_SHARED_ONE_IN = 32
# Weights are multiplied by this, and a smaller number is added to break ties. Among equally good
# parents the more typical one then wins, which keeps the tree shallow.
_TIE_BREAKS = 16


def sketch_tree(sets: KmerSets, decided: Ints, threads: Threads) -> Ints:
    """Return each genome's parent, or -1 for a root.

    `decided` has an item for each genome: a parent or -1, which is kept, or UNDECIDED or ISOLATED.
    """
    is_undecided = decided == UNDECIDED
    if not is_undecided.any():
        return np.maximum(decided, -1)
    ranks = typicality_ranks(sets)
    pairs = find_neighbours(sets, ranks, np.flatnonzero(is_undecided), threads)
    # Each neighbour is offered as its genome's parent, and also as its child if it needs a parent.
    both_ways = is_undecided[pairs["neighbour"]]
    tails = np.concatenate([pairs["neighbour"], pairs["genome"][both_ways]])
    heads = np.concatenate([pairs["genome"], pairs["neighbour"][both_ways]])
    weights = np.concatenate(
        [pairs["genome_novel_bases"], pairs["neighbour_novel_bases"][both_ways]]
    )
    bases = unique_bases(sets)
    root_costs = np.where(is_undecided, bases - bases // _MIN_SHARED_ONE_IN, 0)
    useful = (weights < root_costs[heads]) & (decided[tails] != ISOLATED)
    tails, heads = tails[useful], heads[useful]
    tie_breaks = np.minimum(np.log2(ranks + 1).astype(np.int64), _TIE_BREAKS - 1)
    weights = weights[useful] * _TIE_BREAKS + tie_breaks[tails]
    parents = minimum_arborescence(len(decided), tails, heads, weights, root_costs * _TIE_BREAKS)
    return np.where(is_undecided, parents, np.maximum(decided, -1))
