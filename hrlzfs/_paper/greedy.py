"""The paper's greedy parse of a target string against a reference string.

Each phrase is the longest prefix of the rest of the target that occurs in the reference. That
prefix is shared with one of the two suffixes of the reference between which the rest would sort, so
a binary search of the reference's suffix array finds it.

A lookup table first narrows the search to a *bucket* of one or two suffixes on average. A string's
bucket number spells its first few symbols at two bits each, using the reference's four commonest
symbols. Any other symbol ends the spelling, and is rounded so that bucket numbers never fall as
strings rise. So the parse is exact on any alphabet, and fastest on DNA.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Rows, row_type
from hrlzfs._kernels.bits import prefetch, widen
from hrlzfs._kernels.kernel import inline, kernel
from hrlzfs._paper.strings import StringCollection
from hrlzfs._paper.suffix_arrays import Positions, common_prefix, suffix_array

_MAX_BUCKET_SYMBOLS = 14
_PHRASES_PER_CALL = 1 << 16
# A phrase costs three cache misses, each of which depends on the one before. Counting takes this
# many targets in turn, so that their misses overlap.
_INTERLEAVED_TARGETS = 16

# `source` is where the phrase starts in the reference.
_PHRASE = row_type("source", "length")
_Phrases = Annotated[Rows, _PHRASE]
_SYMBOL = row_type(
    # What the symbol adds to the bucket number of a string that starts with it.
    "bits",
    # This is all ones if the symbols after it count towards that number too, and else 0.
    "mask",
    # How often the reference has the symbol.
    "occurrences",
)
_Symbols = Annotated[Rows, _SYMBOL]
# The progress through one target whose phrases are being counted.
_CURSOR = row_type(
    # The target's index among those being counted.
    "target",
    # The rest of the target is [position, stop) of the collection's text.
    "position",
    "stop",
    # The bucket of the rest, or -1 if the target has only just been started.
    "bucket",
)
_Cursors = Annotated[Rows, _CURSOR]


class _Index(NamedTuple):
    """The parts of a ReferenceIndex, in the form that kernels take."""

    text: Bytes
    suffixes: Positions
    # The rank of each bucket's first suffix, and then the number of suffixes.
    buckets: Positions
    # This has a row for each byte value.
    symbols: _Symbols
    # How many symbols a bucket's number spells.
    bucket_symbols: int


class ReferenceIndex:
    """A reference that is indexed once, and that any number of threads can then parse against."""

    def __init__(self, text: Bytes) -> None:
        # An array that numpy allocates gets huge pages, which speed up random access.
        suffixes = suffix_array(text).copy()
        bucket_symbols = min(max(len(text).bit_length() // 2, 1), _MAX_BUCKET_SYMBOLS)
        self._index = _Index(
            text=text,
            suffixes=suffixes,
            buckets=np.zeros(4**bucket_symbols + 1, suffixes.dtype),
            symbols=_symbol_table(text, bucket_symbols),
            bucket_symbols=bucket_symbols,
        )
        _fill_buckets(self._index)

    def parse(self, target: Bytes) -> Rows:
        """Return the target's phrases, as rows with a `source` in the reference and a `length`.

        A symbol that the reference lacks is a phrase of its own, with source -1 and length 1.
        """
        batches = [np.empty(0, _PHRASE)]
        phrases = np.empty(min(len(target), _PHRASES_PER_CALL), _PHRASE)
        position = 0
        while position < len(target):
            count, position = _parse(self._index, target, position, phrases)
            batches.append(phrases[:count].copy())
        return np.concatenate(batches)

    def count_phrases(self, strings: StringCollection, targets: Ints) -> Ints:
        """Return the number of phrases in each of the strings whose indexes are in `targets`."""
        counts = np.zeros(len(targets), np.int64)
        cursors = np.empty(_INTERLEAVED_TARGETS, _CURSOR)
        _count_phrases(self._index, strings, targets, cursors, counts)
        return counts


def _symbol_table(text: Bytes, bucket_symbols: int) -> Rows:
    symbols = np.zeros(256, _SYMBOL)
    _count_symbols(text, symbols)
    commonest = np.sort(symbols["occurrences"].argsort(kind="stable")[-4:])
    shift = 2 * (bucket_symbols - 1)
    # Any other symbol gets the last bucket of the common symbol below it, or 0 if there is none.
    symbols["bits"] = np.maximum((commonest.searchsorted(np.arange(256)) << shift) - 1, 0)
    symbols["bits"][commonest] = np.arange(4) << shift
    symbols["mask"][commonest] = -1
    return symbols


@kernel
def _count_symbols(text: Bytes, symbols: _Symbols) -> None:
    """Add up the occurrences of each symbol in the text."""
    for symbol in text:
        symbols[symbol].occurrences += 1


@kernel
def _fill_buckets(index: _Index) -> None:
    """Fill `index.buckets`, which starts as zeros, by counting the suffixes in each bucket."""
    bucket = 0
    for position in range(len(index.text) - 1, -1, -1):
        bucket = _prepend(index.symbols, index.text[position], bucket)
        index.buckets[bucket + 1] += 1
    for bucket in range(1, len(index.buckets)):
        index.buckets[bucket] += index.buckets[bucket - 1]


@inline
def _prepend(symbols: _Symbols, symbol: int, bucket: int) -> int:
    """The bucket of the string that is `symbol` followed by a string in `bucket`."""
    return symbols[symbol].bits | (bucket >> 2 & symbols[symbol].mask)


@inline
def _bucket_of(index: _Index, target: Bytes, start: int, stop: int) -> int:
    """The bucket of target[start:stop]."""
    head = target[start : min(start + index.bucket_symbols, stop)]
    bucket = 0
    for back in range(len(head)):
        bucket = _prepend(index.symbols, head[len(head) - 1 - back], bucket)
    return bucket


@inline
def _match_length(
    index: _Index, rank: int, target: Bytes, start: int, stop: int, known: int
) -> int:
    """The length, `known` or more, of the prefix that target[start:stop] shares with a suffix."""
    source = index.suffixes[rank]
    limit = min(stop - start, len(index.text) - source)
    return common_prefix(index.text, source, target, start, known, limit)


@inline
def _longest_match(
    index: _Index, bucket: int, target: Bytes, start: int, stop: int
) -> tuple[int, int]:
    """Find a suffix that shares the longest prefix with target[start:stop], which is in `bucket`.

    Returns the suffix's rank and the prefix's length. If the length is 0, the rank means nothing.
    """
    first, end = widen(index.buckets[bucket]), widen(index.buckets[bucket + 1])
    below, above = first - 1, end
    below_length = above_length = 0
    while above - below > 1:
        middle = (below + above) >> 1
        length = _match_length(index, middle, target, start, stop, min(below_length, above_length))
        if start + length == stop:
            return middle, length
        after = index.suffixes[middle] + length
        if after == len(index.text) or index.text[after] < target[start + length]:
            below, below_length = middle, length
        else:
            above, above_length = middle, length
    # A suffix in another bucket shares fewer symbols than a bucket spells, but may still be best.
    if max(below_length, above_length) < index.bucket_symbols - 1:
        if 0 <= below < first:
            below_length = _match_length(index, below, target, start, stop, 0)
        if end <= above < len(index.text):
            above_length = _match_length(index, above, target, start, stop, 0)
    if below_length >= above_length:
        return below, below_length
    return above, above_length


@kernel
def _parse(index: _Index, target: Bytes, position: int, phrases: _Phrases) -> tuple[int, int]:
    """Parse the target from `position` until it ends or `phrases` is full.

    Returns the number of phrases written, and the position reached.
    """
    count = 0
    while position < len(target) and count < len(phrases):
        bucket = _bucket_of(index, target, position, len(target))
        rank, length = _longest_match(index, bucket, target, position, len(target))
        phrases[count].source = index.suffixes[rank] if length else -1
        phrases[count].length = max(length, 1)
        position += phrases[count].length
        count += 1
    return count, position


@kernel
def _count_phrases(
    index: _Index, strings: StringCollection, targets: Ints, cursors: _Cursors, counts: Ints
) -> None:
    """Add each target's number of phrases to `counts`.

    Each round advances every active cursor by one match, and prefetches what its next one needs.
    """
    text = strings.text
    active = started = 0
    while active or started < len(targets):
        while active < len(cursors) and started < len(targets):
            cursor = cursors[active]
            cursor.target, cursor.bucket = started, -1
            cursor.position = strings.bounds[targets[started]]
            cursor.stop = strings.bounds[targets[started] + 1]
            active += 1
            started += 1
        for turn in range(active - 1, -1, -1):
            cursor = cursors[turn]
            target, position, stop = cursor.target, cursor.position, cursor.stop
            if cursor.bucket >= 0:
                _, length = _longest_match(index, cursor.bucket, text, position, stop)
                position += length
                counts[target] += 1
            missing = _count_missing(index.symbols, text[position:stop])
            position += missing
            counts[target] += missing
            if position < stop:
                cursor.position, cursor.bucket = position, _bucket_of(index, text, position, stop)
                prefetch(index.buckets, cursor.bucket)
            else:
                active -= 1
                cursors[turn] = cursors[active]
        _prefetch_suffixes(index, cursors[:active])


@inline
def _count_missing(symbols: _Symbols, text: Bytes) -> int:
    """How many symbols at the start of `text` the reference lacks, as in a run of N."""
    for position in range(len(text)):
        if symbols[text[position]].occurrences:
            return position
    return len(text)


@inline
def _prefetch_suffixes(index: _Index, cursors: _Cursors) -> None:
    """Prefetch the suffix array at each cursor's bucket, and then the text that it points to."""
    for cursor in cursors:
        prefetch(index.suffixes, index.buckets[cursor.bucket])
    for cursor in cursors:
        first = index.buckets[cursor.bucket]
        for rank in range(first - 1, first + 3):
            prefetch(index.text, index.suffixes[min(max(rank, 0), len(index.text) - 1)])
