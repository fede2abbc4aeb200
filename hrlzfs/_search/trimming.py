"""Cuts a hit out of an alignment of a whole query, whose ends may not belong to it."""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._search.rules import WHOLE

# What a genome's N becomes, so that it matches nothing.
UNKNOWN = b"#"
# A column is one of edlib's operations, or a base opposite UNKNOWN.
_MATCH, _MISMATCH, _QUERY_ONLY, _TARGET_ONLY, _OPPOSITE_UNKNOWN = b"=XID#"
_ZERO, _NINE = b"09"
# Under these scores, unrelated sequence loses even as edlib aligns it.
_MATCH_SCORE, _MISMATCH_COST, _UNKNOWN_COST, _GAP_COST, _OPENING_COST = 2, 4, 1, 2, 3
# For reaching an end of the query, so that a variant there isn't trimmed away.
_END_BONUS = 10
# In so short a query scores can't tell an unrelated end, and identity alone decides.
_LONGEST_PRIMER = 40


class Span(NamedTuple):
    """A hit on a target. It has no columns if none has the identity."""

    start: int
    stop: int
    query_bases: int
    matches: int
    columns: int


def trim(
    cigar: bytes, query: bytes, query_start: int, target: bytes, target_start: int, identity: int
) -> Span:
    """Cut the hit out of an alignment that begins at `query_start` and `target_start`.

    An empty `cigar` means an alignment without gaps. `identity` is in parts of WHOLE.
    """
    size = 3 * len(query) + len(target) + 1
    texts = _bytes(cigar), _bytes(query), _bytes(target)
    scratch = np.empty(size, np.uint8), np.empty(size, np.int64)
    return Span(*_trim(*texts, query_start, target_start, identity, *scratch))


def _bytes(text: bytes) -> Bytes:
    return np.frombuffer(text, np.uint8)


@kernel
def _trim(
    cigar: Bytes,
    query: Bytes,
    target: Bytes,
    base: int,
    target_at: int,
    identity: int,
    columns: Bytes,
    sums: Ints,
) -> tuple[int, int, int, int, int]:
    """Return the fields of a Span. The alignment starts at the query's `base` and at `target_at`.

    `columns` and `sums` are scratch arrays.
    """
    first = len(query)
    stop = _expand_cigar(cigar, target, target_at, columns, first)
    low, high = first, stop
    if len(query) > _LONGEST_PRIMER or first == stop:
        first, low, high, base, target_at = _related_part(
            query, target, columns, first, stop, base, target_at
        )
    low, high = _longest_with_identity(columns, low, high, identity, sums)
    base, target_at = _advance(columns[first:low], base, target_at)
    end_base, target_end = _advance(columns[low:high], base, target_at)
    matches = 0
    for column in columns[low:high]:
        matches += column == _MATCH
    return target_at, target_end, end_base - base, matches, high - low


@helper
def _related_part(
    query: Bytes, target: Bytes, columns: Bytes, first: int, stop: int, base: int, target_at: int
) -> tuple[int, int, int, int, int]:
    """Find the best-scoring part of the columns in [first, stop), extending it without gaps.

    Returns the new first column, the part's start and stop, and where that first column is in the
    query and in the target.
    """
    low, high = _best_part(columns, first, stop, 0, 0)
    base, target_at = _advance(columns[first:low], base, target_at)
    end_base, target_end = _advance(columns[low:high], base, target_at)
    # edlib's ends bend to fit the window, so they are drawn again without gaps.
    before, after = min(base, target_at), min(len(query) - end_base, len(target) - target_end)
    base, target_at = base - before, target_at - before
    for step in range(before):
        columns[low - before + step] = _column(query[base + step], target[target_at + step])
    for step in range(after):
        columns[high + step] = _column(query[end_base + step], target[target_end + step])
    first, stop = low - before, high + after
    bonuses = _END_BONUS * (base == 0), _END_BONUS * (end_base + after == len(query))
    low, high = _best_part(columns, first, stop, *bonuses)
    return first, low, high, base, target_at


@inline
def _column(wanted: int, found: int) -> int:
    return _MATCH if wanted == found else found if found == _OPPOSITE_UNKNOWN else _MISMATCH


@helper
def _expand_cigar(cigar: Bytes, target: Bytes, target_at: int, columns: Bytes, stop: int) -> int:
    """Write a byte for each column of a CIGAR string from `stop` on. Returns the new stop."""
    count = 0
    for symbol in cigar:
        if _ZERO <= symbol <= _NINE:
            count = 10 * count + symbol - _ZERO
            continue
        for step in range(count):
            is_unknown = symbol == _MISMATCH and target[target_at + step] == _OPPOSITE_UNKNOWN
            columns[stop + step] = _OPPOSITE_UNKNOWN if is_unknown else symbol
        target_at += 0 if symbol == _QUERY_ONLY else count
        stop, count = stop + count, 0
    return stop


@helper
def _advance(columns: Bytes, base: int, target_at: int) -> tuple[int, int]:
    """The positions in the query and the target that are reached after these columns."""
    for column in columns:
        base, target_at = base + (column != _TARGET_ONLY), target_at + (column != _QUERY_ONLY)
    return base, target_at


@helper
def _best_part(
    columns: Bytes, first: int, stop: int, first_bonus: int, last_bonus: int
) -> tuple[int, int]:
    """The start and stop of the highest-scoring columns. Reaching an end earns its bonus."""
    best, low, high, score, start = 0, first, first, first_bonus, first
    for at in range(first, stop):
        column = columns[at]
        if column == _MATCH:
            score += _MATCH_SCORE
        elif column == _MISMATCH:
            score -= _MISMATCH_COST
        elif column == _OPPOSITE_UNKNOWN:
            score -= _UNKNOWN_COST
        else:
            score -= _GAP_COST + _OPENING_COST * (at == first or columns[at - 1] != column)
        if score < 0:
            score, start = 0, at + 1
        elif score + last_bonus * (at == stop - 1) > best:
            best, low, high = score, start, at + 1
    return low, high


@helper
def _longest_with_identity(
    columns: Bytes, first: int, stop: int, identity: int, least: Ints
) -> tuple[int, int]:
    """The longest part that has the identity. Unless it is the whole, it has matches at its ends.

    A part has it if the surplus of matches is no lower at its end than at its start.
    """
    surplus = 0
    for at in range(first, stop):
        # The lowest surplus before any match so far.
        own = surplus if columns[at] == _MATCH else 1 << 62
        least[at] = own if at == first else min(least[at - 1], own)
        surplus += WHOLE * (columns[at] == _MATCH) - identity
    if surplus >= 0:
        return first, stop
    low, high, start = first, first, stop
    for end in range(stop, first, -1):
        if columns[end - 1] == _MATCH:
            start = min(start, end)
            while start > first and least[start - 1] <= surplus:
                start -= 1
            if start < end and least[start] <= surplus and end - start > high - low:
                low, high = start, end
        surplus -= WHOLE * (columns[end - 1] == _MATCH) - identity
    return low, high
