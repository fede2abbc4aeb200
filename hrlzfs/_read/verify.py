"""Checking an archive, alone or against the files it was built from."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.integrity import IntegrityReport, check_integrity
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._inputs.digests import FileDigest
from hrlzfs._pack.healing import repair_command
from hrlzfs._progress import Progress
from hrlzfs._read.bulk_decoding import decode_files
from hrlzfs._read.history import earlier_files, with_unique_names
from hrlzfs._read.stored_names import stored_digest


class Verdict(NamedTuple):
    files: int
    size: int
    faults: list[str]
    # If the archive itself is damaged: what can be done about it.
    repair_advice: str


def verify(
    store: ArchiveStore, originals: Sequence[FileDigest], threads: int | None, progress: Progress
) -> Verdict:
    """Check the structure, every checksum and every file's bytes, and find each original."""
    entries, lost_pages = store.catalog.readable()
    size = sum(entry.size for entry in entries)
    earlier, lost_history = ([], []) if lost_pages else earlier_files(store)
    # The files that only earlier snapshots have are read too, under names of their own.
    taken = [entry.name for entry in entries]
    older = list(with_unique_names([entry for _, entry in earlier], taken))
    labels = {
        unique.name: f"{os.fsdecode(entry.name)} of snapshot {row.number}"
        for unique, (row, entry) in zip(older, earlier, strict=True)
    }
    progress.stage("verifying", size + sum(entry.size for entry in older), "bytes")
    integrity = check_integrity(store)
    faults = [*integrity.faults, *lost_pages, *lost_history]

    def check(entry: Entry, chunks: Iterator[bytes]) -> bytes | None:
        if originals:
            return stored_digest(entry, chunks)
        for _ in chunks:
            pass
        return None

    found = decode_files(store, [*entries, *older], check, threads, progress)
    for name, cause in sorted(found.damage.items()):
        faults.append(f"{labels.get(name) or os.fsdecode(name)} can't be read: {cause}")
    readable = [original for original in originals if original.name not in found.damage]
    digests = {name: digest for name, digest in found.results.items() if name not in labels}
    faults += _differences(readable, digests)
    files = sum(entry.kind != EntryKind.FOLDER for entry in entries)
    saved = sum(
        entry.kind != EntryKind.FOLDER and entry.name not in found.damage for entry in entries
    )
    # The manifest also counts the files on pages of the catalog that are lost.
    lost = max(len(store.catalog) - store.manifest.totals.get("folders", 0), files) - saved
    is_intact = not lost_pages and found.damage.keys() <= labels.keys()
    advice = ""
    if is_intact and (lost_history or found.damage):
        advice = "earlier snapshots are damaged for good; the latest one's files can all be read"
    elif integrity.faults or not is_intact:
        advice = _repair_advice(store, integrity, is_intact, lost, saved)
    return Verdict(files, size, list(dict.fromkeys(faults)), advice)


def _repair_advice(
    store: ArchiveStore, integrity: IntegrityReport, is_intact: bool, lost: int, saved: int
) -> str:
    """Say what can be done about a damaged archive.

    `is_intact` means that every entry can still be read. `lost` and `saved` count files.
    """
    if is_intact and integrity.is_repairable:
        return f"it can be repaired: run {repair_command(store.source)}"
    rescue = "; `extract` saves the others" if saved else ""
    if integrity.is_repairable or not integrity.faults:
        # It was written so, or a read went beyond a limit on its work or memory.
        return f"files that can't be read, and that `repair` won't help: {lost:,}{rescue}"
    trailer = store.last_pack.trailer
    is_cut_off = not trailer or store.source.status.size <= trailer.start + trailer.place(0)[0]
    if is_cut_off and store.manifest.format > 1 and store.manifest.parity:
        cause = "its parity is lost"
    elif trailer and trailer.parity_per_stripe:
        cause = "the damage is beyond its parity"
    else:
        cause = "it has no parity"
    if is_intact:
        place = "" if store.local_path else " of a local copy"
        rest = f"no file is lost, so `repack`{place} makes a sound archive"
    elif lost:
        rest = f"files lost: {lost:,}{rescue}" if saved else "every file is lost"
    else:
        rest = "only folders are lost, and `extract` saves every file"
    return f"it can't be repaired, as {cause}; {rest}"


def _differences(originals: list[FileDigest], digests: dict[bytes, bytes]) -> Iterator[str]:
    """Yield a line for each original that isn't stored under its name with its bytes."""
    names = {digest: name for name, digest in sorted(digests.items())}
    for name, origin, digest, size, *_ in originals:
        if name not in digests:
            elsewhere = (
                f", but its content is, as {os.fsdecode(names[digest])}"
                if size and digest in names
                else ""
            )
            yield f"{origin} is not in the archive as {os.fsdecode(name)}{elsewhere}"
        elif digests[name] != digest:
            yield f"{origin} differs from the stored {os.fsdecode(name)}"
