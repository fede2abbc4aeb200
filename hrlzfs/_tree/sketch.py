"""Sketches: a genome's 32-mers at the anchors of some level, as 32-bit keys.

A key is 27 bits of hash above 5 bits for the anchor's own level, so that sketches taken at
different levels can be compared at the coarser one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hrlzfs._kernels.arrays import Ints, Packed, Table, offsets
from hrlzfs._kernels.bits import scramble, shift_right, unsigned
from hrlzfs._kernels.kernel import inline, kernel
from hrlzfs._kernels.packed import START, STOP, first_ending_after
from hrlzfs._parse.anchors import (
    ANCHOR_LIST_BASES,
    ANCHOR_LIST_SIZE,
    KMER_AFTER,
    KMER_BEFORE,
    level_of_anchor,
    list_anchors,
    read_anchor,
)

Keys = NDArray[np.uint32]
LEVEL_BITS = 5
LEVELS = 1 << LEVEL_BITS
# At level L, about one position in BASES_PER_ANCHOR << L is kept.
BASES_PER_ANCHOR = 4
_LOWEST_LEVEL = 3
MAX_SKETCH_KEYS, FEWEST_KEYS = 1 << 13, 1 << 6


class Sketches(NamedTuple):
    keys: Keys
    sizes: Ints
    levels: Ints


def levels_for(lengths: Ints, key_budget: int) -> Ints:
    """The finest levels at which all sketches together have about `key_budget` keys or fewer."""
    most = MAX_SKETCH_KEYS
    while True:
        excess = np.maximum(lengths / (BASES_PER_ANCHOR * most), 1)
        levels = np.maximum(np.ceil(np.log2(excess)), _LOWEST_LEVEL).astype(np.int64)
        if most <= FEWEST_KEYS or (lengths >> levels).sum() <= key_budget * BASES_PER_ANCHOR:
            return levels
        most //= 2


def sketch(text: Packed, wild: Table, lengths: Ints, levels: Ints) -> Sketches:
    """Sketch genomes that lie back to back in `text`."""
    # Repeats can put many times the usual number of anchors in a genome; the rest add nothing.
    limits = 3 * (lengths >> levels) // BASES_PER_ANCHOR + 16
    keys, sizes = np.empty(limits.sum(), np.uint32), np.zeros_like(lengths)
    positions = np.empty(ANCHOR_LIST_SIZE, np.int64)
    total = _sketch(text, wild, offsets(lengths), levels, limits, keys, sizes, positions)
    return Sketches(keys[:total].copy(), sizes, levels)


def list_keys(text: Packed, spans: Table, shifts: Ints, level: int) -> tuple[Keys, Ints]:
    """The keys that lie wholly in rows of start and stop, and their shifted places."""
    most = int((spans[:, STOP] - spans[:, START]).sum()) + 1
    keys, places = np.empty(most, np.uint32), np.empty(most, np.int64)
    count = _list_keys(
        text, spans, shifts, level, keys, places, np.empty(ANCHOR_LIST_SIZE, np.int64)
    )
    return keys[:count].copy(), places[:count].copy()


def concatenate_sketches(parts: list[Sketches]) -> Sketches:
    """Empties the list, so that the keys are never all held twice."""
    if len(parts) == 1:
        return parts.pop()
    sizes = np.concatenate([part.sizes for part in parts])
    levels = np.concatenate([part.levels for part in parts])
    keys = np.empty(sizes.sum(), np.uint32)
    end = len(keys)
    while parts:
        own = parts.pop().keys
        keys[end - len(own) : end] = own
        end -= len(own)
    return Sketches(keys, sizes, levels)


@inline
def _key_at(text: Packed, position: int) -> int:
    word, _ = read_anchor(text, position)
    hashed = scramble(word)
    return shift_right(hashed, 32) & -LEVELS | min(level_of_anchor(word, hashed), LEVELS - 1)


@kernel
def _list_keys(
    text: Packed, spans: Table, shifts: Ints, level: int, keys: Keys, places: Ints, positions: Ints
) -> int:
    count = 0
    for row in range(len(spans)):
        stop = spans[row, STOP] - KMER_AFTER + 1
        for at in range(spans[row, START] + KMER_BEFORE, stop, ANCHOR_LIST_BASES):
            listed = list_anchors(text, at, min(stop, at + ANCHOR_LIST_BASES), level, positions)
            for position in positions[:listed]:
                keys[unsigned(count)] = key = _key_at(text, position)
                places[unsigned(count)] = position + shifts[row]
                count += key & (LEVELS - 1) >= level
    return count


@kernel
def _sketch(
    text: Packed,
    wild: Table,
    bounds: Ints,
    levels: Ints,
    limits: Ints,
    keys: Keys,
    sizes: Ints,
    positions: Ints,
) -> int:
    count = 0
    for genome in range(len(levels)):
        first, level = count, levels[genome]
        start, end = bounds[genome], bounds[genome + 1]
        run = first_ending_after(wild, start)
        while start < end:
            # The bases under rare letters are not the genome's.
            stop = (min(end, wild[run, START]) if run < len(wild) else end) - KMER_AFTER + 1
            for at in range(start + KMER_BEFORE, stop, ANCHOR_LIST_BASES):
                listed = list_anchors(text, at, min(stop, at + ANCHOR_LIST_BASES), level, positions)
                for position in positions[:listed]:
                    if count - first == limits[genome]:
                        break
                    keys[unsigned(count)] = key = _key_at(text, position)
                    count += key & (LEVELS - 1) >= level
            start = wild[run, STOP] if run < len(wild) else end
            run += 1
        sizes[genome] = count - first
    return count
