"""The archive's one stream of bytes, found through LMDB's pages and checked by sector."""

import bisect
import operator

from hrlzfs._codec.columns import MalformedError, require
from hrlzfs._store.lmdb_pages import PageError, Tree
from hrlzfs._store.manifest import Manifest
from hrlzfs._store.sectors import (
    PAYLOAD_BYTES,
    SECTOR_BYTES,
    SECTORS_PER_VALUE,
    VALUE_STEP,
    unseal,
    value_key,
)
from hrlzfs._store.source import Read

_CACHED_PLACES = 1 << 16


class Stream:
    """Its methods raise MalformedError on damage."""

    def __init__(self, read: Read, tree: Tree, manifest: Manifest) -> None:
        self.tree, self._read = tree, read
        self._size, self._runs = manifest.stream_bytes, manifest.value_runs
        self._value_offsets: dict[int, int] = {}

    def read(self, offset: int, size: int) -> bytes:
        total = self._size
        require(0 <= offset <= offset + size <= total, "it lies outside the stream")
        payloads = []
        first, stop = offset // PAYLOAD_BYTES, -(-(offset + size) // PAYLOAD_BYTES)
        for sector in range(first, stop):
            value, index = divmod(sector, SECTORS_PER_VALUE)
            if sector == first or index == 0:
                place, at = self._value_offset(value) + index * SECTOR_BYTES, 0
                wanted = min(stop - sector, SECTORS_PER_VALUE - index) * SECTOR_BYTES
                sealed = self._read(place, wanted)
            length = min(PAYLOAD_BYTES, total - sector * PAYLOAD_BYTES)
            payload = unseal(sealed[at : at + length + 4], sector)
            if payload is None or len(payload) != length:
                raise MalformedError(f"a checksum fails at byte {place + at}")
            payloads.append(payload)
            at += SECTOR_BYTES
        skipped = offset % PAYLOAD_BYTES
        return b"".join(payloads)[skipped : skipped + size]

    def places(self, start: int, stop: int) -> list[tuple[int, int]]:
        """The starts and stops in the file that hold a range."""
        sector, last = start // PAYLOAD_BYTES, -(-min(stop, self._size) // PAYLOAD_BYTES)
        found = []
        while sector < last:
            value, index = divmod(sector, SECTORS_PER_VALUE)
            count = min(last - sector, SECTORS_PER_VALUE - index)
            place = self._value_offset(value) + index * SECTOR_BYTES
            found.append((place, place + count * SECTOR_BYTES))
            sector += count
        return found

    def _value_offset(self, number: int) -> int:
        offset = self._value_offsets.get(number)
        if offset is None:
            if len(self._value_offsets) >= _CACHED_PLACES:
                self._value_offsets.clear()
            offset = self._value_offsets[number] = self._locate(number)
        return offset

    def _locate(self, number: int) -> int:
        run = bisect.bisect_right(self._runs, number, key=operator.itemgetter(0))
        if run and number < self._runs[run - 1].first + self._runs[run - 1].values:
            first, _, offset = self._runs[run - 1]
            return offset + (number - first) * VALUE_STEP
        try:
            place = self.tree.locate(value_key(number))
        except PageError:
            place = None
        if place is None:
            raise MalformedError(f"LMDB has lost value {number}")
        return place[0]
