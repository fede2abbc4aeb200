"""`ls` and `info`."""

import functools
import json
from collections.abc import Callable, Iterator

import click

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.manifest import REMOVED_TOTAL
from hrlzfs._archive.snapshots import open_history, open_snapshot, snapshot_at
from hrlzfs._archive.statistics import archive_statistics
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._cli.options import archive_argument, at_option, names_argument
from hrlzfs._cli.stdout import keeps_raw_bytes, print_rows
from hrlzfs._cli.terminal import fail_if_any_faults
from hrlzfs._cli.units import scaled
from hrlzfs._printable import escaped

_Row = tuple[str | bytes, ...]
_Printed = Callable[[bytes], str]


@click.command()
@archive_argument
@names_argument
@click.option("-l", "--long", is_flag=True, help="Add size, records, parent and stored bytes.")
@click.option("--records", is_flag=True, help="List each record: file, ID and length.")
@at_option
def ls(archive: str, names: tuple[str, ...], at: str | None, long: bool, records: bool) -> None:
    """List the files in an archive, one a line.

    A NAME may be a folder or a glob. With -l the columns, separated by tabs, are: name, size in
    bytes, records, parent (- for a root) and stored bytes.

    \b
    Examples:
      hrlzfs ls genomes.hrlz
      hrlzfs ls -l genomes.hrlz | sort -k5,5nr | head
      hrlzfs ls --records genomes.hrlz 'strain*'
    """
    from hrlzfs._read.lookup import Lookup

    if long and records:
        raise click.UsageError("-l and --records print different tables; choose one.")
    with open_snapshot(archive, at) as store:
        entries, faults = (_selected(store, names), []) if names else store.catalog.readable()
        entries = [entry for entry in entries if entry.kind != EntryKind.FOLDER]
        printed = functools.partial(Lookup(store).printed, keep_raw_bytes=keeps_raw_bytes())
        if long or records:
            print_rows((_long_rows if long else _record_rows)(store, entries, printed))
        else:
            print_rows((printed(entry.name),) for entry in entries)
    fail_if_any_faults(faults, f"{store.path} is damaged, and the list is incomplete")


def _selected(store: ArchiveStore, names: tuple[str, ...]) -> list[Entry]:
    from hrlzfs._read.lookup import select_entries

    return sorted(set(select_entries(store, names)))


def _long_rows(store: ArchiveStore, entries: list[Entry], printed: _Printed) -> Iterator[_Row]:
    from hrlzfs._read.genome_tree import GenomeTree

    tree = GenomeTree(store)
    for entry in entries:
        parent = tree.parents[entry.nodes[0]] if entry.own_nodes else -1
        label = tree.label(parent, printed) if parent >= 0 else "-"
        stored = tree.stored_bytes(entry)
        yield printed(entry.name), str(entry.size), str(entry.records), label, str(stored)


def _record_rows(store: ArchiveStore, entries: list[Entry], printed: _Printed) -> Iterator[_Row]:
    from hrlzfs._read.annotation_records import records_of
    from hrlzfs._read.reader import Reader

    reader, raw = Reader(store), keeps_raw_bytes()
    for entry in entries:
        ids, bounds = records_of(reader, entry).listing()
        lengths = map(str, (bounds[1:] - bounds[:-1]).tolist())
        is_taken = set(ids).__contains__
        shown = (escaped(record_id, is_taken, raw) for record_id in ids)
        yield from zip([printed(entry.name)] * len(ids), shown, lengths, strict=True)


@click.command()
@archive_argument
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@at_option
def info(archive: str, at: str | None, as_json: bool) -> None:
    """Show counts, ratio, depth, and where an archive's bytes go.

    \b
    Examples:
      hrlzfs info genomes.hrlz
      hrlzfs info --json genomes.hrlz | jq .ratio
    """
    with open_history(archive, at) as store:
        summary = archive_statistics(store, None if at is None else snapshot_at(store, at))
    summary["ratio"] = round(summary["input_bytes"] / summary["archive_bytes"], 2)
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    parts = summary.pop("bytes")
    if not summary[REMOVED_TOTAL]:
        del summary[REMOVED_TOTAL]
    for key, value in summary.items():
        number = (
            f"{value:g}"
            if key == "parity_percent"
            else f"{value:,.1f}"
            if isinstance(value, float)
            else f"{value:,}"
        )
        rounded = f"  {scaled(value)}" if key.endswith("_bytes") else ""
        print(f"{key.replace('_', ' '):<28}{number:>15}{rounded}")
    print("\nwhere the bytes go")
    for part, size in parts.items():
        print(f"  {part:<26}{size:>15,}  {size / summary['archive_bytes']:6.1%}")
