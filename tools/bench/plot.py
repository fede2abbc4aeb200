"""Archive size against the latency of a cold region, a panel per collection."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from tools.bench.archivers import ARCHIVERS
from tools.bench.comparison import SIZE
from tools.bench.latency import MEDIAN, TAIL
from tools.bench.report import Table


def plot(tables: Sequence[Table], path: Path) -> None:
    columns = min(2, len(tables))
    rows = -(-len(tables) // columns)
    figure = Figure(figsize=(5 * columns, 3.2 * rows + 1), layout="constrained")
    legend = {}
    for number, table in enumerate(tables, 1):
        axes = figure.add_subplot(rows, columns, number, xscale="log", yscale="log")
        for colour, archiver in enumerate(ARCHIVERS.values()):
            cells, title = table.rows.get(archiver.title, {}), archiver.title
            if SIZE not in cells:
                continue
            size = cells[SIZE] / 1e6
            if MEDIAN in cells:
                times = [cells[MEDIAN] * 1e3, cells[TAIL] * 1e3]
                (legend[title],) = axes.plot(times, [size] * 2, f"C{colour}o-", markevery=[0])
            else:
                legend[f"{title} (no regions)"] = axes.axhline(size, color=f"C{colour}", ls=":")
        axes.set(title=table.title, ylabel="archive, MB")
        axes.set_xlabel("cold 1 kb region, ms (median to 99th percentile)")
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=2 * columns)
    figure.savefig(path)
