"""`log`, `diff`, `tag` and `restore`."""

import collections
import json
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from hrlzfs._cli.completion import WHEN
from hrlzfs._cli.editing import note_mounts, print_changes
from hrlzfs._cli.options import (
    archive_argument,
    at_option,
    names_argument,
    with_edit_options,
    with_queue_options,
)
from hrlzfs._cli.stdout import print_rows
from hrlzfs._cli.terminal import terminal
from hrlzfs._cli.units import counted

if TYPE_CHECKING:
    from hrlzfs._archive.catalog_edit import EntryChange
    from hrlzfs._archive.transaction import EditOptions

_VERBS = {"A": "brought back", "M": "changed back", "R": "renamed back", "D": "removed"}


@click.command()
@archive_argument
@names_argument
@at_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON list.")
def log(archive: str, names: tuple[str, ...], at: str | None, as_json: bool) -> None:
    """List an archive's snapshots, newest first.

    The columns, separated by tabs, are: number, time, tags, command, files added, changed and
    removed, and message. With NAMEs, only the snapshots that touched such a file are listed.

    \b
    Examples:
      hrlzfs log genomes.hrlz
      hrlzfs log genomes.hrlz strain7.fa
    """
    from hrlzfs._archive.snapshots import open_history
    from hrlzfs._read.history import list_snapshots

    with open_history(archive, at) as store:
        snapshots = list_snapshots(store, names, at)
    rows = [
        one._asdict() | {"time": one.time.isoformat(timespec="milliseconds")} for one in snapshots
    ]
    if as_json:
        print(json.dumps(rows, indent=2))
    else:
        print_rows(map(str, (row | {"tags": ",".join(row["tags"])}).values()) for row in rows)


@click.command()
@archive_argument
@click.argument("old", required=False, type=WHEN)
@click.argument("new", required=False, type=WHEN)
@at_option
def diff(archive: str, old: str | None, new: str | None, at: str | None) -> None:
    """List the files that differ between two snapshots.

    Each line has A (added), M (modified), D (deleted) or R (renamed), a tab, and the name or
    names. OLD and NEW are numbers, tags or times. NEW defaults to the latest snapshot, or to --at,
    and OLD to the one before NEW.

    \b
    Examples:
      hrlzfs diff genomes.hrlz
      hrlzfs diff genomes.hrlz paper-2026
      hrlzfs diff genomes.hrlz 3 7
    """
    from hrlzfs._archive.snapshots import open_history
    from hrlzfs._read.history import compare_snapshots

    if new is not None and at is not None:
        raise click.UsageError("NEW and --at mean the same; give only one.")
    new = at if new is None else new
    with open_history(archive, new) as store:
        print_changes(compare_snapshots(store, old, new))


@click.command()
@archive_argument
@click.argument("name", metavar="TAG", type=WHEN)
@click.option("--at", type=WHEN, metavar="WHEN", help="The snapshot to tag [the latest].")
@click.option("--delete", is_flag=True, help="Remove the tag.")
@with_queue_options
def tag(archive: str, name: str, at: str | None, delete: bool, edit_options: "EditOptions") -> None:
    """Give a snapshot a name, which also keeps it through repack.

    \b
    Examples:
      hrlzfs tag genomes.hrlz paper-2026
      hrlzfs tag genomes.hrlz before-cleanup --at 2026-03-01
      hrlzfs tag genomes.hrlz before-cleanup --delete
    """
    from hrlzfs._edit.tagging import set_tag

    number = set_tag(archive, name, at, delete, edit_options)
    if edit_options.dry_run:
        verb = "remove" if delete else "put"
        terminal.note(f"dry run: would {verb} the tag {name}, of snapshot {number}")
    else:
        terminal.note(f"{archive}: snapshot {number} is {'no longer ' * delete}tagged {name}")


@click.command()
@archive_argument
@names_argument
@click.option("--at", required=True, type=WHEN, metavar="WHEN", help="The snapshot to go back to.")
@with_edit_options
def restore(archive: str, names: tuple[str, ...], at: str, edit_options: "EditOptions") -> None:
    """Make files as they were at an earlier snapshot.

    With no NAME, all files become as they were, and later ones are removed. With NAMEs, only those
    files come back, and none is removed. This makes a new snapshot, so it can be undone too.

    \b
    Examples:
      hrlzfs restore genomes.hrlz --at 12
      hrlzfs restore genomes.hrlz strain7.fa --at 2026-03-01
    """
    from hrlzfs._edit.restoring import restore_snapshot

    changes = restore_snapshot(archive, names, at, edit_options)
    if edit_options.dry_run:
        print_changes(changes)
        terminal.note(f"dry run: would have {_summary(changes)}")
    else:
        note_mounts(archive)
        terminal.note(f"{archive}: {_summary(changes)}")


def _summary(changes: Iterable["EntryChange"]) -> str:
    counts = collections.Counter(change.status for change in changes)
    done = [f"{counted(counts[key], 'file')} {verb}" for key, verb in _VERBS.items() if counts[key]]
    return ", ".join(done) or "no file changed"
