"""The read-only filesystem that a mount serves, independent of FUSE. `overlay.py` adds writing.

Its methods are FUSE's requests, with inodes given by number and open files by handle. They raise
OSError as a folder would, and DamagedArchiveError on damage. The kernel checks permissions.

One thread calls all the methods. Some return a function that does slow work, which the caller may
run on another thread.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

from hrlzfs._limits import MAX_NAME_PART_BYTES
from hrlzfs._mount.access import ReadAccess
from hrlzfs._mount.archive_view import ROOT, ArchiveFile, ArchiveView, ReadRange
from hrlzfs._mount.inodes import Attributes, Inode, InodeTable, OpenFile

# Programs size their buffers by this, and reading a small region should decode little.
_BLOCK_BYTES = 4096
_STAT_BLOCK_BYTES = 512
# The first two positions of every listing.
DOTS = (b".", b"..")
# A listing from a server goes on in portions of so many names.
_NAMES_AT_ONCE = 64


class Space(NamedTuple):
    """What statvfs(3) shows, in fields that are named as its own are."""

    f_bsize: int
    f_frsize: int
    f_blocks: int
    f_files: int
    f_bfree: int = 0
    f_bavail: int = 0
    f_ffree: int = 0
    f_favail: int = 0
    f_namemax: int = MAX_NAME_PART_BYTES


class Filesystem:
    """An archive's view, with the inodes and open files that the kernel holds."""

    def __init__(self, view: ArchiveView, access: ReadAccess, archive_bytes: int = 0) -> None:
        """`archive_bytes` is the size that `df` shows."""
        self.view = view
        self._access = access
        self._archive_bytes = archive_bytes
        self._inodes = InodeTable(Inode(None, b"", view.file(ROOT)))
        self._open_files: dict[int, OpenFile] = {}
        self._handles = itertools.count()

    def serving(self, threads: int) -> AbstractContextManager[None]:
        """Keep up any work in the background, on so many threads, while the block runs."""
        return self.view.serving(threads)

    def lookup(self, folder: int, name: bytes) -> Attributes | None:
        """Find a name. Its inode stays valid until it is forgotten as often as it was found."""
        inode = self._child(self._inodes[folder], name)
        return self._count_lookup(inode) if inode else None

    def lookup_prefetcher(self, folder: int, name: bytes) -> Callable[[], object] | None:
        """If `lookup` might wait for a server: a function that fetches what it will need."""
        if not self.view.has_latency:
            return None
        return functools.partial(self.view.find, self._inodes[folder].path_of(name))

    def may_cache_absence(self, name: bytes) -> bool:
        """Whether the kernel may remember that a name doesn't exist until it is told otherwise."""
        return True

    def forget(self, number: int, count: int) -> None:
        if inode := self._inodes.get(number):
            inode.lookups -= count
            self._inodes.drop_if_unused(inode)

    def path(self, number: int) -> bytes:
        return self._inodes[number].path

    def getattr(self, number: int) -> Attributes:
        return self._attributes(self._inodes[number])

    def readlink(self, number: int) -> bytes:
        link = self._inodes[number].lower
        assert link
        return b"".join(self.view.stream(link))

    def statfs(self) -> Space:
        return Space(
            f_bsize=_BLOCK_BYTES,
            f_frsize=_BLOCK_BYTES,
            f_blocks=-(-self._archive_bytes // _BLOCK_BYTES),
            f_files=len(self.view.catalog),
        )

    def open(self, number: int, flags: int) -> int:
        """Open a file or folder, and return a handle that is valid until `release`."""
        inode = self._inodes[number]
        file = OpenFile(inode, None, is_writable=False)
        if inode.lower and not inode.is_folder:
            file.read, file.is_slow = self.view.open(inode.lower), self.view.is_slow(inode.lower)
        return self._add_handle(file)

    def inode_of(self, handle: int) -> int:
        return self._open_files[handle].inode.number

    def reader(self, handle: int) -> tuple[ReadRange, bool]:
        """A function that reads an open file, and whether it is slow and needs another thread."""
        file = self._open_files[handle]
        assert file.read
        return file.read, file.is_slow

    def release(self, handle: int) -> None:
        file = self._open_files.pop(handle)
        inode = file.inode
        inode.open_files = tuple([other for other in inode.open_files if other is not file])
        self._inodes.drop_if_unused(inode)

    def readdir(self, handle: int, position: int) -> Iterator[tuple[bytes, Attributes, int]]:
        """An open folder's names from a position on, each with the position that follows it.

        The start is 0. Each name but the DOTS counts as a lookup. The names may end early, so only
        a call that gives none marks the end.
        """
        file = self._open_files[handle]
        folder = file.inode
        if position < 1:
            file.names = None
            yield DOTS[0], self._attributes(folder), 1
        if position < 2:
            parent = folder.parent if folder.parent and not folder.unlinked else folder
            yield DOTS[1], self._attributes(parent), 2
        yield from self._listing(handle, max(position, len(DOTS)))

    def readdir_prefetcher(self, handle: int, position: int) -> Callable[[], object] | None:
        """If `readdir` might wait for a server: a function that fetches what it will need."""
        folder = self._open_files[handle].inode.lower
        if not (self.view.has_latency and folder):
            return None
        return functools.partial(list, self._lower_listing(self.view, folder, position))

    def _listing(self, handle: int, position: int) -> Iterator[tuple[bytes, Attributes, int]]:
        """The part of `readdir` that follows the dots."""
        folder = self._open_files[handle].inode
        assert folder.lower
        for name, lower, following in self._lower_listing(self.view, folder.lower, position):
            inode = folder.children.get(name) or Inode(folder, name, lower)
            yield name, self._count_lookup(inode), following

    def _lower_listing(
        self, view: ArchiveView, folder: ArchiveFile, position: int
    ) -> Iterator[tuple[bytes, ArchiveFile, int]]:
        listing = view.listing(folder, position)
        return itertools.islice(listing, _NAMES_AT_ONCE) if view.has_latency else listing

    def _child(self, folder: Inode, name: bytes) -> Inode | None:
        """The inode that a name in a folder leads to. A new one isn't yet in the table."""
        if known := folder.children.get(name):
            return known
        lower = self.view.find(folder.path_of(name))
        return Inode(folder, name, lower) if lower else None

    def _attributes(self, inode: Inode) -> Attributes:
        return lower_attributes(inode, self._access)

    def _count_lookup(self, inode: Inode) -> Attributes:
        self._inodes.count_lookup(inode)
        try:
            return self._attributes(inode)
        except BaseException:
            self.forget(inode.number, 1)
            raise

    def _add_handle(self, file: OpenFile) -> int:
        file.inode.open_files += (file,)
        handle = next(self._handles)
        self._open_files[handle] = file
        return handle


def lower_attributes(inode: Inode, access: ReadAccess) -> Attributes:
    """The attributes of a file or folder as the archive has it."""
    lower = inode.lower
    assert lower
    return Attributes(
        inode=inode.number,
        mode=lower.type | access.shown_mode(lower.type, lower.mode),
        # For a folder, one link tells find(1) that the count says nothing about sub-folders.
        links=1,
        uid=access.uid,
        gid=access.gid,
        size=lower.size,
        blocks=-(-lower.size // _STAT_BLOCK_BYTES),
        block_size=_BLOCK_BYTES,
        atime_ns=lower.mtime_ns,
        mtime_ns=lower.mtime_ns,
        ctime_ns=lower.mtime_ns,
        is_cacheable=True,
    )
