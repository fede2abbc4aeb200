"""Making a folder's names last through a power cut."""

import errno
import os

# Some filesystems can't sync a folder, and say so in one of these ways.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, errno.EBADF)


def sync_folder(path: str) -> None:
    """Wait until the folder's names are on the disk. Raises OSError if the disk fails."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    except PermissionError:
        os.sync()  # A folder that may be written but not listed can't be synced alone.
        return
    try:
        sync_open_folder(descriptor)
    finally:
        os.close(descriptor)


def sync_open_folder(descriptor: int) -> None:
    """As `sync_folder`, for a folder that is open for reading."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
