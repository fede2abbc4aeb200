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

# The kernel asks for a chunk in several pieces, and a few files may be read at once.
_EXPANDED_BYTES = 8 << 20
_TABLE_BYTES, _BYTES_PER_CHUNK = 8 << 20, 250

# Gives the text of some tokens, and is told its size.
Expand = Callable[[memoryview, int], Bytes]


class _Chunks(NamedTuple):
    chunks: list[Chunk]
    starts: list[int]


class ChunkReader:
    """Any thread may call. Raises MalformedError on damage."""

    def __init__(self, store: ArchiveStore, budget: CacheBudget) -> None:
        self._store = store
        self._table = ChunkTable(store.manifest.chunk_pages, store.read)
        self._files: LruCache[_Chunks] = LruCache(
            budget,
            lambda found: _BYTES_PER_CHUNK * (len(found.chunks) + 1),
            keep=2,
            max_bytes=_TABLE_BYTES,
        )
        self._bundles: LruCache[memoryview] = LruCache(budget, keep=2)
        self._expanded: LruCache[memoryview] = LruCache(budget, keep=2, max_bytes=_EXPANDED_BYTES)

    def chunks(self, entry: Entry) -> list[Chunk]:
        return self._of(entry).chunks

    def read(self, entry: Entry, start: int, stop: int, expand: Expand, effort: WorkLimit) -> bytes:
        chunks, starts = self._of(entry)
        parts = []
        while start < stop:
            index = bisect.bisect_right(starts, start) - 1
            effort.allow(chunks[index].size)
            whole = self._text(chunks[index], (entry.name, index), expand, effort)
            parts.append(whole[start - starts[index] : stop - starts[index]])
            start = starts[index + 1]
        return b"".join(parts)

    def stored(self, chunk: Chunk, effort: WorkLimit | None = None) -> memoryview:
        data = self.bundle(chunk.bundle, False, effort)[chunk.start : chunk.start + chunk.length]
        require(len(data) == chunk.length, "a chunk lies outside its bundle")
        return data

    def bundle(
        self, place: BundleLocation, is_base: bool = False, effort: WorkLimit | None = None
    ) -> memoryview:
        content = self._bundles.get((place, True))
        if content is None and not is_base:
            content = self._bundles.get((place, False))
        if content is not None:
            return content
        require(place.size <= 2 * bundles.MAX_BUNDLE_BYTES, "a bundle has an impossible size")
        stored = self._store.read(*place)
        base = bundles.base_of(stored)
        require(not (base and is_base), "a bundle's base has a base")
        return self._bundles.get_or_make(
            (place, base is None), self._decompress, stored, base, effort
        )

    def _decompress(
        self, stored: bytes, base: BundleLocation | None, effort: WorkLimit | None
    ) -> memoryview:
        dictionary = self.bundle(base, True, effort) if base else memoryview(b"")
        content = bundles.decompress(stored, dictionary, _room)
        if effort:
            effort.spend((len(stored) + len(content)) // BYTES_PER_STEP)
        return content

    def _of(self, entry: Entry) -> _Chunks:
        return self._files.get_or_make(entry.name, self._list_chunks, entry)

    def _list_chunks(self, entry: Entry) -> _Chunks:
        chunks = self._table.range(entry.first_chunk, entry.chunks)
        starts = list(itertools.accumulate((chunk.size for chunk in chunks), initial=0))
        require(starts[-1] == entry.size, "its chunks don't add up")
        return _Chunks(chunks, starts)

    def _text(self, chunk: Chunk, key: object, expand: Expand, effort: WorkLimit) -> memoryview:
        if not chunk.is_tokens:
            require(chunk.length == chunk.size, "its chunks don't add up")
            return self.stored(chunk, effort)
        return self._expanded.get_or_make(key, self._expand, chunk, expand, effort)

    def _expand(self, chunk: Chunk, expand: Expand, effort: WorkLimit) -> memoryview:
        effort.spend(chunk.length // BYTES_PER_STEP)
        return expand(self.stored(chunk, effort), chunk.size).data


def _room(size: int) -> memoryview:
    # numpy gives a large array huge pages, which cost far less to touch than small ones.
    return np.empty(size, np.uint8).data
