"""Scans bases for seed hits: exact matches of a seed whose flanks nearly match the query too."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Packed, Table
from hrlzfs._kernels.bits import prefetch, shift_right, trailing_zeros, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import word_at
from hrlzfs._search.rules import MOST_DIFFERENCES
from hrlzfs._search.seeds import LAST, QueryStrands, SeedTable, flank_limits, sides

# The columns of a table of seed hits: the seed's position in the scanned text, and in the query
# strands.
IN_TEXT, IN_STRANDS = range(2)
# The positions that one word of text covers with whole seeds, and how many are tested in a batch.
_STEP, _ROUND = 21, 1024
_STRICT_BASES = 8
_FIRST_ROWS = 1 << 13
_DIAGONALS = 2 * MOST_DIFFERENCES + 3


class _Scratch(NamedTuple):
    positions: Ints
    firsts: Ints
    # Per side and number of differences, the bases reached.
    reached: Table
    fronts: Table


def find_seed_hits(
    strands: QueryStrands, seeds: SeedTable, text: Packed, spans: Table
) -> Iterator[Table]:
    """Yield tables of the seed hits within `spans`, which are rows of start and stop, in order.

    The text must have 64 bases before and after every span.
    """
    scratch = _Scratch(
        np.empty(_ROUND + _STEP, np.int64),
        np.empty(_ROUND + _STEP, np.int64),
        np.empty((2, MOST_DIFFERENCES + 1), np.int64),
        np.empty((2, _DIAGONALS), np.int64),
    )
    size, row, position = _FIRST_ROWS, 0, 0
    while row < len(spans):
        found = np.empty((size, 2), np.int64)
        count, row, position = _scan(strands, seeds, text, spans, row, position, scratch, found)
        if count:
            yield found[:count]
        else:
            size *= 4


@kernel
def _scan(
    strands: QueryStrands,
    seeds: SeedTable,
    text: Packed,
    spans: Table,
    row: int,
    position: int,
    scratch: _Scratch,
    found: Table,
) -> tuple[int, int, int]:
    """Scan from a row of `spans` and a position, until `found` is full.

    Returns the number of seed hits, and the row and position to go on from.
    """
    count = 0
    while row < len(spans):
        listed, next_row, next_position = _filter_positions(
            seeds, text, spans, row, position, scratch.positions
        )
        more = _test_positions(strands, seeds, text, listed, scratch, found[count:])
        if more < 0:
            break
        count, row, position = count + more, next_row, next_position
    return count, row, position


@helper
def _filter_positions(
    seeds: SeedTable, text: Packed, spans: Table, row: int, position: int, positions: Ints
) -> tuple[int, int, int]:
    """List about _ROUND positions whose seeds pass the table's bit filter.

    Returns their number, and the row and position to go on from.
    """
    count, present, length, mask = 0, seeds.present, seeds.length, len(seeds.present) - 1
    while row < len(spans) and count < _ROUND:
        position, stop = max(position, spans[row, 0]), spans[row, 1] - length + 1
        word, bits = word_at(text, position), 0
        for base in range(_STEP):
            own = word >> 2 * base
            bits |= (present[unsigned(own >> 6 & mask)] >> (own & 63) & 1) << base
        bits &= (1 << max(0, min(_STEP, stop - position))) - 1
        while bits:
            positions[unsigned(count)] = position + trailing_zeros(bits)
            bits &= bits - 1
            count += 1
        position += _STEP
        if position >= stop:
            row, position = row + 1, 0
    return count, row, position


@helper
def _test_positions(
    strands: QueryStrands,
    seeds: SeedTable,
    text: Packed,
    listed: int,
    scratch: _Scratch,
    found: Table,
) -> int:
    """Write the seed hits at the listed positions. Returns their number, or -1 if too many."""
    positions, firsts, length, count = scratch.positions, scratch.firsts, seeds.length, 0
    # Each pass fetches what the next will read.
    for index in range(listed):
        firsts[index] = word_at(text, positions[index]) & (len(seeds.slots) - 1)
        prefetch(seeds.slots, firsts[index])
    for index in range(listed):
        firsts[index] = seeds.slots[unsigned(firsts[index])]
        prefetch(strands.others, firsts[index])
        prefetch(strands.text, firsts[index] >> 5)
    for index in range(listed):
        position, seed = positions[index], firsts[index]
        word, flanks = word_at(text, position), sides(text, position, length)
        while seed > LAST:
            if (word ^ word_at(strands.text, seed)) << (64 - 2 * length) == 0:
                own = sides(strands.text, seed, length)
                if (
                    not seeds.is_strict
                    or max(
                        _within_one_difference(own[0], flanks[0]),
                        _within_one_difference(own[1], flanks[1]),
                    )
                    >= _STRICT_BASES
                ) and _is_seed_hit(strands, seed, length, own, flanks, scratch):
                    if count == len(found):
                        return -1
                    found[count, IN_TEXT], found[count, IN_STRANDS] = position, seed
                    count += 1
            seed = widen(strands.others[unsigned(seed)])
    return count


@inline
def _matching_bases(own: int, other: int, skipped: int, other_skipped: int) -> int:
    """How many first bases of two words agree, after skipping fewer than 32 of each."""
    return (
        trailing_zeros(shift_right(own, 2 * skipped) ^ shift_right(other, 2 * other_skipped)) >> 1
    )


@inline
def _within_one_difference(own: int, other: int) -> int:
    """How many bases of `own` align with at most one difference. Exact below _STRICT_BASES."""
    same = min(_matching_bases(own, other, 0, 0), _STRICT_BASES)
    dropped = max(
        _matching_bases(own, other, same + 1, same + 1), _matching_bases(own, other, same + 1, same)
    )
    return same + max(1 + dropped, _matching_bases(own, other, same, same + 1))


@inline
def _is_seed_hit(
    strands: QueryStrands,
    seed: int,
    length: int,
    own: tuple[int, int],
    flanks: tuple[int, int],
    scratch: _Scratch,
) -> bool:
    """Whether a seed's flanks in the query, `own`, match those in the text as its rule asks."""
    limits, reached = flank_limits(strands, seed, length), scratch.reached
    needs = strands.needs[strands.rows[strands.owners[seed >> 5]].rule]
    left, right = _matching_bases(own[0], flanks[0], 0, 0), _matching_bases(own[1], flanks[1], 0, 0)
    if min(left, limits[0]) + length + min(right, limits[1]) >= needs[0]:
        return True
    for side in range(2):
        _extend(own[side], flanks[side], limits[side], scratch.fronts, reached[side])
    for differences in range(1, MOST_DIFFERENCES + 1):
        for before in range(differences + 1):
            if reached[0, before] + length + reached[1, differences - before] >= needs[differences]:
                return True
    return False


@helper
def _extend(own: int, other: int, limits: int, fronts: Table, reached: Ints) -> None:
    """For each number of differences, how many of `own`'s first `limits` bases can be aligned.

    A front has the furthest base on each diagonal, as in Ukkonen's algorithm.
    """
    middle = MOST_DIFFERENCES + 1
    fronts[:] = -2
    fronts[1, middle] = -1
    for differences in range(MOST_DIFFERENCES + 1):
        old, new, furthest = fronts[~differences & 1], fronts[differences & 1], 0
        for lead in range(-differences, differences + 1):
            at = unsigned(middle + lead)
            base = min(limits, max(old[at] + 1, old[middle + lead + 1] + 1, old[middle + lead - 1]))
            if base + lead >= 0:
                new[at] = min(limits, base + _matching_bases(own, other, base, base + lead))
                furthest = max(furthest, new[at])
        reached[differences] = furthest
