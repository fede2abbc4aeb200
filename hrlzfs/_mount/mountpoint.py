"""The folder that an archive is mounted on: checking it, freeing it, and what FUSE needs."""

import errno
import os
import re
import shlex
import shutil
import subprocess
import urllib.parse
from pathlib import Path

from hrlzfs._errors import HrlzfsError
from hrlzfs._urls import identity, is_url

SUBTYPE = "hrlzfs"
WITHOUT_FUSE = "`hrlzfs cat`, `get` and `extract` work without FUSE"

_KIND = f"fuse.{SUBTYPE}".encode()
# The kernel takes a page of options in all.
_LONGEST_SOURCE = 2000
_DEVICE = "/dev/fuse"
_FUSERMOUNT = "fusermount3"


class MountError(HrlzfsError):
    """Mounting or unmounting failed."""


def check_fuse() -> None:
    if not os.path.exists(_DEVICE):
        cause = (
            f"there is no {_DEVICE}: install fuse3 and run `modprobe fuse`, "
            f"or start the container with `--device {_DEVICE}`"
        )
    elif not os.access(_DEVICE, os.R_OK | os.W_OK):
        cause = f"you may not open {_DEVICE}: install fuse3, or have its mode set to 666"
    elif os.geteuid() != 0 and not shutil.which(_FUSERMOUNT):
        cause = f"there is no {_FUSERMOUNT}: install the fuse3 package"
    else:
        return
    raise MountError(f"can't mount, as {cause}; {WITHOUT_FUSE}")


def prepare(folder: str) -> bool:
    """Make sure that there is an empty folder to mount on, and say whether it had to be made."""
    if _is_dead(folder):
        if not _is_ours(folder):
            raise MountError(f"{folder}: a dead mount is in the way; run `{_command(folder)}`")
        unmount(folder)
    if _is_ours(folder):
        raise MountError(f"{folder}: an archive is already mounted here")
    try:
        if not os.path.lexists(folder):
            os.mkdir(folder)
            return True
        if any(Path(folder).iterdir()):
            raise MountError(f"{folder}: the folder is not empty; a mount would hide its files")
    except OSError as error:
        raise MountError(f"{folder}: can't mount here: {error.strerror}") from None
    return False


def unmount(folder: str) -> None:
    if not _is_ours(folder):
        points = mounts_of(folder)
        hint = (
            f"; it is the archive, so try `hrlzfs unmount {shlex.quote(points[0])}`"
            if points
            else ""
        )
        raise MountError(f"{folder}: no archive is mounted here{hint}")
    # A dead mount has nothing left to give the processes that still hold it.
    lazy = _is_dead(folder)
    if shutil.which(_FUSERMOUNT):
        command = [_FUSERMOUNT, "-uz" if lazy else "-u"]
    elif os.geteuid() == 0 and shutil.which("umount"):
        command = ["umount", "-l"] if lazy else ["umount"]
    else:
        raise MountError(f"{folder}: can't unmount without {_FUSERMOUNT}; install fuse3")
    result = subprocess.run(
        [*command, os.path.realpath(folder)], capture_output=True, env=os.environ | {"LC_ALL": "C"}
    )
    if result.returncode == 0:
        return
    cause = one_line(result.stderr)
    if cause.rstrip(".").endswith("busy"):
        raise MountError(
            f"{folder}: the mount is busy; close its files and leave its folders "
            f"(`fuser -vm {shlex.quote(folder)}` lists the processes), or run `{_command(folder)}`"
        )
    raise MountError(f"{folder}: can't unmount ({cause}); try `sudo {_command(folder)}`")


def device_name(archive: str, suffix: str = "") -> str:
    """The archive as the mount table shows it. Options must be ASCII and free of commas.

    The `suffix` of a mount with --at or --follow is @ and the snapshot's number, or @latest.
    """
    kept = "/:" if is_url(archive) else "/"
    return urllib.parse.quote(os.fsencode(identity(archive)), kept)[-_LONGEST_SOURCE:] + suffix


def mounts_of(archive: str, only_plain: bool = False) -> list[str]:
    """The folders on which an archive is mounted, or only those without --at and --follow."""
    wanted = device_name(archive).encode(), _KIND
    return [
        os.fsdecode(point)
        for device, point, kind in _mounts()
        if (device if only_plain else device.partition(b"@")[0], kind) == wanted
    ]


def one_line(output: bytes) -> str:
    return "; ".join(os.fsdecode(output).strip().splitlines())


def _command(folder: str) -> str:
    """The shell command that unmounts a folder even if it is busy."""
    return shlex.join([_FUSERMOUNT, "-uz", folder])


def _is_dead(folder: str) -> bool:
    """Whether the folder is a mount whose daemon has ended."""
    try:
        # Unlike stat, this is never answered from the kernel's cache.
        os.statvfs(folder)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def _is_ours(folder: str) -> bool:
    """Whether the topmost mount on the folder is an archive."""
    path = os.fsencode(os.path.realpath(folder))
    return [kind for _, point, kind in _mounts() if point == path][-1:] == [_KIND]


def _mounts() -> list[list[bytes]]:
    """The device, folder and filesystem type of every mount."""
    try:
        lines = Path("/proc/self/mounts").read_bytes().split(b"\n")
    except FileNotFoundError:
        return []
    return [list(map(_unescaped, line.split(b" ")[:3])) for line in lines if line]


def _unescaped(field: bytes) -> bytes:
    """A field of the mount table, which writes blanks and the like in octal."""
    return re.sub(rb"\\([0-3][0-7]{2})", lambda match: bytes([int(match[1], 8)]), field)
