"""Follows a range of bases through copies until every base is a literal or in the cache.

A substitution is stored as an XOR, which commutes with complementing and with other XORs. So
the output starts as zeros, every phrase on the way XORs its part in, and the order is free: a
plain stack does, however deep the tree. A kernel that needs a block which isn't in the cache
returns a position in it, and is called again once the block is loaded.
"""

from typing import NamedTuple

from hrlzfs._codec.block_reader import (
    EDITS,
    FIRST_EDITS,
    FLIPS,
    IS_COPY,
    IS_COPY_WITH_CASE,
    IS_LITERAL,
    IS_ZEROS,
    LITERALS,
    RARE,
    SOURCES,
    STARTS,
    part_of,
)
from hrlzfs._kernels.arrays import Bytes, Ints, Packed, Table
from hrlzfs._kernels.bits import last_at_most, unsigned
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import (
    BLANK,
    LOW_BITS,
    START,
    STOP,
    VALUE,
    diagonal_through,
    source_of,
    xor_copy,
    xor_fill,
)
from hrlzfs._read.cache import TILE_BITS, Cache, claim_tile, find_block, find_tile

# The case plane goes through the same copies as the bases. A base of it whose two bits differ
# means lower case, so that complementing changes nothing.
BASES_PLANE, CASE_PLANE = range(2)
DONE = -1
# The most bases in one call. Tasks never overlap, so this also bounds the stack.
MAX_BASES = 1 << 19
LONG_READ_BASES = 100_000


class Work(NamedTuple):
    # Rows of: start and stop in the output, and the diagonal from there into the archive.
    tasks: Table
    # The number of tasks left when a block was missing.
    waiting: Ints
    out: Packed


@helper
def resolve(cache: Cache, work: Work, plane: int, start: int, count: int, resume: bool) -> int:
    """Fill `out` with a plane of bases [start, start + count). Returns DONE or a position."""
    tasks = work.tasks
    if resume:
        depth = work.waiting[0]
    else:
        work.out[: (count >> 5) + 2] = 0
        depth = _push(cache, work, 0, plane, 0, count, diagonal_through(0, start, 0))
    while depth:
        first, last, diagonal = (
            tasks[depth - 1, START],
            tasks[depth - 1, STOP],
            tasks[depth - 1, VALUE],
        )
        low = source_of(diagonal, last - 1 if diagonal & 1 else first)
        block = last_at_most(cache.block_starts, 0, len(cache.block_starts), low)
        at = find_block(cache, block)
        if at < 0:
            work.waiting[0] = depth
            return low
        decoded = cache.ring[at:]
        high = min(low + last - first, part_of(decoded, STARTS)[-1])
        if high - low == last - first:
            depth -= 1
        elif diagonal & 1:
            tasks[depth - 1, STOP] -= high - low
        else:
            tasks[depth - 1, START] += high - low
        depth = _apply_block(cache, work, depth, plane, decoded, low, high, diagonal)

    # A short read is cheap to repeat, and fresh memory for its tiles would cost it more.
    if count < LONG_READ_BASES:
        return DONE
    for tile in range(-(-start >> TILE_BITS), (start + count) >> TILE_BITS):
        if find_tile(cache, tile, plane) < 0:
            to = claim_tile(cache, tile, plane)
            inward = diagonal_through(to, (tile << TILE_BITS) - start, 0)
            xor_copy(cache.tiles, to, to + (1 << TILE_BITS), work.out, inward)
    return DONE


@inline
def _output_range(diagonal: int, low: int, high: int) -> tuple[int, int]:
    """Where the archive's [low, high) lands in the output."""
    offset = diagonal >> 1
    return (offset - high + 1, offset - low + 1) if diagonal & 1 else (low - offset, high - offset)


@inline
def _compose(outer: int, inner: int) -> int:
    """The diagonal of following `outer` and then `inner`."""
    offset = (inner >> 1) - (outer >> 1) if inner & 1 else (inner >> 1) + (outer >> 1)
    return offset * 2 + ((outer ^ inner) & 1)


@helper
def _apply_block(
    cache: Cache,
    work: Work,
    depth: int,
    plane: int,
    block: Ints,
    low: int,
    high: int,
    diagonal: int,
) -> int:
    """XOR in what the block itself says of [low, high), and push its copies as tasks."""
    starts, sources, out = part_of(block, STARTS), part_of(block, SOURCES), work.out
    phrase = last_at_most(starts, 0, len(sources), low)
    if plane == BASES_PLANE:
        edits, first_edits = part_of(block, EDITS), part_of(block, FIRST_EDITS)
        edit = last_at_most(edits, first_edits[phrase], first_edits[phrase + 1], low << 2)
        offset, sign = (diagonal >> 1, -1) if diagonal & 1 else (-(diagonal >> 1), 1)
        for value in edits[edit:]:
            if value >> 2 >= high:
                break
            if value >> 2 >= low:
                at = offset + sign * (value >> 2)
                out[unsigned(at >> 5)] ^= (value & 3) << (2 * (at & 31))
    else:
        flips = part_of(block, FLIPS)
        stops = flips[STOP::3]
        for row in range(3 * last_at_most(stops, 0, len(stops), low), len(flips), 3):
            if flips[row + START] >= high:
                break
            run_low, run_high = max(low, flips[row + START]), min(high, flips[row + STOP])
            first, last = _output_range(diagonal, run_low, run_high)
            xor_fill(out, first, last, LOW_BITS)

    followed = IS_COPY if plane == BASES_PLANE else IS_COPY_WITH_CASE
    while starts[phrase] < high:
        first, last = _output_range(
            diagonal, max(low, starts[phrase]), min(high, starts[phrase + 1])
        )
        kind, onward = sources[phrase] & 3, _compose(diagonal, sources[phrase] >> 2)
        if kind >= followed:
            depth = _push(cache, work, depth, plane, first, last, onward)
        elif plane == BASES_PLANE and kind == IS_LITERAL:
            xor_copy(out, first, last, part_of(block, LITERALS), onward)
        elif plane == BASES_PLANE and diagonal & 1:
            xor_fill(out, first, last, -1)
        phrase += 1
    return depth


@helper
def _push(
    cache: Cache, work: Work, depth: int, plane: int, first: int, last: int, diagonal: int
) -> int:
    """Copy what cached tiles hold of a task, and stack the rest. Returns the new depth."""
    low = source_of(diagonal, last - 1 if diagonal & 1 else first)
    high = low + last - first
    uncached = low
    for tile in range(low >> TILE_BITS, ((high - 1) >> TILE_BITS) + 1):
        at = find_tile(cache, tile, plane)
        if at >= 0:
            tile_low, tile_high = max(low, tile << TILE_BITS), min(high, (tile + 1) << TILE_BITS)
            depth = _stack(work.tasks, depth, diagonal, uncached, tile_low)
            first, last = _output_range(diagonal, tile_low, tile_high)
            inward = _compose(diagonal, diagonal_through(tile << TILE_BITS, at, 0))
            xor_copy(work.out, first, last, cache.tiles, inward)
            uncached = tile_high
    return _stack(work.tasks, depth, diagonal, uncached, high)


@inline
def _stack(tasks: Table, depth: int, diagonal: int, low: int, high: int) -> int:
    if low == high:
        return depth
    tasks[depth, START], tasks[depth, STOP] = _output_range(diagonal, low, high)
    tasks[depth, VALUE] = diagonal
    return depth + 1


@kernel
def write_rare_letters(cache: Cache, letters: Bytes, start: int, position: int, stop: int) -> int:
    """Overwrite the letters from `start` with the runs in [position, stop), keeping their case."""
    while position < stop:
        at = find_block(
            cache, last_at_most(cache.block_starts, 0, len(cache.block_starts), position)
        )
        if at < 0:
            return position
        runs = part_of(cache.ring[at:], RARE)
        for row in range(0, len(runs), 3):
            letter = runs[row + VALUE]
            case_bit = 0x20 if 65 <= letter <= 90 else 0
            for here in range(max(position, runs[row + START]), min(stop, runs[row + STOP])):
                letters[here - start] = letter | (letters[here - start] & case_bit)
        position = part_of(cache.ring[at:], STARTS)[-1]
    return DONE


@kernel
def list_copies(cache: Cache, position: int, rows: Table) -> tuple[int, int]:
    """Write the copies of the cached block at `position`. Returns how many, and its end."""
    block = last_at_most(cache.block_starts, 0, len(cache.block_starts), position)
    decoded = cache.ring[find_block(cache, block) :]
    starts, count = part_of(decoded, STARTS), 0
    for phrase, source in enumerate(part_of(decoded, SOURCES)):
        if source & 3 != IS_LITERAL:
            rows[count, START], rows[count, STOP] = starts[phrase], starts[phrase + 1]
            rows[count, VALUE] = BLANK if source & 3 == IS_ZEROS else source >> 2
            count += 1
    return count, starts[-1]
