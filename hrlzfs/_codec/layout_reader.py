"""Decodes one file's layout from a layout page, which layout_format.py explains.

Each file is coded against the files before it, so reaching a file means skipping those. A page
keeps checkpoints of the decoder's state to shorten that. The stored bytes are untrusted, so every
value is checked before it is used.
"""

import threading
from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._codec.checks import require
from hrlzfs._codec.columns import unpack_strings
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
    MAX_PAGE_FILES,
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
from hrlzfs._fasta.layout import (
    LAYOUT_ROW,
    MAX_TERMINATOR_BYTES,
    Layout,
    LayoutRows,
)
from hrlzfs._fasta.render import terminator_size
from hrlzfs._kernels.arrays import Bytes, Ints, Rows, offsets, row_type
from hrlzfs._kernels.bits import copy_bytes, unzigzag, widen
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._limits import MAX_LAYOUT_BYTES, MAX_LINE_GROUPS

# The sizes of the buffers for a first try. A larger layout is measured by that try, and decoded
# again.
_USUAL_LINE_GROUPS = 512
_USUAL_TEXT_BYTES = 1 << 16
_NUMBER_LIMIT = 10**MAX_DIGITS
_CHECKPOINT_FILES = 16
_STATUS = row_type("is_malformed")
# The cursors, the status and the previous fields lie in one array, so that a checkpoint is one
# copy.
_STATE_WORDS = SUBSTREAMS + (_STATUS.itemsize + FIELD.itemsize * MAX_FIELDS) // 8


class _Substreams(NamedTuple):
    """A page's substreams, and the decoder's state. Substream n starts at `data[bounds[n]]`."""

    data: Bytes
    bounds: Ints
    # The offset in `data` of each substream's next byte.
    cursors: Ints
    status: Annotated[Rows, _STATUS]
    previous: Fields


class _File(NamedTuple):
    """What is known of the file to decode, and the buffers for its layout's table and text."""

    size: int
    stem: Bytes
    piece_ends: Ints
    table: LayoutRows
    text: Bytes


class LayoutPage:
    """A decompressed layout page. Threads may share it, and a lock makes them take turns."""

    def __init__(self, frame: bytes) -> None:
        self._lock = threading.Lock()
        substreams = unpack_strings(frame, SUBSTREAMS)
        self._data = np.frombuffer(b"".join(substreams), np.uint8)
        self._bounds = offsets([len(substream) for substream in substreams])
        # The decoder's state before every _CHECKPOINT_FILES-th file. The first `_reached` rows are
        # filled.
        self._checkpoints = np.empty((MAX_PAGE_FILES // _CHECKPOINT_FILES, _STATE_WORDS), np.int64)
        self._checkpoints[0] = 0
        self._checkpoints[0, :SUBSTREAMS] = self._bounds[:-1]
        self._reached = 1
        # The file that the decoder would read next, or -1 if it stopped inside a file.
        self._next_slot = -1
        self._state = np.empty(_STATE_WORDS, np.int64)
        self._substreams = _Substreams(
            data=self._data,
            bounds=self._bounds,
            cursors=self._state[:SUBSTREAMS],
            status=self._state[SUBSTREAMS : SUBSTREAMS + 1].view(_STATUS),
            previous=self._state[SUBSTREAMS + 1 :].view(FIELD),
        )
        self._is_malformed = self._substreams.status["is_malformed"]
        # The bytes of memory that the page takes, for a cache.
        self.size = len(self._data) + self._checkpoints.nbytes

    def layout(self, slot: int, name: bytes, size: int, piece_ends: Ints) -> Layout:
        """Return the layout of the file at index `slot` of the page.

        `name` and `size`, in bytes, are the file's. `piece_ends` has the number of its letters up
        to the end of each piece (a record, or the part of one in a node), so the last is their
        total. Raises MalformedError if the page is malformed or disagrees with these.
        """
        require(0 <= slot < MAX_PAGE_FILES, "its layout is malformed")
        with self._lock:
            return self._decode(slot, name, size, piece_ends)

    def _decode(self, slot: int, name: bytes, size: int, piece_ends: Ints) -> Layout:
        follows, self._next_slot = slot == self._next_slot, -1
        if not follows:
            self._seek(slot)
        stem = np.frombuffer(stem_of(name), np.uint8)
        rows, text_bytes = _USUAL_LINE_GROUPS, _USUAL_TEXT_BYTES
        while True:
            table = np.empty(rows + 1, LAYOUT_ROW)
            text = np.empty(text_bytes, np.uint8)
            file = _File(size=size, stem=stem, piece_ends=piece_ends, table=table, text=text)
            rows, text_bytes = _read_file(self._substreams, file)
            require(not self._is_malformed[0], "its layout is malformed")
            if rows < len(table) and text_bytes <= len(text):
                self._next_slot = slot + 1
                return Layout(text[:text_bytes].tobytes(), table[: rows + 1].copy())
            self._seek(slot)

    def _seek(self, slot: int) -> None:
        """Bring the decoder to the start of a file, and fill any checkpoints on the way."""
        checkpoint, skipped = divmod(slot, _CHECKPOINT_FILES)
        while self._reached <= checkpoint:
            self._state[:] = self._checkpoints[self._reached - 1]
            _skip_files(self._substreams, _CHECKPOINT_FILES)
            self._checkpoints[self._reached] = self._state
            self._reached += 1
        self._state[:] = self._checkpoints[checkpoint]
        _skip_files(self._substreams, skipped)


@kernel
def _skip_files(substreams: _Substreams, count: int) -> None:
    """Move the decoder past `count` files, or until it meets something malformed."""
    nothing = substreams.data[:0]
    for _ in range(count):
        for _ in range(_take_varint(substreams, GROUP_COUNTS)):
            if _take_varint(substreams, LETTER_COUNTS) != NO_LETTERS:
                _take_varint(substreams, WIDTHS)
                _take_varint(substreams, TERMINATORS)
            _read_text(substreams, nothing, 0, nothing, 0)
            if substreams.status[0].is_malformed:
                return


@kernel
def _read_file(substreams: _Substreams, file: _File) -> tuple[int, int]:
    """Decode the next file into its buffers, as far as they have room.

    Returns its numbers of line groups and of bytes of text, which may exceed the buffers. If it is
    malformed, the status of `substreams` says so, and the result means nothing.
    """
    rows = _take_varint(substreams, GROUP_COUNTS)
    _check(substreams, rows <= MAX_LINE_GROUPS)
    total_letters = file.piece_ends[-1] if len(file.piece_ends) else 0
    text_at = letter_at = byte_at = piece = 0
    for row in range(rows + 1):
        letters = width = terminator = 0
        code = _take_varint(substreams, LETTER_COUNTS) if row < rows else NO_LETTERS
        if code != NO_LETTERS and _check(substreams, letter_at < total_letters):
            while file.piece_ends[piece] <= letter_at:
                piece += 1
            letters = file.piece_ends[piece] - letter_at if code == TO_PIECE_END else code - 1
            width = _take_varint(substreams, WIDTHS)
            width = letters if width == 0 else min(width, letters)
            terminator = _take_varint(substreams, TERMINATORS)
            _check(substreams, terminator >> (8 * MAX_TERMINATOR_BYTES) == 0)
        if not _check(substreams, letters <= total_letters - letter_at):
            return 0, 0
        if row < len(file.table):
            into = file.table[row]
            into.text_start, into.letter_start, into.byte_start = text_at, letter_at, byte_at
            into.width, into.terminator = width, terminator
        if row < rows:
            text_bytes = _read_text(substreams, file.stem, letters, file.text, text_at) - text_at
            lines = (letters + width - 1) // width if letters else 0
            text_at += text_bytes
            letter_at += letters
            byte_at += text_bytes + letters + lines * terminator_size(terminator)
            _check(substreams, byte_at <= file.size and text_at <= MAX_LAYOUT_BYTES)
    _check(substreams, byte_at == file.size and letter_at == total_letters)
    return rows, text_at


@helper
def _read_text(substreams: _Substreams, stem: Bytes, letters: int, text: Bytes, at: int) -> int:
    """Decode a line group's text into `text` from offset `at`, and return where it ends.

    Fields that don't fit in `text` are counted but not written.
    """
    for column in range(MAX_FIELDS):
        substream, field = FIRST_OPERATIONS + 2 * column, substreams.previous[column]
        operation = _take_byte(substreams, substream)
        if operation == END:
            break
        if operation == VERBATIM:
            start, size = _take_string(substreams, substream + 1)
            return _append(text, at, substreams.data, start, size)
        if operation == STRING:
            field.kind = STRING
            field.value, field.length = _take_string(substreams, substream + 1)
        elif operation == DELTA or operation >= SMALL_DELTA:
            small = operation >= SMALL_DELTA
            delta = operation - SMALL_DELTA if small else _take_varint(substreams, substream + 1)
            if _check(substreams, field.kind == NUMBER):
                field.value += unzigzag(delta)
        elif operation >= NUMBER:
            field.kind, field.length = NUMBER, operation - NUMBER
            field.value = _take_varint(substreams, substream + 1)
        elif operation != SAME:
            field.kind = operation

        if field.kind == STRING:
            at = _append(text, at, substreams.data, field.value, field.length)
        elif field.kind == STEM:
            at = _append(text, at, stem, 0, len(stem))
        elif field.kind == LETTER_COUNT:
            at = _append_digits(text, at, letters, 0)
        elif _check(substreams, field.kind == NUMBER and 0 <= field.value < _NUMBER_LIMIT):
            at = _append_digits(text, at, field.value, field.length)
    return at


@helper
def _append(text: Bytes, at: int, data: Bytes, start: int, size: int) -> int:
    """Copy `size` bytes to text[at:] if they fit. Returns where they end either way."""
    if at + size <= len(text):
        copy_bytes(text, at, data, start, size)
    return at + size


@helper
def _append_digits(text: Bytes, at: int, value: int, min_digits: int) -> int:
    """Write a number in decimal to text[at:] if it fits. Returns where it ends either way."""
    stop = at + max(min_digits, digit_count(value))
    if stop <= len(text):
        for index in range(stop - 1, at - 1, -1):
            text[index] = ZERO_DIGIT + value % 10
            value //= 10
    return stop


@inline
def _check(substreams: _Substreams, condition: bool) -> bool:
    """Mark the page as malformed unless `condition` holds. Returns whether it is still sound."""
    if not condition:
        substreams.status[0].is_malformed = 1
    return substreams.status[0].is_malformed == 0


@inline
def _take_byte(substreams: _Substreams, substream: int) -> int:
    at = substreams.cursors[substream]
    if not _check(substreams, at < substreams.bounds[substream + 1]):
        return 0
    substreams.cursors[substream] = at + 1
    return widen(substreams.data[at])


@helper
def _take_varint(substreams: _Substreams, substream: int) -> int:
    value = 0
    for shift in range(0, 63, 7):
        byte = _take_byte(substreams, substream)
        value |= (byte & 127) << shift
        if byte < 128:
            return value
    substreams.status[0].is_malformed = 1
    return 0


@inline
def _take_string(substreams: _Substreams, length_substream: int) -> tuple[int, int]:
    """Pass over a string. Returns the offset of its bytes in `data`, and their number."""
    size, start = _take_varint(substreams, length_substream), substreams.cursors[STRING_BYTES]
    if not _check(substreams, size <= substreams.bounds[STRING_BYTES + 1] - start):
        return 0, 0
    substreams.cursors[STRING_BYTES] += size
    return start, size
