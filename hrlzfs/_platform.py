"""Every call outside the mount that only Linux has, each with a fallback for other POSIX systems.

The fallbacks also serve on Linux where a sandbox or a filesystem lacks the feature. `ls` imports
this module, so it imports nothing slow.
"""

import contextlib
import errno
import os
import resource
import sys
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from mmap import mmap
    from socket import socket

_PROC = "/proc"
_ZEROS_AT_ONCE = 1 << 20
_LARGEST_PAGE_BYTES = 1 << 21

Path = str | bytes


# Cores and memory


class Limits(NamedTuple):
    """The limits that a process's cgroups set: each in bytes, or in whole cores."""

    memory: list[int]
    cores: list[int]


def usable_cores() -> int:
    """How many cores this process may keep busy, by its affinity and its cgroups' quotas."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return min([cores, *_own_limits().cores])


def machine_memory() -> int:
    """The machine's memory in bytes, or the lowest limit on this process and its cgroups."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_own_limits().memory]
    if (address_space := address_space_limit()) is not None:
        limits.append(address_space)
    return min(limits)


def address_space_limit() -> int | None:
    """The bytes that `ulimit -v` allows, or None if it sets no limit."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def prefer_huge_pages(memory: "mmap", start: int) -> None:
    """Ask for huge pages in a memory map from the byte `start` on, where the system has them."""
    import mmap

    if hasattr(mmap, "MADV_HUGEPAGE"):
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE, start)


def cgroup_limits(membership: str, root: str) -> Limits:
    """The limits of a process's cgroups and of all above them, in both versions of cgroups.

    `membership` is the text of /proc/PID/cgroup, and `root` is where cgroups are mounted.
    """
    limits = Limits([], [])
    for folder in _cgroup_folders(membership, root, "memory"):
        # Above memory.high a process isn't killed, but it crawls.
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            limits.memory.extend(_numbers(folder, name))
    for folder in _cgroup_folders(membership, root, "cpu"):
        old = _numbers(folder, "cpu.cfs_quota_us") + _numbers(folder, "cpu.cfs_period_us")
        quota_and_period = _numbers(folder, "cpu.max") or old
        if len(quota_and_period) == 2:
            limits.cores.append(-(-quota_and_period[0] // quota_and_period[1]))
    return limits


def _own_limits() -> Limits:
    with contextlib.suppress(OSError, ValueError):
        return cgroup_limits(_text(f"{_PROC}/self/cgroup"), "/sys/fs/cgroup")
    return Limits([], [])


def _cgroup_folders(membership: str, root: str, controller: str) -> Iterator[str]:
    for line in membership.splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            parts = [part for part in group.split("/") if part]
            for top in {controller, controllers} if controllers else {""}:
                for depth in range(len(parts), -1, -1):
                    yield os.path.join(root, top, *parts[:depth])


def _numbers(folder: str, name: str) -> list[int]:
    """The limits in a cgroup's file. `max` and -1 mean no limit, and are left out."""
    try:
        words = _text(os.path.join(folder, name)).split()
    except OSError:
        return []
    return [int(word) for word in words if word.isdigit() and int(word)]


def _text(path: str) -> str:
    with open(path, "rb") as file:
        return os.fsdecode(file.read())


# Files


def has_descriptor_paths() -> bool:
    """Whether `open_reference` and `descriptor_path` work here. Callers fall back on names."""
    return hasattr(os, "O_PATH") and os.path.isdir(f"{_PROC}/self/fd")


def descriptor_path(descriptor: int) -> bytes:
    """A path to an open file itself, even if that is a symbolic link or has lost its name."""
    return os.fsencode(f"{_PROC}/self/fd/{descriptor}")


def open_reference(path: Path, flags: int = 0, dir_fd: int | None = None) -> int:
    """Open a file only to refer to it, which needs no right to read it (O_PATH).

    Elsewhere the file is opened for reading, which is enough for a folder.
    """
    return os.open(path, flags | getattr(os, "O_PATH", os.O_RDONLY), dir_fd=dir_fd)


def open_unnamed(folder: int, mode: int) -> int | None:
    """A new file with no name in an open folder, for writing, or None where there are none.

    Linking its `descriptor_path` gives it a name. Until then even `kill -9` leaves nothing behind.
    """
    if not hasattr(os, "O_TMPFILE"):
        return None
    try:
        return os.open(".", os.O_WRONLY | os.O_TMPFILE, mode, dir_fd=folder)
    except OSError:
        return None  # NFS, for one.


def temporary_file() -> tuple[IO[bytes], str]:
    """A temporary file that is gone once it is closed, and a path by which others can open it."""
    import tempfile

    if has_descriptor_paths():
        unnamed = tempfile.TemporaryFile()  # noqa: SIM115
        return unnamed, f"{_PROC}/{os.getpid()}/fd/{unnamed.fileno()}"
    named = tempfile.NamedTemporaryFile()  # noqa: SIM115
    return named, named.name


def allocate(descriptor: int, offset: int, size: int) -> None:
    """Reserve disk space for a range of a file, extending it with zeros. Raises OSError if full."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(descriptor, offset, size)
        return
    position, stop = max(offset, os.fstat(descriptor).st_size), offset + size
    while position < stop:
        position += os.pwrite(descriptor, bytes(min(stop - position, _ZEROS_AT_ONCE)), position)


def drop_cached_pages(descriptor: int, start: int, stop: int) -> None:
    """Ask the system to forget its cached copy of a range of a file, if it can."""
    if hasattr(os, "posix_fadvise"):
        # Linux drops only the pages that the range covers wholly.
        first = start - start % _LARGEST_PAGE_BYTES
        size = stop - first + _LARGEST_PAGE_BYTES
        with contextlib.suppress(OSError):
            os.posix_fadvise(descriptor, first, size, os.POSIX_FADV_DONTNEED)


def sync_filesystem(descriptor: int) -> None:
    """Wait until all that was written to an open file's filesystem is on the disk.

    Raises OSError for a write that has failed since the file was opened. Where there is no
    syncfs(2), all filesystems are synced, and no failure can be seen.
    """
    if (failure := _syncfs(descriptor)) in (errno.ENOSYS, errno.EPERM):
        os.sync()
    elif failure:
        raise OSError(failure, os.strerror(failure))


def _syncfs(descriptor: int) -> int:
    """Returns 0 or the errno."""
    import ctypes

    library = ctypes.CDLL(None, use_errno=True)
    if not hasattr(library, "syncfs"):
        return errno.ENOSYS
    return ctypes.get_errno() if library.syncfs(descriptor) else 0


def c_function_address(name: str) -> int:
    """The address of a function of the C library, such as statx, or 0 if it has none."""
    import ctypes

    return ctypes.cast(getattr(ctypes.pythonapi, name, 0), ctypes.c_void_p).value or 0


# Extended attributes. Elsewhere these fail as they do on a filesystem that has none.


def listxattr(path: Path) -> list[str]:
    _require_xattrs()
    return os.listxattr(path)


def getxattr(path: Path, name: str) -> bytes:
    _require_xattrs()
    return os.getxattr(path, name)


def setxattr(path: Path, name: str, value: bytes) -> None:
    _require_xattrs()
    os.setxattr(path, name, value)


def removexattr(path: Path, name: str) -> None:
    _require_xattrs()
    os.removexattr(path, name)


def _require_xattrs() -> None:
    if not hasattr(os, "listxattr"):
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))


# Abstract socket addresses: names that the kernel frees as soon as their holder has ended.


def address_namespace() -> str | None:
    """A name that processes share just if they see the same addresses, or None if none is known."""
    try:
        boot = _text(f"{_PROC}/sys/kernel/random/boot_id").strip().replace("-", "")
        return f"{boot}.{os.stat(f'{_PROC}/self/ns/net').st_ino}"
    except OSError:
        return None


def hold_address(name: str) -> "socket":
    """A socket that occupies an address until all processes have closed it. It never listens.

    Raises OSError if the address is taken. On other systems the socket occupies nothing.
    """
    import socket

    with contextlib.ExitStack() as undo:
        holder = undo.enter_context(socket.socket(socket.AF_UNIX))
        if sys.platform == "linux":
            holder.bind(f"\0hrlzfs-{name}")
        undo.pop_all()
    return holder


def is_address_held(name: str) -> bool:
    try:
        hold_address(name).close()
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        return True
    return False
