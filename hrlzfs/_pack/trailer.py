"""The records that follow LMDB's last page: each page's checksum, twice, and parity between.

Every record describes the whole trailer, so any one that survives leads to the others.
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
    """LMDB's pages, and after them the parity records, are dealt round the stripes in turn."""

    pages: int
    stripes: int
    # Each stripe's parity records, and so how many of its members may be lost.
    parity_per_stripe: int

    @property
    def tables(self) -> int:
        """The records in one copy of the checksums."""
        return -(-self.pages // TABLE_PAGES)

    @property
    def parities(self) -> int:
        return self.stripes * self.parity_per_stripe

    @property
    def records(self) -> int:
        return self.tables * (2 if self.parity_per_stripe else 1) + self.parities

    @property
    def end(self) -> int:
        return sum(self.place(self.records - 1))

    @property
    def longest_burst(self) -> int:
        """In bytes, wherever it starts."""
        return max(self.parities - 1, 0) * PAGE_BYTES

    def place(self, record: int) -> tuple[int, int]:
        """The offset and size. Only the last record of a copy of the checksums is short."""
        lacking, short = 4 * (-self.pages % TABLE_PAGES), self.tables - 1
        offset = self.pages * PAGE_BYTES + record * _RECORD_BYTES - lacking * (record > short)
        return offset, _RECORD_BYTES - lacking * (record in (short, self.records - 1))

    def copies(self, table: int) -> list[int]:
        """The records that hold a part of the checksums."""
        return [table, table + self.tables + self.parities][: 2 if self.parity_per_stripe else 1]

    def pages_of(self, stripe: int) -> range:
        return range(stripe, self.pages, self.stripes)

    def parity_of(self, stripe: int) -> range:
        first = (stripe - self.pages) % self.stripes
        return range(self.tables + first, self.tables + self.parities, self.stripes)

    def encode(self, record: int, content: bytes) -> bytes:
        return with_checksum(_HEADER.pack(_MAGIC, *self, record) + content)

    def content(self, read: Read, record: int) -> bytes | None:
        """None if the record is damaged or missing."""
        offset, size = self.place(record)
        payload = checked_payload(read(offset, size)) or b""
        is_sound = len(payload) == size - 4 and payload.startswith(
            _HEADER.pack(_MAGIC, *self, record)
        )
        return payload[_HEADER.size :] if is_sound else None


def plan_trailer(pages: int, percent: float) -> Trailer:
    """Stripes are as long as the code allows, since long ones bear scattered damage best."""
    if not percent:
        return Trailer(pages, -(-pages // _MOST_MEMBERS), 0)
    parities = max(2, int(pages * percent / 100))
    fewest = -(-(pages + parities) // _MOST_MEMBERS)
    spares = max(parities // fewest, 2 if percent >= DEFAULT_PARITY else 1)
    return Trailer(pages, max(parities // spares, -(-pages // (_MOST_MEMBERS - spares))), spares)


def find_trailer(read: Read, size: int, lmdb_ends: Iterable[int]) -> Trailer | None:
    """From a sound record after where LMDB says that it ends, or else near the file's end."""
    for start in (*(end for end in lmdb_ends if end < size), max(0, size - _SEARCHED_BYTES)):
        near = read(start, _SEARCHED_BYTES)
        for found in re.finditer(re.escape(_MAGIC), near[: len(near) - _HEADER.size + len(_MAGIC)]):
            _, pages, stripes, spares, record = _HEADER.unpack_from(near, found.start())
            trailer = Trailer(pages, stripes, spares)
            # An archive that is stored inside this one has records too, but not in their places.
            if (
                0 < stripes <= pages
                and -(-pages // stripes) + spares <= _MOST_MEMBERS
                and record < trailer.records
                and trailer.place(record)[0] == start + found.start()
                and trailer.content(read, record) is not None
            ):
                return trailer
    return None
