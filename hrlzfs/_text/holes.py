"""Fills the holes in expanded text with letters of the genome.

A *hole* is a place that expand.py has left for a gene, a protein or lines of bases. The holes of a
chunk are filled in the order of the genome, so that a few long fetches serve them all.
"""

from collections.abc import Callable
from typing import Annotated

import numpy as np

from hrlzfs._codec.checks import require
from hrlzfs._kernels.arrays import Bytes, Ints, Rows, row_type, scratch
from hrlzfs._kernels.bits import copy_bytes, load_word, store_word
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._limits import MAX_CHUNK_BYTES
from hrlzfs._text.token_format import (
    EMBL_COLUMNS,
    EMBL_LINES,
    EMBL_MARGIN,
    GENBANK_LINES,
    GENBANK_MARGIN,
    GROUP_LETTERS,
    LINE_LETTERS,
    SPACE,
    SPACES,
    digit_count,
    end_line,
    write_digits,
)
from hrlzfs._text.translation import transform_bases

# A hole takes `count` letters from `text_start` on, which come from [genome_start, genome_stop).
# `kind` is the operation that left it. For a gene, `options` is the transform. For numbered lines,
# it is twice the number of the record's bases before them, plus 1 if lines end in CRLF. `room`
# letters fit before the first line break and `width` between the others, and each break takes
# `break_bytes`.
HOLE = row_type(
    "text_start",
    "count",
    "genome_start",
    "genome_stop",
    "kind",
    "options",
    "room",
    "width",
    "break_bytes",
)
Holes = Annotated[Rows, HOLE]
# A fetch runs on over up to this many unwanted bases, which cost about as much as another fetch.
_BRIDGED_BASES = 1 << 15
# A fetch takes no further holes once it would exceed this many bases.
_FETCH_BASES = 1 << 23


class HoleFiller:
    """Fills holes. It reuses its buffers, so each thread needs its own."""

    def __init__(self) -> None:
        self._transformed = scratch(MAX_CHUNK_BYTES, np.uint8)
        self._padded = scratch(3 * MAX_CHUNK_BYTES + 8, np.uint8)

    def fill(self, holes: Holes, letters: Callable[[int, int], Bytes], text: Bytes) -> None:
        """Fill the holes in `text`, using `letters(start, stop)` to fetch letters of the genome.

        Raises MalformedError if a hole reaches beyond the genome.
        """
        order, done = np.argsort(holes["genome_start"], kind="stable"), 0
        while done < len(holes):
            taken, low, high = _next_fetch(holes, order[done:])
            genome = letters(low, high)
            require(len(genome) == high - low, "it copies from beyond its genome")
            _fill(
                holes,
                order[done : done + taken],
                genome,
                low,
                text,
                self._transformed,
                self._padded,
            )
            done += taken


@kernel
def _next_fetch(holes: Holes, order: Ints) -> tuple[int, int, int]:
    """Plan one fetch for the first holes in `order`. Returns how many, and its range."""
    low, high, count = holes[order[0]].genome_start, holes[order[0]].genome_stop, 1
    while count < len(order):
        hole = holes[order[count]]
        if hole.genome_start > high + _BRIDGED_BASES or hole.genome_stop > low + _FETCH_BASES:
            break
        high, count = max(high, hole.genome_stop), count + 1
    return count, low, high


@kernel
def _fill(
    holes: Holes,
    chosen: Ints,
    genome: Bytes,
    first: int,
    text: Bytes,
    transformed: Bytes,
    padded: Bytes,
) -> None:
    """Fill the chosen holes from `genome`, which holds the genome's letters from `first` on.

    `transformed` and `padded` are buffers, for a gene's letters and for a copy of its bases.
    """
    for index in chosen:
        hole = holes[index]
        letters = genome[hole.genome_start - first : hole.genome_stop - first]
        if hole.kind in (GENBANK_LINES, EMBL_LINES):
            _fill_numbered(letters, hole.kind == EMBL_LINES, hole.options, text[hole.text_start :])
            continue
        if hole.options:
            # `transform_bases` reads up to 8 bytes too far, so a gene at the very end is copied
            # first.
            bases = genome[hole.genome_start - first :]
            if len(bases) < len(letters) + 8:
                copy_bytes(padded, 0, letters, 0, len(letters))
                bases = padded
            letters = transformed[: hole.count]
            transform_bases(bases, hole.options, letters)
        at, room, done = hole.text_start, hole.room, 0
        while done < hole.count:
            if room == 0:
                at, room = at + hole.break_bytes, hole.width
            count = min(room, hole.count - done)
            _copy_line(text, at, letters, done, count)
            at, room, done = at + count, room - count, done + count


@inline
def _copy_line(text: Bytes, at: int, letters: Bytes, start: int, count: int) -> None:
    """Copy letters[start : start + count] to text[at], and touch nothing after that.

    It copies 8 bytes at a time, and the last 8 overlap those before them.
    """
    if count < 8:
        for index in range(count):
            text[at + index] = letters[start + index]
        return
    for done in range(0, count - 8, 8):
        store_word(text, at + done, load_word(letters, start + done))
    store_word(text, at + count - 8, load_word(letters, start + count - 8))


@helper
def _fill_numbered(letters: Bytes, is_embl: bool, numbering: int, text: Bytes) -> None:
    """Write letters to the start of `text` as the numbered lines of GenBank or of EMBL.

    `numbering` is the hole's `options`.
    """
    at = 0
    for first in range(0, len(letters), LINE_LETTERS):
        line, last = at, min(first + LINE_LETTERS, len(letters))
        at += EMBL_MARGIN if is_embl else GENBANK_MARGIN
        for done in range(0, EMBL_COLUMNS if is_embl else 8, 8):
            store_word(text, line + done, SPACES)
        if last - first == LINE_LETTERS:
            # A full line has constant counts, which lets the compiler unroll the loop.
            for group in range(LINE_LETTERS // GROUP_LETTERS):
                at = _put_group(text, at, letters, first + group * GROUP_LETTERS, GROUP_LETTERS)
        else:
            for start in range(first, last, GROUP_LETTERS):
                at = _put_group(text, at, letters, start, min(GROUP_LETTERS, last - start))
        at = line + EMBL_COLUMNS if is_embl else at
        number, end = (last, at) if is_embl else (first + 1, line + GENBANK_MARGIN)
        number += numbering >> 1
        write_digits(text, end - digit_count(number), end, number)
        at = end_line(text, at, 1 + (numbering & 1))


@inline
def _put_group(text: Bytes, at: int, letters: Bytes, start: int, count: int) -> int:
    """Write a space and then `count` letters at `at`. Returns the offset after them."""
    text[at] = SPACE
    _copy_line(text, at + 1, letters, start, count)
    return at + 1 + count
