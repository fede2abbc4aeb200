"""What an archive shows beneath a folder of changes: stored files as marked, and virtual files.

A virtual file is looked for among the names as they are now. So it follows a renamed file, and is
gone once its file is changed or removed. A stored index goes too when its genome is changed.
"""

import contextlib
import functools
import stat
from collections.abc import Callable, Iterator

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._changes.changes_folder import ChangesFolder
from hrlzfs._changes.path_edits import joined
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._limits import MAX_NAME_PART_BYTES
from hrlzfs._mount.archive_view import ArchiveFile, ArchiveView
from hrlzfs._read.path_resolution import GZIP_SUFFIXES, TABIX_SUFFIXES, original_name
from hrlzfs._read.stored_indexes import INDEX_SUFFIXES, indexed_files, is_stale, looks_like_index
from hrlzfs._read.virtual_files import (
    BGZF,
    GZI,
    VirtualFile,
    may_be_genome,
    may_be_virtual_file,
    virtual_file_paths,
)

_CACHED_CHECKS = 256


class LowerLayer:
    def __init__(
        self,
        view: ArchiveView,
        changes: ChangesFolder,
        is_being_overwritten: Callable[[bytes], bool],
    ) -> None:
        """`is_being_overwritten` says whether whoever truncated a file is still writing it."""
        self._view, self._changes = view, changes
        self._is_being_overwritten = is_being_overwritten
        self._is_stale = functools.lru_cache(_CACHED_CHECKS)(self._check_index)

    def find(self, path: bytes) -> ArchiveFile | None:
        """What would show at a path if nothing plain stood there."""
        stored = self._stored(path)
        if stored and (stored.type != stat.S_IFREG or not path.endswith(INDEX_SUFFIXES)):
            return stored
        is_outdated = bool(stored and self._has_lost_its_genome(path, self._view.entry_of(stored)))
        if stored and not is_outdated and not path.endswith(b".gzi"):
            return stored
        names = _Names(self._view, self._changes, path, *self._still_behind_original_name(path))
        if virtual_file := self._virtual_file(path, names):
            return self._view.file_of(virtual_file)
        if is_outdated:
            # For good, or it would come back when the genome is removed, and stop `rm -r`.
            with contextlib.suppress(OSError):
                self._changes.hide(path)
            return None
        return stored

    def original_name_at(self, path: bytes) -> bytes | None:
        """The old name of the file that is stored at a path, even under a plain one."""
        stored = self._stored(path)
        suffix = (
            self._view.entry_of(stored).suffix_or_target
            if stored and stored.type == stat.S_IFREG
            else b""
        )
        return path + suffix if suffix.lower() in GZIP_SUFFIXES else None

    def names(self, folder: bytes, stored: ArchiveFile | None) -> list[bytes]:
        """Those of stored files and folders. `stored` is the folder's own stored part."""
        marked = self._changes.path_edits.names_in(folder)
        names = (
            [name for name in self._view.names(stored.inode) if name not in marked]
            if stored
            else []
        )
        return names + [name for name, is_shown in marked.items() if is_shown]

    def as_listed(self, folder: bytes, names: list[bytes]) -> list[bytes]:
        """The names, with the virtual files that the mount's flags ask for."""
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
        if index is None or names[index].has_both_names:
            return None
        return self._original_name(names, names[index].renamed(path))

    def file_behind(self, name: bytes, file: ArchiveFile) -> bytes | None:
        """The inverse: the name of the stored file that an old name stands for."""
        virtual_file = self._view.virtual_file_at(file.inode)
        if not (self._view.original_names and virtual_file and virtual_file.kind == BGZF):
            return None
        return (
            None
            if self._view.catalog[virtual_file.owner].has_both_names
            else name.rpartition(b".")[0]
        )

    def would_keep_original_name(self, file: ArchiveFile, path: bytes) -> bool:
        """Whether the file behind an old name would be found under this one after a move."""
        virtual_file = self._view.virtual_file_at(file.inode)
        assert virtual_file
        entry = self._view.catalog[virtual_file.owner].renamed(path.rpartition(b".")[0])
        is_name = entry.name.rpartition(b"/")[2].strip(b".")
        return (
            bool(is_name) and self._original_name(_Names(self._view, self._changes), entry) == path
        )

    def _stored(self, path: bytes) -> ArchiveFile | None:
        stored_name = self._changes.path_edits.stored_name(path)
        return self._view.stored(stored_name) if stored_name else None

    def _still_behind_original_name(self, path: bytes) -> list[bytes]:
        """For an old name or its index: the plain file that doesn't take that name away, if any.

        That is so while the plain file has the stored bytes, and while it is being overwritten,
        since `zcat g.fa.gz > g.fa` empties g.fa before it opens g.fa.gz.
        """
        packed = path.removesuffix(b".fai").removesuffix(b".gzi")
        own = packed.rpartition(b".")[0]
        if self._view.original_names or not packed.lower().endswith(GZIP_SUFFIXES):
            return []
        if not (stored := self._stored(own)) or self.original_name_at(own) != packed:
            return []
        entry = self._view.entry_of(stored)
        stays = self._is_being_overwritten(own) or self._changes.files.has_bytes_of(own, entry)
        return [own] * stays

    def _has_lost_its_genome(self, path: bytes, index: Entry) -> bool:
        """Whether a stored index now stands beside other bytes than it describes."""
        before = {one.content_key: one for _, one in indexed_files(self._view.catalog, index.name)}
        names = _Names(self._view, self._changes)
        known, has_others = [], False
        for _, genome in indexed_files(names, path):
            if genome in names.upper:
                same = functools.partial(self._changes.files.has_bytes_of, genome.name)
                copied = list(filter(same, before.values()))
                known += copied
                has_others |= not copied
            else:
                known.append(genome)
        if not has_others and all(genome.content_key in before for genome in known):
            return False
        return self._is_stale(index, *known)

    def _check_index(self, index: Entry, *genomes: Entry) -> bool:
        """With no stored genome to check it against, an index counts as stale."""
        content = b"".join(self._view.reader.stream(index))
        if not genomes:
            return looks_like_index(index.name, content)
        return is_stale(self._view.reader, index.name, content, genomes)

    def _original_name(self, names: "_Names", entry: Entry) -> bytes | None:
        """Unless that name has been removed."""
        old = original_name(names, entry)
        return None if old is None or self._changes.path_edits.is_hidden(old) else old

    def _virtual_file(self, path: bytes, names: "_Names") -> VirtualFile | None:
        if not may_be_virtual_file(path) or self._changes.path_edits.is_hidden(path):
            return None
        return self._view.virtual_files.find(path, names)

    def _listing(self, path: bytes) -> Iterator[bytes]:
        """Virtual files come first, since `rm -r` would miss them once their file has gone."""
        names, original = _Names(self._view, self._changes), self._view.original_names
        index = names.find(path)
        if index is None or index < 0:
            yield path
            return
        entry = names[index].renamed(path)
        packed = original and self._original_name(names, entry) is not None
        try:
            for kind in (*self._view.listed, BGZF):
                for own in virtual_file_paths(names, entry, kind, original):
                    if kind in (BGZF, GZI) and not packed:
                        continue
                    if names.find(own) is None and self._virtual_file(own, names) == (index, kind):
                        yield own
                        break
        except DamagedArchiveError:
            packed = False  # The rest of the folder should still list.
        if entry.has_both_names or not packed:
            yield path


class _Names:
    """The names as they are now, for one search. A plain file gets an index below 0."""

    def __init__(self, view: ArchiveView, changes: ChangesFolder, *ignored: bytes) -> None:
        """Plain files at the `ignored` paths don't count."""
        self._ignored = ignored
        self._catalog, self._path_edits, self._files = (
            view.catalog,
            changes.path_edits,
            changes.files,
        )
        self.upper: list[Entry] = []

    def __getitem__(self, index: int) -> Entry:
        return self._catalog[index] if index >= 0 else self.upper[~index]

    def find(self, name: bytes) -> int | None:
        counts = name not in self._ignored and len(name.rpartition(b"/")[2]) <= MAX_NAME_PART_BYTES
        # A tabix index that was made on the mount fits the old name's blocks, and doesn't oust it.
        counts = counts and not name.endswith(TABIX_SUFFIXES)
        status = self._files.status(name) if counts else None
        if status is None:
            stored_name = self._path_edits.stored_name(name)
            return self._catalog.find(stored_name) if stored_name else None
        if stat.S_ISDIR(status.st_mode):
            return None
        target = self._files.target(name) if stat.S_ISLNK(status.st_mode) else b""
        self.upper.append(
            Entry(
                name,
                0,
                0,
                kind=EntryKind.LINK if target else EntryKind.PLAIN,
                suffix_or_target=target,
            )
        )
        return -len(self.upper)

    def names_starting(self, prefix: bytes) -> list[bytes]:
        """Within one folder. There are none if a plain genome could be the one that is meant."""
        folder, _, start = prefix.rpartition(b"/")
        upper = self._files.names(folder) if self._files.status(folder) else []
        if any(name.startswith(start) and may_be_genome(name[len(start) :]) for name in upper):
            return []
        names = {*upper, *self._path_edits.names_in(folder)}
        if (stored_name := self._path_edits.stored_name(folder)) is not None:
            cut = len(joined(stored_name, b""))
            names.update(
                name[cut:] for name in self._catalog.names_starting(joined(stored_name, start))
            )
        return [joined(folder, name) for name in sorted(names) if name.startswith(start)]
