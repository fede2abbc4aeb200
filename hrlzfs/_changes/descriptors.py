"""Reading, writing and syncing open files so that no short transfer or late error is missed."""

import errno
import os


def os_error(number: int) -> OSError:
    """The OSError, of the right subclass, for an errno."""
    return OSError(number, os.strerror(number))


def read_all(descriptor: int, offset: int, size: int) -> bytes:
    """Read `size` bytes, or fewer only at the file's end. One pread may stop at a bad sector."""
    data = os.pread(descriptor, size, offset)
    while 0 < len(data) < size and (
        more := os.pread(descriptor, size - len(data), offset + len(data))
    ):
        data += more
    return data


def flush(descriptor: int) -> None:
    """Raise any error that closing the file would raise. NFS may hold a write back until then."""
    os.close(os.dup(descriptor))


def write_all(descriptor: int, data: bytes, offset: int) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(descriptor, data[done:], offset + done)


def sync_and_close(descriptor: int) -> None:
    """Sync a file or folder, and close it whether or not that succeeds."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some filesystems can't sync a folder.
        if error.errno != errno.EINVAL:
            raise
    finally:
        os.close(descriptor)
