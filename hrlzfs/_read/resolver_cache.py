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
from hrlzfs._read.copy_resolution import TILE_BITS, TILE_WORDS, Cache
from hrlzfs._read.lru import Lru
from hrlzfs._read.ring_buffer import new_ring
from hrlzfs._read.sections import Sections

_SECTION_BYTES = 48 << 20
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
    def __init__(self, store: ArchiveStore, size: int, sections: Sections | None = None) -> None:
        self.store, self.sections = store, sections or Sections(store)
        counts = [place.blocks for place in self.sections.places]
        self._first_blocks = offsets(counts).tolist()
        blocks, tiles = sum(counts), (self.sections.starts[-1] >> TILE_BITS) + 1
        # A tile is of use only while a whole genome's stay, so a small cache is all for blocks.
        share = size if size < 4 << 20 else size * 3 // 4
        for_blocks = min(share, _AMPLE_BLOCK_BYTES * (blocks + 16))
        for_tiles = min(size - for_blocks, 24 * TILE_WORDS * (tiles + 16))
        self.holds_all_blocks = for_blocks >= _AMPLE_BLOCK_BYTES * blocks // 2
        self.rings = Cache(
            np.repeat(np.array(self.sections.starts[:-1], np.int64), counts),
            new_ring(for_blocks, blocks, _SMALL_BLOCK_WORDS),
            new_ring(for_tiles, 2 * tiles, TILE_WORDS),
            tiles,
        )
        self._loaded: Lru[Blocks] = Lru(_SECTION_BYTES)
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
        return self._loaded.get(section) is not None

    def blocks(self, section: int) -> Blocks:
        """For between kernels, with no pass held."""
        if found := self._loaded.get(section):
            return found
        with self._loaded.making(section):
            return self._loaded.get(section) or self._load(section)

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
        size = sum(array.nbytes for array in (*tables, *codons, *index[1:]))
        blocks = Blocks(tables, info, index.block_starts, places, first)
        return self._loaded.add(section, blocks, size)

    def _alone(self) -> contextlib.ExitStack:
        with contextlib.ExitStack() as held:
            held.enter_context(self._gate)
            for each in self._passes:
                held.enter_context(each)
            return held.pop_all()
