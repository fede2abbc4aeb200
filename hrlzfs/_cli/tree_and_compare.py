"""The commands for studying hierarchies: `tree` and `compare`."""

import click

from hrlzfs._cli.completion import FILE
from hrlzfs._cli.options import (
    all_inputs,
    archive_argument,
    at_option,
    from_list_option,
    inputs_argument,
    split_records_option,
    threads_option,
)
from hrlzfs._cli.terminal import terminal

_METHODS = ("lz77", "rlz", "artificial", "optimal", "lsh", "sketch")


def _check_plot(_context: click.Context, _option: click.Parameter, path: str | None) -> str | None:
    if path is not None:
        from hrlzfs._compare.plots import check_plot_path

        check_plot_path(path)
    return path


def _split_methods(_context: click.Context, _option: click.Parameter, listed: str) -> list[str]:
    chosen = [method.strip() for method in listed.lower().split(",")]
    for method in chosen:
        if method not in _METHODS:
            raise click.BadParameter(f"{method!r} is not one of {', '.join(_METHODS)}.")
    return [method for method in _METHODS if method in chosen]


_plot_option = click.option(
    "--plot",
    type=FILE,
    metavar="FILE",
    callback=_check_plot,
    help="Also draw to FILE: .png, .svg or .pdf. Needs matplotlib.",
)


@click.command()
@archive_argument
@_plot_option
@at_option
def tree(archive: str, at: str | None, plot: str | None) -> None:
    """Print an archive's tree as Newick.

    Every node is a genome, stored against the node above it.

    \b
    Examples:
      hrlzfs tree genomes.hrlz > genomes.nwk
      hrlzfs tree genomes.hrlz --plot tree.svg
    """
    from hrlzfs._archive.snapshots import open_snapshot
    from hrlzfs._compare.plots import plot_tree
    from hrlzfs._read.genome_tree import GenomeTree
    from hrlzfs._read.lookup import Lookup
    from hrlzfs._tree.newick import format_newick

    with open_snapshot(archive, at) as store:
        hierarchy = GenomeTree(store)
        parents, printed = hierarchy.parents, Lookup(store).printed
        labels = [hierarchy.label(node, printed) for node in range(len(parents))]
    click.echo(format_newick(parents, labels))
    if plot is not None:
        plot_tree(plot, parents, labels)


@click.command()
@inputs_argument
@from_list_option
@split_records_option
@click.option(
    "--methods",
    metavar="LIST",
    default=",".join(method for method in _METHODS if method != "artificial"),
    callback=_split_methods,
    help=f"Any of {','.join(_METHODS)} [all but artificial]. optimal takes quadratic time.",
)
@click.option("--json", "json_wanted", is_flag=True, help="Print JSON in place of the table.")
@_plot_option
@threads_option
def compare(
    inputs: tuple[str, ...],
    from_list: str | None,
    split_records: bool,
    methods: list[str],
    json_wanted: bool,
    plot: str | None,
    threads: int | None,
) -> None:
    """Run the HRLZ paper's experiment on your genomes.

    Counts the phrases under LZ77, RLZ and each kind of tree. A file's string is its sequence
    lines joined, forward strand only. The plot shows phrases against the number of genomes.

    \b
    Examples:
      hrlzfs compare genomes/
      hrlzfs compare viruses.fa --split-records --methods rlz,lsh,sketch --plot phrases.svg
    """
    from hrlzfs._compare import experiment, plots, report
    from hrlzfs._kernels.threads import Threads
    from hrlzfs._platform import usable_cores

    paths = all_inputs(inputs, from_list)
    names, strings = experiment.read_collection(paths, split_records, terminal)
    with Threads(threads or usable_cores()) as pool:
        whole = experiment.compare(strings, methods, pool, terminal)
        terminal.clear()
        click.echo(report.as_json(whole, names) if json_wanted else report.as_table(whole))
        if plot is not None:
            series = experiment.compare_prefixes(strings, methods, pool, terminal)
            plots.plot_phrases(plot, report.curves(series | {strings.size: whole}))
