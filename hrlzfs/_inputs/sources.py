"""Finding the files that the user's inputs stand for."""

import errno
import os
import stat
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._inputs.account import Place, refuse
from hrlzfs._inputs.containers import SPECIAL_FILE
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.pipes import STANDARD_INPUT, Pipe
from hrlzfs._inputs.sniff import has_fasta_suffix
from hrlzfs._limits import MAX_NESTING

_ARCHIVE_SUFFIX, _WORKSPACE_SUFFIX = b".hrlz", b".hrlzfs-work"
_ENCODING = sys.getfilesystemencoding(), sys.getfilesystemencodeerrors()

Identity = tuple[int, int]
# For one of a source's files: another name; the origin of an identical file that is stored in its
# place; or None, if a later member of its container replaces it.
Edit = bytes | str | None


class Source(NamedTuple):
    """A file on disk, a pipe or standard input, as it was when it was found."""

    number: int
    # Which of the inputs it is or lies in.
    given: int
    path: str
    # With any compression suffix.
    name: bytes
    # The path as the user would write it.
    origin: str
    size: int = 0
    mtime_ns: int = 0
    # Given by the user, not found in a folder.
    named: bool = False
    # Only this process can read one.
    pipe: Pipe | None = None
    # Why it is passed over, or else why it can't be read.
    excuse: str | None = None
    fault: str | None = None
    # What an earlier pass has decided.
    edits: Mapping[Place, Edit] | None = None


class Finder:
    """Lists the inputs in the order given, and each folder's files by name."""

    def __init__(
        self, archive: str | None = None, start: str = "", scratch: str | None = None
    ) -> None:
        """`archive` is never an input. `start` goes before relative paths, and copies of pipes go
        into the folder `scratch`."""
        self._archive = identity_of(archive) if archive else None
        self._start, self._scratch = start, scratch
        self._given = 0
        self._sources: list[Source] = []
        self.met_archive = False

    def find(self, inputs: Sequence[str]) -> list[Source]:
        if inputs.count(STANDARD_INPUT) > 1:
            raise InputError("standard input (-) can be read only once")
        # A mistyped path shouldn't have to wait for the others to be read.
        refuse(filter(None, map(_absence, inputs)))
        for number, given in enumerate(inputs):
            self._given = number
            if given == STANDARD_INPUT:
                self._add_pipe(given, b"stdin.fa", "standard input")
                continue
            status, name = os.stat(given), os.fsencode(os.path.basename(given))
            if stat.S_ISDIR(status.st_mode):
                self._walk(os.path.join(given, ""), b"", _lineage(given))
            elif stat.S_ISREG(status.st_mode):
                self._add(given, name, status.st_size, status.st_mtime_ns, True)
            else:
                self._add_pipe(given, name, given)
        return self._sources

    def _add(
        self,
        origin: str,
        name: bytes,
        size: int = 0,
        mtime_ns: int = 0,
        named: bool = False,
        *,
        excuse: str | None = None,
        fault: str | None = None,
    ) -> None:
        # Not abspath: it would misread `link/..`.
        path = os.path.join(self._start, origin) if self._start else origin
        where = len(self._sources), self._given, path, name, origin
        self._sources.append(Source(*where, size, mtime_ns, named, None, excuse, fault))

    def _add_pipe(self, path: str, name: bytes, origin: str) -> None:
        where = len(self._sources), self._given, path, name, origin
        self._sources.append(Source(*where, 0, time.time_ns(), True, Pipe(path, self._scratch)))

    def _walk(self, folder: str, prefix: bytes, lineage: frozenset[Identity]) -> None:
        if prefix.count(b"/") >= MAX_NESTING:
            self._add(folder, prefix, fault=f"folders are nested more than {MAX_NESTING} deep")
            return
        try:
            listing = list(_listing(folder))
        except OSError as error:
            self._add(folder, prefix, fault=error.strerror)
            return
        for leaf, status in listing:
            origin, name = folder + leaf.decode(*_ENCODING), prefix + leaf
            if isinstance(status, OSError):
                self._add_unreachable(origin, name, status)
            elif (identity := (status.st_dev, status.st_ino)) == self._archive:
                self.met_archive = True
            elif leaf.endswith(_ARCHIVE_SUFFIX):
                self._add(origin, name, excuse="it has an archive's name")
            elif stat.S_ISREG(status.st_mode):
                self._add(origin, name, status.st_size, status.st_mtime_ns)
            elif not stat.S_ISDIR(status.st_mode):
                self._add(origin, name, excuse=SPECIAL_FILE)
            elif identity in lineage:
                self._add(origin, name, excuse="it is a symbolic link to a folder above it")
            else:
                self._walk(origin + "/", name + b"/", lineage | {identity})

    def _add_unreachable(self, origin: str, name: bytes, error: OSError) -> None:
        dangles = error.errno in (errno.ENOENT, errno.ENOTDIR)
        harmless = name.endswith(_ARCHIVE_SUFFIX) or error.errno == errno.ELOOP
        if harmless or (dangles and not has_fasta_suffix(without_compression_suffix(name))):
            self._add(origin, name, excuse="it is a symbolic link that leads nowhere")
        else:
            self._add(origin, name, fault=error.strerror)


def identity_of(path: str) -> Identity | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _absence(given: str) -> str | None:
    try:
        if given != STANDARD_INPUT:
            os.stat(given)
    except (OSError, ValueError) as error:
        return f"{given}: {getattr(error, 'strerror', None) or error}"
    return None


def _lineage(folder: str) -> frozenset[Identity]:
    """The folder and those above it. A link to any of them is a loop."""
    found: set[Identity] = set()
    while (identity := identity_of(folder)) and identity not in found:
        found.add(identity)
        folder = os.path.join(folder, "..")
    return frozenset(found)


def _listing(folder: str) -> Iterator[tuple[bytes, os.stat_result | OSError]]:
    leaves = sorted(os.listdir(os.fsencode(folder)))
    # A status is quicker to get through the open folder than by its whole path.
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        for leaf in leaves:
            if not leaf.endswith(_WORKSPACE_SUFFIX):
                try:
                    yield leaf, os.stat(leaf, dir_fd=descriptor)
                except OSError as error:
                    yield leaf, error
    finally:
        os.close(descriptor)
