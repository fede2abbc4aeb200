"""The folders that keep what was compiled on this machine.

They hold code to run, so a file counts only if it is whole and no other user could have changed it.
"""

import contextlib
import errno
import functools
import importlib.machinery
import os
import stat
import zlib
from collections.abc import Iterable

from hrlzfs._kernels.targets import BOUNDS_CHECKED, own_target

PACKAGE = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))

_DIGEST_BYTES = 16
_KEPT_VERSIONS = 4
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def folders() -> list[str]:
    """In order of preference. They may not exist."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        first = os.path.join(chosen, "hrlzfs")
    else:
        first = os.path.join(PACKAGE, "__pycache__", "kernels")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    # tempfile would insist on a folder that it can write to.
    last = os.path.join(os.environ.get("TMPDIR") or "/tmp", f"hrlzfs-kernels-{os.geteuid()}")
    tops = first, os.path.join(home, "hrlzfs"), last
    return [os.path.realpath(os.path.join(top, _toolchain())) for top in tops]


def writable_folder() -> str | None:
    for folder in folders():
        with contextlib.suppress(OSError):
            _make_folder(folder)
            if _trusted(folder) and os.access(folder, os.W_OK):
                return folder
    return None


def content(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.readall()


def digest(parts: Iterable[bytes]) -> str:
    """Tells versions apart, and damage. hashlib would add a tenth to the time of `get`."""
    whole = b"\0".join(parts)
    return f"{zlib.crc32(whole):08x}{zlib.adler32(whole):08x}"


def read(path: str) -> bytes:
    """What `write` was given. Raises OSError for a file that mustn't be used."""
    if not _trusted(path):
        raise OSError(errno.EPERM, "others could have changed it", path)
    stored = content(path)
    body = stored[:-_DIGEST_BYTES]
    if stored[-_DIGEST_BYTES:] != digest([body]).encode():
        raise OSError(errno.EBADMSG, "it is damaged", path)
    return body


def write(path: str, body: bytes) -> None:
    """The digest goes last, where it doesn't hinder loading a library."""
    draft = f"{path}.{os.urandom(8).hex()}"
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644), "wb") as file:
            file.write(body + digest([body]).encode())
        os.rename(draft, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(draft)
    _drop_old_versions(path)


def _drop_old_versions(path: str) -> None:
    """Of a file named NAME-FINGERPRINT.SUFFIX."""
    folder, name = os.path.split(path)
    stem, dash, rest = name.rpartition("-")
    suffix = os.path.splitext(rest)[1]
    alike = [
        entry
        for entry in os.scandir(folder)
        if dash and entry.name.startswith(stem + dash) and entry.name.endswith(suffix)
    ]
    for entry in sorted(alike, key=lambda entry: entry.stat().st_mtime)[:-_KEPT_VERSIONS]:
        os.unlink(entry.path)


def _make_folder(path: str) -> None:
    """os.makedirs would let the umask open the folders on the way to a whole group."""
    if not os.path.isdir(path):
        _make_folder(os.path.dirname(path))
        with contextlib.suppress(FileExistsError):
            os.mkdir(path, 0o755)


def _trusted(path: str) -> bool:
    """Whoever installed the package, or can replace it, decides what runs anyway."""
    owners = 0, os.geteuid(), os.stat(PACKAGE).st_uid
    step = path
    while step not in (PACKAGE, "/"):
        status = os.lstat(step)
        # In a sticky folder such as /tmp, others can add names but not replace ours.
        guarded = step != path and status.st_mode & stat.S_ISVTX
        if status.st_uid not in owners or (status.st_mode & _OTHERS_WRITE and not guarded):
            return False
        step = os.path.dirname(step)
    return True


@functools.cache
def _toolchain() -> str:
    """Names the processor and the versions of numba and of llvmlite, which holds LLVM."""
    versions = []
    for package in "numba", "llvmlite":
        # Importing either would take far longer than reading the file that has its version.
        found = importlib.machinery.PathFinder.find_spec(package)
        for folder in (found and found.submodule_search_locations) or ():
            with contextlib.suppress(OSError):
                versions.append(content(os.path.join(folder, "_version.py")))
    checks = "-checked" if BOUNDS_CHECKED else ""
    return f"{os.uname().machine}-{own_target().name}{checks}-{digest(versions)}"
