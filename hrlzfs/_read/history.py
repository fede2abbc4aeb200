"""What `log` and `diff` report. They decode no sequence unless they must, so no numpy."""

import datetime
import itertools
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hrlzfs._archive.catalog_edit import MODIFIED, EntryChange, changes_between
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.log import LogRow, read_log
from hrlzfs._archive.snapshots import edits_backwards, snapshot_of
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.when import When, find_snapshot, local_time
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._inputs.names import base_name
from hrlzfs._read.lookup import select_entries


class Snapshot(NamedTuple):
    """A row of `hrlzfs log`."""

    number: int
    # In the local time zone.
    time: datetime.datetime
    tags: tuple[str, ...]
    command: str
    # The numbers of files and links. A renamed one is changed.
    added: int
    changed: int
    removed: int
    message: str


class Change(NamedTuple):
    """A row of `hrlzfs diff`."""

    # "A", "M", "D" or "R".
    status: str
    # For "R", the old name.
    name: str
    # None unless the status is "R".
    new_name: str | None = None


def list_snapshots(
    store: ArchiveStore, names: Sequence[str] = (), at: When | None = None
) -> list[Snapshot]:
    """The snapshots up to `at`, newest first. With NAMEs, only those that touched such a file."""
    rows, tags = read_log(store), store.manifest.tags
    last = rows[-1] if at is None else find_snapshot(at, rows, tags, store.path)
    wanted = _snapshots_touching(store, rows, names) if names else None
    return [
        Snapshot(
            number=row.number,
            time=local_time(row.time or 0),
            tags=tuple(tag for tag, number in tags.items() if number == row.number),
            command=row.command,
            added=row.added,
            changed=row.changed,
            removed=row.removed,
            message=row.message,
        )
        for row in reversed(rows)
        if row.number <= last.number and (wanted is None or row.number in wanted)
    ]


def compare_snapshots(
    store: ArchiveStore, old: When | None = None, new: When | None = None
) -> list[EntryChange]:
    """How the files differ. `new` defaults to the latest snapshot, and `old` to the one before."""
    rows, tags = read_log(store), store.manifest.tags
    new_row = rows[-1] if new is None else find_snapshot(new, rows, tags, store.path)
    earlier = [row for row in rows if row.number < new_row.number]
    old_rows = earlier[-1:] if old is None else [find_snapshot(old, rows, tags, store.path)]
    before = [entry for row in old_rows for entry in snapshot_of(store, rows, row).catalog]
    changes = changes_between(before, snapshot_of(store, rows, new_row).catalog)
    return [one for one in changes if not (one.status == MODIFIED and _looks_the_same(store, one))]


def as_change(change: EntryChange) -> Change:
    is_renamed = change.old and change.new and change.old.name != change.new.name
    new_name = os.fsdecode(change.new.name) if change.new and is_renamed else None
    return Change(change.status, os.fsdecode(change.name), new_name)


def earlier_files(store: ArchiveStore) -> tuple[list[tuple[LogRow, Entry]], list[str]]:
    """The files whose data only earlier snapshots use, each with the last snapshot that has it.

    Also returns a line for each fault that keeps a snapshot from being read.
    """
    found: list[tuple[LogRow, Entry]] = []
    try:
        rows = [row for row in read_log(store) if row.number <= store.manifest.snapshot]
        entries = {entry.name: entry for entry in store.catalog} if rows[1:] else {}
        seen = {entry.data_key for entry in entries.values()}
        before = {later.number: earlier for earlier, later in itertools.pairwise(rows)}
        for row, edit in edits_backwards(store, rows[1:], entries):
            for entry in edit.removed:
                if entry.is_file and entry.data_key not in seen:
                    seen.add(entry.data_key)
                    found.append((before[row.number], entry))
    except DamagedArchiveError as error:
        return found, [f"{error}; earlier snapshots may be lost"]
    return found, []


def with_unique_names(entries: Sequence[Entry], taken: Sequence[bytes] = ()) -> Iterator[Entry]:
    """Rename files of several snapshots so that they can be read together, and beside `taken`.

    Each keeps the last part of its name, and files that shared a folder still do.
    """
    tops = {name.partition(b"/")[0] for name in taken}
    top = next(one for number in itertools.count() if (one := b"~%d" % number) not in tops)
    folders: dict[tuple[bytes, int], int] = {}
    uses: dict[bytes, int] = {}
    for entry in entries:
        use = uses[entry.name] = uses.get(entry.name, 0) + 1
        folder = folders.setdefault((entry.name.rpartition(b"/")[0], use), len(folders))
        yield entry.renamed(b"%b/%d/%b" % (top, folder, base_name(entry.name)))


def _snapshots_touching(store: ArchiveStore, rows: list[LogRow], names: Sequence[str]) -> set[int]:
    entries = {entry.name: entry for entry in store.catalog}
    # An entry for every name that there has been, by which NAMEs are looked up.
    ever = dict(entries)
    touched: dict[int, set[bytes]] = {row.number: set() for row in rows}
    for row, edit in edits_backwards(store, rows[1:], entries):
        for entry in (*edit.removed, *edit.added):
            touched[row.number].add(entry.name)
            ever.setdefault(entry.name, entry)
    touched[rows[0].number] = set(entries)
    wanted = {entry.name for entry in select_entries(store.with_entries(ever.values()), names)}
    return {number for number, own in touched.items() if not wanted.isdisjoint(own)}


def _looks_the_same(store: ArchiveStore, change: EntryChange) -> bool:
    """Whether a file was stored again with the same bytes, time and mode."""
    old, new = change.old, change.new
    assert old and new
    if old.visible_fields != new.visible_fields:
        return False
    if old.data_key == new.data_key:
        return True
    # The checksums are too short to prove it.
    from hrlzfs._read.reader import Reader

    reader = Reader(store)
    pairs = zip(*map(reader.stream, with_unique_names([old, new])), strict=True)
    return all(one == other for one, other in pairs)
