"""Repeats the HRLZ paper's experiment: counts a collection's phrases under each method.

The methods are LZ77 of the whole collection, relative Lempel-Ziv (RLZ) against one reference, and
each kind of tree, in which a string is parsed against its parent. No root or reference costs any
phrases. docs/paper.md describes the methods and their figures.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hrlzfs._compare.artificial_reference import artificial_reference
from hrlzfs._compare.sketch_method import sketch_tree_of_strings
from hrlzfs._fasta.split import joined_letters
from hrlzfs._inputs.collection import InputCollection, require_files
from hrlzfs._inputs.finder import InputFinder
from hrlzfs._inputs.options import InputOptions
from hrlzfs._kernels.arrays import Ints
from hrlzfs._kernels.threads import Threads
from hrlzfs._paper.lsh_tree import lsh_tree_with_phrases
from hrlzfs._paper.lz77 import count_lz77
from hrlzfs._paper.optimal_tree import check_graph_size, cost_matrix, tree_of_costs
from hrlzfs._paper.phrase_costs import costs_against, costs_of_all, edge_costs
from hrlzfs._paper.strings import StringCollection, concatenate_strings
from hrlzfs._progress import Progress
from hrlzfs._read.archive_input import ArchiveLister
from hrlzfs._tree.forest import depths

# One method's figures, under the keys that docs/paper.md lists. "root" is a string's index.
MethodResult = dict[str, Any]

# RLZ tries every string as the reference, or a random sample of this many.
_MAX_REFERENCES = 50
_RANDOM_SEED = 0
_MAX_HALVINGS = 6


def read_collection(
    inputs: Sequence[str], split_records: bool, progress: Progress
) -> tuple[list[bytes], StringCollection]:
    """Return the name of each FASTA file, and as its string, its sequence lines joined.

    Raises InputError if the inputs can't be read or hold no FASTA file.
    """
    input_options, finder = InputOptions(split_records), InputFinder(lister=ArchiveLister())
    with (
        InputCollection(inputs, input_options, progress, finder=finder) as collection,
        Threads(1) as threads,
    ):
        strings, report = collection.read_each("Reading", joined_letters, threads)
    require_files(inputs, report)
    for line in report.lines():
        progress.note(line)
    return [found_file.name for found_file in report.found_files], concatenate_strings(strings)


def compare(
    strings: StringCollection, methods: Sequence[str], threads: Threads, progress: Progress
) -> dict[str, MethodResult]:
    """Run and time each method, and return their results by name.

    The methods share no work, so each one's seconds cover all that it needs.
    """
    if "optimal" in methods:
        check_graph_size(strings.size)
    # A first run on a small sample loads the kernels, so that the loading isn't timed.
    sample = concatenate_strings(
        [strings.string(index)[:1000] for index in range(min(strings.size, 8))]
    )
    results = {}
    for method in methods:
        _METHODS[method](sample, threads, Progress())
        began = time.perf_counter()
        results[method] = _METHODS[method](strings, threads, progress)
        results[method]["seconds"] = round(time.perf_counter() - began, 3)
    return results


def compare_prefixes(
    strings: StringCollection, methods: Sequence[str], threads: Threads, progress: Progress
) -> dict[int, dict[str, MethodResult]]:
    """Run the methods on the first half of the strings, the first quarter and so on.

    Returns the results by the number of strings, the smallest number first.
    """
    counts = [strings.size >> halvings for halvings in range(_MAX_HALVINGS, 0, -1)]
    return {n: compare(strings.first(n), methods, threads, progress) for n in counts if n > 1}


def _lz77(strings: StringCollection, _threads: Threads, progress: Progress) -> MethodResult:
    progress.stage("LZ77: sorting the suffixes of the whole collection", None, "bases")
    return {"phrases": count_lz77(strings.text)}


def _rlz(strings: StringCollection, threads: Threads, progress: Progress) -> MethodResult:
    """The result for the best reference, with the mean and the worst of those tried."""
    references = np.sort(
        np.random.default_rng(_RANDOM_SEED).permutation(strings.size)[:_MAX_REFERENCES]
    )
    progress.stage("RLZ", len(references) * (strings.size - 1), "pairs")
    totals = threads.map(
        lambda reference: int(costs_of_all(strings, reference, threads, progress).sum()),
        references.tolist(),
    )
    best = references[np.argmin(totals)]
    star = np.where(np.arange(strings.size) == best, -1, best)
    return _tree_result(star, min(totals)) | {
        "mean_phrases": sum(totals) / len(totals),
        "worst_phrases": max(totals),
        "references": len(totals),
    }


def _artificial(strings: StringCollection, threads: Threads, progress: Progress) -> MethodResult:
    progress.stage("Making the artificial reference", None, "bases")
    letters = artificial_reference(strings, threads.count)
    progress.stage("RLZ against it", strings.size, "pairs")
    costs = costs_against(strings, letters, np.arange(strings.size), threads, progress)
    return {"phrases": int(costs.sum()), "reference_bases": len(letters)}


def _optimal(strings: StringCollection, threads: Threads, progress: Progress) -> MethodResult:
    costs = cost_matrix(strings, threads, progress)
    parents = tree_of_costs(costs, None)
    children = np.flatnonzero(parents >= 0)
    return _tree_result(parents, costs[parents[children], children].sum())


def _lsh(strings: StringCollection, threads: Threads, progress: Progress) -> MethodResult:
    parents, phrases = lsh_tree_with_phrases(strings, None, threads, progress)
    return _tree_result(parents, phrases)


def _sketch(strings: StringCollection, threads: Threads, progress: Progress) -> MethodResult:
    progress.stage("Sketching", None, "bases")
    parents = sketch_tree_of_strings(list(map(strings.string, range(strings.size))), threads.count)
    children = np.flatnonzero(parents >= 0)
    costs = edge_costs(strings, parents[children], children, threads, progress)
    return _tree_result(parents, costs.sum())


def _tree_result(parents: Ints, phrases: int) -> MethodResult:
    """The figures for a tree, given each string's parent or -1, and the total of phrases."""
    node_depths = depths(parents)
    return {
        "phrases": int(phrases),
        "mean_depth": float(node_depths.mean()),
        "max_depth": int(node_depths.max()),
        "root": int(parents.argmin()),
    }


_METHODS: dict[str, Callable[[StringCollection, Threads, Progress], MethodResult]] = {
    "lz77": _lz77,
    "rlz": _rlz,
    "artificial": _artificial,
    "optimal": _optimal,
    "lsh": _lsh,
    "sketch": _sketch,
}
