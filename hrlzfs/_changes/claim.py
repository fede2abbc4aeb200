"""Taking a folder of changes for one command at a time."""

import os
import stat
import time

from hrlzfs._changes.files import OWN_FOLDER
from hrlzfs._errors import HrlzfsError
from hrlzfs._store.locks import LOCK, FolderLock, lock_folder

COMMIT = "commit"
# `unmount` returns a moment before the daemon has ended.
_PATIENCE_SECONDS, _PAUSE_SECONDS = 10, 0.01
_LONGEST_PATH = 4096


class ChangesError(HrlzfsError):
    """A folder of changes can't be used."""


def claim(path: str, top: bytes, user: str) -> tuple[int, FolderLock]:
    """Our own folder in the folder `top`, and its lock. `user` is a mount point, or COMMIT."""
    own = os.fsdecode(top + b"/" + OWN_FOLDER)
    if os.path.lexists(own):
        status = os.lstat(own)
        if not stat.S_ISDIR(status.st_mode) or os.geteuid() not in (0, status.st_uid):
            raise ChangesError(f"{path}: it holds another user's changes")
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while (lock := lock_folder(own)) is None:
        holder = _holder(own)
        if holder == COMMIT:
            raise ChangesError(f"{path}: `hrlzfs commit` is at work on it")
        if os.path.ismount(holder) or time.monotonic() > deadline:
            raise ChangesError(f"{path}: the mount on {holder} is using it; unmount that first")
        time.sleep(_PAUSE_SECONDS)
    try:
        # Written over the last holder's, so that a full disk doesn't get in the way.
        os.pwrite(lock.descriptor, os.fsencode(user) + b"\0", 0)
        return os.open(own, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW), lock
    except BaseException:
        lock.close()
        raise


def _holder(own: str) -> str:
    try:
        with open(os.path.join(own, LOCK), "rb") as file:
            return os.fsdecode(file.read(_LONGEST_PATH).partition(b"\0")[0])
    except FileNotFoundError:
        return ""


def lies_within(path: str, folder: str) -> bool:
    inner, outer = (os.path.join(os.path.realpath(one), "") for one in (path, folder))
    return inner.startswith(outer)
