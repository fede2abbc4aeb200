"""Writes an archive's trailer, and heals its pages from it."""

import array
import collections
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

from isal.isal_zlib import crc32

from hrlzfs._codec.columns import require
from hrlzfs._store import erasure_code
from hrlzfs._store.lmdb_pages import find_trees
from hrlzfs._store.source import Source
from hrlzfs._store.trailer import PAGE_BYTES, TABLE_PAGES, Trailer, find_trailer

_DAMAGED_OR_CHANGED = "a checksum fails; it may have changed on the server"
_STEP_PAGES = 256
_CACHED_TABLES, _CACHED_PAGES = 4096, 8192


def append_trailer(descriptor: int, trailer: Trailer) -> None:
    """To a file that holds just the pages. It takes the memory of one stripe, and the checksums."""
    checksums = array.array("I", bytes(4 * trailer.pages))

    def put(record: int, content: bytes) -> None:
        rest, offset = trailer.encode(record, content), trailer.place(record)[0]
        while rest:
            written = os.pwrite(descriptor, rest, offset)
            rest, offset = rest[written:], offset + written

    for stripe in range(trailer.stripes):
        numbers = trailer.pages_of(stripe)
        pages = [os.pread(descriptor, PAGE_BYTES, number * PAGE_BYTES) for number in numbers]
        checksums[stripe :: trailer.stripes] = array.array("I", map(crc32, pages, numbers))
        parity = erasure_code.parity_of(pages, trailer.spares) if trailer.spares else []
        for record, content in zip(trailer.parity_of(stripe), parity, strict=True):
            put(record, content)
    for table in range(trailer.tables):
        for record in trailer.copies(table):
            put(record, checksums[table * TABLE_PAGES : (table + 1) * TABLE_PAGES].tobytes())


class Damage(NamedTuple):
    pages: int
    records: int
    # Beyond the trailer's end, or if negative, missing from it.
    extra_bytes: int
    first_offset: int
    is_repairable: bool


class Parity:
    """Reads the pages as they were written, as far as that can be done. Any thread may call."""

    def __init__(self, source: Source, trailer: Trailer, on_healing: Callable[[], None]) -> None:
        self.trailer, self._source, self._on_healing = trailer, source, on_healing
        self._table = functools.lru_cache(_CACHED_TABLES)(self._read_table)
        self._healed = functools.lru_cache(_CACHED_PAGES // max(trailer.spares, 1))(self._heal)
        self._quiet = threading.Lock()

    def read(self, offset: int, size: int) -> bytes:
        """A page that can't be healed comes as it is, since most of it may still be of use.

        Not so from a server, where it may belong to another archive that has taken the name.
        """
        first, stop = offset // PAGE_BYTES, -(-(offset + size) // PAGE_BYTES)
        parts = []
        for number, page in self._pages(first, min(stop, self.trailer.pages)):
            if self._is_damaged(number, page):
                healed = self._healed(number % self.trailer.stripes).get(number)
                if healed and self._quiet.acquire(blocking=False):
                    self._on_healing()
                require(healed or not self._source.is_remote, _DAMAGED_OR_CHANGED)
                page = healed or page.ljust(PAGE_BYTES, b"\0")
            parts.append(page)
        return b"".join(parts)[offset % PAGE_BYTES :][:size]

    def checksums(self) -> list[memoryview | None]:
        """As far as they are sound. Those of up to 16 GB are then remembered."""
        return list(map(self._table, range(self.trailer.tables)))

    def damage(self) -> Damage | None:
        """Checks every byte of the file."""
        trailer = self.trailer
        lost: collections.Counter[int] = collections.Counter()
        first_bad = trailer.pages
        for number, page in self._pages(0, trailer.pages):
            if self._is_damaged(number, page):
                lost[number % trailer.stripes] += 1
                first_bad = min(first_bad, number)
        records = range(trailer.records)
        bad = [record for record in records if trailer.content(self._raw, record) is None]
        extra = self._source.facts().size - trailer.end
        if not (lost or bad or extra):
            return None
        later = trailer.place(bad[0])[0] if bad else trailer.end
        offset = first_bad * PAGE_BYTES if lost else later
        is_repairable = all(len(self._healed(one)) == count for one, count in lost.items()) and (
            all(self.checksums())
            or all(self._is_vouched_for(one, lost[one]) for one in range(trailer.stripes))
        )
        return Damage(lost.total(), len(bad), extra, offset, is_repairable)

    def _is_vouched_for(self, stripe: int, lost: int) -> bool:
        """Where checksums are lost, parity that healing hasn't used up can stand in for them."""
        stored = [self.trailer.content(self._raw, one) for one in self.trailer.parity_of(stripe)]
        if len(stored) - stored.count(None) <= lost:
            return False
        pages = [self.read(one * PAGE_BYTES, PAGE_BYTES) for one in self.trailer.pages_of(stripe)]
        parity = erasure_code.parity_of(pages, self.trailer.spares)
        return all(old in (None, new) for old, new in zip(stored, parity, strict=True))

    def _pages(self, first: int, stop: int) -> Iterator[tuple[int, bytes]]:
        for start in range(first, stop, _STEP_PAGES):
            count = min(_STEP_PAGES, stop - start)
            run = self._raw(start * PAGE_BYTES, count * PAGE_BYTES)
            for index in range(count):
                yield start + index, run[index * PAGE_BYTES : (index + 1) * PAGE_BYTES]

    def _raw(self, offset: int, size: int) -> bytes:
        return _salvaged(self._source, offset, size)

    def _is_damaged(self, number: int, page: bytes) -> bool:
        """A whole page whose checksum is lost gets the benefit of the doubt."""
        table = self._table(number // TABLE_PAGES)
        return len(page) < PAGE_BYTES or (
            table is not None and crc32(page, number) != table[number % TABLE_PAGES]
        )

    def _read_table(self, table: int) -> memoryview | None:
        copies = (self.trailer.content(self._raw, one) for one in self.trailer.copies(table))
        content = next(filter(None, copies), None)
        return memoryview(content).cast("I") if content else None

    def _heal(self, stripe: int) -> dict[int, bytes]:
        """The stripe's damaged pages, restored. There are none if too many are lost."""
        trailer = self.trailer
        if not trailer.spares:
            return {}
        numbers, records = trailer.pages_of(stripe), trailer.parity_of(stripe)
        places = [(number * PAGE_BYTES, PAGE_BYTES) for number in numbers]
        others = map(trailer.place, records)
        self._source.prefetch([(at, at + size) for at, size in [*places, *others]], exactly=True)
        pages = (self._raw(*place) for place in places)
        members = [
            None if self._is_damaged(number, page) else page
            for number, page in zip(numbers, pages, strict=True)
        ]
        members += [trailer.content(self._raw, record) for record in records]
        if members.count(None) > trailer.spares:
            return {}
        restored = erasure_code.restored(members, trailer.spares)
        return {
            number: page
            for number, old, page in zip(numbers, members, restored, strict=False)
            if old is None and not self._is_damaged(number, page)
        }


def trailer_in(source: Source) -> Trailer | None:
    read = functools.partial(_salvaged, source)
    return find_trailer(read, source.facts().size, (tree.file_bytes for tree in find_trees(read)))


def _salvaged(source: Source, offset: int, size: int) -> bytes:
    """With zeros for the pages that the disk refuses to give."""
    try:
        return source.read(offset, size)
    except OSError:
        head = PAGE_BYTES - offset % PAGE_BYTES
        if size <= head:
            return bytes(size)
    cuts = [offset, *range(offset + head, offset + size, PAGE_BYTES), offset + size]
    return b"".join(_salvaged(source, a, b - a) for a, b in itertools.pairwise(cuts))
