"""Decodes the blocks that the resolver misses, without leaving the kernel where it can.

Stored bytes reach the kernel through *windows*: checked stretches of the stream, each in the
slot that its offset picks. Python fills a window with one block for a short read, and with all
that fits for a long one, which will want the neighbours too.
"""

import itertools
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._codec.block_reader import DecodeBuffers, decode_block, new_decode_buffers, store_block
from hrlzfs._codec.rans import MAX_BLOCK_BYTES, RansDecoder, Registers, new_registers
from hrlzfs._kernels.arrays import Bytes, Table, scratch, scratch_rows
from hrlzfs._kernels.bits import copy_bytes, last_at_most
from hrlzfs._kernels.kernel import helper, kernel
from hrlzfs._read.copy_resolution import DONE, LATEST_BLOCK, Cache, Work, block_at, resolve
from hrlzfs._read.phrases import REACHED, Listing, has_room, list_block
from hrlzfs._read.resolver_cache import Blocks
from hrlzfs._read.ring_buffer import ABSENT, add, find

MALFORMED = -2
# A window serves the blocks that start in this many bytes, and has room for the last of them.
WINDOW_STEP = 1 << 15
_WINDOWS = 256


class Loader(NamedTuple):
    """One thread's buffers."""

    windows: Annotated[Bytes, 2]
    # Per window, the stream's offsets that it holds: start and stop.
    held: Table
    block: Bytes
    registers: Registers
    decoded: DecodeBuffers

    def holds(self, offset: int, end: int) -> bool:
        start, stop = self.held[offset // WINDOW_STEP % _WINDOWS].tolist()
        return start <= offset and end <= stop

    def put(self, offset: int, stored: bytes) -> None:
        slot = offset // WINDOW_STEP % _WINDOWS
        self.held[slot] = 0
        self.windows[slot].data[: len(stored)] = stored
        self.held[slot] = offset, offset + len(stored)


def new_loader() -> Loader:
    windows = scratch(_WINDOWS * (WINDOW_STEP + MAX_BLOCK_BYTES), np.uint8).reshape(_WINDOWS, -1)
    block, registers = scratch(MAX_BLOCK_BYTES + 9, np.uint8), new_registers()

    return Loader(windows, scratch_rows(_WINDOWS, 2), block, registers, new_decode_buffers())


def window_ranges(blocks: Blocks) -> Iterator[tuple[int, int]]:
    """The section's positions, cut where its blocks pass to another window."""
    firsts = np.flatnonzero(np.diff(blocks.offsets[:-1] // WINDOW_STEP, prepend=-1))
    return itertools.pairwise(blocks.starts[np.append(firsts, -1)].tolist())


@kernel
def resolve_loading(
    cache: Cache, work: Work, loader: Loader, blocks: Blocks, plane: int, wanted: Table, keep: int
) -> int:
    """Go on resolving as far as this section's windows allow.

    Returns DONE, MALFORMED, EXHAUSTED or a position whose block is needed. With `keep`, the result
    stays in the cache as tiles.
    """
    while True:
        missing = resolve(cache, work, plane, wanted, keep)
        status = missing if missing < 0 else _load(cache, work, loader, blocks, missing)
        if missing < 0 or status != DONE:
            return status


@kernel
def load_blocks(
    cache: Cache, work: Work, loader: Loader, blocks: Blocks, start: int, stop: int
) -> int:
    """Load the blocks of [start, stop), which share a window. Returns as `resolve_loading` does."""
    block = last_at_most(blocks.starts, 0, len(blocks.starts), start)
    while blocks.starts[block] < min(stop, blocks.starts[-1]):
        if find(cache.blocks, blocks.first_block + block) == ABSENT:
            status = _load(cache, work, loader, blocks, blocks.starts[block])
            if status != DONE:
                return status
        block += 1
    return DONE


@kernel
def list_loading(
    cache: Cache, work: Work, loader: Loader, blocks: Blocks, listing: Listing, stop: int
) -> int:
    """Go on listing blocks, up to `stop` or until full. Returns as `resolve_loading` does."""
    while listing.counts[REACHED] < stop and has_room(listing):
        position = listing.counts[REACHED]
        block = block_at(cache, work, position)
        if len(block):
            list_block(block, listing)
            continue
        status = _load(cache, work, loader, blocks, position)
        if status != DONE:
            return status
    return DONE


@helper
def _load(cache: Cache, work: Work, loader: Loader, blocks: Blocks, position: int) -> int:
    if not blocks.starts[0] <= position < blocks.starts[-1]:
        return position
    block = last_at_most(blocks.starts, 0, len(blocks.starts), position)
    offset, size = blocks.offsets[block], blocks.offsets[block + 1] - blocks.offsets[block]
    slot = offset // WINDOW_STEP % _WINDOWS
    if offset < loader.held[slot, 0] or offset + size > loader.held[slot, 1]:
        return position
    copy_bytes(loader.block, 0, loader.windows[slot], offset - loader.held[slot, 0], size)
    decoder = RansDecoder(loader.block, blocks.tables, loader.registers)
    start, stop = blocks.starts[block], blocks.starts[block + 1]
    words = decode_block(decoder, size, blocks.info, start, stop, loader.decoded)
    if words < 0:
        return MALFORMED
    work.steps_left[0] -= words >> 2
    store_block(loader.decoded, work.latest)
    work.state[LATEST_BLOCK] = blocks.first_block + block
    add(cache.blocks, blocks.first_block + block, work.latest[:words])
    return DONE
