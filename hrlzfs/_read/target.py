"""The folder that files are extracted into.

Every step goes through an open folder and follows no link, so nothing lands outside it. A file
gets its name only once it is whole.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Iterable, Iterator

from hrlzfs._errors import InputError
from hrlzfs._inputs.member import NO_MODE

_FOLDER = os.O_RDONLY | os.O_DIRECTORY


class Target:
    def __init__(self, path: str, overwrite: bool) -> None:
        self._path = path
        self._overwrite = overwrite
        # An unnamed file leaves nothing behind even after kill -9, but NFS, for one, has none.
        self._has_unnamed_files = os.path.isdir("/proc/self/fd")

    def check(self, names: Iterable[bytes]) -> None:
        """Refuse, before anything is written, if something stands in the way of these files."""
        if not os.path.lexists(self._path) or not os.listdir(self._path):
            return
        folders: set[bytes] = set()
        for name in names:
            folder = name
            while (folder := folder.rpartition(b"/")[0]) and folder not in folders:
                folders.add(folder)
                mode = self._mode(folder)
                if mode and not stat.S_ISDIR(mode):
                    kind = "a symbolic link" if stat.S_ISLNK(mode) else "a file"
                    raise InputError(f"{self._shown(folder)} is {kind}, where a folder must go")
            mode = 0 if name.endswith(b"/") else self._mode(name)
            if stat.S_ISDIR(mode):
                raise InputError(f"{self._shown(name)} is a folder, where a file must go")
            if mode and not self._overwrite:
                raise InputError(f"{self._shown(name)} exists; --force overwrites it")

    def write(
        self, name: bytes, chunks: Iterable[bytes], mtime_ns: int, mode: int = NO_MODE
    ) -> None:
        first_mode = 0o666 if mode == NO_MODE else 0o600
        with self._parent(name) as (folder, leaf), self._new_file(folder, leaf, first_mode) as file:
            for chunk in chunks:
                rest = memoryview(chunk)
                while rest:
                    rest = rest[os.write(file, rest) :]
            _stamp(file, mtime_ns, mode & 0o1777 if mode != NO_MODE else mode)

    def read(self, name: bytes) -> Iterator[bytes]:
        with self._parent(name) as (folder, leaf):
            descriptor = os.open(leaf, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=folder)
        with open(descriptor, "rb") as file:
            yield from iter(lambda: file.read(1 << 20), b"")

    def link(self, name: bytes, target: bytes, mtime_ns: int) -> None:
        with self._parent(name) as (folder, leaf):
            first = _temporary_name() if self._overwrite else leaf
            os.symlink(target, first, dir_fd=folder)
            os.utime(first, ns=(mtime_ns, mtime_ns), dir_fd=folder, follow_symlinks=False)
            os.rename(first, leaf, src_dir_fd=folder, dst_dir_fd=folder)

    def make_folder(self, name: bytes) -> None:
        """`name` ends with a slash. The folder stays private until `finish_folder`."""
        with self._parent(name) as (folder, _), contextlib.suppress(PermissionError):
            os.fchmod(folder, stat.S_IRWXU)

    def finish_folder(self, name: bytes, mtime_ns: int, mode: int) -> None:
        # Another user's folder that was there before stays as it is.
        with self._parent(name) as (folder, _), contextlib.suppress(PermissionError):
            _stamp(folder, mtime_ns, 0o755 if mode == NO_MODE else mode)

    def _shown(self, name: bytes) -> str:
        return os.path.join(self._path, os.fsdecode(name))

    def _mode(self, name: bytes) -> int:
        try:
            return os.lstat(self._shown(name)).st_mode
        except (FileNotFoundError, NotADirectoryError):
            return 0

    @contextlib.contextmanager
    def _parent(self, name: bytes) -> Iterator[tuple[int, bytes]]:
        """The open folder that a name is in, made if need be, and the name's last part."""
        *parts, leaf = name.split(b"/")
        try:
            folder = os.open(self._path, _FOLDER)
            try:
                for part in parts:
                    with contextlib.suppress(FileExistsError):
                        os.mkdir(part, dir_fd=folder)
                    above, folder = folder, os.open(part, _FOLDER | os.O_NOFOLLOW, dir_fd=folder)
                    os.close(above)
                yield folder, leaf
            finally:
                os.close(folder)
        except OSError as error:
            raise OSError(error.errno, error.strerror, self._shown(name)) from None

    @contextlib.contextmanager
    def _new_file(self, folder: int, leaf: bytes, mode: int) -> Iterator[int]:
        """A file to write, which becomes `leaf` if the block ends well."""
        temporary = _temporary_name()
        unnamed = self._open_unnamed(folder, mode)
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        file = os.open(temporary, flags, mode, dir_fd=folder) if unnamed is None else unnamed
        try:
            try:
                yield file
                if unnamed is not None:
                    first_name = temporary if self._overwrite else leaf
                    os.link(f"/proc/self/fd/{file}", first_name, dst_dir_fd=folder)
                    if not self._overwrite:
                        return
            finally:
                # NFS reports a full disk only here.
                os.close(file)
            if not self._overwrite and os.access(leaf, os.F_OK, dir_fd=folder):
                raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))
            os.rename(temporary, leaf, src_dir_fd=folder, dst_dir_fd=folder)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(temporary, dir_fd=folder)
            raise

    def _open_unnamed(self, folder: int, mode: int) -> int | None:
        if self._has_unnamed_files:
            try:
                return os.open(".", os.O_WRONLY | os.O_TMPFILE, mode, dir_fd=folder)
            except OSError:
                self._has_unnamed_files = False
        return None


def _temporary_name() -> bytes:
    return b".hrlzfs-%b.part" % os.urandom(8).hex().encode()


def _stamp(descriptor: int, mtime_ns: int, mode: int) -> None:
    os.utime(descriptor, ns=(mtime_ns, mtime_ns))
    if mode != NO_MODE:
        # Filesystems that have no modes, such as FAT and some shares, refuse this.
        with contextlib.suppress(PermissionError):
            os.fchmod(descriptor, mode)
