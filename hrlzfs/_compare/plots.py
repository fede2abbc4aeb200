"""Draws the experiment and an archive's tree. matplotlib is an optional extra."""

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
    """Refuse, before the long work, a plot that could not be made after it."""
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
    """Each curve maps a number of genomes to their phrases."""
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
    """A row per node, depth first, at its depth and joined to its parent by an elbow."""
    from matplotlib.collections import LineCollection

    levels = depths(parents).tolist()
    places = {node: (levels[node], row) for row, node in enumerate(preorder(parents).tolist())}
    elbows = [
        (places[parents[node]], (depth - 1, row), (depth, row))
        for node, (depth, row) in places.items()
        if depth
    ]

    labelled = len(places) <= _MAX_LABELLED_NODES
    axes = _new_axes(8, 1 + _INCHES_PER_ROW * len(places) if labelled else 12)
    axes.add_collection(LineCollection(elbows, linewidths=0.7 if labelled else 0.2))
    if labelled:
        axes.plot(*zip(*places.values(), strict=True), ".")
        for node, place in places.items():
            label = labels[node]
            label = label if len(label) <= _MAX_LABEL_LENGTH else "…" + label[-_MAX_LABEL_LENGTH:]
            axes.text(*place, "  " + label, fontsize=7, va="center", parse_math=False)
    axes.autoscale_view()
    axes.set(xlabel="depth", yticks=[], ylim=(len(places), -1))
    axes.locator_params("x", integer=True)
    axes.spines[["left", "right", "top"]].set_visible(False)
    _save(axes, path)


def _new_axes(width: float, height: float) -> Any:
    # Not pyplot, which would look for a display.
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height)).add_subplot()


def _save(axes: Any, path: str) -> None:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        axes.figure.savefig(picture, format=path.rpartition(".")[2], dpi=150, bbox_inches="tight")
    _write(path, picture.getvalue())


def _write(path: str, picture: bytes) -> None:
    """Replace the file as an archive is replaced, so that no failure leaves half of a picture."""
    workspace = Workspace(path)
    with workspace.locked():
        with open(workspace.draft, "wb") as file:
            file.write(picture)
        workspace.publish()
