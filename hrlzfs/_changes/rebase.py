"""Carrying a folder of changes over to a newer version of its archive.

The journal refers to stored files by name, but a rename or removal on the mount was meant for the
bytes that the mount showed. An edit of the archive can give such a name other bytes, or none. The
result here is that of doing things in order: first the changes on the mount, and then the edit.

- A file that the archive has gained or replaced shows under its own name, with its own mode and
  time.
- A file that was renamed on the mount keeps its bytes. If the archive no longer lists them, they
  are copied out of its stream, where they stay until `repack`.
"""

import collections
import stat
from collections.abc import Iterable
from typing import NamedTuple

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._changes.path_edits import NO_METADATA_EDIT, MetadataEdit, PathEdits
from hrlzfs._changes.upper_files import StatsByPath, is_in_the_way
from hrlzfs._inputs.paths import folders_of


class NewPathEdits(NamedTuple):
    """Path edits that name each moved file singly, so that none can apply to a newer file."""

    # Each folder before what it holds.
    hidden: list[bytes]
    # By path: the name in the archive.
    moved: dict[bytes, bytes]
    metadata_edits: dict[bytes, MetadataEdit]


class Rebase:
    """The plan for adapting changes that were made to the entries `old` to the entries `new`.

    Nothing is written here. `upper` lists the upper layer, and `gained` has the entries that are
    new.
    """

    def __init__(
        self, old: Iterable[Entry], new: Iterable[Entry], path_edits: PathEdits, upper: StatsByPath
    ) -> None:
        self._path_edits, self._upper, self._path_of = path_edits, upper, path_edits.path_finder()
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
            mode, _, mtime_ns = self._path_edits.metadata_edit(path).applied_to(
                entry.mode, 0, entry.mtime_ns
            )
            found[path] = entry._replace(mode=mode, mtime_ns=mtime_ns)
        return found

    def conflict(self) -> bytes | None:
        """The name of a gained entry whose path is taken on the mount, if there is one."""
        is_folder = {path: stat.S_ISDIR(status.st_mode) for path, status in self._upper.items()}
        is_folder |= dict.fromkeys(self.moved_folders, True)
        is_folder |= dict.fromkeys(self._moved([*self._kept, *self._lost]).values(), False)
        for entry in sorted(self.gained, key=lambda entry: entry.kind == EntryKind.FOLDER):
            if is_in_the_way(entry.name, is_folder.get):
                return entry.name
        return None

    def is_needed(self) -> bool:
        """Whether the path edits as they are would mean something else with the new entries."""
        path_edits, names = self._path_edits, (entry.name.rstrip(b"/") for entry in self.gained)
        lost = filter(None, map(self._path_of, self._lost))
        return bool(path_edits) and bool(
            any(
                self._path_of(name) != name or path_edits.metadata_edit(name) != NO_METADATA_EDIT
                for name in names
            )
            or any(
                path_edits.stored_name(path) != path
                or path_edits.metadata_edit(path) != NO_METADATA_EDIT
                for path in lost
            )
            or self._moved(self._old_folders - self._new_folders)
        )

    def new_path_edits(self) -> NewPathEdits:
        """The edits to use once `moved_folders` and `moved_and_lost` have been copied up."""
        paths = {name: self._path_of(name) for name in self._kept}
        unmoved = {name for name, path in paths.items() if path == name}
        unmoved.update(entry.name for entry in self.gained)
        staying = self._old_folders & self._new_folders
        unmoved.update(name + b"/" for name in staying if self._path_of(name) == name)
        shown = unmoved | folders_of(unmoved)
        # The path edits may also hide the names of virtual files, which have no entry.
        hidden = {*paths, *self._new_folders, *self._path_edits.hidden_paths()} - shown
        moved = {path: name for name, path in self._moved(self._kept).items()}
        metadata_edits = {
            path: self._path_edits.metadata_edit(path) for path in filter(None, paths.values())
        }
        metadata_edits |= self._metadata_of_renamed()
        return NewPathEdits(
            sorted(hidden),
            moved,
            {path: one for path, one in metadata_edits.items() if one != NO_METADATA_EDIT},
        )

    def _compare(self) -> tuple[list[Entry], set[bytes], list[bytes]]:
        """The new entries, the names of the files in both versions, and those of the lost ones."""
        gained, kept = [], set()
        for name, entry in self._new.items():
            if entry.kind == EntryKind.FOLDER:
                if name[:-1] not in self._old_folders:
                    gained.append(entry)
            elif name in self._old and _identity(self._old[name]) == _identity(entry):
                kept.add(name)
            else:
                gained.append(entry)
        lost = [name for name in self._old if not name.endswith(b"/") and name not in kept]
        return gained, kept, lost

    def _moved(self, names: Iterable[bytes]) -> dict[bytes, bytes]:
        """By name: the path of each that shows somewhere else on the mount."""
        return {name: path for name in names if (path := self._path_of(name)) and path != name}

    def _metadata_of_renamed(self) -> dict[bytes, MetadataEdit]:
        """By new name: the metadata edits of the files that `hrlzfs mv` has renamed since."""
        arrivals = collections.defaultdict(list)
        for entry in self.gained:
            arrivals[_identity(entry)].append(entry.name)
        return {
            new_name: metadata
            for name in self._lost
            if self._path_of(name) == name and name not in self._upper
            if (metadata := self._path_edits.metadata_edit(name)) != NO_METADATA_EDIT
            for new_name in arrivals[_identity(self._old[name])]
        }


def _identity(entry: Entry) -> tuple[int, int, int, bool]:
    """What `mv` and `repack` keep of a file, and replacing it doesn't."""
    return *entry.content_key, entry.mtime_ns, entry.is_file
