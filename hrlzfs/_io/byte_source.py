"""Where an archive's bytes come from: a file here, or a URL.

Someone may overwrite either while it is being read. A source notices that by the file's times or
the server's headers, and then compares some ranges with the hashes that they had on opening: the
*fingerprint*. If those are the same, reading goes on, since `touch`, `mv` or a mirror looks alike.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from hrlzfs._errors import ArchiveError
from hrlzfs._urls import is_url, shown

NO_ARCHIVE = "not an hrlzfs archive; the archive's name comes first"
REOPEN = "open or mount it again"
# With no checksums for its pages, a file up to this size is its own fingerprint.
_MOST_HASHED_BYTES = 1 << 23
# The kernel drops only those pages from its cache that a range covers wholly.
_LARGEST_PAGE_BYTES = 1 << 21

# Takes an offset and a size, and gives fewer bytes only at the file's end.
Read = Callable[[int, int], bytes]
# Starts and stops.
Ranges = Iterable[Sequence[int]]
# By start and stop, Python's hash of those bytes. None if the disk refused them.
Fingerprint = Mapping[tuple[int, int], int | None]


class FileStatus(NamedTuple):
    size: int
    mtime_ns: int
    mode: int


class ByteSource(Protocol):
    """Threads and forked children may share one."""

    # Whether a read can take a round trip, so that it pays to ask for much at once.
    is_remote: bool
    # How often reads have found a new size or modification time, with the fingerprint intact.
    modifications: int

    def facts(self) -> FileStatus: ...

    def read(self, offset: int, size: int) -> bytes:
        """Raises ArchiveError if the file is no longer the one that was opened."""

    def pin(self, spans: Ranges, has_checksums: bool) -> None:
        """Take the fingerprint. `has_checksums` says whether the caller checks each page too."""

    def compare(self) -> None:
        """Read the fingerprint's ranges past any cache. Raises ArchiveError if they differ."""

    def is_cached(self, offset: int, size: int) -> bool:
        """Whether reading this needs no round trip."""

    def prefetch(self, needed: Ranges, guesses: Ranges = (), exactly: bool = False) -> None:
        """If any of what is needed takes a round trip, get it all, and guesses too.

        The most urgent come first. `exactly` leaves out all that lies between and around them.
        """

    def renew_prefetch_budget(self) -> None:
        """Reading turns to another part, for which guessing may start afresh."""

    def close(self) -> None: ...


class _Stamp(NamedTuple):
    size: int
    mtime_ns: int
    # `cp -p` restores the modification time, but nothing restores this.
    ctime_ns: int


def changed_error(path: str) -> ArchiveError:
    return ArchiveError(f"{path}: it has changed since it was opened; {REOPEN}")


class LocalFile:
    """Holds no file position and no map."""

    is_remote = False

    def __init__(self, path: str) -> None:
        # Without O_NONBLOCK, opening a named pipe would wait for ever.
        self._file = open(  # noqa: SIM115
            path, "rb", buffering=0, opener=lambda name, flags: os.open(name, os.O_NONBLOCK)
        )
        self._path, self.modifications = path, 0
        status = os.fstat(self._file.fileno())
        self._facts = FileStatus(status.st_size, status.st_mtime_ns, status.st_mode)
        self._accepted = _Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        self._fingerprint: Fingerprint = {}
        # Whether an overwrite would be noticed that hasn't yet reached the fingerprint's ranges.
        self._may_be_modified = True

    def facts(self) -> FileStatus:
        """As they were on opening."""
        return self._facts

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

    def pin(self, spans: Ranges, has_checksums: bool) -> None:
        is_hashed_whole = not has_checksums and self._facts.size <= _MOST_HASHED_BYTES
        if is_hashed_whole:
            spans = [(0, self._facts.size)]
        fingerprint = {(start, stop): self._hash(start, stop) for start, stop in spans}
        self._fingerprint, self._may_be_modified = fingerprint, has_checksums or is_hashed_whole
        self.read(0, 0)
        # Only checksums can show that what was read so far belongs with the fingerprint.
        if self.modifications and not has_checksums:
            raise changed_error(self._path)

    def compare(self) -> None:
        self.read(0, 0)
        # An NFS client goes on showing old times and cached pages for up to a minute.
        with contextlib.suppress(OSError, AttributeError):
            for start, stop in self._fingerprint:
                first = start - start % _LARGEST_PAGE_BYTES
                size = stop - first + _LARGEST_PAGE_BYTES
                os.posix_fadvise(self._file.fileno(), first, size, os.POSIX_FADV_DONTNEED)
        self._require_fingerprint()

    def _accept(self, stamp: _Stamp) -> None:
        """Raises ArchiveError unless the file with this new stamp is still the same archive."""
        is_modified = stamp[:2] != self._accepted[:2]
        if is_modified and not self._may_be_modified:
            raise changed_error(self._path)
        self._require_fingerprint()
        self.modifications += is_modified
        self._accepted = stamp

    def _require_fingerprint(self) -> None:
        for span, expected in self._fingerprint.items():
            found = self._hash(*span)
            if found != expected and None not in (found, expected):
                raise changed_error(self._path)

    def _hash(self, start: int, stop: int) -> int | None:
        try:
            return hash(os.pread(self._file.fileno(), stop - start, start))
        except OSError as error:
            self._refuse_if_stale(error)
            return None

    def _refuse_if_stale(self, error: OSError) -> None:
        """A file server doesn't keep a removed file for the readers on other machines."""
        if error.errno in (errno.ESTALE, errno.ENOENT):
            raise ArchiveError(
                f"{self._path}: it was replaced or removed on the file server "
                f"({error.strerror}); {REOPEN}"
            ) from None

    def is_cached(self, offset: int, size: int) -> bool:
        return True

    def prefetch(self, needed: Ranges, guesses: Ranges = (), exactly: bool = False) -> None:
        """The kernel's own reading ahead is enough."""

    def renew_prefetch_budget(self) -> None:
        """As `prefetch`."""

    def close(self) -> None:
        self._file.close()


def open_byte_source(location: str, cache_size: int | None = None) -> ByteSource:
    """`cache_size` is the user's figure for decoded data, by which a URL's cache is sized too."""
    if is_url(location):
        return _open_url(location, cache_size)
    try:
        file = LocalFile(location)
    except IsADirectoryError as error:
        raise ArchiveError(f"{location}: a folder, {NO_ARCHIVE}") from error
    except OSError as error:
        raise ArchiveError(f"{shown(location)}: {error.strerror}") from None
    if not stat.S_ISREG(file.facts().mode):
        file.close()
        raise ArchiveError(f"{location}: {NO_ARCHIVE}")
    return file


def _open_url(url: str, cache_size: int | None) -> ByteSource:
    try:
        from hrlzfs._io.remote_file import RemoteFile

        return RemoteFile(url, cache_size)
    except ModuleNotFoundError as error:
        raise ArchiveError(
            f"{shown(url)}: reading a URL needs {error.name}; run `pip install 'hrlzfs[remote]'`"
        ) from None
