"""Makes sketches: samples of each genome's 32-mers, by which genomes are compared.

The sample is the canonical 32-mers at the genome's anchors, which are positions picked by the bases
around them. So genomes that share a sequence, on either strand, sample the same k-mers from it. A
sketch's *level* sets its density: each level keeps half the anchors of the one below, and longer
genomes get higher levels. `_parse/anchors.py` has the details.

A k-mer is held as a 32-bit *key*. Its top 27 bits are a hash, and its low 5 bits are the highest
level that keeps it. Sketches of different levels can therefore be compared at the higher one.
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
    canonical_kmer,
    level_of_anchor,
    list_anchors,
)

Keys = NDArray[np.uint32]
LEVEL_BITS = 5
LEVELS = 1 << LEVEL_BITS
# At level L, about one position in BASES_PER_ANCHOR << L is kept.
BASES_PER_ANCHOR = 4
_LOWEST_LEVEL = 3
# A genome's level is chosen to give it at most about this many keys. If memory is short, the aim is
# lowered as far as the second number.
MAX_SKETCH_KEYS = 1 << 13
_MIN_SKETCH_KEYS = 1 << 6


class Sketches(NamedTuple):
    """The sketches of some genomes."""

    # Each genome's keys follow those of the one before. They go by position, and may repeat.
    keys: Keys
    # For each genome, the number of its keys and the level of its sketch.
    sizes: Ints
    levels: Ints


def levels_for(lengths: Ints, key_budget: int) -> Ints:
    """Choose a level for each genome, given their lengths in bases.

    These are the densest levels at which all the sketches have about `key_budget` keys or fewer.
    A budget that would make the sketches too small to be useful is exceeded.
    """
    aim = MAX_SKETCH_KEYS
    while True:
        excess = np.maximum(lengths / (BASES_PER_ANCHOR * aim), 1)
        levels = np.maximum(np.ceil(np.log2(excess)), _LOWEST_LEVEL).astype(np.int64)
        if aim <= _MIN_SKETCH_KEYS or (lengths >> levels).sum() <= key_budget * BASES_PER_ANCHOR:
            return levels
        aim //= 2


def sketch(text: Packed, wildcards: Table, lengths: Ints, levels: Ints) -> Sketches:
    """Sketch genomes that lie end to end in `text`, each at its own level.

    K-mers that overlap `wildcards`, the runs of N and other rare letters, are left out.
    """
    # Repeats can give a genome many times the usual number of anchors, and the rest add nothing.
    limits = 3 * (lengths >> levels) // BASES_PER_ANCHOR + 16
    out = Sketches(np.empty(limits.sum(), np.uint32), np.zeros_like(lengths), levels)
    anchors = np.empty(ANCHOR_LIST_SIZE, np.int64)
    total = _sketch(text, wildcards, offsets(lengths), limits, anchors, out)
    return out._replace(keys=out.keys[:total].copy())


def list_keys(text: Packed, ranges: Table, shifts: Ints, level: int) -> tuple[Keys, Ints]:
    """List the k-mers of a level that lie wholly within some ranges, given as START and STOP.

    Returns their keys and their anchors' positions. Each position has its range's shift added.
    """
    most = int((ranges[:, STOP] - ranges[:, START]).sum()) + 1
    keys, positions = np.empty(most, np.uint32), np.empty(most, np.int64)
    anchors = np.empty(ANCHOR_LIST_SIZE, np.int64)
    count = _list_keys(text, ranges, shifts, level, anchors, keys, positions)
    return keys[:count].copy(), positions[:count].copy()


def concatenate_sketches(batches: list[Sketches]) -> Sketches:
    """Join batches of sketches. The list is emptied, so that the keys are never all held twice."""
    if len(batches) == 1:
        return batches.pop()
    sizes = np.concatenate([batch.sizes for batch in batches])
    levels = np.concatenate([batch.levels for batch in batches])
    keys = np.empty(sizes.sum(), np.uint32)
    end = len(keys)
    while batches:
        batch_keys = batches.pop().keys
        keys[end - len(batch_keys) : end] = batch_keys
        end -= len(batch_keys)
    return Sketches(keys, sizes, levels)


@inline
def _key_at(text: Packed, anchor: int) -> int:
    kmer, _ = canonical_kmer(text, anchor)
    hashed = scramble(kmer)
    return shift_right(hashed, 32) & -LEVELS | min(level_of_anchor(kmer, hashed), LEVELS - 1)


@kernel
def _list_keys(
    text: Packed,
    ranges: Table,
    shifts: Ints,
    level: int,
    anchors: Ints,
    keys: Keys,
    positions: Ints,
) -> int:
    """Fill `keys` and `positions`, and return their number. `anchors` is scratch."""
    count = 0
    for row in range(len(ranges)):
        stop = ranges[row, STOP] - KMER_AFTER + 1
        for at in range(ranges[row, START] + KMER_BEFORE, stop, ANCHOR_LIST_BASES):
            listed = list_anchors(text, at, min(stop, at + ANCHOR_LIST_BASES), level, anchors)
            for anchor in anchors[:listed]:
                # To save a branch, every key is written, but only one of this level is kept.
                keys[unsigned(count)] = key = _key_at(text, anchor)
                positions[unsigned(count)] = anchor + shifts[row]
                count += key & (LEVELS - 1) >= level
    return count


@kernel
def _sketch(
    text: Packed, wildcards: Table, bounds: Ints, limits: Ints, anchors: Ints, out: Sketches
) -> int:
    """Fill the keys and sizes of `out`, and return the number of keys in all.

    Genome g is the bases [bounds[g], bounds[g + 1]), and gets at most limits[g] keys. `anchors` is
    scratch.
    """
    count = 0
    for genome in range(len(out.levels)):
        first, level = count, out.levels[genome]
        start, end = bounds[genome], bounds[genome + 1]
        run = first_ending_after(wildcards, start)
        # Each turn takes the bases up to the next run of wildcards.
        while start < end:
            clean_stop = min(end, wildcards[run, START]) if run < len(wildcards) else end
            stop = clean_stop - KMER_AFTER + 1
            for at in range(start + KMER_BEFORE, stop, ANCHOR_LIST_BASES):
                listed = list_anchors(text, at, min(stop, at + ANCHOR_LIST_BASES), level, anchors)
                for anchor in anchors[:listed]:
                    if count - first == limits[genome]:
                        break
                    out.keys[unsigned(count)] = key = _key_at(text, anchor)
                    count += key & (LEVELS - 1) >= level
            start = wildcards[run, STOP] if run < len(wildcards) else end
            run += 1
        out.sizes[genome] = count - first
    return count
