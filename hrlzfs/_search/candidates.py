"""Finds the places in an archive where a query may align, without decoding every genome.

A *candidate* is a range that has a seed hit among its novel bases, or is a copy of an earlier
candidate. It follows copies regardless of their substitutions, so it may hold no hit at all. But
the seed of every seed hit in the archive lies in some candidate.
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
from hrlzfs._search.rules import SEED_HIT_REACH, SHORTEST_SEED
from hrlzfs._search.seed_hits import IN_STRANDS, IN_TEXT, find_seed_hits
from hrlzfs._search.seeds import QueryStrands, SeedTable

# The seeds lie in [start, stop), and any hit through them in [low, high). Candidates are sorted and
# don't touch.
CANDIDATE = row_type("start", "stop", "low", "high")
Candidates = Annotated[Rows, CANDIDATE]
_MOST_BYTES_IN_MEMORY = 1 << 26


def no_candidates() -> Candidates:
    return np.zeros(0, CANDIDATE)


def candidates_in(
    strands: QueryStrands, tables: list[SeedTable], text: Packed, spans: Table, shifts: np.ndarray
) -> list[Candidates]:
    """Scan ranges of a text, and return the candidates that their seed hits make.

    `spans` has each range's start and stop. Its shift is added to get positions in the archive.
    """
    found = []
    for seeds in tables:
        for seed_hits in find_seed_hits(strands, seeds, text, spans):
            positions = seed_hits[:, IN_TEXT]
            positions += shifts[spans[:, STOP].searchsorted(positions, "right")]
            candidates = np.empty(len(seed_hits), CANDIDATE)
            found.append(
                candidates[: _from_seed_hits(strands, seeds.length, seed_hits, candidates)].copy()
            )
    return found


def merged(parts: Iterable[Candidates]) -> Candidates:
    """Sort candidates, and join those that touch."""
    candidates = np.concatenate([no_candidates(), *parts])
    candidates = candidates[np.argsort(candidates["start"], kind="stable")]
    return candidates[: _merge(candidates)]


def find_candidates(
    scanner: NovelBaseScanner,
    strands: QueryStrands,
    tables: list[SeedTable],
    stop: int,
    advance: Callable[[int], None],
) -> Candidates:
    """All candidates before position `stop`. `advance` is told how many bases have been done."""

    def visit(listed: Phrases) -> tuple[Table, Candidates]:
        phrases = listed.without_blanks()
        scan = functools.partial(candidates_in, strands, tables)
        parts = [
            part for new in scanner.novel_bases(phrases, SEED_HIT_REACH) for part in scan(*new)
        ]
        advance(phrases.stop - phrases.start)
        return phrases.copies, merged(parts)

    reach = int(np.diff(strands.extents).max())
    candidates, count = _allocate(1024), 0
    for copies, novel in scanner.map_phrases(visit, stop):
        while len(copies) or len(novel):
            count, done, taken = _follow_copies(candidates, count, copies, novel, reach)
            copies, novel = copies[done:], novel[taken:]
            if len(copies) or len(novel):
                candidates, old = _allocate(2 * len(candidates)), candidates[:count]
                candidates[:count] = old
    return candidates[:count]


def _allocate(count: int) -> Candidates:
    """An array for `count` candidates. A large one maps a temporary file, to spare memory."""
    size = count * CANDIDATE.itemsize
    if size <= _MOST_BYTES_IN_MEMORY:
        return np.empty(count, CANDIDATE)
    with tempfile.TemporaryFile() as file:
        allocate(file.fileno(), 0, size)
        return np.frombuffer(mmap.mmap(file.fileno(), size), CANDIDATE)


@helper
def _append(candidates: Candidates, count: int, start: int, stop: int, low: int, high: int) -> int:
    """Append a candidate, and merge into it those that reach its start. Returns the new count."""
    while count and candidates[count - 1].stop >= start:
        count -= 1
        last = candidates[count]
        start, stop = min(start, last.start), max(stop, last.stop)
        low, high = min(low, last.low), max(high, last.high)
    new = candidates[count]
    new.start, new.stop, new.low, new.high = start, stop, low, high
    return count + 1


@kernel
def _from_seed_hits(
    strands: QueryStrands, length: int, seed_hits: Table, candidates: Candidates
) -> int:
    """Write the candidates of seed hits whose seeds have this length. Returns their number."""
    count = 0
    for row in range(len(seed_hits)):
        position, seed = seed_hits[row, IN_TEXT], seed_hits[row, IN_STRANDS]
        low, high = strands.extents[seed >> 5, 0], strands.extents[seed >> 5, 1]
        count = _append(
            candidates,
            count,
            position,
            position + length,
            low + position - seed,
            high + position - seed,
        )
    return count


@kernel
def _merge(candidates: Candidates) -> int:
    count = 0
    for index in range(len(candidates)):
        count = _append_row(candidates, count, candidates, index)
    return count


@inline
def _append_row(candidates: Candidates, count: int, others: Candidates, index: int) -> int:
    one = others[index]
    return _append(candidates, count, one.start, one.stop, one.low, one.high)


@inline
def count_ending_by(candidates: Candidates, count: int, position: int) -> int:
    """How many of the first `count` candidates end at or before a position."""
    first = 0
    while count:
        half = count >> 1
        is_before = candidates[first + half].stop <= position
        first, count = (first + half + 1, count - half - 1) if is_before else (first, half)
    return first


@kernel
def _follow_copies(
    candidates: Candidates, count: int, copies: Table, novel: Candidates, reach: int
) -> tuple[int, int, int]:
    """Append, in order, the `novel` candidates and those that the copies bring from earlier ones.

    It stops when the array is full. Returns the number of candidates, and how many copies and novel
    candidates are done. No hit extends more than `reach` beyond its seed.
    """
    taken = 0
    for row in range(len(copies) + 1):
        start = copies[row, START] if row < len(copies) else 1 << 62
        while taken < len(novel) and novel[taken].start < start:
            if count == len(candidates):
                return count, row, taken
            count, taken = _append_row(candidates, count, novel, taken), taken + 1
        if row == len(copies):
            break
        stop, diagonal = copies[row, STOP], copies[row, VALUE]
        low = source_of(diagonal, stop - 1 if diagonal & 1 else start)
        first = last = count_ending_by(candidates, count, low)
        while last < count and candidates[last].start < low + stop - start:
            last += 1
        if count + last - first + len(novel) - taken > len(candidates):
            return count, row, taken
        for index in range(last - first):
            candidate = candidates[last - 1 - index if diagonal & 1 else first + index]
            left, right = copied_to(diagonal, candidate.start, candidate.stop)
            least, most = copied_to(diagonal, candidate.low, candidate.high)
            left, right = max(left, start), min(right, stop)
            if right - left >= SHORTEST_SEED:
                while taken < len(novel) and novel[taken].start < left:
                    count, taken = _append_row(candidates, count, novel, taken), taken + 1
                least, most = max(least, left - reach), min(most, right + reach)
                count = _append(candidates, count, left, right, least, most)
    return count, len(copies), taken
