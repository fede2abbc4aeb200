"""Decodes ahead of a program that reads a file from start to end, on a second core."""

from collections import OrderedDict
from concurrent.futures import Future, ThreadPoolExecutor

from hrlzfs._errors import HrlzfsError
from hrlzfs._read.reader import Reader
from hrlzfs._store.catalog import Entry
from hrlzfs._threads import usable_cores

CHUNK_BYTES = 1 << 19
# The kernel's own read-ahead stays below this for a program that wants a small region.
_STREAK_BYTES = 3 << 16
_CHUNKS_AHEAD = 4
_MOST_CHUNKS = 32
_MOST_STREAKS = 64


class ReadAhead:
    """For one thread to call. Its own thread starts with the first long read, so after a fork."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._pool = ThreadPoolExecutor(1) if usable_cores() > 1 else None
        self._chunks: OrderedDict[tuple[bytes, int], Future[bytes]] = OrderedDict()
        # For where a run of reads has reached in a file, how long the run is.
        self._streaks: OrderedDict[tuple[bytes, int], int] = OrderedDict()

    def read(self, entry: Entry, offset: int, size: int) -> bytes | memoryview:
        stop = min(offset + size, entry.size)
        if self._pool is None or entry.size <= CHUNK_BYTES or stop <= offset:
            return self._reader.read(entry, offset, size)
        streak = self._streaks.pop((entry.name, offset), 0) + size
        self._streaks[entry.name, stop] = streak
        if len(self._streaks) > _MOST_STREAKS:
            self._streaks.popitem(last=False)

        first, last = offset // CHUNK_BYTES, (stop - 1) // CHUNK_BYTES
        ready = all((entry.name, number) in self._chunks for number in range(first, last + 1))
        data = self._from_chunks(entry, offset, stop) if ready else None
        if data is None:
            data = self._reader.read(entry, offset, size)
        if ready or streak >= _STREAK_BYTES:
            self._plan(self._pool, entry, stop)
        return data

    def _plan(self, pool: ThreadPoolExecutor, entry: Entry, position: int) -> None:
        first = position // CHUNK_BYTES
        self._chunks.pop((entry.name, first - 2), None)
        stop = min(first + _CHUNKS_AHEAD, -(-entry.size // CHUNK_BYTES))
        for number in range(first, stop):
            if (entry.name, number) not in self._chunks:
                chunk = pool.submit(self._reader.read, entry, number * CHUNK_BYTES, CHUNK_BYTES)
                self._chunks[entry.name, number] = chunk
        while len(self._chunks) > _MOST_CHUNKS:
            self._chunks.popitem(last=False)[1].cancel()

    def _from_chunks(self, entry: Entry, offset: int, stop: int) -> bytes | memoryview | None:
        """None if a chunk is damaged, since the part that is wanted may still be sound."""
        parts = []
        for start in range(offset - offset % CHUNK_BYTES, stop, CHUNK_BYTES):
            try:
                chunk = self._chunks[entry.name, start // CHUNK_BYTES].result()
            except HrlzfsError:
                return None
            parts.append(memoryview(chunk)[max(offset - start, 0) : stop - start])
        return parts[0] if len(parts) == 1 else b"".join(parts)
