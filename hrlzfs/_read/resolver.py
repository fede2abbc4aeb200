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
    list_loading,
    load_blocks,
    new_loader,
    resolve_loading,
)
from hrlzfs._read.copy_resolution import (
    BASES_PLANE,
    CASE_PLANE,
    DONE,
    MAX_BASES,
    STARTED,
    new_work,
    waiting_ranges,
    write_rare_letters,
)
from hrlzfs._read.phrases import Listing, Phrases, new_listing
from hrlzfs._read.prefetcher import Prefetcher
from hrlzfs._read.resolver_cache import Blocks, ResolverCache
from hrlzfs._read.work_limit import BASES_PER_ALLOWANCE, WorkLimit

# A shorter read is cheap to repeat, and fresh memory for its tiles would cost it more.
LONG_READ_BASES = 100_000
_STEPS_PER_RETURN, _STEPS_PER_SECTION = 256, 4096
_MAX_SECTIONS_IN_USE = 32
_MOST_FORESEEN_TASKS = 1 << 16


class Resolver:
    """For one thread at a time. What its methods return is overwritten by the next call.

    They raise MalformedError on damage. From one `effort.begin()` to the next, the calls of `plane`
    and `letters` count as one read.
    """

    def __init__(self, shared: ResolverCache) -> None:
        self._shared, self._pass = shared, shared.new_pass()
        self._cache, self._sections = shared.rings, shared.sections
        self.work_limit, self._has_latency = WorkLimit(), shared.store.has_latency
        self._foresight = Prefetcher(shared.store, shared.sections)
        self._work, self._loader = new_work(self.work_limit.left), new_loader()
        self._range = np.zeros((1, 3), np.int64)
        self._bases = scratch(len(self._work.out))
        self._letters = scratch(MAX_BASES + 2 * VECTOR_BYTES, np.uint8)
        self._sections_in_use: dict[int, Blocks] = {}

    def end_read(self) -> None:
        self._sections_in_use.clear()

    def load(self, start: int, stop: int) -> None:
        """Put the blocks of a range that lies in one window in the cache, as far as they fit."""
        self._run(load_blocks, start, stop - start > 1, start, stop)

    def read_plane(self, plane: int, start: int, count: int, keep: bool = True) -> Packed:
        """From 1 to MAX_BASES bases. Without `keep`, nothing is likely to copy from them."""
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
        """As `plane`, with no more than the effort that is left."""
        is_long = count >= LONG_READ_BASES
        self._work.state[STARTED] = 0
        self._range[0, STOP], self._range[0, VALUE] = count, 2 * start
        self._run(resolve_loading, start, is_long, plane, self._range, keep and is_long)
        return self._work.out

    def gather(self, plane: int, copies: Table, keep: bool) -> Packed:
        """Many ranges at once. The copies are forward, in order, and stop by MAX_BASES."""
        self.work_limit.begin(1 + copies.item(-1, STOP) / BASES_PER_ALLOWANCE)
        self._work.state[STARTED] = 0
        start = copies.item(0, START) + (copies.item(0, VALUE) >> 1)
        self._run(resolve_loading, start, True, plane, copies, keep)
        return self._work.out

    def prepare(self, start: int, count: int, case: int) -> None:
        """Leave in the cache what `letters` will need."""
        for plane in (BASES_PLANE, CASE_PLANE) if case >= MIXED else (BASES_PLANE,):
            self.read_plane(plane, start, count)

    def letters(self, start: int, count: int, alphabet: int, case: int, keep: bool) -> Bytes:
        """The letters of `count` bases of one node, at most MAX_BASES, and a spare vector."""
        bases = cases = self.read_plane(BASES_PLANE, start, count, keep)
        if alphabet == RAW:
            return bases.view(np.uint8)
        if case >= MIXED:
            self._bases[: count // 32 + 1] = bases[: count // 32 + 1]
            bases, cases = self._bases, self.read_plane(CASE_PLANE, start, count, keep)
        spell(bases, cases, self._letters, count, alphabet, case)
        position = start
        while True:
            with self._pass:
                position = write_rare_letters(
                    self._cache, self._work, self._letters, start, position, start + count
                )
            if position == DONE:
                return self._letters
            self.load(position, position + 1)

    def phrases(self, start: int, stop: int) -> Phrases:
        """Of the blocks that hold a range, which isn't empty."""
        starts = self._shared.blocks(self._sections.at_position(start)).starts
        position = first = starts.item(starts.searchsorted(start, "right") - 1)
        parts = []
        while position < stop:
            self.work_limit.begin()
            self._listing.restart(position)
            self._run(list_loading, position, True, self._listing, stop)
            position, listed = self._listing.taken()
            parts.append(listed)
        return Phrases(first, position, *map(np.concatenate, zip(*parts, strict=True)))

    @functools.cached_property
    def _listing(self) -> Listing:
        return new_listing()

    def _run(self, kernel: Callable[..., int], position: int, wide: bool, *arguments: Any) -> None:
        """Call a kernel, with the section of `position` and then of what it misses, until done."""
        blocks = self._blocks(self._sections.at_position(position))
        while True:
            with self._pass:
                missing = kernel(self._cache, self._work, self._loader, blocks, *arguments)
            if missing == DONE:
                self._shared.make_room()
                return
            require(missing != MALFORMED, "a block of phrases is malformed")
            self.work_limit.spend(_STEPS_PER_RETURN)
            section = self._sections.at_position(missing)
            if (
                self._has_latency
                and kernel is resolve_loading
                and not self._is_here(section, missing)
            ):
                self._foresight.fetch(position, waiting_ranges(self._work, _MOST_FORESEEN_TASKS))
            blocks = self._blocks(section)
            self._fill_window(blocks, missing, wide)

    def _blocks(self, section: int) -> Blocks:
        if blocks := self._sections_in_use.get(section):
            return blocks
        if not self._shared.has_blocks(section):
            place = self._sections.places[section]
            self.work_limit.spend(_STEPS_PER_SECTION + place.nodes + place.index_bytes)
        if len(self._sections_in_use) == _MAX_SECTIONS_IN_USE:
            self._sections_in_use.clear()
        blocks = self._sections_in_use[section] = self._shared.blocks(section)
        return blocks

    def _is_here(self, section: int, position: int) -> bool:
        return self._sections.has(section) and self._shared.store.is_cached(
            *_span_of(self._blocks(section), position)
        )

    def _fill_window(self, blocks: Blocks, position: int, wide: bool) -> None:
        offset, end = _span_of(blocks, position)
        if self._loader.holds(offset, end):
            return
        store = self._shared.store
        if wide:
            low = offset - offset % WINDOW_STEP
            first, last = blocks.offsets[:-1].searchsorted([low, low + WINDOW_STEP])
            wide_offset, wide_end = blocks.offsets[[first, last]].tolist()
            # Damage to a neighbour is no reason to fail.
            with contextlib.suppress(*READ_ERRORS):
                if not self._has_latency or store.is_cached(wide_offset, wide_end):
                    self._loader.put(wide_offset, store.read(wide_offset, wide_end - wide_offset))
                    return
        self._loader.put(offset, store.read(offset, end - offset))


def _span_of(blocks: Blocks, position: int) -> list[int]:
    """The start and stop in the stream of a position's block."""
    block = int(blocks.starts.searchsorted(position, "right")) - 1
    return list(blocks.offsets[block : block + 2].tolist())
