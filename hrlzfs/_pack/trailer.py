"""The trailer, which follows LMDB's last page: each page's checksum, twice, and parity between.

It is a row of records. A *table* is a record of 1,024 checksums. A *stripe* is a set of pages and
the parity records that can restore them. Every record's header describes the whole trailer, so any
record that survives leads to the others.
"""

import re
import struct
from collections.abc import Iterable
from typing import NamedTuple

from hrlzfs._io.byte_source import Read
from hrlzfs._pack.sectors import checked_payload, with_checksum

PAGE_BYTES = 4096
TABLE_PAGES = PAGE_BYTES // 4
DEFAULT_PARITY = 1.0
# A stripe's pages and parity together. The code's field has no more elements.
_MOST_MEMBERS = 256
_MAGIC = b"hrlzpar2"
# The magic, the trailer's shape and the record's number.
_HEADER = struct.Struct("<8s4I")
_FRAMING = _HEADER.size + 4
_RECORD_BYTES = PAGE_BYTES + _FRAMING
_SEARCHED_BYTES = 5 * PAGE_BYTES


class Trailer(NamedTuple):
    """A trailer's shape. LMDB's pages, and then the parity records, go to the stripes in turn."""

    pages: int
    stripes: int
    # The number of parity records in a stripe, and so of its members that may be lost.
    parity_per_stripe: int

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
        """The offset at which the trailer ends."""
        return sum(self.place(self.records - 1))

    @property
    def longest_burst(self) -> int:
        """The longest run of bad bytes that can be healed, wherever it starts."""
        return max(self.parity_records - 1, 0) * PAGE_BYTES

    def place(self, record: int) -> tuple[int, int]:
        """A record's offset and size. Only the last record of a copy of the checksums is short."""
        lacking, short = 4 * (-self.pages % TABLE_PAGES), self.tables - 1
        offset = self.pages * PAGE_BYTES + record * _RECORD_BYTES - lacking * (record > short)
        return offset, _RECORD_BYTES - lacking * (record in (short, self.records - 1))

    def copies(self, table: int) -> list[int]:
        """The numbers of the records that hold a table."""
        return [table, table + self.tables + self.parity_records][
            : 2 if self.parity_per_stripe else 1
        ]

    def pages_of(self, stripe: int) -> range:
        return range(stripe, self.pages, self.stripes)

    def parity_of(self, stripe: int) -> range:
        first = (stripe - self.pages) % self.stripes
        return range(self.tables + first, self.tables + self.parity_records, self.stripes)

    def encode(self, record: int, content: bytes) -> bytes:
        return with_checksum(_HEADER.pack(_MAGIC, *self, record) + content)

    def content(self, read: Read, record: int) -> bytes | None:
        """Read what follows a record's header. Returns None if the record is damaged or missing."""
        offset, size = self.place(record)
        payload = checked_payload(read(offset, size)) or b""
        is_sound = len(payload) == size - 4 and payload.startswith(
            _HEADER.pack(_MAGIC, *self, record)
        )
        return payload[_HEADER.size :] if is_sound else None


def plan_trailer(pages: int, percent: float) -> Trailer:
    """Choose a trailer for so many pages, with about `percent` of parity.

    Stripes are as long as the code allows, since long ones bear scattered damage best.
    """
    if not percent:
        return Trailer(pages, -(-pages // _MOST_MEMBERS), 0)
    parity_records = max(2, int(pages * percent / 100))
    fewest = -(-(pages + parity_records) // _MOST_MEMBERS)
    per_stripe = max(parity_records // fewest, 2 if percent >= DEFAULT_PARITY else 1)
    return Trailer(
        pages,
        max(parity_records // per_stripe, -(-pages // (_MOST_MEMBERS - per_stripe))),
        per_stripe,
    )


def find_trailer(read: Read, size: int, lmdb_ends: Iterable[int]) -> Trailer | None:
    """Learn a trailer's shape from any sound record, or return None. The file has `size` bytes.

    Records are looked for after each offset at which LMDB says that it ends, and at the file's end.
    """
    for start in (*(end for end in lmdb_ends if end < size), max(0, size - _SEARCHED_BYTES)):
        near = read(start, _SEARCHED_BYTES)
        for found in re.finditer(re.escape(_MAGIC), near[: len(near) - _HEADER.size + len(_MAGIC)]):
            _, pages, stripes, per_stripe, record = _HEADER.unpack_from(near, found.start())
            trailer = Trailer(pages, stripes, per_stripe)
            # An archive that is stored inside this one has records too, but not in their places.
            if (
                0 < stripes <= pages
                and -(-pages // stripes) + per_stripe <= _MOST_MEMBERS
                and record < trailer.records
                and trailer.place(record)[0] == start + found.start()
                and trailer.content(read, record) is not None
            ):
                return trailer
    return None
