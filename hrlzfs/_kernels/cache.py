"""The folders that keep the machine code that was compiled on this machine.

Their files will be run, so a file is used only if it is intact and no other user could have changed
it. Each ends with a digest of the rest, and is named NAME-FINGERPRINT.SUFFIX if it can go out of
date.
"""

import contextlib
import errno
import fcntl
import functools
import importlib.machinery
import os
import stat
import zlib
from collections.abc import Iterable, Iterator

from hrlzfs._kernels.targets import BOUNDS_CHECKED, host_target

PACKAGE_NAME = "hrlzfs"
PACKAGE_FOLDER = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))

_DIGEST_BYTES = 16
# How many fingerprints of one file are kept, so that switching branches needn't compile again.
_KEPT_VERSIONS = 4
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH


def folders() -> list[str]:
    """The cache's folders, in order of preference. They may not exist."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        first = os.path.join(chosen, "hrlzfs")
    else:
        first = os.path.join(PACKAGE_FOLDER, "__pycache__", "kernels")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    # tempfile.gettempdir would insist on a folder that it can write to.
    last = os.path.join(os.environ.get("TMPDIR") or "/tmp", f"hrlzfs-kernels-{os.geteuid()}")
    tops = first, os.path.join(home, "hrlzfs"), last
    return [os.path.realpath(os.path.join(top, _toolchain_name())) for top in tops]


def writable_folder() -> str | None:
    """Make and return the first of the folders that is safe and writable, if there is one."""
    for folder in folders():
        with contextlib.suppress(OSError):
            _make_folder(folder)
            if _is_trusted(folder) and os.access(folder, os.W_OK):
                return folder
    return None


@contextlib.contextmanager
def locked(folder: str | None, lock_name: str = "lock") -> Iterator[None]:
    """Hold a lock file, so that one process compiles and the others wait and find its work.

    Where there is no folder, or it can't be locked, each process compiles for itself.
    """
    with contextlib.ExitStack() as stack:
        if folder is not None:
            with contextlib.suppress(OSError):
                lock = stack.enter_context(open(os.path.join(folder, lock_name), "ab"))
                fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def file_content(path: str) -> bytes:
    """The bytes of any file, with no checks."""
    with open(path, "rb", buffering=0) as file:
        return file.readall()


def digest(contents: Iterable[bytes]) -> str:
    """16 hex digits that tell versions apart and reveal damage, but don't resist forgery.

    Importing hashlib would add a tenth to the time of `hrlzfs get`.
    """
    whole = b"\0".join(contents)
    return f"{zlib.crc32(whole):08x}{zlib.adler32(whole):08x}"


def read(path: str) -> bytes:
    """The bytes that `write` saved. Raises OSError if the file is missing, damaged or unsafe."""
    if not _is_trusted(path):
        raise OSError(errno.EPERM, "others could have changed it", path)
    stored = file_content(path)
    body = stored[:-_DIGEST_BYTES]
    if stored[-_DIGEST_BYTES:] != digest([body]).encode():
        raise OSError(errno.EBADMSG, "it is damaged", path)
    return body


def write(path: str, body: bytes) -> None:
    """Save a file atomically. Its digest goes last, where it doesn't hinder loading a library."""
    temporary = f"{path}.{os.urandom(8).hex()}"
    try:
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644), "wb") as file:
            file.write(body + digest([body]).encode())
        os.rename(temporary, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary)
    _drop_old_versions(path)


def _drop_old_versions(path: str) -> None:
    """Delete all but the newest few files whose names differ from this one only in fingerprint."""
    folder, name = os.path.split(path)
    stem, dash, rest = name.rpartition("-")
    if not dash:
        return
    suffix = os.path.splitext(rest)[1]
    versions = [
        entry
        for entry in os.scandir(folder)
        if entry.name.startswith(stem + dash) and entry.name.endswith(suffix)
    ]
    for entry in sorted(versions, key=lambda entry: entry.stat().st_mtime)[:-_KEPT_VERSIONS]:
        os.unlink(entry.path)


def _make_folder(path: str) -> None:
    """Make a folder and its parents. os.makedirs could leave the parents writable by the group."""
    if not os.path.isdir(path):
        _make_folder(os.path.dirname(path))
        with contextlib.suppress(FileExistsError):
            os.mkdir(path, 0o755)


def _is_trusted(path: str) -> bool:
    """Whether only we, root and the package's owner can change a file and the folders above it.

    The package's own folder and those above it aren't checked, since whoever can replace the
    package decides what runs anyway.
    """
    owners = 0, os.geteuid(), os.stat(PACKAGE_FOLDER).st_uid
    ancestor = path
    while ancestor not in (PACKAGE_FOLDER, "/"):
        status = os.lstat(ancestor)
        # In a sticky folder such as /tmp, others can add names but not replace ours.
        is_sticky = ancestor != path and status.st_mode & stat.S_ISVTX
        if status.st_uid not in owners or (status.st_mode & _WRITABLE_BY_OTHERS and not is_sticky):
            return False
        ancestor = os.path.dirname(ancestor)
    return True


@functools.cache
def _toolchain_name() -> str:
    """A folder name for this processor and these versions of numba and llvmlite (and so LLVM)."""
    versions = []
    for package in "numba", "llvmlite":
        # Importing either would take far longer than reading the file that has its version.
        spec = importlib.machinery.PathFinder.find_spec(package)
        if spec is not None:
            for folder in spec.submodule_search_locations or ():
                with contextlib.suppress(OSError):
                    versions.append(file_content(os.path.join(folder, "_version.py")))
    checks = "-checked" if BOUNDS_CHECKED else ""
    return f"{os.uname().machine}-{host_target().name}{checks}-{digest(versions)}"
