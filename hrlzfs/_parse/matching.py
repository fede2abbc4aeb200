"""Compares a genome with a diagonal. Bases under a rare letter, such as N, match anything."""

from hrlzfs._kernels.arrays import Packed, Table
from hrlzfs._kernels.bits import count_ones, leading_zeros, trailing_zeros
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import (
    START,
    STOP,
    first_ending_after,
    max_copy_length,
    nonzero_bases,
    skip_equal,
    source_of,
    source_word,
    word_at,
    xor_with_source,
)

# Going back, a match earns one point and a mismatch costs these, until so many are lost.
_MISMATCH_POINTS = 3
_GIVE_UP_POINTS = 24


@helper
def next_mismatch(text: Packed, wild: Table, diagonal: int, position: int, stop: int) -> int:
    """The first position from `position` that differs from its source, or `stop`."""
    while position < stop:
        word = word_at(text, position) ^ source_word(text, diagonal, position)
        if word == 0:
            position = skip_equal(text, diagonal, position + 32, stop)
            continue
        position += trailing_zeros(word) >> 1
        run = first_ending_after(wild, position)
        if run == len(wild) or wild[run, START] > position:
            break
        position = wild[run, STOP]
    return min(position, stop)


@inline
def mismatches(text: Packed, diagonal: int, position: int, count: int) -> int:
    """Among up to 32 bases; all of them if the diagonal has no source there."""
    if max_copy_length(diagonal, position) == 0:
        return count
    return count_ones(nonzero_bases(xor_with_source(text, diagonal, position, position + count)))


@helper
def extend_back(text: Packed, wild: Table, diagonal: int, position: int, floor: int) -> int:
    """Where, from `floor` to `position`, a copy that covers `position` had best start."""
    if diagonal & 1:
        # Going back, the source rises to meet the copy.
        floor = max(floor, (diagonal >> 2) + 1)
    else:
        floor = max(floor, position - source_of(diagonal, position))
    best, points = position, 0
    while position > floor and points > -_GIVE_UP_POINTS:
        count = min(32, position - floor)
        word = xor_with_source(text, diagonal, position - count, position)
        same = count - 1 - ((63 - leading_zeros(word)) >> 1)
        position -= same
        points += same
        if word:
            run = first_ending_after(wild, position - 1)
            if run < len(wild) and wild[run, START] < position:
                position, word = max(floor, wild[run, START]), 0
        if points >= 0:
            best, points = position, 0
        if word:
            position -= 1
            points -= _MISMATCH_POINTS
    return best
