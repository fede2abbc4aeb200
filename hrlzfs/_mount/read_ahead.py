"""Decodes on other cores what the mount's readers are about to ask for.

Files are divided into ranges of 2 MiB. A program that reads straight through a file has the next
ranges decoded for it, and those of the next files if it came straight from the file before. Handing
work to a thread costs more than quick decoding does, so this happens only while decoding is slow.
"""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from hrlzfs._archive.entry import Entry
from hrlzfs._errors import ArchiveError
from hrlzfs._lru import CacheBudget, LruCache
from hrlzfs._read.reader import Reader

# The kernel asks for this much at a time only once a program is reading sequentially.
_SEQUENTIAL_BYTES = 1 << 17
_SMALLEST_FILE_BYTES = 2 * _SEQUENTIAL_BYTES
_RANGE_BYTES = 1 << 21
# For one reader: the range that it is in, and three more.
_RANGES_AT_ONCE = 4
# For all readers together.
_MOST_BYTES_AHEAD = 16 * _RANGE_BYTES
_MOST_FILES_AHEAD = 16
# Decoding is slow if a byte takes more nanoseconds than this, divided by the number of threads.
_SLOW_NANOSECONDS = 5.0
# That time is a moving average over about so many bytes.
_SAMPLE_BYTES = 1 << 23
_POSITIONS_BYTES = 1 << 18


class ReadAhead:
    """Reads stored files, which are known by their indexes in the catalog, for one thread."""

    def __init__(
        self,
        reader: Reader,
        entry_at: Callable[[int], Entry | None],
        threads: int,
        budget: CacheBudget,
    ) -> None:
        """`entry_at` gives the catalog's entry at an index, or None if there is none."""
        self._reader = reader
        self._entry_at = entry_at
        self._pool = ThreadPoolExecutor(threads)
        self._slow_nanoseconds = _SLOW_NANOSECONDS / threads
        self._nanoseconds_per_byte = 0.0
        # By file and range number: the ranges that are decoded or being decoded.
        self._ranges = LruCache[Future[bytes]](
            budget, keep=_RANGES_AT_ONCE, max_bytes=_MOST_BYTES_AHEAD
        )
        # By file: where its last read ended.
        self._positions = LruCache[int](budget, keep=2, max_bytes=_POSITIONS_BYTES)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def read(self, index: int, entry: Entry, offset: int, size: int) -> bytes | memoryview:
        """Every byte asked for, up to the end of the file."""
        stop = min(offset + size, entry.size)
        if entry.size < _SMALLEST_FILE_BYTES or offset >= stop:
            return self._reader.read(entry, offset, size)
        first, last = offset // _RANGE_BYTES, (stop - 1) // _RANGE_BYTES
        if self._nanoseconds_per_byte > self._slow_nanoseconds:
            if offset == (self._positions.get(index) or 0) and stop >= _SEQUENTIAL_BYTES:
                for coming in itertools.islice(self._coming_ranges(index, first), _RANGES_AT_ONCE):
                    self._submit(*coming)
            self._positions.put(index, stop, 0)
        if first == last:
            return self._read_in_range(index, entry, first, offset, stop)
        numbers = range(first, last + 1)
        return b"".join([self._read_in_range(index, entry, one, offset, stop) for one in numbers])

    def _coming_ranges(self, index: int, first: int) -> Iterator[tuple[int, Entry, int]]:
        """The file index, entry and number of each range that a sequential reader will reach."""
        previous = self._entry_at(index - 1)
        reads_in_order = previous is not None and (
            previous.size < _SMALLEST_FILE_BYTES or self._positions.get(index - 1) == previous.size
        )
        for following in range(index, index + (_MOST_FILES_AHEAD if reads_in_order else 1)):
            entry = self._entry_at(following)
            if entry and entry.size >= _SMALLEST_FILE_BYTES:
                for number in range(first, -(-entry.size // _RANGE_BYTES)):
                    yield following, entry, number
            first = 0

    def _submit(self, index: int, entry: Entry, number: int) -> None:
        if self._ranges.get((index, number)) is None:
            start = number * _RANGE_BYTES
            future = self._pool.submit(self._timed_read, entry, start, _RANGE_BYTES)
            self._ranges.put((index, number), future, min(_RANGE_BYTES, entry.size - start))

    def _read_in_range(
        self, index: int, entry: Entry, number: int, start: int, stop: int
    ) -> bytes | memoryview:
        """The part of the bytes from `start` to `stop` that lies in one range."""
        range_start = number * _RANGE_BYTES
        range_stop = min(range_start + _RANGE_BYTES, entry.size)
        start, stop = max(start, range_start), min(stop, range_stop)
        if (index, number) in self._ranges and (future := self._ranges.get((index, number))):
            if stop == range_stop:
                self._ranges.discard((index, number))
            # The damage may lie elsewhere in the range, or a passing fault may be over.
            with contextlib.suppress(ArchiveError):
                return memoryview(future.result())[start - range_start : stop - range_start]
        return self._timed_read(entry, start, stop - start)

    def _timed_read(self, entry: Entry, offset: int, size: int) -> bytes:
        began = time.thread_time_ns()
        data = self._reader.read(entry, offset, size)
        if size >= _SEQUENTIAL_BYTES:
            excess = time.thread_time_ns() - began - self._nanoseconds_per_byte * len(data)
            self._nanoseconds_per_byte += excess / _SAMPLE_BYTES
        return data
