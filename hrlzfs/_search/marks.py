"""Marks where in the archive a query may be: where a witness is new, and wherever that is copied.

A mark follows copies through their substitutions, so it promises nothing. But every witness in
the archive has its seed under one.
"""

import functools
import mmap
import tempfile
from collections.abc import Callable, Iterable
from typing import Annotated

import numpy as np

from hrlzfs._kernels.arrays import Packed, Rows, Table, row_type
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import START, STOP, VALUE, copied_to, source_of
from hrlzfs._platform import allocate
from hrlzfs._read.novel_bases import NovelBaseScanner
from hrlzfs._read.phrases import Phrases
from hrlzfs._search.rules import SHORTEST_SEED, WITNESS_REACH
from hrlzfs._search.seeds import Seeds, Strands
from hrlzfs._search.witnesses import IN_STRANDS, IN_TEXT, find_witnesses

# The seeds lie in [start, stop), and their hits in [low, high). Marks are sorted and apart.
MARK = row_type("start", "stop", "low", "high")
Marks = Annotated[Rows, MARK]
_MOST_BYTES_IN_MEMORY = 1 << 26


def no_marks() -> Marks:
    return np.zeros(0, MARK)


def marks_in(
    strands: Strands, tables: list[Seeds], text: Packed, spans: Table, shifts: np.ndarray
) -> list[Marks]:
    """Of the witnesses in some spans of a text, each of which lies at a shift from its place."""
    found = []
    for seeds in tables:
        for witnesses in find_witnesses(strands, seeds, text, spans):
            places = witnesses[:, IN_TEXT]
            places += shifts[spans[:, STOP].searchsorted(places, "right")]
            marks = np.empty(len(witnesses), MARK)
            found.append(marks[: _mark(strands, seeds.length, witnesses, marks)].copy())
    return found


def merged(parts: Iterable[Marks]) -> Marks:
    marks = np.concatenate([no_marks(), *parts])
    marks = marks[np.argsort(marks["start"], kind="stable")]
    return marks[: _merge(marks)]


def mark_archive(
    novelty: NovelBaseScanner,
    strands: Strands,
    tables: list[Seeds],
    stop: int,
    advance: Callable[[int], None],
) -> Marks:
    """Complete up to position `stop`."""

    def visit(listed: Phrases) -> tuple[Table, Marks]:
        phrases = listed.without_blanks()
        scan = functools.partial(marks_in, strands, tables)
        parts = [part for new in novelty.novel_bases(phrases, WITNESS_REACH) for part in scan(*new)]
        advance(phrases.stop - phrases.start)
        return phrases.copies, merged(parts)

    reach = int(np.diff(strands.extents).max())
    marks, count = _room(1024), 0
    for copies, fresh in novelty.map_phrases(visit, stop):
        while len(copies) or len(fresh):
            count, done, taken = _carry(marks, count, copies, fresh, reach)
            copies, fresh = copies[done:], fresh[taken:]
            if len(copies) or len(fresh):
                marks, old = _room(2 * len(marks)), marks[:count]
                marks[:count] = old
    return marks[:count]


def _room(count: int) -> Marks:
    """Many marks go to a temporary file, whose pages the system can drop."""
    size = count * MARK.itemsize
    if size <= _MOST_BYTES_IN_MEMORY:
        return np.empty(count, MARK)
    with tempfile.TemporaryFile() as file:
        allocate(file.fileno(), 0, size)
        return np.frombuffer(mmap.mmap(file.fileno(), size), MARK)


@helper
def _append(marks: Marks, count: int, start: int, stop: int, low: int, high: int) -> int:
    """Add a mark, which takes in those that end from its start on. Returns the new count."""
    while count and marks[count - 1].stop >= start:
        count -= 1
        last = marks[count]
        start, stop = min(start, last.start), max(stop, last.stop)
        low, high = min(low, last.low), max(high, last.high)
    new = marks[count]
    new.start, new.stop, new.low, new.high = start, stop, low, high
    return count + 1


@kernel
def _mark(strands: Strands, length: int, witnesses: Table, marks: Marks) -> int:
    count = 0
    for row in range(len(witnesses)):
        place, seed = witnesses[row, IN_TEXT], witnesses[row, IN_STRANDS]
        low, high = strands.extents[seed >> 5, 0], strands.extents[seed >> 5, 1]
        count = _append(
            marks, count, place, place + length, low + place - seed, high + place - seed
        )
    return count


@kernel
def _merge(marks: Marks) -> int:
    count = 0
    for index in range(len(marks)):
        count = _append_mark(marks, count, marks, index)
    return count


@inline
def _append_mark(marks: Marks, count: int, others: Marks, index: int) -> int:
    one = others[index]
    return _append(marks, count, one.start, one.stop, one.low, one.high)


@inline
def marks_ending_by(marks: Marks, count: int, position: int) -> int:
    """How many marks end at or before a position."""
    first = 0
    while count:
        half = count >> 1
        is_before = marks[first + half].stop <= position
        first, count = (first + half + 1, count - half - 1) if is_before else (first, half)
    return first


@kernel
def _carry(
    marks: Marks, count: int, copies: Table, fresh: Marks, reach: int
) -> tuple[int, int, int]:
    """Append the fresh marks and what the copies bring, in order, while there is room.

    Returns the numbers of marks, of copies done and of fresh marks taken.
    """
    taken = 0
    for row in range(len(copies) + 1):
        start = copies[row, START] if row < len(copies) else 1 << 62
        while taken < len(fresh) and fresh[taken].start < start:
            if count == len(marks):
                return count, row, taken
            count, taken = _append_mark(marks, count, fresh, taken), taken + 1
        if row == len(copies):
            break
        stop, diagonal = copies[row, STOP], copies[row, VALUE]
        low = source_of(diagonal, stop - 1 if diagonal & 1 else start)
        first = last = marks_ending_by(marks, count, low)
        while last < count and marks[last].start < low + stop - start:
            last += 1
        if count + last - first + len(fresh) - taken > len(marks):
            return count, row, taken
        for index in range(last - first):
            mark = marks[last - 1 - index if diagonal & 1 else first + index]
            left, right = copied_to(diagonal, mark.start, mark.stop)
            least, most = copied_to(diagonal, mark.low, mark.high)
            left, right = max(left, start), min(right, stop)
            if right - left >= SHORTEST_SEED:
                while taken < len(fresh) and fresh[taken].start < left:
                    count, taken = _append_mark(marks, count, fresh, taken), taken + 1
                least, most = max(least, left - reach), min(most, right + reach)
                count = _append(marks, count, left, right, least, most)
    return count, len(copies), taken
