"""Weighs edges as the paper does: by the phrases of the child's greedy parse against the parent.

In a parse, the parent is the *reference* and the child is the *target*. Every function here reports
its progress in pairs of strings parsed.
"""

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, group_bounds
from hrlzfs._kernels.threads import Threads
from hrlzfs._paper.greedy import ReferenceIndex
from hrlzfs._paper.strings import StringCollection
from hrlzfs._progress import Progress

# A kernel call gets a few seconds' work, so that progress moves and Ctrl-C is heard.
_LETTERS_PER_CALL = 1 << 28


def costs_against(
    strings: StringCollection, reference: Bytes, targets: Ints, threads: Threads, progress: Progress
) -> Ints:
    """Count the phrases of the strings whose indexes are in `targets`, against one reference.

    This runs on the calling thread. If another task of `threads` fails, it returns early with an
    unfinished result, which that failure's exception then discards.
    """
    index = ReferenceIndex(reference)
    costs = np.empty(len(targets), np.int64)
    lengths = strings.bounds[targets + 1] - strings.bounds[targets]
    for first, stop in group_bounds(lengths, _LETTERS_PER_CALL):
        if threads.failed:
            break
        costs[first:stop] = index.count_phrases(strings, targets[first:stop])
        progress.advance(stop - first)
    return costs


def costs_of_all(
    strings: StringCollection, reference: int, threads: Threads, progress: Progress
) -> Ints:
    """Count every string's phrases against the one with index `reference`, which itself gets 0."""
    others = np.delete(np.arange(strings.size), reference)
    costs = costs_against(strings, strings.string(reference), others, threads, progress)
    return np.insert(costs, reference, 0)


def edge_costs(
    strings: StringCollection, references: Ints, targets: Ints, threads: Threads, progress: Progress
) -> Ints:
    """Count the phrases of targets[i] against references[i]. Each reference is indexed once."""
    progress.stage("Parsing along the edges", len(references), "pairs")
    costs = np.empty(len(references), np.int64)

    def weigh(edges: Ints) -> None:
        reference = strings.string(references[edges[0]])
        costs[edges] = costs_against(strings, reference, targets[edges], threads, progress)

    if len(references):
        order = references.argsort(kind="stable")
        threads.map(weigh, np.split(order, np.flatnonzero(np.diff(references[order])) + 1))
    return costs
