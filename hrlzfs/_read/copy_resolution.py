"""Follows a range of bases through copies until every base is a literal or in the cache.

A *task* is a range of the output, with the place in the archive that it comes from. Doing a task
writes the literals and substitutions found there, and makes a new task of each copy.

A substitution is stored as an XOR, which commutes with complementing and with other XORs. So the
output starts as zeros, every phrase on the way XORs its part in, and tasks can be done in any
order. They are kept on a stack, however deep the tree is.

A task whose block isn't in the cache waits in a heap. Copies only lead backwards, so if the last
block is always loaded first, none is needed twice.

A *tile* is 4,096 resolved bases in the cache. It ends a chain of copies early.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._codec.block_reader import (
    CASE_FLIPS,
    FIRST_SUBSTITUTIONS,
    IS_COPY,
    IS_COPY_WITH_CASE,
    IS_LITERAL,
    LITERALS,
    MAX_DECODED_WORDS,
    PHRASE_SOURCES,
    PHRASE_STARTS,
    RARE_RUNS,
    SUBSTITUTIONS,
    block_array,
)
from hrlzfs._kernels.arrays import Bytes, Ints, Packed, Table, scratch, scratch_rows
from hrlzfs._kernels.bits import last_at_most, unsigned
from hrlzfs._kernels.kernel import helper, inline, kernel, view
from hrlzfs._kernels.packed import (
    LOW_BITS,
    START,
    STOP,
    VALUE,
    copied_to,
    diagonal_through,
    source_of,
    xor_copy,
    xor_fill,
)
from hrlzfs._read.ring_buffer import ABSENT, RingBuffer, add, find

# The case plane goes through the same copies as the bases. A base of it whose two bits differ
# means lower case, so that complementing changes nothing.
BASES_PLANE, CASE_PLANE = range(2)
DONE, EXHAUSTED = -1, -3
# The most bases in one call. Tasks never overlap, so this also bounds their number.
MAX_BASES = 1 << 21
TILE_BITS = 12
TILE_WORDS = (1 << TILE_BITS) // 32
# The items of `ResolverState.state`. STARTED counts the wanted ranges that have been begun, and
# setting it to 0 starts a new call. The others are the heap's size, and the number of the block in
# `latest`.
STARTED, _WAITING, LATEST_BLOCK = range(3)
_WAITING_STEPS = 2


class RingBuffers(NamedTuple):
    """The caches that the kernels of all threads share."""

    # Every block's first position. Until a section is loaded, all its blocks have the section's.
    block_starts: Ints
    # Decoded blocks, and tiles of resolved bases.
    blocks: RingBuffer
    tiles: RingBuffer
    tiles_per_plane: int


class ResolverState(NamedTuple):
    """One thread's tasks and output, which last while a kernel returns to Python for a block."""

    # Rows of: start and stop in the output, and the diagonal from there into the archive.
    # The stack grows from the first row, and the heap from the last.
    tasks: Table
    state: Ints
    out: Packed
    # The block last decoded, which the cache may have had no room for.
    latest: Ints
    tile: Packed
    # The array of a WorkLimit, which the kernels count down.
    steps_left: Ints


def new_resolver_state(steps_left: Ints) -> ResolverState:
    out, latest = scratch(MAX_BASES // 32 + 8), scratch(MAX_DECODED_WORDS)
    state, tile = np.array([0, 0, ABSENT]), np.zeros(TILE_WORDS, np.int64)
    return ResolverState(scratch_rows(MAX_BASES + 1, 3), state, out, latest, tile, steps_left)


def waiting_ranges(work: ResolverState, most: int) -> Table:
    """Rows of start and stop: the positions that the first `most` tasks of the heap need."""
    starts, stops, diagonals = work.tasks[len(work.tasks) - min(work.state[_WAITING], most) :].T
    lows = np.where(diagonals & 1, (diagonals >> 1) - stops + 1, (diagonals >> 1) + starts)
    return np.stack([lows, lows + stops - starts], axis=1)


@helper
def resolve(cache: RingBuffers, work: ResolverState, plane: int, wanted: Table, keep: int) -> int:
    """Fill `work.out` with one plane of the ranges in `wanted`.

    Each row of `wanted` is a copy as in packed.py: a start and stop in the output, and a diagonal
    into the archive. With `keep`, the results are also cached as tiles.

    Returns DONE, or EXHAUSTED if the work limit is used up, or else a position whose block the
    caller must load before it calls again.
    """
    tasks, state, depth = work.tasks, work.state, 0
    if not state[STARTED]:
        state[_WAITING] = 0
        work.out[: (wanted[-1, STOP] >> 5) + 2] = 0
    while True:
        begun = state[STARTED]
        # A range that is to be kept is finished first, as the next may copy from it.
        if depth == 0 and not (state[_WAITING] and (keep or begun == len(wanted))):
            if keep and begun:
                _keep_tiles(cache, work, plane, wanted[begun - 1])
            if begun == len(wanted):
                return DONE
            state[STARTED], one = begun + 1, wanted[begun]
            depth = _push_uncached(cache, work, 0, plane, one[START], one[STOP], one[VALUE])
            continue
        if work.steps_left[0] < 0:
            return EXHAUSTED
        row = depth - 1 if depth else len(tasks) - 1
        first, last, diagonal = tasks[row, START], tasks[row, STOP], tasks[row, VALUE]
        high = _source_end(first, last, diagonal)
        block = block_at(cache, work, high - 1)
        if depth == 0:
            if len(block) == 0:
                return high - 1
            state[_WAITING] -= 1
            _heap_pop(tasks, state[_WAITING])
        else:
            depth -= 1
            if len(block) == 0:
                _heap_push(tasks, state[_WAITING], first, last, diagonal)
                state[_WAITING] += 1
                work.steps_left[0] -= _WAITING_STEPS
                continue
        low = max(high - (last - first), block_array(block, PHRASE_STARTS)[0])
        depth = _push_task(tasks, depth, diagonal, high - (last - first), low)
        depth = _apply_block(cache, work, depth, plane, block, low, high, diagonal)


@view
def block_at(cache: RingBuffers, work: ResolverState, position: int) -> Ints:
    """The decoded block that holds a position, or an empty array if it isn't loaded."""
    number = last_at_most(cache.block_starts, 0, len(cache.block_starts), position)
    at = find(cache.blocks, number)
    if at != ABSENT:
        return cache.blocks.words[at:]
    return work.latest[: len(work.latest) if work.state[LATEST_BLOCK] == number else 0]


@inline
def _source_end(first: int, last: int, diagonal: int) -> int:
    """The position just after the last one that a task reads."""
    return source_of(diagonal, first if diagonal & 1 else last - 1) + 1


@inline
def _heap_key(tasks: Table, at: int) -> int:
    return _source_end(tasks[~at, START], tasks[~at, STOP], tasks[~at, VALUE])


@inline
def _move_task(tasks: Table, to: int, at: int) -> None:
    for column in range(3):
        tasks[~to, column] = tasks[~at, column]


@helper
def _heap_push(tasks: Table, size: int, first: int, last: int, diagonal: int) -> None:
    """Add to the heap, whose top is the task with the latest source."""
    at, key = size, _source_end(first, last, diagonal)
    while at and _heap_key(tasks, (at - 1) >> 1) < key:
        _move_task(tasks, at, (at - 1) >> 1)
        at = (at - 1) >> 1
    tasks[~at, START], tasks[~at, STOP], tasks[~at, VALUE] = first, last, diagonal


@helper
def _heap_pop(tasks: Table, size: int) -> None:
    """Remove the heap's top. `size` is the heap's size afterwards."""
    at, key = 0, _heap_key(tasks, size)
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and _heap_key(tasks, child + 1) > _heap_key(tasks, child)
        if _heap_key(tasks, child) <= key:
            break
        _move_task(tasks, at, child)
        at = child
    _move_task(tasks, at, size)


@helper
def _keep_tiles(cache: RingBuffers, work: ResolverState, plane: int, copy: Ints) -> None:
    """Cache each tile that lies wholly in a range of the output that is finished."""
    offset = copy[VALUE] >> 1
    for tile in range(-(-(offset + copy[START]) >> TILE_BITS), (offset + copy[STOP]) >> TILE_BITS):
        key = plane * cache.tiles_per_plane + tile
        if cache.tiles.capacity and find(cache.tiles, key) == ABSENT:
            work.tile[:] = 0
            inward = diagonal_through(0, (tile << TILE_BITS) - offset, 0)
            xor_copy(work.tile, 0, 1 << TILE_BITS, work.out, inward)
            add(cache.tiles, key, work.tile)


@inline
def _compose(outer: int, inner: int) -> int:
    """The diagonal of following `outer` and then `inner`."""
    offset = (inner >> 1) - (outer >> 1) if inner & 1 else (inner >> 1) + (outer >> 1)
    return offset * 2 + ((outer ^ inner) & 1)


@helper
def _apply_block(
    cache: RingBuffers,
    work: ResolverState,
    depth: int,
    plane: int,
    block: Ints,
    low: int,
    high: int,
    diagonal: int,
) -> int:
    """XOR a block's literals and substitutions in [low, high) into the output.

    Its copies are pushed as tasks. Returns the new depth of the stack.
    """
    starts, sources, out = (
        block_array(block, PHRASE_STARTS),
        block_array(block, PHRASE_SOURCES),
        work.out,
    )
    phrase = last_at_most(starts, 0, len(sources), low)
    # In eighths of a step. Each phrase is added at the end.
    cost = ((high - low) >> 7) - 8 * phrase
    if plane == BASES_PLANE:
        edits, first_edits = (
            block_array(block, SUBSTITUTIONS),
            block_array(block, FIRST_SUBSTITUTIONS),
        )
        edit = last_at_most(edits, first_edits[phrase], first_edits[phrase + 1], low << 2)
        offset, sign = (diagonal >> 1, -1) if diagonal & 1 else (-(diagonal >> 1), 1)
        for value in edits[edit:]:
            if value >> 2 >= high:
                break
            if value >> 2 >= low:
                at = offset + sign * (value >> 2)
                out[unsigned(at >> 5)] ^= (value & 3) << (2 * (at & 31))
                cost += 1
    else:
        flips = block_array(block, CASE_FLIPS)
        stops = flips[STOP::3]
        for row in range(3 * last_at_most(stops, 0, len(stops), low), len(flips), 3):
            if flips[row + START] >= high:
                break
            run_low, run_high = max(low, flips[row + START]), min(high, flips[row + STOP])
            first, last = copied_to(diagonal, run_low, run_high)
            xor_fill(out, first, last, LOW_BITS)
            cost += 2

    followed = IS_COPY if plane == BASES_PLANE else IS_COPY_WITH_CASE
    while starts[phrase] < high:
        first, last = copied_to(diagonal, max(low, starts[phrase]), min(high, starts[phrase + 1]))
        kind, onward = sources[phrase] & 3, _compose(diagonal, sources[phrase] >> 2)
        if kind >= followed:
            depth = _push_uncached(cache, work, depth, plane, first, last, onward)
        elif plane == BASES_PLANE and kind == IS_LITERAL:
            xor_copy(out, first, last, block_array(block, LITERALS), onward)
        elif plane == BASES_PLANE and diagonal & 1:
            xor_fill(out, first, last, -1)
        phrase += 1
    work.steps_left[0] -= (cost >> 3) + phrase
    return depth


@helper
def _push_uncached(
    cache: RingBuffers,
    work: ResolverState,
    depth: int,
    plane: int,
    first: int,
    last: int,
    diagonal: int,
) -> int:
    """Copy what cached tiles hold of a task, and stack the rest. Returns the new depth."""
    low = source_of(diagonal, last - 1 if diagonal & 1 else first)
    high = low + last - first
    uncached = low
    for tile in range(low >> TILE_BITS, ((high - 1) >> TILE_BITS) + 1):
        at = find(cache.tiles, plane * cache.tiles_per_plane + tile)
        if at != ABSENT:
            tile_low, tile_high = max(low, tile << TILE_BITS), min(high, (tile + 1) << TILE_BITS)
            depth = _push_task(work.tasks, depth, diagonal, uncached, tile_low)
            first, last = copied_to(diagonal, tile_low, tile_high)
            inward = _compose(diagonal, diagonal_through(tile << TILE_BITS, 32 * at, 0))
            xor_copy(work.out, first, last, cache.tiles.words, inward)
            uncached = tile_high
    return _push_task(work.tasks, depth, diagonal, uncached, high)


@inline
def _push_task(tasks: Table, depth: int, diagonal: int, low: int, high: int) -> int:
    """Push positions [low, high) as a task, if there are any. Returns the stack's new depth."""
    if low == high:
        return depth
    tasks[depth, START], tasks[depth, STOP] = copied_to(diagonal, low, high)
    tasks[depth, VALUE] = diagonal
    return depth + 1


@kernel
def write_rare_letters(
    cache: RingBuffers, work: ResolverState, letters: Bytes, start: int, position: int, stop: int
) -> int:
    """Overwrite the letters from `start` with the runs in [position, stop), keeping their case.

    Returns DONE, or the position at which a block is missing.
    """
    while position < stop:
        block = block_at(cache, work, position)
        if len(block) == 0:
            return position
        runs = block_array(block, RARE_RUNS)
        stops = runs[STOP::3]
        for row in range(3 * last_at_most(stops, 0, len(stops), position), len(runs), 3):
            first, last = max(position, runs[row + START]), min(stop, runs[row + STOP])
            if first >= stop:
                break
            letter, covered = runs[row + VALUE], letters[first - start : max(first, last) - start]
            case_bit = 0x20 if 65 <= letter <= 90 else 0
            for index in range(len(covered)):
                covered[index] = letter | (covered[index] & case_bit)
        position = block_array(block, PHRASE_STARTS)[-1]
    return DONE
