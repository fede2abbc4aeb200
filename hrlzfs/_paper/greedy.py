"""The paper's greedy parse: each phrase is the longest prefix of the rest that the reference has.

That prefix is shared with one of the two suffixes of the reference between which the rest would
sort. A table narrows the search for them to a *bucket* of one or two suffixes on average. The
bucket's number spells the first few symbols, two bits each, in the reference's four commonest
letters. Any other symbol ends the spelling, and is rounded so that numbers never fall as suffixes
rise. So the parse is exact on any alphabet, and fastest on DNA.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Table
from hrlzfs._kernels.bits import prefetch
from hrlzfs._kernels.kernel import inline, kernel
from hrlzfs._paper.strings import StringCollection
from hrlzfs._paper.suffix_arrays import Positions, common_prefix, suffix_array

_MAX_WIDTH = 14
_ROWS_PER_CALL = 1 << 16
# A phrase costs three cache misses, each of which needs the one before. Counting takes this many
# targets in turn, so that their misses overlap.
_LANES = 16
# Columns of the symbol table: a symbol's bits in a bucket's number, the mask for the bits of the
# symbols after it, and how often the reference has it.
_BITS, _MASK, _COUNT = range(3)
# Columns of a lane.
_TARGET, _POSITION, _STOP, _BUCKET = range(4)


class _Index(NamedTuple):
    text: Bytes
    suffixes: Positions
    # The rank of each bucket's first suffix, then the number of suffixes.
    buckets: Positions
    symbols: Table
    # How many symbols a bucket's number spells.
    width: int


class ReferenceIndex:
    """A text indexed once, for any number of threads to parse against."""

    def __init__(self, text: Bytes) -> None:
        # numpy's own arrays get huge pages, which random access gains from.
        suffixes = suffix_array(text).copy()
        width = min(max(len(text).bit_length() // 2, 1), _MAX_WIDTH)
        buckets = np.zeros(4**width + 1, suffixes.dtype)
        self._index = _Index(text, suffixes, buckets, _symbol_table(text, width), width)
        _fill_buckets(self._index)

    def parse(self, target: Bytes) -> Ints:
        """Rows (start in the reference, length). A symbol that the reference lacks is (-1, 1)."""
        parts = [np.empty((0, 2), np.int64)]
        rows = np.empty((min(len(target), _ROWS_PER_CALL), 2), np.int64)
        position = 0
        while position < len(target):
            filled, position = _parse(self._index, target, position, rows)
            parts.append(rows[:filled].copy())
        return np.concatenate(parts)

    def count_each(self, strings: StringCollection, targets: Ints) -> Ints:
        """The number of phrases in each of the strings whose indexes are `targets`."""
        counts = np.zeros(len(targets), np.int64)
        _count_each(self._index, strings, targets, np.empty((_LANES, 4), np.int64), counts)
        return counts


def _symbol_table(text: Bytes, width: int) -> Ints:
    symbols = np.zeros((256, 3), np.int64)
    _count_symbols(text, symbols)
    letters = np.sort(symbols[:, _COUNT].argsort(kind="stable")[-4:])
    shift = 2 * (width - 1)
    # The greatest number under the letter below, or 0 if there is none.
    symbols[:, _BITS] = np.maximum((letters.searchsorted(np.arange(256)) << shift) - 1, 0)
    symbols[letters, _BITS] = np.arange(4) << shift
    symbols[letters, _MASK] = -1
    return symbols


@kernel
def _count_symbols(text: Bytes, symbols: Table) -> None:
    for symbol in text:
        symbols[symbol, _COUNT] += 1


@kernel
def _fill_buckets(index: _Index) -> None:
    bucket = 0
    for position in range(len(index.text) - 1, -1, -1):
        bucket = _prepend(index.symbols, index.text[position], bucket)
        index.buckets[bucket + 1] += 1
    for bucket in range(1, len(index.buckets)):
        index.buckets[bucket] += index.buckets[bucket - 1]


@inline
def _prepend(symbols: Table, symbol: int, bucket: int) -> int:
    return symbols[symbol, _BITS] | (bucket >> 2 & symbols[symbol, _MASK])


@inline
def _bucket(index: _Index, target: Bytes, start: int, stop: int) -> int:
    head = target[start : min(start + index.width, stop)]
    bucket = 0
    for back in range(len(head)):
        bucket = _prepend(index.symbols, head[len(head) - 1 - back], bucket)
    return bucket


@inline
def _shared(index: _Index, rank: int, target: Bytes, start: int, stop: int, known: int) -> int:
    source = index.suffixes[rank]
    limit = min(stop - start, len(index.text) - source)
    return common_prefix(index.text, source, target, start, known, limit)


@inline
def _longest_match(
    index: _Index, bucket: int, target: Bytes, start: int, stop: int
) -> tuple[int, int]:
    """The rank of a suffix that shares most with target[start:stop], and how much it shares."""
    first, end = index.buckets[bucket] + 0, index.buckets[bucket + 1] + 0
    below, above = first - 1, end
    below_length = above_length = 0
    while above - below > 1:
        middle = (below + above) >> 1
        length = _shared(index, middle, target, start, stop, min(below_length, above_length))
        if start + length == stop:
            return middle, length
        after = index.suffixes[middle] + length
        if after == len(index.text) or index.text[after] < target[start + length]:
            below, below_length = middle, length
        else:
            above, above_length = middle, length
    # A neighbour in another bucket shares fewer than `width` symbols, which may still be most.
    if max(below_length, above_length) < index.width - 1:
        if 0 <= below < first:
            below_length = _shared(index, below, target, start, stop, 0)
        if end <= above < len(index.text):
            above_length = _shared(index, above, target, start, stop, 0)
    if below_length >= above_length:
        return below, below_length
    return above, above_length


@kernel
def _parse(index: _Index, target: Bytes, position: int, rows: Table) -> tuple[int, int]:
    """Parse on from `position` until the rows are full. Returns their number and the position."""
    filled = 0
    while position < len(target) and filled < len(rows):
        bucket = _bucket(index, target, position, len(target))
        rank, length = _longest_match(index, bucket, target, position, len(target))
        rows[filled, 0] = index.suffixes[rank] if length else -1
        rows[filled, 1] = max(length, 1)
        position += rows[filled, 1]
        filled += 1
    return filled, position


@kernel
def _count_each(
    index: _Index, strings: StringCollection, targets: Ints, lanes: Table, counts: Ints
) -> None:
    text = strings.text
    busy = started = 0
    while busy or started < len(targets):
        while busy < len(lanes) and started < len(targets):
            lanes[busy, _TARGET] = started
            lanes[busy, _POSITION] = strings.bounds[targets[started]]
            lanes[busy, _STOP] = strings.bounds[targets[started] + 1]
            lanes[busy, _BUCKET] = -1
            busy += 1
            started += 1
        for lane in range(busy - 1, -1, -1):
            target, position, stop, bucket = lanes[lane]
            if bucket >= 0:
                position += _longest_match(index, bucket, text, position, stop)[1]
                counts[target] += 1
            lacking = _count_lacking(index.symbols, text[position:stop])
            position += lacking
            counts[target] += lacking
            if position < stop:
                lanes[lane, _POSITION] = position
                lanes[lane, _BUCKET] = _bucket(index, text, position, stop)
                prefetch(index.buckets, lanes[lane, _BUCKET])
            else:
                busy -= 1
                for column in range(lanes.shape[1]):
                    lanes[lane, column] = lanes[busy, column]
        _prefetch_buckets(index, lanes[:busy])


@inline
def _count_lacking(symbols: Table, text: Bytes) -> int:
    """How many symbols that the reference lacks come first: runs of N, or of the other case."""
    for position in range(len(text)):
        if symbols[text[position], _COUNT]:
            return position
    return len(text)


@inline
def _prefetch_buckets(index: _Index, lanes: Table) -> None:
    """Fetch the suffixes at the start of each lane's bucket, and then their text."""
    for lane in range(len(lanes)):
        prefetch(index.suffixes, index.buckets[lanes[lane, _BUCKET]])
    for lane in range(len(lanes)):
        first = index.buckets[lanes[lane, _BUCKET]]
        for rank in range(first - 1, first + 3):
            prefetch(index.text, index.suffixes[min(max(rank, 0), len(index.text) - 1)])
