"""Reads ranges of an archive's bases, loading the blocks that the kernels ask for."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hrlzfs._archive.store import READ_ERRORS, RefusedError
from hrlzfs._codec.block_format import MIXED
from hrlzfs._codec.checks import require
from hrlzfs._fasta.letters import RAW
from hrlzfs._fasta.render import spell
from hrlzfs._kernels.arrays import Bytes, Packed, Table, scratch
from hrlzfs._kernels.packed import START, STOP, VALUE
from hrlzfs._kernels.vectors import VECTOR_BYTES
from hrlzfs._read.block_loading import (
    MALFORMED,
    WINDOW_STEP,
    list_phrases,
    load_blocks,
    new_block_buffers,
    resolve_and_load,
)
from hrlzfs._read.copy_resolution import (
    BASES_PLANE,
    CASE_PLANE,
    DONE,
    MAX_BASES,
    STARTED,
    new_resolver_state,
    waiting_ranges,
    write_rare_letters,
)
from hrlzfs._read.phrases import PhraseBuffers, Phrases, new_phrase_buffers
from hrlzfs._read.prefetcher import Prefetcher
from hrlzfs._read.resolver_cache import Blocks, ResolverCache
from hrlzfs._read.work_limit import BASES_PER_ALLOWANCE, WorkLimit

# A shorter read is cheap to repeat, and fresh memory for its tiles would cost it more.
LONG_READ_BASES = 100_000
# What the work limit charges for a kernel's return to Python, and for loading a section.
_STEPS_PER_RETURN, _STEPS_PER_SECTION = 256, 4096
_MAX_SECTIONS_IN_USE = 32
_MOST_PREFETCHED_TASKS = 1 << 16


class Resolver:
    """Decodes bases by their positions in the archive. Only one thread may use it at a time.

    An array that a method returns is overwritten by the next call. Methods raise MalformedError on
    damage, and RefusedError when `work_limit` is used up. The caller starts each read with
    `work_limit.begin()`.

    A *plane* is BASES_PLANE for the bases, or CASE_PLANE for their case. Either has two bits a
    position.
    """

    def __init__(self, cache: ResolverCache) -> None:
        self._resolver_cache, self._reader_lock = cache, cache.new_reader_lock()
        self._rings, self._sections = cache.rings, cache.sections
        self.work_limit, self._has_latency = WorkLimit(), cache.store.has_latency
        self._prefetcher = Prefetcher(cache.store, cache.sections)
        self._state, self._block_buffers = (
            new_resolver_state(self.work_limit.left),
            new_block_buffers(),
        )
        self._range = np.zeros((1, 3), np.int64)
        self._bases = scratch(len(self._state.out))
        self._letters = scratch(MAX_BASES + 2 * VECTOR_BYTES, np.uint8)
        self._sections_in_use: dict[int, Blocks] = {}

    def end_read(self) -> None:
        """Let go of the sections that this read has used, so that the cache can evict them."""
        self._sections_in_use.clear()

    def load(self, start: int, stop: int) -> None:
        """Decode into the cache the blocks of positions [start, stop), which share one window."""
        self._run(load_blocks, start, stop - start > 1, start, stop)

    def read_plane(self, plane: int, start: int, count: int, keep: bool = True) -> Packed:
        """Decode `count` positions from `start`, at most MAX_BASES, and renew the work limit.

        With `keep`, a long result is cached, for the nodes that copy from it.
        """
        self.work_limit.allow(count)
        try:
            return self.resolve(plane, start, count, keep)
        except RefusedError:
            if count <= BASES_PER_ALLOWANCE:
                raise
        # By portions, what is beyond the limit is refused soon, however long the read.
        joined = np.zeros(count // 32 + 8, np.int64)
        for at in range(0, count, BASES_PER_ALLOWANCE):
            self.work_limit.allow(BASES_PER_ALLOWANCE)
            length = min(BASES_PER_ALLOWANCE, count - at)
            words = self.resolve(plane, start + at, length, keep)[: -(-length // 32)]
            joined[at // 32 : at // 32 + len(words)] = words
        return joined

    def resolve(self, plane: int, start: int, count: int, keep: bool = False) -> Packed:
        """Decode `count` positions from `start`, within what is left of the work limit."""
        is_long = count >= LONG_READ_BASES
        self._state.state[STARTED] = 0
        self._range[0, STOP], self._range[0, VALUE] = count, 2 * start
        self._run(resolve_and_load, start, is_long, plane, self._range, keep and is_long)
        return self._state.out

    def gather(self, plane: int, copies: Table, keep: bool) -> Packed:
        """Decode many ranges into one array.

        Each row of `copies` has a start and a stop in that array, and a forward diagonal into the
        archive. The rows are sorted, and none stops beyond MAX_BASES.
        """
        self.work_limit.begin(1 + copies.item(-1, STOP) / BASES_PER_ALLOWANCE)
        self._state.state[STARTED] = 0
        start = copies.item(0, START) + (copies.item(0, VALUE) >> 1)
        self._run(resolve_and_load, start, True, plane, copies, keep)
        return self._state.out

    def prepare(self, start: int, count: int, case: int) -> None:
        """Cache a range's bases, and its case if that is mixed, for reads that will come later."""
        for plane in (BASES_PLANE, CASE_PLANE) if case >= MIXED else (BASES_PLANE,):
            self.read_plane(plane, start, count)

    def letters(self, start: int, count: int, alphabet: int, case: int, keep: bool) -> Bytes:
        """Decode `count` bases of one node, at most MAX_BASES, as ASCII letters.

        `alphabet` and `case` are the node's. The array is longer than the letters, so that vector
        instructions can read past their end.
        """
        bases = cases = self.read_plane(BASES_PLANE, start, count, keep)
        if alphabet == RAW:
            return bases.view(np.uint8)
        if case >= MIXED:
            self._bases[: count // 32 + 1] = bases[: count // 32 + 1]
            bases, cases = self._bases, self.read_plane(CASE_PLANE, start, count, keep)
        spell(bases, cases, self._letters, count, alphabet, case)
        position = start
        while True:
            with self._reader_lock:
                position = write_rare_letters(
                    self._rings, self._state, self._letters, start, position, start + count
                )
            if position == DONE:
                return self._letters
            self.load(position, position + 1)

    def phrases(self, start: int, stop: int) -> Phrases:
        """List the phrases of all blocks that overlap [start, stop), which must not be empty."""
        starts = self._resolver_cache.blocks(self._sections.at_position(start)).starts
        position = first = starts.item(starts.searchsorted(start, "right") - 1)
        parts = []
        while position < stop:
            self.work_limit.begin()
            self._phrase_buffers.restart(position)
            self._run(list_phrases, position, True, self._phrase_buffers, stop)
            position, listed = self._phrase_buffers.taken()
            parts.append(listed)
        return Phrases(first, position, *map(np.concatenate, zip(*parts, strict=True)))

    @functools.cached_property
    def _phrase_buffers(self) -> PhraseBuffers:
        return new_phrase_buffers()

    def _run(
        self, kernel: Callable[..., int], position: int, with_neighbours: bool, *arguments: Any
    ) -> None:
        """Call a kernel again and again, fetching the block that it misses, until it is done.

        `position` is where it starts. `with_neighbours` also fetches the blocks around each.
        """
        blocks = self._blocks(self._sections.at_position(position))
        while True:
            with self._reader_lock:
                missing = kernel(self._rings, self._state, self._block_buffers, blocks, *arguments)
            if missing == DONE:
                self._resolver_cache.make_room()
                return
            require(missing != MALFORMED, "a block of phrases is malformed")
            self.work_limit.spend(_STEPS_PER_RETURN)
            section = self._sections.at_position(missing)
            if (
                self._has_latency
                and kernel is resolve_and_load
                and not self._is_fetched(section, missing)
            ):
                self._prefetcher.fetch(
                    position, waiting_ranges(self._state, _MOST_PREFETCHED_TASKS)
                )
            blocks = self._blocks(section)
            self._fill_window(blocks, missing, with_neighbours)

    def _blocks(self, section: int) -> Blocks:
        if blocks := self._sections_in_use.get(section):
            return blocks
        if not self._resolver_cache.has_blocks(section):
            place = self._sections.locations[section]
            self.work_limit.spend(_STEPS_PER_SECTION + place.nodes + place.index_bytes)
        if len(self._sections_in_use) == _MAX_SECTIONS_IN_USE:
            self._sections_in_use.clear()
        blocks = self._sections_in_use[section] = self._resolver_cache.blocks(section)
        return blocks

    def _is_fetched(self, section: int, position: int) -> bool:
        """Whether the block of a position can be read without asking a server."""
        return self._sections.has(section) and self._resolver_cache.store.is_cached(
            *_stream_range(self._blocks(section), position)
        )

    def _fill_window(self, blocks: Blocks, position: int, with_neighbours: bool) -> None:
        """Put the stored bytes of a position's block where the kernels can decode them."""
        offset, end = _stream_range(blocks, position)
        if self._block_buffers.holds(offset, end):
            return
        store = self._resolver_cache.store
        if with_neighbours:
            low = offset - offset % WINDOW_STEP
            first, last = blocks.offsets[:-1].searchsorted([low, low + WINDOW_STEP])
            wide_offset, wide_end = blocks.offsets[[first, last]].tolist()
            # Damage to a neighbour is no reason to fail.
            with contextlib.suppress(*READ_ERRORS):
                if store.is_cached(wide_offset, wide_end):
                    self._block_buffers.put(
                        wide_offset, store.read(wide_offset, wide_end - wide_offset)
                    )
                    return
        self._block_buffers.put(offset, store.read(offset, end - offset))


def _stream_range(blocks: Blocks, position: int) -> list[int]:
    """The start and stop in the stream of the block that holds a position."""
    block = int(blocks.starts.searchsorted(position, "right")) - 1
    return list(blocks.offsets[block : block + 2].tolist())
