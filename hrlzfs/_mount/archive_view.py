"""An archive as folders, files and virtual indexes, with no FUSE in sight.

An inode number spells out a place in the sorted catalog, so there is no table of inodes to build
or to outgrow memory. A folder is known by its first file and its depth. Any thread may call.
"""

import contextlib
import functools
import itertools
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hrlzfs._archive.catalog import Catalog
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._limits import MAX_NAME_PART_BYTES
from hrlzfs._mount.preload import preloading
from hrlzfs._mount.read_ahead import ReadAhead
from hrlzfs._read.path_resolution import original_name
from hrlzfs._read.reader import Reader
from hrlzfs._read.virtual_files import BGZF, DICT, FAI, GZI, VirtualFile, VirtualFiles

ROOT = 1
# Readers size their buffers by this, and a small region should decode little.
BLOCK_BYTES = 4096
SECTOR_BYTES = 512

# An inode's low byte: this, a virtual file's kind, or for a folder at depth d, from 1, DICT + d.
_STORED = 0
_KIND_BITS = 8
_KIND_MASK = (1 << _KIND_BITS) - 1
_CACHED_ENTRIES = 64
_REHEARSED_BYTES = 1 << 15
# "/" + 1: appended to a folder's name, it sorts just after everything in the folder.
_AFTER_SLASH = b"0"


class ArchiveFile(NamedTuple):
    inode: int
    # stat's S_IFREG, S_IFDIR or S_IFLNK.
    type: int
    size: int
    mtime_ns: int
    mode: int = NO_MODE

    @property
    def is_folder(self) -> bool:
        return self.type == stat.S_IFDIR


class ArchiveView:
    def __init__(
        self,
        catalog: Catalog,
        reader: Reader,
        mtime_ns: int,
        list_indexes: bool = False,
        original_names: bool = False,
    ) -> None:
        """`mtime_ns` is the time that folders show, unless they have their own."""
        self.catalog = catalog
        self.reader, self.has_latency = reader, reader.has_latency
        self._entry = functools.lru_cache(_CACHED_ENTRIES)(catalog.__getitem__)
        self._mtime_ns = mtime_ns
        self.listed = (FAI, GZI, DICT) if list_indexes else ()
        self.original_names = original_names
        self.virtual_files = VirtualFiles(catalog, reader)
        self._ahead: ReadAhead | None = None

    @contextlib.contextmanager
    def serving(self, threads: int) -> Iterator[None]:
        """Meanwhile other threads decode ahead, and only one at a time may read stored files.

        Neither holds for a remote archive, of which nothing is fetched until it is asked for.
        """
        if self.has_latency:
            yield
            return
        self.reader.warm_up()
        tasks = itertools.chain(self.catalog.preloading(), self.reader.preloading())
        with preloading(tasks, threads):
            self._rehearse()
            ahead = ReadAhead(self.reader, self._entry_or_none, threads)
            self._ahead = ahead
            try:
                yield
            finally:
                self._ahead = None
                ahead.close()

    def file(self, inode: int) -> ArchiveFile:
        index, kind = _split(inode)
        if inode == ROOT:
            return ArchiveFile(inode, stat.S_IFDIR, 0, self._mtime_ns)
        entry = self._entry(index)
        if kind == _STORED:
            return _stored_file(inode, entry)
        if kind <= DICT:
            size = self.virtual_files.size(VirtualFile(index, kind))
            return ArchiveFile(inode, stat.S_IFREG, size, entry.mtime_ns, entry.mode)
        if entry.name == self.path(inode):
            return ArchiveFile(inode, stat.S_IFDIR, 0, entry.mtime_ns, entry.mode)
        return ArchiveFile(inode, stat.S_IFDIR, 0, self._mtime_ns)

    def path(self, inode: int) -> bytes:
        """A folder's path with a final slash, or the path of the file behind any other inode."""
        if inode == ROOT:
            return b""
        index, kind = _split(inode)
        name = self.catalog[index].name
        return name if kind <= DICT else b"/".join(name.split(b"/")[: kind - DICT]) + b"/"

    def lookup(self, folder: int, name: bytes) -> ArchiveFile | None:
        return self._file_found(self._find, self.path(folder) + name)

    def stored(self, path: bytes) -> ArchiveFile | None:
        """A stored file or folder, and never a virtual file."""
        return self._file_found(self._find_stored, path)

    def entry_of(self, file: ArchiveFile) -> Entry:
        """Of a stored file, or of the one that a virtual file belongs to."""
        return self._entry(_split(file.inode)[0])

    def file_of(self, virtual_file: VirtualFile) -> ArchiveFile:
        return self.file(_inode(*virtual_file))

    @staticmethod
    def virtual_file_at(inode: int) -> VirtualFile | None:
        index, kind = _split(inode)
        return VirtualFile(index, kind) if inode != ROOT and _STORED < kind <= DICT else None

    def names(self, folder: int) -> Iterator[bytes]:
        """Of the stored files and folders in a folder."""
        prefix = self.path(folder)
        index = self.catalog.lower_bound(prefix)
        while index < len(self.catalog) and (path := self.catalog.name(index)).startswith(prefix):
            name, slash, _ = path[len(prefix) :].partition(b"/")
            index = self._after(prefix + name) if slash else index + 1
            if name:
                yield name

    def entries(self, folder: int, position: int = 0) -> Iterator[tuple[bytes, ArchiveFile, int]]:
        """A folder's names and nodes, each with the position at which to resume after it."""
        prefix = self.path(folder)
        if position < 1:
            yield b".", self.file(folder), 1
        if position < 2:
            parent = prefix[:-1].rpartition(b"/")[0]
            yield b"..", self.file(self._find_folder(parent) or ROOT), 2
        # Later positions are written as inodes are: the next file, and its next kind.
        index = _split(position)[0] if position > 2 else self.catalog.lower_bound(prefix)
        while entry := self._entry_below(prefix, index):
            name, slash, _ = entry.name[len(prefix) :].partition(b"/")
            if slash:
                inode = _folder_inode(index, prefix + name)
                index = self._after(prefix + name)
                yield name, self.file(inode), _inode(index, _STORED)
                continue
            for kind, path, file in self._listing(index, entry, position) if name else ():
                if len(path) - len(prefix) <= MAX_NAME_PART_BYTES:
                    yield path[len(prefix) :], file, _inode(index, kind) + 1
            index += 1

    def read(self, inode: int, offset: int, size: int) -> bytes | memoryview:
        """Every byte asked for, up to the file's end. A link's bytes are its target."""
        index, kind = _split(inode)
        if kind != _STORED:
            return self.virtual_files.read(VirtualFile(index, kind), offset, size)
        if self._ahead:
            return self._ahead.read(index, self._entry(index), offset, size)
        return self.reader.read(self._entry(index), offset, size)

    def stream(self, inode: int) -> Iterator[bytes]:
        """A whole file, checked at its end. Unlike `read`, this may run beside other reads."""
        if virtual_file := self.virtual_file_at(inode):
            return self.virtual_files.stream(virtual_file)
        return self.reader.stream(self._entry(_split(inode)[0]))

    def is_slow(self, inode: int) -> bool:
        """Whether a read may have to wait for a server, or to decode a whole genome first."""
        return self.has_latency or inode & _KIND_MASK == DICT

    def _rehearse(self) -> None:
        """A first read is slow for touching code and buffers, so no user's should be it."""
        with contextlib.suppress(DamagedArchiveError):
            if entry := self._entry_or_none(len(self.catalog) // 2):
                self.lookup(ROOT, entry.name)
                self.reader.read(entry, 0, _REHEARSED_BYTES * (entry.kind == EntryKind.FASTA))

    def _entry_or_none(self, index: int) -> Entry | None:
        try:
            return self._entry(index)
        except (IndexError, DamagedArchiveError):
            return None

    def _listing(
        self, index: int, entry: Entry, position: int
    ) -> Iterator[tuple[int, bytes, ArchiveFile]]:
        """What an entry adds to its folder's list from `position` on: kinds, paths and nodes."""
        packed = self.original_names and original_name(self.catalog, entry)
        if position <= _inode(index, _STORED) and (entry.has_both_names or not packed):
            other = self.virtual_files.replacing(entry)
            file = (
                self.file(_inode(*other)) if other else _stored_file(_inode(index, _STORED), entry)
            )
            yield _STORED, entry.name, file
        for kind in (BGZF, *self.listed) if packed else self.listed:
            virtual_file = VirtualFile(index, kind)
            if position > _inode(*virtual_file) or (kind == GZI and not packed):
                continue
            try:
                for path in self.virtual_files.paths(virtual_file, self.original_names):
                    if self.catalog.find(path) is None and self._find(path) == _inode(
                        *virtual_file
                    ):
                        yield kind, path, self.file(_inode(*virtual_file))
                        break
            except DamagedArchiveError:
                # The rest of the folder should still list. Opening the index gives the error.
                return

    def _file_found(self, find: Callable[[bytes], int | None], path: bytes) -> ArchiveFile | None:
        try:
            inode = find(path)
        except DamagedArchiveError:
            # A folder that has lost its first files is still the way to the others.
            last = self._after(path) - 1
            if not self._entry_below(path + b"/", last):
                raise
            inode = _folder_inode(last, path)
        return self.file(inode) if inode else None

    def _find_stored(self, path: bytes) -> int | None:
        index = self.catalog.find(path)
        return self._find_folder(path) if index is None else _inode(index, _STORED)

    def _find(self, path: bytes) -> int | None:
        """Stored files and folders take precedence over virtual files."""
        if (index := self.catalog.find(path)) is not None:
            return _inode(*(self.virtual_files.replacing(self._entry(index)) or (index, _STORED)))
        if folder := self._find_folder(path):
            return folder
        virtual_file = self.virtual_files.find(path)
        return _inode(*virtual_file) if virtual_file else None

    def _find_folder(self, path: bytes) -> int | None:
        index = self.catalog.lower_bound(path + b"/")
        return _folder_inode(index, path) if self._entry_below(path + b"/", index) else None

    def _entry_below(self, prefix: bytes, index: int) -> Entry | None:
        if not 0 <= index < len(self.catalog):
            return None
        entry = self.catalog[index]
        return entry if entry.name.startswith(prefix) else None

    def _after(self, folder_path: bytes) -> int:
        return self.catalog.lower_bound(folder_path + _AFTER_SLASH)


def _stored_file(inode: int, entry: Entry) -> ArchiveFile:
    kind = stat.S_IFLNK if entry.kind == EntryKind.LINK else stat.S_IFREG
    return ArchiveFile(inode, kind, entry.size, entry.mtime_ns, entry.mode)


def _inode(index: int, kind: int) -> int:
    return (index + 1) << _KIND_BITS | kind


def _folder_inode(index: int, path: bytes) -> int:
    return _inode(index, DICT + 1 + path.count(b"/"))


def _split(inode: int) -> tuple[int, int]:
    return (inode >> _KIND_BITS) - 1, inode & _KIND_MASK
