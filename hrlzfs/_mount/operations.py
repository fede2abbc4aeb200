"""The pyfuse3 adapter: it translates FUSE's requests for a `Filesystem`, and errors into errnos.

Handlers run on trio's thread, since handing over to another thread would cost more than most reads.
Only slow work goes to other threads: reading a .dict, which decodes its whole genome, whatever may
wait for a server, copying up a file, and syncing.

An exception other than FUSEError would end the whole mount, so every handler catches all. An
OSError keeps its errno. Anything else is logged, and the request fails with EIO.
"""

import contextlib
import errno
import functools
import os
import stat
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pyfuse3
import trio

from hrlzfs._mount.archive_view import ROOT
from hrlzfs._mount.filesystem import DOTS, Filesystem
from hrlzfs._mount.inodes import CACHED_SECONDS, UNCHANGED, AttributeChanges, Attributes
from hrlzfs._mount.log import log_failure

if TYPE_CHECKING:
    from hrlzfs._mount.overlay import Overlay, Owner

Handler = TypeVar("Handler", bound=Callable[..., Awaitable[Any]])
Caller = pyfuse3.RequestContext
EntryAttributes = pyfuse3.EntryAttributes


def _catching(action: str) -> Callable[[Handler], Handler]:
    """Decorate a handler whose first argument is an inode. `action` is the verb for the log."""

    def decorate(handler: Handler) -> Handler:
        @functools.wraps(handler)
        async def answer(self: "Operations", inode: int, *arguments: Any) -> Any:
            try:
                return await handler(self, inode, *arguments)
            except Exception as error:
                raise self._failure(action, inode, error) from None

        return cast(Handler, answer)

    return decorate


class Operations(pyfuse3.Operations):
    """The handlers of one mount, read-only or writable."""

    supports_dot_lookup = False

    def __init__(self, filesystem: Filesystem, overlay: "Overlay | None") -> None:
        """On a writable mount, `overlay` is the filesystem again."""
        self._filesystem = filesystem
        self._writable = overlay
        self.enable_acl = overlay is not None
        self._slow_threads = trio.CapacityLimiter(filesystem.view.slow_threads)
        # The inodes of which the kernel may have cached bytes that never reached the disk.
        self._lost_writes: set[int] = set()

    # Reading

    @_catching("look up a name in")
    async def lookup(self, parent: int, name: bytes, _: Caller) -> EntryAttributes:
        if prefetch := self._filesystem.lookup_prefetcher(parent, name):
            await self._in_thread(prefetch)
        if attributes := self._filesystem.lookup(parent, name):
            return _for_fuse(attributes)
        # Unlike ENOENT, inode 0 lets the kernel remember that the name is absent.
        absent = EntryAttributes()
        absent.st_ino = 0
        absent.entry_timeout = CACHED_SECONDS if self._filesystem.may_cache_absence(name) else 0
        return absent

    async def forget(self, counts: Sequence[tuple[int, int]]) -> None:
        for inode, count in counts:
            self._filesystem.forget(inode, count)

    @_catching("examine")
    async def getattr(self, inode: int, _: Caller) -> EntryAttributes:
        return _for_fuse(self._filesystem.getattr(inode))

    @_catching("read")
    async def readlink(self, inode: int, _: Caller) -> bytes:
        return self._filesystem.readlink(inode)

    async def statfs(self, _: Caller) -> pyfuse3.StatvfsData:
        try:
            space, data = self._filesystem.statfs(), pyfuse3.StatvfsData()
        except OSError as error:
            raise self._failure("measure", ROOT, error) from None
        for field, value in space._asdict().items():
            setattr(data, field, value)
        return data

    @_catching("open")
    async def opendir(self, inode: int, _: Caller) -> int:
        return self._filesystem.open(inode, os.O_RDONLY)

    async def readdir(self, handle: int, position: int, token: pyfuse3.ReaddirToken) -> None:
        filesystem, has_replied = self._filesystem, False
        try:
            if prefetch := filesystem.readdir_prefetcher(handle, position):
                await self._in_thread(prefetch)
            for name, attributes, following in filesystem.readdir(handle, position):
                if not pyfuse3.readdir_reply(token, name, _for_fuse(attributes), following):
                    if name not in DOTS:
                        filesystem.forget(attributes.inode, 1)  # The reply was full.
                    return
                has_replied = True
        except Exception as error:
            # An error would discard the names so far. The next request meets the fault again.
            if not has_replied:
                raise self._failure("list", filesystem.inode_of(handle), error) from None

    async def releasedir(self, handle: int) -> None:
        await self.release(handle)

    @_catching("open")
    async def open(self, inode: int, flags: int, caller: Caller) -> pyfuse3.FileInfo:
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            self._admit(caller)
            await self._copy_up(inode, 0 if flags & os.O_TRUNC else None)
        info = pyfuse3.FileInfo(fh=self._filesystem.open(inode, flags))
        if inode in self._lost_writes:
            self._lost_writes.remove(inode)
            info.keep_cache = False
        return info

    async def read(self, handle: int, offset: int, size: int) -> Any:
        try:
            read, is_slow = self._filesystem.reader(handle)
            return await self._in_thread(read, offset, size) if is_slow else read(offset, size)
        except Exception as error:
            inode = self._filesystem.inode_of(handle)
            raise self._failure("read", inode, error, offset) from None

    async def release(self, handle: int) -> None:
        if not self._writable:
            self._filesystem.release(handle)
            return
        with self._reporting_lost_writes("close", handle):
            self._writable.release(handle)

    # Writing

    @_catching("change")
    async def setattr(
        self,
        inode: int,
        new: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        handle: int | None,
        caller: Caller,
    ) -> EntryAttributes:
        if handle is None:
            self._admit(caller)
        self._guard_top(inode, caller)
        wanted = AttributeChanges(
            mode=new.st_mode if fields.update_mode else None,
            atime_ns=new.st_atime_ns if fields.update_atime else None,
            mtime_ns=new.st_mtime_ns if fields.update_mtime else None,
            size=new.st_size if fields.update_size else None,
            uid=new.st_uid if fields.update_uid else UNCHANGED,
            gid=new.st_gid if fields.update_gid else UNCHANGED,
        )
        if self._overlay.needs_copy_up(inode, wanted):
            await self._copy_up(inode, wanted.size)
        return _for_fuse(self._overlay.setattr(inode, wanted))

    @_catching("make a file in")
    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, caller: Caller
    ) -> tuple[pyfuse3.FileInfo, EntryAttributes]:
        handle, attributes = self._overlay.create(parent, name, mode, self._admit(caller))
        return pyfuse3.FileInfo(fh=handle), _for_fuse(attributes)

    @_catching("make a file in")
    async def mknod(
        self, parent: int, name: bytes, mode: int, _: int, caller: Caller
    ) -> EntryAttributes:
        return _for_fuse(self._overlay.make(parent, name, mode, owner=self._admit(caller)))

    @_catching("make a folder in")
    async def mkdir(self, parent: int, name: bytes, mode: int, caller: Caller) -> EntryAttributes:
        return _for_fuse(self._overlay.make(parent, name, mode, owner=self._admit(caller)))

    @_catching("make a link in")
    async def symlink(
        self, parent: int, name: bytes, target: bytes, caller: Caller
    ) -> EntryAttributes:
        owner = self._admit(caller)
        return _for_fuse(self._overlay.make(parent, name, stat.S_IFLNK, target, owner))

    @_catching("make a link to")
    async def link(self, inode: int, parent: int, name: bytes, caller: Caller) -> EntryAttributes:
        self._admit(caller)
        await self._copy_up(inode, None)
        return _for_fuse(self._overlay.link(inode, parent, name))

    @_catching("remove a file in")
    async def unlink(self, parent: int, name: bytes, caller: Caller) -> None:
        self._admit(caller)
        self._overlay.remove(parent, name, is_folder=False)

    @_catching("remove a folder in")
    async def rmdir(self, parent: int, name: bytes, caller: Caller) -> None:
        self._admit(caller)
        self._overlay.remove(parent, name, is_folder=True)

    @_catching("rename a file in")
    async def rename(
        self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int, caller: Caller
    ) -> None:
        self._admit(caller)
        # The kernel has enforced this flag already, and programs do without the others.
        if flags & ~pyfuse3.RENAME_NOREPLACE:
            raise pyfuse3.FUSEError(errno.EINVAL)
        self._overlay.rename(parent, name, new_parent, new_name)

    async def write(self, handle: int, offset: int, data: bytes) -> int:
        overlay = self._overlay
        with self._reporting_lost_writes("write", handle):
            overlay.write(handle, offset, data)
        return len(data)

    async def flush(self, handle: int) -> None:
        overlay = self._overlay
        with self._reporting_lost_writes("close", handle):
            overlay.flush(handle)

    async def fsync(self, handle: int, only_data: bool) -> None:
        overlay = self._overlay
        with self._reporting_lost_writes("sync", handle):
            await trio.to_thread.run_sync(overlay.syncer(handle))

    async def fsyncdir(self, handle: int, only_data: bool) -> None:
        await self.fsync(handle, only_data)

    # Extended attributes

    @_catching("list the attributes of")
    async def listxattr(self, inode: int, caller: Caller) -> list[bytes]:
        names = self._overlay.xattrs.names(inode)
        return [name for name in names if caller.uid == 0 or not name.startswith(b"trusted.")]

    @_catching("read an attribute of")
    async def getxattr(self, inode: int, name: bytes, _: Caller) -> bytes:
        return self._overlay.xattrs.get(inode, name)

    @_catching("set an attribute of")
    async def setxattr(self, inode: int, name: bytes, value: bytes, caller: Caller) -> None:
        self._admit(caller)
        self._guard_top(inode, caller)
        await self._copy_up(inode, None)
        self._overlay.xattrs.set(inode, name, value)

    @_catching("remove an attribute of")
    async def removexattr(self, inode: int, name: bytes, caller: Caller) -> None:
        self._admit(caller)
        self._guard_top(inode, caller)
        self._overlay.xattrs.remove(inode, name)

    @property
    def _overlay(self) -> "Overlay":
        """The writable filesystem.

        On a read-only mount the kernel refuses writes by itself. ENOSYS makes it stop sending the
        other requests that come here, such as flush and getxattr.
        """
        if self._writable is None:
            raise pyfuse3.FUSEError(errno.ENOSYS)
        return self._writable

    async def _in_thread(self, function: Callable[..., Any], *arguments: int) -> Any:
        return await trio.to_thread.run_sync(function, *arguments, limiter=self._slow_threads)

    async def _copy_up(self, inode: int, size: int | None) -> None:
        if write_copy := self._overlay.copier(inode, size):
            install_copy = await trio.to_thread.run_sync(write_copy)
            install_copy()

    def _admit(self, caller: Caller) -> "Owner | None":
        """Refuse a user who couldn't write to the folder of changes.

        Returns the owner for the caller's new files, or None if that is the user who mounted.
        """
        writers = self._overlay.writers
        if writers is None or caller.uid == os.geteuid():
            return None
        try:
            groups = pyfuse3.get_sup_groups(caller.pid)
        except (OSError, RuntimeError):
            groups = set()
        if not writers.admits(caller.uid, {caller.gid, *groups}):
            raise pyfuse3.FUSEError(errno.EACCES)
        return caller.uid, caller.gid

    def _guard_top(self, inode: int, caller: Caller) -> None:
        """Refuse to change the top folder, which is the folder of changes, for a mere writer."""
        writers = self._overlay.writers
        if inode == ROOT and writers and not writers.is_in_charge(caller.uid):
            raise pyfuse3.FUSEError(errno.EPERM)

    @contextlib.contextmanager
    def _reporting_lost_writes(self, action: str, handle: int) -> Iterator[None]:
        """Log any failure, since many programs never check `close`, and drop the kernel's cache."""
        inode = self._filesystem.inode_of(handle)
        try:
            yield
        except Exception as error:
            log_failure(action, self._path(inode), error)
            self._lost_writes.add(inode)
            with contextlib.suppress(OSError):
                pyfuse3.invalidate_inode(pyfuse3.InodeT(inode), attr_only=True)
            raise self._failure(action, inode, error) from None

    def _failure(
        self, action: str, inode: int, error: Exception, offset: int | None = None
    ) -> pyfuse3.FUSEError:
        if isinstance(error, pyfuse3.FUSEError):
            return error
        if isinstance(error, OSError) and error.errno and error.errno != errno.EIO:
            # After ENOSYS the kernel would never send such a request again, for any file.
            return pyfuse3.FUSEError(errno.ENOTSUP if error.errno == errno.ENOSYS else error.errno)
        log_failure(action, self._path(inode), error, offset)
        return pyfuse3.FUSEError(errno.EIO)

    def _path(self, inode: int) -> bytes | None:
        try:
            return self._filesystem.path(inode)
        except KeyError:
            return None


def _for_fuse(attributes: Attributes) -> EntryAttributes:
    result = EntryAttributes()
    result.st_ino = attributes.inode
    result.st_mode = attributes.mode
    result.st_nlink = attributes.links
    result.st_uid = attributes.uid
    result.st_gid = attributes.gid
    result.st_size = attributes.size
    result.st_blocks = attributes.blocks
    result.st_blksize = attributes.block_size
    result.st_atime_ns = attributes.atime_ns
    result.st_mtime_ns = attributes.mtime_ns
    result.st_ctime_ns = attributes.ctime_ns
    result.attr_timeout = attributes.valid_seconds
    result.entry_timeout = CACHED_SECONDS if attributes.is_cacheable else 0
    return result
