"""The default tree: the minimum arborescence over likely neighbours, weighed by sketches."""

import numpy as np

from hrlzfs._kernels.arrays import Ints
from hrlzfs._kernels.threads import Threads
from hrlzfs._tree.arborescence import minimum_arborescence
from hrlzfs._tree.kmer_sets import KmerSets, unique_bases
from hrlzfs._tree.neighbours import find_neighbours, typicality_ranks

# A genome that is ISOLATED has no parent and is none.
UNDECIDED, ISOLATED = -2, -3
# A genome that shares less than this part of itself with every other starts a new root.
_LEAST_SHARE = 32
# Among equally good parents, the more typical one wins, which keeps the tree shallow.
_TIE_BREAKS = 16


def sketch_tree(sets: KmerSets, decided: Ints, threads: Threads) -> Ints:
    """Each genome's parent or -1. Those in `decided` stay, unless they are UNDECIDED."""
    free = decided == UNDECIDED
    if not free.any():
        return np.maximum(decided, -1)
    ranks = typicality_ranks(sets)
    genomes, others, costs, reverse_costs = find_neighbours(
        sets, ranks, np.flatnonzero(free), threads
    ).T
    back = free[others]
    sources = np.concatenate([others, genomes[back]])
    targets = np.concatenate([genomes, others[back]])
    weights = np.concatenate([costs, reverse_costs[back]])
    whole = unique_bases(sets)
    root_costs = np.where(free, whole - whole // _LEAST_SHARE, 0)
    useful = (weights < root_costs[targets]) & (decided[sources] != ISOLATED)
    sources, targets = sources[useful], targets[useful]
    tie_breaks = np.minimum(np.log2(ranks + 1).astype(np.int64), _TIE_BREAKS - 1)
    weights = weights[useful] * _TIE_BREAKS + tie_breaks[sources]
    parents = minimum_arborescence(len(free), sources, targets, weights, root_costs * _TIE_BREAKS)
    return np.where(free, parents, np.maximum(decided, -1))
