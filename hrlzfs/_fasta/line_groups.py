"""Cuts FASTA text into stretches (see layout.py), setting their letters apart from the rest."""

from typing import NamedTuple

from hrlzfs._fasta.layout import MAX_TERMINATOR_BYTES
from hrlzfs._kernels.arrays import Bytes, Ints, Table
from hrlzfs._kernels.bits import (
    copy_bytes,
    load_word,
    trailing_zeros,
    widen,
)
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.vectors import ALL_BYTES, VECTOR_BYTES, bytes_between, copy_vector

# Columns of a row of stretches. HEADER_BYTES is 0 unless the stretch opens a record.
TEXT_BYTES, LETTERS, LINE_WIDTH, LINE_END, HEADER_BYTES = range(5)
STRETCH_COLUMNS = 5

# Columns of a row of portions. A portion is a file, or a part of one that splits no header line.
DATA_STOP, FLAGS, STRETCH_STOP, LETTER_STOP, TEXT_STOP = range(5)
PORTION_COLUMNS = 5
STARTS_FILE, CR_ENDS_LINES = 1, 2

_LF, _CR, _HEADER_MARK = 10, 13, 62
_FIRST_LETTER, _LAST_LETTER = b"!~"
_BYTE_ORDER_MARK = 0xBFBBEF


class Lines(NamedTuple):
    """Output buffers. Each has room for all the data and a vector more."""

    letters: Bytes
    text: Bytes
    line_groups: Table
    # Carried from one portion to the next: inside a record, and at the start of a line.
    state: Ints


@kernel
def cut_lines(data: Bytes, slices: Table, out: Lines) -> None:
    """Fill `out`, and each portion's last three columns. `data` ends with a spare vector."""
    at = rows = letters = text = 0
    in_record, line_start = out.state[0] != 0, out.state[1] != 0
    for file_slice in slices:
        stop = file_slice[DATA_STOP]
        other_end = _CR if file_slice[FLAGS] & CR_ENDS_LINES else _LF
        first = at
        if file_slice[FLAGS] & STARTS_FILE:
            in_record, line_start = False, True
            if at + 3 <= stop and load_word(data, at) & 0xFFFFFF == _BYTE_ORDER_MARK:
                at += 3
        while first < stop:
            row = out.line_groups[rows]
            row[:] = 0
            if at == first and line_start and data[at] == _HEADER_MARK:
                while at < stop and data[at] != _LF and data[at] != other_end:
                    at += 1
                row[HEADER_BYTES] = at - first
                in_record, line_start = True, False
            while at < stop and not _opens_record(data[at], line_start):
                if in_record and _is_letter(data[at]):
                    break
                line_start = data[at] == _LF or data[at] == other_end
                at += 1
            row[TEXT_BYTES] = at - first
            copy_bytes(out.text, text, data, first, at - first)
            text += at - first
            if at < stop and not _opens_record(data[at], line_start):
                at, line_start = _take_lines(data, at, stop, other_end, out.letters[letters:], row)
                letters += row[LETTERS]
            rows += 1
            first = at
        file_slice[STRETCH_STOP], file_slice[LETTER_STOP], file_slice[TEXT_STOP] = (
            rows,
            letters,
            text,
        )
    out.state[0], out.state[1] = in_record, line_start


@inline
def _is_letter(byte: int) -> bool:
    return _FIRST_LETTER <= byte <= _LAST_LETTER


@inline
def _opens_record(byte: int, line_start: bool) -> bool:
    return line_start and byte == _HEADER_MARK


@helper
def _take_lines(
    data: Bytes, at: int, stop: int, other_end: int, letters: Bytes, row: Ints
) -> tuple[int, bool]:
    """Take a line of letters and all that follow its pattern. Says if a new line starts next."""
    width = count = _copy_letters(data, at, stop, letters, 0)
    at += width
    terminator = size = 0
    line_start = False
    while at < stop and size < MAX_TERMINATOR_BYTES and not line_start:
        if data[at] == 0 or _is_letter(data[at]):
            break
        line_start = data[at] == _LF or data[at] == other_end
        terminator |= widen(data[at]) << (8 * size)
        size += 1
        at += 1
    mask = (1 << (8 * size)) - 1
    while size and at < stop and not _opens_record(data[at], line_start):
        length = _copy_letters(data, at, stop, letters, count)
        if length == 0 or length > width or at + length + size > stop:
            break
        if load_word(data, at + length) & mask != terminator:
            break
        count += length
        at += length + size
        if length < width:
            break
    row[LETTERS], row[LINE_WIDTH], row[LINE_END] = count, width, terminator
    return at, line_start


@inline
def _copy_letters(data: Bytes, start: int, stop: int, letters: Bytes, to: int) -> int:
    """Copy a vector at a time up to the first byte that isn't a letter. Returns how many were."""
    at = start
    while at < stop:
        copy_vector(letters, to + at - start, data, at)
        others = ALL_BYTES ^ bytes_between(data, at, _FIRST_LETTER, _LAST_LETTER)
        if others:
            at += trailing_zeros(others)
            break
        at += VECTOR_BYTES
    return min(at, stop) - start
