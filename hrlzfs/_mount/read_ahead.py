"""Decodes on other cores what the mount's readers are about to ask for.

A file is cut into *steps*. A reader that goes straight through one has the next steps decoded for
it, and those of the next files if it came straight from the file before. Handing over costs more
than quick decoding does, so all this happens only while decoding is slow.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from hrlzfs._archive.entry import Entry
from hrlzfs._errors import ArchiveError
from hrlzfs._lru import CacheBudget, LruCache
from hrlzfs._read.reader import Reader

# The kernel asks for this much at a time only once a reader is going straight on.
_STREAMING_BYTES = 1 << 17
_STEP_BYTES, _STEPS_AHEAD, _MOST_STEPS = 1 << 21, 3, 16
# Slow is this many nanoseconds a byte, shared among the cores, over about so many bytes.
_SLOW_NANOSECONDS, _SAMPLE_BYTES = 5.0, 1 << 23
_FOLLOWED_BYTES = 1 << 17


class ReadAhead:
    """One thread at a time may read. Files are known by their indexes in the catalog."""

    def __init__(
        self, reader: Reader, entry_at: Callable[[int], Entry | None], threads: int
    ) -> None:
        self._reader, self._entry_at = reader, entry_at
        self._pool, self._slow = ThreadPoolExecutor(threads), _SLOW_NANOSECONDS / threads
        self._steps: dict[tuple[int, int], Future[bytes]] = {}
        # By file, where its last read ended.
        self._reached: LruCache[int] = LruCache(CacheBudget(_FOLLOWED_BYTES))
        self._nanoseconds = 0.0

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def read(self, index: int, entry: Entry, offset: int, size: int) -> bytes | memoryview:
        stop = min(offset + size, entry.size)
        if entry.size < 2 * _STREAMING_BYTES or offset >= stop:
            return self._reader.read(entry, offset, size)
        first, last = offset // _STEP_BYTES, (stop - 1) // _STEP_BYTES
        if self._nanoseconds > self._slow:
            if offset == (self._reached.get(index) or 0) and stop >= _STREAMING_BYTES:
                for _, step in zip(
                    range(1 + _STEPS_AHEAD), self._coming(index, first), strict=False
                ):
                    self._submit(*step)
            self._reached.put(index, stop)
        parts = [self._part(index, entry, step, offset, stop) for step in range(first, last + 1)]
        return parts[0] if first == last else b"".join(parts)

    def _coming(self, index: int, step: int) -> Iterator[tuple[int, Entry, int]]:
        previous = self._entry_at(index - 1)
        goes_on = previous is not None and (
            previous.size < 2 * _STREAMING_BYTES or self._reached.get(index - 1) == previous.size
        )
        for following in range(index, index + (_MOST_STEPS if goes_on else 1)):
            entry = self._entry_at(following)
            if entry and entry.size >= 2 * _STREAMING_BYTES:
                for own in range(step, -(-entry.size // _STEP_BYTES)):
                    yield following, entry, own
            step = 0

    def _submit(self, index: int, entry: Entry, step: int) -> None:
        if (index, step) not in self._steps:
            if len(self._steps) == _MOST_STEPS:
                self._steps.pop(next(iter(self._steps))).cancel()
            task = self._timed_read, entry, step * _STEP_BYTES, _STEP_BYTES
            self._steps[index, step] = self._pool.submit(*task)

    def _part(
        self, index: int, entry: Entry, step: int, start: int, stop: int
    ) -> bytes | memoryview:
        base = step * _STEP_BYTES
        start, stop = max(start, base), min(stop, base + _STEP_BYTES)
        if future := self._steps.get((index, step)):
            if stop == min(base + _STEP_BYTES, entry.size):
                del self._steps[index, step]
            # The damage may lie elsewhere in the step, or a passing fault be over.
            with contextlib.suppress(ArchiveError):
                return memoryview(future.result())[start - base : stop - base]
        return self._timed_read(entry, start, stop - start)

    def _timed_read(self, entry: Entry, offset: int, size: int) -> bytes:
        began = time.thread_time_ns()
        data = self._reader.read(entry, offset, size)
        if size >= _STREAMING_BYTES:
            surprise = time.thread_time_ns() - began - self._nanoseconds * len(data)
            self._nanoseconds += surprise / _SAMPLE_BYTES
        return data
