"""Checks a pack's pages, and restores bad ones from its trailer."""

import collections
import itertools
import shlex
import threading
from collections.abc import Iterator
from typing import NamedTuple

from isal.isal_zlib import crc32

from hrlzfs._io.byte_source import REOPEN, ByteSource
from hrlzfs._io.local_file import LocalFile
from hrlzfs._lru import CacheBudget, LruCache
from hrlzfs._pack import erasure_code
from hrlzfs._pack.slots import without_slots
from hrlzfs._pack.trailer import PAGE_BYTES, TABLE_PAGES, Trailer
from hrlzfs._progress import warn

_STEP_PAGES = 256
_PAGE_SLICES = [slice(at * PAGE_BYTES, (at + 1) * PAGE_BYTES) for at in range(TABLE_PAGES)]
# This many tables of checksums, which cover 4 GB, are read on opening and are never evicted.
MOST_KEPT_TABLES = 1024
# A stripe's pages lie all over the file, so only this many pages are ever compared with parity.
_MOST_COMPARED_PAGES = 1 << 16


class Damage(NamedTuple):
    """What a check of every byte of a pack has found."""

    # The numbers of bad pages, and of bad records in the trailer.
    pages: int
    records: int
    # In the file.
    first_offset: int
    is_repairable: bool


class HealingReader:
    """Wraps a ByteSource: checks each page that is read, and restores bad ones from the parity.

    Any thread may call. A failed check raises ArchiveError if the file is being overwritten.
    """

    def __init__(self, source: ByteSource, trailer: Trailer, budget: CacheBudget) -> None:
        self.trailer, self._source = trailer, source
        self._tables: LruCache[memoryview | None] = LruCache(budget, keep=MOST_KEPT_TABLES)
        self._healed_stripes: LruCache[dict[int, bytes]] = LruCache(budget, keep=2)
        # Whoever gets this lock warns of the damage, and never releases it.
        self._first_warning = threading.Lock()
        # By stripe, the source's count of modifications when it last agreed with its parity.
        self._compared: dict[int, int] = {}
        # The numbers of the pages that `read` has given although their checksums fail.
        self.bad_pages: set[int] = set()

    def read(self, offset: int, size: int) -> bytes:
        """Read a range of LMDB's pages, counted from the start of the pack.

        A page that can't be healed is returned as it is, since most of its sectors may be sound.
        """
        first = offset // PAGE_BYTES
        stop = min(-(-(offset + size) // PAGE_BYTES), self.trailer.pages)
        run = self._sound_run(first, stop) or b"".join(self._healed_pages(first, stop))
        if self._source.modifications and self.trailer.salt is None:
            self._compare_with_parity(first, stop)
        skipped = offset % PAGE_BYTES
        return run[skipped : skipped + size]

    def _sound_run(self, first: int, stop: int) -> bytes | None:
        """Read pages that share a table of checksums, quickly. Returns None if any might be bad."""
        number, index = divmod(first, TABLE_PAGES)
        if not 0 < stop - first <= TABLE_PAGES - index or not (table := self._table(number)):
            return None
        run = self._read_raw(first * PAGE_BYTES, (stop - first) * PAGE_BYTES)
        starts = map(self.trailer.checksum_start, range(first, stop))
        # Each on its own: one CRC over the run would miss any sector that was replaced whole.
        found = map(crc32, map(memoryview(run).__getitem__, _PAGE_SLICES), starts)
        return run if list(found) == table[index : index + stop - first].tolist() else None

    def _healed_pages(self, first: int, stop: int) -> Iterator[bytes]:
        for number, page in self._pages(first, stop):
            if not self._is_damaged(number, page):
                if self._table(number // TABLE_PAGES) is None:
                    self._source.require_unchanged()
                yield page
            elif healed := self._healed(number % self.trailer.stripes).get(number):
                if self._first_warning.acquire(blocking=False):
                    warn_of_healing(self._source)
                yield healed
            else:
                self._source.require_unchanged()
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
                if not self._agrees_with_parity(stripe, 0):
                    self._source.require_unchanged()
                self._compared[stripe] = modifications

    def checksums(self) -> list[memoryview | None]:
        """All tables of checksums, with None for each that is lost."""
        return list(map(self._table, range(self.trailer.tables)))

    def damage(self) -> Damage | None:
        """Check every byte of the pack. Returns None if all are as they were written."""
        trailer = self.trailer
        lost: collections.Counter[int] = collections.Counter()
        first_bad = trailer.pages
        for number, page in self._pages(0, trailer.pages):
            if self._is_damaged(number, page):
                lost[number % trailer.stripes] += 1
                first_bad = min(first_bad, number)
        records = range(trailer.records)
        bad = [record for record in records if trailer.content(self._read_raw, record) is None]
        if not (lost or bad):
            return None
        offset = trailer.start + (first_bad * PAGE_BYTES if lost else trailer.place(bad[0])[0])
        is_repairable = all(len(self._healed(one)) == count for one, count in lost.items()) and (
            all(self.checksums())
            or all(self._agrees_with_parity(one, lost[one]) for one in range(trailer.stripes))
        )
        return Damage(lost.total(), len(bad), offset, is_repairable)

    def _agrees_with_parity(self, stripe: int, lost: int) -> bool:
        """Whether a stripe matches parity that is left over after healing `lost` of its pages.

        This can stand in for the pages' checksums where those are lost.
        """
        stored = [
            self.trailer.content(self._read_raw, one) for one in self.trailer.parity_of(stripe)
        ]
        if len(stored) - stored.count(None) <= lost:
            return False
        pages = [next(self._healed_pages(one, one + 1)) for one in self.trailer.pages_of(stripe)]
        parity = erasure_code.parity_of(pages, self.trailer.parity_per_stripe)
        return all(old in (None, new) for old, new in zip(stored, parity, strict=True))

    def _pages(self, first: int, stop: int) -> Iterator[tuple[int, bytes]]:
        for start in range(first, stop, _STEP_PAGES):
            count = min(_STEP_PAGES, stop - start)
            run = self._read_raw(start * PAGE_BYTES, count * PAGE_BYTES)
            for index in range(count):
                yield start + index, run[index * PAGE_BYTES : (index + 1) * PAGE_BYTES]

    def _read_raw(self, offset: int, size: int) -> bytes:
        """Read a range of the pack as its checksums see it."""
        offset += self.trailer.start
        data = read_despite_errors(self._source, offset, size)
        return data if self.trailer.salt is None else without_slots(data, offset)

    def _is_damaged(self, number: int, page: bytes) -> bool:
        """Whether a page is short or fails its checksum. One whose checksum is lost passes."""
        table = self._table(number // TABLE_PAGES)
        return len(page) < PAGE_BYTES or (
            table is not None
            and crc32(page, self.trailer.checksum_start(number)) != table[number % TABLE_PAGES]
        )

    def _table(self, table: int) -> memoryview | None:
        """The checksums of TABLE_PAGES pages, or None if both copies are lost."""
        return self._tables.get_or_make(table, self._read_table, table)

    def _healed(self, stripe: int) -> dict[int, bytes]:
        return self._healed_stripes.get_or_make(stripe, self._heal, stripe)

    def _read_table(self, table: int) -> memoryview | None:
        copies = (self.trailer.content(self._read_raw, one) for one in self.trailer.copies(table))
        content = next(filter(None, copies), None)
        return memoryview(content).cast("I") if content else None

    def _heal(self, stripe: int) -> dict[int, bytes]:
        """Restore a stripe's damaged pages, by number. There are none if too many are lost."""
        trailer = self.trailer
        if not trailer.parity_per_stripe:
            return {}
        numbers, records = trailer.pages_of(stripe), trailer.parity_of(stripe)
        places = [(number * PAGE_BYTES, PAGE_BYTES) for number in numbers]
        others = map(trailer.place, records)
        self._source.prefetch(
            [(trailer.start + at, trailer.start + at + size) for at, size in [*places, *others]],
            exactly=True,
        )
        pages = (self._read_raw(*place) for place in places)
        members = [
            None if self._is_damaged(number, page) else page
            for number, page in zip(numbers, pages, strict=True)
        ]
        members += [trailer.content(self._read_raw, record) for record in records]
        if members.count(None) > trailer.parity_per_stripe:
            self._source.require_unchanged()  # Or this failure would outlast an overwrite.
            return {}
        restored = erasure_code.restored(members, trailer.parity_per_stripe)
        return {
            number: page
            for number, old, page in zip(numbers, members, restored, strict=False)
            if old is None and not self._is_damaged(number, page)
        }


def repair_command(source: ByteSource) -> str:
    """The command that repairs an archive, for a message."""
    if isinstance(source, LocalFile):
        return f"`hrlzfs repair {shlex.quote(source.name)}`"
    return "`hrlzfs repair` on a local copy"


def warn_of_healing(source: ByteSource) -> None:
    cause, advice = "is damaged", f"run {repair_command(source)}"
    if source.modifications:
        # An overwrite that has only begun looks like this too.
        cause = "has been written to since it was opened"
        advice = f"if you are replacing it, {REOPEN}, and otherwise {advice}"
    warn(f"{source.name} {cause}, and is being healed in memory; {advice}")


def read_despite_errors(source: ByteSource, offset: int, size: int) -> bytes:
    """Read a range, with zeros in place of the pages that the disk refuses to give."""
    try:
        return source.read(offset, size)
    except OSError:
        head = PAGE_BYTES - offset % PAGE_BYTES
        if size <= head:
            return bytes(size)
    cuts = [offset, *range(offset + head, offset + size, PAGE_BYTES), offset + size]
    return b"".join(read_despite_errors(source, a, b - a) for a, b in itertools.pairwise(cuts))
