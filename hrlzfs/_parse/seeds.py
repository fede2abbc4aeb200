"""Hash tables from the bases around an anchor to where they were seen."""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Packed, Table
from hrlzfs._kernels.bits import bit_length, prefetch, scramble, shift_right, trailing_zeros
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import BLANK, START, STOP, VALUE, difference, differing
from hrlzfs._parse.anchors import (
    AFTER,
    BEFORE,
    TOP_PATTERN_LEVEL,
    anchors,
    level_of_anchor,
    read_anchor,
)

SEED_BASES = 20
# The seed of an anchor at p is the bases [p - SEED_BEFORE, p + SEED_AFTER).
SEED_BEFORE, SEED_AFTER = SEED_BASES // 2 - 1, SEED_BASES // 2 + 1
BUCKET = 4
# An entry is: bits of the hash, position, strand. Zero is free, as no anchor is at 0.
_PLACE_BITS = 42
_PLACE_MASK = (1 << _PLACE_BITS) - 1
_SEED_MASK = ((1 << 2 * SEED_BASES) - 1) << (32 - SEED_BASES)
# Inserts wait this long after their prefetch.
_QUEUE = 16


class Seeds(NamedTuple):
    entries: Ints
    level: int
    # How many places to keep for one seed.
    repeats: int
    # Hash and place of the inserts that wait.
    queue: Table


def new_seeds(bases: int, level: int, repeats: int) -> Seeds:
    entries = np.zeros(table_entries(bases, level), np.int64)
    return Seeds(entries, level, repeats, np.zeros((_QUEUE, 2), np.int64))


def table_entries(bases: int, level: int) -> int:
    """Enough to be at most two thirds full with the seeds of so many bases."""
    return 1 << max(8, (3 * bases >> (3 + level)).bit_length())


@inline
def seed_hash(word: int) -> int:
    return scramble(word & _SEED_MASK)


@inline
def seed_level(word: int, hashed: int) -> int:
    # These bits of the hash choose no bucket, and no entry holds them.
    return level_of_anchor(word, hashed >> 28 | 1 << 14)


@inline
def bucket_of(entries: Ints, hashed: int) -> int:
    return hashed & (len(entries) - BUCKET)


@inline
def holds(entry: int, hashed: int) -> bool:
    return entry != 0 and shift_right(entry ^ hashed, _PLACE_BITS) == 0


@inline
def place_of(entry: int) -> tuple[int, int]:
    return (entry & _PLACE_MASK) >> 1, entry & 1


@inline
def sized_for(seeds: Seeds, bases: int) -> Seeds:
    """The start of a table that is large enough, so that a small genome's seeds stay in cache."""
    size = 1 << max(8, bit_length(3 * bases >> (3 + seeds.level)))
    return Seeds(seeds.entries[:size], seeds.level, seeds.repeats, seeds.queue)


@kernel
def index_whole(text: Packed, seeds: Seeds, start: int, stop: int) -> None:
    """Replace the table's content with the seeds of one genome."""
    table = sized_for(seeds, stop - start)
    table.entries[:] = 0
    _flush(table, _insert_range(text, table, start + BEFORE, stop - AFTER, 0))


@kernel
def index_novelty(text: Packed, seeds: Seeds, copies: Table, start: int, stop: int) -> None:
    """Add the seeds of [start, stop) that no exact copy explains; `copies` are those in it."""
    queued, done, position = 0, max(BEFORE, start - SEED_AFTER), start
    for row in range(len(copies) + 1):
        following = copies[row, START] if row < len(copies) else stop
        if following > position or 0 < row < len(copies):
            end = following + SEED_BEFORE
            queued = _insert_range(text, seeds, max(done, position - SEED_AFTER + 1), end, queued)
            done = max(done, end)
        if row == len(copies):
            break
        position, diagonal = copies[row, STOP], copies[row, VALUE]
        for at in range(following, following if diagonal == BLANK else position, 32):
            changed = differing(difference(text, diagonal, at, position))
            while changed:
                edit = at + (trailing_zeros(changed) >> 1)
                changed &= changed - 1
                end = edit + SEED_BEFORE + 1
                queued = _insert_range(text, seeds, max(done, edit - SEED_AFTER + 1), end, queued)
                done = max(done, end)
    _flush(seeds, queued)


@helper
def _insert_range(text: Packed, seeds: Seeds, start: int, stop: int, queued: int) -> int:
    for at in range(start, stop, 32):
        found = anchors(text, at, stop, seeds.level)
        while found:
            position = at + (trailing_zeros(found) >> 1)
            found &= found - 1
            word, reverse = read_anchor(text, position)
            hashed = seed_hash(word)
            if seeds.level > TOP_PATTERN_LEVEL and seed_level(word, hashed) < seeds.level:
                continue
            prefetch(seeds.entries, bucket_of(seeds.entries, hashed))
            slot = queued & (_QUEUE - 1)
            if queued >= _QUEUE:
                _insert(seeds, seeds.queue[slot, 0], seeds.queue[slot, 1])
            seeds.queue[slot, 0], seeds.queue[slot, 1] = hashed, 2 * position + reverse
            queued += 1
    return queued


@helper
def _flush(seeds: Seeds, queued: int) -> None:
    for index in range(max(0, queued - _QUEUE), queued):
        _insert(seeds, seeds.queue[index & (_QUEUE - 1), 0], seeds.queue[index & (_QUEUE - 1), 1])


@inline
def _insert(seeds: Seeds, hashed: int, place: int) -> None:
    """The first places of a seed stay. A full bucket takes no more."""
    first, same = bucket_of(seeds.entries, hashed), 0
    for slot in range(first, first + BUCKET):
        entry = seeds.entries[slot]
        if entry == 0:
            seeds.entries[slot] = hashed & ~_PLACE_MASK | place
            return
        same += holds(entry, hashed)
        if same == seeds.repeats:
            return
