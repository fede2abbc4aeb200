"""The files of an archive, sorted by name, in pages that decode one at a time."""

import bisect
import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import AbstractContextManager

from hrlzfs._archive.catalog_page import PAGE_FILES, CatalogPage
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.manifest import Manifest, PageLocation
from hrlzfs._codec.checks import require
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._inputs.paths import folders_of
from hrlzfs._lru import CacheBudget, LruCache

# Roughly the memory that one entry takes in a decoded page.
BYTES_PER_ENTRY = 300
_MOST_CACHED_BYTES = 48 << 20


Checking = Callable[[str], AbstractContextManager[None]]


class _ListedPage:
    """A page of entries that are in memory already."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._entries, self.names = entries, [entry.name for entry in entries]

    def entry(self, row: int) -> Entry:
        return self._entries[row]

    def entries(self) -> list[Entry]:
        return list(self._entries)


class Catalog:
    """A sequence of entries, sorted by name. A damaged page raises DamagedArchiveError."""

    def __init__(
        self,
        pages: Sequence[tuple[bytes, int]],
        load: Callable[[int], CatalogPage | _ListedPage],
        checking: Checking,
        budget: CacheBudget,
    ) -> None:
        """`pages` has each page's first name and number of entries, and `load` decodes a page.

        `checking` is the store's method of that name.
        """
        self.page_count = len(pages)
        self._first_names = [first_name for first_name, _ in pages]
        self._bounds = list(itertools.accumulate((files for _, files in pages), initial=0))
        self._load, self._checking, self._budget = load, checking, budget
        self._pages: LruCache[CatalogPage | _ListedPage] = LruCache(
            budget,
            lambda page: BYTES_PER_ENTRY * len(page.names),
            keep=2,
            max_bytes=_MOST_CACHED_BYTES,
        )
        # With its range of indexes. Listing a folder asks for one entry after another.
        self._latest_page: tuple[int, int, CatalogPage | _ListedPage] = 0, 0, _ListedPage(())
        require(all(0 < files <= PAGE_FILES for _, files in pages), "a bad catalog page")
        require(self._first_names == sorted(set(self._first_names)), "the catalog is unsorted")

    def __len__(self) -> int:
        return self._bounds[-1]

    def __getitem__(self, index: int) -> Entry:
        start, stop, page = self._latest_page
        if not start <= index < stop:
            if not 0 <= index < len(self):
                raise IndexError(index)
            number = bisect.bisect_right(self._bounds, index) - 1
            start, stop, page = self._bounds[number], self._bounds[number + 1], self._page(number)
            self._latest_page = start, stop, page
        return page.entry(index - start)

    def __iter__(self) -> Iterator[Entry]:
        for number in range(self.page_count):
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
        for number in range(first, self.page_count):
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
        for page in map(self._page, range(self.page_count)):
            if any(wanted := list(map(is_wanted, page.names))):
                found += itertools.compress(page.entries(), wanted)
        return found

    def names_starting(self, prefix: bytes) -> list[bytes]:
        names = map(self.name, range(self.lower_bound(prefix), len(self)))
        return list(itertools.takewhile(lambda name: name.startswith(prefix), names))

    def has_prefix(self, prefix: bytes) -> bool:
        """Whether any name starts so."""
        index = self.lower_bound(prefix)
        return index < len(self) and self.name(index).startswith(prefix)

    def names(self) -> Iterator[bytes]:
        for number in range(self.page_count):
            yield from self._page(number).names

    def preloading(self) -> Iterator[Callable[[], None]]:
        """A task for each page that decodes it, or none if the cache can't hold them all."""

        def load(number: int) -> None:
            with contextlib.suppress(DamagedArchiveError):
                self._page(number)

        fits = BYTES_PER_ENTRY * len(self) <= min(self._budget.available, _MOST_CACHED_BYTES)
        count = self.page_count if fits else 0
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
        for number in range(self.page_count):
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

    def _page(self, number: int) -> CatalogPage | _ListedPage:
        return self._pages.get_or_make(number, self._load, number)


def stored_catalog(
    manifest: Manifest,
    read_page: Callable[[PageLocation], bytes],
    checking: Checking,
    budget: CacheBudget,
) -> Catalog:
    """The catalog that a manifest lists. Raises MalformedError if that list is impossible."""
    locations = manifest.catalog_pages

    def load(number: int) -> CatalogPage:
        first_name, files, place = locations[number]
        with checking(f"the list of {files} files from {os.fsdecode(first_name)!r}"):
            page = CatalogPage(read_page(place), files, manifest)
            is_last = number + 1 == len(locations)
            is_before_next = is_last or page.names[-1] < locations[number + 1].first_name
            require(page.names[0] == first_name and is_before_next, "its names are out of order")
            return page

    return Catalog([location[:2] for location in locations], load, checking, budget)


def listed_catalog(entries: Sequence[Entry], checking: Checking, budget: CacheBudget) -> Catalog:
    """A catalog of entries that are sorted by name."""
    pages = [entries[start : start + PAGE_FILES] for start in range(0, len(entries), PAGE_FILES)]
    firsts = [(page[0].name, len(page)) for page in pages]
    return Catalog(firsts, lambda number: _ListedPage(pages[number]), checking, budget)
