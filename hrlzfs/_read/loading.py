"""Decodes the blocks that the resolver misses, without leaving the kernel where it can.

Stored bytes reach the kernel through *windows*: checked stretches of the stream, each in the
slot that its offset picks. Python fills a window with one block for a short read, and with all
that fits for a long one, which will want the neighbours too.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._codec.block_reader import Outline, Scratch, decode_block, store_block
from hrlzfs._codec.rans import MAX_BLOCK_BYTES, Decoder
from hrlzfs._kernels.arrays import Bytes, Ints, Table, scratch, scratch_rows
from hrlzfs._kernels.bits import copy_bytes, last_at_most
from hrlzfs._kernels.kernel import helper, kernel
from hrlzfs._read.cache import Cache, allot
from hrlzfs._read.follow import DONE, Work, resolve

MALFORMED = -2
# A window serves the blocks that start in this many bytes, and has room for the last of them.
WINDOW_STEP = 1 << 15
_WINDOWS = 256


class Windows(NamedTuple):
    data: Annotated[Bytes, 2]
    # Per slot, the stream's offsets that it holds: start and stop.
    held: Table

    def holds(self, offset: int, end: int) -> bool:
        start, stop = self.held[offset // WINDOW_STEP % _WINDOWS].tolist()
        return start <= offset and end <= stop

    def put(self, offset: int, stored: bytes) -> None:
        slot = offset // WINDOW_STEP % _WINDOWS
        self.data[slot].data[: len(stored)] = stored
        self.held[slot] = offset, offset + len(stored)


def new_windows() -> Windows:
    data = scratch(_WINDOWS * (WINDOW_STEP + MAX_BLOCK_BYTES), np.uint8)
    return Windows(data.reshape(_WINDOWS, -1), scratch_rows(_WINDOWS, 2))


class Blocks(NamedTuple):
    """All that it takes to decode a section's blocks."""

    decoder: Decoder
    outline: Outline
    # Each block's position and its offset in the stream, then the section's ends.
    starts: Ints
    offsets: Ints
    first_block: int


@kernel
def resolve_loading(
    cache: Cache,
    work: Work,
    windows: Windows,
    decoded: Scratch,
    blocks: Blocks,
    plane: int,
    start: int,
    count: int,
    missing: int,
) -> int:
    """Resolve as far as this section's windows allow. Returns DONE, MALFORMED or a position.

    `missing` is DONE at first, and then what the last call returned. With a count of 0, this
    only loads the block at `missing`.
    """
    while True:
        if missing != DONE:
            status = _load(cache, windows, decoded, blocks, missing)
            if status != DONE or count == 0:
                return status
        missing = resolve(cache, work, plane, start, count, missing != DONE)
        if missing == DONE:
            return DONE


@helper
def _load(cache: Cache, windows: Windows, decoded: Scratch, blocks: Blocks, position: int) -> int:
    if not blocks.starts[0] <= position < blocks.starts[-1]:
        return position
    block = last_at_most(blocks.starts, 0, len(blocks.starts), position)
    offset, size = blocks.offsets[block], blocks.offsets[block + 1] - blocks.offsets[block]
    slot = offset // WINDOW_STEP % _WINDOWS
    if offset < windows.held[slot, 0] or offset + size > windows.held[slot, 1]:
        return position
    copy_bytes(blocks.decoder.data, 0, windows.data[slot], offset - windows.held[slot, 0], size)
    start, stop = blocks.starts[block], blocks.starts[block + 1]
    words = decode_block(blocks.decoder, size, blocks.outline, start, stop, decoded)
    if words < 0:
        return MALFORMED
    store_block(decoded, cache.ring[allot(cache, blocks.first_block + block, words) :])
    return DONE
