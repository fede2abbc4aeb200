"""A private folder beside an archive, in which its next version is made.

The folder's name depends only on the archive's. Its lock excludes other writers, and whoever
gets the lock clears what a killed writer left, so temporary files can't pile up.
"""

import contextlib
import errno
import hashlib
import os
import shutil
from collections.abc import Iterator

import lmdb

from hrlzfs._errors import ArchiveError
from hrlzfs._store.folders import LOCK, lock_folder, sync_folder
from hrlzfs._store.permissions import copy_permissions
from hrlzfs._store.store import Store, is_archive
from hrlzfs._urls import is_url, name_of

_LONGEST_PLAIN_NAME = 200
_MOST_LINKS = 40


class Workspace:
    def __init__(self, archive: str) -> None:
        if is_url(archive):
            raise ArchiveError(f"{name_of(archive)}: a URL can only be read; work on a local copy")
        self.archive = archive
        # Through a symlink, the file that it points to is the one to replace.
        self._target = _followed(archive)
        home, name = os.path.split(self._target)
        self._home = home or "."
        if len(os.fsencode(name)) > _LONGEST_PLAIN_NAME:
            name = hashlib.sha256(os.fsencode(name)).hexdigest()
        self.folder = os.path.join(self._home, f".{name}.hrlzfs-work")
        self.draft = os.path.join(self.folder, "draft")

    def publish(self, replace: bool = True) -> None:
        """Give the synced draft the archive's name, in one step."""
        if not replace:
            self.refuse_existing()
        with contextlib.suppress(FileNotFoundError):
            copy_permissions(self._target, self.draft)
        os.replace(self.draft, self._target)
        sync_folder(self._home)

    def refuse_existing(self) -> None:
        if os.path.isdir(self._target):
            raise ArchiveError(
                f"{self.archive}: is a folder; the archive's name is probably missing"
            )
        if os.path.exists(self._target):
            raise ArchiveError(f"{self.archive}: already exists; use --force to replace it")

    def require_space(self, size: int) -> None:
        if size > shutil.disk_usage(self.folder).free:
            raise ArchiveError(f"{self.archive}: needs {size >> 20:,} MB free beside it to work in")

    def has_other_file(self) -> bool:
        """Whether the archive's name is taken by a file that is no archive."""
        if not os.path.isfile(self._target):
            return False
        try:
            return not is_archive(self._target)
        except PermissionError:
            return not self.archive.endswith(".hrlz")

    @contextlib.contextmanager
    def editing(self) -> Iterator[Store]:
        """The archive, opened under the lock, or another writer's work could be lost."""
        Store(self.archive).close()
        with self.locked(), Store(self.archive) as store:
            yield store

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder, remove it afterwards, and report disk errors by the archive's name."""
        is_folder = os.path.basename(self._target) in ("", ".", "..")
        if is_folder or (os.path.lexists(self._target) and not os.path.isfile(self._target)):
            raise ArchiveError(f"{self.archive}: not a regular file")
        try:
            if os.path.islink(self.folder):
                raise ArchiveError(f"{self.folder}: is a symlink; remove it")
            descriptor = lock_folder(self.folder)
            if descriptor is None:
                raise ArchiveError(f"{self.archive}: another hrlzfs is writing it")
            try:
                self._clear()
                yield
            finally:
                with contextlib.suppress(OSError):
                    self._clear()
                    os.unlink(os.path.join(self.folder, LOCK))
                os.close(descriptor)
                with contextlib.suppress(OSError):
                    os.rmdir(self.folder)
        except OSError as error:
            raise ArchiveError(f"{self.archive}: can't write: {error.strerror}") from error
        except MemoryError as error:
            raise ArchiveError(f"{self.archive}: out of memory; try a lower --memory") from error
        except lmdb.Error as error:
            # LMDB reports a write that stopped short, as on a full disk, as an I/O error.
            cause = (
                str(error)
                .rpartition(": ")[2]
                .replace(os.strerror(errno.EIO), f"{os.strerror(errno.ENOSPC)}, or an I/O error")
            )
            raise ArchiveError(f"{self.archive}: can't write: {cause}") from error

    def _clear(self) -> None:
        for name in os.listdir(self.folder):
            if name != LOCK:
                os.unlink(os.path.join(self.folder, name))


def _followed(path: str) -> str:
    """Where a last part that is a link leads. Folders stay as given, for the kernel to resolve."""
    for _ in range(_MOST_LINKS):
        if not os.path.islink(path):
            break
        path = os.path.join(os.path.dirname(path), os.readlink(path))
    return path
