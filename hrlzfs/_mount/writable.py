"""The pyfuse3 adapter over an overlay.

As in fuse.py, handlers run on trio's thread. Copying a stored file and syncing are left to others.
"""

import contextlib
import errno
import functools
import os
import stat
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import pyfuse3
import trio

from hrlzfs._changes.descriptors import os_error
from hrlzfs._changes.path_edits import MetadataEdit
from hrlzfs._limits import MAX_NAME_PART_BYTES
from hrlzfs._mount.access import WriteAccess
from hrlzfs._mount.archive_view import ROOT
from hrlzfs._mount.fuse import TIMEOUT_SECONDS, logged_failure
from hrlzfs._mount.inodes import Attributes
from hrlzfs._mount.overlay import AttributeChanges, Overlay, Owner

Handler = TypeVar("Handler", bound=Callable[..., Awaitable[Any]])
Context = pyfuse3.RequestContext
EntryAttributes = pyfuse3.EntryAttributes

_DOTS = (b".", b"..")
_SPACE_FIELDS = ("bsize", "frsize", "blocks", "bfree", "bavail", "files", "ffree", "favail")


def _answering(action: str) -> Callable[[Handler], Handler]:
    """For a handler whose first argument is an inode. Any other exception would end the mount."""

    def decorate(handler: Handler) -> Handler:
        @functools.wraps(handler)
        async def answer(self: "WritableOperations", inode: int, *arguments: Any) -> Any:
            try:
                return await handler(self, inode, *arguments)
            except Exception as error:
                raise self.os_error(action, inode, error) from None

        return cast(Handler, answer)

    return decorate


class WritableOperations(pyfuse3.Operations):
    supports_dot_lookup = False
    enable_acl = True

    def __init__(
        self, overlay: Overlay, writers: WriteAccess | None, threads: trio.CapacityLimiter
    ) -> None:
        self._overlay, self._writers = overlay, writers
        self._threads = threads
        # By an open folder's handle: its names as they were when it was last read from the top.
        self._listings: dict[int, list[bytes]] = {}
        # The inodes of which the kernel may have cached bytes that never reached the disk.
        self._lost_writes: set[int] = set()

    def os_error(
        self, action: str, inode: int, error: Exception, place: str = ""
    ) -> pyfuse3.FUSEError:
        if isinstance(error, OSError) and error.errno and error.errno != errno.EIO:
            # After ENOSYS the kernel would never send such a request again, for any file.
            return pyfuse3.FUSEError(errno.ENOTSUP if error.errno == errno.ENOSYS else error.errno)
        return logged_failure(action, functools.partial(self._overlay.path, inode), error, place)

    @_answering("look up a name in")
    async def lookup(self, parent: int, name: bytes, _: Context) -> EntryAttributes:
        if status := self._overlay.lookup(parent, name):
            return _attributes(status)
        absent = EntryAttributes()
        absent.st_ino = 0
        absent.entry_timeout = TIMEOUT_SECONDS * self._overlay.stays_absent(name)
        return absent

    async def forget(self, counts: Sequence[tuple[int, int]]) -> None:
        for inode, count in counts:
            self._overlay.forget(inode, count)

    @_answering("examine")
    async def getattr(self, inode: int, _: Context) -> EntryAttributes:
        return _attributes(self._overlay.status(inode))

    @_answering("change")
    async def setattr(
        self,
        inode: int,
        new: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        handle: int | None,
        who: Context,
    ) -> EntryAttributes:
        if handle is None:
            self._admit(who)
        self._guard_top(inode, who)
        touch = MetadataEdit(
            new.st_mode if fields.update_mode else None,
            new.st_atime_ns if fields.update_atime else None,
            new.st_mtime_ns if fields.update_mtime else None,
        )
        owner = new.st_uid if fields.update_uid else -1, new.st_gid if fields.update_gid else -1
        settings = AttributeChanges(touch, new.st_size if fields.update_size else None, owner)
        if self._overlay.needs_copy(inode, settings):
            await self._copy(inode, settings.size)
        return _attributes(self._overlay.set(inode, settings))

    @_answering("read")
    async def readlink(self, inode: int, _: Context) -> bytes:
        return self._overlay.target(inode)

    @_answering("make a file in")
    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, who: Context
    ) -> tuple[pyfuse3.FileInfo, EntryAttributes]:
        handle, status = self._overlay.create(parent, name, mode, self._admit(who))
        return pyfuse3.FileInfo(fh=handle), _attributes(status)

    @_answering("make a file in")
    async def mknod(
        self, parent: int, name: bytes, mode: int, _: int, who: Context
    ) -> EntryAttributes:
        return _attributes(self._overlay.make(parent, name, mode, b"", self._admit(who)))

    @_answering("make a folder in")
    async def mkdir(self, parent: int, name: bytes, mode: int, who: Context) -> EntryAttributes:
        return _attributes(self._overlay.make(parent, name, mode, b"", self._admit(who)))

    @_answering("make a link in")
    async def symlink(
        self, parent: int, name: bytes, target: bytes, who: Context
    ) -> EntryAttributes:
        return _attributes(self._overlay.make(parent, name, stat.S_IFLNK, target, self._admit(who)))

    @_answering("make a link to")
    async def link(self, inode: int, parent: int, name: bytes, who: Context) -> EntryAttributes:
        self._admit(who)
        await self._copy(inode, None)
        return _attributes(self._overlay.link(inode, parent, name))

    @_answering("list the attributes of")
    async def listxattr(self, inode: int, who: Context) -> list[bytes]:
        names = self._overlay.xattrs.names(inode)
        return [name for name in names if who.uid == 0 or not name.startswith(b"trusted.")]

    @_answering("read an attribute of")
    async def getxattr(self, inode: int, name: bytes, _: Context) -> bytes:
        return self._overlay.xattrs.get(inode, name)

    @_answering("set an attribute of")
    async def setxattr(self, inode: int, name: bytes, value: bytes, who: Context) -> None:
        self._admit(who)
        self._guard_top(inode, who)
        await self._copy(inode, None)
        self._overlay.xattrs.set(inode, name, value)

    @_answering("remove an attribute of")
    async def removexattr(self, inode: int, name: bytes, who: Context) -> None:
        self._admit(who)
        self._guard_top(inode, who)
        self._overlay.xattrs.remove(inode, name)

    @_answering("remove a file in")
    async def unlink(self, parent: int, name: bytes, who: Context) -> None:
        self._admit(who)
        self._overlay.remove(parent, name, is_folder=False)

    @_answering("remove a folder in")
    async def rmdir(self, parent: int, name: bytes, who: Context) -> None:
        self._admit(who)
        self._overlay.remove(parent, name, is_folder=True)

    @_answering("rename a file in")
    async def rename(
        self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int, who: Context
    ) -> None:
        self._admit(who)
        # The kernel has seen to this flag, and programs do without the others.
        if flags & ~pyfuse3.RENAME_NOREPLACE:
            raise os_error(errno.EINVAL)
        self._overlay.rename(parent, name, new_parent, new_name)

    @_answering("open")
    async def opendir(self, inode: int, _: Context) -> int:
        self._listings[handle := self._overlay.open(inode, os.O_RDONLY)] = []
        return handle

    async def readdir(self, handle: int, position: int, token: pyfuse3.ReaddirToken) -> None:
        inode, names = self._overlay.inode_of(handle), self._listings[handle]
        replied, overlay = False, self._overlay
        try:
            if position == 0 or not names:
                names[:] = *_DOTS, *overlay.names(inode)
            for number in range(position, len(names)):
                if number < len(_DOTS):
                    status = overlay.status(overlay.parent(inode) if number else inode)
                elif found := overlay.lookup(inode, names[number]):
                    status = found
                else:
                    continue
                if not pyfuse3.readdir_reply(token, names[number], _attributes(status), number + 1):
                    overlay.forget(status.inode, number >= len(_DOTS))
                    return
                replied = True
        except Exception as error:
            # An error would discard this batch. The next request meets the fault again.
            if not replied:
                raise self.os_error("list", inode, error) from None

    async def releasedir(self, handle: int) -> None:
        del self._listings[handle]
        await self.release(handle)

    async def fsyncdir(self, handle: int, only_data: bool) -> None:
        await self.fsync(handle, only_data)

    @_answering("open")
    async def open(self, inode: int, flags: int, who: Context) -> pyfuse3.FileInfo:
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            self._admit(who)
            await self._copy(inode, 0 if flags & os.O_TRUNC else None)
        handle, is_cache_right = self._overlay.open(inode, flags), inode not in self._lost_writes
        self._lost_writes.discard(inode)
        return pyfuse3.FileInfo(fh=handle, keep_cache=is_cache_right)

    async def read(self, handle: int, offset: int, size: int) -> Any:
        try:
            if read := self._overlay.slow_reader(handle):
                return await trio.to_thread.run_sync(read, offset, size, limiter=self._threads)
            return self._overlay.read(handle, offset, size)
        except Exception as error:
            inode = self._overlay.inode_of(handle)
            raise self.os_error("read", inode, error, f" at byte {offset}") from None

    async def write(self, handle: int, offset: int, data: bytes) -> int:
        with self._reporting_lost_writes("write", handle):
            self._overlay.write(handle, offset, data)
        return len(data)

    async def flush(self, handle: int) -> None:
        with self._reporting_lost_writes("close", handle):
            self._overlay.flush(handle)

    async def fsync(self, handle: int, only_data: bool) -> None:
        with self._reporting_lost_writes("sync", handle):
            await trio.to_thread.run_sync(self._overlay.syncer(handle))

    async def release(self, handle: int) -> None:
        with self._reporting_lost_writes("close", handle):
            self._overlay.release(handle)

    async def statfs(self, _: Context) -> pyfuse3.StatvfsData:
        try:
            space, data = self._overlay.space(), pyfuse3.StatvfsData()
        except OSError as error:
            raise self.os_error("measure", ROOT, error) from None
        for field in _SPACE_FIELDS:
            setattr(data, f"f_{field}", getattr(space, f"f_{field}"))
        data.f_namemax = min(space.f_namemax, MAX_NAME_PART_BYTES)
        return data

    async def _copy(self, inode: int, size: int | None) -> None:
        if copier := self._overlay.copier(inode, size):
            adopt = await trio.to_thread.run_sync(copier)
            adopt()

    @contextlib.contextmanager
    def _reporting_lost_writes(self, action: str, handle: int) -> Iterator[None]:
        """Log any failure, since many programs never check `close`, and drop the kernel's cache."""
        inode = self._overlay.inode_of(handle)
        try:
            yield
        except Exception as error:
            logged_failure(action, functools.partial(self._overlay.path, inode), error)
            self._lost_writes.add(inode)
            with contextlib.suppress(OSError):
                pyfuse3.invalidate_inode(pyfuse3.InodeT(inode), attr_only=True)
            raise self.os_error(action, inode, error) from None

    def _guard_top(self, inode: int, who: Context) -> None:
        if inode == ROOT and self._writers and not self._writers.is_in_charge(who.uid):
            raise os_error(errno.EPERM)

    def _admit(self, who: Context) -> Owner | None:
        """Refuse a user who couldn't write to the folder of changes. Else says who it is."""
        if self._writers is None or who.uid == os.geteuid():
            return None
        try:
            groups = pyfuse3.get_sup_groups(who.pid)
        except (OSError, RuntimeError):
            groups = set()
        if not self._writers.admits(who.uid, {who.gid, *groups}):
            raise os_error(errno.EACCES)
        return who.uid, who.gid


def _attributes(status: Attributes) -> EntryAttributes:
    own = EntryAttributes()
    own.st_ino, own.st_mode, own.st_nlink, own.st_uid, own.st_gid = status[:5]
    own.st_size, own.st_blocks, own.st_blksize = status[5:8]
    own.st_atime_ns, own.st_mtime_ns, own.st_ctime_ns = status[8:11]
    own.entry_timeout, own.attr_timeout = TIMEOUT_SECONDS * status.is_cacheable, TIMEOUT_SECONDS
    return own
