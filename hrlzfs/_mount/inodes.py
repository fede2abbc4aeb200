"""The table of the files and folders that the kernel knows, by inode number.

An inode must keep its number through a rename or a copy-up, for as long as the kernel remembers it.
The kernel counts how often each was returned by a lookup, and later *forgets* that many. Only the
thread that answers requests may use the table.
"""

import itertools
import os
import stat
from collections.abc import Hashable
from typing import NamedTuple

from hrlzfs._mount.archive_view import ROOT, ArchiveFile, ReadRange

# An inode's number is its ID in the archive, or this plus its number on the disk.
_FIRST_UPPER_NUMBER = 1 << 61
# Where that number is in use already, the next one from here on is taken.
_FIRST_SPARE_NUMBER = 1 << 62
# As a user or a group: leave it as it is.
UNCHANGED = -1
# Unless a mount follows its archive, nothing changes without the kernel's knowledge.
CACHED_SECONDS = 365 * 24 * 3600


class Attributes(NamedTuple):
    """What stat(2) shows of an inode."""

    inode: int
    # The type and the permission bits.
    mode: int
    links: int
    uid: int
    gid: int
    size: int
    # st_blocks, in units of 512 bytes.
    blocks: int
    # st_blksize, by which programs size their buffers.
    block_size: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    # Whether the kernel may remember that the name leads here. It may not if a change to another
    # file can alter that, as writing g.fa removes g.fa.fai.
    is_cacheable: bool
    # How long the kernel may remember the other attributes.
    valid_seconds: float = CACHED_SECONDS


class AttributeChanges(NamedTuple):
    """What chmod, utimens, truncate and chown ask for. The defaults change nothing."""

    mode: int | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None
    size: int | None = None
    uid: int = UNCHANGED
    gid: int = UNCHANGED


class OpenFile:
    """One open(2) of a file or folder.

    Each has its own descriptor of an upper file, because NFS reports a failed write once to each
    descriptor: a shared one would tell only the first program that asks.
    """

    __slots__ = ("descriptor", "error", "inode", "is_slow", "is_writable", "names", "read")

    def __init__(self, inode: "Inode", descriptor: int | None, is_writable: bool) -> None:
        """There is no `descriptor` for a folder, or for a file that is read from the archive."""
        self.inode = inode
        self.descriptor = descriptor
        self.is_writable = is_writable
        # Of a file in the archive: how to read it, and whether that is too slow to do in a handler.
        self.read: ReadRange | None = None
        self.is_slow = False
        # Of a folder on an overlay: its names as they were when its listing last started.
        self.names: list[bytes] | None = None
        # The errno of a write that was accepted and failed later, or 0.
        self.error = 0


class Inode:
    """A file or folder in the archive (`lower`), the folder of changes (`is_upper`), or both."""

    __slots__ = (
        "children",
        "descriptor",
        "disk_id",
        "generation",
        "identity",
        "is_upper",
        "is_virtual",
        "lookups",
        "lower",
        "name",
        "number",
        "open_files",
        "other_names",
        "parent",
        "type",
        "unlinked",
    )

    def __init__(
        self,
        parent: "Inode | None",
        name: bytes,
        lower: ArchiveFile | None,
        upper: os.stat_result | None = None,
    ) -> None:
        self.parent = parent
        self.name = name
        self.lower = lower
        self.is_upper = upper is not None
        if lower:
            self.number, self.type = lower.id, lower.type
        elif upper:
            self.number = _FIRST_UPPER_NUMBER | upper.st_ino % _FIRST_UPPER_NUMBER
            self.type = stat.S_IFMT(upper.st_mode)
        # Of an upper file: the device and inode number that all its hard links share.
        self.disk_id = _disk_id(upper) if upper and not self.is_folder else None
        # The folder and name of each further hard link that has been looked up.
        self.other_names: tuple[tuple[Inode, bytes], ...] = ()
        # Whether it is still computed from a stored file. Only an overlay sets this.
        self.is_virtual = False
        # Of a folder: by name, those of its inodes that are in the table.
        self.children: dict[bytes, Inode] = {}
        self.lookups = 0
        # With --follow: which snapshot `lower` is from, and what tells the same file in another.
        self.generation = 0
        self.identity: Hashable = None
        self.open_files: tuple[OpenFile, ...] = ()
        # Reads the upper copy of a stored file that was open, or unlinked, when it was copied up.
        self.descriptor: int | None = None
        # Once it has lost all its known names: its attributes at that time.
        self.unlinked: Attributes | None = None

    @property
    def is_folder(self) -> bool:
        return self.type == stat.S_IFDIR

    @property
    def path(self) -> bytes:
        """Its path from the top of the mount, or the last one that it had."""
        above, path = self.parent, self.name
        while above and above.parent:
            above, path = above.parent, above.name + b"/" + path
        return path

    @property
    def any_descriptor(self) -> int | None:
        """A descriptor of the upper file, if it is open."""
        for file in self.open_files:
            if file.descriptor is not None:
                return file.descriptor
        return self.descriptor

    def path_of(self, name: bytes) -> bytes:
        """The path of a name in this folder."""
        return self.path + b"/" + name if self.parent else name

    def close_descriptor(self) -> None:
        if self.descriptor is not None:
            descriptor, self.descriptor = self.descriptor, None
            os.close(descriptor)


class InodeTable(dict[int, Inode]):
    """Inodes by number. One stays while the kernel knows it or something in it, or has it open.

    All hard links to a file lead to one inode, so the kernel caches its bytes and size only once.
    """

    def __init__(self, top: Inode) -> None:
        super().__init__({ROOT: top})
        self._spare_numbers = itertools.count(_FIRST_SPARE_NUMBER)
        self._by_disk_id: dict[tuple[int, int], Inode] = {}

    def count_lookup(self, inode: Inode) -> None:
        """Record that the kernel is being told of an inode, which joins the table if it is new."""
        if self.get(inode.number) is not inode:
            assert inode.parent
            if inode.number in self:
                inode.number = next(self._spare_numbers)
            self[inode.number] = inode.parent.children[inode.name] = inode
            if inode.disk_id:
                self._by_disk_id[inode.disk_id] = inode
        inode.lookups += 1

    def set_upper(self, inode: Inode, copy: os.stat_result) -> None:
        """Record that a stored or virtual file has been copied up to the file `copy`."""
        inode.is_upper = True
        inode.is_virtual = False
        inode.disk_id = _disk_id(copy)
        if self.get(inode.number) is inode and not inode.unlinked:
            self._by_disk_id[inode.disk_id] = inode

    def hard_linked(self, upper: os.stat_result) -> Inode | None:
        """The inode that an upper file already has, from another of its names."""
        inode = self._by_disk_id.get(_disk_id(upper))
        # The count of links is checked too, since some filesystems repeat inode numbers.
        return inode if inode and (upper.st_nlink > 1 or inode.unlinked) else None

    def add_name(self, inode: Inode, folder: Inode, name: bytes) -> None:
        """Give an inode of the table one more hard link."""
        if inode.unlinked:
            inode.parent, inode.name, inode.unlinked = folder, name, None
        else:
            inode.other_names += ((folder, name),)
        folder.children[name] = inode

    def rename(self, inode: Inode, old: tuple[Inode, bytes], new: tuple[Inode, bytes]) -> None:
        """Change one of an inode's names. `old` and `new` are each a folder and a name in it."""
        if old in inode.other_names:
            inode.other_names = tuple(new if one == old else one for one in inode.other_names)
        else:
            inode.parent, inode.name = new
        if self.get(inode.number) is inode:
            _leave_folder(inode, *old)
            new_folder, new_name = new
            new_folder.children[new_name] = inode
        self.drop_if_unused(old[0])

    def unlink(self, inode: Inode, folder: Inode, name: bytes, before: Attributes) -> None:
        """Take one of an inode's names away. `before` is from when it still had that name."""
        _leave_folder(inode, folder, name)
        if (folder, name) in inode.other_names:
            inode.other_names = tuple(one for one in inode.other_names if one != (folder, name))
        elif inode.other_names:
            inode.parent, inode.name = inode.other_names[0]
            inode.other_names = inode.other_names[1:]
        else:
            inode.unlinked = before._replace(links=before.links - 1)
            if not inode.unlinked.links:
                self._forget_disk_id(inode)  # The disk may give that number to the next new file.
        self.drop_if_unused(folder)

    def drop_if_unused(self, inode: Inode | None) -> None:
        """Remove an inode that nothing refers to, and then any folders that only it kept."""
        while inode and inode.parent:
            if inode.lookups > 0 or inode.open_files or inode.children:
                return
            if self.get(inode.number) is inode:
                del self[inode.number]
            self._forget_disk_id(inode)
            inode.close_descriptor()
            other_names, inode.other_names = inode.other_names, ()
            for folder, name in other_names:
                _leave_folder(inode, folder, name)
                self.drop_if_unused(folder)
            _leave_folder(inode, inode.parent, inode.name)
            inode = inode.parent

    def _forget_disk_id(self, inode: Inode) -> None:
        if inode.disk_id and self._by_disk_id.get(inode.disk_id) is inode:
            del self._by_disk_id[inode.disk_id]


def _leave_folder(inode: Inode, folder: Inode, name: bytes) -> None:
    if folder.children.get(name) is inode:
        del folder.children[name]


def _disk_id(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino
