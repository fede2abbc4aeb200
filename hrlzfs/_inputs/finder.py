"""Finding the files that the user's inputs stand for."""

import errno
import os
import stat
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from hrlzfs._errors import InputError
from hrlzfs._inputs.errors import refuse_inputs
from hrlzfs._inputs.input_file import InputFile
from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._inputs.modes import (
    ACCESS_ACL,
    EVERYONE,
    attribute_names,
    mask_within,
    mode_without_acl,
)
from hrlzfs._inputs.names import folder_of, without_compression_suffix
from hrlzfs._inputs.pipes import STANDARD_INPUT, Pipe
from hrlzfs._inputs.sniff import has_fasta_suffix
from hrlzfs._inputs.symlinks import target_to_keep
from hrlzfs._inputs.unpacked_file import PreparedFile
from hrlzfs._limits import MAX_NESTING
from hrlzfs._urls import is_url, name_of

_ARCHIVE_SUFFIX, _WORKSPACE_SUFFIX = b".hrlz", b".hrlzfs-work"
_AN_ARCHIVE = "it has an archive's name; name it as an input to store its files"
_OTHER_WORKSPACE = "it is another archive's work folder; name it as an input to store its files"
_DANGLING = (errno.ENOENT, errno.ENOTDIR)
_ENCODING = sys.getfilesystemencoding(), sys.getfilesystemencodeerrors()

# Each of these archives is open all the while.
MOST_INTERLEAVED = 8

Identity = tuple[int, int]
# Gives the files that an input holds, or None if it is an ordinary file or folder. A URL has
# no status.
Lister = Callable[[str, os.stat_result | None], Sequence[PreparedFile] | None]


class InputFinder:
    """Lists the inputs in the order given, and each folder's files by name."""

    def __init__(
        self,
        archive: str | None = None,
        working_folder: str = "",
        scratch_folder: str | None = None,
        lister: Lister = lambda *_: None,
        workspace: str | None = None,
        is_thorough: bool = False,
    ) -> None:
        """`archive` and its work folder `workspace` are passed over in folders. `start` goes
        before relative paths, and copies of pipes go into the folder `scratch`.

        A thorough finder fills `statuses` and `followed`, and looks at folders and extended
        attributes even without --all.
        """
        self._lister = lister
        self._archive = identity_of(archive) if archive else None
        self._workspace = identity_of(workspace) if workspace else None
        self._working_folder, self._scratch_folder = working_folder, scratch_folder
        self._given, self._whole, self._is_thorough = 0, False, is_thorough
        self._is_decompressed: Callable[[str], bool] = lambda _: False
        self._sources: list[InputFile] = []
        self.met_archive = False
        # The inputs that are archives on a disk.
        self.archives: list[str] = []
        # By origin: the status of each file, folder and link on a disk.
        self.statuses: dict[str, os.stat_result] = {}
        # The origins of the symbolic links that stand for their targets.
        self.followed: list[str] = []

    def find(
        self,
        inputs: Sequence[str],
        whole: bool = False,
        is_decompressed: Callable[[str], bool] = lambda _: False,
    ) -> list[InputFile]:
        """With `whole`, folders and links are sources too.

        A link is then followed if its target will lose its name, because it `is_decompressed`.
        """
        if inputs.count(STANDARD_INPUT) > 1:
            raise InputError("standard input (-) can be read only once")
        # A mistyped path shouldn't have to wait for the others to be read.
        refuse_inputs(filter(None, map(_absence, inputs)))
        self._whole, self._is_decompressed = whole, is_decompressed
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
            if (
                files := self._lister(os.path.join(self._working_folder, given), status)
            ) is not None:
                self._add_held(given + ("/" if stat.S_ISDIR(status.st_mode) else ":"), files)
                self.archives += [given] * stat.S_ISREG(status.st_mode)
            elif stat.S_ISDIR(status.st_mode):
                self._walk(os.path.join(given, ""), b"", status, _lineage(given), given)
            elif stat.S_ISREG(status.st_mode):
                self._add(given, name, status, is_explicit=True)
                self.followed += [given] * (self._is_thorough and os.path.islink(given))
            else:
                self._add_pipe(given, name, given)
        return _interleaved(self._sources)

    def _add(self, origin: str, name: bytes, status: os.stat_result | None, **more: Any) -> None:
        # Not abspath: it would misread `link/..`.
        path = os.path.join(self._working_folder, origin) if self._working_folder else origin
        facts: tuple[int, int, int] | tuple[()] = ()
        if status:
            mode = status.st_mode
            if (self._whole or self._is_thorough) and not stat.S_ISLNK(mode):
                more["attributes"] = names = attribute_names(origin)
                mode = mode_without_acl(origin, mode) if ACCESS_ACL in names else mode
            if self._is_thorough:
                self.statuses[origin] = status
            facts = status.st_size, status.st_mtime_ns, mode
        number = len(self._sources)
        self._sources.append(InputFile(number, self._given, path, name, origin, *facts, **more))

    def _add_held(self, holder: str, files: Sequence[PreparedFile]) -> None:
        for file in files if self._whole else _closed_like_their_folders(files):
            origin = holder + file.name.decode(*_ENCODING)
            mode = stat.S_IFDIR if file.name.endswith(b"/") else stat.S_IFREG
            mode |= file.metadata.mode if file.metadata.mode != NO_MODE else 0o644
            facts = file.name, origin, file.size, file.mtime_ns, mode
            self._sources.append(
                InputFile(len(self._sources), self._given, "", *facts, prepared=file)
            )

    def _add_pipe(self, path: str, name: bytes, origin: str) -> None:
        pipe = Pipe(path, self._scratch_folder)
        self._add(origin, name, None, mtime_ns=time.time_ns(), is_explicit=True, pipe=pipe)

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
        is_detailed = self._whole or self._is_thorough
        try:
            listing = list(_listing(folder, is_detailed))
        except OSError as error:
            self._add(folder, prefix, None, fault=error.strerror)
            return
        if is_detailed:
            self._add(folder, prefix, own)
        for leaf, status, link in listing:
            origin, name = folder + leaf.decode(*_ENCODING), prefix + leaf
            if link and self._whole and self._keeps_link(origin, name, status, link, lineage, top):
                continue
            if link and self._is_thorough:
                self.followed.append(origin)
            if isinstance(status, OSError):
                self._add_unreachable(origin, name, status)
            elif (identity := (status.st_dev, status.st_ino)) == self._archive:
                self.met_archive = True
            elif not stat.S_ISDIR(status.st_mode):
                if leaf.endswith(_ARCHIVE_SUFFIX) and not self._whole:
                    self._add(origin, name, None, skip_reason=_AN_ARCHIVE)
                else:
                    self._add(origin, name, status)
            elif identity == self._workspace:
                continue
            elif _is_workspace(leaf, origin):
                # A writer may be at work there, and its files would change under our hands.
                self._add(origin, name, None, skip_reason=_OTHER_WORKSPACE)
            elif identity in lineage:
                self._add(
                    origin, name, None, skip_reason="it is a symbolic link to a folder above it"
                )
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
            target = target_to_keep(origin, top, self._is_decompressed)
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
            self._add(origin, name, None, skip_reason="it is a symbolic link that leads nowhere")
        else:
            self._add(origin, name, None, fault=error.strerror)


def _is_workspace(leaf: bytes, folder: str) -> bool:
    if not (leaf.startswith(b".") and leaf.endswith(_WORKSPACE_SUFFIX)):
        return False
    # Another user's can't be looked into.
    return os.path.isfile(os.path.join(folder, "lock")) or not os.access(folder, os.X_OK)


def _closed_like_their_folders(files: Sequence[PreparedFile]) -> Iterator[PreparedFile]:
    """For an archive's files, sorted by name, whose folders won't be there to keep users out."""
    masks: dict[bytes, int] = {}
    for file in files:
        mode, mask = file.metadata.mode, EVERYONE
        above = file.name.removesuffix(b"/")
        while masks and (above := folder_of(above)[:-1]):
            mask &= masks.get(above, EVERYONE)
        if mode != NO_MODE and file.name.endswith(b"/"):
            if mask_within(mode) != EVERYONE:
                masks[file.name[:-1]] = mask_within(mode)
        elif mode != NO_MODE and mode & ~mask:
            file = file._replace(metadata=file.metadata._replace(mode=mode & mask))
        yield file


def _interleaved(sources: list[InputFile]) -> list[InputFile]:
    """A few archives' files go by name, as in one folder. Names and headers then pack as well."""
    prepared = [source for source in sources if source.prepared]
    if not 1 < len({source.given for source in prepared}) <= MOST_INTERLEAVED:
        return sources
    by_name = iter(sorted(prepared, key=lambda source: source.name))
    return [next(by_name)._replace(number=one.number) if one.prepared else one for one in sources]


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
