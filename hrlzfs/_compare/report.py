"""Formats the results of `compare` as a table, as JSON, and as curves for a plot."""

import json
import os
from collections.abc import Iterator, Sequence

from hrlzfs._compare.experiment import MethodResult

_TITLES = {
    "lz77": "LZ77",
    "artificial": "RLZ, artificial",
    "optimal": "optimal tree",
    "lsh": "LSH tree",
    "sketch": "sketch tree",
}
_HEADINGS = ["method", "phrases", "mean depth", "max depth", "seconds"]


def _rows(results: dict[str, MethodResult]) -> Iterator[tuple[str, MethodResult]]:
    """Yield a title and figures for each line of the table, or curve of the plot. RLZ has three."""
    for method, result in results.items():
        if method == "rlz":
            yield "RLZ, best", result
            yield "RLZ, mean", {"phrases": round(result["mean_phrases"])}
            yield "RLZ, worst", {"phrases": result["worst_phrases"]}
        else:
            yield _TITLES[method], result


def as_table(results: dict[str, MethodResult]) -> str:
    """The results in aligned columns, with "-" where a method has no such figure."""
    columns = {"phrases": ",", "mean_depth": ".1f", "max_depth": ",", "seconds": ",.1f"}
    cells = [_HEADINGS] + [
        [title, *(format(row[key], form) if key in row else "-" for key, form in columns.items())]
        for title, row in _rows(results)
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([title.ljust(widths[0]), *map(str.rjust, figures, widths[1:])])
        for title, *figures in cells
    ]
    if "rlz" in results:
        lines += ["", f"RLZ's seconds cover every reference tried: {results['rlz']['references']}."]
    if "artificial" in results:
        bases = results["artificial"]["reference_bases"]
        lines += ["", f"The artificial reference costs no phrases, and has {bases:,} bases."]
    return "\n".join(lines)


def as_json(results: dict[str, MethodResult], names: Sequence[bytes]) -> str:
    """The results as JSON, with each root given by its file's name.

    The text is ASCII with escapes, so that no name can send commands to a terminal.
    """
    named = {method: dict(result) for method, result in results.items()}
    for result in named.values():
        if "root" in result:
            result["root"] = os.fsdecode(names[result["root"]])
    return json.dumps(named, indent=2)


def curves(series: dict[int, dict[str, MethodResult]]) -> dict[str, dict[int, int]]:
    """Rearrange results by number of genomes into curves: for each title, phrases by number."""
    phrases: dict[str, dict[int, int]] = {}
    for count, results in series.items():
        for title, row in _rows(results):
            phrases.setdefault(title, {})[count] = row["phrases"]
    return phrases
