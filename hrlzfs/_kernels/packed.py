"""Kernels on 2-bit bases: A, C, G, T are 0 to 3, so XOR with 3 complements.

A *diagonal* maps positions to their sources. With `offset = diagonal >> 1`, an even one copies
position p from `offset + p`, and an odd one copies the complement of `offset - p`.
"""

from hrlzfs._kernels.arrays import Packed, Table
from hrlzfs._kernels.bits import last_at_most, shift_right, swap_bytes, trailing_zeros, unsigned
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.vectors import VECTOR_BASES, compare_bases, compare_reversed_bases

LOW_BITS = 0x5555555555555555

# Columns of a table of runs or of copies, whose rows are sorted and don't overlap. A run's value
# is its letter; a copy's is its diagonal, or BLANK for zeros that need no source.
START, STOP, VALUE = range(3)
BLANK = -(1 << 62)


@inline
def word_at(text: Packed, position: int) -> int:
    """The 32 bases from `position`."""
    index, shift = position >> 5, (position & 31) * 2
    return _spliced(text[unsigned(index)], text[unsigned(index + 1)], shift)


@inline
def _spliced(low: int, high: int, shift: int) -> int:
    return shift_right(low, shift) | ((high << 1) << (63 - shift))


@inline
def first_bases(word: int, count: int) -> int:
    """Keep 1 to 32 bases."""
    return word & shift_right(-1, 64 - 2 * count)


@inline
def reverse_complement(word: int) -> int:
    word = swap_bytes(~word)
    word = ((word >> 4) & 0x0F0F0F0F0F0F0F0F) | ((word & 0x0F0F0F0F0F0F0F0F) << 4)
    return ((word >> 2) & 0x3333333333333333) | ((word & 0x3333333333333333) << 2)


@inline
def nonzero_bases(word: int) -> int:
    """The low bit of each base that isn't zero."""
    return (word | (word >> 1)) & LOW_BITS


@inline
def base_parities(word: int) -> int:
    """Each base's two bits XORed, in its low bit. Complementing doesn't change it."""
    return (word ^ (word >> 1)) & LOW_BITS


@inline
def source_of(diagonal: int, position: int) -> int:
    return (diagonal >> 1) - position if diagonal & 1 else (diagonal >> 1) + position


@inline
def copied_to(diagonal: int, low: int, high: int) -> tuple[int, int]:
    """The positions whose sources are [low, high)."""
    offset = diagonal >> 1
    return (offset - high + 1, offset - low + 1) if diagonal & 1 else (low - offset, high - offset)


@inline
def diagonal_through(position: int, source: int, reverse: int) -> int:
    return (source + position) * 2 + 1 if reverse else (source - position) * 2


@inline
def max_copy_length(diagonal: int, start: int) -> int:
    """How long a copy from `start` may be, given that its source must end by `start`."""
    source = source_of(diagonal, start)
    if source < 0 or source >= start:
        return 0
    return source + 1 if diagonal & 1 else start - source


@inline
def source_word(text: Packed, diagonal: int, position: int) -> int:
    """What a diagonal gives for the 32 bases from `position`. The first source must exist."""
    source = source_of(diagonal, position)
    if not diagonal & 1:
        return word_at(text, source)
    if source >= 31:
        return reverse_complement(word_at(text, source - 31))
    return shift_right(reverse_complement(text[0]), 2 * (31 - source))


@inline
def xor_with_source(text: Packed, diagonal: int, position: int, stop: int) -> int:
    """Up to 32 bases from `position`, and before `stop`, XORed with their sources."""
    word = word_at(text, position) ^ source_word(text, diagonal, position)
    return first_bases(word, min(32, stop - position))


@inline
def skip_equal(text: Packed, diagonal: int, position: int, stop: int) -> int:
    """Move on, up to `stop`, over most of the bases that equal their sources."""
    while position + VECTOR_BASES <= stop:
        source = source_of(diagonal, position)
        if diagonal & 1:
            unlike = compare_reversed_bases(text, position, source + 1 - VECTOR_BASES)
        else:
            unlike = compare_bases(text, position, source)
        if unlike:
            return position + 4 * trailing_zeros(unlike)
        position += VECTOR_BASES
    return position


@inline
def xor_word(text: Packed, position: int, word: int) -> None:
    index, shift = position >> 5, (position & 31) * 2
    text[index] ^= word << shift
    text[index + 1] ^= shift_right(shift_right(word, 1), 63 - shift)


@helper
def xor_copy(target: Packed, start: int, stop: int, source: Packed, diagonal: int) -> None:
    """XOR what a diagonal of `source` gives onto target[start:stop]."""
    while start < stop:
        skipped = start & 31
        count = min(32 - skipped, stop - start)
        word = first_bases(source_word(source, diagonal, start), count)
        target[unsigned(start >> 5)] ^= word << (2 * skipped)
        start += count
        words = (stop - start) >> 5
        if words > 1:
            first = source_of(diagonal, start + (32 * words - 1) * (diagonal & 1))
            shift = (first & 31) * 2
            into, low, high = target[start >> 5 :], source[first >> 5 :], source[(first >> 5) + 1 :]
            if diagonal & 1:
                for index in range(words):
                    at = unsigned(words - 1 - index)
                    into[index] ^= reverse_complement(_spliced(low[at], high[at], shift))
            else:
                for index in range(words):
                    into[index] ^= _spliced(low[index], high[index], shift)
            start += 32 * words


@helper
def xor_fill(target: Packed, start: int, stop: int, pattern: int) -> None:
    """XOR a word of 32 equal bases onto target[start:stop]."""
    while start < stop:
        skipped = start & 31
        count = min(32 - skipped, stop - start)
        target[start >> 5] ^= first_bases(pattern, count) << (2 * skipped)
        start += count


@kernel
def xor_copies(target: Packed, source: Packed, copies: Table) -> None:
    for row in range(len(copies)):
        xor_copy(target, copies[row, START], copies[row, STOP], source, copies[row, VALUE])


@inline
def first_ending_after(runs: Table, position: int) -> int:
    """The first row that stops after `position`, or the number of rows."""
    if len(runs) == 0:
        return 0
    row = last_at_most(runs[:, STOP], 0, len(runs), position)
    return row + 1 if runs[row, STOP] <= position else row


@inline
def append_run(runs: Table, count: int, start: int, stop: int, value: int) -> int:
    """Add a row, or lengthen the last if this continues it. Returns the new count."""
    if count and runs[count - 1, STOP] == start and runs[count - 1, VALUE] == value:
        runs[count - 1, STOP] = stop
        return count
    runs[count, START], runs[count, STOP], runs[count, VALUE] = start, stop, value
    return count + 1
