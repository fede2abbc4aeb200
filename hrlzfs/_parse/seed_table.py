"""Hash tables from the bases around an anchor to where they were seen."""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Packed, Table
from hrlzfs._kernels.bits import (
    bit_length,
    prefetch,
    scramble,
    shift_right,
    trailing_zeros,
    unsigned,
)
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import (
    BLANK,
    START,
    STOP,
    VALUE,
    nonzero_bases,
    skip_equal,
    xor_with_source,
)
from hrlzfs._parse.anchors import (
    ANCHOR_LIST_BASES,
    ANCHOR_LIST_SIZE,
    KMER_AFTER,
    KMER_BEFORE,
    TOP_PATTERN_LEVEL,
    level_of_anchor,
    list_anchors,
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
# Inserts wait until there are this many, so that their buckets are fetched together.
_BATCH = 256


class SeedTable(NamedTuple):
    entries: Ints
    level: int
    # How many places to keep for one seed.
    repeats: int
    # The places and then the hashes of the inserts that wait.
    queue: Table


def new_seeds(bases: int, level: int, repeats: int) -> SeedTable:
    count = table_entries(bases, level)
    spare = np.zeros(count + BUCKET, np.int64)
    # No bucket then straddles two of the processor's cache lines.
    entries = spare[-spare.ctypes.data // 8 % BUCKET :][:count]
    return SeedTable(entries, level, repeats, np.zeros((2, _BATCH + ANCHOR_LIST_SIZE), np.int64))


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
    return (entry != 0) & (shift_right(entry ^ hashed, _PLACE_BITS) == 0)


@inline
def place_of(entry: int) -> tuple[int, int]:
    return (entry & _PLACE_MASK) >> 1, entry & 1


@inline
def sized_for(seeds: SeedTable, bases: int) -> SeedTable:
    """The start of a table that is large enough, so that a small genome's seeds stay in cache."""
    size = 1 << max(8, bit_length(3 * bases >> (3 + seeds.level)))
    return SeedTable(seeds.entries[:size], seeds.level, seeds.repeats, seeds.queue)


@kernel
def index_whole(text: Packed, seeds: SeedTable, start: int, stop: int) -> None:
    """Replace the table's content with the seeds of one genome."""
    table = sized_for(seeds, stop - start)
    table.entries[:] = 0
    _flush(text, table, _insert_range(text, table, start + KMER_BEFORE, stop - KMER_AFTER, 0))


@kernel
def index_novelty(text: Packed, seeds: SeedTable, copies: Table, start: int, stop: int) -> None:
    """Add the seeds of [start, stop) that no exact copy explains; `copies` are those in it."""
    queued, done, position = 0, max(KMER_BEFORE, start - SEED_AFTER), start
    for row in range(len(copies) + 1):
        following = copies[row, START] if row < len(copies) else stop
        if following > position or 0 < row < len(copies):
            end = following + SEED_BEFORE
            queued = _insert_range(text, seeds, max(done, position - SEED_AFTER + 1), end, queued)
            done = max(done, end)
        if row == len(copies):
            break
        position, diagonal = copies[row, STOP], copies[row, VALUE]
        at = position if diagonal == BLANK else following
        while at < position:
            changed = nonzero_bases(xor_with_source(text, diagonal, at, position))
            while changed:
                edit = at + (trailing_zeros(changed) >> 1)
                changed &= changed - 1
                end = edit + SEED_BEFORE + 1
                queued = _insert_range(text, seeds, max(done, edit - SEED_AFTER + 1), end, queued)
                done = max(done, end)
            at = skip_equal(text, diagonal, at + 32, position)
    _flush(text, seeds, queued)


@helper
def _insert_range(text: Packed, seeds: SeedTable, start: int, stop: int, queued: int) -> int:
    for at in range(start, stop, ANCHOR_LIST_BASES):
        end = min(stop, at + ANCHOR_LIST_BASES)
        queued += list_anchors(text, at, end, seeds.level, seeds.queue[0][queued:])
        if queued >= _BATCH:
            _flush(text, seeds, queued)
            queued = 0
    return queued


@helper
def _flush(text: Packed, seeds: SeedTable, queued: int) -> None:
    places, hashes = seeds.queue[0], seeds.queue[1]
    kept = 0
    for position in places[:queued]:
        word, reverse = read_anchor(text, position)
        hashed = seed_hash(word)
        if seeds.level > TOP_PATTERN_LEVEL and seed_level(word, hashed) < seeds.level:
            continue
        prefetch(seeds.entries, bucket_of(seeds.entries, hashed))
        places[unsigned(kept)], hashes[unsigned(kept)] = 2 * position + reverse, hashed
        kept += 1
    for index in range(kept):
        _insert(seeds, hashes[index], places[index])


@inline
def _insert(seeds: SeedTable, hashed: int, place: int) -> None:
    """The first places of a seed stay. A full bucket takes no more."""
    first, taken, same = bucket_of(seeds.entries, hashed), 0, 0
    for slot in range(BUCKET):
        entry = seeds.entries[unsigned(first + slot)]
        taken += entry != 0
        same += holds(entry, hashed)
    if (taken < BUCKET) & (same < seeds.repeats):
        seeds.entries[unsigned(first + taken)] = hashed & ~_PLACE_MASK | place
