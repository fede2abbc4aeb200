"""Checking an archive, alone or against the files it was built from."""

import os
import stat
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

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
from hrlzfs._read.bulk_decoding import sweep
from hrlzfs._read.reader import Reader
from hrlzfs._read.stored_names import stored_digest, stored_names
from hrlzfs._store.entry import Entry, Form
from hrlzfs._store.soundness import Soundness, examine
from hrlzfs._store.store import Store
from hrlzfs._store.workspace import Workspace
from hrlzfs._urls import is_url, name_of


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


class Verdict(NamedTuple):
    files: int
    size: int
    faults: list[str]
    # If the archive itself is damaged: what can be done about it.
    repair_advice: str


def verify(
    store: Store, originals: Sequence[FileDigest], threads: int | None, progress: Progress
) -> Verdict:
    """Check the structure, every checksum and every file's bytes, and find each original."""
    entries, lost_pages = store.catalog.readable()
    size = sum(entry.size for entry in entries)
    progress.stage("verifying", size, "bytes")
    soundness = examine(store)
    faults = [*soundness.faults, *lost_pages]

    def check(entry: Entry, chunks: Iterator[bytes]) -> bytes | None:
        if originals:
            return stored_digest(entry, chunks)
        for _ in chunks:
            pass
        return None

    found = sweep(store, entries, check, threads, progress)
    for name, cause in sorted(found.damage.items()):
        faults.append(f"{os.fsdecode(name)} can't be read: {cause}")
    readable = [original for original in originals if original.name not in found.damage]
    faults += _differences(readable, found.results)
    files = sum(entry.form != Form.FOLDER for entry in entries)
    saved = sum(entry.form != Form.FOLDER and entry.name not in found.damage for entry in entries)
    # The manifest also counts the files on pages of the catalog that are lost.
    lost = max(len(store.catalog) - store.manifest.totals.get("folders", 0), files) - saved
    is_intact = not lost_pages and not found.damage
    outlook = ""
    if soundness.faults or not is_intact:
        outlook = _outlook(store, soundness, is_intact, lost, saved)
    return Verdict(files, size, list(dict.fromkeys(faults)), outlook)


def _outlook(store: Store, soundness: Soundness, is_intact: bool, lost: int, saved: int) -> str:
    """What can be done. `is_intact` says that every entry reads, and the counts are of files."""
    if is_intact and soundness.is_repairable:
        return f"it can be repaired: run {store.repair_command()}"
    rescue = "; `extract` saves the others" if saved else ""
    if soundness.is_repairable or not soundness.faults:
        # It was written so, or a read went beyond a limit on its work or memory.
        return f"files that can't be read, and that `repair` won't help: {lost:,}{rescue}"
    parity = store.parity()
    if parity and parity.trailer.spares:
        cause = "the damage is beyond its parity"
    elif not parity and store.manifest.format > 1 and store.manifest.parity:
        cause = "its parity is lost"
    else:
        cause = "it has no parity"
    if is_intact:
        place = " of a local copy" * store.source.is_remote
        rest = f"no file is lost, so `repack`{place} makes a sound archive"
    elif lost:
        rest = f"files lost: {lost:,}{rescue}" if saved else "every file is lost"
    else:
        rest = "only folders are lost, and `extract` saves every file"
    return f"it can't be repaired, as {cause}; {rest}"


def read_originals(
    store: Store,
    inputs: Sequence[str],
    input_options: InputOptions,
    threads: int | None,
    progress: Progress,
) -> Originals:
    """Digests stand for the originals, so that each side is read in the order that suits it."""
    own = identity_of(store.path)
    for given in inputs:
        if (own and identity_of(given) == own) or (is_url(given) and name_of(given) == store.path):
            raise InputError(f"{name_of(given)}: it is the archive itself, and no original")
    input_options = input_options._replace(all_files=store.manifest.whole)
    workspace = None if store.source.is_remote else Workspace(store.path).folder
    finder = InputFinder(store.path, lister=ArchiveLister(), workspace=workspace, is_thorough=True)
    names = stored_names(Reader(store, 0), {one.name: one for one in store.catalog.readable()[0]})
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


def _differences(originals: list[FileDigest], digests: dict[bytes, bytes]) -> Iterator[str]:
    names = {digest: name for name, digest in sorted(digests.items())}
    for name, origin, digest, size, *_ in originals:
        if name not in digests:
            twin = (
                f", but its content is, as {os.fsdecode(names[digest])}"
                if size and digest in names
                else ""
            )
            yield f"{origin} is not in the archive as {os.fsdecode(name)}{twin}"
        elif digests[name] != digest:
            yield f"{origin} differs from the stored {os.fsdecode(name)}"
