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

from hrlzfs._io.byte_source import ByteSource
from hrlzfs._pack import erasure_code
from hrlzfs._pack.lmdb_reader import find_trees
from hrlzfs._pack.trailer import PAGE_BYTES, TABLE_PAGES, Trailer, find_trailer

_STEP_PAGES = 256
_PAGE_SLICES = [slice(at * PAGE_BYTES, (at + 1) * PAGE_BYTES) for at in range(TABLE_PAGES)]
_CACHED_TABLES, _CACHED_PAGES = 4096, 8192
# A stripe's pages lie all over the file, so only this many pages are ever compared with parity.
_MOST_COMPARED_PAGES = 1 << 16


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
        parity = (
            erasure_code.parity_of(pages, trailer.parity_per_stripe)
            if trailer.parity_per_stripe
            else []
        )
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

    def __init__(
        self,
        source: ByteSource,
        trailer: Trailer,
        on_healing: Callable[[], None],
        require_unchanged: Callable[[], None],
    ) -> None:
        """`require_unchanged` raises if a failed check may be the work of an overwrite."""
        self.trailer, self._source, self._on_healing = trailer, source, on_healing
        self._require_unchanged = require_unchanged
        self._table = functools.lru_cache(_CACHED_TABLES)(self._read_table)
        self._healed = functools.lru_cache(_CACHED_PAGES // max(trailer.parity_per_stripe, 1))(
            self._heal
        )
        self._quiet = threading.Lock()
        # By stripe, the source's count of modifications when it last agreed with its parity.
        self._compared: dict[int, int] = {}
        # The numbers of the pages that `read` has given although their checksums fail.
        self.bad_pages: set[int] = set()

    def read(self, offset: int, size: int) -> bytes:
        """A page that can't be healed comes as it is, since most of it may still be of use."""
        first = offset // PAGE_BYTES
        stop = min(-(-(offset + size) // PAGE_BYTES), self.trailer.pages)
        run = self._sound_run(first, stop) or b"".join(self._healed_pages(first, stop))
        if self._source.modifications:
            self._compare_with_parity(first, stop)
        skipped = offset % PAGE_BYTES
        return run[skipped : skipped + size]

    def _sound_run(self, first: int, stop: int) -> bytes | None:
        """The quick way to pages that share a table of checksums. None if any might be bad."""
        number, index = divmod(first, TABLE_PAGES)
        if not 0 < stop - first <= TABLE_PAGES - index or not (table := self._table(number)):
            return None
        run = self._raw(first * PAGE_BYTES, (stop - first) * PAGE_BYTES)
        # Each on its own: one CRC over the run would miss any sector that was replaced whole.
        found = map(crc32, map(memoryview(run).__getitem__, _PAGE_SLICES), range(first, stop))
        return run if list(found) == table[index : index + stop - first].tolist() else None

    def _healed_pages(self, first: int, stop: int) -> Iterator[bytes]:
        for number, page in self._pages(first, stop):
            if not self._is_damaged(number, page):
                if self._table(number // TABLE_PAGES) is None:
                    self._require_unchanged()
                yield page
            elif healed := self._healed(number % self.trailer.stripes).get(number):
                if self._quiet.acquire(blocking=False):
                    self._on_healing()
                yield healed
            else:
                self._require_unchanged()
                self.bad_pages.add(number)
                yield page.ljust(PAGE_BYTES, b"\0")

    def _compare_with_parity(self, first: int, stop: int) -> None:
        """Tell `touch` from an unfinished overwrite with an archive that is nearly the same.

        A sector ends in its own CRC, so a page's CRC stays the same if a sector that lies wholly
        in it is replaced. The parity doesn't.
        """
        trailer, modifications = self.trailer, self._source.modifications
        if not trailer.parity_per_stripe or trailer.pages > _MOST_COMPARED_PAGES:
            return
        for stripe in {number % trailer.stripes for number in range(first, stop)}:
            if self._compared.get(stripe) != modifications:
                if not self._is_vouched_for(stripe, 0):
                    self._require_unchanged()
                self._compared[stripe] = modifications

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
        pages = [next(self._healed_pages(one, one + 1)) for one in self.trailer.pages_of(stripe)]
        parity = erasure_code.parity_of(pages, self.trailer.parity_per_stripe)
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
        if not trailer.parity_per_stripe:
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
        if members.count(None) > trailer.parity_per_stripe:
            self._require_unchanged()  # Or the failure would be remembered after an overwrite.
            return {}
        restored = erasure_code.restored(members, trailer.parity_per_stripe)
        return {
            number: page
            for number, old, page in zip(numbers, members, restored, strict=False)
            if old is None and not self._is_damaged(number, page)
        }


def trailer_in(source: ByteSource) -> Trailer | None:
    read = functools.partial(_salvaged, source)
    return find_trailer(read, source.facts().size, (tree.file_bytes for tree in find_trees(read)))


def _salvaged(source: ByteSource, offset: int, size: int) -> bytes:
    """With zeros for the pages that the disk refuses to give."""
    try:
        return source.read(offset, size)
    except OSError:
        head = PAGE_BYTES - offset % PAGE_BYTES
        if size <= head:
            return bytes(size)
    cuts = [offset, *range(offset + head, offset + size, PAGE_BYTES), offset + size]
    return b"".join(_salvaged(source, a, b - a) for a, b in itertools.pairwise(cuts))
