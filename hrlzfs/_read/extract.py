"""Writing an archive's files to a folder."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hrlzfs._progress import Progress
from hrlzfs._read.lookup import select_entries
from hrlzfs._read.sweep import sweep
from hrlzfs._read.target import Target
from hrlzfs._store.catalog import Entry
from hrlzfs._store.store import Store


class Extraction(NamedTuple):
    files: int
    size: int
    faults: list[str]  # A line for each file, or page of names, that couldn't be saved.


def extract(
    store: Store,
    folder: str,
    names: Sequence[str],
    force: bool,
    threads: int | None,
    progress: Progress,
) -> Extraction:
    """Save every file that can be saved; with no names, of the whole archive."""
    entries, faults = (select_entries(store, names), []) if names else store.catalog.readable()
    sizes = {entry.name: entry.size for entry in entries}
    entries = list({entry.name: entry for entry in entries}.values())
    target = Target(folder, force)
    target.check(sizes)
    os.makedirs(folder, exist_ok=True)

    def save(entry: Entry, chunks: Iterator[bytes]) -> None:
        target.write(entry.name, chunks, entry.mtime_ns)

    progress.stage("extracting", sum(sizes.values()), "bytes")
    for name, cause in sorted(sweep(store, entries, save, threads, progress).damage.items()):
        faults.append(f"{os.fsdecode(name)} was not extracted: {cause}")
        del sizes[name]
    return Extraction(len(sizes), sum(sizes.values()), faults)
