"""Encodes layout pages."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hrlzfs._codec.columns import pack_strings
from hrlzfs._codec.layout_format import (
    END,
    FIRST,
    FIRST_OPERATIONS,
    KIND,
    LENGTH,
    LETTER_COUNTS,
    MAX_DIGITS,
    MAX_TOKENS,
    NO_LETTERS,
    NUMBER,
    SAME,
    SECOND,
    SMALL_STEP,
    STEM,
    STEP,
    STREAMS,
    STRETCH_COUNTS,
    STRING,
    TERMINATORS,
    TEXT,
    TO_PIECE_END,
    VERBATIM,
    WIDTHS,
    digit_count,
    stem_of,
)
from hrlzfs._fasta.line_groups import (
    LineGroups,
)
from hrlzfs._kernels.arrays import Bytes, Ints, Table, offsets
from hrlzfs._kernels.bits import bit_length, widen, zigzag
from hrlzfs._kernels.kernel import helper, inline, kernel

# Shorter stems and lengths turn up in headers by chance.
_SHORTEST_STEM = 4
_SMALLEST_LENGTH = 20


class _Files(NamedTuple):
    line_groups: LineGroups
    ends_record: Bytes
    text: Bytes
    stretch_bounds: Ints
    stems: Bytes
    stem_bounds: Ints


class _Streams(NamedTuple):
    # Empty in the first pass, which only measures.
    data: Bytes
    cursors: Ints
    previous: Table


def encode_layouts(
    names: Sequence[bytes],
    stretch_bounds: Ints,
    line_groups: LineGroups,
    ends_record: Bytes,
    text: Bytes,
) -> bytes:
    """`ends_record` marks the stretches that hold the last letter of a record."""
    stems = [stem_of(name) for name in names]
    joined = np.frombuffer(b"".join(stems), np.uint8)
    stem_bounds = offsets([len(stem) for stem in stems])
    files = _Files(line_groups, ends_record, text, stretch_bounds, joined, stem_bounds)
    sizes, previous = np.zeros(STREAMS, np.int64), np.zeros((MAX_TOKENS, 3), np.int64)
    _write_files(files, _Streams(np.zeros(0, np.uint8), sizes, previous.copy()))
    bounds = offsets(sizes)
    data = np.zeros(bounds[-1], np.uint8)
    _write_files(files, _Streams(data, bounds.copy(), previous))
    return pack_strings([data[start:stop].tobytes() for start, stop in itertools.pairwise(bounds)])


@kernel
def _write_files(files: _Files, out: _Streams) -> None:
    at = usual_width = 0
    for file in range(len(files.stretch_bounds) - 1):
        first, stop = files.stretch_bounds[file], files.stretch_bounds[file + 1]
        stem = files.stems[files.stem_bounds[file] : files.stem_bounds[file + 1]]
        _put_number(out, STRETCH_COUNTS, stop - first)
        for index in range(first, stop):
            row = files.line_groups[index]
            letters = row.letters
            if letters == 0:
                _put(out, LETTER_COUNTS, NO_LETTERS)
            else:
                count = TO_PIECE_END if files.ends_record[index] else letters + 1
                _put_number(out, LETTER_COUNTS, count)
                if row.width < letters:
                    usual_width = row.width
                one_long_line = row.width > usual_width
                _put_number(out, WIDTHS, 0 if one_long_line else usual_width)
                _put_number(out, TERMINATORS, row.terminator)
            if row.header_bytes:
                _write_header(files.text, at, at + row.text_bytes, stem, letters, out)
            else:
                _put_string(out, FIRST_OPERATIONS, VERBATIM, files.text[at : at + row.text_bytes])
            at += row.text_bytes


@helper
def _write_header(
    text: Bytes, at: int, stop: int, stem: Bytes, letters: int, out: _Streams
) -> None:
    for place in range(MAX_TOKENS):
        stream, before = FIRST_OPERATIONS + 2 * place, out.previous[place]
        if at == stop:
            _put(out, stream, END)
            return
        start, last = at, place == MAX_TOKENS - 1
        first = second = 0
        if not last and len(stem) >= _SHORTEST_STEM and _starts_with(text[at:stop], stem):
            kind = STEM
            at += len(stem)
        elif not last and _is_digit(text[at]):
            while at < min(stop, start + MAX_DIGITS) and _is_digit(text[at]):
                first = first * 10 + widen(text[at]) - 48
                at += 1
            kind = NUMBER
            if at - start > digit_count(first):
                second = at - start
            elif first == letters and letters >= _SMALLEST_LENGTH:
                kind, first = LENGTH, 0
        else:
            kind = STRING
            at = stop if last else _string_end(text, at + 1, stop, stem)
            first, second = start, at - start

        if kind == STRING:
            same = before[KIND] == STRING and before[SECOND] == second
            if same and _starts_with(text[before[FIRST] :], text[start:at]):
                _put(out, stream, SAME)
            else:
                _put_string(out, stream, STRING, text[start:at])
        elif kind == NUMBER:
            second = _put_digits(out, stream, first, second, at - start, before)
        else:
            _put(out, stream, SAME if before[KIND] == kind else kind)
        before[KIND], before[FIRST], before[SECOND] = kind, first, second


@helper
def _put_digits(out: _Streams, stream: int, value: int, pad: int, size: int, before: Ints) -> int:
    """Returns the padding that the reader will remember."""
    step = zigzag(value - before[FIRST])
    follows = before[KIND] == NUMBER and max(before[SECOND], digit_count(value)) == size
    if follows and step == 0:
        _put(out, stream, SAME)
    elif follows and step < 256 - SMALL_STEP and step <= max(8, value // 2):
        _put(out, stream, SMALL_STEP + step)
    elif follows and bit_length(step) + 3 < bit_length(value):
        _put(out, stream, STEP)
        _put_number(out, stream + 1, step)
    else:
        _put(out, stream, NUMBER + pad)
        _put_number(out, stream + 1, value)
        return pad
    return before[SECOND]


@inline
def _string_end(text: Bytes, at: int, stop: int, stem: Bytes) -> int:
    while at < stop and not _is_digit(text[at]):
        if len(stem) >= _SHORTEST_STEM and _starts_with(text[at:stop], stem):
            break
        at += 1
    return at


@inline
def _is_digit(byte: int) -> bool:
    return 48 <= byte <= 57


@inline
def _starts_with(text: Bytes, prefix: Bytes) -> bool:
    same = 0
    while same < min(len(text), len(prefix)) and text[same] == prefix[same]:
        same += 1
    return same == len(prefix)


@helper
def _put_string(out: _Streams, stream: int, operation: int, string: Bytes) -> None:
    _put(out, stream, operation)
    _put_number(out, stream + 1, len(string))
    for byte in string:
        _put(out, TEXT, widen(byte))


@helper
def _put_number(out: _Streams, stream: int, value: int) -> None:
    while value >= 128:
        _put(out, stream, value & 127 | 128)
        value >>= 7
    _put(out, stream, value)


@inline
def _put(out: _Streams, stream: int, byte: int) -> None:
    if len(out.data):
        out.data[out.cursors[stream]] = byte
    out.cursors[stream] += 1
