"""Turns bases back into letters, and letters back into a file's bytes."""

import itertools

import numpy as np
from numpy.typing import NDArray

from hrlzfs._fasta.layout import BYTE_START, LETTER_START, TERMINATOR, TEXT_START, WIDTH
from hrlzfs._kernels.arrays import Bytes, Table
from hrlzfs._kernels.bits import bit_length, copy_bytes, last_at_most, load_word, store_word
from hrlzfs._kernels.kernel import inline, kernel


def _quads(symbols: bytes) -> NDArray[np.uint32]:
    """For each byte of packed bases, its four symbols."""
    spelled = (bytes(quad[::-1]) for quad in itertools.product(symbols, repeat=4))
    return np.frombuffer(b"".join(spelled), np.uint32)


# Indexed by alphabet.
_LETTERS = np.stack([_quads(b"ACGT"), _quads(b"ACGU")])
# A base of the case plane means lower case when its two bits differ.
_CASE_BITS = _quads(b"\0\x20\x20\0")


@kernel
def spell(
    bases: Bytes, cases: Bytes, out: NDArray[np.uint32], count: int, alphabet: int, case: int
) -> None:
    """Write `count` letters or a few more. `case` is 0 for upper, 1 for lower, else `cases`."""
    letters = _LETTERS[alphabet]
    quads = (count + 3) >> 2
    if case > 1:
        for index in range(quads):
            out[index] = letters[bases[index]] | _CASE_BITS[cases[index]]
    else:
        for index in range(quads):
            out[index] = letters[bases[index]] | (case * 0x20202020)


@inline
def terminator_size(terminator: int) -> int:
    return (bit_length(terminator) + 7) >> 3


@kernel
def letter_span(table: Table, start: int, stop: int) -> tuple[int, int]:
    """The letters among a file's bytes [start, stop)."""
    return _letters_before(table, start), _letters_before(table, stop)


@inline
def _letters_before(table: Table, offset: int) -> int:
    row = last_at_most(table[:, BYTE_START], 0, len(table) - 1, offset)
    this, following = table[row], table[row + 1]
    inside = offset - this[BYTE_START] - (following[TEXT_START] - this[TEXT_START])
    if inside <= 0:
        return this[LETTER_START]
    line, column = divmod(inside, this[WIDTH] + terminator_size(this[TERMINATOR]))
    letters = line * this[WIDTH] + min(column, this[WIDTH])
    return min(this[LETTER_START] + letters, following[LETTER_START])


@kernel
def wrap(table: Table, text: Bytes, letters: Bytes, out: Bytes, start: int, stop: int) -> None:
    """Write a file's bytes [start, stop), given their letters. Both buffers have 8 spare bytes."""
    row = last_at_most(table[:, BYTE_START], 0, len(table) - 1, start)
    size = stop - start
    done = used = 0
    while done < size:
        this, following = table[row], table[row + 1]
        inside = start + done - this[BYTE_START]
        text_bytes = following[TEXT_START] - this[TEXT_START]
        count = max(0, min(text_bytes - inside, size - done))
        if count:
            copy_bytes(out, done, text, this[TEXT_START] + inside, count)
        done += count
        left = following[LETTER_START] - this[LETTER_START]
        width, terminator = this[WIDTH], this[TERMINATOR]
        ending = terminator_size(terminator)
        column = 0
        if inside > text_bytes:
            line, column = divmod(inside - text_bytes, width + ending)
            left -= line * width
        while left > 0 and done < size:
            length = min(width, left)
            count = max(0, min(length - column, size - done))
            for index in range(0, count, 8):
                store_word(out, done + index, load_word(letters, used + index))
            done += count
            used += count
            cut = max(0, column - length)
            store_word(out, done, terminator >> (8 * cut))
            done += ending - cut
            left -= length
            column = 0
        row += 1
