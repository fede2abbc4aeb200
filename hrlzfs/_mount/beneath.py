"""What an archive shows beneath a folder of changes: stored files as marked, and companions.

A companion is looked for among the names as they are now. So it follows a renamed file, and is
gone once its file is changed or removed.
"""

import stat
from collections.abc import Iterator

from hrlzfs._changes.changes import Changes
from hrlzfs._changes.marks import joined
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._limits import MAX_NAME_PART_BYTES
from hrlzfs._mount.view import Node, View
from hrlzfs._read.companions import (
    GZI,
    PACKED,
    Companion,
    companion_paths,
    may_be_companion,
    may_be_genome,
)
from hrlzfs._read.lookup import TABIX_SUFFIXES, old_name
from hrlzfs._store.entry import Entry, Form


class Beneath:
    def __init__(self, view: View, changes: Changes) -> None:
        self._view, self._changes = view, changes

    def find(self, path: bytes) -> Node | None:
        """What would show at a path if nothing plain stood there."""
        source = self._changes.marks.source(path)
        stored = self._view.stored(source) if source else None
        if stored and (stored.is_folder or not path.endswith(b".gzi")):
            return stored
        companion = self._companion(path, _Names(self._view, self._changes, path))
        return self._view.node_of(companion) if companion else stored

    def names(self, folder: bytes, stored: Node | None) -> list[bytes]:
        """Those of stored files and folders. `stored` is the folder's own stored part."""
        marked = self._changes.marks.names_in(folder)
        names = (
            [name for name in self._view.names(stored.inode) if name not in marked]
            if stored
            else []
        )
        return names + [name for name, has_source in marked.items() if has_source]

    def as_listed(self, folder: bytes, names: list[bytes]) -> list[bytes]:
        """The names, with the companions that the mount's flags ask for."""
        if not (self._view.listed or self._view.original_names):
            return names
        start = len(joined(folder, b""))
        paths = (path for name in names for path in self._listing(joined(folder, name)))
        return [path[start:] for path in paths if len(path) - start <= MAX_NAME_PART_BYTES]

    def listed_instead(self, path: bytes) -> bytes | None:
        """With --original-names: the old name that is all there is to see of a stored file."""
        if not self._view.original_names:
            return None
        names = _Names(self._view, self._changes)
        index = names.find(path)
        if index is None or names[index].has_twin:
            return None
        return self._old_name(names, names[index].renamed(path))

    def file_behind(self, name: bytes, node: Node) -> bytes | None:
        """The inverse: the name of the stored file that an old name stands for."""
        companion = self._view.companion_at(node.inode)
        if not (self._view.original_names and companion and companion.kind == PACKED):
            return None
        return None if self._view.catalog[companion.owner].has_twin else name.rpartition(b".")[0]

    def would_keep_old_name(self, node: Node, path: bytes) -> bool:
        """Whether the file behind an old name would be found under this one after a move."""
        companion = self._view.companion_at(node.inode)
        assert companion
        entry = self._view.catalog[companion.owner].renamed(path.rpartition(b".")[0])
        is_name = entry.name.rpartition(b"/")[2].strip(b".")
        return bool(is_name) and self._old_name(_Names(self._view, self._changes), entry) == path

    def _old_name(self, names: "_Names", entry: Entry) -> bytes | None:
        """Unless that name has been removed."""
        old = old_name(names, entry)
        return None if old is None or self._changes.marks.is_hidden(old) else old

    def _companion(self, path: bytes, names: "_Names") -> Companion | None:
        if not may_be_companion(path) or self._changes.marks.is_hidden(path):
            return None
        return self._view.companions.find(path, names)

    def _listing(self, path: bytes) -> Iterator[bytes]:
        """Companions come first, since `rm -r` would miss them once their file has gone."""
        names, original = _Names(self._view, self._changes), self._view.original_names
        index = names.find(path)
        if index is None or index < 0:
            yield path
            return
        entry = names[index].renamed(path)
        packed = original and self._old_name(names, entry) is not None
        try:
            for kind in (*self._view.listed, PACKED):
                for own in companion_paths(names, entry, kind, original):
                    if kind in (PACKED, GZI) and not packed:
                        continue
                    if names.find(own) is None and self._companion(own, names) == (index, kind):
                        yield own
                        break
        except DamagedArchiveError:
            packed = False  # The rest of the folder should still list.
        if entry.has_twin or not packed:
            yield path


class _Names:
    """The names as they are now, for one search. A plain file gets an index below 0."""

    def __init__(self, view: View, changes: Changes, lifted: bytes = b"") -> None:
        """A plain file at `lifted` doesn't count."""
        self._lifted = lifted
        self._catalog, self._marks, self._files = view.catalog, changes.marks, changes.files
        self._plain: list[Entry] = []

    def __getitem__(self, index: int) -> Entry:
        return self._catalog[index] if index >= 0 else self._plain[~index]

    def find(self, name: bytes) -> int | None:
        counts = name != self._lifted and len(name.rpartition(b"/")[2]) <= MAX_NAME_PART_BYTES
        # A tabix index that was made on the mount fits the old name's blocks, and doesn't oust it.
        counts = counts and not name.endswith(TABIX_SUFFIXES)
        status = self._files.status(name) if counts else None
        if status is None:
            source = self._marks.source(name)
            return self._catalog.find(source) if source else None
        if stat.S_ISDIR(status.st_mode):
            return None
        target = self._files.target(name) if stat.S_ISLNK(status.st_mode) else b""
        self._plain.append(Entry(name, 0, 0, form=Form.LINK if target else Form.PLAIN, note=target))
        return -len(self._plain)

    def names_starting(self, prefix: bytes) -> list[bytes]:
        """Within one folder. There are none if a plain genome could be the one that is meant."""
        folder, _, start = prefix.rpartition(b"/")
        plain = self._files.names(folder) if self._files.status(folder) else []
        if any(name.startswith(start) and may_be_genome(name[len(start) :]) for name in plain):
            return []
        names = {*plain, *self._marks.names_in(folder)}
        if (source := self._marks.source(folder)) is not None:
            cut = len(joined(source, b""))
            names.update(name[cut:] for name in self._catalog.names_starting(joined(source, start)))
        return [joined(folder, name) for name in sorted(names) if name.startswith(start)]
