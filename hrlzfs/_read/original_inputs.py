"""Reads the originals that `verify --against` compares with an archive."""

import os
import stat
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.workspace import Workspace
from hrlzfs._errors import InputError
from hrlzfs._inputs.collection import InputCollection, require_files
from hrlzfs._inputs.digests import FileDigest, digest_file
from hrlzfs._inputs.finder import InputFinder, identity_of
from hrlzfs._inputs.options import InputOptions
from hrlzfs._inputs.report import InputReport
from hrlzfs._inputs.selective_decompression import would_be_decompressed
from hrlzfs._kernels.threads import Threads
from hrlzfs._platform import usable_cores
from hrlzfs._progress import Progress
from hrlzfs._read.archive_input import ArchiveLister
from hrlzfs._read.reader import Reader
from hrlzfs._read.stored_names import stored_names
from hrlzfs._urls import display_name, is_url


class Originals(NamedTuple):
    files: list[FileDigest]
    report: InputReport
    # Whether deleting the inputs' folders would delete the archive too.
    hold_the_archive: bool
    # By origin, of each file, folder and link on a disk.
    statuses: dict[str, os.stat_result]
    # The origins of the symbolic links that were followed.
    followed: list[str]
    # The names of the files that came through a pipe, and so have no time or mode of their own.
    piped: set[bytes]
    # Lists the inputs on a disk again, and gives their statuses.
    list_again: Callable[[], dict[str, os.stat_result]]


def read_originals(
    store: ArchiveStore,
    inputs: Sequence[str],
    input_options: InputOptions,
    threads: int | None,
    progress: Progress,
) -> Originals:
    """Find and name the inputs as a build would, and compute each one's digest.

    Comparing digests lets the originals and the archive each be read in the order that suits it.
    """
    own = identity_of(store.path)
    for given in inputs:
        if (own and identity_of(given) == own) or (
            is_url(given) and display_name(given) == store.path
        ):
            raise InputError(f"{display_name(given)}: it is the archive itself, and no original")
    input_options = input_options._replace(all_files=store.manifest.all_files)
    workspace = Workspace(store.local_path).folder if store.local_path else None
    finder = InputFinder(store.path, lister=ArchiveLister(), workspace=workspace, is_thorough=True)
    names = stored_names(Reader(store), {one.name: one for one in store.catalog.readable()[0]})
    with (
        InputCollection(inputs, input_options, progress, names, finder) as collection,
        Threads(threads or usable_cores()) as pool,
    ):
        files, report = collection.read_each("reading the originals", digest_file, pool)
        piped = {one.name for one in report.found_files if collection.is_piped(one)}
    require_files(inputs, report, input_options.all_files)

    def list_again() -> dict[str, os.stat_result]:
        on_disk = [one for one in inputs if {one, os.path.join(one, "")} & finder.statuses.keys()]
        again = InputFinder(store.path, workspace=workspace, is_thorough=True)
        again.find(
            list(filter(os.path.exists, on_disk)), input_options.all_files, would_be_decompressed
        )
        return again.statuses

    files.sort(key=lambda one: (one.name, one.origin))
    facts = finder.met_archive, finder.statuses, finder.followed
    return Originals(files, report, *facts, piped, list_again)


def changed_since(originals: Originals) -> Iterator[str]:
    """The origins of the files on a disk that have appeared or changed since they were read."""

    def version(status: os.stat_result) -> tuple[int, ...]:
        is_folder = stat.S_ISDIR(status.st_mode)
        return (status.st_mode,) if is_folder else (status.st_size, status.st_ctime_ns)

    for origin, status in originals.list_again().items():
        before = originals.statuses.get(origin)
        if before is None or version(before) != version(status):
            yield origin
