"""Decoding many files: depth first, on several threads."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

from hrlzfs._errors import DamagedArchiveError
from hrlzfs._progress import Progress
from hrlzfs._read.hierarchy import depth_first
from hrlzfs._read.reader import Reader
from hrlzfs._store.catalog import Entry
from hrlzfs._store.store import Store

Item = TypeVar("Item")

# Each thread has a cache of its own, and a few already outrun a disk.
_MAX_DEFAULT_THREADS = 8
_RUNS_PER_THREAD = 8


class Crew:
    """Threads that all stop, at their next chunk, when one fails or the user interrupts."""

    def __init__(self, threads: int | None) -> None:
        self._threads = threads or min(len(os.sched_getaffinity(0)), _MAX_DEFAULT_THREADS)
        self._stopping = False

    def run(self, task: Callable[[Item], None], items: Sequence[Item]) -> None:
        """Neighbouring items go to one thread, since they share ancestors."""

        def run_from(start: int) -> None:
            for item in self.guarded(items[start : start + length]):
                task(item)

        length = len(items) // (self._threads * _RUNS_PER_THREAD) + 1
        with ThreadPoolExecutor(self._threads) as pool:
            try:
                runs = [pool.submit(run_from, start) for start in range(0, len(items), length)]
                for finished in wait(runs, return_when=FIRST_EXCEPTION).done:
                    finished.result()
            except BaseException:
                self._stopping = True
                raise

    def guarded(self, items: Iterable[Item]) -> Iterator[Item]:
        for item in items:
            if self._stopping:
                raise InterruptedError
            yield item


def sweep(
    store: Store,
    entries: Sequence[Entry],
    consume: Callable[[Entry, Iterator[bytes]], None],
    threads: int | None,
    progress: Progress,
) -> dict[bytes, str]:
    """Hand each file's chunks to `consume`. Returns why, for each file that damage has reached."""
    crew = Crew(threads)
    local = threading.local()
    damaged = {}

    def counted(chunks: Iterator[bytes]) -> Iterator[bytes]:
        for chunk in crew.guarded(chunks):
            progress.advance(len(chunk))
            yield chunk

    def decode(entry: Entry) -> None:
        try:
            if not hasattr(local, "reader"):
                local.reader = Reader(store)
            consume(entry, counted(local.reader.stream(entry)))
        except DamagedArchiveError as error:
            damaged[entry.name] = str(error)

    crew.run(decode, depth_first(entries))
    return dict(sorted(damaged.items()))
