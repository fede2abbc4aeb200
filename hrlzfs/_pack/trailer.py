"""The trailer, which follows LMDB's last page: each page's checksum, twice, and parity between.

It is a row of records. A *table* is a record of 1,024 checksums. A *stripe* is a set of pages and
the parity records that can restore them. Every record's header describes the whole pack, so any
record that survives leads to the others.
"""

import re
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hrlzfs._io.byte_source import Read
from hrlzfs._pack.sectors import checked_payload, with_checksum

PAGE_BYTES = 4096
TABLE_PAGES = PAGE_BYTES // 4
DEFAULT_PARITY = 1.0
# A stripe's pages and parity together. The code's field has no more elements.
_MOST_MEMBERS = 256
_FORMAT_2_MAGIC, _MAGIC = b"hrlzpar2", b"hrlzpar3"
# The magic, the trailer's shape and the record's number. Format 3 adds the pack's start and salt.
_FORMAT_2_HEADER, _HEADER = struct.Struct("<8s4I"), struct.Struct("<8s4IQI")
# So many bytes hold a whole record, even if a page of them is bad.
SEARCHED_BYTES = 5 * PAGE_BYTES
_SEARCH_STEP_BYTES = 1 << 20


class Trailer(NamedTuple):
    """A pack's place and shape. Its pages, and then its parity, go to the stripes in turn.

    Offsets count from the start of the pack, except for `start` and `end`.
    """

    pages: int
    stripes: int
    # The number of parity records in a stripe, and so of its members that may be lost.
    parity_per_stripe: int
    # The pack's offset in the file.
    start: int = 0
    # Is added to the starting value of each checksum, so that no other pack's bytes pass for this
    # one's. Format 2 has none.
    salt: int | None = None

    @property
    def tables(self) -> int:
        """The number of records in one copy of the checksums."""
        return -(-self.pages // TABLE_PAGES)

    @property
    def parity_records(self) -> int:
        return self.stripes * self.parity_per_stripe

    @property
    def records(self) -> int:
        return self.tables * (2 if self.parity_per_stripe else 1) + self.parity_records

    @property
    def end(self) -> int:
        """The offset in the file at which the trailer ends."""
        return self.start + sum(self.place(self.records - 1))

    @property
    def next_start(self) -> int:
        """Where a pack that follows starts. It shares no page of the disk with this one."""
        return -(-self.end // PAGE_BYTES) * PAGE_BYTES

    @property
    def longest_burst(self) -> int:
        """The longest run of bad bytes that can be healed, wherever it starts."""
        return max(self.parity_records - 1, 0) * PAGE_BYTES

    @property
    def is_possible(self) -> bool:
        return (
            0 < self.stripes <= self.pages
            and -(-self.pages // self.stripes) + self.parity_per_stripe <= _MOST_MEMBERS
            and self.start % PAGE_BYTES == 0
            and self.start < 1 << 62
        )

    def place(self, record: int) -> tuple[int, int]:
        """A record's offset and size. Only the last record of a copy of the checksums is short."""
        size = (_FORMAT_2_HEADER if self.salt is None else _HEADER).size + PAGE_BYTES + 4
        lacking, short = 4 * (-self.pages % TABLE_PAGES), self.tables - 1
        offset = self.pages * PAGE_BYTES + record * size - lacking * (record > short)
        return offset, size - lacking * (record in (short, self.records - 1))

    def copies(self, table: int) -> list[int]:
        """The numbers of the records that hold a table."""
        second = table + self.tables + self.parity_records
        return [table, second] if self.parity_per_stripe else [table]

    def pages_of(self, stripe: int) -> range:
        return range(stripe, self.pages, self.stripes)

    def parity_of(self, stripe: int) -> range:
        first = (stripe - self.pages) % self.stripes
        return range(self.tables + first, self.tables + self.parity_records, self.stripes)

    def checksum_start(self, page: int) -> int:
        """The starting value of a page's CRC-32."""
        return page + (self.salt or 0) & 0xFFFFFFFF

    def encode(self, record: int, content: bytes) -> bytes:
        return with_checksum(self._header(record) + content)

    def content(self, read: Read, record: int) -> bytes | None:
        """Read what follows a record's header. Returns None if the record is damaged or missing."""
        (offset, size), header = self.place(record), self._header(record)
        payload = checked_payload(read(offset, size)) or b""
        is_sound = len(payload) == size - 4 and payload.startswith(header)
        return payload[len(header) :] if is_sound else None

    def _header(self, record: int) -> bytes:
        if self.salt is None:
            return _FORMAT_2_HEADER.pack(_FORMAT_2_MAGIC, *self[:3], record)
        return _HEADER.pack(_MAGIC, *self[:3], record, self.start, self.salt)


def plan_trailer(pages: int, percent: float) -> Trailer:
    """Choose a trailer for so many pages, with about `percent` of parity.

    Stripes are as long as the code allows, since long ones bear scattered damage best.
    """
    if not percent:
        return Trailer(pages, -(-pages // _MOST_MEMBERS), 0)
    records = max(2, int(pages * percent / 100))
    fewest_stripes = -(-(pages + records) // _MOST_MEMBERS)
    per_stripe = max(records // fewest_stripes, 2 if percent >= DEFAULT_PARITY else 1)
    stripes = max(records // per_stripe, -(-pages // (_MOST_MEMBERS - per_stripe)))
    return Trailer(pages, stripes, per_stripe)


def find_format_2_trailer(read: Read, size: int, lmdb_ends: Iterable[int]) -> Trailer | None:
    """Learn a trailer's shape from any sound record, or return None. The file has `size` bytes.

    Records are looked for after each offset at which LMDB says that it ends, and at the file's end.
    """
    for start in (*(end for end in lmdb_ends if end < size), max(0, size - SEARCHED_BYTES)):
        for trailer in _trailers_in(read, start, start + SEARCHED_BYTES, is_format_2=True):
            return trailer
    return None


def last_trailer_in(read: Read, low: int, high: int) -> Trailer | None:
    """The trailer of format 3 whose sound record is the last to start in a range of the file."""
    step = SEARCHED_BYTES
    while high > low:
        start = max(high - step, low)
        for trailer in _trailers_in(read, start, high, is_format_2=False):
            return trailer
        high, step = start, _SEARCH_STEP_BYTES
    return None


def _trailers_in(read: Read, start: int, stop: int, is_format_2: bool) -> Iterator[Trailer]:
    """Yield the trailer of each sound record that starts in a range, the last one first."""
    magic, header = (_FORMAT_2_MAGIC, _FORMAT_2_HEADER) if is_format_2 else (_MAGIC, _HEADER)
    data = read(start, stop - start + header.size - 1)
    for found in reversed(list(re.finditer(magic, data[: len(data) - header.size + len(magic)]))):
        _, pages, stripes, per_stripe, record, *place = header.unpack_from(data, found.start())
        trailer = Trailer(pages, stripes, per_stripe, *place)
        # An archive that is stored inside this one has records too, but not in their places.
        if trailer.is_possible and record < trailer.records:
            offset, size = trailer.place(record)
            at = start + found.start()
            if trailer.start + offset == at and len(checked_payload(read(at, size)) or b"") > 0:
                yield trailer
