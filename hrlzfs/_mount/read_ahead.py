"""Decodes ahead of a program that reads large files from start to end, on a second core."""

import contextlib
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from hrlzfs._arrays import Bytes
from hrlzfs._errors import HrlzfsError
from hrlzfs._read.reader import STEP_BYTES, Reader, new_step_buffer
from hrlzfs._store.catalog import Entry
from hrlzfs._threads import usable_cores

# The kernel's own read-ahead stays below this for a program that wants a small region.
_STREAK_BYTES = 3 << 16
_CHUNKS_AHEAD = 6
_MOST_CHUNKS = 48
_MOST_STREAKS = 64


class _Chunk(NamedTuple):
    data: Future[memoryview]
    buffer: Bytes


class ReadAhead:
    """For one thread to call. Its own thread starts with the first long read, so after a fork."""

    def __init__(self, reader: Reader, entry_at: Callable[[int], Entry]) -> None:
        self._reader, self._entry_at = reader, entry_at
        self._useful = usable_cores() > 1
        self._pool = ThreadPoolExecutor(1)
        # By file and number.
        self._chunks: OrderedDict[tuple[int, int], _Chunk] = OrderedDict()
        # Fresh memory costs more to touch than to fill, so buffers go round.
        self._spare: list[Bytes] = []
        # For where a run of reads has reached in a file, how long the run is.
        self._streaks: OrderedDict[tuple[int, int], int] = OrderedDict()

    def read(self, file: int, offset: int, size: int) -> bytes | memoryview:
        """The result is valid until the next call."""
        entry = self._entry_at(file)
        stop = min(offset + size, entry.size)
        if not self._useful or entry.size <= STEP_BYTES or stop <= offset:
            return self._reader.read(entry, offset, size)
        streak = self._streaks[file, stop] = self._streaks.pop((file, offset), 0) + size
        if len(self._streaks) > _MOST_STREAKS:
            self._streaks.popitem(last=False)

        first, last = offset // STEP_BYTES, (stop - 1) // STEP_BYTES
        planned = (file, first) in self._chunks
        if streak >= _STREAK_BYTES and (first < stop // STEP_BYTES or not planned):
            self._plan(file, first)
        # The part that is wanted of a damaged chunk may be sound.
        with contextlib.suppress(HrlzfsError, KeyError):
            parts = [
                self._chunks[file, number].data.result()[
                    max(offset - number * STEP_BYTES, 0) : stop - number * STEP_BYTES
                ]
                for number in range(first, last + 1)
            ]
            return parts[0] if first == last else b"".join(parts)
        return self._reader.read(entry, offset, size)

    def _plan(self, file: int, number: int) -> None:
        """Go on into the next file too, as `cat *` and `cp -r` will."""
        self._drop((file, number - 1))
        with contextlib.suppress(HrlzfsError, IndexError):
            for _ in range(_CHUNKS_AHEAD):
                if number * STEP_BYTES >= self._entry_at(file).size:
                    file, number = file + 1, 0
                entry = self._entry_at(file)
                if (file, number) not in self._chunks and entry.size > STEP_BYTES:
                    if len(self._chunks) == _MOST_CHUNKS:
                        self._drop(next(iter(self._chunks)))
                    buffer = self._spare.pop() if self._spare else new_step_buffer()
                    start = number * STEP_BYTES
                    data = self._pool.submit(self._reader.read_step, entry, start, buffer)
                    self._chunks[file, number] = _Chunk(data, buffer)
                number += 1

    def _drop(self, key: tuple[int, int]) -> None:
        chunk = self._chunks.pop(key, None)
        # A buffer that is still being filled can't be lent again.
        if chunk and (chunk.data.cancel() or chunk.data.done()):
            self._spare.append(chunk.buffer)
