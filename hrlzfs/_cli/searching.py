"""`find` and `reference`."""

import collections
import functools
import math
import os
import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, TypeVar

import click

from hrlzfs._archive.entry import Entry
from hrlzfs._archive.snapshots import open_snapshot
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._cli.completion import FILE
from hrlzfs._cli.options import archive_argument, at_option, names_argument, threads_option
from hrlzfs._cli.stdout import keeps_raw_bytes, print_rows
from hrlzfs._cli.terminal import terminal
from hrlzfs._inputs.errors import raise_if_any_faults
from hrlzfs._printable import CELL_START, COMMENT_START, escaped

if TYPE_CHECKING:
    from hrlzfs._read.reader import Reader
    from hrlzfs._search.finding import Hit

Item = TypeVar("Item")

_COLUMNS = "query", "file", "record", "start", "end", "strand", "identity", "coverage"
_LINE_LETTERS = 60
_PER_CENT = click.FloatRange(0, 100)


@click.command()
@archive_argument
@click.argument("queries", type=FILE, metavar="QUERIES.fa")
@names_argument
@click.option("--exact", is_flag=True, help="Report every full, exact occurrence, and no other.")
@click.option(
    "--min-identity",
    type=_PER_CENT,
    default=90,
    metavar="PERCENT",
    help="Matches among the alignment's columns [90].",
)
@click.option(
    "--min-coverage",
    type=_PER_CENT,
    default=80,
    metavar="PERCENT",
    help="How much of the query must align [80].",
)
@click.option("--best", is_flag=True, help="Keep only the best query at each locus.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["tsv", "bed", "fasta", "matrix"]),
    default="tsv",
    help="A line a hit, its sequence, or counts by file and query [tsv].",
)
@threads_option
@at_option
def find(
    archive: str,
    at: str | None,
    queries: str,
    names: tuple[str, ...],
    exact: bool,
    min_identity: float,
    min_coverage: float,
    best: bool,
    form: str,
    threads: int | None,
) -> None:
    """Find where nucleotide queries align, on either strand.

    QUERIES.fa may be compressed, or - for standard input. NAMEs limit the files. Positions count
    from 1 and include the end.

    \b
    Examples:
      hrlzfs find genomes.hrlz resfinder.fa --best --format matrix > resistance.tsv
      hrlzfs find genomes.hrlz gyrA.fa --format fasta | mafft -
      hrlzfs find genomes.hrlz primers.fa '2024/*' --exact
    """
    from hrlzfs._read.reader import Reader
    from hrlzfs._search.finding import Search
    from hrlzfs._search.queries import read_queries
    from hrlzfs._search.rules import Criteria

    criteria = Criteria(exact, min_identity, min_coverage, best)
    with open_snapshot(archive, at) as store:
        usable, faults = read_queries(queries, criteria)
        raise_if_any_faults([] if usable else faults)
        reader = Reader(store)
        search = Search(store, reader, usable, names, criteria)
        for fault in faults:
            terminal.error(fault)
        hits = _hiding_progress(search.hits(threads, terminal))
        rows = _Rows(store, reader, [one.name for one in usable])
        if form == "fasta":
            sys.stdout.buffer.writelines(map(rows.fasta, hits))
        elif form == "matrix":
            print_rows(rows.matrix(hits, search.files()))
        elif form == "bed":
            print_rows(map(rows.bed, hits))
        else:
            print_rows([_COLUMNS])
            print_rows(map(rows.tsv, hits))
    if faults:
        raise click.exceptions.Exit(1)


@click.command()
@archive_argument
@at_option
def reference(archive: str, at: str | None) -> None:
    """Print the collection's non-redundant sequence as FASTA.

    It is a small pangenome to map reads against. Each piece is named FILE#ID:START-END, by the
    first genome that has it.

    \b
    Examples:
      hrlzfs reference genomes.hrlz > pangenome.fa
      minimap2 -ax sr pangenome.fa reads.fq
    """
    from hrlzfs._fasta.regions import sequence_lines
    from hrlzfs._read.lookup import Lookup
    from hrlzfs._read.reader import Reader
    from hrlzfs._search.reference import reference_pieces

    with open_snapshot(archive, at) as store:
        reader, lookup = Reader(store), Lookup(store)
        for entry, record, origin, start, stop in _hiding_progress(
            reference_pieces(store, reader, terminal)
        ):
            letters = functools.partial(reader.letters, entry)
            label = _label(
                lookup.header_prefix(entry.name), record, start - origin + 1, stop - origin
            )
            sys.stdout.buffer.write(label + b"\n")
            sys.stdout.buffer.writelines(sequence_lines(letters, start, stop, _LINE_LETTERS, False))


def _hiding_progress(items: Iterable[Item]) -> Iterator[Item]:
    """Keeps the progress line out of what is printed to the same terminal."""
    is_shared = sys.stdout.isatty()
    for item in items:
        if is_shared:
            terminal.clear()
        yield item
        if is_shared:
            sys.stdout.flush()
    terminal.clear()


def _label(prefix: bytes, record: bytes, start: int, end: int) -> bytes:
    return b">%b%b:%d-%d" % (prefix, record, start, end)


def _per_cent(share: float) -> str:
    """Format a percentage with two decimals, without rounding anything up to 100."""
    return f"{share if share == 100 else min(share, 99.99):.2f}"


class _Rows:
    """Hits in each of `find`'s formats, with names that other commands take back."""

    def __init__(self, store: ArchiveStore, reader: "Reader", queries: list[bytes]) -> None:
        from hrlzfs._read.lookup import Lookup

        self._catalog, self._reader, self._lookup = store.catalog, reader, Lookup(store)
        self._queries, self._raw = dict.fromkeys(queries), keeps_raw_bytes()

    def tsv(self, hit: "Hit") -> tuple[str, ...]:
        query, file = self._query(hit.query, CELL_START), self._file(hit.file, CELL_START)
        place = self._record(hit, CELL_START), str(hit.start), str(hit.end), hit.strand
        return query, file, *place, _per_cent(hit.identity), _per_cent(hit.coverage)

    def bed(self, hit: "Hit") -> tuple[str, ...]:
        place = self._record(hit, COMMENT_START), str(hit.start - 1), str(hit.end)
        score = str(math.floor(10 * hit.identity))
        return *place, self._query(hit.query), score, hit.strand, self._file(hit.file)

    def fasta(self, hit: "Hit") -> bytes:
        prefix = self._lookup.header_prefix(os.fsencode(hit.file))
        label = _label(prefix, os.fsencode(hit.record), hit.start, hit.end)
        query = os.fsencode(escaped(hit.query, self._queries.__contains__, True))
        header = label + b"/rc" * (hit.strand == "-") + b" " + query
        return b"%b\n%b\n" % (header, hit.sequence.encode("latin-1"))

    def matrix(self, hits: Iterable["Hit"], files: Iterable[Entry]) -> Iterator[list[str]]:
        counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
        for hit in hits:
            counts[hit.file][hit.query] += 1
        found = set().union(*counts.values())
        columns = [name for name in map(os.fsdecode, self._queries) if name in found]
        yield ["file", *(self._query(name, CELL_START) for name in columns)]
        for name in dict.fromkeys([*(os.fsdecode(entry.name) for entry in files), *counts]):
            yield [self._file(name, CELL_START), *(str(counts[name][query]) for query in columns)]

    def _query(self, name: str, also: str = "") -> str:
        return escaped(name, self._queries.__contains__, self._raw, also)

    def _file(self, name: str, also: str = "") -> str:
        return self._lookup.printed(os.fsencode(name), self._raw, also)

    def _record(self, hit: "Hit", also: str) -> str:
        def is_taken(text: bytes) -> bool:
            from hrlzfs._read.annotation_records import records_of

            index = self._catalog.find(os.fsencode(hit.file))
            return index is not None and text in records_of(self._reader, self._catalog[index])

        return escaped(hit.record, is_taken, self._raw, also)
