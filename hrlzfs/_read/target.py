"""The folder that files are extracted into.

Every step goes through an open folder and follows no link, so nothing lands outside it. A file
gets its name only once it is whole.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator

from hrlzfs._errors import InputError
from hrlzfs._inputs.member import NO_MODE

_FOLDER = os.O_RDONLY | os.O_DIRECTORY


class Target:
    def __init__(self, path: str, overwrite: bool) -> None:
        self.path = path
        self._overwrite = overwrite
        # An unnamed file leaves nothing behind even after kill -9, but NFS, for one, has none.
        self._has_unnamed_files = os.path.isdir("/proc/self/fd")
        self._open: tuple[bytes, int] | None = None

    def close(self) -> None:
        if self._open is not None:
            os.close(self._open[1])
        self._open = None

    def check(self, names: Iterable[bytes]) -> None:
        """Refuse, before anything is written, if something stands in the way of these files."""
        if not os.path.lexists(self.path) or not os.listdir(self.path):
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

        def fill(file: int) -> None:
            for chunk in chunks:
                written = os.write(file, chunk)
                while written < len(chunk):
                    written += os.write(file, memoryview(chunk)[written:])
            _stamp(file, mtime_ns, mode & 0o1777 if mode != NO_MODE else mode)

        try:
            self._create(*self._parent(name), first_mode, fill)
        except OSError as error:
            raise self._named(error, name) from None

    def read(self, name: bytes) -> Iterator[bytes]:
        with self._beside(name) as (folder, leaf):
            descriptor = os.open(leaf, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=folder)
        with open(descriptor, "rb") as file:
            yield from iter(lambda: file.read(1 << 20), b"")

    def link(self, name: bytes, target: bytes, mtime_ns: int) -> None:
        with self._beside(name) as (folder, leaf):
            first = _temporary_name() if self._overwrite else leaf
            os.symlink(target, first, dir_fd=folder)
            os.utime(first, ns=(mtime_ns, mtime_ns), dir_fd=folder, follow_symlinks=False)
            os.rename(first, leaf, src_dir_fd=folder, dst_dir_fd=folder)

    def make_folder(self, name: bytes) -> None:
        """`name` ends with a slash. The folder stays private until `finish_folder`."""
        with self._beside(name) as (folder, _), contextlib.suppress(PermissionError):
            os.fchmod(folder, stat.S_IRWXU)

    def finish_folder(self, name: bytes, mtime_ns: int, mode: int) -> None:
        # Another user's folder that was there before stays as it is.
        with self._beside(name) as (folder, _), contextlib.suppress(PermissionError):
            _stamp(folder, mtime_ns, 0o755 if mode == NO_MODE else mode)

    def _shown(self, name: bytes) -> str:
        return os.path.join(self.path, os.fsdecode(name))

    def _mode(self, name: bytes) -> int:
        try:
            return os.lstat(self._shown(name)).st_mode
        except (FileNotFoundError, NotADirectoryError):
            return 0

    def _named(self, error: OSError, name: bytes) -> OSError:
        return OSError(error.errno, error.strerror, self._shown(name))

    @contextlib.contextmanager
    def _beside(self, name: bytes) -> Iterator[tuple[int, bytes]]:
        try:
            yield self._parent(name)
        except OSError as error:
            raise self._named(error, name) from None

    def _parent(self, name: bytes) -> tuple[int, bytes]:
        """The folder that a name is in, made if need be, and the name's last part.

        It stays open until another is needed.
        """
        path, _, leaf = name.rpartition(b"/")
        if self._open is None or self._open[0] != path:
            self.close()
            folder = os.open(self.path, _FOLDER)
            for part in path.split(b"/") if path else ():
                try:
                    with contextlib.suppress(FileExistsError):
                        os.mkdir(part, dir_fd=folder)
                    below = os.open(part, _FOLDER | os.O_NOFOLLOW, dir_fd=folder)
                finally:
                    os.close(folder)
                folder = below
            self._open = path, folder
        return self._open[1], leaf

    def _create(self, folder: int, leaf: bytes, mode: int, fill: Callable[[int], None]) -> None:
        """Make a file, which becomes `leaf` if `fill` ends well."""
        unnamed = self._open_unnamed(folder, mode)
        first_name = leaf if unnamed is not None and not self._overwrite else _temporary_name()
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        file = os.open(first_name, flags, mode, dir_fd=folder) if unnamed is None else unnamed
        try:
            try:
                fill(file)
                if unnamed is not None:
                    os.link(b"/proc/self/fd/%d" % file, first_name, dst_dir_fd=folder)
            finally:
                # NFS reports a full disk only here.
                os.close(file)
            if first_name != leaf:
                if not self._overwrite and os.access(leaf, os.F_OK, dir_fd=folder):
                    raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))
                os.rename(first_name, leaf, src_dir_fd=folder, dst_dir_fd=folder)
        except BaseException:
            if first_name != leaf:
                with contextlib.suppress(OSError):
                    os.unlink(first_name, dir_fd=folder)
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
