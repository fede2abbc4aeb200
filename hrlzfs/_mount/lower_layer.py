"""What an archive shows beneath a folder of changes: its files as edited, and virtual files.

A virtual file, such as g.fa.fai, is looked for among the names as they are now. So it follows a
renamed file, and is gone once its file is changed or removed. A stored index goes too when its
genome is changed.

A file that was stored from g.fa.gz is g.fa, and its *original name* g.fa.gz is a virtual file. With
--original-names only the latter is listed, unless both were inputs.
"""

import contextlib
import stat
from collections.abc import Callable, Iterator

from hrlzfs._archive.catalog import Catalog
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._changes.changes_folder import ChangesFolder
from hrlzfs._changes.path_edits import joined
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._limits import MAX_NAME_PART_BYTES
from hrlzfs._lru import LruCache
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

_CACHED_CHECKS_BYTES = 1 << 18


class LowerLayer:
    """The stored and virtual files of an overlay, by their paths on the mount."""

    def __init__(
        self,
        view: ArchiveView,
        changes: ChangesFolder,
        is_being_overwritten: Callable[[bytes], bool],
    ) -> None:
        """`is_being_overwritten` says whether whoever truncated a file is still writing it."""
        self._view = view
        self._changes = changes
        self._is_being_overwritten = is_being_overwritten
        self._stale_indexes = LruCache[bool](view.cache_budget, max_bytes=_CACHED_CHECKS_BYTES)

    def find(self, path: bytes) -> ArchiveFile | None:
        """What would show at a path if no upper file stood there."""
        stored = self._find_stored(path)
        if stored and (stored.type != stat.S_IFREG or not path.endswith(INDEX_SUFFIXES)):
            return stored
        is_outdated = bool(stored and self._is_outdated(path, self._view.entry_of(stored)))
        if stored and not is_outdated and not path.endswith(b".gzi"):
            return stored
        names = self._current_names(path, self._upper_file_keeping(path))
        if virtual_file := self._find_virtual(path, names):
            return self._view.file_of(virtual_file)
        if is_outdated:
            # Hidden for good, or it would come back when the genome is removed, and stop `rm -r`.
            with contextlib.suppress(OSError):
                self._changes.hide(path)
            return None
        return stored

    def stored_names(self, path: bytes, folder: ArchiveFile | None) -> list[bytes]:
        """The names of the stored files and folders at `path`, where the stored `folder` shows."""
        edited = self._changes.path_edits.names_in(path)
        stored = self._view.stored_names(folder) if folder else ()
        unmoved = [name for name in stored if name not in edited]
        return unmoved + [name for name, is_shown in edited.items() if is_shown]

    def as_listed(self, folder: bytes, names: list[bytes]) -> list[bytes]:
        """A folder's names, with the virtual files that the mount's flags ask for."""
        if not (self._view.listed_indexes or self._view.original_names):
            return names
        start = len(joined(folder, b""))
        paths = (path for name in names for path in self._listed_for(joined(folder, name)))
        return [path[start:] for path in paths if len(path) - start <= MAX_NAME_PART_BYTES]

    def original_name_at(self, path: bytes) -> bytes | None:
        """The original name of the file that is stored at a path, even under an upper one."""
        stored = self._find_stored(path)
        suffix = (
            self._view.entry_of(stored).suffix_or_target
            if stored and stored.type == stat.S_IFREG
            else b""
        )
        return path + suffix if suffix.lower() in GZIP_SUFFIXES else None

    def sole_original_name(self, path: bytes) -> bytes | None:
        """If the stored file at a path is listed only under its original name: that name."""
        if not self._view.original_names:
            return None
        names = self._current_names()
        index = names.find(path)
        if index is None or names[index].has_both_names:
            return None
        return self._original_name(names, names[index].renamed(path))

    def is_sole_original_name(self, file: ArchiveFile) -> bool:
        """Whether this is an original name that is listed in place of its stored file."""
        virtual_file = self._view.as_virtual(file)
        if not (self._view.original_names and virtual_file and virtual_file.kind == BGZF):
            return False
        return not self._view.entry_of(file).has_both_names

    def could_be_original_name(self, file: ArchiveFile, path: bytes) -> bool:
        """Whether the virtual `file` would show at `path` if its stored file moved there too."""
        entry = self._view.entry_of(file).renamed(path.rpartition(b".")[0])
        if not entry.name.rpartition(b"/")[2].strip(b"."):
            return False
        return self._original_name(self._current_names(), entry) == path

    def _current_names(self, *ignored: bytes | None) -> "_CurrentNames":
        return _CurrentNames(self._view.catalog, self._changes, ignored)

    def _find_stored(self, path: bytes) -> ArchiveFile | None:
        stored_name = self._changes.path_edits.stored_name(path)
        return self._view.find_stored(stored_name) if stored_name else None

    def _find_virtual(self, path: bytes, names: "_CurrentNames") -> VirtualFile | None:
        if not may_be_virtual_file(path) or self._changes.path_edits.is_hidden(path):
            return None
        return self._view.virtual_files.find(path, names)

    def _original_name(self, names: "_CurrentNames", entry: Entry) -> bytes | None:
        """An entry's original name, if it has one and that hasn't been removed."""
        name = original_name(names, entry)
        return None if name is None or self._changes.path_edits.is_hidden(name) else name

    def _upper_file_keeping(self, path: bytes) -> bytes | None:
        """For g.fa.gz or an index of it: the path g.fa, if an upper file there leaves them valid.

        It does while it has the stored bytes, and while it is being overwritten, since
        `zcat g.fa.gz > g.fa` empties g.fa before it opens g.fa.gz.
        """
        original = path.removesuffix(b".fai").removesuffix(b".gzi")
        owner = original.rpartition(b".")[0]
        if self._view.original_names or not original.lower().endswith(GZIP_SUFFIXES):
            return None
        stored = self._find_stored(owner)
        if not stored or self.original_name_at(owner) != original:
            return None
        if self._is_being_overwritten(owner):
            return owner
        return (
            owner if self._changes.files.has_bytes_of(owner, self._view.entry_of(stored)) else None
        )

    def _is_outdated(self, path: bytes, index: Entry) -> bool:
        """Whether the stored index at a path now stands beside other bytes than it describes."""
        before = {one.content_key: one for _, one in indexed_files(self._view.catalog, index.name)}
        names = self._current_names()
        # The files beside it whose bytes the archive has, and whether there are any others.
        stored: list[Entry] = []
        has_new_bytes = False
        for _, genome in indexed_files(names, path):
            if genome in names.upper_entries:
                files = self._changes.files
                same = [one for one in before.values() if files.has_bytes_of(genome.name, one)]
                stored += same
                has_new_bytes |= not same
            else:
                stored.append(genome)
        if not has_new_bytes and all(genome.content_key in before for genome in stored):
            return False
        key = index.name, *(genome.name for genome in stored)
        return self._stale_indexes.get_or_make(key, self._fits_none, index, stored)

    def _fits_none(self, index: Entry, genomes: list[Entry]) -> bool:
        """Whether a stored file is an index, and is right for none of these stored genomes."""
        content = b"".join(self._view.reader.stream(index))
        if not genomes:
            return looks_like_index(index.name, content)
        return is_stale(self._view.reader, index.name, content, genomes)

    def _listed_for(self, path: bytes) -> Iterator[bytes]:
        """The paths that one file adds to a listing.

        Its virtual files come first, since `rm -r` would miss them once the file has gone.
        """
        names, original_names = self._current_names(), self._view.original_names
        index = names.find(path)
        if index is None or index < 0:
            yield path
            return
        entry = names[index].renamed(path)
        has_original_name = original_names and self._original_name(names, entry) is not None
        try:
            for kind in (*self._view.listed_indexes, BGZF):
                if kind in (BGZF, GZI) and not has_original_name:
                    continue
                for own in virtual_file_paths(names, entry, kind, original_names):
                    if names.find(own) is None and self._find_virtual(own, names) == (index, kind):
                        yield own
                        break
        except DamagedArchiveError:
            has_original_name = False  # The rest of the folder should still list.
        if entry.has_both_names or not has_original_name:
            yield path


class _CurrentNames:
    """The files of both layers by their paths, in the form of a catalog, for one search.

    A stored file has its index in the real catalog. An upper file gets a negative index, and an
    entry that has only its name and any link target.
    """

    def __init__(
        self, catalog: Catalog, changes: ChangesFolder, ignored: tuple[bytes | None, ...]
    ) -> None:
        """Upper files at the `ignored` paths are treated as absent."""
        self._catalog = catalog
        self._path_edits = changes.path_edits
        self._files = changes.files
        self._ignored = ignored
        self.upper_entries: list[Entry] = []

    def __getitem__(self, index: int) -> Entry:
        return self._catalog[index] if index >= 0 else self.upper_entries[~index]

    def find(self, name: bytes) -> int | None:
        is_possible = len(name.rpartition(b"/")[2]) <= MAX_NAME_PART_BYTES
        # A tabix index that was made on the mount fits the virtual g.fa.gz, which therefore stays.
        is_ignored = name in self._ignored or name.endswith(TABIX_SUFFIXES)
        status = self._files.status(name) if is_possible and not is_ignored else None
        if status is None:
            stored_name = self._path_edits.stored_name(name)
            return self._catalog.find(stored_name) if stored_name else None
        if stat.S_ISDIR(status.st_mode):
            return None
        target = self._files.target(name) if stat.S_ISLNK(status.st_mode) else b""
        kind = EntryKind.LINK if target else EntryKind.PLAIN
        self.upper_entries.append(
            Entry(name, size=0, mtime_ns=0, kind=kind, suffix_or_target=target)
        )
        return -len(self.upper_entries)

    def names_starting(self, prefix: bytes) -> list[bytes]:
        """The paths in one folder that start so, in the search for the genome of a .dict.

        There are none if an upper file could be that genome, since no .dict is computed for those.
        """
        folder, _, start = prefix.rpartition(b"/")
        upper = self._files.names(folder) if self._files.status(folder) else []
        if any(name.startswith(start) and may_be_genome(name[len(start) :]) for name in upper):
            return []
        names = {*upper, *self._path_edits.names_in(folder)}
        if (stored_name := self._path_edits.stored_name(folder)) is not None:
            cut = len(joined(stored_name, b""))
            stored = self._catalog.names_starting(joined(stored_name, start))
            names.update(name[cut:] for name in stored)
        return [joined(folder, name) for name in sorted(names) if name.startswith(start)]
