"""What an edit does to the catalog, and how two lists of entries differ."""

import collections
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from hrlzfs._archive.entry import Entry, EntryKind

ADDED, MODIFIED, DELETED, RENAMED = "AMDR"


class EncodedPage(NamedTuple):
    """An encoded page of the catalog."""

    first_name: bytes
    files: int
    data: bytes


class FolderMove(NamedTuple):
    """A folder's move to a path where there was nothing. Both paths end with a slash."""

    old: bytes
    new: bytes
    # By number: the pages that lie wholly in the folder, as they are now to be.
    pages: Mapping[int, EncodedPage]
    # How many files and links move, on those pages and on others.
    files: int


class CatalogEdit(NamedTuple):
    """What happens to a catalog. An entry that is renamed or replaced is in both lists."""

    removed: Sequence[Entry] = ()
    added: Sequence[Entry] = ()
    # Of the new entries' bytes, how many the stream didn't hold before.
    added_bytes: int = 0
    # Set if the edit is just this. The lists then leave out the entries on its pages.
    folder_move: FolderMove | None = None


class EntryChange(NamedTuple):
    """A file or link that is ADDED, MODIFIED, DELETED or RENAMED."""

    status: str
    old: Entry | None
    new: Entry | None

    @property
    def name(self) -> bytes:
        """The name that it had, or if it is new, that it has."""
        entry = self.old or self.new
        assert entry
        return entry.name


def changes_between(before: Iterable[Entry], after: Iterable[Entry]) -> list[EntryChange]:
    """Compare two catalogs, or the two sides of an edit. Folders are left out.

    A file is renamed if its name is gone and a new name has its very data.
    """
    old, new = (
        {entry.name: entry for entry in side if entry.kind != EntryKind.FOLDER}
        for side in (before, after)
    )
    changes = [
        EntryChange(MODIFIED, old[name], new[name])
        for name in old.keys() & new.keys()
        if old[name] != new[name]
    ]
    gone = collections.defaultdict[Hashable, list[Entry]](list)
    for name in sorted(old.keys() - new.keys(), reverse=True):
        gone[_rename_key(old[name])].append(old[name])
    for name in sorted(new.keys() - old.keys()):
        same = gone.get(_rename_key(new[name]))
        changes.append(
            EntryChange(RENAMED if same else ADDED, same.pop() if same else None, new[name])
        )
    changes += (EntryChange(DELETED, entry, None) for same in gone.values() for entry in same)
    return sorted(changes, key=lambda change: change.name)


def count_changes(edit: CatalogEdit) -> tuple[int, int, int]:
    """How many files and links an edit adds, changes and removes. A rename is a change."""
    if edit.folder_move:
        return 0, edit.folder_move.files, 0
    added, removed = (
        len(side) - [entry.kind for entry in side].count(EntryKind.FOLDER)
        for side in (edit.added, edit.removed)
    )
    if not (added and removed):
        return added, 0, removed
    counts = collections.Counter(one.status for one in changes_between(edit.removed, edit.added))
    return counts[ADDED], counts[MODIFIED] + counts[RENAMED], counts[DELETED]


def edit_between(before: Iterable[Entry], after: Iterable[Entry]) -> CatalogEdit:
    """The edit that turns one catalog into another."""
    old, new = set(before), set(after)
    return CatalogEdit(sorted(old - new), sorted(new - old))


def entry_totals(entries: Sequence[Entry]) -> dict[str, int]:
    """What some entries contribute to a manifest's totals."""
    return {
        "records": sum([entry.records for entry in entries]),
        "input_bytes": sum([entry.size for entry in entries]),
        "folders": [entry.kind for entry in entries].count(EntryKind.FOLDER),
    }


def _rename_key(entry: Entry) -> Hashable:
    # All empty files have the same data, so only their times can pair them.
    return entry.data_key if entry.size else (entry.kind, entry.mtime_ns)
