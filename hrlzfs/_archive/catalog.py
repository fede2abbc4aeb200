"""The files of an archive, sorted by name, in pages that decode one at a time."""

import bisect
import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Container, Iterator
from contextlib import AbstractContextManager

from hrlzfs._archive.catalog_page import PAGE_FILES, CatalogPage
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.manifest import Manifest
from hrlzfs._codec.checks import require
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._inputs.paths import folders_of
from hrlzfs._lru import CacheBudget, LruCache

# Roughly the memory that one entry takes in a decoded page.
BYTES_PER_ENTRY = 300
_MOST_CACHED_BYTES = 48 << 20


class Catalog:
    """A sequence of entries, sorted by name. A damaged page raises DamagedArchiveError."""

    def __init__(
        self,
        manifest: Manifest,
        read: Callable[[int, int], bytes],
        checking: Callable[[str], AbstractContextManager[None]],
        budget: CacheBudget,
    ) -> None:
        """`read` reads the stream, and `checking` is the store's method of that name."""
        self._locations = locations = manifest.catalog_pages
        self._manifest = manifest
        self._first_names = [location.first_name for location in locations]
        self._bounds = list(
            itertools.accumulate((location.files for location in locations), initial=0)
        )
        self._read, self._checking = read, checking
        self._budget = budget
        self._pages: LruCache[CatalogPage] = LruCache(
            budget,
            lambda page: BYTES_PER_ENTRY * len(page.names),
            keep=2,
            max_bytes=_MOST_CACHED_BYTES,
        )
        require(
            all(0 < location.files <= PAGE_FILES for location in locations), "a bad catalog page"
        )
        require(self._first_names == sorted(set(self._first_names)), "the catalog is unsorted")

    def __len__(self) -> int:
        return self._bounds[-1]

    def __getitem__(self, index: int) -> Entry:
        if not 0 <= index < len(self):
            raise IndexError(index)
        number = bisect.bisect_right(self._bounds, index) - 1
        return self._page(number).entry(index - self._bounds[number])

    def __iter__(self) -> Iterator[Entry]:
        for number in range(len(self._locations)):
            yield from self.page(number)

    def name(self, index: int) -> bytes:
        number = bisect.bisect_right(self._bounds, index) - 1
        return self._page(number).names[index - self._bounds[number]]

    def page(self, number: int) -> list[Entry]:
        return self._page(number).entries()

    def starting(self, prefix: bytes, skipped: Container[int] = ()) -> list[Entry]:
        """The entries whose names start with `prefix`, except those on the `skipped` pages."""
        found: list[Entry] = []
        first = max(bisect.bisect_right(self._first_names, prefix) - 1, 0)
        for number in range(first, len(self._locations)):
            if self._first_names[number][: len(prefix)] > prefix:
                break
            if number in skipped:
                continue
            page = self._page(number)
            start = bisect.bisect_left(page.names, prefix)
            stop = bisect.bisect_right(page.names, prefix, key=lambda name: name[: len(prefix)])
            is_all = stop - start == len(page.names)
            found += page.entries() if is_all else map(page.entry, range(start, stop))
        return found

    def where(self, is_wanted: Callable[[bytes], object]) -> list[Entry]:
        """The entries whose names pass a test."""
        found: list[Entry] = []
        for page in map(self._page, range(len(self._locations))):
            if any(wanted := list(map(is_wanted, page.names))):
                found += itertools.compress(page.entries(), wanted)
        return found

    def names_starting(self, prefix: bytes) -> list[bytes]:
        names = map(self.name, range(self.lower_bound(prefix), len(self)))
        return list(itertools.takewhile(lambda name: name.startswith(prefix), names))

    def names(self) -> Iterator[bytes]:
        for number in range(len(self._locations)):
            yield from self._page(number).names

    def preloading(self) -> Iterator[Callable[[], None]]:
        """A task for each page that decodes it, or none if the cache can't hold them all."""

        def load(number: int) -> None:
            with contextlib.suppress(DamagedArchiveError):
                self._page(number)

        fits = BYTES_PER_ENTRY * len(self) <= min(self._budget.available, _MOST_CACHED_BYTES)
        count = len(self._locations) if fits else 0
        return (functools.partial(load, number) for number in range(count))

    def lower_bound(self, name: bytes) -> int:
        """The index of the first file whose name is not below `name`."""
        number = bisect.bisect_right(self._first_names, name) - 1
        if number < 0:
            return 0
        return self._bounds[number] + bisect.bisect_left(self._page(number).names, name)

    def find(self, name: bytes) -> int | None:
        """The index of the entry with this name, or None."""
        number = bisect.bisect_right(self._first_names, name) - 1
        names = self._page(number).names if number >= 0 else []
        row = bisect.bisect_left(names, name)
        return self._bounds[number] + row if names[row : row + 1] == [name] else None

    def readable(self) -> tuple[list[Entry], list[str]]:
        """The entries of all sound pages, and a line for each damaged page or impossible name."""
        entries, faults = [], []
        for number in range(len(self._locations)):
            try:
                entries += self.page(number)
            except DamagedArchiveError as error:
                faults.append(str(error))
        # A file and a folder of one name may lie pages apart, so no page can check for this.
        folders = folders_of(entry.name for entry in entries)
        for name in [entry.name for entry in entries if entry.name in folders]:
            try:
                with self._checking(f"the file {os.fsdecode(name)!r}"):
                    require(False, "a folder has the same name")
            except DamagedArchiveError as error:
                faults.append(str(error))
        return [entry for entry in entries if entry.name not in folders], faults

    def _page(self, number: int) -> CatalogPage:
        return self._pages.get_or_make(number, self._decode, number)

    def _decode(self, number: int) -> CatalogPage:
        location = self._locations[number]
        next_name = self._first_names[number + 1] if number + 1 < len(self._locations) else None
        part = f"the list of {location.files} files from {os.fsdecode(location.first_name)!r}"
        with self._checking(part):
            return CatalogPage(
                self._read(location.offset, location.size), location, next_name, self._manifest
            )
