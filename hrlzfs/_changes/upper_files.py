"""The upper layer: the ordinary files, folders and links in a folder of changes.

No symbolic link is ever followed below the top. Whoever may write to the folder could otherwise
lead a daemon that has more rights to any other file.
"""

import contextlib
import errno
import functools
import os
import stat
from collections.abc import Callable, Iterator, Mapping

from isal.isal_zlib import crc32

from hrlzfs._archive.entry import Entry
from hrlzfs._changes.descriptors import os_error, sync_and_close
from hrlzfs._changes.path_edits import joined
from hrlzfs._lru import CacheBudget, LruCache
from hrlzfs._platform import descriptor_path, has_descriptor_paths, open_reference

# The folder at the top that holds the journal and the lock. No path here can reach it.
STATE_FOLDER = b".hrlzfs-changes"
_READ_BYTES = 1 << 20
_CACHED_CHECKSUM_BYTES = 1 << 18

# By path.
StatsByPath = Mapping[bytes, os.stat_result]


class UpperFiles:
    """Operations on the upper layer, which raise OSError.

    A path is relative to the top, with no slash at either end. The top itself is the empty path.
    """

    def __init__(self, path: str, descriptor: int, budget: CacheBudget) -> None:
        """`descriptor` is the folder `path`, opened."""
        self.top, self._has_descriptor_paths = descriptor, has_descriptor_paths()
        self.top_path = (
            descriptor_path(descriptor) if self._has_descriptor_paths else os.fsencode(path)
        )
        self._checksums = LruCache[int](budget, max_bytes=_CACHED_CHECKSUM_BYTES)

    def status(self, path: bytes) -> os.stat_result | None:
        """The result of lstat, or None if nothing is there."""
        if path.partition(b"/")[0] == STATE_FOLDER:
            return None
        try:
            with self.open_parent(path) as (folder, name):
                return os.stat(name, dir_fd=folder, follow_symlinks=False)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self, folder: bytes) -> list[bytes]:
        """The names in a folder, less that of the state folder."""
        with self.safe_path(folder) as handle, _owner_access(handle):
            return [name for name in os.listdir(handle) if folder or name != STATE_FOLDER]

    def target(self, link: bytes) -> bytes:
        """A symbolic link's target."""
        with self.open_parent(link) as (folder, name):
            return os.readlink(name, dir_fd=folder)

    def chunks(self, path: bytes) -> Iterator[bytes]:
        """The bytes of a regular file."""
        with self.safe_path(path) as handle, open(handle, "rb", buffering=0) as file:
            while chunk := file.read(_READ_BYTES):
                yield chunk

    def has_bytes_of(self, path: bytes, entry: Entry) -> bool:
        """Whether a regular file at `path` has a stored file's size and checksum."""
        status = self.status(path)
        if not (status and stat.S_ISREG(status.st_mode) and status.st_size == entry.size):
            return False
        try:
            version = path, status.st_ino, status.st_mtime_ns, status.st_ctime_ns
            checksum = self._checksums.get_or_make(version, self._read_checksum, path)
        except PermissionError:
            return False
        return entry.content_key == entry._replace(checksum=checksum).content_key

    def _read_checksum(self, path: bytes) -> int:
        """The CRC-32 of a file."""
        return functools.reduce(lambda crc, chunk: crc32(chunk, crc), self.chunks(path), 0)

    def walk(self) -> dict[bytes, os.stat_result]:
        """The result of lstat for every path, each folder before what it holds."""
        found, due = {}, [b""]
        while due:
            folder = due.pop()
            names = self.names(folder)
            with self.safe_path(folder) as handle, _owner_access(handle):
                own = {joined(folder, name): os.lstat(handle + b"/" + name) for name in names}
            found.update(own)
            due += (path for path, status in own.items() if stat.S_ISDIR(status.st_mode))
        return found

    def rename(self, old: bytes, new: bytes) -> None:
        with (
            self.open_parent(old) as (stored_name, name),
            self.open_parent(new) as (target, new_name),
        ):
            os.rename(name, new_name, src_dir_fd=stored_name, dst_dir_fd=target)

    def remove(self, path: bytes, is_folder: bool) -> None:
        with self.open_parent(path) as (folder, name):
            (os.rmdir if is_folder else os.unlink)(name, dir_fd=folder)

    def opened_folder(self, path: bytes) -> int:
        with self.safe_path(path) as handle, _owner_access(handle):
            return os.open(handle, os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC)

    def sync(self, folder: bytes) -> None:
        sync_and_close(self.opened_folder(folder))

    @contextlib.contextmanager
    def keeping_times(self, folder: bytes) -> Iterator[None]:
        """Wrap a change in a folder that the user didn't ask for, such as a copy-up.

        The folder's mode can't forbid it, and the folder's times stay as they were.
        """
        with self.safe_path(folder) as handle, _owner_access(handle):
            before = os.stat(handle)
            yield
            # The work is done by now, and the caller must get to record that.
            with contextlib.suppress(OSError):
                os.utime(handle, ns=(before.st_atime_ns, before.st_mtime_ns))

    @contextlib.contextmanager
    def safe_path(self, path: bytes) -> Iterator[bytes]:
        """A system path to the file itself, for use with calls that would follow links."""
        with self.open_parent(path) as (folder, name):
            if not self._has_descriptor_paths:
                yield os.path.join(self.top_path, path)
                return
            descriptor = open_reference(name, os.O_NOFOLLOW, folder)
        try:
            yield descriptor_path(descriptor)
        finally:
            os.close(descriptor)

    @contextlib.contextmanager
    def open_parent(self, path: bytes) -> Iterator[tuple[int, bytes]]:
        """The open folder that holds a path, and the path's last part."""
        *folders, name = parts = (path or b".").split(b"/")
        if parts[0] == STATE_FOLDER or b".." in parts:
            raise os_error(errno.EPERM)
        descriptor = self.top
        try:
            for part in folders:
                above = descriptor
                descriptor = open_reference(part, os.O_NOFOLLOW | os.O_DIRECTORY, above)
                if above != self.top:
                    os.close(above)
            yield descriptor, name
        finally:
            if descriptor != self.top:
                os.close(descriptor)


def is_in_the_way(name: bytes, is_folder: Callable[[bytes], bool | None]) -> bool:
    """Whether something leaves no place for `name`, which ends with a slash if it is a folder.

    `is_folder` says what stands at a path, and gives None for nothing. Two folders merge.
    """
    path = name.rstrip(b"/")
    if (found := is_folder(path)) is not None:
        return path == name or not found
    while path := path.rpartition(b"/")[0]:
        if (found := is_folder(path)) is not None:
            return not found
    return False


def is_covered(name: bytes, upper: StatsByPath) -> bool:
    """Whether an upper file covers a stored one at `name`, or a folder if it ends with a slash."""
    return bool(upper) and is_in_the_way(
        name, lambda path: stat.S_ISDIR(upper[path].st_mode) if path in upper else None
    )


@contextlib.contextmanager
def _owner_access(folder: bytes) -> Iterator[None]:
    """Lift, for the block, a folder's mode that shuts out its owner, if that is this user."""
    status = os.stat(folder)
    is_locked = ~status.st_mode & stat.S_IRWXU and status.st_uid == os.geteuid() != 0
    if is_locked:
        os.chmod(folder, status.st_mode | stat.S_IRWXU)
    try:
        yield
    finally:
        if is_locked:
            os.chmod(folder, status.st_mode)
