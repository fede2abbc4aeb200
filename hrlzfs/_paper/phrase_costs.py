"""Weighs edges as the paper does: by the phrases of the target's greedy parse."""

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, group_bounds
from hrlzfs._kernels.threads import Threads
from hrlzfs._paper.greedy import ReferenceIndex
from hrlzfs._paper.strings import StringCollection
from hrlzfs._progress import Progress

# A few seconds' work, so that progress moves and Ctrl-C is heard.
_LETTERS_PER_CALL = 1 << 28


def costs_from(
    strings: StringCollection, source: Bytes, targets: Ints, threads: Threads, progress: Progress
) -> Ints:
    """The phrases of each target against the source. Progress counts pairs."""
    reference = ReferenceIndex(source)
    costs = np.empty(len(targets), np.int64)
    lengths = strings.bounds[targets + 1] - strings.bounds[targets]
    for first, stop in group_bounds(lengths, _LETTERS_PER_CALL):
        if threads.failed:
            break
        costs[first:stop] = reference.count_each(strings, targets[first:stop])
        progress.advance(stop - first)
    return costs


def costs_to_all(
    strings: StringCollection, source: int, threads: Threads, progress: Progress
) -> Ints:
    """The phrases of every string against the source, with 0 for the source itself."""
    others = np.delete(np.arange(strings.size), source)
    return np.insert(
        costs_from(strings, strings.string(source), others, threads, progress), source, 0
    )


def edge_costs(
    strings: StringCollection, sources: Ints, targets: Ints, threads: Threads, progress: Progress
) -> Ints:
    """The cost of each edge. Every source is indexed once."""
    progress.stage("Parsing along the edges", len(sources), "pairs")
    costs = np.empty(len(sources), np.int64)

    def weigh(edges: Ints) -> None:
        costs[edges] = costs_from(
            strings, strings.string(sources[edges[0]]), targets[edges], threads, progress
        )

    if len(sources):
        order = sources.argsort(kind="stable")
        threads.map(weigh, np.split(order, np.flatnonzero(np.diff(sources[order])) + 1))
    return costs
