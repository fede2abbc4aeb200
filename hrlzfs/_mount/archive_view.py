"""An archive as a tree of folders, stored files and virtual files, independent of FUSE.

A *virtual file* is computed on demand from a stored one: its .fai, .dict or .gzi index, or the BGZF
file that stands for its gzipped original.

Everything in the tree has a numeric ID that encodes a position in the sorted catalog, so the view
keeps no state for it. A folder's ID encodes its first file and its depth. Any thread may use a
view. Reading damaged data raises DamagedArchiveError.
"""

import contextlib
import functools
import itertools
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._limits import MAX_NAME_PART_BYTES
from hrlzfs._mount.preload import preloading
from hrlzfs._mount.read_ahead import ReadAhead
from hrlzfs._read.path_resolution import original_name
from hrlzfs._read.reader import MOST_WAITING_READS, Reader
from hrlzfs._read.virtual_files import BGZF, DICT, FAI, GZI, VirtualFile, VirtualFiles

# The top folder's ID, and its inode number.
ROOT = 1

# An ID's low byte is _STORED, a virtual file's kind, or DICT plus a folder's depth, counted from 1.
_STORED = 0
_KIND_BITS = 8
_KIND_MASK = (1 << _KIND_BITS) - 1
_WARM_UP_BYTES = 1 << 15
# The byte after "/". Appended to a folder's name, it sorts just after everything in the folder.
_AFTER_SLASH = b"0"

# Takes an offset and a size, and gives fewer bytes only at the end of the file.
ReadRange = Callable[[int, int], bytes | memoryview]


class ArchiveFile(NamedTuple):
    """A folder, link, stored file or virtual file of the view."""

    id: int
    # S_IFREG, S_IFDIR or S_IFLNK.
    type: int
    size: int
    mtime_ns: int
    # The stored permission bits.
    mode: int = NO_MODE

    @property
    def is_folder(self) -> bool:
        return self.type == stat.S_IFDIR


class ArchiveView:
    """The files of one open archive, by ID or by path."""

    def __init__(
        self,
        store: ArchiveStore,
        folder_mtime_ns: int,
        *,
        list_indexes: bool = False,
        original_names: bool = False,
    ) -> None:
        """Folders with no stored time show `folder_mtime_ns`. The flags are those of `mount`."""
        self.catalog = store.catalog
        self.cache_budget = store.cache_budget
        self.reader = Reader(store)
        self.virtual_files = VirtualFiles(self.catalog, self.reader)
        # The kinds of index that listings include.
        self.listed_indexes = (FAI, GZI, DICT) if list_indexes else ()
        self.original_names = original_names
        # Whether any lookup or read may have to wait for a server.
        self.has_latency = self.reader.has_latency
        # How many slow operations are worth running at once.
        self.slow_threads = MOST_WAITING_READS if self.has_latency else 1
        self._folder_mtime_ns = folder_mtime_ns
        self._read_ahead: ReadAhead | None = None

    @contextlib.contextmanager
    def serving(self, threads: int) -> Iterator[None]:
        """While the block runs, use so many threads to decode what is likely to be read next.

        Only one thread at a time may then read stored files. Nothing is read ahead from a server.
        """
        if self.has_latency:
            yield
            return
        self.reader.warm_up()
        tasks = itertools.chain(self.catalog.preloading(), self.reader.preloading())
        with preloading(tasks, threads):
            self._warm_up()
            read_ahead = ReadAhead(self.reader, self._entry_or_none, threads, self.cache_budget)
            self._read_ahead = read_ahead
            try:
                yield
            finally:
                self._read_ahead = None
                read_ahead.close()

    def file(self, file_id: int) -> ArchiveFile:
        if file_id == ROOT:
            return ArchiveFile(ROOT, stat.S_IFDIR, 0, self._folder_mtime_ns)
        index, kind = _split_id(file_id)
        entry = self.catalog[index]
        if kind == _STORED:
            return _stored_file(index, entry)
        if kind <= DICT:
            size = self.virtual_files.size(VirtualFile(index, kind))
            return ArchiveFile(file_id, stat.S_IFREG, size, entry.mtime_ns, entry.mode)
        if entry.name == self._folder_prefix(file_id):
            return ArchiveFile(file_id, stat.S_IFDIR, 0, entry.mtime_ns, entry.mode)
        return ArchiveFile(file_id, stat.S_IFDIR, 0, self._folder_mtime_ns)

    def find(self, path: bytes) -> ArchiveFile | None:
        """What opens under a path. Stored files and folders take precedence over virtual files."""
        return self._file_found(self._find, path)

    def find_stored(self, path: bytes) -> ArchiveFile | None:
        """The stored file or folder at a path, and never a virtual file."""
        return self._file_found(self._find_stored, path)

    def entry_of(self, file: ArchiveFile) -> Entry:
        """The catalog entry of a stored file, or of the one that a virtual file is made from."""
        return self.catalog[_split_id(file.id)[0]]

    def file_of(self, virtual_file: VirtualFile) -> ArchiveFile:
        return self.file(_make_id(*virtual_file))

    @staticmethod
    def as_virtual(file: ArchiveFile) -> VirtualFile | None:
        """The virtual file that this is, or None if it is stored."""
        index, kind = _split_id(file.id)
        return VirtualFile(index, kind) if file.id != ROOT and _STORED < kind <= DICT else None

    def stored_names(self, folder: ArchiveFile) -> Iterator[bytes]:
        """The names of the stored files and folders in a folder."""
        prefix = self._folder_prefix(folder.id)
        index = self.catalog.lower_bound(prefix)
        while index < len(self.catalog) and (path := self.catalog.name(index)).startswith(prefix):
            name, slash, _ = path[len(prefix) :].partition(b"/")
            index = self._index_after(prefix + name) if slash else index + 1
            if name:
                yield name

    def listing(
        self, folder: ArchiveFile, position: int = 0
    ) -> Iterator[tuple[bytes, ArchiveFile, int]]:
        """A folder's names and files, each with the position at which to resume after it.

        A position is the ID to go on from. None is below 256, and any lower one is the start.
        """
        prefix = self._folder_prefix(folder.id)
        is_start = position <= _KIND_MASK
        index = self.catalog.lower_bound(prefix) if is_start else _split_id(position)[0]
        while entry := self._entry_below(prefix, index):
            name, slash, _ = entry.name[len(prefix) :].partition(b"/")
            if slash:
                subfolder = self.file(_folder_id(index, prefix + name))
                index = self._index_after(prefix + name)
                yield name, subfolder, _make_id(index, _STORED)
                continue
            for kind, path, file in self._listed_for(index, entry, position) if name else ():
                if len(path) - len(prefix) <= MAX_NAME_PART_BYTES:
                    yield path[len(prefix) :], file, _make_id(index, kind) + 1
            index += 1

    def open(self, file: ArchiveFile) -> ReadRange:
        """A function that reads the file. A link's bytes are its target."""
        index, kind = _split_id(file.id)
        if kind != _STORED:
            return functools.partial(self.virtual_files.read, VirtualFile(index, kind))
        if self._read_ahead:
            return functools.partial(self._read_ahead.read, index, self.catalog[index])
        return functools.partial(self.reader.read, self.catalog[index])

    def stream(self, file: ArchiveFile) -> Iterator[bytes]:
        """A whole file, checked at its end. Any thread may do this beside other reads."""
        if virtual_file := self.as_virtual(file):
            return self.virtual_files.stream(virtual_file)
        return self.reader.stream(self.entry_of(file))

    def is_slow(self, file: ArchiveFile) -> bool:
        """Whether a read may have to wait for a server, or to decode a whole genome first."""
        return self.has_latency or file.id & _KIND_MASK == DICT

    def _warm_up(self) -> None:
        """Read a little, since a first read is slowed by touching code and buffers."""
        with contextlib.suppress(DamagedArchiveError):
            if entry := self._entry_or_none(len(self.catalog) // 2):
                self.find(entry.name)
                self.reader.read(entry, 0, _WARM_UP_BYTES if entry.kind == EntryKind.FASTA else 0)

    def _entry_or_none(self, index: int) -> Entry | None:
        try:
            return self.catalog[index]
        except (IndexError, DamagedArchiveError):
            return None

    def _folder_prefix(self, folder_id: int) -> bytes:
        """What the names in a folder start with: its path and a slash, or nothing for the top."""
        if folder_id == ROOT:
            return b""
        index, kind = _split_id(folder_id)
        return b"/".join(self.catalog.name(index).split(b"/")[: kind - DICT]) + b"/"

    def _listed_for(
        self, index: int, entry: Entry, position: int
    ) -> Iterator[tuple[int, bytes, ArchiveFile]]:
        """The kind, path and file of all that one entry adds to a listing, from `position` on."""
        has_original_name = self.original_names and original_name(self.catalog, entry)
        if position <= _make_id(index, _STORED) and (entry.has_both_names or not has_original_name):
            yield _STORED, entry.name, self._stored_or_replacement(index, entry)
        for kind in (BGZF, *self.listed_indexes) if has_original_name else self.listed_indexes:
            virtual_file = VirtualFile(index, kind)
            if position > _make_id(index, kind) or (kind == GZI and not has_original_name):
                continue
            try:
                for path in self.virtual_files.paths(virtual_file, self.original_names):
                    file = self._find(path) if self.catalog.find(path) is None else None
                    if file and file.id == _make_id(index, kind):
                        yield kind, path, file
                        break
            except DamagedArchiveError:
                # The rest of the folder should still list. Opening the index gives the error.
                return

    def _file_found(
        self, find: Callable[[bytes], ArchiveFile | None], path: bytes
    ) -> ArchiveFile | None:
        try:
            return find(path)
        except DamagedArchiveError:
            # A folder whose first entries are damaged must still lead to its other files.
            last = self._index_after(path) - 1
            if not self._entry_below(path + b"/", last):
                raise
            return self.file(_folder_id(last, path))

    def _find_stored(self, path: bytes) -> ArchiveFile | None:
        index = self.catalog.find(path)
        return (
            self._find_folder(path) if index is None else _stored_file(index, self.catalog[index])
        )

    def _find(self, path: bytes) -> ArchiveFile | None:
        if (index := self.catalog.find(path)) is not None:
            return self._stored_or_replacement(index, self.catalog[index])
        if folder := self._find_folder(path):
            return folder
        virtual_file = self.virtual_files.find(path)
        return self.file_of(virtual_file) if virtual_file else None

    def _stored_or_replacement(self, index: int, entry: Entry) -> ArchiveFile:
        """A stored file, or the virtual one that is served in its place."""
        replacement = self.virtual_files.replacing(entry)
        return self.file_of(replacement) if replacement else _stored_file(index, entry)

    def _find_folder(self, path: bytes) -> ArchiveFile | None:
        index = self.catalog.lower_bound(path + b"/")
        return self.file(_folder_id(index, path)) if self._entry_below(path + b"/", index) else None

    def _entry_below(self, prefix: bytes, index: int) -> Entry | None:
        """The entry at an index of the catalog, if there is one and its name starts so."""
        if not 0 <= index < len(self.catalog):
            return None
        entry = self.catalog[index]
        return entry if entry.name.startswith(prefix) else None

    def _index_after(self, folder_path: bytes) -> int:
        """The index of the first entry that sorts after everything in a folder."""
        return self.catalog.lower_bound(folder_path + _AFTER_SLASH)


def _stored_file(index: int, entry: Entry) -> ArchiveFile:
    kind = stat.S_IFLNK if entry.kind == EntryKind.LINK else stat.S_IFREG
    return ArchiveFile(_make_id(index, _STORED), kind, entry.size, entry.mtime_ns, entry.mode)


def _make_id(index: int, kind: int) -> int:
    return (index + 1) << _KIND_BITS | kind


def _folder_id(index: int, path: bytes) -> int:
    return _make_id(index, DICT + 1 + path.count(b"/"))


def _split_id(file_id: int) -> tuple[int, int]:
    """The index in the catalog and the kind."""
    return (file_id >> _KIND_BITS) - 1, file_id & _KIND_MASK
