"""Carrying a folder of changes over to a newer version of its archive.

A mark refers to a stored file by name, but stands for the bytes that the mount showed. An edit of
the archive can give that name other bytes, or none. The result here is that of doing things in
the order in which they were done: first the changes on the mount, and then the edit.

- A file that the archive has gained or replaced shows under its own name, untouched by any mark.
- A file that was renamed on the mount keeps its bytes. If the archive no longer lists them, they
  are copied out of its stream, where they stay until `repack`.
"""

import collections
import stat
from collections.abc import Iterable
from typing import NamedTuple

from hrlzfs._changes.files import Statuses, is_in_the_way
from hrlzfs._changes.marks import UNTOUCHED, Marks, Touch
from hrlzfs._store.catalog import folders_of
from hrlzfs._store.entry import Entry, Form


class NewMarks(NamedTuple):
    """Marks that name every moved file by itself, so that none can catch a newer file."""

    # Each folder before what it holds.
    hidden: list[bytes]
    # By path: the name in the archive.
    moved: dict[bytes, bytes]
    touched: dict[bytes, Touch]


class Rebase:
    """What must be done to changes that were made to the entries `old`, to suit the entries `new`.

    Nothing is written here. `plain` has the files in the folder of changes.
    """

    def __init__(
        self, old: Iterable[Entry], new: Iterable[Entry], marks: Marks, plain: Statuses
    ) -> None:
        self._marks, self._plain, self._place = marks, plain, marks.placer()
        self._old, self._new = ({entry.name: entry for entry in own} for own in (old, new))
        self._old_folders, self._new_folders = folders_of(self._old), folders_of(self._new)
        self.gained, self._kept, self._lost = self._compare()

    @property
    def moved_folders(self) -> dict[bytes, Entry | None]:
        """By its path on the mount: each stored folder that has moved, and its entry if any."""
        paths = self._moved(self._old_folders)
        return {path: self._old.get(name + b"/") for name, path in paths.items()}

    @property
    def moved_and_lost(self) -> dict[bytes, Entry]:
        """By its path on the mount: each moved file that the archive no longer lists."""
        found = {}
        for name, path in self._moved(self._lost).items():
            entry = self._old[name]
            mode, _, mtime_ns = self._marks.touch_of(path).over(entry.mode, 0, entry.mtime_ns)
            found[path] = entry._replace(mode=mode, mtime_ns=mtime_ns)
        return found

    def conflict(self) -> bytes | None:
        """The name of a new entry whose place is taken by something of the changes."""
        is_folder = {path: stat.S_ISDIR(status.st_mode) for path, status in self._plain.items()}
        is_folder |= dict.fromkeys(self.moved_folders, True)
        is_folder |= dict.fromkeys(self._moved([*self._kept, *self._lost]).values(), False)
        for entry in sorted(self.gained, key=lambda entry: entry.form == Form.FOLDER):
            if is_in_the_way(entry.name, is_folder.get):
                return entry.name
        return None

    def is_needed(self) -> bool:
        """Whether the marks as they are would mean something else with the new entries."""
        marks, names = self._marks, (entry.name.rstrip(b"/") for entry in self.gained)
        lost = filter(None, map(self._place, self._lost))
        return bool(marks) and bool(
            any(self._place(name) != name or marks.touch_of(name) != UNTOUCHED for name in names)
            or any(marks.source(path) != path or marks.touch_of(path) != UNTOUCHED for path in lost)
            or self._moved(self._old_folders - self._new_folders)
        )

    def new_marks(self) -> NewMarks:
        """They hold once `moved_folders` and `moved_and_lost` are plain folders and files."""
        paths = {name: self._place(name) for name in self._kept}
        unmoved = {name for name, path in paths.items() if path == name}
        unmoved.update(entry.name for entry in self.gained)
        staying = self._old_folders & self._new_folders
        unmoved.update(name + b"/" for name in staying if self._place(name) == name)
        shown = unmoved | folders_of(unmoved)
        # The marks may also hide the names of virtual files, which have no entry.
        hidden = {*paths, *self._new_folders, *self._marks.hidden_paths()} - shown
        moved = {path: name for name, path in self._moved(self._kept).items()}
        touched = {path: self._marks.touch_of(path) for path in filter(None, paths.values())}
        touched |= self._touches_of_renamed()
        return NewMarks(
            sorted(hidden), moved, {path: one for path, one in touched.items() if one != UNTOUCHED}
        )

    def _compare(self) -> tuple[list[Entry], set[bytes], list[bytes]]:
        """The new entries, the names of the files in both versions, and those of the lost ones."""
        gained, kept = [], set()
        for name, entry in self._new.items():
            if entry.form == Form.FOLDER:
                gained += [entry] * (name[:-1] not in self._old_folders)
            elif name in self._old and _identity(self._old[name]) == _identity(entry):
                kept.add(name)
            else:
                gained.append(entry)
        lost = [name for name in self._old if not name.endswith(b"/") and name not in kept]
        return gained, kept, lost

    def _moved(self, names: Iterable[bytes]) -> dict[bytes, bytes]:
        """By name: the path of each that shows somewhere else on the mount."""
        return {name: path for name in names if (path := self._place(name)) and path != name}

    def _touches_of_renamed(self) -> dict[bytes, Touch]:
        """A mode or time that was set on the mount follows a file that `hrlzfs mv` has renamed."""
        arrivals = collections.defaultdict(list)
        for entry in self.gained:
            arrivals[_identity(entry)].append(entry.name)
        return {
            new_name: touch
            for name in self._lost
            if self._place(name) == name and name not in self._plain
            if (touch := self._marks.touch_of(name)) != UNTOUCHED
            for new_name in arrivals[_identity(self._old[name])]
        }


def _identity(entry: Entry) -> tuple[int, int, int, bool]:
    """What `mv` and `repack` keep of a file, and replacing it doesn't."""
    return *entry.content_key, entry.mtime_ns, entry.is_file
