"""Decoding many files on several cores, in the order of the tree, so that ancestors are cached."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from hrlzfs._archive.entry import Entry
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._lru import default_cache_size
from hrlzfs._platform import usable_cores
from hrlzfs._progress import Progress
from hrlzfs._read.genome_tree import depth_first
from hrlzfs._read.reader import Reader
from hrlzfs._read.worker_processes import MAX_TASKS, Send, run_in_processes

# Each worker has a cache of its own, and a few already outrun a disk.
_MAX_DEFAULT_WORKERS = 8
_RUNS_PER_WORKER = 8
_REPORT_BYTES = 4 << 20
_BATCH_FILES, _SMALL_BYTES = 32, 1 << 16

Consumer = Callable[[Entry, Iterator[bytes]], bytes | None]


@dataclass
class DecodingResults:
    """By file name: what the consumer returned, if anything, and the error of a damaged file."""

    results: dict[bytes, bytes] = field(default_factory=dict)
    damage: dict[bytes, str] = field(default_factory=dict)
    decoded_bytes: int = 0


def decode_files(
    store: ArchiveStore,
    entries: Sequence[Entry],
    consume: Consumer,
    workers: int | None,
    progress: Progress,
) -> DecodingResults:
    """Call `consume(entry, chunks)` for each file. It may run in a forked process.

    A damaged file doesn't stop the others. `workers` defaults to the number of cores.
    """
    workers = workers or min(usable_cores(), _MAX_DEFAULT_WORKERS)
    ordered = depth_first(entries)
    # Neighbours go to one worker, since they share ancestors.
    length = len(ordered) // min(workers * _RUNS_PER_WORKER, MAX_TASKS) + 1
    runs = [ordered[start : start + length] for start in range(0, len(ordered), length)]
    combined = DecodingResults()

    def work(tasks: Iterator[int], send: Send) -> None:
        store.cache_budget.limit_to(default_cache_size(workers))
        worker = _Worker(store, consume, send)
        for task in tasks:
            for start in range(0, len(runs[task]), _BATCH_FILES):
                worker.decode(runs[task][start : start + _BATCH_FILES])
            worker.report()

    def receive(part: DecodingResults) -> None:
        combined.results |= part.results
        combined.damage |= part.damage
        combined.decoded_bytes += part.decoded_bytes
        progress.advance(part.decoded_bytes)

    # Or each worker would load, or even compile, the kernels for itself.
    with contextlib.suppress(DamagedArchiveError):
        Reader(store).warm_up()
    run_in_processes(work, len(runs), workers, receive)
    return combined


class _Worker:
    def __init__(self, store: ArchiveStore, consume: Consumer, send: Send) -> None:
        self._consume, self._send = consume, send
        self._reader = Reader(store)
        self._unreported = DecodingResults()

    def decode(self, entries: Sequence[Entry]) -> None:
        """Consume a batch of files.

        The small ones are all decoded first, while the decoder is still in the processor's cache.
        """
        for entry, chunks in [(entry, self._chunks_decoded_early(entry)) for entry in entries]:
            try:
                if result := self._consume(entry, chunks):
                    self._unreported.results[entry.name] = result
            except DamagedArchiveError as error:
                self._unreported.damage[entry.name] = str(error)

    def report(self) -> None:
        self._send(self._unreported)
        self._unreported = DecodingResults()

    def _chunks_decoded_early(self, entry: Entry) -> Iterator[bytes]:
        if entry.size <= _SMALL_BYTES:
            # The consumer meets the damage again.
            with contextlib.suppress(DamagedArchiveError):
                return iter(list(self._chunks(entry)))
        return self._chunks(entry)

    def _chunks(self, entry: Entry) -> Iterator[bytes]:
        for chunk in self._reader.stream(entry):
            self._unreported.decoded_bytes += len(chunk)
            if self._unreported.decoded_bytes >= _REPORT_BYTES:
                self.report()
            yield chunk
