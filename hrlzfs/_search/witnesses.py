"""Scans bases for the seeds that have a witness."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Packed, Table
from hrlzfs._kernels.bits import prefetch, shift_right, trailing_zeros, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import word_at
from hrlzfs._search.rules import MOST_DIFFERENCES
from hrlzfs._search.seeds import LAST, Seeds, Strands, rooms, sides

# Columns of the result: a place in the text, and that of the listed seed among the strands.
IN_TEXT, IN_STRANDS = range(2)
_STEP, _ROUND = 21, 1024
_STRICT_BASES = 8
_FIRST_ROWS = 1 << 13
_DIAGONALS = 2 * MOST_DIFFERENCES + 3


class _Scratch(NamedTuple):
    places: Ints
    firsts: Ints
    # Per side and number of differences, the bases reached.
    reached: Table
    fronts: Table


def find_witnesses(strands: Strands, seeds: Seeds, text: Packed, spans: Table) -> Iterator[Table]:
    """Of the seeds that lie in rows of start and stop, in order. 64 bases surround every row."""
    scratch = _Scratch(
        np.empty(_ROUND + _STEP, np.int64),
        np.empty(_ROUND + _STEP, np.int64),
        np.empty((2, MOST_DIFFERENCES + 1), np.int64),
        np.empty((2, _DIAGONALS), np.int64),
    )
    size, row, place = _FIRST_ROWS, 0, 0
    while row < len(spans):
        found = np.empty((size, 2), np.int64)
        count, row, place = _scan(strands, seeds, text, spans, row, place, scratch, found)
        if count:
            yield found[:count]
        else:
            size *= 4


@kernel
def _scan(
    strands: Strands,
    seeds: Seeds,
    text: Packed,
    spans: Table,
    row: int,
    place: int,
    scratch: _Scratch,
    found: Table,
) -> tuple[int, int, int]:
    """Go on from a row and place until `found` is full. Returns its rows, and where to go on."""
    count = 0
    while row < len(spans):
        listed, next_row, next_place = _list_present(seeds, text, spans, row, place, scratch.places)
        more = _test_listed(strands, seeds, text, listed, scratch, found[count:])
        if more < 0:
            break
        count, row, place = count + more, next_row, next_place
    return count, row, place


@helper
def _list_present(
    seeds: Seeds, text: Packed, spans: Table, row: int, place: int, places: Ints
) -> tuple[int, int, int]:
    """List about a round of the places whose seed may be in the table."""
    count, present, length, mask = 0, seeds.present, seeds.length, len(seeds.present) - 1
    while row < len(spans) and count < _ROUND:
        place, stop = max(place, spans[row, 0]), spans[row, 1] - length + 1
        word, bits = word_at(text, place), 0
        for base in range(_STEP):
            own = word >> 2 * base
            bits |= (present[unsigned(own >> 6 & mask)] >> (own & 63) & 1) << base
        bits &= (1 << max(0, min(_STEP, stop - place))) - 1
        while bits:
            places[unsigned(count)] = place + trailing_zeros(bits)
            bits &= bits - 1
            count += 1
        place += _STEP
        if place >= stop:
            row, place = row + 1, 0
    return count, row, place


@helper
def _test_listed(
    strands: Strands, seeds: Seeds, text: Packed, listed: int, scratch: _Scratch, found: Table
) -> int:
    """Returns the rows written, or -1 if there are too many."""
    places, firsts, length, count = scratch.places, scratch.firsts, seeds.length, 0
    # Each pass fetches what the next will read.
    for index in range(listed):
        firsts[index] = word_at(text, places[index]) & (len(seeds.slots) - 1)
        prefetch(seeds.slots, firsts[index])
    for index in range(listed):
        firsts[index] = seeds.slots[unsigned(firsts[index])]
        prefetch(strands.others, firsts[index])
        prefetch(strands.text, firsts[index] >> 5)
    for index in range(listed):
        place, seed = places[index], firsts[index]
        word, around = word_at(text, place), sides(text, place, length)
        while seed > LAST:
            if (word ^ word_at(strands.text, seed)) << (64 - 2 * length) == 0:
                own = sides(strands.text, seed, length)
                if (
                    not seeds.is_strict
                    or max(_with_one(own[0], around[0]), _with_one(own[1], around[1]))
                    >= _STRICT_BASES
                ) and _is_witness(strands, seed, length, own, around, scratch):
                    if count == len(found):
                        return -1
                    found[count, IN_TEXT], found[count, IN_STRANDS] = place, seed
                    count += 1
            seed = widen(strands.others[unsigned(seed)])
    return count


@inline
def _alike(own: int, other: int, skipped: int, other_skipped: int) -> int:
    """How many bases agree once so many, under 32, are skipped of each."""
    return (
        trailing_zeros(shift_right(own, 2 * skipped) ^ shift_right(other, 2 * other_skipped)) >> 1
    )


@inline
def _with_one(own: int, other: int) -> int:
    """How many of `own` align with at most one difference, exactly if under _STRICT_BASES."""
    same = min(_alike(own, other, 0, 0), _STRICT_BASES)
    dropped = max(_alike(own, other, same + 1, same + 1), _alike(own, other, same + 1, same))
    return same + max(1 + dropped, _alike(own, other, same, same + 1))


@inline
def _is_witness(
    strands: Strands,
    seed: int,
    length: int,
    own: tuple[int, int],
    around: tuple[int, int],
    scratch: _Scratch,
) -> bool:
    room, reached = rooms(strands, seed, length), scratch.reached
    needs = strands.needs[strands.rows[strands.owners[seed >> 5]].rule]
    left, right = _alike(own[0], around[0], 0, 0), _alike(own[1], around[1], 0, 0)
    if min(left, room[0]) + length + min(right, room[1]) >= needs[0]:
        return True
    for side in range(2):
        _extend(own[side], around[side], room[side], scratch.fronts, reached[side])
    for differences in range(1, MOST_DIFFERENCES + 1):
        for before in range(differences + 1):
            if reached[0, before] + length + reached[1, differences - before] >= needs[differences]:
                return True
    return False


@helper
def _extend(own: int, other: int, room: int, fronts: Table, reached: Ints) -> None:
    """For each number of differences, how many of `own`'s first `room` bases can be aligned.

    A front has the furthest base on each diagonal, as in Ukkonen's algorithm.
    """
    middle = MOST_DIFFERENCES + 1
    fronts[:] = -2
    fronts[1, middle] = -1
    for differences in range(MOST_DIFFERENCES + 1):
        old, new, furthest = fronts[~differences & 1], fronts[differences & 1], 0
        for lead in range(-differences, differences + 1):
            at = unsigned(middle + lead)
            base = min(room, max(old[at] + 1, old[middle + lead + 1] + 1, old[middle + lead - 1]))
            if base + lead >= 0:
                new[at] = min(room, base + _alike(own, other, base, base + lead))
                furthest = max(furthest, new[at])
        reached[differences] = furthest
