"""`cat`, `extract` and `verify`."""

import sys

import click

from hrlzfs._cli.options import (
    all_inputs,
    archive_argument,
    from_list_option,
    names_argument,
    split_records_option,
    threads_option,
)
from hrlzfs._cli.terminal import fail_on, terminal
from hrlzfs._cli.units import counted, scaled
from hrlzfs._store.store import Store


@click.command()
@archive_argument
@names_argument
def cat(archive: str, names: tuple[str, ...]) -> None:
    """Print files exactly as they were stored.

    A NAME may be a folder in the archive. With no NAME, every file is printed, in the order of ls.

    \b
    Examples:
      hrlzfs cat genomes.hrlz strain7.fa | seqkit stats
    """
    from hrlzfs._read.lookup import select_entries
    from hrlzfs._read.reader import Reader

    with Store(archive) as store:
        reader = Reader(store)
        for entry in select_entries(store, names) if names else store.catalog:
            sys.stdout.buffer.writelines(reader.stream(entry))


@click.command()
@archive_argument
@click.option("-o", "--output", required=True, metavar="DIR", help="The folder to write into.")
@names_argument
@click.option("--force", is_flag=True, help="Overwrite files that exist.")
@threads_option
def extract(
    archive: str, output: str, names: tuple[str, ...], force: bool, threads: int | None
) -> None:
    """Write files to a folder, with their modification times.

    A NAME may be a folder in the archive. With no NAME, every file is written. From a damaged
    archive, every file that still reads is saved and the others are listed.

    \b
    Examples:
      hrlzfs extract genomes.hrlz -o genomes/
      hrlzfs extract genomes.hrlz -o two/ strain7.fa strain9.fa
    """
    from hrlzfs._read import extract

    with Store(archive) as store:
        files, size, faults = extract.extract(store, output, names, force, threads, terminal)
    saved = f"{counted(files, 'file')}, {scaled(size)}"
    fail_on(faults, f"{archive} is damaged; saved {saved}")
    terminal.note(f"{output}: {saved}")


@click.command()
@archive_argument
@click.option("--against", is_flag=True, help="Also compare with the originals, INPUT...")
@click.argument("inputs", nargs=-1, metavar="[--against INPUT...]")
@from_list_option
@split_records_option
@threads_option
def verify(
    archive: str,
    against: bool,
    inputs: tuple[str, ...],
    from_list: str | None,
    split_records: bool,
    threads: int | None,
) -> None:
    """Check that every file in an archive reads back.

    Before deleting the originals, give them with --against, as they were given to build. Each
    FASTA file among them must then be stored under its name, byte for byte.

    \b
    Examples:
      hrlzfs verify genomes.hrlz
      hrlzfs verify genomes.hrlz --against genomes/
    """
    from hrlzfs._read import verify

    if not against and (inputs or split_records) and not from_list:
        raise click.UsageError("Originals to compare with must follow --against.")
    with Store(archive) as store:
        originals = []
        if against or from_list:
            given = all_inputs(inputs, from_list)
            originals = verify.read_originals(given, split_records, threads, terminal)
        files, size, faults = verify.verify(store, originals, threads, terminal)
    fail_on(faults, f"{archive} failed verification: {counted(len(faults), 'fault')}")
    matched = f"; {counted(len(originals), 'original')} identical" if originals else ""
    terminal.note(f"{archive} is sound: {counted(files, 'file')}, {scaled(size)}{matched}")
