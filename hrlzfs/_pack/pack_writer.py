"""Writes a pack from start to end."""

import array
import os
from collections.abc import Callable

from isal.isal_zlib import crc32

from hrlzfs._pack import erasure_code
from hrlzfs._pack.lmdb_writer import LmdbWriter
from hrlzfs._pack.sectors import (
    FORMAT,
    MANIFEST_KEY,
    PAYLOAD_BYTES,
    SECTORS_PER_VALUE,
    VALUE_PAYLOAD_BYTES,
    value_key,
    with_checksum,
)
from hrlzfs._pack.slots import SLOT_OFFSETS, encode_slot
from hrlzfs._pack.trailer import PAGE_BYTES, TABLE_PAGES, Trailer, plan_trailer


class PackFile:
    """The part of an open file from `start` on, to which a pack is written. Raises OSError."""

    def __init__(
        self, descriptor: int, start: int = 0, before_write: Callable[[], None] = lambda: None
    ) -> None:
        """`before_write` may raise an error to prevent a write."""
        self._descriptor, self.start, self._before_write = descriptor, start, before_write

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._descriptor, size, self.start + offset)

    def write(self, offset: int, data: bytes | bytearray) -> None:
        self._before_write()
        rest = memoryview(data)
        while rest:
            written = os.pwrite(self._descriptor, rest, self.start + offset)
            rest, offset = rest[written:], offset + written


class PackWriter:
    """Appends to a stream, and then finishes the pack. The file is left for the caller to sync."""

    def __init__(self, file: PackFile, identity: bytes, offset: int = 0) -> None:
        """The pack holds the stream from `offset` on.

        Its salt is made from `identity`, which should differ between packs that differ.
        """
        self._file, self._identity = file, identity
        self._database = LmdbWriter(file.write)
        # The end of the stream, which doesn't yet fill a value.
        self._pending = bytearray()
        self._values = self._salt = 0
        self.size = offset

    def append(self, data: bytes) -> int:
        """Add to the stream, and return where the data starts."""
        rest = memoryview(data)
        while rest:
            room = VALUE_PAYLOAD_BYTES - len(self._pending)
            self._pending += rest[:room]
            rest = rest[room:]
            if len(self._pending) == VALUE_PAYLOAD_BYTES:
                self._write_value()
        self.size += len(data)
        return self.size - len(data)

    def finish(self, manifest: bytes, parity: float) -> Trailer:
        """Write the rest of the stream, the manifest, and a trailer with `parity` per cent.

        A file's first pack also gets slots that name it.
        """
        if self._pending:
            self._write_value()
        self._database.write_full_leaves()
        head = FORMAT.to_bytes(4, "little") + self._salt.to_bytes(4, "little")
        self._database.put(MANIFEST_KEY, with_checksum(head + manifest))
        shape = plan_trailer(self._database.finish(), parity)
        trailer = shape._replace(start=self._file.start, salt=self._salt)
        append_trailer(self._file, trailer)
        if trailer.start == 0:
            write_slots(self._file, trailer)
        return trailer

    def _write_value(self) -> None:
        payload = bytes(self._pending)
        if not self._values:
            self._salt = crc32(payload, crc32(self._identity))
        first_sector = self._salt + self._values * SECTORS_PER_VALUE
        cuts = enumerate(range(0, len(payload), PAYLOAD_BYTES), first_sector)
        sectors = [
            with_checksum(payload[cut : cut + PAYLOAD_BYTES], number) for number, cut in cuts
        ]
        self._database.put(value_key(self._values), b"".join(sectors))
        self._values += 1
        self._pending.clear()


def append_trailer(file: PackFile, trailer: Trailer) -> None:
    """Write the trailer after LMDB's pages, whose slots must still be zeros.

    This needs memory for one stripe, and for the checksums.
    """
    checksums = array.array("I", bytes(4 * trailer.pages))

    def put(record: int, content: bytes) -> None:
        file.write(trailer.place(record)[0], trailer.encode(record, content))

    for stripe in range(trailer.stripes):
        numbers = trailer.pages_of(stripe)
        pages = [file.read(number * PAGE_BYTES, PAGE_BYTES) for number in numbers]
        found = map(crc32, pages, map(trailer.checksum_start, numbers))
        checksums[stripe :: trailer.stripes] = array.array("I", found)
        if trailer.parity_per_stripe:
            parity = erasure_code.parity_of(pages, trailer.parity_per_stripe)
            for record, content in zip(trailer.parity_of(stripe), parity, strict=True):
                put(record, content)
    for table in range(trailer.tables):
        for record in trailer.copies(table):
            put(record, checksums[table * TABLE_PAGES : (table + 1) * TABLE_PAGES].tobytes())


def write_slots(file: PackFile, last: Trailer) -> None:
    """Name the last pack in both slots of a file that no reader sees yet."""
    for offset in SLOT_OFFSETS:
        file.write(offset, encode_slot(last))
