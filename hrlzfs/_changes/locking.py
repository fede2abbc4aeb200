"""Locking a folder of changes, so that only one mount or `commit` uses it at a time."""

import os
import stat
import time

from hrlzfs._changes.upper_files import STATE_FOLDER
from hrlzfs._errors import HrlzfsError
from hrlzfs._io.locks import LOCK, FolderLock, lock_folder

COMMIT = "commit"
# `unmount` returns a moment before the daemon has ended.
_PATIENCE_SECONDS = 10
_PAUSE_SECONDS = 0.01
_LONGEST_PATH = 4096


class ChangesError(HrlzfsError):
    """A folder of changes can't be used."""


def lock_changes(path: str, top: bytes, user: str) -> tuple[int, FolderLock]:
    """Make and lock the state folder, and return its open descriptor and the lock.

    `path` names the folder of changes in messages, and `top` leads to it. `user` is the mount point
    or COMMIT, and is written into the lock file for other commands' messages. Raises ChangesError
    if another command holds the lock, or if the state folder is another user's.
    """
    state_folder = os.fsdecode(top + b"/" + STATE_FOLDER)
    if os.path.lexists(state_folder):
        status = os.lstat(state_folder)
        if not stat.S_ISDIR(status.st_mode) or os.geteuid() not in (0, status.st_uid):
            raise ChangesError(f"{path}: it holds another user's changes")
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while (lock := lock_folder(state_folder)) is None:
        holder = _lock_holder(state_folder)
        if holder == COMMIT:
            raise ChangesError(f"{path}: `hrlzfs commit` is at work on it")
        if os.path.ismount(holder) or time.monotonic() > deadline:
            raise ChangesError(f"{path}: the mount on {holder} is using it; unmount that first")
        time.sleep(_PAUSE_SECONDS)
    try:
        # Written over the last holder's, so that a full disk doesn't get in the way.
        os.pwrite(lock.descriptor, os.fsencode(user) + b"\0", 0)
        return os.open(state_folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW), lock
    except BaseException:
        lock.close()
        raise


def _lock_holder(state_folder: str) -> str:
    """The mount point, or COMMIT, that the lock's holder has written into the lock file."""
    try:
        with open(os.path.join(state_folder, LOCK), "rb") as file:
            return os.fsdecode(file.read(_LONGEST_PATH).partition(b"\0")[0])
    except FileNotFoundError:
        return ""


def lies_within(path: str, folder: str) -> bool:
    inner, outer = (os.path.join(os.path.realpath(one), "") for one in (path, folder))
    return inner.startswith(outer)
