"""Draws the plots of `compare --plot` and `tree --plot`.

matplotlib is an optional extra, so it is imported only when a plot is wanted. A plot's format
follows from the suffix of its path.
"""

import io
import os
import tempfile
import warnings
from collections.abc import Sequence
from typing import Any

from hrlzfs._archive.workspace import Workspace
from hrlzfs._errors import InputError
from hrlzfs._kernels.arrays import Ints
from hrlzfs._tree.forest import depths, preorder

_FORMATS = (".png", ".svg", ".pdf")
_MAX_LABELLED_NODES = 400
_MAX_LABEL_LENGTH = 60
_INCHES_PER_ROW = 0.14


def check_plot_path(path: str) -> None:
    """Raise InputError if no plot could be written to `path`. Call this before any long work."""
    if not path.lower().endswith(_FORMATS):
        raise InputError(f"{path}: a plot's name must end in one of {', '.join(_FORMATS)}")
    if os.path.isdir(path):
        raise InputError(f"{path}: is a folder")
    try:
        tempfile.TemporaryFile(dir=os.path.dirname(path) or ".").close()
    except OSError as error:
        raise InputError(f"{path}: can't write the plot: {error.strerror}") from error
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError(f"{path}: plots need matplotlib; run `pip install matplotlib`") from None


def plot_phrases(path: str, curves: dict[str, dict[int, int]]) -> None:
    """Plot phrases against the number of genomes. `curves` has those points for each title."""
    axes = _new_axes(7, 5)
    for title, curve in curves.items():
        axes.plot(list(curve), list(curve.values()), marker="o", label=title)
    counts = list(next(iter(curves.values())))
    has_zero = any(0 in curve.values() for curve in curves.values())
    axes.set(xscale="log", yscale="linear" if has_zero else "log")
    axes.set(xlabel="genomes", ylabel="phrases")
    axes.set_xticks(counts, [f"{count:,}" for count in counts])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    _save(axes, path)


def plot_tree(path: str, parents: Ints, labels: Sequence[str]) -> None:
    """Draw a forest, given each node's parent or -1.

    Each node has a row, in depth-first order, and is indented by its depth. An elbow joins it to
    its parent. A large tree is drawn without labels.
    """
    from matplotlib.collections import LineCollection

    node_depths = depths(parents).tolist()
    points = {node: (node_depths[node], row) for row, node in enumerate(preorder(parents).tolist())}
    elbows = [
        (points[parents[node]], (depth - 1, row), (depth, row))
        for node, (depth, row) in points.items()
        if depth
    ]

    labelled = len(points) <= _MAX_LABELLED_NODES
    axes = _new_axes(8, 1 + _INCHES_PER_ROW * len(points) if labelled else 12)
    axes.add_collection(LineCollection(elbows, linewidths=0.7 if labelled else 0.2))
    if labelled:
        axes.plot(*zip(*points.values(), strict=True), ".")
        for node, point in points.items():
            label = labels[node]
            if len(label) > _MAX_LABEL_LENGTH:
                label = "…" + label[-_MAX_LABEL_LENGTH:]
            axes.text(*point, "  " + label, fontsize=7, va="center", parse_math=False)
    axes.autoscale_view()
    axes.set(xlabel="depth", yticks=[], ylim=(len(points), -1))
    axes.locator_params("x", integer=True)
    axes.spines[["left", "right", "top"]].set_visible(False)
    _save(axes, path)


def _new_axes(width: float, height: float) -> Any:
    # pyplot is avoided, since it would look for a display.
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height)).add_subplot()


def _save(axes: Any, path: str) -> None:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        axes.figure.savefig(picture, format=path.rpartition(".")[2], dpi=150, bbox_inches="tight")
    _write(path, picture.getvalue())


def _write(path: str, picture: bytes) -> None:
    """Replace the file atomically, as an archive is, so that no failure leaves half a picture."""
    workspace = Workspace(path)
    with workspace.locked():
        with open(workspace.draft, "wb") as file:
            file.write(picture)
        workspace.publish()
