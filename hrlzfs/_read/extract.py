"""Writing an archive's files to a folder."""

import contextlib
import os
import stat
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._inputs.paths import folders_of
from hrlzfs._progress import Progress
from hrlzfs._read import bgzf
from hrlzfs._read.bulk_decoding import decode_files
from hrlzfs._read.lookup import select_entries
from hrlzfs._read.output_folder import OutputFolder
from hrlzfs._read.path_resolution import original_name


class ExtractionResult(NamedTuple):
    files: int
    size: int
    faults: list[str]  # A line for each file, or page of names, that couldn't be saved.
    narrowed: int  # How many files and folders are closed to some whom their stored modes admit.


def extract(
    store: ArchiveStore,
    folder: str,
    names: Sequence[str],
    force: bool,
    threads: int | None,
    progress: Progress,
    original_names: bool = False,
) -> ExtractionResult:
    """Write the named files, or with no names all, to a folder. Damaged ones are passed over.

    `force` overwrites files. `original_names` writes as BGZF the files whose inputs were gzipped.
    """
    with contextlib.closing(OutputFolder(folder, force)) as output:
        return _extract(store, output, names, threads, progress, original_names)


def _extract(
    store: ArchiveStore,
    output: OutputFolder,
    names: Sequence[str],
    threads: int | None,
    progress: Progress,
    original_names: bool,
) -> ExtractionResult:
    entries, faults = (select_entries(store, names), []) if names else store.catalog.readable()
    chosen = {entry.name: entry for entry in entries}
    gzip_names = {}
    if original_names:
        gzip_names = {
            one.name: old for one in entries if (old := original_name(store.catalog, one))
        }
    # A stored .gzi wouldn't fit the blocks that are written now, so it is made anew with them.
    indexes = {
        name: chosen.pop(old + b".gzi")
        for name, old in gzip_names.items()
        if old + b".gzi" in chosen
    }
    files = {name: entry for name, entry in chosen.items() if entry.is_file}
    plain = [
        name for name, entry in chosen.items() if name not in gzip_names or entry.has_both_names
    ]
    output.check([*plain, *gzip_names.values(), *(entry.name for entry in indexes.values())])
    output.make_top(store.local_path)
    narrowed = _make_folders(store, output, chosen)

    def save(entry: Entry, chunks: Iterator[bytes]) -> bytes | None:
        """Returns the name if the mode had to be narrowed."""
        is_narrowed = False
        if entry.name not in gzip_names or entry.has_both_names:
            is_narrowed = output.write(entry.name, chunks, entry.mtime_ns, entry.mode)
        if entry.name in gzip_names:
            sizes: list[int] = []
            text = output.read(entry.name) if entry.has_both_names else chunks
            blocks = _recording_sizes(bgzf.compressed_blocks(text), sizes)
            is_narrowed |= output.write(gzip_names[entry.name], blocks, entry.mtime_ns, entry.mode)
            if index := indexes.get(entry.name):
                output.write(index.name, [bgzf.index_of(sizes[:-1])], index.mtime_ns, index.mode)
        return entry.name if is_narrowed else None

    progress.stage("extracting", sum(entry.size for entry in files.values()), "bytes")
    found = decode_files(store, list(files.values()), save, threads, progress)
    for name, cause in sorted(found.damage.items()):
        faults.append(f"{os.fsdecode(name)} was not extracted: {cause}")
        del files[name]
        if index := indexes.pop(name, None):
            faults.append(f"{os.fsdecode(index.name)} was not extracted, as its file wasn't")
    links = [entry for entry in chosen.values() if entry.kind == EntryKind.LINK]
    for entry in links:
        output.link(entry.name, entry.suffix_or_target, entry.mtime_ns)
    progress.stage("syncing", None, "bytes")
    output.finish()
    count, size = len(files) + len(links) + len(indexes), sum(one.size for one in files.values())
    return ExtractionResult(count, size, faults, narrowed + len(found.results))


def _make_folders(store: ArchiveStore, output: OutputFolder, chosen: dict[bytes, Entry]) -> int:
    """Make the chosen folders, and those above anything chosen. Counts the narrowed ones."""
    narrowed = 0
    for name in sorted(folder + b"/" for folder in folders_of(chosen)):
        entry, mode = chosen.get(name), NO_MODE
        if entry is None and store.manifest.all_files:
            try:
                index = store.catalog.find(name)
                entry = None if index is None else store.catalog[index]
            except DamagedArchiveError:
                mode = stat.S_IRWXU  # Its own is lost, and may have been as narrow.
        mtime_ns, mode = (entry.mtime_ns, entry.mode) if entry else (None, mode)
        narrowed += output.make_folder(name, mtime_ns, mode, is_wanted=name in chosen)
    return narrowed


def _recording_sizes(blocks: Iterator[bytes], sizes: list[int]) -> Iterator[bytes]:
    for block in blocks:
        sizes.append(len(block))
        yield block
