"""The folder that files are extracted into.

Every step goes through an open folder and follows no link, so nothing lands outside it. A file
gets its name only once it is whole and closed.

Access never widens. A file or folder gets its stored mode, less the rights that group and others
lacked to what it replaces, or that a stored folder above it denies and the real one doesn't. With
no stored mode it follows the umask, less the rights of those who can't read the archive.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator

from hrlzfs._errors import InputError
from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._inputs.modes import (
    EVERYONE,
    mask_for_readers,
    mask_like,
    mask_within,
    merged_folder_mode,
)
from hrlzfs._platform import (
    descriptor_path,
    has_descriptor_paths,
    open_reference,
    open_unnamed,
    sync_filesystem,
)

_FOLDER = os.O_RDONLY | os.O_DIRECTORY


class OutputFolder:
    """Call `check`, `make_top`, `make_folder` from the top down, `write` and `link`, and `finish`.

    Forked processes may `write`. A failure raises an OSError that has the file's path.
    """

    def __init__(self, path: str, overwrite: bool) -> None:
        self.path = path
        self._overwrite = overwrite
        # An unnamed file leaves nothing behind even after kill -9, but NFS, for one, has none.
        self._has_unnamed_files = has_descriptor_paths()
        self._open: tuple[bytes, int] | None = None
        self._archive_mask = EVERYONE
        # By folder, without its slash: the mask for all that goes into it, if there is one.
        self._masks: dict[bytes, int] = {}
        # The name of each folder that `finish` must visit, and its time and mode to be.
        self._unfinished: list[tuple[bytes, int | None, int]] = []
        # An open folder on each filesystem. A sync reports the failures since it was opened.
        self._filesystems: dict[int, int] = {}

    def close(self) -> None:
        """After a failure, this still gives the folders their modes where it can."""
        with contextlib.suppress(OSError):
            self._finish_folders()
        self._close_folder()
        while self._filesystems:
            os.close(self._filesystems.popitem()[1])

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
                    raise InputError(f"{self._full_path(folder)} is {kind}, where a folder must go")
            mode = 0 if name.endswith(b"/") else self._mode(name)
            if stat.S_ISDIR(mode):
                raise InputError(f"{self._full_path(name)} is a folder, where a file must go")
            if mode and not self._overwrite:
                raise InputError(f"{self._full_path(name)} exists; --force overwrites it")

    def make_top(self, archive: str | None) -> None:
        """Make the folder if it is missing. `archive` is the archive's path, if it has one."""
        if archive is not None:
            nearest = os.path.abspath(self.path)
            while not os.path.exists(nearest):
                nearest = os.path.dirname(nearest)
            self._archive_mask = mask_for_readers(archive, _group_of_new_files(os.stat(nearest)))
        os.makedirs(self.path, 0o777 & self._archive_mask, exist_ok=True)
        with self._open_parent(b"") as (folder, _):
            self._note_filesystem(folder, os.fstat(folder))

    def make_folder(self, name: bytes, mtime_ns: int | None, mode: int, is_wanted: bool) -> bool:
        """Make a folder, whose name ends with a slash. Says whether its mode had to be narrowed.

        One that isn't wanted for itself, but only lies above wanted files, stays as it is if it
        exists. Its owner can write to it until `finish`.
        """
        path = name.removesuffix(b"/")
        mask = self._mask_for(path)
        with self._open_parent(path) as (parent, base_name):
            first_mode = 0o777 & self._archive_mask & mask if mode == NO_MODE else stat.S_IRWXU
            try:
                os.mkdir(base_name, first_mode, dir_fd=parent)
                is_new = True
            except FileExistsError:
                is_new = False
            with _opened(base_name, _FOLDER | os.O_NOFOLLOW, parent) as folder:
                status = os.fstat(folder)
                self._note_filesystem(folder, status)
                final = found = stat.S_IMODE(status.st_mode)
                if mode != NO_MODE and is_new:
                    final = mode & mask
                elif mode != NO_MODE and is_wanted:
                    final = merged_folder_mode(mode, found) | found & stat.S_ISGID
                # The set-group-ID bit decides the group of the files to come.
                interim = final | stat.S_IRWXU | found & stat.S_ISGID
                if mode == NO_MODE or (interim != found and not _set_mode(folder, interim)):
                    final = interim = found
        if mode != NO_MODE:
            # What this folder fails to keep out, its contents must.
            mask &= mask_within(mode) | ~mask_within(final)
        if mask != EVERYONE:
            self._masks[path] = mask
        time = mtime_ns if is_new or is_wanted else None
        if time is not None or final != interim:
            self._unfinished.append((name, time, NO_MODE if final == interim else final))
        return mode != NO_MODE and (is_new or is_wanted) and bool(mode & ~final & 0o77)

    def write(
        self, name: bytes, chunks: Iterable[bytes], mtime_ns: int, mode: int = NO_MODE
    ) -> bool:
        """Write a file. Says whether its mode had to be narrowed."""

        def fill(file: int) -> None:
            for chunk in chunks:
                written = os.write(file, chunk)
                while written < len(chunk):
                    written += os.write(file, memoryview(chunk)[written:])
            os.utime(file, ns=(mtime_ns, mtime_ns))
            if mode != NO_MODE:
                _set_mode(file, mode & 0o1777 & mask)
            if old:
                # Or a power cut could leave neither the old bytes nor the new.
                os.fsync(file)

        with self._open_parent(name) as (folder, base_name):
            mask, old = (
                self._mask_for(name),
                _status(folder, base_name) if self._overwrite else None,
            )
            if old and stat.S_ISREG(old.st_mode):
                mask &= mask_like(self._full_path(name), old, _group_of_new_files(os.fstat(folder)))
            first_mode = 0o666 & self._archive_mask & mask if mode == NO_MODE else 0o600
            self._create(folder, base_name, first_mode, fill)
        return mode != NO_MODE and bool(mode & ~mask)

    def read(self, name: bytes) -> Iterator[bytes]:
        with self._open_parent(name) as (folder, base_name):
            descriptor = os.open(base_name, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=folder)
        with open(descriptor, "rb") as file:
            yield from iter(lambda: file.read(1 << 20), b"")

    def link(self, name: bytes, target: bytes, mtime_ns: int) -> None:
        with (
            self._open_parent(name) as (folder, base_name),
            self._temporary_name(folder, base_name) as temporary,
        ):
            os.symlink(target, temporary, dir_fd=folder)
            os.utime(temporary, ns=(mtime_ns, mtime_ns), dir_fd=folder, follow_symlinks=False)

    def finish(self) -> None:
        """Give the folders their times and modes, and wait until everything is on the disk."""
        self._finish_folders()
        for folder in self._filesystems.values():
            # One call for all files: an fsync for each would take longer than writing small ones.
            try:
                sync_filesystem(folder)
            except OSError as error:
                cause = f"{error.strerror}; the files in it may be incomplete"
                raise OSError(error.errno, cause, self.path) from None

    def _finish_folders(self) -> None:
        # Last, and innermost first: writing changes a folder's time, and its mode may forbid it.
        while self._unfinished:
            name, mtime_ns, mode = self._unfinished.pop()
            with self._open_parent(name) as (folder, _):
                if mode != NO_MODE:
                    _set_mode(folder, mode)
                if mtime_ns is not None:
                    # Another user's folder that was there before stays as it is.
                    with contextlib.suppress(PermissionError):
                        os.utime(folder, ns=(mtime_ns, mtime_ns))

    def _note_filesystem(self, folder: int, status: os.stat_result) -> None:
        if status.st_dev not in self._filesystems:
            self._filesystems[status.st_dev] = os.dup(folder)

    def _mask_for(self, name: bytes) -> int:
        return self._masks.get(name.rpartition(b"/")[0], EVERYONE)

    def _close_folder(self) -> None:
        was_open, self._open = self._open, None
        if was_open is not None:
            os.close(was_open[1])

    def _full_path(self, name: bytes) -> str:
        return os.path.join(self.path, os.fsdecode(name))

    def _mode(self, name: bytes) -> int:
        try:
            return os.lstat(self._full_path(name)).st_mode
        except (FileNotFoundError, NotADirectoryError):
            return 0

    @contextlib.contextmanager
    def _open_parent(self, name: bytes) -> Iterator[tuple[int, bytes]]:
        try:
            yield self._parent(name)
        except OSError as error:
            raise OSError(error.errno, error.strerror, self._full_path(name)) from None

    def _parent(self, name: bytes) -> tuple[int, bytes]:
        """The folder that a name is in, and the name's last part.

        It stays open until another is needed.
        """
        path, _, base_name = name.rpartition(b"/")
        if self._open is None or self._open[0] != path:
            self._close_folder()
            folder = os.open(self.path, _FOLDER)
            for part in path.split(b"/") if path else ():
                try:
                    below = os.open(part, _FOLDER | os.O_NOFOLLOW, dir_fd=folder)
                finally:
                    os.close(folder)
                folder = below
            self._open = path, folder
        return self._open[1], base_name

    def _create(
        self, folder: int, base_name: bytes, mode: int, fill: Callable[[int], None]
    ) -> None:
        """Make a file, which gets its name once it has been filled and closed without an error.

        NFS and FUSE may report a full disk only on closing.
        """
        file = self._open_unnamed(folder, mode)
        if file is None:
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            with (
                self._temporary_name(folder, base_name) as temporary,
                _opened(temporary, flags, folder, mode) as file,
            ):
                fill(file)
            return
        try:
            fill(file)
            # This keeps the unnamed file alive after it is closed.
            handle = open_reference(descriptor_path(file))
        except BaseException:
            os.close(file)
            raise
        try:
            os.close(file)
            if self._overwrite:
                with self._temporary_name(folder, base_name) as temporary:
                    os.link(descriptor_path(handle), temporary, dst_dir_fd=folder)
            else:
                os.link(descriptor_path(handle), base_name, dst_dir_fd=folder)
        finally:
            os.close(handle)

    @contextlib.contextmanager
    def _temporary_name(self, folder: int, base_name: bytes) -> Iterator[bytes]:
        """Yield a temporary name. What the block makes under it is renamed, or else removed."""
        temporary = b".hrlzfs-%b.part" % os.urandom(8).hex().encode()
        try:
            yield temporary
            if not self._overwrite and _status(folder, base_name):
                raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))
            os.rename(temporary, base_name, src_dir_fd=folder, dst_dir_fd=folder)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(temporary, dir_fd=folder)
            raise

    def _open_unnamed(self, folder: int, mode: int) -> int | None:
        file = open_unnamed(folder, mode) if self._has_unnamed_files else None
        self._has_unnamed_files = file is not None
        return file


@contextlib.contextmanager
def _opened(base_name: bytes, flags: int, folder: int, mode: int = 0) -> Iterator[int]:
    descriptor = os.open(base_name, flags, mode, dir_fd=folder)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _status(folder: int, base_name: bytes) -> os.stat_result | None:
    try:
        return os.stat(base_name, dir_fd=folder, follow_symlinks=False)
    except FileNotFoundError:
        return None


def _group_of_new_files(folder: os.stat_result) -> int:
    return folder.st_gid if folder.st_mode & stat.S_ISGID else os.getegid()


def _set_mode(descriptor: int, mode: int) -> bool:
    """False for another user's file, and on filesystems that have no modes, such as FAT."""
    try:
        os.fchmod(descriptor, mode)
    except PermissionError:
        return False
    return True
