"""The command `get`."""

import functools
import os
import sys
from typing import Any, BinaryIO

import click

from hrlzfs._cli.completion import STORED_NAME
from hrlzfs._cli.options import archive_argument, at_option, prefix_names_option
from hrlzfs._cli.terminal import terminal

_SAME = "same"


class _Width(click.IntRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if value == _SAME else super().convert(value, param, ctx)


@click.command()
@archive_argument
@click.argument("name", type=STORED_NAME)
@click.argument("regions", nargs=-1, metavar="REGION...")
@click.option(
    "-r",
    "--region-file",
    type=click.File("rb"),
    metavar="FILE",
    help="Take regions from FILE, one a line (- for standard input).",
)
@click.option(
    "--bed",
    type=click.File("rb"),
    metavar="FILE",
    help="Take regions and strands from a BED file, and files too if find wrote it.",
)
@prefix_names_option
@click.option("-i", "--reverse-complement", is_flag=True, help="Print the other strand.")
@click.option(
    "-n",
    "--length",
    type=_Width(0),
    default=60,
    metavar="N",
    help="Letters per line; 0 for one line, `same` for the file's own [60].",
)
@at_option
def get(
    archive: str,
    at: str | None,
    name: str,
    regions: tuple[str, ...],
    region_file: BinaryIO | None,
    bed: BinaryIO | None,
    prefix_names: bool,
    reverse_complement: bool,
    length: int | str,
) -> None:
    """Print regions of a file, as `samtools faidx` does.

    A region is ID, ID:START or ID:START-END. Positions count from 1 and include the end. Write
    {ID} if the ID itself looks like a region. If NAME stands for several files, each region is
    printed from those that have its record.

    \b
    Examples:
      hrlzfs get genomes.hrlz strain7.fa contig_3:1,000-2,000 plasmid
      hrlzfs get genomes.hrlz strain7.fa -r genes.txt --reverse-complement
      hrlzfs get genomes.hrlz '*.fa' --bed spike.bed --prefix-names
    """
    if not regions and region_file is None and bed is None:
        raise click.UsageError("Give a region, --region-file or --bed.")

    from hrlzfs._archive.snapshots import open_snapshot
    from hrlzfs._fasta.bed import read_bed
    from hrlzfs._fasta.regions import sequence_lines
    from hrlzfs._read.lookup import Lookup
    from hrlzfs._read.reader import Reader
    from hrlzfs._read.region_search import RegionSearch

    texts = [*filter(bytes.strip, _lines(region_file)), *map(os.fsencode, regions)]
    intervals = list(read_bed(_lines(bed), bed.name)) if bed else []
    if not texts and not intervals:
        terminal.note("no regions are listed")
    output = sys.stdout.buffer
    with open_snapshot(archive, at) as store:
        reader, lookup = Reader(store), Lookup(store)
        search = RegionSearch(store, reader, name, terminal)
        search.add_intervals(intervals, bed.name if bed else "")
        search.add_texts(texts)
        for entry, records, (text, region, reverse) in search.found():
            start, stop = records.locate(*region)
            if start == stop or (region.stop and stop - start < region.stop - region.start):
                shown = os.fsdecode(entry.name)
                terminal.note(f"{shown}: {os.fsdecode(text)} reaches past the record's end")
            reverse ^= reverse_complement
            width = length if isinstance(length, int) else records.line_width(region.record_id)
            prefix = lookup.header_prefix(entry.name) if prefix_names else b""
            output.write(b">%b%b%b\n" % (prefix, text, b"/rc" if reverse else b""))
            letters = functools.partial(reader.letters, entry)
            output.writelines(sequence_lines(letters, start, stop, width, reverse))


def _lines(file: BinaryIO | None) -> list[bytes]:
    if file is None:
        return []
    from hrlzfs._inputs.list_files import read_text

    return read_text(iter(file.read, b""), file.name).splitlines()
