"""Compares a genome's bases with their sources along a diagonal.

`wildcards` is a sorted table of the runs of rare letters, which are N and the others outside the
alphabet. Those letters are stored apart and written over the bases, so the bases under them match
anything.
"""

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

# In `extend_back`, a match scores 1 and a mismatch loses this much.
_MISMATCH_PENALTY = 3
# The extension ends once its score is this far below the best so far.
_X_DROP = 24


@helper
def next_mismatch(text: Packed, wildcards: Table, diagonal: int, position: int, stop: int) -> int:
    """The first position in [position, stop) that differs from its source, or else `stop`."""
    while position < stop:
        difference = word_at(text, position) ^ source_word(text, diagonal, position)
        if difference == 0:
            position = skip_equal(text, diagonal, position + 32, stop)
            continue
        position += trailing_zeros(difference) >> 1
        run = first_ending_after(wildcards, position)
        if run == len(wildcards) or wildcards[run, START] > position:
            break
        position = wildcards[run, STOP]
    return min(position, stop)


@inline
def count_mismatches(text: Packed, diagonal: int, position: int, count: int) -> int:
    """How many of `count` bases from `position`, at most 32, differ from their sources.

    Wildcards get no special treatment. If the source isn't an earlier position, all bases differ.
    """
    if max_copy_length(diagonal, position) == 0:
        return count
    return count_ones(nonzero_bases(xor_with_source(text, diagonal, position, position + count)))


@helper
def extend_back(text: Packed, wildcards: Table, diagonal: int, position: int, earliest: int) -> int:
    """Extend a match backwards from `position` without gaps, by the X-drop rule.

    Returns the start, from `earliest` to `position`, that has the best score.
    """
    if diagonal & 1:
        # As a reverse copy grows backwards its source grows forwards, and the two must not meet.
        earliest = max(earliest, (diagonal >> 2) + 1)
    else:
        earliest = max(earliest, position - source_of(diagonal, position))
    # The score is relative to that of the best start so far.
    best, score = position, 0
    while position > earliest and score > -_X_DROP:
        count = min(32, position - earliest)
        difference = xor_with_source(text, diagonal, position - count, position)
        matches = count - 1 - ((63 - leading_zeros(difference)) >> 1)
        position -= matches
        score += matches
        if difference:
            run = first_ending_after(wildcards, position - 1)
            if run < len(wildcards) and wildcards[run, START] < position:
                position, difference = max(earliest, wildcards[run, START]), 0
        if score >= 0:
            best, score = position, 0
        if difference:
            position -= 1
            score -= _MISMATCH_PENALTY
    return best
