"""Decodes the blocks that the resolver misses, without returning to Python if possible.

Kernels can't read the archive. Python reads it for them, and puts the stored bytes into *windows*:
buffers that each hold one range of the stream, chosen by its offset. A short read puts one block
into a window. A long read fills the window, since it will want the neighbouring blocks too.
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
from hrlzfs._read.copy_resolution import (
    DONE,
    LATEST_BLOCK,
    ResolverState,
    RingBuffers,
    block_at,
    resolve,
)
from hrlzfs._read.phrases import REACHED, PhraseBuffers, has_room, list_block
from hrlzfs._read.resolver_cache import Blocks
from hrlzfs._read.ring_buffer import ABSENT, add, find

MALFORMED = -2
# A window serves the blocks that start in this many bytes, and has room for the last of them.
WINDOW_STEP = 1 << 15
_WINDOWS = 256


class BlockBuffers(NamedTuple):
    """The buffers in which one thread decodes blocks."""

    windows: Annotated[Bytes, 2]
    # For each window, the start and stop in the stream of what it holds.
    spans: Table
    block: Bytes
    registers: Registers
    decoded: DecodeBuffers

    def holds(self, offset: int, end: int) -> bool:
        start, stop = self.spans[offset // WINDOW_STEP % _WINDOWS].tolist()
        return start <= offset and end <= stop

    def put(self, offset: int, stored: bytes) -> None:
        slot = offset // WINDOW_STEP % _WINDOWS
        self.spans[slot] = 0
        self.windows[slot].data[: len(stored)] = stored
        self.spans[slot] = offset, offset + len(stored)


def new_block_buffers() -> BlockBuffers:
    windows = scratch(_WINDOWS * (WINDOW_STEP + MAX_BLOCK_BYTES), np.uint8).reshape(_WINDOWS, -1)
    block, registers = scratch(MAX_BLOCK_BYTES + 9, np.uint8), new_registers()

    return BlockBuffers(windows, scratch_rows(_WINDOWS, 2), block, registers, new_decode_buffers())


def window_ranges(blocks: Blocks, start: int = 0, stop: int = 1 << 62) -> Iterator[tuple[int, int]]:
    """Divide a section's blocks that overlap [start, stop) into ranges that share a window."""
    low = max(int(blocks.starts.searchsorted(start, "right")) - 1, 0)
    high = int(blocks.starts[:-1].searchsorted(stop))
    firsts = low + np.flatnonzero(np.diff(blocks.offsets[low:high] // WINDOW_STEP, prepend=-1))
    return itertools.pairwise(blocks.starts[np.append(firsts, high)].tolist())


@kernel
def resolve_and_load(
    cache: RingBuffers,
    work: ResolverState,
    buffers: BlockBuffers,
    blocks: Blocks,
    plane: int,
    wanted: Table,
    keep: int,
) -> int:
    """Run `resolve`, and decode the blocks that it misses from the windows.

    Returns DONE, MALFORMED, EXHAUSTED, or a position whose block is in no window or in another
    section. With `keep`, the result stays in the cache as tiles.
    """
    while True:
        missing = resolve(cache, work, plane, wanted, keep)
        status = missing if missing < 0 else _load(cache, work, buffers, blocks, missing)
        if missing < 0 or status != DONE:
            return status


@kernel
def load_blocks(
    cache: RingBuffers,
    work: ResolverState,
    buffers: BlockBuffers,
    blocks: Blocks,
    start: int,
    stop: int,
) -> int:
    """Decode into the cache the blocks of positions [start, stop), which share a window.

    Returns DONE, MALFORMED, or a position whose block is in no window.
    """
    block = last_at_most(blocks.starts, 0, len(blocks.starts), start)
    while blocks.starts[block] < min(stop, blocks.starts[-1]):
        if find(cache.blocks, blocks.first_block + block) == ABSENT:
            status = _load(cache, work, buffers, blocks, blocks.starts[block])
            if status != DONE:
                return status
        block += 1
    return DONE


@kernel
def list_phrases(
    cache: RingBuffers,
    work: ResolverState,
    buffers: BlockBuffers,
    blocks: Blocks,
    listing: PhraseBuffers,
    stop: int,
) -> int:
    """Append the phrases of blocks to `listing`, until it reaches `stop` or is full.

    Returns DONE, MALFORMED, or a position whose block is in no window or in another section.
    """
    while listing.counts[REACHED] < stop and has_room(listing):
        position = listing.counts[REACHED]
        block = block_at(cache, work, position)
        if len(block):
            list_block(block, listing)
            continue
        status = _load(cache, work, buffers, blocks, position)
        if status != DONE:
            return status
    return DONE


@helper
def _load(
    cache: RingBuffers, work: ResolverState, buffers: BlockBuffers, blocks: Blocks, position: int
) -> int:
    """Decode the block of a position. Returns DONE, MALFORMED, or the position if it can't yet."""
    if not blocks.starts[0] <= position < blocks.starts[-1]:
        return position
    block = last_at_most(blocks.starts, 0, len(blocks.starts), position)
    offset, size = blocks.offsets[block], blocks.offsets[block + 1] - blocks.offsets[block]
    slot = offset // WINDOW_STEP % _WINDOWS
    if offset < buffers.spans[slot, 0] or offset + size > buffers.spans[slot, 1]:
        return position
    copy_bytes(buffers.block, 0, buffers.windows[slot], offset - buffers.spans[slot, 0], size)
    decoder = RansDecoder(buffers.block, blocks.tables, buffers.registers)
    start, stop = blocks.starts[block], blocks.starts[block + 1]
    words = decode_block(decoder, size, blocks.info, start, stop, buffers.decoded)
    if words < 0:
        return MALFORMED
    work.steps_left[0] -= words >> 2
    store_block(buffers.decoded, work.latest)
    work.state[LATEST_BLOCK] = blocks.first_block + block
    add(cache.blocks, blocks.first_block + block, work.latest[:words])
    return DONE
