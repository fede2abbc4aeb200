"""The files and folders of an overlay that the kernel knows, by inode number.

Unlike the view's, these numbers must outlast a rename or a first write, so they need a table.
"""

import itertools
import os
import stat
from typing import NamedTuple

from hrlzfs._changes.path_edits import joined
from hrlzfs._mount.archive_view import ROOT, ArchiveFile

# The view's numbers lie below those made from a plain file's, and spare ones above.
_UPPER, _SPARE = 1 << 61, 1 << 62


class Attributes(NamedTuple):
    inode: int
    # With the type.
    mode: int
    links: int
    uid: int
    gid: int
    size: int
    # As st_blocks and st_blksize.
    sectors: int
    block_bytes: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    # Whether only a request that names it can change what its name leads to.
    is_cacheable: bool


class OpenFile:
    """One `open` of a file or folder.

    Each has its own descriptor, because NFS reports a failed write once to each descriptor: a
    shared one would tell only the first program that asks.
    """

    __slots__ = ("descriptor", "error", "is_writable", "item")

    def __init__(self, item: "Inode", descriptor: int | None, is_writable: bool) -> None:
        """There is no `descriptor` for a folder, or for a file that is still in the archive."""
        self.item, self.descriptor, self.is_writable = item, descriptor, is_writable
        # The errno of a write that was accepted and failed later, or 0.
        self.error = 0


class Inode:
    __slots__ = (
        *("children", "descriptor", "disk_id", "inode", "is_virtual", "is_upper", "last"),
        *("lookups", "name", "open_files", "other_names", "parent", "stored", "type"),
    )

    def __init__(
        self,
        parent: "Inode | None",
        name: bytes,
        stored: ArchiveFile | None,
        upper: os.stat_result | None,
    ) -> None:
        """A folder may be both stored and plain."""
        self.parent, self.name, self.stored, self.is_upper = parent, name, stored, bool(upper)
        if stored:
            self.inode, self.type = stored.inode, stored.type
        elif upper:
            self.inode, self.type = _UPPER | upper.st_ino % _UPPER, stat.S_IFMT(upper.st_mode)
        # Of a plain file: the device and inode that all its hard links share.
        self.disk_id = _disk_id(upper) if upper and not self.is_folder else None
        # Its further hard links, as far as they have been looked up: the folder and the name.
        self.other_names: list[tuple[Inode, bytes]] = []
        self.is_virtual = False
        self.children: dict[bytes, Inode] = {}
        self.lookups = 0
        self.open_files: list[OpenFile] = []
        # Reads the copy of a stored file that was open, or had no name, when it was copied.
        self.descriptor: int | None = None
        # Set once it has lost the last of the names that are known.
        self.last: Attributes | None = None

    @property
    def is_folder(self) -> bool:
        return self.type == stat.S_IFDIR

    @property
    def path(self) -> bytes:
        above, path = self.parent, self.name
        while above and above.parent:
            above, path = above.parent, above.name + b"/" + path
        return path

    @property
    def any_descriptor(self) -> int | None:
        for file in self.open_files:
            if file.descriptor is not None:
                return file.descriptor
        return self.descriptor

    def path_of(self, name: bytes) -> bytes:
        return joined(self.path, name)

    def close(self) -> None:
        if self.descriptor is not None:
            descriptor, self.descriptor = self.descriptor, None
            os.close(descriptor)


class InodeTable(dict[int, Inode]):
    """An item stays while the kernel knows it or something in it, or has it open.

    All hard links to a file lead to one item, so the kernel caches its bytes and size only once.
    """

    def __init__(self, top: Inode) -> None:
        super().__init__({ROOT: top})
        self._spare = itertools.count(_SPARE)
        self._by_disk_id: dict[tuple[int, int], Inode] = {}

    def hand_out(self, item: Inode) -> None:
        if self.get(item.inode) is not item:
            assert item.parent
            if item.inode in self:
                item.inode = next(self._spare)
            self[item.inode] = item.parent.children[item.name] = item
            if item.disk_id:
                self._by_disk_id[item.disk_id] = item
        item.lookups += 1

    def set_copy(self, item: Inode, copy: os.stat_result) -> None:
        """Record that a stored file has become the plain file `copy`."""
        item.is_upper, item.is_virtual, item.disk_id = True, False, _disk_id(copy)
        if self.get(item.inode) is item and not item.last:
            self._by_disk_id[item.disk_id] = item

    def hard_linked(self, upper: os.stat_result) -> Inode | None:
        """The item that this plain file already has, from another of its names."""
        item = self._by_disk_id.get(_disk_id(upper))
        # The count of links is checked too, since some filesystems repeat inode numbers.
        return item if item and (upper.st_nlink > 1 or item.last) else None

    def add_name(self, item: Inode, folder: Inode, name: bytes) -> None:
        """Give an item that has been handed out one more hard link."""
        if item.last:
            item.parent, item.name, item.last = folder, name, None
        else:
            item.other_names.append((folder, name))
        folder.children[name] = item

    def move(self, item: Inode, old: tuple[Inode, bytes], new: tuple[Inode, bytes]) -> None:
        """`old` and `new` are each a folder and a name in it."""
        if old in item.other_names:
            item.other_names[item.other_names.index(old)] = new
        else:
            item.parent, item.name = new
        if self.get(item.inode) is item:
            _leave(item, *old)
            new[0].children[new[1]] = item
        self.drop_if_unused(old[0])

    def detach(self, item: Inode, folder: Inode, name: bytes, last: Attributes) -> None:
        """Take one of an item's names away. `last` is its status while it still had that name."""
        _leave(item, folder, name)
        if (folder, name) in item.other_names:
            item.other_names.remove((folder, name))
        elif item.other_names:
            item.parent, item.name = item.other_names.pop()
        else:
            item.last = last._replace(links=last.links - 1)
            if not item.last.links:
                self._forget_disk_id(item)  # The disk may give that number to the next new file.
        self.drop_if_unused(folder)

    def drop_if_unused(self, item: Inode | None) -> None:
        while item and item.parent and not (item.lookups > 0 or item.open_files or item.children):
            if self.get(item.inode) is item:
                del self[item.inode]
            self._forget_disk_id(item)
            item.close()
            while item.other_names:
                folder, name = item.other_names.pop()
                _leave(item, folder, name)
                self.drop_if_unused(folder)
            _leave(item, item.parent, item.name)
            item = item.parent

    def _forget_disk_id(self, item: Inode) -> None:
        if item.disk_id and self._by_disk_id.get(item.disk_id) is item:
            del self._by_disk_id[item.disk_id]


def _leave(item: Inode, folder: Inode, name: bytes) -> None:
    if folder.children.get(name) is item:
        del folder.children[name]


def _disk_id(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino
