"""Opens an archive as it was at any of its snapshots."""

import contextlib
from collections.abc import Iterator, Sequence

from hrlzfs._archive.catalog_edit import CatalogEdit, entry_totals
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.log import LogRow, read_log
from hrlzfs._archive.store import READ_ERRORS, ArchiveStore
from hrlzfs._archive.undo import Undo, decode_undo
from hrlzfs._archive.when import When, find_snapshot, parse_time
from hrlzfs._errors import DamagedArchiveError, UnknownNameError
from hrlzfs._io.opening import open_byte_source
from hrlzfs._lru import CacheBudget
from hrlzfs._pack.last_pack import surviving_packs
from hrlzfs._progress import warn


class LatestLostError(DamagedArchiveError):
    """The latest snapshot can't be read, but earlier ones can."""


def open_snapshot(
    path: str, when: When | None = None, budget: CacheBudget | None = None
) -> ArchiveStore:
    """Open the snapshot that WHEN stands for, or else the latest. Raises ArchiveError."""
    with contextlib.ExitStack() as undo:
        store = undo.enter_context(open_history(path, when, budget))
        found = store if when is None else snapshot_at(store, when)
        undo.pop_all()
        return found


def open_history(
    path: str, when: When | None = None, budget: CacheBudget | None = None
) -> ArchiveStore:
    """Open an archive's latest snapshot, in order to get at WHEN. Raises ArchiveError.

    If the last packs are damaged, and WHEN lies before them, this warns and opens the last sound
    pack instead. An earlier snapshot is never given in place of the latest.
    """
    with contextlib.ExitStack() as undo:
        try:
            store = undo.enter_context(ArchiveStore(path, budget))
            if when is not None:
                read_log(store)
        except DamagedArchiveError as error:
            undo.close()
            if not (survivor := _last_readable(path, budget)):
                raise
            store, last = undo.enter_context(survivor), survivor.manifest.snapshot
            if when is None or not _surely_has(store, when):
                raise LatestLostError(
                    f"{error}; --at can still read up to snapshot {last}"
                ) from error
            warn(f"{error}; only the snapshots up to {last} can be read")
        undo.pop_all()
        return store


def snapshot_at(store: ArchiveStore, when: When) -> ArchiveStore:
    """The snapshot of an open archive that WHEN stands for. Both share one open file."""
    rows = read_log(store)
    return snapshot_of(store, rows, find_snapshot(when, rows, store.manifest.tags, store.path))


def snapshot_of(store: ArchiveStore, rows: Sequence[LogRow], wanted: LogRow) -> ArchiveStore:
    """The snapshot of one of the `rows` of an open archive's log."""
    if wanted.number == store.manifest.snapshot:
        return store
    # A pack has the whole catalog of its own time, so fewer edits need undoing from there.
    numbers = [pack.snapshot for pack in store.manifest.packs]
    nearest = min((number for number in numbers if number >= wanted.number), default=None)
    if nearest is not None:
        with contextlib.suppress(DamagedArchiveError):
            earlier = store.as_of_pack(len(numbers) - 1 - numbers[::-1].index(nearest))
            return earlier if nearest == wanted.number else _undone(earlier, rows, wanted)
    return _undone(store, rows, wanted)


def edits_backwards(
    store: ArchiveStore, rows: Sequence[LogRow], entries: dict[bytes, Entry]
) -> Iterator[tuple[LogRow, CatalogEdit]]:
    """Undo the edits of some rows, from the last to the first, and yield each with its row.

    `entries` is the catalog at the last row, by name, and is changed as that goes on.
    """
    store.prefetch((offset, offset + size) for row in rows for offset, size in row.undo)
    for row in reversed(rows):
        for record in reversed(undo_records(store, row)):
            with store.checking(f"the record of snapshot {row.number}"):
                edit = record.apply(entries)
            yield row, edit


def undo_records(store: ArchiveStore, row: LogRow) -> list[Undo]:
    with store.checking(f"the record of snapshot {row.number}"):
        return [decode_undo(store.read(*location), store.manifest) for location in row.undo]


def _undone(store: ArchiveStore, rows: Sequence[LogRow], wanted: LogRow) -> ArchiveStore:
    entries = {entry.name: entry for entry in store.catalog}
    later = [row for row in rows if wanted.number < row.number <= store.manifest.snapshot]
    for _ in edits_backwards(store, later, entries):
        pass
    manifest = store.manifest._replace(
        sections=store.manifest.sections[: wanted.sections],
        totals=store.manifest.totals | entry_totals(list(entries.values())),
        all_files=wanted.all_files,
        snapshot=wanted.number,
    )
    return store.with_entries(entries.values(), manifest)


def _surely_has(survivor: ArchiveStore, when: When) -> bool:
    """Whether WHEN stands for one of the snapshots that are left of a damaged archive."""
    rows = read_log(survivor)
    try:
        find_snapshot(when, rows, survivor.manifest.tags, survivor.path)
    except UnknownNameError:
        return False
    # A later time may mean a snapshot that is lost.
    return (parse_time(str(when)) or 0) <= (rows[-1].time or 0)


def _last_readable(path: str, budget: CacheBudget | None) -> ArchiveStore | None:
    """Open a damaged archive as of the last of its earlier packs whose log can be read."""
    with contextlib.closing(open_byte_source(path)) as source, contextlib.suppress(*READ_ERRORS):
        for trailer in surviving_packs(source):
            with contextlib.suppress(DamagedArchiveError), contextlib.ExitStack() as undo:
                store = undo.enter_context(ArchiveStore(path, budget, trailer))
                read_log(store)
                undo.pop_all()
                return store
    return None
