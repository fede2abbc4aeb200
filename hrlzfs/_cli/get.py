"""The command `get`."""

import functools
import itertools
import os
import sys
from typing import BinaryIO

import click

from hrlzfs._cli.options import archive_argument
from hrlzfs._cli.terminal import terminal
from hrlzfs._errors import InputError, UnknownNameError


@click.command()
@archive_argument
@click.argument("name")
@click.argument("regions", nargs=-1, metavar="REGION...")
@click.option(
    "-r",
    "--region-file",
    type=click.File("rb"),
    metavar="FILE",
    help="Take regions from FILE, one a line (- for standard input).",
)
@click.option("-i", "--reverse-complement", is_flag=True, help="Print the other strand.")
@click.option(
    "-n",
    "--length",
    type=click.IntRange(0),
    default=60,
    metavar="N",
    help="Letters per line; 0 for one line [60].",
)
def get(
    archive: str,
    name: str,
    regions: tuple[str, ...],
    region_file: BinaryIO | None,
    reverse_complement: bool,
    length: int,
) -> None:
    """Print regions of a file, as `samtools faidx` does.

    A region is ID, ID:START or ID:START-END. Positions count from 1 and include the end. Write
    {ID} if the ID itself looks like a region.

    \b
    Examples:
      hrlzfs get genomes.hrlz strain7.fa contig_3:1,000-2,000 plasmid
      hrlzfs get genomes.hrlz strain7.fa -r genes.txt --reverse-complement
    """
    if not regions and region_file is None:
        raise click.UsageError("Give a region or --region-file.")

    from hrlzfs._fasta.records import Records
    from hrlzfs._fasta.regions import parse_region, sequence_lines
    from hrlzfs._read.lookup import find_entry
    from hrlzfs._read.reader import Reader
    from hrlzfs._store.store import Store

    listed = filter(None, (line.rstrip(b"\r\n") for line in region_file or ()))
    output = sys.stdout.buffer
    with Store(archive) as store:
        entry, reader = find_entry(store, name), Reader(store)
        records = Records(reader.layout(entry))
        letters = functools.partial(reader.letters, entry)
        for text in itertools.chain(listed, map(os.fsencode, regions)):
            try:
                region = parse_region(text, records)
            except (InputError, UnknownNameError) as error:
                raise InputError(f"{name}: {error}") from None
            start, stop = records.locate(*region)
            if start == stop or (region.stop and stop - start < region.stop - region.start):
                terminal.note(f"{name}: {os.fsdecode(text)} reaches past the record's end")
            output.write(b">%b%b\n" % (text, b"/rc" if reverse_complement else b""))
            output.writelines(sequence_lines(letters, start, stop, length, reverse_complement))
