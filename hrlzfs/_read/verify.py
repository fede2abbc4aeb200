"""Checking an archive, alone or against the files it was built from."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._inputs.account import Account
from hrlzfs._inputs.choices import Choices
from hrlzfs._inputs.collection import Collection, require_files
from hrlzfs._inputs.originals import Original, original_of
from hrlzfs._inputs.sources import Finder, identity_of
from hrlzfs._kernels.threads import Threads
from hrlzfs._machine import usable_cores
from hrlzfs._progress import Progress
from hrlzfs._read.as_input import ArchiveLister
from hrlzfs._read.reader import Reader
from hrlzfs._read.stored_names import stored_digest, stored_names
from hrlzfs._read.sweep import sweep
from hrlzfs._store.entry import Entry, Form
from hrlzfs._store.soundness import examine
from hrlzfs._store.store import Store
from hrlzfs._urls import is_url, name_of


class Originals(NamedTuple):
    files: list[Original]
    account: Account
    # Whether deleting the inputs' folders would delete the archive too.
    hold_the_archive: bool


class Verdict(NamedTuple):
    files: int
    size: int
    faults: list[str]
    # If the archive itself is damaged: what can be done about it.
    outlook: str


def verify(
    store: Store, originals: Sequence[Original], threads: int | None, progress: Progress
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
    lost = len(store.catalog) - len(entries) + len(found.damage)
    outlook = _outlook(store, soundness.is_repairable, lost) if soundness.faults or lost else ""
    return Verdict(files, size, list(dict.fromkeys(faults)), outlook)


def _outlook(store: Store, is_repairable: bool, lost: int) -> str:
    if is_repairable and not lost:
        return f"it can be repaired: run {store.repair_command()}"
    parity = store.parity()
    cause = (
        "the damage is beyond its parity"
        if parity and parity.trailer.spares
        else "it has no parity"
    )
    if lost:
        return f"it can't be repaired, as {cause}; files lost: {lost:,}; `extract` saves the others"
    return f"it can't be repaired, as {cause}; no file is lost, so `repack` makes a sound archive"


def read_originals(
    store: Store, inputs: Sequence[str], choices: Choices, threads: int | None, progress: Progress
) -> Originals:
    """Digests stand for the originals, so that each side is read in the order that suits it."""
    own = identity_of(store.path)
    for given in inputs:
        if (own and identity_of(given) == own) or (is_url(given) and name_of(given) == store.path):
            raise InputError(f"{name_of(given)}: it is the archive itself, and no original")
    choices = choices._replace(whole=store.manifest.whole)
    finder = Finder(store.path, lister=ArchiveLister())
    names = stored_names(Reader(store, 0), {one.name: one for one in store.catalog.readable()[0]})
    with (
        Collection(inputs, choices, progress, names, finder) as collection,
        Threads(threads or usable_cores()) as pool,
    ):
        files, account = collection.read_each("reading the originals", original_of, pool)
    require_files(inputs, account, choices.whole)
    return Originals(sorted(files), account, finder.met_archive)


def _differences(originals: list[Original], digests: dict[bytes, bytes]) -> Iterator[str]:
    names = {digest: name for name, digest in sorted(digests.items())}
    for name, origin, digest, size, _ in originals:
        if name not in digests:
            twin = (
                f", but its content is, as {os.fsdecode(names[digest])}"
                if size and digest in names
                else ""
            )
            yield f"{origin} is not in the archive as {os.fsdecode(name)}{twin}"
        elif digests[name] != digest:
            yield f"{origin} differs from the stored {os.fsdecode(name)}"
