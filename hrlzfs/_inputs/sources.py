"""Finding the files that the user's inputs stand for."""

import enum
import errno
import os
import stat
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._inputs.account import Place, refuse
from hrlzfs._inputs.links import target_to_keep
from hrlzfs._inputs.member import NO_MODE, Held
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.pipes import STANDARD_INPUT, Pipe
from hrlzfs._inputs.sniff import has_fasta_suffix
from hrlzfs._limits import MAX_NESTING
from hrlzfs._urls import is_url, name_of

_ARCHIVE_SUFFIX, _WORKSPACE_SUFFIX = b".hrlz", b".hrlzfs-work"
_AN_ARCHIVE = "it has an archive's name; name it as an input to store its files"
_DANGLING = (errno.ENOENT, errno.ENOTDIR)
_ENCODING = sys.getfilesystemencoding(), sys.getfilesystemencodeerrors()

# Each of these archives is open all the while.
MOST_INTERLEAVED = 8

Identity = tuple[int, int]
# Gives the files that an input holds, or None if it is an ordinary file or folder. A URL has
# no status.
Lister = Callable[[str, os.stat_result | None], Sequence[Held] | None]


class Ruling(enum.Enum):
    # A later member of its container replaces it.
    SUPERSEDED = enum.auto()
    # It keeps its compression, and its name.
    AS_IT_IS = enum.auto()


# For one of a source's files: another name, the origin of an identical file that is stored in its
# place, or a ruling.
Edit = bytes | str | Ruling


class Source(NamedTuple):
    """A file on disk or in an archive, a pipe or standard input, as it was when it was found."""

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
    # As stat gives it, with the type.
    mode: int = stat.S_IFREG | 0o644
    # Given by the user, not found in a folder.
    named: bool = False
    # Only this process can read one.
    pipe: Pipe | None = None
    # Why it is passed over, or else why it can't be read.
    excuse: str | None = None
    fault: str | None = None
    # Of a symbolic link that is kept: what to store, and what it was.
    targets: tuple[bytes, bytes] = (b"", b"")
    # What an earlier pass has decided.
    edits: Mapping[Place, Edit] | None = None
    held: Held | None = None


class Finder:
    """Lists the inputs in the order given, and each folder's files by name."""

    def __init__(
        self,
        archive: str | None = None,
        start: str = "",
        scratch: str | None = None,
        lister: Lister = lambda *_: None,
    ) -> None:
        """`archive` is passed over in folders. `start` goes before relative paths, and copies of
        pipes go into the folder `scratch`."""
        self._lister = lister
        self._archive = identity_of(archive) if archive else None
        self._start, self._scratch = start, scratch
        self._given, self._whole = 0, False
        self._sources: list[Source] = []
        self.met_archive = False

    def find(self, inputs: Sequence[str], whole: bool = False) -> list[Source]:
        """With `whole`, folders and links are sources too."""
        if inputs.count(STANDARD_INPUT) > 1:
            raise InputError("standard input (-) can be read only once")
        # A mistyped path shouldn't have to wait for the others to be read.
        refuse(filter(None, map(_absence, inputs)))
        self._whole = whole
        for number, given in enumerate(inputs):
            self._given = number
            if given == STANDARD_INPUT:
                self._add_pipe(given, b"stdin.fa", "standard input")
                continue
            if is_url(given):
                if (files := self._lister(given, None)) is None:
                    raise InputError(f"{name_of(given)}: this command takes no URL as an input")
                self._add_held(name_of(given) + ":", files)
                continue
            status, name = os.stat(given), os.fsencode(os.path.basename(given))
            if (files := self._lister(os.path.join(self._start, given), status)) is not None:
                self._add_held(given + ("/" if stat.S_ISDIR(status.st_mode) else ":"), files)
            elif stat.S_ISDIR(status.st_mode):
                self._walk(os.path.join(given, ""), b"", status, _lineage(given), given)
            elif stat.S_ISREG(status.st_mode):
                self._add(given, name, status, named=True)
            else:
                self._add_pipe(given, name, given)
        return _interleaved(self._sources)

    def _add(self, origin: str, name: bytes, status: os.stat_result | None, **more: Any) -> None:
        # Not abspath: it would misread `link/..`.
        path = os.path.join(self._start, origin) if self._start else origin
        facts = (status.st_size, status.st_mtime_ns, status.st_mode) if status else ()
        number = len(self._sources)
        self._sources.append(Source(number, self._given, path, name, origin, *facts, **more))

    def _add_held(self, holder: str, files: Sequence[Held]) -> None:
        for file in files:
            origin = holder + file.name.decode(*_ENCODING)
            mode = stat.S_IFDIR if file.name.endswith(b"/") else stat.S_IFREG
            mode |= file.traits.mode if file.traits.mode != NO_MODE else 0o644
            facts = file.name, origin, file.size, file.mtime_ns, mode
            self._sources.append(Source(len(self._sources), self._given, "", *facts, held=file))

    def _add_pipe(self, path: str, name: bytes, origin: str) -> None:
        pipe = Pipe(path, self._scratch)
        self._add(origin, name, None, mtime_ns=time.time_ns(), named=True, pipe=pipe)

    def _walk(
        self,
        folder: str,
        prefix: bytes,
        own: os.stat_result,
        lineage: frozenset[Identity],
        top: str,
    ) -> None:
        if prefix.count(b"/") >= MAX_NESTING:
            self._add(
                folder, prefix, None, fault=f"folders are nested more than {MAX_NESTING} deep"
            )
            return
        try:
            listing = list(_listing(folder, self._whole))
        except OSError as error:
            self._add(folder, prefix, None, fault=error.strerror)
            return
        if self._whole:
            self._add(folder, prefix, own)
        for leaf, status, link in listing:
            origin, name = folder + leaf.decode(*_ENCODING), prefix + leaf
            if link and self._keeps_link(origin, name, status, link, lineage, top):
                continue
            if isinstance(status, OSError):
                self._add_unreachable(origin, name, status)
            elif (identity := (status.st_dev, status.st_ino)) == self._archive:
                self.met_archive = True
            elif leaf.endswith(_ARCHIVE_SUFFIX) and not self._whole:
                self._add(origin, name, None, excuse=_AN_ARCHIVE)
            elif not stat.S_ISDIR(status.st_mode):
                self._add(origin, name, status)
            elif identity in lineage:
                self._add(origin, name, None, excuse="it is a symbolic link to a folder above it")
            else:
                self._walk(
                    origin + "/", name + b"/", status, lineage | {identity}, origin if link else top
                )

    def _keeps_link(
        self,
        origin: str,
        name: bytes,
        status: os.stat_result | OSError,
        link: os.stat_result,
        lineage: frozenset[Identity],
        top: str,
    ) -> bool:
        written = os.readlink(origin)
        if isinstance(status, OSError):
            target = written if status.errno in (*_DANGLING, errno.ELOOP) else None
        else:
            target = target_to_keep(origin, top)
            has_data = stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)
            if target is None and (not has_data or (status.st_dev, status.st_ino) in lineage):
                target = written
        if target is not None:
            self._add(origin, name, link, targets=(os.fsencode(target), os.fsencode(written)))
        return target is not None

    def _add_unreachable(self, origin: str, name: bytes, error: OSError) -> None:
        harmless = error.errno == errno.ELOOP or (
            name.endswith(_ARCHIVE_SUFFIX) and not self._whole
        )
        promising = has_fasta_suffix(without_compression_suffix(name))
        if harmless or (error.errno in _DANGLING and not promising):
            self._add(origin, name, None, excuse="it is a symbolic link that leads nowhere")
        else:
            self._add(origin, name, None, fault=error.strerror)


def _interleaved(sources: list[Source]) -> list[Source]:
    """A few archives' files go by name, as in one folder. Names and headers then pack as well."""
    held = [source for source in sources if source.held]
    if not 1 < len({source.given for source in held}) <= MOST_INTERLEAVED:
        return sources
    by_name = iter(sorted(held, key=lambda source: source.name))
    return [next(by_name)._replace(number=one.number) if one.held else one for one in sources]


def identity_of(path: str) -> Identity | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _absence(given: str) -> str | None:
    try:
        if given != STANDARD_INPUT and not is_url(given):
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


def _listing(
    folder: str, with_links: bool
) -> Iterator[tuple[bytes, os.stat_result | OSError, os.stat_result | None]]:
    """Each name, the status of what it leads to, and for a link its own."""
    leaves = sorted(os.listdir(os.fsencode(folder)))
    # A status is quicker to get through the open folder than by its whole path.
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        for leaf in leaves:
            if leaf.endswith(_WORKSPACE_SUFFIX):
                continue
            link = None
            try:
                status = os.stat(leaf, dir_fd=descriptor, follow_symlinks=not with_links)
                if stat.S_ISLNK(status.st_mode):
                    link = status
                    status = os.stat(leaf, dir_fd=descriptor)
                yield leaf, status, link
            except OSError as error:
                yield leaf, error, link
    finally:
        os.close(descriptor)
