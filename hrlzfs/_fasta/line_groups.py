"""The kernel that cuts FASTA text into line groups, and sets their letters apart from the rest.

layout.py explains line groups. One call handles many *file slices*. A slice is a whole file, or a
part of a large one that is cut outside any header line.
"""

from typing import Annotated, NamedTuple

from hrlzfs._fasta.layout import MAX_TERMINATOR_BYTES
from hrlzfs._kernels.arrays import Bytes, Rows, row_type
from hrlzfs._kernels.bits import (
    copy_bytes,
    load_word,
    trailing_zeros,
    widen,
)
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.vectors import ALL_BYTES, VECTOR_BYTES, bytes_between, copy_vector

# A line group: the size of its text, its number of letters, their wrapping, and the size of its
# header line without the line end. `header_bytes` is 0 unless the group opens a record.
LINE_GROUP = row_type("text_bytes", "letters", "width", "terminator", "header_bytes")
LineGroups = Annotated[Rows, LINE_GROUP]

# A file slice: where it stops in the input, its flags, and where its line groups, its letters and
# its text stop in the output.
FILE_SLICE = row_type("data_stop", "flags", "group_stop", "letter_stop", "text_stop")
FileSlices = Annotated[Rows, FILE_SLICE]
# The flags of a slice: it is the first of its file, and a CR alone ends a line in that file.
STARTS_FILE = 1
CR_ENDS_LINES = 2

_LF = ord("\n")
_CR = ord("\r")
_HEADER_MARK = ord(">")
_FIRST_LETTER = ord("!")
_LAST_LETTER = ord("~")
_BYTE_ORDER_MARK = 0xBFBBEF


# Whether the next byte of the input is inside a record, and whether it starts a line.
LINE_STATE = row_type("in_record", "line_start")


class LineBuffers(NamedTuple):
    """The output of `cut_line_groups`. Each buffer has room for all the input and a vector more."""

    letters: Bytes
    text: Bytes
    line_groups: LineGroups
    # One row, which is carried from each call to the next.
    state: Annotated[Rows, LINE_STATE]


@kernel
def cut_line_groups(data: Bytes, slices: FileSlices, out: LineBuffers) -> None:
    """Cut the slices of `data` into line groups, and write their letters, text and rows to `out`.

    Each slice comes with its `data_stop` and `flags`, and its other fields are filled here. `data`
    must end with VECTOR_BYTES spare bytes.
    """
    at = rows = letters = text = 0
    in_record, line_start = out.state[0].in_record != 0, out.state[0].line_start != 0
    for file_slice in slices:
        stop = file_slice.data_stop
        other_line_end = _CR if file_slice.flags & CR_ENDS_LINES else _LF
        first = at
        if file_slice.flags & STARTS_FILE:
            in_record, line_start = False, True
            if at + 3 <= stop and load_word(data, at) & 0xFFFFFF == _BYTE_ORDER_MARK:
                at += 3
        while first < stop:
            row = out.line_groups[rows]
            row.letters = row.width = row.terminator = row.header_bytes = 0
            if at == first and line_start and data[at] == _HEADER_MARK:
                while at < stop and data[at] != _LF and data[at] != other_line_end:
                    at += 1
                row.header_bytes = at - first
                in_record, line_start = True, False
            while at < stop and not _opens_record(data[at], line_start):
                if in_record and _is_letter(data[at]):
                    break
                line_start = data[at] == _LF or data[at] == other_line_end
                at += 1
            row.text_bytes = at - first
            copy_bytes(out.text, text, data, first, at - first)
            text += at - first
            if at < stop and not _opens_record(data[at], line_start):
                at, line_start = _take_lines(
                    data, at, stop, other_line_end, out.letters[letters:], row
                )
                letters += row.letters
            rows += 1
            first = at
        file_slice.group_stop = rows
        file_slice.letter_stop = letters
        file_slice.text_stop = text
    out.state[0].in_record, out.state[0].line_start = in_record, line_start


@inline
def _is_letter(byte: int) -> bool:
    return _FIRST_LETTER <= byte <= _LAST_LETTER


@inline
def _opens_record(byte: int, line_start: bool) -> bool:
    return line_start and byte == _HEADER_MARK


@helper
def _take_lines(
    data: Bytes, at: int, stop: int, other_line_end: int, letters: Bytes, row: Rows
) -> tuple[int, bool]:
    """Take the line of letters at `at`, and all that follow with the same width and terminator.

    The letters are copied to `letters`, and described in `row`. Returns the offset after the last
    terminator, and whether that is the start of a line.
    """
    width = count = _copy_letters(data, at, stop, letters, 0)
    at += width
    terminator = size = 0
    line_start = False
    while at < stop and size < MAX_TERMINATOR_BYTES and not line_start:
        if data[at] == 0 or _is_letter(data[at]):
            break
        line_start = data[at] == _LF or data[at] == other_line_end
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
    row.letters, row.width, row.terminator = count, width, terminator
    return at, line_start


@inline
def _copy_letters(data: Bytes, start: int, stop: int, letters: Bytes, to: int) -> int:
    """Copy the letters from data[start] to letters[to], and return how many there are.

    They end at `stop` or at the first byte that isn't a letter. Whole vectors are copied, so up to
    a vector after them is overwritten.
    """
    at = start
    while at < stop:
        copy_vector(letters, to + at - start, data, at)
        others = ALL_BYTES ^ bytes_between(data, at, _FIRST_LETTER, _LAST_LETTER)
        if others:
            at += trailing_zeros(others)
            break
        at += VECTOR_BYTES
    return min(at, stop) - start
