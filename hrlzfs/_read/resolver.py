"""Reads ranges of an archive's bases, loading the blocks that the kernels ask for."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hrlzfs._codec.block_reader import Outline, new_scratch
from hrlzfs._codec.columns import require
from hrlzfs._codec.grammar import MAX_PHRASES, MIXED
from hrlzfs._codec.literals import codon_roots
from hrlzfs._codec.rans import MAX_BLOCK_BYTES, Decoder, tables_from
from hrlzfs._codec.sites import Sites
from hrlzfs._fasta.letters import RAW
from hrlzfs._fasta.render import spell
from hrlzfs._kernels.arrays import Bytes, Ints, Packed, offsets, scratch, scratch_rows
from hrlzfs._read.cache import new_cache
from hrlzfs._read.follow import (
    BASES_PLANE,
    CASE_PLANE,
    DONE,
    LONG_READ_BASES,
    MAX_BASES,
    Work,
    list_copies,
    write_rare_letters,
)
from hrlzfs._read.loading import (
    MALFORMED,
    WINDOW_STEP,
    Blocks,
    new_windows,
    resolve_loading,
)
from hrlzfs._read.lru import Lru
from hrlzfs._read.sections import Sections
from hrlzfs._store.store import FAULTS, Store

_SECTION_BYTES = 48 << 20


class _Section(NamedTuple):
    blocks: Blocks
    # resolve_loading, bound to all but its last four arguments.
    resolve: Callable[[int, int, int, int], int]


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
        self._loaded: Lru[_Section] = Lru(_SECTION_BYTES)
        self._block = scratch(MAX_BLOCK_BYTES + 9, np.uint8)
        self._decoded, self._windows = new_scratch(), new_windows()
        self._out, self._bases = (scratch(MAX_BASES // 32 + 2) for _ in range(2))
        self._work = Work(scratch_rows(MAX_BASES, 3), np.zeros(1, np.int64), self._out)
        quads = scratch(MAX_BASES // 4 + 4, np.uint32)
        self._letters: Bytes = quads.view(np.uint8)
        out, bases = self._out.view(np.uint8), self._bases.view(np.uint8)
        self._spell = partial(spell, out, out, quads)
        self._spell_mixed = partial(spell, bases, out, quads)
        self._write_rare = partial(write_rare_letters, self._cache, self._letters)

    def preload(self, sections: int) -> None:
        """Load the kernels and the first sections' tables. Damage is left for a read to report."""
        for number in range(min(sections, len(self.sections.places))):
            with contextlib.suppress(*FAULTS):
                self._section(number)

    def plane(self, plane: int, start: int, count: int) -> Packed:
        """From 1 to MAX_BASES bases."""
        self._resolve(plane, start, count, DONE)
        return self._out

    def letters(self, start: int, count: int, alphabet: int, case: int) -> Bytes:
        """The letters of `count` bases of one node, at most MAX_BASES, and 8 spare bytes."""
        self.plane(BASES_PLANE, start, count)
        if alphabet == RAW:
            return self._out.view(np.uint8)
        if case >= MIXED:
            self._bases[: count // 32 + 1] = self._out[: count // 32 + 1]
            self.plane(CASE_PLANE, start, count)
        (self._spell_mixed if case >= MIXED else self._spell)(count, alphabet, case)
        position = start
        while (position := self._write_rare(start, position, start + count)) != DONE:
            self._resolve(BASES_PLANE, position, 0, position)
        return self._letters

    def copies(self) -> Ints:
        """Every copy and blank in the archive, as a parser would give them."""
        rows = np.empty((MAX_PHRASES, 3), np.int64)
        found, position = [rows[:0]], 0
        while position < self.sections.starts[-1]:
            self._resolve(BASES_PLANE, position, 0, position)
            count, position = list_copies(self._cache, position, rows)
            found.append(rows[:count].copy())
        return np.concatenate(found)

    def _resolve(self, plane: int, start: int, count: int, missing: int) -> None:
        section = self._section(self.sections.at_position(start))
        while (missing := section.resolve(plane, start, count, missing)) != DONE:
            require(missing != MALFORMED, "a block of phrases is malformed")
            section = self._section(self.sections.at_position(missing))
            self._fill_window(section.blocks, missing, wide=not 0 < count < LONG_READ_BASES)

    def _fill_window(self, blocks: Blocks, position: int, wide: bool) -> None:
        block = int(blocks.starts.searchsorted(position, "right")) - 1
        offset, end = blocks.offsets[block : block + 2].tolist()
        if self._windows.holds(offset, end):
            return
        if wide:
            low = offset - offset % WINDOW_STEP
            first, last = blocks.offsets[:-1].searchsorted([low, low + WINDOW_STEP])
            wide_offset, wide_end = blocks.offsets[[first, last]].tolist()
            # Damage to a neighbour is no reason to fail.
            with contextlib.suppress(*FAULTS):
                self._windows.put(
                    wide_offset, self._store.read(wide_offset, wide_end - wide_offset)
                )
                return
        self._windows.put(offset, self._store.read(offset, end - offset))

    def _section(self, number: int) -> _Section:
        if section := self._loaded.get(number):
            return section
        index, first = self.sections.index(number), self._first_blocks[number]
        self._cache.block_starts[first : self._first_blocks[number + 1]] = index.block_starts[:-1]
        tables, codons = tables_from(index.table_roots), tables_from(codon_roots(index.gene_roots))
        decoder = Decoder(self._block, tables, np.zeros(2, np.int64))
        places = index.block_offsets + self.sections.places[number].offset
        sites = Sites(index.shifts, index.site_keys, index.site_bounds)
        outline = Outline(index.nodes, index.piece_ends, sites, codons)
        blocks = Blocks(decoder, outline, index.block_starts, places, first)
        shared = self._cache, self._work, self._windows, self._decoded
        section = _Section(blocks, partial(resolve_loading, *shared, blocks))
        return self._loaded.add(
            number, section, sum(array.nbytes for array in (*tables, *codons, *index[1:]))
        )
