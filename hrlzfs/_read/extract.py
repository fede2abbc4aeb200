"""Writing an archive's files to a folder."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hrlzfs._progress import Progress
from hrlzfs._read import bgzf
from hrlzfs._read.lookup import old_name, select_entries
from hrlzfs._read.sweep import sweep
from hrlzfs._read.target import Target
from hrlzfs._store.entry import Entry, Form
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
    original_names: bool = False,
) -> Extraction:
    """Save every file that can be saved; with no names, of the whole archive."""
    with contextlib.closing(Target(folder, force)) as target:
        return _extract(store, target, names, threads, progress, original_names)


def _extract(
    store: Store,
    target: Target,
    names: Sequence[str],
    threads: int | None,
    progress: Progress,
    original_names: bool,
) -> Extraction:
    entries, faults = (select_entries(store, names), []) if names else store.catalog.readable()
    chosen = {entry.name: entry for entry in entries}
    packed = {}
    if original_names:
        packed = {one.name: old for one in entries if (old := old_name(store.catalog, one))}
    # A stored .gzi wouldn't fit the blocks that are written now, so it is made anew with them.
    indexes = {
        name: chosen.pop(old + b".gzi") for name, old in packed.items() if old + b".gzi" in chosen
    }
    files = {name: entry for name, entry in chosen.items() if entry.is_file}
    folders = sorted(entry for entry in chosen.values() if entry.form == Form.FOLDER)
    plain = [name for name, entry in chosen.items() if name not in packed or entry.has_twin]
    target.check([*plain, *packed.values(), *(entry.name for entry in indexes.values())])
    os.makedirs(target.path, exist_ok=True)
    for entry in folders:
        target.make_folder(entry.name)

    def save(entry: Entry, chunks: Iterator[bytes]) -> None:
        if entry.name not in packed or entry.has_twin:
            target.write(entry.name, chunks, entry.mtime_ns, entry.mode)
        if entry.name in packed:
            sizes: list[int] = []
            text = target.read(entry.name) if entry.has_twin else chunks
            blocks = _measured(bgzf.compressed_blocks(text), sizes)
            target.write(packed[entry.name], blocks, entry.mtime_ns, entry.mode)
            if index := indexes.get(entry.name):
                target.write(index.name, [bgzf.index_of(sizes[:-1])], index.mtime_ns, index.mode)

    progress.stage("extracting", sum(entry.size for entry in files.values()), "bytes")
    damage = sweep(store, list(files.values()), save, threads, progress).damage
    for name, cause in sorted(damage.items()):
        faults.append(f"{os.fsdecode(name)} was not extracted: {cause}")
        del files[name]
    links = [entry for entry in chosen.values() if entry.form == Form.LINK]
    for entry in links:
        target.link(entry.name, entry.note, entry.mtime_ns)
    # Last, and innermost first: writing changes a folder's time, and its mode may forbid writing.
    for entry in reversed(folders):
        target.finish_folder(entry.name, entry.mtime_ns, entry.mode)
    count = len(files) + len(links) + len(indexes)
    return Extraction(count, sum(entry.size for entry in files.values()), faults)


def _measured(blocks: Iterator[bytes], sizes: list[int]) -> Iterator[bytes]:
    for block in blocks:
        sizes.append(len(block))
        yield block
