"""Decoding many files: depth first, on several threads."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence

from hrlzfs._errors import DamagedArchiveError
from hrlzfs._progress import Progress
from hrlzfs._read.hierarchy import depth_first
from hrlzfs._read.reader import Reader
from hrlzfs._store.catalog import Entry
from hrlzfs._store.store import Store
from hrlzfs._threads import Threads, usable_cores

# Each thread has a cache of its own, and a few already outrun a disk.
_MAX_DEFAULT_THREADS = 8
_RUNS_PER_THREAD = 8


def reading_threads(count: int | None) -> Threads:
    return Threads(count or min(usable_cores(), _MAX_DEFAULT_THREADS))


def until_failure(chunks: Iterable[bytes], threads: Threads) -> Iterator[bytes]:
    """Ends a long file early when another thread has failed or the user has interrupted."""
    for chunk in chunks:
        if threads.failed:
            raise InterruptedError
        yield chunk


def sweep(
    store: Store,
    entries: Sequence[Entry],
    consume: Callable[[Entry, Iterator[bytes]], None],
    thread_count: int | None,
    progress: Progress,
) -> dict[bytes, str]:
    """Hand each file's chunks to `consume`. Returns why, for each file that damage has reached."""
    local = threading.local()
    damaged = {}

    def chunks_of(entry: Entry) -> Iterator[bytes]:
        if not hasattr(local, "reader"):
            local.reader = Reader(store)
        for chunk in until_failure(local.reader.stream(entry), threads):
            progress.advance(len(chunk))
            yield chunk

    def decode(run: list[Entry]) -> None:
        for entry in run:
            try:
                consume(entry, chunks_of(entry))
            except DamagedArchiveError as error:
                damaged[entry.name] = str(error)

    ordered = depth_first(entries)
    with reading_threads(thread_count) as threads:
        # Neighbours go to one thread, since they share ancestors.
        length = len(ordered) // (threads.count * _RUNS_PER_THREAD) + 1
        threads.map(decode, [ordered[k : k + length] for k in range(0, len(ordered), length)])
    return dict(sorted(damaged.items()))
