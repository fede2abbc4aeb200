"""Encodes the layouts of consecutive files as a layout page, which layout_format.py explains."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hrlzfs._codec.columns import pack_strings
from hrlzfs._codec.layout_format import (
    DELTA,
    END,
    FIELD,
    FIRST_OPERATIONS,
    GROUP_COUNTS,
    LETTER_COUNT,
    LETTER_COUNTS,
    MAX_DIGITS,
    MAX_FIELDS,
    NO_LETTERS,
    NUMBER,
    SAME,
    SMALL_DELTA,
    STEM,
    STRING,
    STRING_BYTES,
    SUBSTREAMS,
    TERMINATORS,
    TO_PIECE_END,
    VERBATIM,
    WIDTHS,
    ZERO_DIGIT,
    Fields,
    digit_count,
    stem_of,
)
from hrlzfs._fasta.line_groups import (
    LineGroups,
)
from hrlzfs._kernels.arrays import Bytes, Ints, Rows, offsets
from hrlzfs._kernels.bits import bit_length, widen, zigzag
from hrlzfs._kernels.kernel import helper, inline, kernel

# Shorter stems, and smaller numbers of letters, turn up in headers by chance.
_SHORTEST_STEM = 4
_SMALLEST_LENGTH = 20


class _Files(NamedTuple):
    """The files of a page. File n has line groups and a stem from bound n up to bound n + 1."""

    line_groups: LineGroups
    ends_record: Bytes
    text: Bytes
    group_bounds: Ints
    stems: Bytes
    stem_bounds: Ints


class _Substreams(NamedTuple):
    """All substreams end to end, each one's next offset, and each column's last field."""

    # This is empty in the first pass, which only measures the substreams.
    data: Bytes
    cursors: Ints
    previous: Fields


def encode_layouts(
    names: Sequence[bytes],
    group_bounds: Ints,
    line_groups: LineGroups,
    ends_record: Bytes,
    text: Bytes,
) -> bytes:
    """Return the layout page of the files with these names.

    File n has `line_groups[group_bounds[n] : group_bounds[n + 1]]`, and `text` holds the text of
    all the groups end to end. `ends_record` is 1 for each group that has the last letter of a
    record.
    """
    stems = [stem_of(name) for name in names]
    joined = np.frombuffer(b"".join(stems), np.uint8)
    stem_bounds = offsets([len(stem) for stem in stems])
    files = _Files(
        line_groups=line_groups,
        ends_record=ends_record,
        text=text,
        group_bounds=group_bounds,
        stems=joined,
        stem_bounds=stem_bounds,
    )
    sizes, previous = np.zeros(SUBSTREAMS, np.int64), np.zeros(MAX_FIELDS, FIELD)
    _write_files(files, _Substreams(np.zeros(0, np.uint8), sizes, previous.copy()))
    bounds = offsets(sizes)
    data = np.zeros(bounds[-1], np.uint8)
    _write_files(files, _Substreams(data, bounds.copy(), previous))
    return pack_strings([data[start:stop].tobytes() for start, stop in itertools.pairwise(bounds)])


@kernel
def _write_files(files: _Files, out: _Substreams) -> None:
    """Append the layout of every file to the substreams."""
    at = usual_width = 0
    for file in range(len(files.group_bounds) - 1):
        first, stop = files.group_bounds[file], files.group_bounds[file + 1]
        stem = files.stems[files.stem_bounds[file] : files.stem_bounds[file + 1]]
        _put_varint(out, GROUP_COUNTS, stop - first)
        for index in range(first, stop):
            row = files.line_groups[index]
            letters = row.letters
            if letters == 0:
                _put_byte(out, LETTER_COUNTS, NO_LETTERS)
            else:
                count = TO_PIECE_END if files.ends_record[index] else letters + 1
                _put_varint(out, LETTER_COUNTS, count)
                # A record that fits on one line shows no width. Repeating the usual one compresses
                # better.
                if row.width < letters:
                    usual_width = row.width
                one_long_line = row.width > usual_width
                _put_varint(out, WIDTHS, 0 if one_long_line else usual_width)
                _put_varint(out, TERMINATORS, row.terminator)
            if row.header_bytes:
                _write_header(files.text, at, at + row.text_bytes, stem, letters, out)
            else:
                _put_string(out, FIRST_OPERATIONS, VERBATIM, files.text[at : at + row.text_bytes])
            at += row.text_bytes


@helper
def _write_header(
    text: Bytes, at: int, stop: int, stem: Bytes, letters: int, out: _Substreams
) -> None:
    """Cut text[at:stop] into fields, and put each. `letters` counts its line group's letters."""
    for column in range(MAX_FIELDS):
        substream, previous = FIRST_OPERATIONS + 2 * column, out.previous[column]
        if at == stop:
            _put_byte(out, substream, END)
            return
        start, is_last = at, column == MAX_FIELDS - 1
        value = length = 0
        if not is_last and len(stem) >= _SHORTEST_STEM and _starts_with(text[at:stop], stem):
            kind = STEM
            at += len(stem)
        elif not is_last and _is_digit(text[at]):
            while at < min(stop, start + MAX_DIGITS) and _is_digit(text[at]):
                value = value * 10 + widen(text[at]) - ZERO_DIGIT
                at += 1
            kind = NUMBER
            if at - start > digit_count(value):
                length = at - start
            elif value == letters and letters >= _SMALLEST_LENGTH:
                kind, value = LETTER_COUNT, 0
        else:
            kind = STRING
            at = stop if is_last else _string_end(text, at + 1, stop, stem)
            value, length = start, at - start

        if kind == STRING:
            same = previous.kind == STRING and previous.length == length
            if same and _starts_with(text[previous.value :], text[start:at]):
                _put_byte(out, substream, SAME)
            else:
                _put_string(out, substream, STRING, text[start:at])
        elif kind == NUMBER:
            length = _put_number_field(out, substream, value, length, at - start, previous)
        else:
            _put_byte(out, substream, SAME if previous.kind == kind else kind)
        previous.kind, previous.value, previous.length = kind, value, length


@helper
def _put_number_field(
    out: _Substreams, substream: int, value: int, min_digits: int, size: int, previous: Rows
) -> int:
    """Put a number of `size` digits, as a delta from its column's `previous` field if that pays.

    Returns the padding, in digits, that the reader will remember for the column.
    """
    delta = zigzag(value - previous.value)
    follows = previous.kind == NUMBER and max(previous.length, digit_count(value)) == size
    if follows and delta == 0:
        _put_byte(out, substream, SAME)
    elif follows and delta < 256 - SMALL_DELTA and delta <= max(8, value // 2):
        _put_byte(out, substream, SMALL_DELTA + delta)
    elif follows and bit_length(delta) + 3 < bit_length(value):
        _put_byte(out, substream, DELTA)
        _put_varint(out, substream + 1, delta)
    else:
        _put_byte(out, substream, NUMBER + min_digits)
        _put_varint(out, substream + 1, value)
        return min_digits
    return previous.length


@inline
def _string_end(text: Bytes, at: int, stop: int, stem: Bytes) -> int:
    """Return where a string field ends: at the next digit, at the stem, or at `stop`."""
    while at < stop and not _is_digit(text[at]):
        if len(stem) >= _SHORTEST_STEM and _starts_with(text[at:stop], stem):
            break
        at += 1
    return at


@inline
def _is_digit(byte: int) -> bool:
    return ZERO_DIGIT <= byte <= ZERO_DIGIT + 9


@inline
def _starts_with(text: Bytes, prefix: Bytes) -> bool:
    same = 0
    while same < min(len(text), len(prefix)) and text[same] == prefix[same]:
        same += 1
    return same == len(prefix)


@helper
def _put_string(out: _Substreams, substream: int, operation: int, string: Bytes) -> None:
    """Put an operation, the string's length and its bytes, each into its own substream."""
    _put_byte(out, substream, operation)
    _put_varint(out, substream + 1, len(string))
    for byte in string:
        _put_byte(out, STRING_BYTES, widen(byte))


@helper
def _put_varint(out: _Substreams, substream: int, value: int) -> None:
    while value >= 128:
        _put_byte(out, substream, value & 127 | 128)
        value >>= 7
    _put_byte(out, substream, value)


@inline
def _put_byte(out: _Substreams, substream: int, byte: int) -> None:
    """Append a byte to a substream, or in the first pass only count it."""
    if len(out.data):
        out.data[out.cursors[substream]] = byte
    out.cursors[substream] += 1
