"""`ls` and `info`."""

import json
import os
import sys
from collections.abc import Iterator

import click

from hrlzfs._cli.options import archive_argument
from hrlzfs._cli.terminal import explain_compiling, fail_on
from hrlzfs._cli.units import scaled
from hrlzfs._printable import printable
from hrlzfs._store.catalog import Entry
from hrlzfs._store.store import Store


@click.command()
@archive_argument
@click.option("-l", "--long", is_flag=True, help="Add size, records, parent and stored bytes.")
def ls(archive: str, long: bool) -> None:
    """List the files in an archive, one a line.

    With -l the columns, separated by tabs, are: name, size in bytes, records, parent (- for a
    root) and stored bytes.

    \b
    Examples:
      hrlzfs ls genomes.hrlz
      hrlzfs ls -l genomes.hrlz | sort -k5,5nr | head
    """
    # A pipe gets names in any encoding as they are, so that other commands can open them.
    raw = not sys.stdout.isatty()
    with Store(archive) as store:
        entries, faults = store.catalog.readable()
        lines = (
            _long_lines(store, entries, raw) if long else (printable(e.name, raw) for e in entries)
        )
        sys.stdout.buffer.writelines(os.fsencode(line + "\n") for line in lines)
    fail_on(faults, f"{archive} is damaged, and the list is incomplete")


def _long_lines(store: Store, entries: list[Entry], raw: bool) -> Iterator[str]:
    from hrlzfs._read.hierarchy import Hierarchy

    explain_compiling()
    hierarchy = Hierarchy(store)
    for entry in entries:
        parent = hierarchy.parents[entry.nodes[0]] if entry.nodes else -1
        label = printable(hierarchy.label(parent), raw) if parent >= 0 else "-"
        stored = hierarchy.stored_bytes(entry)
        yield f"{printable(entry.name, raw)}\t{entry.size}\t{entry.records}\t{label}\t{stored}"


@click.command()
@archive_argument
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def info(archive: str, as_json: bool) -> None:
    """Show counts, ratio, depth, and where an archive's bytes go.

    \b
    Examples:
      hrlzfs info genomes.hrlz
      hrlzfs info --json genomes.hrlz | jq .ratio
    """
    with Store(archive) as store:
        summary = store.summary()
    summary["ratio"] = round(summary["input_bytes"] / summary["archive_bytes"], 2)
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    parts = summary.pop("bytes")
    for key, value in summary.items():
        number = f"{value:,.1f}" if isinstance(value, float) else f"{value:,}"
        rounded = f"  {scaled(value)}" if key.endswith("_bytes") else ""
        print(f"{key.replace('_', ' '):<28}{number:>15}{rounded}")
    print("\nwhere the bytes go")
    for part, size in parts.items():
        print(f"  {part:<26}{size:>15,}  {size / summary['archive_bytes']:6.1%}")
