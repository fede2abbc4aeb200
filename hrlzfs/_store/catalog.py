"""The files of an archive, sorted by name, in pages that decode one at a time."""

import bisect
import functools
import itertools
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

from hrlzfs._codec.columns import from_steps, pack_columns, require, to_steps, unpack_columns
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._limits import MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_NAME_PART_BYTES, MAX_NESTING
from hrlzfs._store.manifest import Manifest, PagePlace

PAGE_FILES = 1024
_CACHED_PAGES = 512
_MAX_PAGE_BYTES = 1 << 28
_NANOSECONDS = 10**9
# These keep the step between any two files within its column, whatever `add` puts between them.
_MAX_SECONDS, _MAX_LAYOUT_SIZE, _MAX_LAYOUT_SLOT = 1 << 53, 1 << 31, 1023
# Bytes per value of: shared prefix, size, seconds, nanoseconds, records, checksum,
# layout offset, layout size, layout slot, node count, nodes.
_WIDTHS = (2, 6, 7, 4, 5, 4, 7, 5, 2, 4, 5)


class Entry(NamedTuple):
    name: bytes
    size: int
    mtime_ns: int
    records: int
    checksum: int
    # The layout page's place in the stream, and which of its files this is.
    layout_offset: int
    layout_size: int
    layout_slot: int
    nodes: tuple[int, ...]


def encode_page(entries: Sequence[Entry]) -> bytes:
    names, sizes, mtimes, records, checksums, *layouts, nodes = zip(*entries, strict=True)
    # A tar file can state any time.
    farthest = _MAX_SECONDS * _NANOSECONDS
    times = [max(-farthest, min(mtime, farthest)) for mtime in mtimes]
    pairs = itertools.pairwise([b"", *names])
    shared = [len(os.path.commonprefix(pair)) for pair in pairs]  # noqa: RUF071
    columns = [
        shared,
        sizes,
        to_steps(mtime // _NANOSECONDS for mtime in times),
        [mtime % _NANOSECONDS for mtime in times],
        records,
        checksums,
        *map(to_steps, layouts),
        [len(own) for own in nodes],
        list(itertools.chain.from_iterable(nodes)),
    ]
    suffixes = b"\0".join(name[count:] for name, count in zip(names, shared, strict=True))
    return pack_columns(suffixes, columns, _WIDTHS)


class _Page:
    def __init__(self, frame: bytes, place: PagePlace, next_name: bytes | None, kept: int) -> None:
        text, (*columns, self._nodes) = unpack_columns(frame, _WIDTHS, _MAX_PAGE_BYTES)
        suffixes = text.split(b"\0", PAGE_FILES)
        require({len(suffixes), *map(len, columns)} == {place.files}, "its columns disagree")
        shared, sizes, seconds, nanoseconds, records, checksums, *layouts, counts = columns
        self._node_bounds = list(itertools.accumulate(counts, initial=0))
        require(self._node_bounds[-1] == len(self._nodes), "its columns disagree")
        require(max(sizes) <= MAX_FILE_BYTES, "a file is impossibly large")
        self.names = []
        name = b""
        for count, suffix in zip(shared, suffixes, strict=True):
            before, name = name, name[:count] + suffix
            if not before < name or len(name) > MAX_NAME_BYTES:
                require(False, "its names are out of order or too long")
            self.names.append(name)
        require(self.names[0] == place.first_name, "its names are out of order")
        require(next_name is None or name < next_name, "its names are out of order")
        require(_all_safe(self.names), "a name would leave its folder or is too long")
        self._seconds, self._nanoseconds = from_steps(seconds), nanoseconds
        require(max(map(abs, self._seconds)) <= _MAX_SECONDS, "a time is impossible")
        offsets, lengths, slots = places = list(map(from_steps, layouts))
        require(
            min(map(min, places)) >= 0
            and max(lengths) <= _MAX_LAYOUT_SIZE
            and max(slots) <= _MAX_LAYOUT_SLOT
            # `add` would drop a layout that lay beyond the bytes it keeps.
            and max(map(operator.add, offsets, lengths)) <= kept,
            "a layout's place is impossible",
        )
        self._sizes = sizes
        self._rest = [records, checksums, *places]

    def entry(self, row: int) -> Entry:
        mtime_ns = self._seconds[row] * _NANOSECONDS + self._nanoseconds[row]
        nodes = tuple(self._nodes[self._node_bounds[row] : self._node_bounds[row + 1]])
        rest = [column[row] for column in self._rest]
        return Entry._make((self.names[row], self._sizes[row], mtime_ns, *rest, nodes))


def _all_safe(names: list[bytes]) -> bool:
    joined = b"/".join(names)
    parts = set(joined.split(b"/"))
    return (
        b"\0" not in joined
        and parts.isdisjoint((b"", b".", b".."))
        and max(map(len, parts)) <= MAX_NAME_PART_BYTES
        and all(name.count(b"/") < MAX_NESTING for name in names if len(name) > MAX_NESTING)
    )


def _folders_of(names: Iterable[bytes]) -> set[bytes]:
    folders: set[bytes] = set()
    for name in names:
        while (name := name.rpartition(b"/")[0]) and name not in folders:
            folders.add(name)
    return folders


class Catalog:
    def __init__(
        self,
        manifest: Manifest,
        read: Callable[[int, int], bytes],
        checking: Callable[[str], AbstractContextManager[None]],
    ) -> None:
        self._places = places = manifest.pages
        self._offset = manifest.catalog_offset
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
            yield from self._entries(number)

    def names(self) -> Iterator[bytes]:
        for number in range(len(self._places)):
            yield from self._page(number).names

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
                entries += self._entries(number)
            except DamagedArchiveError as error:
                faults.append(str(error))
        # A file and a folder of one name may lie pages apart, so no page can check for this.
        folders = _folders_of(entry.name for entry in entries)
        for name in [entry.name for entry in entries if entry.name in folders]:
            try:
                with self._checking(f"the file {os.fsdecode(name)!r}"):
                    require(False, "a folder has the same name")
            except DamagedArchiveError as error:
                faults.append(str(error))
        return [entry for entry in entries if entry.name not in folders], faults

    def _entries(self, number: int) -> list[Entry]:
        return list(map(self._page(number).entry, range(self._places[number].files)))

    def _decode(self, number: int) -> _Page:
        place = self._places[number]
        next_name = self._first_names[number + 1] if number + 1 < len(self._places) else None
        part = f"the list of {place.files} files from {os.fsdecode(place.first_name)!r}"
        with self._checking(part):
            return _Page(self._read(place.offset, place.size), place, next_name, self._offset)
