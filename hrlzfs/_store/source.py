"""Where an archive's bytes come from: a file here, or a URL."""

import os
import stat
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

from hrlzfs._errors import ArchiveError
from hrlzfs._urls import is_url, shown

NO_ARCHIVE = "not an hrlzfs archive; the archive's name comes first"

# Takes an offset and a size, and gives fewer bytes only at the file's end.
Read = Callable[[int, int], bytes]
# Starts and stops.
Ranges = Iterable[Sequence[int]]


class Facts(NamedTuple):
    size: int
    mtime_ns: int
    mode: int


class Source(Protocol):
    """Threads and forked children may share one."""

    # Whether a read can take a round trip, so that it pays to ask for much at once.
    is_remote: bool

    def facts(self) -> Facts: ...

    def read(self, offset: int, size: int) -> bytes: ...

    def holds(self, offset: int, size: int) -> bool:
        """Whether reading this needs no round trip."""

    def prefetch(self, needed: Ranges, guesses: Ranges = (), exactly: bool = False) -> None:
        """If any of what is needed takes a round trip, get it all, and guesses too.

        The most urgent come first. `exactly` leaves out all that lies between and around them.
        """

    def move_on(self) -> None:
        """Reading turns to another part, for which guessing may start afresh."""

    def close(self) -> None: ...


class LocalFile:
    """Holds no file position and no map."""

    is_remote = False

    def __init__(self, path: str) -> None:
        # Without O_NONBLOCK, opening a named pipe would wait for ever.
        self._file = open(  # noqa: SIM115
            path, "rb", buffering=0, opener=lambda name, flags: os.open(name, os.O_NONBLOCK)
        )

    def facts(self) -> Facts:
        status = os.fstat(self._file.fileno())
        return Facts(status.st_size, status.st_mtime_ns, status.st_mode)

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, offset)

    def holds(self, offset: int, size: int) -> bool:
        return True

    def prefetch(self, needed: Ranges, guesses: Ranges = (), exactly: bool = False) -> None:
        """The kernel's own reading ahead is enough."""

    def move_on(self) -> None:
        """As `prefetch`."""

    def close(self) -> None:
        self._file.close()


def open_source(location: str, cache_size: int | None = None) -> Source:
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


def _open_url(url: str, cache_size: int | None) -> Source:
    try:
        from hrlzfs._store.remote_file import RemoteFile

        return RemoteFile(url, cache_size)
    except ModuleNotFoundError as error:
        raise ArchiveError(
            f"{shown(url)}: reading a URL needs {error.name}; run `pip install 'hrlzfs[remote]'`"
        ) from None
