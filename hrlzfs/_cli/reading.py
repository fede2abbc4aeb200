"""`cat`, `extract` and `verify`."""

import os
import sys
from collections.abc import Iterator, Sequence

import click

from hrlzfs._archive.entry import Entry
from hrlzfs._archive.snapshots import open_snapshot
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._cli.completion import FILE, FOLDER
from hrlzfs._cli.options import (
    all_inputs,
    archive_argument,
    at_option,
    from_list_option,
    names_argument,
    original_names_option,
    prefix_names_option,
    threads_option,
    with_input_options,
)
from hrlzfs._cli.terminal import fail_if_any_faults, terminal
from hrlzfs._cli.units import counted, scaled
from hrlzfs._inputs.options import InputOptions
from hrlzfs._printable import readings
from hrlzfs._progress import suppressing_warnings

_MOST_WARNINGS = 8


@click.command()
@archive_argument
@names_argument
@prefix_names_option
@at_option
def cat(archive: str, names: tuple[str, ...], at: str | None, prefix_names: bool) -> None:
    """Print files exactly as they were stored.

    A NAME may be a folder, a glob, or an index as on the mount. With no NAME, every file is
    printed, in the order of ls.

    \b
    Examples:
      hrlzfs cat genomes.hrlz strain7.fa | seqkit stats
      hrlzfs cat genomes.hrlz strain7.fa.fai
      hrlzfs cat genomes.hrlz '*.fna' --prefix-names > all.fa
    """
    without_newline, warnings = None, 0
    with open_snapshot(archive, at) as store:
        for name, is_fasta, chunks in _streams(store, names, prefix_names):
            for number, chunk in enumerate(filter(None, chunks)):
                if without_newline and number == 0 and (warnings := warnings + 1) <= _MOST_WARNINGS:
                    terminal.note(
                        f"{without_newline} has no final newline, so {name} runs on from it"
                    )
                sys.stdout.buffer.write(chunk)
                without_newline = name if is_fasta and not chunk.endswith(b"\n") else None
    if warnings > _MOST_WARNINGS:
        terminal.note(f"nor have {warnings - _MOST_WARNINGS:,} more; --prefix-names adds them")


def _streams(
    store: ArchiveStore, names: tuple[str, ...], prefix_names: bool
) -> Iterator[tuple[str, bool, Iterator[bytes]]]:
    """Each file's name, whether it is FASTA, and its bytes."""
    from hrlzfs._fasta.id_prefix import with_prefixed_ids
    from hrlzfs._read.lookup import Lookup
    from hrlzfs._read.reader import Reader
    from hrlzfs._read.virtual_files import VirtualFile, VirtualFiles

    reader, lookup = Reader(store), Lookup(store)
    virtual_files = VirtualFiles(store.catalog, reader)

    def meanings(name: str) -> Sequence[Entry | VirtualFile]:
        stored = lookup.path(typed := os.fsencode(name))
        for path in [stored] if stored else readings(typed.removeprefix(b"./")):
            if store.catalog.find(path) is None and (virtual_file := virtual_files.find(path)):
                return [virtual_file]
        return [virtual_files.replacing(entry) or entry for entry in lookup.files(name)]

    everything = (entry for entry in store.catalog if entry.is_file)
    # Every name is looked up before the first byte is printed.
    for one in [one for name in names for one in meanings(name)] if names else everything:
        if isinstance(one, VirtualFile):
            yield os.fsdecode(virtual_files.paths(one)[0]), False, virtual_files.stream(one)
            continue
        chunks = reader.stream(one)
        if prefix_names and one.is_fasta:
            chunks = with_prefixed_ids(chunks, reader.layout(one), lookup.header_prefix(one.name))
        yield os.fsdecode(one.name), one.is_fasta, chunks


@click.command()
@archive_argument
@click.option(
    "-o", "--output", required=True, type=FOLDER, metavar="DIR", help="The folder to write into."
)
@names_argument
@click.option("--force", is_flag=True, help="Overwrite files that exist.")
@original_names_option
@threads_option
@at_option
def extract(
    archive: str,
    output: str,
    names: tuple[str, ...],
    at: str | None,
    force: bool,
    original_names: bool,
    threads: int | None,
) -> None:
    """Write files to a folder, with their modification times and any stored modes.

    A NAME may be a folder or a glob. With no NAME, every file is written. From a damaged
    archive, every file that still reads is saved and the others are listed.

    \b
    Examples:
      hrlzfs extract genomes.hrlz -o genomes/
      hrlzfs extract genomes.hrlz -o two/ strain7.fa strain9.fa
    """
    from hrlzfs._read import extract

    with open_snapshot(archive, at) as store:
        files, size, faults, narrowed = extract.extract(
            store, output, names, force, threads, terminal, original_names
        )
    if narrowed:
        terminal.note(
            f"narrowed {counted(narrowed, 'stored mode')}, "
            f"so that nobody gains access through what was already in {output}"
        )
    saved = f"{counted(files, 'file')}, {scaled(size)}"
    fail_if_any_faults(faults, f"{store.path} is damaged; saved {saved}")
    terminal.note(f"{output}: {saved}")


@click.command()
@archive_argument
@click.option("--against", is_flag=True, help="Also compare with the originals, INPUT...")
@click.argument("inputs", nargs=-1, metavar="[--against INPUT...]", type=FILE)
@from_list_option
@with_input_options
@threads_option
@at_option
def verify(
    archive: str,
    at: str | None,
    against: bool,
    inputs: tuple[str, ...],
    from_list: str | None,
    input_options: InputOptions,
    threads: int | None,
) -> None:
    """Check every byte of an archive, and that every file of every snapshot reads back.

    Before deleting the originals, give them with --against, as they were given to build. Each
    FASTA file among them, or after build --all every file, must then be stored under its name,
    byte for byte. The last lines say what won't come back as it is, what damage the archive
    survives, and whether the originals can be deleted.

    \b
    Examples:
      hrlzfs verify genomes.hrlz
      hrlzfs verify genomes.hrlz --against genomes/
    """
    from hrlzfs._archive.integrity import open_for_checking, unfinished_bytes
    from hrlzfs._cli.verdict import verdict_lines
    from hrlzfs._read import verify
    from hrlzfs._read.original_inputs import read_originals

    if not against and (inputs or input_options != InputOptions()) and not from_list:
        raise click.UsageError("Originals to compare with must follow --against.")
    with suppressing_warnings(), open_for_checking(archive, at) as store:
        originals, archive = None, store.path
        if against or from_list:
            given = all_inputs(inputs, from_list)
            originals = read_originals(store, given, input_options, threads, terminal)
            for line in originals.report.lines():
                terminal.note(line)
        if unfinished := unfinished_bytes(store):
            terminal.note(
                f"{archive} ends in {unfinished:,} bytes of an edit that is under way or was "
                "interrupted; no snapshot uses them, and the next edit removes them"
            )
        compared = originals.files if originals else []
        files, size, faults, advice = verify.verify(store, compared, threads, terminal)
        verdict = verdict_lines(store, originals) if originals and not faults else []
    if faults and originals:
        terminal.note("do not delete the originals")
    failure = f"{archive} failed verification: {counted(len(faults), 'fault')}"
    fail_if_any_faults(faults, f"{failure}; {advice}" if advice else failure)
    same = sum(not one.name.endswith(b"/") for one in compared)
    matched = f"; {counted(same, 'original')} identical" if originals else ""
    terminal.note(f"{archive} is sound: {counted(files, 'file')}, {scaled(size)}{matched}")
    for line in verdict:
        terminal.note(line)
