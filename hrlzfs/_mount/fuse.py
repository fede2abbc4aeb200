"""The pyfuse3 adapter over a view.

Handlers run on trio's thread, since a hand-over to another thread would cost more than most
reads. Only a .dict, which takes a pass over its genome, and whatever may wait for a server go to
other threads.
"""

import contextlib
import errno
import functools
import itertools
import logging
import os
import signal
import stat
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any, TypeVar

import pyfuse3
import trio

from hrlzfs._errors import HrlzfsError
from hrlzfs._limits import MAX_NAME_PART_BYTES
from hrlzfs._mount.access import ReadAccess
from hrlzfs._mount.archive_view import BLOCK_BYTES, SECTOR_BYTES, ArchiveFile, ArchiveView
from hrlzfs._mount.mountpoint import SUBTYPE, source_name
from hrlzfs._mount.request_polling import eager_requests
from hrlzfs._printable import printable
from hrlzfs._read.reader import MOST_WAITING_READS
from hrlzfs._stopping import request_stop

Result = TypeVar("Result")

log = logging.getLogger("hrlzfs.mount")

# Nothing changes behind the kernel's back, so it may keep what it has learnt.
TIMEOUT_SECONDS = 365 * 24 * 3600
_REMEMBERED_FAULTS = 1024
_LISTED_AT_ONCE = 64
# Unlike ENOENT, inode 0 lets the kernel remember that a name is absent.
_ABSENT = ArchiveFile(0, stat.S_IFREG, 0, 0)


class Operations(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(
        self, view: ArchiveView, access: ReadAccess, files: int, archive_bytes: int
    ) -> None:
        self._view = view
        self._access = access
        self._files = files
        self._archive_bytes = archive_bytes
        self._threads = slow_threads(view)

    async def lookup(self, parent: int, name: bytes, _: object) -> pyfuse3.EntryAttributes:
        try:
            found = await self._ask(self._view.lookup, parent, name)
            return self._attributes(found or _ABSENT)
        except Exception as error:
            raise self._failure("look up a name in", parent, error) from None

    async def getattr(self, inode: int, _: object) -> pyfuse3.EntryAttributes:
        try:
            return self._attributes(await self._ask(self._view.file, inode))
        except Exception as error:
            raise self._failure("examine", inode, error) from None

    async def readlink(self, inode: int, _: object) -> bytes:
        return bytes(await self.read(inode, 0, BLOCK_BYTES))

    async def opendir(self, inode: int, _: object) -> int:
        return inode

    async def readdir(self, inode: int, position: int, token: pyfuse3.ReaddirToken) -> None:
        replied = False
        try:
            entries: Iterable[tuple[bytes, ArchiveFile, int]] = self._view.entries(inode, position)
            if self._view.has_latency:
                entries = await self._ask(list, itertools.islice(entries, _LISTED_AT_ONCE))
            for name, file, after in entries:
                if not pyfuse3.readdir_reply(token, name, self._attributes(file), after):
                    return
                replied = True
        except Exception as error:
            # An error would discard this batch. The next request meets the fault again.
            if not replied:
                raise self._failure("list", inode, error) from None

    async def releasedir(self, inode: int) -> None:
        """A handle is just the inode, so there is nothing to free."""

    async def open(self, inode: int, flags: int, _: object) -> pyfuse3.FileInfo:
        return pyfuse3.FileInfo(fh=inode)

    async def read(self, inode: int, offset: int, size: int) -> Any:
        try:
            if self._view.is_slow(inode):
                return await trio.to_thread.run_sync(
                    self._view.read, inode, offset, size, limiter=self._threads
                )
            return self._view.read(inode, offset, size)
        except Exception as error:
            raise self._failure("read", inode, error, f" at byte {offset}") from None

    async def release(self, inode: int) -> None:
        """As `releasedir`."""

    async def statfs(self, _: object) -> pyfuse3.StatvfsData:
        data = pyfuse3.StatvfsData()
        data.f_bsize = data.f_frsize = BLOCK_BYTES
        data.f_blocks = -(-self._archive_bytes // BLOCK_BYTES)
        data.f_files = self._files
        data.f_namemax = MAX_NAME_PART_BYTES
        return data

    async def _ask(self, function: Callable[..., Result], *arguments: Any) -> Result:
        if self._view.has_latency:
            return await trio.to_thread.run_sync(function, *arguments, limiter=self._threads)
        return function(*arguments)

    def _attributes(self, file: ArchiveFile) -> pyfuse3.EntryAttributes:
        attributes = pyfuse3.EntryAttributes()
        attributes.st_ino, kind, size, mtime_ns, mode = file
        attributes.st_mode = kind | self._access.shown(kind, mode)
        # For a folder, one link tells find(1) that the count says nothing about sub-folders.
        attributes.st_nlink = 1
        attributes.st_uid, attributes.st_gid = self._access[:2]
        attributes.st_size = size
        attributes.st_blksize = BLOCK_BYTES
        attributes.st_blocks = -(-size // SECTOR_BYTES)
        attributes.st_atime_ns = attributes.st_mtime_ns = attributes.st_ctime_ns = mtime_ns
        attributes.entry_timeout = attributes.attr_timeout = TIMEOUT_SECONDS
        return attributes

    def _failure(
        self, action: str, inode: int, error: Exception, place: str = ""
    ) -> pyfuse3.FUSEError:
        return logged_failure(action, functools.partial(self._view.path, inode), error, place)


def slow_threads(view: ArchiveView) -> trio.CapacityLimiter:
    return trio.CapacityLimiter(MOST_WAITING_READS if view.has_latency else 1)


def logged_failure(
    action: str, path: Callable[[], bytes], error: Exception, place: str = ""
) -> pyfuse3.FUSEError:
    """Log the fault and give EIO. Any other exception would end the whole mount."""
    name = "a file whose name is lost"
    with contextlib.suppress(HrlzfsError, OSError, KeyError):
        name = os.fsdecode(path()) or "the top folder"
    cause = str(error) if isinstance(error, HrlzfsError) else repr(error)
    if isinstance(error, OSError) and error.strerror:
        cause = error.strerror
    _log_once(f"can't {action} {name}{place}: {cause}")
    return pyfuse3.FUSEError(errno.EIO)


@functools.lru_cache(_REMEMBERED_FAULTS)
def _log_once(message: str) -> None:
    # The kernel and most programs retry a failed read.
    log.error("%s", printable(message))


def attach(operations: pyfuse3.Operations, archive: str, folder: str, flags: set[str]) -> None:
    """Mount. On failure libfuse explains on standard error, and RuntimeError follows."""
    options = {
        *flags,
        "default_permissions",
        f"subtype={SUBTYPE}",
        f"fsname={source_name(archive)}",
    }
    # pyfuse3 would misread `link/..`, and fusermount3 refuses a link.
    point = os.path.realpath(folder)
    pyfuse3.init(operations, point, options)


class StopSignals:
    """Made before mounting, so that no signal can end the process and leave a dead mount."""

    def __init__(self) -> None:
        self.numbers = [signal.SIGTERM, signal.SIGINT]
        # nohup asks that a hang-up be ignored.
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            self.numbers.append(signal.SIGHUP)
        self.came_early = False
        for number in self.numbers:
            signal.signal(number, self._remember)

    def _remember(self, *_: object) -> None:
        self.came_early = True


def serve(stop: StopSignals) -> None:
    """Answer requests until someone unmounts or a signal comes."""

    async def stop_on_signal(signals: AsyncIterator[int]) -> None:
        if not stop.came_early:
            await anext(signals)
        request_stop()
        pyfuse3.terminate()

    async def main() -> None:
        with trio.open_signal_receiver(*stop.numbers) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(stop_on_signal, signals)
                await until_unmounted()
                nursery.cancel_scope.cancel()

    with eager_requests():
        trio.run(main)


async def until_unmounted() -> None:
    """An unmount that overtakes a request can show as an aborted connection."""
    try:
        await pyfuse3.main()
    except Exception as error:
        group: Any = error
        if not hasattr(group, "split") or group.split(ConnectionAbortedError)[1] is not None:
            raise


def detach(unmount: bool) -> None:
    pyfuse3.close(unmount)
