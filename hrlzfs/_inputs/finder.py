"""Finding the files that the user's inputs stand for."""

import errno
import os
import stat
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from hrlzfs._errors import InputError
from hrlzfs._inputs.errors import raise_if_any_faults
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
from hrlzfs._urls import display_name, is_url

_ARCHIVE_SUFFIX, _WORKSPACE_SUFFIX = b".hrlz", b".hrlzfs-work"
_AN_ARCHIVE = "it has an archive's name; name it as an input to store its files"
_OTHER_WORKSPACE = "it is another archive's work folder; name it as an input to store its files"
_DANGLING = (errno.ENOENT, errno.ENOTDIR)
_ENCODING = sys.getfilesystemencoding(), sys.getfilesystemencodeerrors()

# Up to this many input archives are read side by side, and so are open at the same time.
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
        """Folders are listed without the file `archive` and its work folder `workspace`.

        `working_folder` is put before relative paths. Copies of pipes go into `scratch_folder`.
        With `is_thorough`, `statuses` and `followed` are filled, and folders and extended
        attributes are looked at even without --all.
        """
        self._lister = lister
        self._archive = identity_of(archive) if archive else None
        self._workspace = identity_of(workspace) if workspace else None
        self._working_folder, self._scratch_folder = working_folder, scratch_folder
        self._input_number, self._all_files, self._is_thorough = 0, False, is_thorough
        self._is_decompressed: Callable[[str], bool] = lambda _: False
        self._files: list[InputFile] = []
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
        all_files: bool = False,
        is_decompressed: Callable[[str], bool] = lambda _: False,
    ) -> list[InputFile]:
        """List the input files. With `all_files`, folders and symbolic links are listed too.

        A link is then followed if its target will lose its name, because it `is_decompressed`.
        """
        if inputs.count(STANDARD_INPUT) > 1:
            raise InputError("standard input (-) can be read only once")
        # A mistyped path shouldn't have to wait for the others to be read.
        raise_if_any_faults(filter(None, map(_why_missing, inputs)))
        self._all_files, self._is_decompressed = all_files, is_decompressed
        for number, given in enumerate(inputs):
            self._input_number = number
            if given == STANDARD_INPUT:
                self._add_pipe(given, b"stdin.fa", "standard input")
                continue
            if is_url(given):
                if (files := self._lister(given, None)) is None:
                    raise InputError(
                        f"{display_name(given)}: this command takes no URL as an input"
                    )
                self._add_prepared(display_name(given) + ":", files)
                continue
            status, name = os.stat(given), os.fsencode(os.path.basename(given))
            if (
                files := self._lister(os.path.join(self._working_folder, given), status)
            ) is not None:
                self._add_prepared(given + ("/" if stat.S_ISDIR(status.st_mode) else ":"), files)
                self.archives += [given] * stat.S_ISREG(status.st_mode)
            elif stat.S_ISDIR(status.st_mode):
                self._walk(os.path.join(given, ""), b"", status, _ancestors(given), given)
            elif stat.S_ISREG(status.st_mode):
                self._add(given, name, status, is_explicit=True)
                self.followed += [given] * (self._is_thorough and os.path.islink(given))
            else:
                self._add_pipe(given, name, given)
        return _interleaved(self._files)

    def _add(self, origin: str, name: bytes, status: os.stat_result | None, **more: Any) -> None:
        # Not abspath: it would misread `link/..`.
        path = os.path.join(self._working_folder, origin) if self._working_folder else origin
        facts: tuple[int, int, int] | tuple[()] = ()
        if status:
            mode = status.st_mode
            if (self._all_files or self._is_thorough) and not stat.S_ISLNK(mode):
                more["attributes"] = names = attribute_names(origin)
                mode = mode_without_acl(origin, mode) if ACCESS_ACL in names else mode
            if self._is_thorough:
                self.statuses[origin] = status
            facts = status.st_size, status.st_mtime_ns, mode
        number = len(self._files)
        self._files.append(
            InputFile(number, self._input_number, path, name, origin, *facts, **more)
        )

    def _add_prepared(self, holder: str, files: Sequence[PreparedFile]) -> None:
        for file in files if self._all_files else _with_folder_modes_applied(files):
            origin = holder + file.name.decode(*_ENCODING)
            mode = stat.S_IFDIR if file.name.endswith(b"/") else stat.S_IFREG
            mode |= file.metadata.mode if file.metadata.mode != NO_MODE else 0o644
            facts = file.name, origin, file.size, file.mtime_ns, mode
            self._files.append(
                InputFile(len(self._files), self._input_number, "", *facts, prepared=file)
            )

    def _add_pipe(self, path: str, name: bytes, origin: str) -> None:
        pipe = Pipe(path, self._scratch_folder)
        self._add(origin, name, None, mtime_ns=time.time_ns(), is_explicit=True, pipe=pipe)

    def _walk(
        self,
        folder: str,
        prefix: bytes,
        own: os.stat_result,
        ancestors: frozenset[Identity],
        top: str,
    ) -> None:
        """List a folder recursively. Its files' names start with `prefix`, and `own` is its status.

        A link to any of its `ancestors` would be a loop. Links that stay within `top` are kept.
        """
        if prefix.count(b"/") >= MAX_NESTING:
            self._add(
                folder, prefix, None, fault=f"folders are nested more than {MAX_NESTING} deep"
            )
            return
        is_detailed = self._all_files or self._is_thorough
        try:
            listing = list(_listing(folder, is_detailed))
        except OSError as error:
            self._add(folder, prefix, None, fault=error.strerror)
            return
        if is_detailed:
            self._add(folder, prefix, own)
        for base_name, status, link in listing:
            origin, name = folder + base_name.decode(*_ENCODING), prefix + base_name
            if (
                link
                and self._all_files
                and self._keeps_link(origin, name, status, link, ancestors, top)
            ):
                continue
            if link and self._is_thorough:
                self.followed.append(origin)
            if isinstance(status, OSError):
                self._add_unreachable(origin, name, status)
            elif (identity := (status.st_dev, status.st_ino)) == self._archive:
                self.met_archive = True
            elif not stat.S_ISDIR(status.st_mode):
                if base_name.endswith(_ARCHIVE_SUFFIX) and not self._all_files:
                    self._add(origin, name, None, skip_reason=_AN_ARCHIVE)
                else:
                    self._add(origin, name, status)
            elif identity == self._workspace:
                continue
            elif _is_workspace(base_name, origin):
                # A writer may be at work there, and its files would change under our hands.
                self._add(origin, name, None, skip_reason=_OTHER_WORKSPACE)
            elif identity in ancestors:
                self._add(
                    origin, name, None, skip_reason="it is a symbolic link to a folder above it"
                )
            else:
                self._walk(
                    origin + "/",
                    name + b"/",
                    status,
                    ancestors | {identity},
                    origin if link else top,
                )

    def _keeps_link(
        self,
        origin: str,
        name: bytes,
        status: os.stat_result | OSError,
        link: os.stat_result,
        ancestors: frozenset[Identity],
        top: str,
    ) -> bool:
        """For --all: list a symbolic link as a link, unless it is to be followed. Returns which."""
        written = os.readlink(origin)
        if isinstance(status, OSError):
            target = written if status.errno in (*_DANGLING, errno.ELOOP) else None
        else:
            target = target_to_keep(origin, top, self._is_decompressed)
            has_data = stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)
            if target is None and (not has_data or (status.st_dev, status.st_ino) in ancestors):
                target = written
        if target is not None:
            self._add(origin, name, link, targets=(os.fsencode(target), os.fsencode(written)))
        return target is not None

    def _add_unreachable(self, origin: str, name: bytes, error: OSError) -> None:
        harmless = error.errno == errno.ELOOP or (
            name.endswith(_ARCHIVE_SUFFIX) and not self._all_files
        )
        is_named_as_fasta = has_fasta_suffix(without_compression_suffix(name))
        if harmless or (error.errno in _DANGLING and not is_named_as_fasta):
            self._add(origin, name, None, skip_reason="it is a symbolic link that leads nowhere")
        else:
            self._add(origin, name, None, fault=error.strerror)


def _is_workspace(base_name: bytes, folder: str) -> bool:
    if not (base_name.startswith(b".") and base_name.endswith(_WORKSPACE_SUFFIX)):
        return False
    # Another user's can't be looked into.
    return os.path.isfile(os.path.join(folder, "lock")) or not os.access(folder, os.X_OK)


def _with_folder_modes_applied(files: Sequence[PreparedFile]) -> Iterator[PreparedFile]:
    """Narrow the modes of an archive's files, for an archive that won't store their folders.

    Whoever a folder kept out is then kept out by its files. They must be sorted by name.
    """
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


def _interleaved(files: list[InputFile]) -> list[InputFile]:
    """Sort the files of a few input archives together by name, as they would be in one folder.

    Their names and headers then compress as well as they would from that folder.
    """
    prepared = [input_file for input_file in files if input_file.prepared]
    if not 1 < len({input_file.given for input_file in prepared}) <= MOST_INTERLEAVED:
        return files
    by_name = iter(sorted(prepared, key=lambda input_file: input_file.name))
    return [next(by_name)._replace(number=one.number) if one.prepared else one for one in files]


def identity_of(path: str) -> Identity | None:
    """A file's device and inode, or None if it can't be reached."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _why_missing(given: str) -> str | None:
    try:
        if given != STANDARD_INPUT and not is_url(given):
            os.stat(given)
    except (OSError, ValueError) as error:
        return f"{given}: {getattr(error, 'strerror', None) or error}"
    return None


def _ancestors(folder: str) -> frozenset[Identity]:
    """The folder and those above it. A link to any of them is a loop."""
    found: set[Identity] = set()
    while (identity := identity_of(folder)) and identity not in found:
        found.add(identity)
        folder = os.path.join(folder, "..")
    return frozenset(found)


def _listing(
    folder: str, with_links: bool
) -> Iterator[tuple[bytes, os.stat_result | OSError, os.stat_result | None]]:
    """Yield each name in a folder, the status of what it leads to, and a link's own status."""
    base_names = sorted(os.listdir(os.fsencode(folder)))
    # A status is quicker to get through the open folder than by its whole path.
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        for base_name in base_names:
            link = None
            try:
                status = os.stat(base_name, dir_fd=descriptor, follow_symlinks=not with_links)
                if stat.S_ISLNK(status.st_mode):
                    link = status
                    status = os.stat(base_name, dir_fd=descriptor)
                yield base_name, status, link
            except OSError as error:
                yield base_name, error, link
    finally:
        os.close(descriptor)
