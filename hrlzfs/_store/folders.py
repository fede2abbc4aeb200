"""Locking a private folder, and making a folder's names last."""

import contextlib
import fcntl
import os

LOCK = "lock"


def lock_folder(folder: str) -> int | None:
    """Make the folder if need be, and return its open lock file, or None if that is held.

    The holder may remove the file and the folder before it lets go.
    """
    path = os.path.join(folder, LOCK)
    while True:
        with contextlib.suppress(FileExistsError):
            os.mkdir(folder, 0o700)
        try:
            descriptor = _opened_lock(folder)
        except FileNotFoundError:
            continue
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            return None
        # The last holder may have removed this file between our open and our flock.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        os.close(descriptor)


def _opened_lock(folder: str) -> int:
    """Neither may be a link, since others may be able to put one there."""
    place = os.open(folder, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        return os.open(LOCK, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666, dir_fd=place)
    finally:
        os.close(place)


def sync_folder(path: str) -> None:
    # Some filesystems can't sync a folder; its names are in place all the same.
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
