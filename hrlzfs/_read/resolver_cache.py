"""The cache of decoded blocks and bases that all threads reading one archive share."""

import contextlib
import threading
from typing import NamedTuple

import numpy as np

from hrlzfs._archive.catalog import BYTES_PER_ENTRY
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._codec.block_reader import SectionInfo
from hrlzfs._codec.checks import require
from hrlzfs._codec.literals import codon_weights
from hrlzfs._codec.rans import RansTables, tables_from
from hrlzfs._codec.sites import Sites
from hrlzfs._codec.table_inheritance import with_inherited
from hrlzfs._kernels.arrays import Ints, offsets
from hrlzfs._lru import CacheBudget, LruCache
from hrlzfs._read.copy_resolution import TILE_BITS, TILE_WORDS, RingBuffers
from hrlzfs._read.ring_buffer import new_ring_buffer
from hrlzfs._read.sections import Sections

# A section's decoded index and tables take about so much, and so much more for each node.
_BYTES_PER_SECTION = 3 << 19
_BYTES_PER_NODE = 160
_MAX_SECTIONS_SHARE_BYTES = 48 << 20
_USUAL_CHUNK_BYTES = 1 << 20
_SMALL_CACHE_BYTES = 4 << 20
# Most decoded blocks are smaller than the first of these, and few are smaller than the second.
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
    """Two ring buffers, of decoded blocks and of resolved tiles, and each section's tables.

    Kernels only add to the ring buffers, and need no lock for that. Evicting is done here, while no
    kernel runs.
    """

    def __init__(
        self, store: ArchiveStore, budget: CacheBudget, sections: Sections | None = None
    ) -> None:
        self.store, self.sections = store, sections or Sections(store, budget)
        counts = [place.blocks for place in self.sections.locations]
        self._first_blocks = offsets(counts).tolist()
        blocks, tiles = sum(counts), (self.sections.starts[-1] >> TILE_BITS) + 1
        for_blocks, for_tiles = _ring_sizes(store, budget.size, blocks, tiles)
        self.holds_all_blocks = for_blocks >= _AMPLE_BLOCK_BYTES * blocks // 2
        self.rings = RingBuffers(
            np.repeat(np.array(self.sections.starts[:-1], np.int64), counts),
            new_ring_buffer(for_blocks, blocks, _SMALL_BLOCK_WORDS),
            new_ring_buffer(for_tiles, 2 * tiles, TILE_WORDS),
            tiles,
        )
        budget.reserve("ring buffers", for_blocks + for_tiles)
        self._decoders: LruCache[Blocks] = LruCache(budget, keep=2)
        self._registry_lock, self._reader_locks = threading.Lock(), list[threading.Lock]()

    def new_reader_lock(self) -> threading.Lock:
        """Make a lock for one thread to hold around each kernel call.

        Eviction takes all such locks, so it never frees a record that is being read.
        """
        with self._registry_lock:
            self._reader_locks.append(threading.Lock())
            return self._reader_locks[-1]

    def make_room(self) -> None:
        """Evict the oldest records if a ring buffer is nearly full. Hold no reader lock."""
        for ring in self.rings.blocks, self.rings.tiles:
            if ring.is_crowded():
                with self._all_locks():
                    ring.make_room()

    def has_blocks(self, section: int) -> bool:
        return section in self._decoders

    def blocks(self, section: int) -> Blocks:
        """Return a section's tables and block offsets, loading them. Hold no reader lock."""
        return self._decoders.get_or_make(section, self._load, section)

    def _load(self, section: int) -> Blocks:
        index = self.sections.index(section)
        first, stop = self._first_blocks[section : section + 2]
        with self._all_locks():
            self.rings.block_starts[first:stop] = index.block_starts[:-1]
        weights = index.table_weights
        if base := int(index.inherits.max(initial=0)):
            require(base <= section, "its tables are malformed")
            earlier_weights = self.sections.index(base - 1).table_weights
            weights = with_inherited(weights, index.inherits > 0, earlier_weights)
        tables, codons = tables_from(weights), tables_from(codon_weights(index.gene_weights))
        places = index.block_offsets + self.sections.locations[section].offset
        sites = Sites(index.shifts, index.site_keys, index.site_bounds)
        info = SectionInfo(index.nodes, index.piece_ends, sites, codons)
        return Blocks(tables, info, index.block_starts, places, first)

    def _all_locks(self) -> contextlib.ExitStack:
        """Take every thread's reader lock, so that no kernel runs until the result is closed."""
        with contextlib.ExitStack() as locks:
            locks.enter_context(self._registry_lock)
            for each in self._reader_locks:
                locks.enter_context(each)
            return locks.pop_all()


def _ring_sizes(store: ArchiveStore, cache_size: int, blocks: int, tiles: int) -> tuple[int, int]:
    """How many bytes of a cache go to the ring buffer of blocks, and how many to that of tiles."""
    all_blocks, all_tiles = _AMPLE_BLOCK_BYTES * (blocks + 16), 24 * TILE_WORDS * (tiles + 16)
    for_lru = cache_size // 16 + min(BYTES_PER_ENTRY * len(store.catalog), cache_size // 8)
    for_lru += _USUAL_CHUNK_BYTES * sum(page.chunks for page in store.manifest.chunk_pages)
    if store.has_latency:
        for_lru += min(store.manifest.data_bytes, cache_size // 4)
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
