"""Reads files that are stored as chunks."""

import bisect
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hrlzfs._archive import bundles
from hrlzfs._archive.bundles import BundleLocation, Chunk, ChunkTable
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._codec.checks import require
from hrlzfs._kernels.arrays import Bytes
from hrlzfs._lru import CacheBudget, LruCache
from hrlzfs._read.work_limit import BYTES_PER_STEP, WorkLimit

# Linux reads a chunk through a mount in several pieces, and a few files may be read at once.
_EXPANDED_BYTES = 8 << 20
_TABLE_BYTES, _BYTES_PER_CHUNK = 8 << 20, 250

# Expands tokens into text, whose size in bytes is the second argument.
Expand = Callable[[memoryview, int], Bytes]


class _FileChunks(NamedTuple):
    chunks: list[Chunk]
    starts: list[int]


class ChunkReader:
    """Decompresses bundles and expands chunks, on any thread. Raises MalformedError on damage."""

    def __init__(self, store: ArchiveStore, budget: CacheBudget) -> None:
        self._store = store
        self._table = ChunkTable(store.manifest.chunk_pages, store.read, budget)
        self._files: LruCache[_FileChunks] = LruCache(
            budget,
            lambda found: _BYTES_PER_CHUNK * (len(found.chunks) + 1),
            keep=2,
            max_bytes=_TABLE_BYTES,
        )
        self._bundles: LruCache[memoryview] = LruCache(budget, keep=2)
        self._expanded: LruCache[memoryview] = LruCache(budget, keep=2, max_bytes=_EXPANDED_BYTES)

    def chunks(self, entry: Entry) -> list[Chunk]:
        return self._file_chunks(entry).chunks

    def read(
        self, entry: Entry, start: int, stop: int, expand: Expand, work_limit: WorkLimit
    ) -> bytes:
        """Bytes [start, stop) of a file. `stop` must not exceed the file's size."""
        chunks, starts = self._file_chunks(entry)
        parts = []
        while start < stop:
            index = bisect.bisect_right(starts, start) - 1
            work_limit.allow(chunks[index].size)
            whole = self._chunk_bytes(chunks[index], (entry.name, index), expand, work_limit)
            parts.append(whole[start - starts[index] : stop - starts[index]])
            start = starts[index + 1]
        return b"".join(parts)

    def stored(self, chunk: Chunk, work_limit: WorkLimit | None = None) -> memoryview:
        """A chunk as its bundle holds it, which may be as tokens."""
        data = self.bundle(chunk.bundle, False, work_limit)[
            chunk.start : chunk.start + chunk.length
        ]
        require(len(data) == chunk.length, "a chunk lies outside its bundle")
        return data

    def bundle(
        self, location: BundleLocation, is_base: bool = False, work_limit: WorkLimit | None = None
    ) -> memoryview:
        """A bundle's decompressed content. One that `is_base` may have no base of its own."""
        content = self._bundles.get((location, True))
        if content is None and not is_base:
            content = self._bundles.get((location, False))
        if content is not None:
            return content
        require(location.size <= 2 * bundles.MAX_BUNDLE_BYTES, "a bundle has an impossible size")
        stored = self._store.read(*location)
        base = bundles.base_of(stored)
        require(not (base and is_base), "a bundle's base has a base")
        return self._bundles.get_or_make(
            (location, base is None), self._decompress, stored, base, work_limit
        )

    def _decompress(
        self, stored: bytes, base: BundleLocation | None, work_limit: WorkLimit | None
    ) -> memoryview:
        dictionary = self.bundle(base, True, work_limit) if base else memoryview(b"")
        content = bundles.decompress(stored, dictionary, _allocate)
        if work_limit:
            work_limit.spend((len(stored) + len(content)) // BYTES_PER_STEP)
        return content

    def _file_chunks(self, entry: Entry) -> _FileChunks:
        return self._files.get_or_make(entry.name, self._list_chunks, entry)

    def _list_chunks(self, entry: Entry) -> _FileChunks:
        chunks = self._table.range(entry.first_chunk, entry.chunks)
        starts = list(itertools.accumulate((chunk.size for chunk in chunks), initial=0))
        require(starts[-1] == entry.size, "its chunks don't add up")
        return _FileChunks(chunks, starts)

    def _chunk_bytes(
        self, chunk: Chunk, key: object, expand: Expand, work_limit: WorkLimit
    ) -> memoryview:
        if not chunk.is_tokens:
            require(chunk.length == chunk.size, "its chunks don't add up")
            return self.stored(chunk, work_limit)
        return self._expanded.get_or_make(key, self._expand, chunk, expand, work_limit)

    def _expand(self, chunk: Chunk, expand: Expand, work_limit: WorkLimit) -> memoryview:
        work_limit.spend(chunk.length // BYTES_PER_STEP)
        return expand(self.stored(chunk, work_limit), chunk.size).data


def _allocate(size: int) -> memoryview:
    # numpy gives a large array huge pages, which cost far less to touch than small ones.
    return np.empty(size, np.uint8).data
