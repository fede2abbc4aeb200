"""The plain files, folders and links in a folder of changes.

No symbolic link is ever followed below the top. Whoever may write there could otherwise lead a
daemon with more rights to any other file.
"""

import contextlib
import errno
import functools
import os
import stat
from collections.abc import Callable, Iterator, Mapping

from isal.isal_zlib import crc32

from hrlzfs._changes.marks import joined
from hrlzfs._platform import descriptor_path, has_descriptor_paths, open_reference
from hrlzfs._store.entry import Entry

# At the top: the folder for our own records, which no path here can reach.
OWN_FOLDER = b".hrlzfs-changes"
_CHUNK_BYTES, _CACHED_CHECKSUMS = 1 << 20, 1024

# By path.
Statuses = Mapping[bytes, os.stat_result]


def failure(number: int) -> OSError:
    return OSError(number, os.strerror(number))


class Files:
    """Paths are as in marks.py. Failures are OSErrors."""

    def __init__(self, path: str, descriptor: int) -> None:
        """`descriptor` is the folder `path`, opened."""
        self.top, self._has_descriptor_paths = descriptor, has_descriptor_paths()
        self.top_path = (
            descriptor_path(descriptor) if self._has_descriptor_paths else os.fsencode(path)
        )
        self._checksum = functools.lru_cache(_CACHED_CHECKSUMS)(self._read_checksum)

    def status(self, path: bytes) -> os.stat_result | None:
        if path.partition(b"/")[0] == OWN_FOLDER:
            return None
        try:
            with self.beside(path) as (folder, name):
                return os.stat(name, dir_fd=folder, follow_symlinks=False)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self, folder: bytes) -> list[bytes]:
        with self.reach(folder) as handle, _unlocked(handle):
            return [name for name in os.listdir(handle) if folder or name != OWN_FOLDER]

    def target(self, link: bytes) -> bytes:
        with self.beside(link) as (folder, name):
            return os.readlink(name, dir_fd=folder)

    def chunks(self, path: bytes) -> Iterator[bytes]:
        """The bytes of a regular file."""
        with self.reach(path) as handle, open(handle, "rb", buffering=0) as file:
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk

    def has_bytes_of(self, path: bytes, entry: Entry) -> bool:
        """Whether a regular file at `path` has a stored file's size and checksum."""
        status = self.status(path)
        if not (status and stat.S_ISREG(status.st_mode) and status.st_size == entry.size):
            return False
        try:
            checksum = self._checksum(path, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
        except PermissionError:
            return False
        return entry.content_key == entry._replace(checksum=checksum).content_key

    def _read_checksum(self, path: bytes, *_version: int) -> int:
        return functools.reduce(lambda crc, chunk: crc32(chunk, crc), self.chunks(path), 0)

    def walk(self) -> dict[bytes, os.stat_result]:
        """Everything, each folder before what it holds."""
        found, due = {}, [b""]
        while due:
            folder = due.pop()
            names = self.names(folder)
            with self.reach(folder) as handle, _unlocked(handle):
                own = {joined(folder, name): os.lstat(handle + b"/" + name) for name in names}
            found.update(own)
            due += (path for path, status in own.items() if stat.S_ISDIR(status.st_mode))
        return found

    def rename(self, old: bytes, new: bytes) -> None:
        with self.beside(old) as (source, name), self.beside(new) as (target, new_name):
            os.rename(name, new_name, src_dir_fd=source, dst_dir_fd=target)

    def remove(self, path: bytes, is_folder: bool) -> None:
        with self.beside(path) as (folder, name):
            (os.rmdir if is_folder else os.unlink)(name, dir_fd=folder)

    def opened_folder(self, path: bytes) -> int:
        with self.reach(path) as handle, _unlocked(handle):
            return os.open(handle, os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC)

    def sync(self, folder: bytes) -> None:
        sync_and_close(self.opened_folder(folder))

    @contextlib.contextmanager
    def unnoticed(self, folder: bytes) -> Iterator[None]:
        """For work of our own in a folder, which its mode mustn't stop and its time not show."""
        with self.reach(folder) as handle, _unlocked(handle):
            before = os.stat(handle)
            yield
            # The work is done by now, and the caller must get to record that.
            with contextlib.suppress(OSError):
                os.utime(handle, ns=(before.st_atime_ns, before.st_mtime_ns))

    @contextlib.contextmanager
    def reach(self, path: bytes) -> Iterator[bytes]:
        """A short path to it, for any call that follows links."""
        with self.beside(path) as (folder, name):
            if not self._has_descriptor_paths:
                yield os.path.join(self.top_path, path)
                return
            descriptor = open_reference(name, os.O_NOFOLLOW, folder)
        try:
            yield descriptor_path(descriptor)
        finally:
            os.close(descriptor)

    @contextlib.contextmanager
    def beside(self, path: bytes) -> Iterator[tuple[int, bytes]]:
        """Its open folder, and its name there."""
        *folders, name = parts = (path or b".").split(b"/")
        if parts[0] == OWN_FOLDER or b".." in parts:
            raise failure(errno.EPERM)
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


def is_covered(name: bytes, plain: Statuses) -> bool:
    """Whether something plain hides a stored file, or folder with its slash, at this path."""
    return bool(plain) and is_in_the_way(
        name, lambda path: stat.S_ISDIR(plain[path].st_mode) if path in plain else None
    )


def read_all(descriptor: int, offset: int, size: int) -> bytes:
    """Fewer bytes only at the file's end. One read may stop short of a bad sector instead."""
    data = os.pread(descriptor, size, offset)
    while 0 < len(data) < size and (
        more := os.pread(descriptor, size - len(data), offset + len(data))
    ):
        data += more
    return data


def flush(descriptor: int) -> None:
    """Raise what closing the file would. NFS holds writes back, and their errors, until then."""
    os.close(os.dup(descriptor))


def write_all(descriptor: int, data: bytes, offset: int) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(descriptor, data[done:], offset + done)


def sync_and_close(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some filesystems can't sync a folder.
        if error.errno != errno.EINVAL:
            raise
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _unlocked(folder: bytes) -> Iterator[None]:
    status = os.stat(folder)
    is_locked = ~status.st_mode & stat.S_IRWXU and status.st_uid == os.geteuid() != 0
    if is_locked:
        os.chmod(folder, status.st_mode | stat.S_IRWXU)
    try:
        yield
    finally:
        if is_locked:
            os.chmod(folder, status.st_mode)
