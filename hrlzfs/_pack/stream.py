"""A pack's stream of bytes, found through LMDB's pages and checked sector by sector."""

import bisect
import operator
import struct
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from hrlzfs._codec.checks import MalformedError, require
from hrlzfs._io.byte_source import REOPEN, Read
from hrlzfs._pack.sectors import (
    PAYLOAD_BYTES,
    SECTOR_BYTES,
    SECTORS_PER_VALUE,
    VALUE_PAYLOAD_BYTES,
    VALUE_STEP,
    checked_payload,
    first_bad_sector,
    stored_size,
    value_key,
)
from hrlzfs._pack.trailer import PAGE_BYTES

_CACHED_OFFSETS = 1 << 16
# What LMDB puts before a value on pages of its own: the first one's number, a flag and the count.
_OVERFLOW_HEADER, _OVERFLOW_FLAG = struct.Struct("<QHHI"), 4


class ValueRun(NamedTuple):
    """Consecutive values of LMDB that lie end to end in the file."""

    first: int
    values: int
    offset: int


class Stream:
    """Reads a stream of `size` bytes. Its methods raise MalformedError on damage."""

    def __init__(
        self,
        read: Read,
        locate: Callable[[bytes], tuple[int, int] | None],
        size: int,
        salt: int,
        value_runs: Sequence[ValueRun],
        bad_pages: Collection[int],
    ) -> None:
        """`read` reads the pack. `locate` finds, by its key, a value that no run covers.

        `bad_pages` gains the number of each page that `read` returns although its checksum fails.
        """
        self._read, self._locate_key, self._bad_pages = read, locate, bad_pages
        self._size, self._salt, self._runs = size, salt, value_runs
        self._value_offsets: dict[int, int] = {}

    def read(self, offset: int, size: int) -> bytes:
        require(0 <= offset <= offset + size <= self._size, "it lies outside the stream")
        payloads: list[memoryview] = []
        sector, skipped = divmod(offset, PAYLOAD_BYTES)
        for start, stop in self.pack_ranges(offset, offset + size):
            stored = memoryview(self._read(start, stop - start))
            if self._bad_pages:
                self._refuse_foreign_pages(sector // SECTORS_PER_VALUE, start, stop)
            sectors = [
                stored[at : at + SECTOR_BYTES] for at in range(0, stop - start, SECTOR_BYTES)
            ]
            bad = first_bad_sector(sectors, sector + self._salt)
            if bad is None and len(stored) < stop - start:
                bad = len(stored) // SECTOR_BYTES
            if bad is not None:
                raise MalformedError(
                    f"a checksum fails at byte {start + bad * SECTOR_BYTES} of its pack"
                )
            payloads += [one[:-4] for one in sectors]
            sector += len(sectors)
        return b"".join(payloads)[skipped : skipped + size]

    def pack_ranges(self, start: int, stop: int) -> list[tuple[int, int]]:
        """The ranges of the pack that hold the sectors of a range of the stream, one a value."""
        sector, last = start // PAYLOAD_BYTES, -(-min(stop, self._size) // PAYLOAD_BYTES)
        found = []
        while sector < last:
            value, index = divmod(sector, SECTORS_PER_VALUE)
            count = min(last - sector, SECTORS_PER_VALUE - index)
            place = self._value_offset(value) + index * SECTOR_BYTES
            # The last sector may be short.
            lacking = max((sector + count) * PAYLOAD_BYTES - self._size, 0)
            found.append((place, place + count * SECTOR_BYTES - lacking))
            sector += count
        return found

    def _refuse_foreign_pages(self, value: int, start: int, stop: int) -> None:
        """Raise MalformedError for a page that fails its checksum though all its sectors pass.

        Such a page is another archive's, and got here by an overwrite.
        """
        offset = self._value_offset(value)
        payload = min(self._size - value * VALUE_PAYLOAD_BYTES, VALUE_PAYLOAD_BYTES)
        size = stored_size(payload)
        if offset % PAGE_BYTES != _OVERFLOW_HEADER.size:
            return  # It shares a page with LMDB's own structure, where the damage may lie.
        # The same goes for the padding in a last page.
        pages = range(
            start // PAGE_BYTES, min(-(-stop // PAGE_BYTES), (offset + size) // PAGE_BYTES)
        )
        for page in pages:
            if page in self._bad_pages and not self._shows_damage(page, value, offset, size):
                raise MalformedError(
                    f"a checksum fails at byte {page * PAGE_BYTES}; if it was overwritten, {REOPEN}"
                )

    def _shows_damage(self, page: int, value: int, offset: int, size: int) -> bool:
        """Whether a header or a sector in a page is wrong. The value has this offset and size."""
        start = page * PAGE_BYTES - offset
        if start < 0:
            header = _OVERFLOW_HEADER.pack(
                page, 0, _OVERFLOW_FLAG, -(-(size - start) // PAGE_BYTES)
            )
            if self._read(page * PAGE_BYTES, len(header)) != header:
                return True
        for index in range(max(start, 0) // SECTOR_BYTES, -(-(start + PAGE_BYTES) // SECTOR_BYTES)):
            at = index * SECTOR_BYTES
            stored = self._read(offset + at, min(SECTOR_BYTES, size - at))
            if checked_payload(stored, value * SECTORS_PER_VALUE + index) is None:
                return True
        return False

    def _value_offset(self, number: int) -> int:
        offset = self._value_offsets.get(number)
        if offset is None:
            if len(self._value_offsets) >= _CACHED_OFFSETS:
                self._value_offsets.clear()
            offset = self._value_offsets[number] = self._locate(number)
        return offset

    def _locate(self, number: int) -> int:
        run = bisect.bisect_right(self._runs, number, key=operator.itemgetter(0))
        if run and number < self._runs[run - 1].first + self._runs[run - 1].values:
            first, _, offset = self._runs[run - 1]
            return offset + (number - first) * VALUE_STEP
        place = self._locate_key(value_key(number))
        if place is None:
            raise MalformedError(f"LMDB has lost value {number}")
        return place[0]
