"""Hash tables that say where each seed was seen.

A *seed* is the 20 bases around an anchor, on the anchor's canonical strand. `anchors.py` explains
anchors, and the levels that set their density. The parser keeps one table for the present parent,
and one for the donors, which are all the earlier bases. The donors' table holds only the seeds that
overlap something new, so it grows with the collection's novelty and not with its size.

A table is an array of buckets, each of four 64-bit entries. The low bits of a seed's hash choose
its bucket, and a full bucket takes no more. From the top down, an entry has the top 22 bits of the
hash, 41 bits of position, and a bit that is 1 for the reverse strand. An empty entry is 0, since no
anchor lies at position 0. Seeds aren't compared in full, so a hit may be false.
"""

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
    MAX_UNHASHED_LEVEL,
    canonical_kmer,
    level_of_anchor,
    list_anchors,
)

SEED_BASES = 20
# The seed of an anchor at p is the bases [p - SEED_BEFORE, p + SEED_AFTER).
SEED_BEFORE = SEED_BASES // 2 - 1
SEED_AFTER = SEED_BASES // 2 + 1
BUCKET_SIZE = 4
# A location is the low part of an entry: twice the position, plus 1 for the reverse strand.
_LOCATION_BITS = 42
_LOCATION_MASK = (1 << _LOCATION_BITS) - 1
# This selects the seed from the middle of an anchor's 32 bases.
_SEED_MASK = ((1 << 2 * SEED_BASES) - 1) << (32 - SEED_BASES)
# Insertions are queued until there are this many, so that their buckets are prefetched together.
_BATCH_SIZE = 256
# No anchor has so high a level.
_UNREACHABLE_LEVEL = 99


class SeedTable(NamedTuple):
    """A table of seeds. Many threads may read it at once, but only while none is writing."""

    # The length is a power of two.
    entries: Ints
    # The table holds the seeds of the anchors that this level keeps.
    level: int
    # Only the first so many occurrences of a seed are kept.
    max_occurrences: int
    # Scratch for insertion: the positions of the queued anchors, and their seeds' hashes.
    queue: Ints
    queue_hashes: Ints


def new_seed_table(bases: int, level: int, max_occurrences: int) -> SeedTable:
    """An empty table with space for the seeds of so many bases."""
    count = entries_needed(bases, level)
    padded = np.zeros(count + BUCKET_SIZE, np.int64)
    # With this alignment, no bucket straddles two of the processor's cache lines.
    first = -padded.ctypes.data // 8 % BUCKET_SIZE
    return SeedTable(
        entries=padded[first : first + count],
        level=level,
        max_occurrences=max_occurrences,
        queue=np.zeros(_BATCH_SIZE + ANCHOR_LIST_SIZE, np.int64),
        queue_hashes=np.zeros(_BATCH_SIZE + ANCHOR_LIST_SIZE, np.int64),
    )


def entries_needed(bases: int, level: int) -> int:
    """The size of a table that the seeds of so many bases fill to two thirds at most."""
    return 1 << max(8, (3 * bases >> (3 + level)).bit_length())


@inline
def sized_for(table: SeedTable, bases: int) -> SeedTable:
    """The same table, cut down to the entries that so many bases need.

    A small genome's seeds then stay in the processor's cache. Lookups must use the same size as
    the insertions did.
    """
    entries = table.entries[: 1 << max(8, bit_length(3 * bases >> (3 + table.level)))]
    return SeedTable(entries, table.level, table.max_occurrences, table.queue, table.queue_hashes)


@inline
def disabled(table: SeedTable) -> SeedTable:
    """A stand-in for the table, whose level is so high that no seed is looked up in it."""
    level = _UNREACHABLE_LEVEL
    return SeedTable(table.entries, level, table.max_occurrences, table.queue, table.queue_hashes)


@inline
def seed_hash(kmer: int) -> int:
    """The hash of the seed within an anchor's canonical k-mer."""
    return scramble(kmer & _SEED_MASK)


@inline
def seed_level(kmer: int, hashed: int) -> int:
    """The highest level that keeps a seed, given its anchor's canonical k-mer and its hash."""
    # Bits 28 to 41 of the hash are used, since they neither choose the bucket nor go in the entry.
    return level_of_anchor(kmer, hashed >> 28 | 1 << 14)


@inline
def bucket_of(entries: Ints, hashed: int) -> int:
    """The index of the first entry of a hash's bucket."""
    return hashed & (len(entries) - BUCKET_SIZE)


@inline
def entry_matches(entry: int, hashed: int) -> bool:
    return (entry != 0) & (shift_right(entry ^ hashed, _LOCATION_BITS) == 0)


@inline
def entry_location(entry: int) -> tuple[int, int]:
    """The position of an entry's anchor, and 1 if its seed is on the reverse strand or else 0."""
    return (entry & _LOCATION_MASK) >> 1, entry & 1


@kernel
def index_genome(text: Packed, table: SeedTable, start: int, stop: int) -> None:
    """Replace the table's content with the seeds of the genome at [start, stop).

    Look them up in `sized_for(table, stop - start)`.
    """
    sized = sized_for(table, stop - start)
    sized.entries[:] = 0
    queued = _queue_anchors(text, sized, start + KMER_BEFORE, stop - KMER_AFTER, 0)
    _insert_queued(text, sized, queued)


@kernel
def index_novelty(text: Packed, table: SeedTable, copies: Table, start: int, stop: int) -> None:
    """Add the seeds of [start, stop) that are new, given the sorted copies of that range.

    A seed is new if it overlaps a literal, a substitution or the junction of two copies. Any other
    seed is an exact copy of an earlier one.
    """
    # The anchors before `done` have been dealt with. `position` is where the last copy stopped.
    queued, done, position = 0, max(KMER_BEFORE, start - SEED_AFTER), start
    for row in range(len(copies) + 1):
        copy_start = copies[row, START] if row < len(copies) else stop
        if copy_start > position or 0 < row < len(copies):
            end = copy_start + SEED_BEFORE
            queued = _queue_anchors(text, table, max(done, position - SEED_AFTER + 1), end, queued)
            done = max(done, end)
        if row == len(copies):
            break
        position, diagonal = copies[row, STOP], copies[row, VALUE]
        # A blank, which is a run of zeros, has no substitutions to look for.
        at = position if diagonal == BLANK else copy_start
        while at < position:
            changed = nonzero_bases(xor_with_source(text, diagonal, at, position))
            while changed:
                substitution = at + (trailing_zeros(changed) >> 1)
                changed &= changed - 1
                first = max(done, substitution - SEED_AFTER + 1)
                end = substitution + SEED_BEFORE + 1
                queued = _queue_anchors(text, table, first, end, queued)
                done = max(done, end)
            at = skip_equal(text, diagonal, at + 32, position)
    _insert_queued(text, table, queued)


@helper
def _queue_anchors(text: Packed, table: SeedTable, start: int, stop: int, queued: int) -> int:
    """Add the anchors in [start, stop) to a queue of `queued` items, and return its new length.

    Whenever the queue holds a batch, its seeds are inserted and it is emptied.
    """
    for at in range(start, stop, ANCHOR_LIST_BASES):
        end = min(stop, at + ANCHOR_LIST_BASES)
        queued += list_anchors(text, at, end, table.level, table.queue[queued:])
        if queued >= _BATCH_SIZE:
            _insert_queued(text, table, queued)
            queued = 0
    return queued


@helper
def _insert_queued(text: Packed, table: SeedTable, queued: int) -> None:
    """Insert the seeds of the first `queued` anchors in the queue, after prefetching buckets."""
    # The locations overwrite the positions that have been read.
    locations, hashes = table.queue, table.queue_hashes
    kept = 0
    for position in table.queue[:queued]:
        kmer, reverse = canonical_kmer(text, position)
        hashed = seed_hash(kmer)
        if table.level > MAX_UNHASHED_LEVEL and seed_level(kmer, hashed) < table.level:
            continue
        prefetch(table.entries, bucket_of(table.entries, hashed))
        locations[unsigned(kept)], hashes[unsigned(kept)] = 2 * position + reverse, hashed
        kept += 1
    for index in range(kept):
        _insert(table, hashes[index], locations[index])


@inline
def _insert(table: SeedTable, hashed: int, location: int) -> None:
    """Add an entry, unless its bucket is full or already has enough occurrences of the seed."""
    bucket, used, occurrences = bucket_of(table.entries, hashed), 0, 0
    for slot in range(BUCKET_SIZE):
        entry = table.entries[unsigned(bucket + slot)]
        used += entry != 0
        occurrences += entry_matches(entry, hashed)
    if (used < BUCKET_SIZE) & (occurrences < table.max_occurrences):
        table.entries[unsigned(bucket + used)] = hashed & ~_LOCATION_MASK | location
