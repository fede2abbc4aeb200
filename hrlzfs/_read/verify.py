"""Checking an archive, alone or against the files it was built from."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._inputs.chunks import digest_of
from hrlzfs._inputs.members import Source, find_sources, read_members
from hrlzfs._kernels.threads import Threads, usable_cores
from hrlzfs._progress import Progress
from hrlzfs._read.sweep import sweep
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

    def check(_entry: Entry, chunks: Iterator[bytes]) -> bytes | None:
        if originals:
            return digest_of(chunks)
        for _ in chunks:
            pass
        return None

    found = sweep(store, entries, check, threads, progress)
    for name, cause in sorted(found.damage.items()):
        faults.append(f"{os.fsdecode(name)} can't be read: {cause}")
    readable = [original for original in originals if original.name not in found.damage]
    faults += _differences(readable, found.results)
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
                digest = digest_of(_until_failure(file.chunks, pool))
                found.append(Original(file.name, file.origin, digest))
        progress.advance(source.size)

    progress.stage("reading the originals", sum(source.size for source in sources), "bytes")
    with Threads(threads or usable_cores()) as pool:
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


def _until_failure(chunks: Iterator[bytes], threads: Threads) -> Iterator[bytes]:
    """Ends a long file early when another thread has failed or the user has interrupted."""
    for chunk in chunks:
        if threads.failed:
            raise InterruptedError
        yield chunk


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
