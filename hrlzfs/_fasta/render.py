"""Turns bases back into letters, and letters back into the bytes of a FASTA file."""

from hrlzfs._fasta.layout import LayoutRows
from hrlzfs._fasta.letters import ALPHABET_LETTERS
from hrlzfs._kernels.arrays import Bytes, Packed
from hrlzfs._kernels.bits import ONES, bit_length, copy_bytes, last_at_most, store_word
from hrlzfs._kernels.kernel import inline, kernel
from hrlzfs._kernels.packed import base_parities
from hrlzfs._kernels.vectors import VECTOR_BYTES, copy_vector, spell_vector

_LOWER_CASE = 0x20 * ONES


@kernel
def spell(bases: Packed, cases: Packed, out: Bytes, count: int, alphabet: int, case: int) -> None:
    """Write the letters of the first `count` bases, as DNA or RNA, and up to 31 more bytes.

    `case` is 0 for upper case and 1 for lower case. With any other value, each letter takes its
    case from the two bits at its position in `cases`.
    """
    alphabet_letters = ALPHABET_LETTERS[alphabet] + (_LOWER_CASE if case == 1 else 0)
    for word in range((count + 31) >> 5):
        # In `cases`, two bits that differ mean lower case, which survives being complemented.
        spell_vector(
            out,
            32 * word,
            bases[word],
            alphabet_letters,
            base_parities(cases[word]) if case > 1 else 0,
        )


@kernel
def copy_into(out: Bytes, letters: Bytes) -> None:
    """Fill `out` from the start of `letters`. `out` may be a read-only view of new bytes."""
    copy_bytes(out, 0, letters, 0, len(out))


@inline
def terminator_size(terminator: int) -> int:
    """Return the number of bytes in a line terminator that is held as a little-endian integer."""
    return (bit_length(terminator) + 7) >> 3


@kernel
def letter_range(table: LayoutRows, start: int, stop: int) -> tuple[int, int]:
    """Return the start and stop, among a file's letters, of those in its bytes [start, stop)."""
    return _letters_before(table, start), _letters_before(table, stop)


@inline
def _letters_before(table: LayoutRows, offset: int) -> int:
    """Return how many of a file's letters lie before a byte offset."""
    row = last_at_most(table["byte_start"], 0, len(table) - 1, offset)
    this, following = table[row], table[row + 1]
    inside = offset - this.byte_start - (following.text_start - this.text_start)
    if inside <= 0:
        return this.letter_start
    line, column = divmod(inside, this.width + terminator_size(this.terminator))
    letters = line * this.width + min(column, this.width)
    return min(this.letter_start + letters, following.letter_start)


@kernel
def wrap(table: LayoutRows, text: Bytes, letters: Bytes, out: Bytes, start: int, stop: int) -> None:
    """Write bytes [start, stop) of a file to `out`, with its headers and line ends in place.

    `table` and `text` are the file's layout. `letters` has the letters that `letter_range` names
    for those bytes, and then VECTOR_BYTES spare bytes.
    """
    row = last_at_most(table["byte_start"], 0, len(table) - 1, start)
    size = stop - start
    done = used = 0
    while done < size:
        this, following = table[row], table[row + 1]
        inside = start + done - this.byte_start
        text_bytes = following.text_start - this.text_start
        count = max(0, min(text_bytes - inside, size - done))
        if count:
            copy_bytes(out, done, text, this.text_start + inside, count)
        done += count
        left = following.letter_start - this.letter_start
        width, terminator = this.width, this.terminator
        terminator_bytes = terminator_size(terminator)
        column = 0
        if inside > text_bytes:
            line, column = divmod(inside - text_bytes, width + terminator_bytes)
            left -= line * width
        while left > 0 and done < size:
            # Whole lines are copied by vectors, while there is room for a vector to overshoot.
            room = size - done - VECTOR_BYTES
            lines = min(left // width, room // (width + terminator_bytes)) if column == 0 else 0
            if lines > 0:
                _copy_lines(out[done:], letters[used:], lines, width, terminator)
                done, used = done + lines * (width + terminator_bytes), used + lines * width
                left -= lines * width
                continue
            length = min(width, left)
            count = max(0, min(length - column, size - done))
            copy_bytes(out, done, letters, used, count)
            done, used = done + count, used + count
            for index in range(max(0, column - length), terminator_bytes):
                if done < size:
                    out[done] = terminator >> (8 * index) & 0xFF
                    done += 1
            left -= length
            column = 0
        row += 1


@inline
def _copy_lines(out: Bytes, letters: Bytes, lines: int, width: int, terminator: int) -> None:
    """Write whole lines of letters with their terminators. Up to a vector more is overwritten."""
    stride = width + terminator_size(terminator)
    for line in range(lines):
        done = 0
        while done < width:
            copy_vector(out, line * stride + done, letters, line * width + done)
            done += VECTOR_BYTES
        store_word(out, line * stride + width, terminator)
