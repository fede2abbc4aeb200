"""The one way in which an archive's bytes are read: by ranges, from a file here or from a URL.

Caching, prefetching and healing each wrap a `read(offset, size)`, so their callers needn't know
what lies underneath.

Someone may overwrite an archive while it is being read. A source notices that by the file's times
or the server's headers. It then compares some ranges with the hashes that they had on opening,
which are its *fingerprint*. If those are the same, reading goes on, because `touch`, `mv` and a
second mirror change the times and headers too.
"""

import abc
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from hrlzfs._errors import ArchiveError

NO_ARCHIVE = "not an hrlzfs archive; the archive's name comes first"
REOPEN = "open or mount it again"
# Damage fails many reads in a row, and one check for an overwrite serves them all for this long.
_CHECK_SECONDS = 1.0

# Takes an offset and a size, and gives fewer bytes only at the file's end.
Read = Callable[[int, int], bytes]
# Each item is a start and a stop.
Ranges = Iterable[Sequence[int]]
# Python's hash of some ranges of a file, by their starts and stops. None if the disk refused one.
Fingerprint = Mapping[tuple[int, int], int | None]


class FileStatus(NamedTuple):
    size: int
    mtime_ns: int
    mode: int


class ByteSource(abc.ABC):
    """An open file or URL. Threads and forked children may share one."""

    # What messages call it. A URL's credentials are left out.
    name: str
    # As it was on opening.
    status: FileStatus
    # A local file's device and inode number.
    inode: tuple[int, int] | None = None
    # Whether a read can take a round trip to a server, so that it pays to ask for much at once.
    has_latency = False
    # How often reads have found a new size or modification time, with the fingerprint intact.
    modifications = 0
    _allows_appends = False
    _next_check = 0.0

    @abc.abstractmethod
    def read(self, offset: int, size: int) -> bytes:
        """Read a range. Raises ArchiveError if the file is no longer the one that was opened."""

    @abc.abstractmethod
    def take_fingerprint(self, ranges: Ranges, has_checksums: bool) -> None:
        """Hash these ranges. `has_checksums` says whether the caller checks each page too."""

    @abc.abstractmethod
    def check_fingerprint(self) -> None:
        """Read the fingerprint's ranges past any cache, and raise ArchiveError if they differ."""

    @abc.abstractmethod
    def close(self) -> None:
        """Release the file or the connections."""

    def allow_appends(self, end: int) -> None:
        """Say that writers may append to the file, and that only its first `end` bytes are read.

        From then on a new size or time is no change, as long as the fingerprint holds.
        """
        self._allows_appends = True

    def require_unchanged(self) -> None:
        """Raise ArchiveError if the file has been overwritten since it was opened.

        Call this when a checksum fails, before blaming damage.
        """
        if time.monotonic() >= self._next_check:
            self.check_fingerprint()
            self._next_check = time.monotonic() + _CHECK_SECONDS
        if self.modifications and not self._allows_appends:
            raise changed_error(self.name)

    def is_cached(self, offset: int, size: int) -> bool:
        """Whether this range can be read without a round trip."""
        return True

    def prefetch(self, needed: Ranges, guesses: Ranges = (), exactly: bool = False) -> None:
        """If any needed range takes a round trip, fetch them all, and some of the guesses too.

        The most urgent come first. `exactly` fetches nothing between or around the needed ranges.
        A source with no latency doesn't even iterate over them.
        """
        return

    def renew_prefetch_budget(self) -> None:
        """Allow more guesses to be fetched, because reading has turned to another part."""
        return


def changed_error(name: str) -> ArchiveError:
    return ArchiveError(f"{name}: it has changed since it was opened; {REOPEN}")
