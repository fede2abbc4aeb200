"""Compiled operations on packed bases.

A, C, G and T are the 2-bit codes 0 to 3, so XOR with 3 complements a base. A *word* is 32 bases in
64 bits, with the first base in the lowest bits.

A *diagonal* is one integer that tells a copy where each of its bases comes from. Let `offset` be
`diagonal >> 1`. On an even diagonal, position p is a copy of position `offset + p`. On an odd one,
which is the reverse strand, it is the complement of position `offset - p`. The position that is
copied from is the *source* of p.
"""

from hrlzfs._kernels.arrays import Packed, Table
from hrlzfs._kernels.bits import last_at_most, shift_right, swap_bytes, trailing_zeros, unsigned
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.vectors import VECTOR_BASES, compare_bases, compare_reversed_bases

# The lower of the two bits of every base in a word.
LOW_BITS = 0x5555555555555555

# The columns of a table of runs or of copies. Each row covers the positions [START, STOP), and the
# rows are sorted and don't overlap. The VALUE of a run is its letter, and that of a copy is its
# diagonal.
START = 0
STOP = 1
VALUE = 2
# In place of a copy's diagonal: the bases are zeros, and have no source.
BLANK = -(1 << 62)


@inline
def word_at(bases: Packed, position: int) -> int:
    """The 32 bases from `position`, which needn't be a multiple of 32."""
    index, shift = position >> 5, (position & 31) * 2
    return _splice(bases[unsigned(index)], bases[unsigned(index + 1)], shift)


@inline
def _splice(low: int, high: int, shift: int) -> int:
    """The 64 bits that start `shift` bits (0 to 63) into `low` and go on in `high`."""
    return shift_right(low, shift) | ((high << 1) << (63 - shift))


@inline
def first_bases(word: int, count: int) -> int:
    """Keep a word's first `count` bases, from 1 to 32, and clear the others."""
    return word & shift_right(-1, 64 - 2 * count)


@inline
def reverse_complement(word: int) -> int:
    """The reverse complement of a word's 32 bases."""
    word = swap_bytes(~word)
    word = ((word >> 4) & 0x0F0F0F0F0F0F0F0F) | ((word & 0x0F0F0F0F0F0F0F0F) << 4)
    return ((word >> 2) & 0x3333333333333333) | ((word & 0x3333333333333333) << 2)


@inline
def nonzero_bases(word: int) -> int:
    """A mask in which the low bit of each base is set if that base isn't 0."""
    return (word | (word >> 1)) & LOW_BITS


@inline
def base_parities(word: int) -> int:
    """A mask in which the low bit of each base is the XOR of its two bits.

    Complementing a base doesn't change that bit.
    """
    return (word ^ (word >> 1)) & LOW_BITS


@inline
def source_of(diagonal: int, position: int) -> int:
    """The position that a diagonal copies `position` from."""
    return (diagonal >> 1) - position if diagonal & 1 else (diagonal >> 1) + position


@inline
def copied_to(diagonal: int, low: int, high: int) -> tuple[int, int]:
    """The range [start, stop) of the positions whose sources on a diagonal are [low, high)."""
    offset = diagonal >> 1
    return (offset - high + 1, offset - low + 1) if diagonal & 1 else (low - offset, high - offset)


@inline
def diagonal_through(position: int, source: int, reverse: int) -> int:
    """The diagonal that copies `position` from `source`, on the reverse strand if `reverse`."""
    return (source + position) * 2 + 1 if reverse else (source - position) * 2


@inline
def max_copy_length(diagonal: int, start: int) -> int:
    """How many bases a copy from `start` may have, if all its sources must lie in [0, start)."""
    source = source_of(diagonal, start)
    if source < 0 or source >= start:
        return 0
    return source + 1 if diagonal & 1 else start - source


@inline
def source_word(bases: Packed, diagonal: int, position: int) -> int:
    """The 32 bases that a diagonal gives for the positions from `position` on.

    The first of those positions must have a source of 0 or more.
    """
    source = source_of(diagonal, position)
    if not diagonal & 1:
        return word_at(bases, source)
    if source >= 31:
        return reverse_complement(word_at(bases, source - 31))
    return shift_right(reverse_complement(bases[0]), 2 * (31 - source))


@inline
def xor_with_source(bases: Packed, diagonal: int, position: int, stop: int) -> int:
    """Up to 32 bases of [position, stop), each XORed with what the diagonal gives for it.

    A base of the result is 0 where the copy is exact.
    """
    word = word_at(bases, position) ^ source_word(bases, diagonal, position)
    return first_bases(word, min(32, stop - position))


@inline
def skip_equal(bases: Packed, diagonal: int, position: int, stop: int) -> int:
    """Skip quickly over bases that equal what a diagonal gives for them, and return the position.

    This compares 128 bases at a time. So it ends up to 3 bases before the first mismatch, or up to
    127 before `stop`, and the caller checks the rest.
    """
    while position + VECTOR_BASES <= stop:
        source = source_of(diagonal, position)
        if diagonal & 1:
            mismatches = compare_reversed_bases(bases, position, source + 1 - VECTOR_BASES)
        else:
            mismatches = compare_bases(bases, position, source)
        if mismatches:
            return position + 4 * trailing_zeros(mismatches)
        position += VECTOR_BASES
    return position


@inline
def xor_word(bases: Packed, position: int, word: int) -> None:
    """XOR a word onto the 32 bases from `position`."""
    index, shift = position >> 5, (position & 31) * 2
    bases[index] ^= word << shift
    bases[index + 1] ^= shift_right(shift_right(word, 1), 63 - shift)


@helper
def xor_copy(destination: Packed, start: int, stop: int, source: Packed, diagonal: int) -> None:
    """XOR onto the bases [start, stop) of `destination` what a diagonal gives from `source`."""
    while start < stop:
        skipped = start & 31
        count = min(32 - skipped, stop - start)
        word = first_bases(source_word(source, diagonal, start), count)
        destination[unsigned(start >> 5)] ^= word << (2 * skipped)
        start += count
        words = (stop - start) >> 5
        if words > 1:
            # `start` now lies on a word's boundary, so whole words can go in a loop that LLVM
            # vectorises. `first` is the lowest position that they copy from.
            first = source_of(diagonal, start + (32 * words - 1) * (diagonal & 1))
            shift = (first & 31) * 2
            into = destination[start >> 5 :]
            low, high = source[first >> 5 :], source[(first >> 5) + 1 :]
            if diagonal & 1:
                for index in range(words):
                    at = unsigned(words - 1 - index)
                    into[index] ^= reverse_complement(_splice(low[at], high[at], shift))
            else:
                for index in range(words):
                    into[index] ^= _splice(low[index], high[index], shift)
            start += 32 * words


@helper
def xor_fill(destination: Packed, start: int, stop: int, pattern: int) -> None:
    """XOR one base onto each of the bases [start, stop). `pattern` is a word of 32 such bases."""
    while start < stop:
        skipped = start & 31
        count = min(32 - skipped, stop - start)
        destination[start >> 5] ^= first_bases(pattern, count) << (2 * skipped)
        start += count


@kernel
def xor_copies(destination: Packed, source: Packed, copies: Table) -> None:
    """XOR each row of a table of copies onto `destination`, taking the bases from `source`."""
    for row in range(len(copies)):
        xor_copy(destination, copies[row, START], copies[row, STOP], source, copies[row, VALUE])


@inline
def first_ending_after(runs: Table, position: int) -> int:
    """The index of the first run that stops after `position`, or else the number of runs."""
    if len(runs) == 0:
        return 0
    row = last_at_most(runs[:, STOP], 0, len(runs), position)
    return row + 1 if runs[row, STOP] <= position else row


@inline
def append_run(runs: Table, count: int, start: int, stop: int, value: int) -> int:
    """Add a run to a table that has `count` rows in use, and return how many it then has.

    A run that continues the last one, with the same value, only lengthens it.
    """
    if count and runs[count - 1, STOP] == start and runs[count - 1, VALUE] == value:
        runs[count - 1, STOP] = stop
        return count
    runs[count, START], runs[count, STOP], runs[count, VALUE] = start, stop, value
    return count + 1
