"""The paper's approximate tree: min-hash fingerprints pick the edges that are worth weighing.

Each round joins the active strings that share a fingerprint. After every ten, one string per
connected component stays active. The paper's loop need not end, so there are two additions.
A string shorter than k counts as its own only k-mer. And when five prunings in a row each retire
under 1% of the active strings, these are joined in small blocks in the order of their fingerprints.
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

# The paper's k, q and c.
KMER_LENGTH = 256
_HASHES = 4
_ROUNDS_PER_PRUNING = 10
# These are arbitrary. Any positive share, with blocks of two or more, bounds the total work.
_PATIENCE = 5
_LEAST_SHARE_RETIRED = 0.01
_BLOCK = 16
_SEED = 0
_BYTES_PER_EDGE = 64
_LETTERS_PER_TASK = 1 << 22
# A k-mer becomes a word by the polynomial in this base, modulo 2^64.
BASE = 0x2545F4914F6CDD1D
_LEAVING_FACTOR = int(np.uint64(-(BASE**KMER_LENGTH) % 2**64).view(np.int64))


def graph_bytes(count: int) -> int:
    """For a round in which every group is as large as is allowed. Most graphs are far smaller."""
    return _BYTES_PER_EDGE * count * min(count, int(2 * math.sqrt(count)))


def lsh_tree(strings: Sequence[Bytes], root: int | None, threads: int, progress: Progress) -> Ints:
    """Each string's parent, -1 for the root."""
    with Threads(threads) as pool:
        return lsh_tree_with_phrases(concatenate_strings(strings), root, pool, progress)[0]


def lsh_tree_with_phrases(
    strings: StringCollection, root: int | None, threads: Threads, progress: Progress
) -> tuple[Ints, int]:
    sources, targets = candidate_edges(strings, threads, progress)
    costs = edge_costs(strings, sources, targets, threads, progress)
    parents = minimum_arborescence(strings.size, sources, targets, costs, root=root)
    return parents, int(costs[parents[targets] == sources].sum())


def candidate_edges(
    strings: StringCollection, threads: Threads, progress: Progress
) -> tuple[Ints, Ints]:
    """The sources and targets of a strongly connected graph, with no edge twice."""
    progress.stage("Hashing", None, "rounds")
    random = np.random.default_rng(_SEED)
    limit = 2 * math.sqrt(strings.size)
    graph = _Graph(strings.size)
    active = np.arange(strings.size)
    stalls = 0
    while len(active) > limit:
        for _ in range(_ROUNDS_PER_PRUNING):
            functions = random.integers(-(2**63), 2**63, (2, _HASHES))
            order, sizes = _group(fingerprints(strings, active, functions, threads))
            small = sizes <= limit
            graph.join(active[order][small.repeat(sizes)], sizes[small])
            progress.advance(1)
            if graph.components == 1:
                return graph.edges()
        stalled = len(active) - graph.components < _LEAST_SHARE_RETIRED * len(active)
        stalls = stalls + 1 if stalled else 0
        if stalls >= _PATIENCE:
            graph.join(active[order], np.bincount(np.arange(len(active)) // _BLOCK))
        active = graph.prune(active)
    graph.join(active, np.array([len(active)]))
    return graph.edges()


def fingerprints(
    strings: StringCollection, chosen: Ints, functions: Ints, threads: Threads
) -> Ints:
    """A row per chosen string: each function's least hash over the string's k-mers.

    A column (a, b) of `functions` hashes the word x to the top 63 bits of (a | 1) * x + b.
    """
    least = np.empty((len(chosen), _HASHES), np.int64)

    def fill(bounds: tuple[int, int]) -> None:
        _min_hash(strings, chosen[slice(*bounds)], functions, least[slice(*bounds)])

    threads.map(fill, group_bounds(np.diff(strings.bounds)[chosen], _LETTERS_PER_TASK))
    return least


def _group(rows: Ints) -> tuple[Ints, Ints]:
    """The order that sorts the rows, and the length of each run of equal ones."""
    order = np.lexsort(rows.T)
    starts = np.flatnonzero((rows[order[1:]] != rows[order[:-1]]).any(axis=1)) + 1
    return order, np.diff(starts, prepend=0, append=len(rows))


class _Graph:
    """Every edge has its reverse, so connected components are strongly connected."""

    def __init__(self, nodes: int) -> None:
        self.components = nodes
        self._nodes = nodes
        self._leaders = np.arange(nodes)
        self._collisions = np.zeros(nodes, np.int64)
        # Sorted, as source * nodes + target.
        self._edges = np.empty(0, np.int64)

    def join(self, members: Ints, sizes: Ints) -> None:
        """Join all pairs within each group. The groups lie back to back in `members`."""
        starts, lengths = offsets(sizes)[:-1].repeat(sizes), sizes.repeat(sizes)
        self._collisions[members] += lengths
        self.components -= _unite(self._leaders, members, members[starts])
        sources, targets = members.repeat(lengths), members[ranges(starts, lengths)]
        edges = np.append(self._edges, (sources * self._nodes + targets)[sources != targets])
        edges.sort(kind="stable")
        self._edges = edges[np.diff(edges, prepend=-1) > 0]

    def prune(self, active: Ints) -> Ints:
        """From each component, the active string with the most collisions."""
        ranked = active[(-self._collisions[active]).argsort(kind="stable")]
        return np.sort(ranked[np.unique(self._leaders[ranked], return_index=True)[1]])

    def edges(self) -> tuple[Ints, Ints]:
        return np.divmod(self._edges, max(self._nodes, 1))


@kernel
def _unite(leaders: Ints, firsts: Ints, seconds: Ints) -> int:
    """Unite the pairs' components, leaving each node its lowest as leader. Counts the unions."""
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
def _min_hash(strings: StringCollection, chosen: Ints, functions: Table, least: Table) -> None:
    for row in range(len(chosen)):
        text = strings.text[strings.bounds[chosen[row]] : strings.bounds[chosen[row] + 1]]
        word = 0
        for symbol in text[:KMER_LENGTH]:
            word = word * BASE + widen(symbol)
        # Four names and not an array, so that the minima stay in registers.
        a, b, c, d = _hashes(functions, word)
        entering = text[KMER_LENGTH:]
        for at in range(len(entering)):
            change = widen(entering[at]) + _LEAVING_FACTOR * widen(text[at])
            word = word * BASE + change
            e, f, g, h = _hashes(functions, word)
            a, b, c, d = min(a, e), min(b, f), min(c, g), min(d, h)
        least[row, 0], least[row, 1], least[row, 2], least[row, 3] = a, b, c, d


@inline
def _hashes(functions: Table, word: int) -> tuple[int, int, int, int]:
    return (
        shift_right((functions[0, 0] | 1) * word + functions[1, 0], 1),
        shift_right((functions[0, 1] | 1) * word + functions[1, 1], 1),
        shift_right((functions[0, 2] | 1) * word + functions[1, 2], 1),
        shift_right((functions[0, 3] | 1) * word + functions[1, 3], 1),
    )
