"""Checking an archive, alone or against the files it was built from."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._fasta.chunks import digest_of
from hrlzfs._fasta.inputs import Source, find_sources, read_members
from hrlzfs._progress import Progress
from hrlzfs._read.sweep import reading_threads, sweep, until_failure
from hrlzfs._store.catalog import Entry
from hrlzfs._store.store import Store


class Original(NamedTuple):
    name: bytes
    origin: str
    digest: bytes


class Verdict(NamedTuple):
    files: int
    size: int
    faults: list[str]


def verify(
    store: Store, originals: Sequence[Original], threads: int | None, progress: Progress
) -> Verdict:
    """Check the structure, every checksum and every file's bytes, and find each original."""
    entries, lost_pages = store.catalog.readable()
    size = sum(entry.size for entry in entries)
    progress.stage("verifying", size, "bytes")
    faults = [*store.faults(), *lost_pages]
    digests: dict[bytes, bytes] = {}

    def check(entry: Entry, chunks: Iterator[bytes]) -> None:
        if originals:
            digests[entry.name] = digest_of(chunks)
        for _ in chunks:
            pass

    damaged = sweep(store, entries, check, threads, progress)
    faults += (f"{os.fsdecode(name)} can't be read: {cause}" for name, cause in damaged.items())
    faults += _differences([file for file in originals if file.name not in damaged], digests)
    return Verdict(len(entries), size, list(dict.fromkeys(faults)))


def read_originals(
    inputs: Sequence[str], split_records: bool, threads: int | None, progress: Progress
) -> list[Original]:
    """Digests stand for the originals, so that each side is read in the order that suits it."""
    sources = find_sources(inputs, split_records)
    found: list[Original | None] = []

    def read(source: Source) -> None:
        for file in read_members(source, split_records):
            if file is None:
                found.append(None)
            else:
                digest = digest_of(until_failure(file.chunks, pool))
                found.append(Original(file.name, file.origin, digest))
        progress.advance(source.size)

    progress.stage("reading the originals", sum(source.size for source in sources), "bytes")
    with reading_threads(threads) as pool:
        for source in sources:
            if source.is_stream:
                read(source)  # Only this thread can be interrupted while it waits on a pipe.
        pool.map(read, [source for source in sources if not source.is_stream])
    originals = sorted(filter(None, found))
    if not originals:
        raise InputError(f"no FASTA files in {inputs[0]}{' or the rest' if inputs[1:] else ''}")
    if skipped := len(found) - len(originals):
        progress.note(f"not FASTA, so neither stored nor compared: {skipped:,} of the files")
    return originals


def _differences(originals: list[Original], digests: dict[bytes, bytes]) -> Iterator[str]:
    names = {digest: name for name, digest in sorted(digests.items())}
    for name, origin, digest in originals:
        if name not in digests:
            twin = (
                f", but its content is, as {os.fsdecode(names[digest])}" if digest in names else ""
            )
            yield f"{origin} is not in the archive as {os.fsdecode(name)}{twin}"
        elif digests[name] != digest:
            yield f"{origin} differs from the stored {os.fsdecode(name)}"
