"""A private folder beside an archive, which holds the writers' lock and the draft of an edit.

The folder's name depends only on the archive's. Whoever gets the lock clears what a killed writer
left, so temporary files can't pile up.

A lock can fail to exclude: a filesystem may keep locks to each machine, or a lease may expire while
its holder is suspended. The later writer then clears the earlier one's draft too, and a writer
whose draft has gone publishes nothing. So neither undoes an edit that the other has reported.
"""

import contextlib
import errno
import hashlib
import os
import shutil
import time
from collections.abc import Callable, Iterator
from typing import Any

from hrlzfs._errors import ArchiveError
from hrlzfs._io.folder_sync import sync_folder
from hrlzfs._io.locks import LOCK, FolderLock, is_lock_file, lock_folder
from hrlzfs._io.permissions import copy_permissions, restrict_like
from hrlzfs._pack.pack_writer import PackFile
from hrlzfs._progress import announce_wait
from hrlzfs._urls import display_name, is_url

_LONGEST_PLAIN_NAME = 200
_MOST_LINKS = 40
_WRITE_BITS = 0o222
_RETRY_SECONDS = 0.05


class Workspace:
    """The work folder of the file `archive`. It exists only within `locked`."""

    def __init__(self, archive: str) -> None:
        refuse_url(archive)
        self.archive = archive
        # Through a symlink, the file that it points to is the one to replace.
        self._target = _link_target(archive)
        parent, name = os.path.split(self._target)
        self._parent = parent or "."
        if len(os.fsencode(name)) > _LONGEST_PLAIN_NAME:
            name = hashlib.sha256(os.fsencode(name)).hexdigest()
        self.folder = os.path.join(self._parent, f".{name}.hrlzfs-work")
        self.draft = os.path.join(self.folder, f"draft-{os.urandom(8).hex()}")
        # The draft is open from the start, so that its sync learns of every write that failed.
        self._open_draft = -1
        self.is_published = False
        # Files whose data the draft holds. Those who can't read them won't read the archive.
        self.no_more_open_than: list[str] = []

    def publish(self, last_check: Callable[[], None] = lambda: None) -> None:
        """Give the draft the archive's name in one step, and wait until that is on the disk.

        `last_check` is called just before that step, and may raise an error to prevent it.
        """
        self.require_writable()
        self.require_lock()
        with contextlib.suppress(FileNotFoundError):
            copy_permissions(self._target, self.draft)
        restrict_like(self.draft, self.no_more_open_than)
        os.fsync(self._open_draft)
        last_check()
        os.replace(self.draft, self._target)
        self.is_published = True
        try:
            sync_folder(self._parent)
        except OSError as error:
            raise ArchiveError(
                f"{self.archive}: written, but a power cut may undo it: {error.strerror}"
            ) from error

    def draft_file(self, start: int = 0) -> PackFile:
        """The draft from an offset on, for a pack to be written to."""
        return PackFile(self._open_draft, start)

    def sync_parent(self) -> None:
        """Wait until the names in the archive's folder are on the disk."""
        sync_folder(self._parent)

    def require_lock(self) -> None:
        """Raise ArchiveError if another writer has got in despite the lock."""
        if self._has_lost_draft():
            raise self._busy()

    def refuse_existing(self) -> None:
        if os.path.isdir(self._target):
            raise ArchiveError(
                f"{self.archive}: is a folder; the archive's name is probably missing"
            )
        if os.path.exists(self._target):
            raise ArchiveError(f"{self.archive}: already exists; use --force to replace it")

    def require_space(self, size: int) -> None:
        """Raise ArchiveError unless the folder's disk has room for `size` more bytes."""
        if not self.has_space(size):
            raise ArchiveError(
                f"{self.archive}: needs {size:,} bytes free beside it to work in, "
                f"and the disk has {shutil.disk_usage(self.folder).free:,}"
            )

    def has_space(self, size: int) -> bool:
        disk = shutil.disk_usage(self.folder)
        # Some network filesystems give no figures, and report zeros.
        return not disk.total or size <= disk.free

    @contextlib.contextmanager
    def locked(self, wait: bool = False) -> Iterator[None]:
        """Hold the folder, remove it afterwards, and report disk errors by the archive's name.

        If another writer has it, this raises ArchiveError, or with `wait` waits for it.
        """
        is_folder = os.path.basename(self._target) in ("", ".", "..")
        if is_folder or (os.path.lexists(self._target) and not os.path.isfile(self._target)):
            raise ArchiveError(f"{self.archive}: not a regular file")
        try:
            self.require_writable()
            with self._holding_folder(wait):
                yield
                if not self.is_published:
                    # What was found to be done already may be the work of a killed writer.
                    sync_folder(self._parent)
        except (OSError, MemoryError) as error:
            raise ArchiveError(f"{self.archive}: {self._explained(error)}") from error

    def _explained(self, error: OSError | MemoryError) -> str:
        if isinstance(error, MemoryError) or error.errno == errno.ENOMEM:
            return "out of memory; try a lower --memory or fewer --threads"
        if self.is_published:
            return f"written, but tidying up failed: {error.strerror}"
        return f"can't write: {error.strerror}"

    @contextlib.contextmanager
    def _holding_folder(self, wait: bool) -> Iterator[None]:
        """Lock the folder, and leave only an empty draft in it. Tidying up never fails."""
        if os.path.islink(self.folder):
            raise ArchiveError(f"{self.folder}: is a symlink; remove it")
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(_ignoring_errors, os.rmdir, self.folder)
            lock = self._lock(wait)
            cleanup.callback(lock.close)
            cleanup.callback(_ignoring_errors, os.unlink, os.path.join(self.folder, LOCK))
            self._open_draft = os.open(self.draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
            cleanup.callback(_ignoring_errors, os.unlink, self.draft)
            cleanup.callback(_ignoring_errors, os.close, self._open_draft)
            self._clear()
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    if not self._has_lost_draft():
                        self._clear()

    def _lock(self, wait: bool) -> FolderLock:
        has_warned = False
        while (lock := lock_folder(self.folder)) is None:
            if not wait:
                raise ArchiveError(f"{self._busy()}; --wait queues behind it")
            if not has_warned:
                announce_wait(f"{self._busy()}; waiting for that to end")
                has_warned = True
            time.sleep(_RETRY_SECONDS)
        return lock

    def _clear(self) -> None:
        """Remove all but the lock and our own draft."""
        for name in os.listdir(self.folder):
            path = os.path.join(self.folder, name)
            if not is_lock_file(name) and path != self.draft:
                os.unlink(path)

    def _has_lost_draft(self) -> bool:
        """Whether another writer has cleared the folder since we took it."""
        try:
            is_ours = os.path.samestat(os.stat(self.draft), os.fstat(self._open_draft))
        except FileNotFoundError:
            return not self.is_published
        return not is_ours

    def require_writable(self) -> None:
        """Refuse a write-protected archive, which the kernel would let a rename replace."""
        with contextlib.suppress(FileNotFoundError):
            if not os.stat(self._target).st_mode & _WRITE_BITS:
                raise ArchiveError(f"{self.archive}: is write-protected; `chmod u+w` lifts that")

    def _busy(self) -> ArchiveError:
        return ArchiveError(f"{self.archive}: another hrlzfs is writing it")


def refuse_url(archive: str) -> None:
    if is_url(archive):
        raise ArchiveError(f"{display_name(archive)}: a URL can only be read; work on a local copy")


def _ignoring_errors(action: Callable[[Any], None], subject: str | int) -> None:
    """Call a function that tidies up. If it fails, the next writer clears what is left."""
    with contextlib.suppress(OSError):
        action(subject)


def _link_target(path: str) -> str:
    """Follow a path's last part while that is a symbolic link. Its folders stay as they are."""
    for _ in range(_MOST_LINKS):
        if not os.path.islink(path):
            break
        path = os.path.join(os.path.dirname(path), os.readlink(path))
    return path
