"""Reads ranges of an archive's bases, loading the blocks that the kernels ask for."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hrlzfs._arrays import Bytes, Ints, Packed, offsets, scratch, scratch_rows
from hrlzfs._codec.block_reader import new_scratch
from hrlzfs._codec.columns import require
from hrlzfs._codec.grammar import CONTEXTS, MAX_PHRASES, MIXED, NODE_COLUMNS
from hrlzfs._codec.rans import MAX_BLOCK_BYTES, SYMBOLS, Decoder, Tables, tables_from
from hrlzfs._fasta.letters import RAW
from hrlzfs._fasta.render import spell
from hrlzfs._jit.kernel import bind
from hrlzfs._read.cache import load_block, new_cache
from hrlzfs._read.follow import (
    BASES_PLANE,
    CASE_PLANE,
    DONE,
    MAX_BASES,
    Work,
    list_copies,
    resolve,
    write_rare_letters,
)
from hrlzfs._read.lru import Lru
from hrlzfs._read.sections import Sections
from hrlzfs._store.store import FAULTS, Store

_LOADER_BYTES = 48 << 20


class _Loader(NamedTuple):
    """All that it takes to load one of a section's blocks."""

    first_block: int
    starts: Ints
    offsets: Ints
    load: Callable[[int, int, int], int]


class Resolver:
    """For one thread at a time. What its methods return is overwritten by the next call.

    They raise MalformedError on damage.
    """

    def __init__(self, store: Store, cache_size: int) -> None:
        self._store = store
        self.sections = Sections(store)
        blocks = [place.blocks for place in self.sections.places]
        self._first_blocks = offsets(blocks).tolist()
        self._cache = new_cache(cache_size, self.sections.starts[:-1], blocks)
        self._loaders: Lru[_Loader] = Lru(_LOADER_BYTES)
        self._block = scratch(MAX_BLOCK_BYTES + 9, np.uint8)
        self._decoded = new_scratch()

        tasks, waiting = scratch_rows(MAX_BASES, 3), np.zeros(1, np.int64)
        self._planes = [scratch(MAX_BASES // 32 + 2) for _ in (BASES_PLANE, CASE_PLANE)]
        self._resolvers = [
            bind(resolve, self._cache, Work(tasks, waiting, out), plane, integers=3)
            for plane, out in enumerate(self._planes)
        ]
        quads = scratch(MAX_BASES // 4 + 4, np.uint32)
        self._letters: Bytes = quads.view(np.uint8)
        packed, cases = (plane.view(np.uint8) for plane in self._planes)
        self._spell = bind(spell, packed, cases, quads, integers=3)
        self._write_rare = bind(write_rare_letters, self._cache, self._letters, integers=3)

    def warm_up(self) -> None:
        tables = tables_from(np.zeros((CONTEXTS, SYMBOLS), np.uint8))
        self._bind_loader(tables, np.zeros((1, NODE_COLUMNS), np.int64), np.zeros(0, np.int64))

    def preload(self, sections: int) -> None:
        """Decode the first sections' indexes and tables. A read that needs them reports damage."""
        for section in range(min(sections, len(self.sections.places))):
            with contextlib.suppress(*FAULTS):
                self._new_loader(section)

    def plane(self, plane: int, start: int, count: int) -> Packed:
        """At most MAX_BASES."""
        missing = self._resolvers[plane](start, count, 0)
        while missing != DONE:
            self._load_block_at(missing)
            missing = self._resolvers[plane](start, count, 1)
        return self._planes[plane]

    def letters(self, start: int, count: int, alphabet: int, case: int) -> Bytes:
        """The letters of `count` bases of one node, at most MAX_BASES, and 8 spare bytes."""
        packed = self.plane(BASES_PLANE, start, count)
        if alphabet == RAW:
            return packed.view(np.uint8)
        if case >= MIXED:
            self.plane(CASE_PLANE, start, count)
        self._spell(count, alphabet, case)
        position = start
        while (position := self._write_rare(start, position, start + count)) != DONE:
            self._load_block_at(position)
        return self._letters

    def copies(self) -> Ints:
        """Every copy and blank in the archive, as a parser would give them."""
        rows = np.empty((MAX_PHRASES, 3), np.int64)
        found, position = [rows[:0]], 0
        while position < self.sections.starts[-1]:
            self._load_block_at(position)
            count, position = list_copies(self._cache, position, rows)
            found.append(rows[:count].copy())
        return np.concatenate(found)

    def _load_block_at(self, position: int) -> None:
        section = self.sections.at_position(position)
        loader = self._loaders.get(section) or self._new_loader(section)
        block = int(loader.starts.searchsorted(position, "right")) - 1
        offset, end = loader.offsets[block : block + 2].tolist()
        self._block.data[: end - offset] = self._store.read(offset, end - offset)
        sound = loader.load(loader.first_block + block, end - offset, loader.starts.item(block + 1))
        require(sound, "a block of phrases is malformed")

    def _new_loader(self, section: int) -> _Loader:
        index, first = self.sections.index(section), self._first_blocks[section]
        self._cache.block_starts[first : self._first_blocks[section + 1]] = index.block_starts[:-1]
        tables = tables_from(index.table_roots)
        places = index.block_offsets + self.sections.places[section].offset
        load = self._bind_loader(tables, index.nodes, index.piece_ends)
        size = sum(array.nbytes for array in (*tables, *index[1:]))
        return self._loaders.add(section, _Loader(first, index.block_starts, places, load), size)

    def _bind_loader(self, tables: Tables, nodes: Ints, piece_ends: Ints) -> Callable[..., int]:
        decoder = Decoder(self._block, tables, np.zeros(2, np.int64))
        return bind(load_block, self._cache, decoder, self._decoded, nodes, piece_ends, integers=3)
