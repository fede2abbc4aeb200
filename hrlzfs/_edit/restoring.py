"""`restore`: a new snapshot with an earlier one's files. Their data is still there, so no numpy."""

import os
from collections.abc import Sequence

from hrlzfs._archive.catalog import Catalog
from hrlzfs._archive.catalog_edit import CatalogEdit, EntryChange, changes_between, edit_between
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.snapshots import snapshot_at
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.transaction import NO_OPTIONS, EditOptions, editing
from hrlzfs._archive.when import When
from hrlzfs._build.stale_indexes import drop_stale_indexes
from hrlzfs._errors import InputError, UnknownNameError
from hrlzfs._inputs.paths import folders_of
from hrlzfs._printable import printable
from hrlzfs._read.lookup import select_entries


def restore_snapshot(
    path: str, names: Sequence[str], at: When, options: EditOptions = NO_OPTIONS
) -> list[EntryChange]:
    """Make all files as they were at a snapshot, or bring back only those that the NAMEs meant.

    With NAMEs no file is removed. Returns what has changed.
    """
    with editing(path, "restore", options) as transaction:
        store = transaction.store
        then = snapshot_at(store, at)
        edit = (
            _bringing_back(store, then, names)
            if names
            else edit_between(store.catalog, then.catalog)
        )
        if not options.dry_run:
            transaction.write(edit)
            if names:
                restored = [entry.name for entry in edit.added]
                drop_stale_indexes(transaction, restored, given=restored)
            transaction.commit()
    return changes_between(edit.removed, edit.added)


def _bringing_back(now: ArchiveStore, then: ArchiveStore, names: Sequence[str]) -> CatalogEdit:
    try:
        wanted = {entry.name: entry for entry in select_entries(then, names)}
    except UnknownNameError as error:
        raise UnknownNameError(f"at snapshot {then.manifest.snapshot}, {error}") from None
    for folder in folders_of(wanted):
        if _entry(now.catalog, folder):
            raise _in_the_way(now, folder, "is a file now, and must be a folder")
        # A folder that has gone comes back with its mode, which may keep users out.
        if not _entry(now.catalog, folder + b"/") and (old := _entry(then.catalog, folder + b"/")):
            wanted[old.name] = old
    for name in wanted:
        if now.catalog.has_prefix(name + b"/"):
            raise _in_the_way(now, name, "is a folder now, and must be a file")
    present = filter(None, (_entry(now.catalog, name) for name in wanted))
    return edit_between(present, wanted.values())


def _entry(catalog: Catalog, name: bytes) -> Entry | None:
    index = catalog.find(name)
    return None if index is None else catalog[index]


def _in_the_way(store: ArchiveStore, name: bytes, cause: str) -> InputError:
    return InputError(
        f"{store.path}: {printable(os.fsdecode(name))} {cause}; move or remove it first"
    )
