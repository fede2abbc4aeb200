"""The paper's optimal tree, which has the fewest phrases of any tree.

Every string is parsed against every other, and the tree is the minimum arborescence of the complete
graph of those phrase counts. Both time and memory grow with the square of the number of strings.
"""

import time
from collections.abc import Sequence

import numpy as np

from hrlzfs._errors import InputError
from hrlzfs._kernels.arrays import Bytes, Ints
from hrlzfs._kernels.threads import Threads
from hrlzfs._paper.phrase_costs import costs_of_all
from hrlzfs._paper.strings import StringCollection, concatenate_strings
from hrlzfs._paper.suffix_arrays import suffix_array
from hrlzfs._platform import machine_memory
from hrlzfs._progress import Progress
from hrlzfs._tree.arborescence import minimum_arborescence

# A pair has three integers in the edge list, three in its copy with the virtual root, and two in a
# heap.
_BYTES_PER_PAIR = 64
# This share of the references is timed, to estimate how long the rest will take.
_TIMED_SHARE = 0.002


def optimal_tree(
    strings: Sequence[Bytes], root: int | None, threads: int, progress: Progress
) -> Ints:
    """Return each string's parent, or -1 for the root. If `root` is None, the best one is chosen.

    Raises InputError if the graph wouldn't fit in the machine's memory.
    """
    check_graph_size(len(strings))
    with Threads(threads) as pool:
        return tree_of_costs(cost_matrix(concatenate_strings(strings), pool, progress), root)


def graph_bytes(count: int) -> int:
    """The memory that the complete graph of `count` strings takes."""
    return _BYTES_PER_PAIR * count**2


def check_graph_size(count: int) -> None:
    """Raise InputError if the graph of `count` strings won't fit, before hours go into parsing."""
    needed = graph_bytes(count)
    if needed > machine_memory():
        raise InputError(
            f"the optimal tree of {count:,} genomes needs {needed / 1e9:,.0f} GB of memory, "
            "more than this machine has; use the lsh or the sketch tree"
        )


def cost_matrix(strings: StringCollection, threads: Threads, progress: Progress) -> Ints:
    """Return a matrix whose item (i, j) is the number of phrases of string j against string i.

    After the first few rows, a note through `progress` says how long the rest will take.
    """
    count = strings.size
    costs = np.empty((count, count), np.int64)

    def fill_row(reference: int) -> None:
        costs[reference] = costs_of_all(strings, reference, threads, progress)

    # The first sort imports its library, and that time shouldn't be part of the estimate.
    suffix_array(np.zeros(1, np.uint8))
    pairs = count * (count - 1)
    progress.stage("Parsing all pairs", pairs, "pairs")
    order = np.random.default_rng(0).permutation(count).tolist()
    timed = max(threads.count, round(count * _TIMED_SHARE))
    began = time.perf_counter()
    threads.map(fill_row, order[:timed])
    if timed < count:
        wait = _duration((time.perf_counter() - began) * (count - timed) / timed)
        progress.note(f"the optimal tree parses {pairs:,} pairs, which will take about {wait}")
        threads.map(fill_row, order[timed:])
    return costs


def tree_of_costs(costs: Ints, root: int | None) -> Ints:
    """Return each string's parent in the cheapest tree, given the matrix from `cost_matrix`."""
    references, targets = np.divmod(np.arange(costs.size), max(len(costs), 1))
    return minimum_arborescence(len(costs), references, targets, costs.ravel(), root=root)


def _duration(seconds: float) -> str:
    """A rough length of time in words, in the largest unit of which it has at least two."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
