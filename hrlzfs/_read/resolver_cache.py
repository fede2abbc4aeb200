"""What all the threads that read one archive's bases share."""

import contextlib
import threading
from typing import NamedTuple

import numpy as np

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._codec.block_reader import SectionInfo
from hrlzfs._codec.checks import require
from hrlzfs._codec.literals import codon_weights
from hrlzfs._codec.rans import RansTables, tables_from
from hrlzfs._codec.sites import Sites
from hrlzfs._codec.table_inheritance import with_inherited
from hrlzfs._kernels.arrays import Ints, offsets
from hrlzfs._lru import CacheBudget, LruCache
from hrlzfs._read.copy_resolution import TILE_BITS, TILE_WORDS, Cache
from hrlzfs._read.ring_buffer import new_ring
from hrlzfs._read.sections import Sections

# A section's decoded index and tables take about so much, and so much more for each node.
_BYTES_PER_SECTION = 3 << 19
_BYTES_PER_NODE = 160
_MAX_SECTIONS_SHARE_BYTES = 48 << 20
_USUAL_CHUNK_BYTES = 1 << 20
_SMALL_CACHE_BYTES = 4 << 20
# Decoded, most blocks take less than the first of these, and few less than the second.
_AMPLE_BLOCK_BYTES, _SMALL_BLOCK_WORDS = 24 << 10, 400


class Blocks(NamedTuple):
    """All that it takes to decode a section's blocks."""

    tables: RansTables
    info: SectionInfo
    # Each block's position and its offset in the stream, then the section's ends.
    starts: Ints
    offsets: Ints
    first_block: int


class ResolverCache:
    def __init__(
        self, store: ArchiveStore, budget: CacheBudget, sections: Sections | None = None
    ) -> None:
        self.store, self.sections = store, sections or Sections(store, budget)
        counts = [place.blocks for place in self.sections.places]
        self._first_blocks = offsets(counts).tolist()
        blocks, tiles = sum(counts), (self.sections.starts[-1] >> TILE_BITS) + 1
        for_blocks, for_tiles = _ring_sizes(store, budget.size, blocks, tiles)
        self.holds_all_blocks = for_blocks >= _AMPLE_BLOCK_BYTES * blocks // 2
        self.rings = Cache(
            np.repeat(np.array(self.sections.starts[:-1], np.int64), counts),
            new_ring(for_blocks, blocks, _SMALL_BLOCK_WORDS),
            new_ring(for_tiles, 2 * tiles, TILE_WORDS),
            tiles,
        )
        budget.reserve("ring buffers", for_blocks + for_tiles)
        self._loaded: LruCache[Blocks] = LruCache(budget, keep=2)
        self._gate, self._passes = threading.Lock(), list[threading.Lock]()

    def new_pass(self) -> threading.Lock:
        """A thread holds its own while a kernel of its uses the rings."""
        with self._gate:
            self._passes.append(threading.Lock())
            return self._passes[-1]

    def make_room(self) -> None:
        """For between kernels, with no pass held."""
        for ring in self.rings.blocks, self.rings.tiles:
            if ring.is_crowded():
                with self._alone():
                    ring.make_room()

    def has_blocks(self, section: int) -> bool:
        return section in self._loaded

    def blocks(self, section: int) -> Blocks:
        """For between kernels, with no pass held."""
        return self._loaded.get_or_make(section, self._load, section)

    def _load(self, section: int) -> Blocks:
        index = self.sections.index(section)
        first, stop = self._first_blocks[section : section + 2]
        with self._alone():
            self.rings.block_starts[first:stop] = index.block_starts[:-1]
        weights = index.table_weights
        if base := int(index.inherits.max(initial=0)):
            require(base <= section, "its tables are malformed")
            earlier_weights = self.sections.index(base - 1).table_weights
            weights = with_inherited(weights, index.inherits > 0, earlier_weights)
        tables, codons = tables_from(weights), tables_from(codon_weights(index.gene_weights))
        places = index.block_offsets + self.sections.places[section].offset
        sites = Sites(index.shifts, index.site_keys, index.site_bounds)
        info = SectionInfo(index.nodes, index.piece_ends, sites, codons)
        return Blocks(tables, info, index.block_starts, places, first)

    def _alone(self) -> contextlib.ExitStack:
        with contextlib.ExitStack() as held:
            held.enter_context(self._gate)
            for each in self._passes:
                held.enter_context(each)
            return held.pop_all()


def _ring_sizes(store: ArchiveStore, cache_size: int, blocks: int, tiles: int) -> tuple[int, int]:
    """How many bytes of a cache go to the ring buffer of blocks, and how many to that of tiles."""
    all_blocks, all_tiles = _AMPLE_BLOCK_BYTES * (blocks + 16), 24 * TILE_WORDS * (tiles + 16)
    for_lru = cache_size // 16
    for_lru += _USUAL_CHUNK_BYTES * sum(page.chunks for page in store.manifest.chunk_pages)
    if store.has_latency:
        for_lru += min(store.manifest.stream_bytes, cache_size // 4)
    if cache_size >= _SMALL_CACHE_BYTES:
        sections = store.manifest.sections
        needed = sum(_BYTES_PER_SECTION + _BYTES_PER_NODE * section.nodes for section in sections)
        spare = max(cache_size - for_lru - all_blocks, cache_size // 4)
        for_lru += min(needed, spare, _MAX_SECTIONS_SHARE_BYTES)
    for_rings = max(cache_size - for_lru, cache_size // 4)
    # A tile is of use only while a whole genome's stay, so a small cache is all for blocks.
    for_blocks = min(
        all_blocks, for_rings if for_rings < _SMALL_CACHE_BYTES else for_rings * 3 // 4
    )
    return for_blocks, min(all_tiles, for_rings - for_blocks)
