"""The paper's approximate tree, which uses locality-sensitive hashing (LSH) to choose edges.

Only the edges between similar strings are weighed by parsing, and the tree is their minimum
arborescence. The edges are found in rounds, until the graph is connected. With m strings:

1. All strings start *active*. Each round draws four hash functions. A string's *fingerprint* is,
   for each function, the least hash of its k-mers.
2. Active strings with the same fingerprint are joined pairwise, unless there are over 2√m of them.
3. After every ten rounds comes a *pruning*, which leaves one string of each connected component
   active: the one that has had the most collisions.
4. Once at most 2√m strings are active, they are all joined pairwise.

As published, that loop need not end, so there are two additions. A string shorter than k counts as
its own only k-mer. And when five prunings in a row each retire under 1% of the active strings,
these are joined in small batches, in the order of their fingerprints.
"""

import math
from collections.abc import Sequence

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Table, group_bounds, offsets, ranges
from hrlzfs._kernels.bits import shift_right, widen
from hrlzfs._kernels.kernel import inline, kernel
from hrlzfs._kernels.threads import Threads
from hrlzfs._paper.phrase_costs import edge_costs
from hrlzfs._paper.strings import StringCollection, concatenate_strings
from hrlzfs._progress import Progress
from hrlzfs._tree.arborescence import minimum_arborescence
from hrlzfs._tree.two_level_heap import find_leader

# These three are the paper's k, q and c.
KMER_LENGTH = 256
_HASH_FUNCTIONS = 4
_ROUNDS_PER_PRUNING = 10
# These three are arbitrary. Any positive share, with batches of two or more, bounds the total work.
_MAX_STALLED_PRUNINGS = 5
_MIN_SHARE_RETIRED = 0.01
_STALLED_BATCH_SIZE = 16

_RANDOM_SEED = 0
_BYTES_PER_EDGE = 64
_LETTERS_PER_TASK = 1 << 22
# A k-mer is first reduced to 64 bits by a rolling hash: the polynomial in this radix, modulo 2^64.
ROLLING_RADIX = 0x2545F4914F6CDD1D
# Adding this multiple of a symbol takes it out of the rolling hash, k symbols after it went in.
_LEAVING_FACTOR = int(np.uint64(-(ROLLING_RADIX**KMER_LENGTH) % 2**64).view(np.int64))


def graph_bytes(count: int) -> int:
    """Estimate the memory for the graph of `count` strings.

    This assumes a round in which every group is as large as is allowed. Most graphs are far
    smaller.
    """
    return _BYTES_PER_EDGE * count * min(count, int(2 * math.sqrt(count)))


def lsh_tree(strings: Sequence[Bytes], root: int | None, threads: int, progress: Progress) -> Ints:
    """Return each string's parent, or -1 for the root. If `root` is None, the best is chosen."""
    with Threads(threads) as pool:
        parents, _ = lsh_tree_with_phrases(concatenate_strings(strings), root, pool, progress)
    return parents


def lsh_tree_with_phrases(
    strings: StringCollection, root: int | None, threads: Threads, progress: Progress
) -> tuple[Ints, int]:
    """Return each string's parent, or -1 for the root, and the tree's total number of phrases."""
    references, targets = candidate_edges(strings, threads, progress)
    costs = edge_costs(strings, references, targets, threads, progress)
    parents = minimum_arborescence(strings.size, references, targets, costs, root=root)
    return parents, int(costs[parents[targets] == references].sum())


def candidate_edges(
    strings: StringCollection, threads: Threads, progress: Progress
) -> tuple[Ints, Ints]:
    """Return the tails and heads of the edges of a strongly connected graph. No edge repeats."""
    progress.stage("Hashing", None, "rounds")
    random = np.random.default_rng(_RANDOM_SEED)
    max_group_size = 2 * math.sqrt(strings.size)
    graph = _Graph(strings.size)
    active = np.arange(strings.size)
    stalled_prunings = 0
    while len(active) > max_group_size:
        for _ in range(_ROUNDS_PER_PRUNING):
            functions = random.integers(-(2**63), 2**63, (2, _HASH_FUNCTIONS))
            order, sizes = _group_equal_rows(fingerprints(strings, active, functions, threads))
            is_small = sizes <= max_group_size
            graph.join_groups(active[order][is_small.repeat(sizes)], sizes[is_small])
            progress.advance(1)
            if graph.components == 1:
                return graph.edges()
        is_stalled = len(active) - graph.components < _MIN_SHARE_RETIRED * len(active)
        stalled_prunings = stalled_prunings + 1 if is_stalled else 0
        if stalled_prunings >= _MAX_STALLED_PRUNINGS:
            batch_sizes = np.bincount(np.arange(len(active)) // _STALLED_BATCH_SIZE)
            graph.join_groups(active[order], batch_sizes)
        active = graph.prune(active)
    graph.join_groups(active, np.array([len(active)]))
    return graph.edges()


def fingerprints(
    strings: StringCollection, chosen: Ints, functions: Ints, threads: Threads
) -> Ints:
    """Return a row for each chosen string, with each function's least hash of the string's k-mers.

    A column (a, b) of `functions` maps a k-mer's rolling hash x to the top 63 bits of
    (a | 1) * x + b, modulo 2^64.
    """
    multipliers, addends = functions
    minima = np.empty((len(chosen), _HASH_FUNCTIONS), np.int64)

    def fill(batch: tuple[int, int]) -> None:
        first, stop = batch
        _min_hash(strings, chosen[first:stop], multipliers, addends, minima[first:stop])

    threads.map(fill, group_bounds(np.diff(strings.bounds)[chosen], _LETTERS_PER_TASK))
    return minima


def _group_equal_rows(rows: Ints) -> tuple[Ints, Ints]:
    """Return the order that sorts the rows, and the length of each run of equal rows in it."""
    order = np.lexsort(rows.T)
    starts = np.flatnonzero((rows[order[1:]] != rows[order[:-1]]).any(axis=1)) + 1
    return order, np.diff(starts, prepend=0, append=len(rows))


class _Graph:
    """A growing graph over the strings, which keeps track of its connected components.

    Every edge has its reverse, so the components are strongly connected.
    """

    def __init__(self, node_count: int) -> None:
        self.components = node_count
        self._node_count = node_count
        # For each node, the lowest node of its component.
        self._leaders = np.arange(node_count)
        # For each node, the total size of the groups that it has been in.
        self._collisions = np.zeros(node_count, np.int64)
        # Each edge is tail * node_count + head, and they are sorted.
        self._edges = np.empty(0, np.int64)

    def join_groups(self, nodes: Ints, sizes: Ints) -> None:
        """Join all pairs within each group. The groups lie end to end in `nodes`."""
        starts, lengths = offsets(sizes)[:-1].repeat(sizes), sizes.repeat(sizes)
        self._collisions[nodes] += lengths
        self.components -= _unite(self._leaders, nodes, nodes[starts])
        tails, heads = nodes.repeat(lengths), nodes[ranges(starts, lengths)]
        edges = np.append(self._edges, (tails * self._node_count + heads)[tails != heads])
        edges.sort(kind="stable")
        self._edges = edges[np.diff(edges, prepend=-1) > 0]

    def prune(self, active: Ints) -> Ints:
        """Return, for each component, the active node with the most collisions."""
        ranked = active[(-self._collisions[active]).argsort(kind="stable")]
        _, firsts = np.unique(self._leaders[ranked], return_index=True)
        return np.sort(ranked[firsts])

    def edges(self) -> tuple[Ints, Ints]:
        """Return the edges' tails and heads."""
        return np.divmod(self._edges, max(self._node_count, 1))


@kernel
def _unite(leaders: Ints, firsts: Ints, seconds: Ints) -> int:
    """Unite the components of each pair of nodes, and return how many fewer components there are.

    Afterwards, `leaders` holds the lowest node of each node's component.
    """
    unions = 0
    for pair in range(len(firsts)):
        first = find_leader(leaders, firsts[pair])
        second = find_leader(leaders, seconds[pair])
        unions += first != second
        leaders[max(first, second)] = min(first, second)
    for node in range(len(leaders)):
        leaders[node] = leaders[leaders[node]]
    return unions


@kernel
def _min_hash(
    strings: StringCollection, chosen: Ints, multipliers: Ints, addends: Ints, minima: Table
) -> None:
    """Write each chosen string's fingerprint as a row of `minima`."""
    for row in range(len(chosen)):
        text = strings.text[strings.bounds[chosen[row]] : strings.bounds[chosen[row] + 1]]
        rolling = 0
        for symbol in text[:KMER_LENGTH]:
            rolling = rolling * ROLLING_RADIX + widen(symbol)
        # The minima are four variables and not an array, so that they stay in registers.
        a, b, c, d = _four_hashes(multipliers, addends, rolling)
        entering = text[KMER_LENGTH:]
        for at in range(len(entering)):
            change = widen(entering[at]) + _LEAVING_FACTOR * widen(text[at])
            rolling = rolling * ROLLING_RADIX + change
            new_a, new_b, new_c, new_d = _four_hashes(multipliers, addends, rolling)
            a, b, c, d = min(a, new_a), min(b, new_b), min(c, new_c), min(d, new_d)
        for function, least in enumerate((a, b, c, d)):
            minima[row, function] = least


@inline
def _four_hashes(multipliers: Ints, addends: Ints, value: int) -> tuple[int, int, int, int]:
    return (
        shift_right((multipliers[0] | 1) * value + addends[0], 1),
        shift_right((multipliers[1] | 1) * value + addends[1], 1),
        shift_right((multipliers[2] | 1) * value + addends[2], 1),
        shift_right((multipliers[3] | 1) * value + addends[3], 1),
    )
