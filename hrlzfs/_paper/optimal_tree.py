"""The paper's optimal tree: the minimum arborescence of the complete graph of phrase counts."""

import time
from collections.abc import Sequence

import numpy as np

from hrlzfs._errors import InputError
from hrlzfs._kernels.arrays import Bytes, Ints
from hrlzfs._kernels.threads import Threads
from hrlzfs._paper.phrase_costs import costs_to_all
from hrlzfs._paper.strings import StringCollection, concatenate_strings
from hrlzfs._paper.suffix_arrays import suffix_array
from hrlzfs._platform import machine_memory
from hrlzfs._progress import Progress
from hrlzfs._tree.arborescence import minimum_arborescence

# The three columns of the edge list, their copy with the virtual root, and the heap's entry.
_BYTES_PER_PAIR = 64
# The share of the references that is timed to foretell the rest.
_PROBE_SHARE = 0.002


def optimal_tree(
    strings: Sequence[Bytes], root: int | None, threads: int, progress: Progress
) -> Ints:
    """Each string's parent, -1 for the root."""
    check_size(len(strings))
    with Threads(threads) as pool:
        return tree_of_costs(cost_matrix(concatenate_strings(strings), pool, progress), root)


def graph_bytes(count: int) -> int:
    return _BYTES_PER_PAIR * count**2


def check_size(count: int) -> None:
    """Refuse at once a graph that the machine could not hold after hours of parsing."""
    needed = graph_bytes(count)
    if needed > machine_memory():
        raise InputError(
            f"the optimal tree of {count:,} genomes needs {needed / 1e9:,.0f} GB of memory, "
            "more than this machine has; use the lsh or the sketch tree"
        )


def cost_matrix(strings: StringCollection, threads: Threads, progress: Progress) -> Ints:
    """Item (i, j) is the number of phrases of string j against string i."""
    count = strings.size
    costs = np.empty((count, count), np.int64)

    def fill_row(source: int) -> None:
        costs[source] = costs_to_all(strings, source, threads, progress)

    # Keeps importing the sorter out of the estimate.
    suffix_array(np.zeros(1, np.uint8))
    pairs = count * (count - 1)
    progress.stage("Parsing all pairs", pairs, "pairs")
    order = np.random.default_rng(0).permutation(count).tolist()
    probe = max(threads.count, round(count * _PROBE_SHARE))
    began = time.perf_counter()
    threads.map(fill_row, order[:probe])
    if probe < count:
        wait = _duration((time.perf_counter() - began) * (count - probe) / probe)
        progress.note(f"the optimal tree parses {pairs:,} pairs, which will take about {wait}")
        threads.map(fill_row, order[probe:])
    return costs


def tree_of_costs(costs: Ints, root: int | None) -> Ints:
    sources, targets = np.divmod(np.arange(costs.size), max(len(costs), 1))
    return minimum_arborescence(len(costs), sources, targets, costs.ravel(), root=root)


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
