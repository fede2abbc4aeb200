"""`build` and `add`."""

import functools
import os
import time
from typing import TYPE_CHECKING, Any

import click

from hrlzfs._cli.completion import FILE
from hrlzfs._cli.editing import note_leftovers, note_mounts
from hrlzfs._cli.options import (
    SIZE,
    all_inputs,
    archive_argument,
    from_list_option,
    inputs_argument,
    parity_option,
    threads_option,
    with_edit_options,
    with_input_options,
)
from hrlzfs._cli.stdout import keeps_raw_bytes, print_rows
from hrlzfs._cli.terminal import terminal
from hrlzfs._cli.units import counted, duration, scaled
from hrlzfs._printable import escaped

if TYPE_CHECKING:
    from hrlzfs._build.summary import Summary

_memory_option = click.option(
    "--memory", type=SIZE, help="Memory to stay within, such as 8G [a share of the machine's]."
)
_all_option = click.option(
    "--all", "all_files", is_flag=True, help="Store every file, folder and link, not only FASTA."
)


@click.command()
@click.option("-o", "--output", type=FILE, metavar="ARCHIVE", help="The archive to write.")
@inputs_argument
@_all_option
@from_list_option
@with_input_options
@with_edit_options
@parity_option
@click.option("--force", is_flag=True, help="Replace ARCHIVE if it exists.")
@threads_option
@_memory_option
@click.option(
    "--tree",
    default="sketch",
    type=FILE,
    metavar="KIND",
    help="How parents are chosen: sketch, optimal, lsh, star or a Newick file [sketch].",
)
@click.option("--reference", metavar="NAME", help="The file to put at the root of the tree.")
@click.option(
    "--parser",
    type=click.Choice(["seeded", "greedy"]),
    default="seeded",
    help="greedy is the paper's exact parse against the parent alone [seeded].",
)
@click.option(
    "--no-donors",
    "donors",
    flag_value=False,
    default=True,
    help="Copy from the parent only: a larger archive, in which a read touches fewer blocks.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at ADDRESS.")
def build(
    output: str | None, inputs: tuple[str, ...], from_list: str | None, **options: Any
) -> None:
    """Compress FASTA files, or with --all whole folders, into a new archive.

    An INPUT is a FASTA file, a folder, a tar or zip file, an archive, or - for standard input.
    Files may be compressed with gzip, bgzip, xz, zstd or bzip2.

    \b
    Examples:
      hrlzfs build --all -o lab.hrlz prokka-results/
      hrlzfs build -o genomes.hrlz genomes/
      hrlzfs build -o genomes.hrlz --from-list paths.txt --memory 8G
      hrlzfs build -o genomes.hrlz ncbi_dataset.zip --exclude 'cds_*' --dry-run
      hrlzfs build -o viruses.hrlz --split-records sequences.fasta.xz
      hrlzfs build -o merged.hrlz 2025.hrlz 2026.hrlz
    """
    from hrlzfs._build.options import BuildOptions
    from hrlzfs._build.pipeline import build_archive

    if not output and not options["edit_options"].dry_run:
        raise click.UsageError("Missing option '-o' / '--output'.")
    started, output = time.monotonic(), output or ""
    summary = build_archive(
        output, all_inputs(inputs, from_list), BuildOptions(**options), terminal
    )
    if options["edit_options"].dry_run:
        _list_plan(summary)
        return
    ratio = summary.input_bytes / summary.archive_bytes
    _report(
        output, summary, f" in, {scaled(summary.archive_bytes)} out, ratio {ratio:,.1f}", started
    )


@click.command()
@archive_argument
@inputs_argument
@_all_option
@from_list_option
@with_input_options
@with_edit_options
@threads_option
@_memory_option
@click.option("--replace", is_flag=True, help="Replace a stored file whose content differs.")
def add(archive: str, inputs: tuple[str, ...], from_list: str | None, **options: Any) -> None:
    """Add FASTA files to an archive, or with --all any files.

    Inputs are as for build. A name that is already stored is skipped if its content is the same,
    and is otherwise an error, or with --replace replaced. An archive remembers --all.

    \b
    Examples:
      hrlzfs add genomes.hrlz new/ strain9.fa.gz -m 'week 12'
      hrlzfs add genomes.hrlz --base run/ run/sample9/
      hrlzfs add genomes.hrlz --replace strain7.fa
      hrlzfs add genomes.hrlz --all metadata.tsv
      hrlzfs add genomes.hrlz other.hrlz
    """
    from hrlzfs._build.options import BuildOptions
    from hrlzfs._build.pipeline import add_to_archive

    started = time.monotonic()
    summary = add_to_archive(
        archive, all_inputs(inputs, from_list), BuildOptions(**options), terminal
    )
    if options["edit_options"].dry_run:
        _list_plan(summary)
        return
    unchanged = f", {summary.unchanged:,} already stored" if summary.unchanged else ""
    replaced = f", {len(summary.replaced):,} replaced" if summary.replaced else ""
    outcome = f" added{replaced}{unchanged}, now {scaled(summary.archive_bytes)}"
    _report(archive, summary, outcome, started)
    if summary.replaced:
        note_leftovers(archive)


def _list_plan(summary: "Summary") -> None:
    terminal.clear()
    replaced = set(summary.replaced)
    lists = {
        "store": [pair for pair in summary.stored if pair[0] not in replaced],
        "replace": [pair for pair in summary.stored if pair[0] in replaced],
        "unchanged": list(summary.already_stored),
    }
    names = {os.fsencode(name) for name, _ in (*summary.stored, *summary.already_stored)}
    as_name = functools.partial(
        escaped, is_taken=names.__contains__, keep_raw_bytes=keeps_raw_bytes()
    )
    as_path = functools.partial(as_name, is_taken=os.path.lexists)
    print_rows(
        (label, as_name(name), as_path(path))
        for label, pairs in lists.items()
        for name, path in pairs
    )
    print_rows(("skip", as_path(path), reason) for path, reason in summary.left_out)
    amount = f"{counted(summary.files, 'file')}, {scaled(summary.input_bytes)}"
    terminal.note(f"dry run: would store {amount}, and skip {len(summary.left_out):,}")


def _report(archive: str, summary: "Summary", outcome: str, started: float) -> None:
    if summary.files:
        note_mounts(archive)
    amount = f"{counted(summary.files, 'file')}, {scaled(summary.input_bytes)}"
    terminal.note(f"{archive}: {amount}{outcome}, {duration(time.monotonic() - started)}")
