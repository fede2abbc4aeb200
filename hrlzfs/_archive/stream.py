"""An archive's stream, read across the packs that hold it.

Each pack holds the next range of the *data*: blocks, indexes, layouts and bundles, which are found
by their offsets and are never changed. After that it holds the pages that its edit has replaced.
"""

import bisect
from collections.abc import Iterator

from hrlzfs._archive.manifest import Manifest, PageLocation
from hrlzfs._codec.checks import require
from hrlzfs._io.byte_source import ByteSource
from hrlzfs._lru import CacheBudget
from hrlzfs._pack.pack import Pack


class ArchiveStream:
    """Any thread may call. Damage raises MalformedError or OSError."""

    def __init__(
        self, source: ByteSource, budget: CacheBudget, manifest: Manifest, last: Pack
    ) -> None:
        self._source, self._budget, self._earlier = source, budget, manifest.packs
        # Where each pack's data starts, and then where the last one's stream ends.
        self._bounds = [pack.stream_start for pack in manifest.packs]
        self._bounds += manifest.stream_start, manifest.stream_stop
        last.open_stream(manifest.stream_stop - manifest.stream_start, manifest.value_runs)
        self._last, self._last_start = last, manifest.stream_start
        # An earlier pack is opened when it is first read.
        self._packs = {len(manifest.packs): last}

    def __len__(self) -> int:
        """The number of packs."""
        return len(self._earlier) + 1

    def pack(self, number: int) -> Pack:
        if number not in self._packs:
            require(number < len(self), "it names a pack that doesn't exist")
            location = self._earlier[number]
            require(location.trailer.is_possible, "the manifest describes an impossible pack")
            pack = Pack(self._source, self._budget, location.trailer)
            pack.open_stream(location.stream_stop - location.stream_start)
            self._packs.setdefault(number, pack)
        return self._packs[number]

    def read(self, offset: int, size: int) -> bytes:
        """Read a range of the data."""
        if offset >= self._last_start:
            return self._last.read(offset - self._last_start, size)
        require(0 <= offset <= offset + size <= self._bounds[-1], "it lies outside the stream")
        parts = self._parts(offset, offset + size)
        return b"".join(pack.read(start, stop - start) for pack, start, stop in parts)

    def read_page(self, page: PageLocation) -> bytes:
        return self.pack(page.pack).read(page.offset - self._bounds[page.pack], page.size)

    def file_ranges(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """The ranges of the file that hold a range of the data."""
        for pack, low, high in self._parts(max(start, 0), min(stop, self._bounds[-1])):
            yield from pack.file_ranges(low, high)

    def page_ranges(self, page: PageLocation) -> list[tuple[int, int]]:
        """The ranges of the file that hold a page."""
        pack = self.pack(page.pack)
        start = max(page.offset - self._bounds[page.pack], 0)
        return pack.file_ranges(start, start + page.size)

    def _parts(self, start: int, stop: int) -> Iterator[tuple[Pack, int, int]]:
        """Yield each pack that holds some of a range, with that part counted from its start."""
        while start < stop:
            number = bisect.bisect_right(self._bounds, start) - 1
            first, end = self._bounds[number], min(stop, self._bounds[number + 1])
            yield self.pack(number), start - first, end - first
            start = end
