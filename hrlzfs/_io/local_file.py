"""An archive on a disk, or on a network filesystem."""

import errno
import os
from typing import NamedTuple

from hrlzfs._errors import ArchiveError
from hrlzfs._io.byte_source import (
    REOPEN,
    ByteSource,
    FileStatus,
    Fingerprint,
    Ranges,
    changed_error,
)
from hrlzfs._platform import drop_cached_pages

# A file with no checksums for its pages is hashed whole for its fingerprint, up to this size.
_MOST_HASHED_BYTES = 1 << 23


class _Stamp(NamedTuple):
    """The parts of a file's status that a write changes."""

    size: int
    mtime_ns: int
    # `cp -p` restores the modification time, but nothing restores this.
    ctime_ns: int


class LocalFile(ByteSource):
    """Reads by `pread`, so it has no file position and no memory map. Opening raises OSError."""

    def __init__(self, path: str) -> None:
        # Without O_NONBLOCK, opening a named pipe would wait for ever.
        self._file = open(  # noqa: SIM115
            path, "rb", buffering=0, opener=lambda name, flags: os.open(name, os.O_NONBLOCK)
        )
        self.name = path
        status = os.fstat(self._file.fileno())
        self.status = FileStatus(status.st_size, status.st_mtime_ns, status.st_mode)
        self.inode = status.st_dev, status.st_ino
        self._accepted = _Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        self._fingerprint: Fingerprint = {}
        # True if an overwrite would be noticed even before it reaches the fingerprint's ranges.
        self._may_be_modified = True

    def close(self) -> None:
        self._file.close()

    def fileno(self) -> int:
        return self._file.fileno()

    def read(self, offset: int, size: int) -> bytes:
        try:
            descriptor = self._file.fileno()
            data = os.pread(descriptor, size, offset)
            # Afterwards, since a write sets the times before it changes any byte.
            status = os.fstat(descriptor)
        except OSError as error:
            self._refuse_if_stale(error)
            raise
        stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns
        if stamp != self._accepted:
            self._accept(_Stamp(*stamp))
        return data

    def allow_appends(self, end: int) -> None:
        super().allow_appends(end)
        if end > self.status.size:
            # An edit may have ended between opening the file and reading where it ends.
            self.status = self.status._replace(size=os.fstat(self.fileno()).st_size)

    def take_fingerprint(self, ranges: Ranges, has_checksums: bool) -> None:
        is_hashed_whole = not has_checksums and self.status.size <= _MOST_HASHED_BYTES
        if is_hashed_whole:
            ranges = [(0, self.status.size)]
        fingerprint = {(start, stop): self._hash(start, stop) for start, stop in ranges}
        self._fingerprint, self._may_be_modified = fingerprint, has_checksums or is_hashed_whole
        self.read(0, 0)
        # Only checksums can show that what was read so far belongs with the fingerprint.
        if self.modifications and not has_checksums:
            raise changed_error(self.name)

    def check_fingerprint(self) -> None:
        self.read(0, 0)
        # An NFS client goes on showing old times and cached pages for up to a minute.
        for start, stop in self._fingerprint:
            drop_cached_pages(self._file.fileno(), start, stop)
        self._require_fingerprint()

    def _accept(self, stamp: _Stamp) -> None:
        """Raise ArchiveError unless the file with this new stamp is still the same archive."""
        is_modified = stamp[:2] != self._accepted[:2]
        if is_modified and not self._may_be_modified:
            raise changed_error(self.name)
        self._require_fingerprint()
        self.modifications += is_modified
        self._accepted = stamp

    def _require_fingerprint(self) -> None:
        for span, expected in self._fingerprint.items():
            found = self._hash(*span)
            if found != expected and None not in (found, expected):
                raise changed_error(self.name)

    def _hash(self, start: int, stop: int) -> int | None:
        try:
            return hash(os.pread(self._file.fileno(), stop - start, start))
        except OSError as error:
            self._refuse_if_stale(error)
            return None

    def _refuse_if_stale(self, error: OSError) -> None:
        """Explain the error that a file server gives once another machine has removed the file."""
        if error.errno in (errno.ESTALE, errno.ENOENT):
            raise ArchiveError(
                f"{self.name}: it was replaced or removed on the file server "
                f"({error.strerror}); {REOPEN}"
            ) from None
