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
from hrlzfs._inputs.paths import folders_of as folders_of

_CACHED_PAGES = 256


class Catalog:
    def __init__(
        self,
        manifest: Manifest,
        read: Callable[[int, int], bytes],
        checking: Callable[[str], AbstractContextManager[None]],
    ) -> None:
        self._places = places = manifest.catalog_pages
        self._manifest = manifest
        self._first_names = [place.first_name for place in places]
        self._bounds = list(itertools.accumulate((place.files for place in places), initial=0))
        self._read, self._checking = read, checking
        self._page = functools.lru_cache(_CACHED_PAGES)(self._decode)
        require(all(0 < place.files <= PAGE_FILES for place in places), "a bad catalog page")
        require(self._first_names == sorted(set(self._first_names)), "the catalog is unsorted")

    def __len__(self) -> int:
        return self._bounds[-1]

    def __getitem__(self, index: int) -> Entry:
        if not 0 <= index < len(self):
            raise IndexError(index)
        number = bisect.bisect_right(self._bounds, index) - 1
        return self._page(number).entry(index - self._bounds[number])

    def __iter__(self) -> Iterator[Entry]:
        for number in range(len(self._places)):
            yield from self.page(number)

    def name(self, index: int) -> bytes:
        number = bisect.bisect_right(self._bounds, index) - 1
        return self._page(number).names[index - self._bounds[number]]

    def page(self, number: int) -> list[Entry]:
        return self._page(number).entries()

    def starting(self, prefix: bytes, skipped: Container[int] = ()) -> list[Entry]:
        """The entries whose names start so, less those of the `skipped` pages."""
        found: list[Entry] = []
        first = max(bisect.bisect_right(self._first_names, prefix) - 1, 0)
        for number in range(first, len(self._places)):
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
        for page in map(self._page, range(len(self._places))):
            if any(wanted := list(map(is_wanted, page.names))):
                found += itertools.compress(page.entries(), wanted)
        return found

    def names_starting(self, prefix: bytes) -> list[bytes]:
        names = map(self.name, range(self.lower_bound(prefix), len(self)))
        return list(itertools.takewhile(lambda name: name.startswith(prefix), names))

    def names(self) -> Iterator[bytes]:
        for number in range(len(self._places)):
            yield from self._page(number).names

    def preloading(self) -> Iterator[Callable[[], None]]:
        """A task for each page that decodes it, if all can be kept."""

        def load(number: int) -> None:
            with contextlib.suppress(DamagedArchiveError):
                self._page(number)

        count = len(self._places) * (len(self._places) <= _CACHED_PAGES)
        return (functools.partial(load, number) for number in range(count))

    def lower_bound(self, name: bytes) -> int:
        """The index of the first file whose name is not below `name`."""
        number = bisect.bisect_right(self._first_names, name) - 1
        if number < 0:
            return 0
        return self._bounds[number] + bisect.bisect_left(self._page(number).names, name)

    def find(self, name: bytes) -> int | None:
        number = bisect.bisect_right(self._first_names, name) - 1
        names = self._page(number).names if number >= 0 else []
        row = bisect.bisect_left(names, name)
        return self._bounds[number] + row if names[row : row + 1] == [name] else None

    def readable(self) -> tuple[list[Entry], list[str]]:
        """The entries of all sound pages, and a line for each damaged page or impossible name."""
        entries, faults = [], []
        for number in range(len(self._places)):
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

    def _decode(self, number: int) -> CatalogPage:
        place = self._places[number]
        next_name = self._first_names[number + 1] if number + 1 < len(self._places) else None
        part = f"the list of {place.files} files from {os.fsdecode(place.first_name)!r}"
        with self._checking(part):
            return CatalogPage(
                self._read(place.offset, place.size), place, next_name, self._manifest
            )
