"""Makes the .fai and .dict files that samtools would write for a FASTA file, from its layout.

samtools ends lines at LF alone, and starts records by its own rules, which differ from the layout's
for irregular files. So a kernel replays the file from its layout, through a state machine that
follows those rules. It needs only the number of letters, and skips over runs of equal lines.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated

import numpy as np

from hrlzfs._fasta.layout import Layout, LayoutRows
from hrlzfs._fasta.records import HEADER_MARK, LINE_FEED, first_words
from hrlzfs._kernels.arrays import Bytes, Rows, row_type
from hrlzfs._kernels.bits import shift_right
from hrlzfs._kernels.kernel import inline, kernel

# A record as samtools sees it. Its name is the first word of [name_start, name_limit) in the
# layout's text. Its sequence lines are [body_start, body_stop) in the file, and hold `length`
# letters. Its first line has `line_letters` letters in `line_bytes` bytes.
_RECORD = row_type(
    "name_start", "name_limit", "body_start", "body_stop", "length", "line_letters", "line_bytes"
)
_Records = Annotated[Rows, _RECORD]
# The state of the replay: the offsets in the file of the next byte and of its line, the byte before
# it, the number of records so far, the phase, and whether `samtools faidx` would refuse the file.
_STATE = row_type("position", "line_start", "previous_byte", "record_count", "phase", "is_refused")
# The phases of the replay. A short or blank line closes a record, and only blank lines may follow
# it.
_CLOSED = 0
_IN_HEADER = 1
_IN_BODY = 2
# In a run of equal lines, the state has stopped changing by the third, so later ones can be
# skipped.
_LINES_BEFORE_SKIP = 3

_CARRIAGE_RETURN = ord("\r")
_FASTQ_MARK = ord("@")
_FIRST_LETTER = ord("!")
_LAST_LETTER = ord("~")
_UPPER_CASE = bytes(range(256)).upper()
_NOT_LETTERS = bytes(range(_FIRST_LETTER)) + bytes(range(_LAST_LETTER + 1, 256))
_READ_BYTES = 1 << 20
_FAI_COLUMNS = ("length", "body_start", "line_letters", "line_bytes")


class SamtoolsIndexes:
    """The contents of the .fai and .dict files of one FASTA file."""

    def __init__(self, layout: Layout) -> None:
        self._text = layout.text
        most_records = self._text.count(HEADER_MARK) + self._text.count(_FASTQ_MARK)
        # Row 0 stands for whatever precedes the first header.
        records = np.zeros(1 + most_records, _RECORD)
        state = np.zeros(1, _STATE)
        _replay(np.frombuffer(self._text, np.uint8), layout.table, state, records)
        self._records = records[1 : 1 + state["record_count"][0]]
        self._indexable = not state["is_refused"][0]

    def fai(self) -> bytes | None:
        """Return the .fai file, or None if `samtools faidx` would refuse the FASTA file."""
        if not self._indexable:
            return None
        records = self._records[self._records["line_bytes"] > 0]
        columns = [records[column].tolist() for column in _FAI_COLUMNS]
        lines: dict[bytes, bytes] = {}
        for fields in zip(self._names(records, skip_blanks=True), *columns, strict=True):
            lines.setdefault(fields[0], b"%b\t%d\t%d\t%d\t%d\n" % fields)
        return b"".join(lines.values())

    def dictionary(self, read: Callable[[int, int], bytes]) -> bytes:
        """Return the .dict file. Its checksums need the file's bytes, from `read(offset, size)`."""
        return self._format_dictionary(self._digests(read))

    def dictionary_size(self) -> int:
        """Return the size of the .dict file in bytes, without reading any sequence."""
        return len(self._format_dictionary([b"0" * 32] * len(self._records)))

    def _format_dictionary(self, digests: Iterable[bytes]) -> bytes:
        names = self._names(self._records, skip_blanks=False)
        rows = zip(names, self._records["length"].tolist(), digests, strict=True)
        lines = (b"@SQ\tSN:%b\tLN:%d\tM5:%b\n" % fields for fields in rows)
        return b"@HD\tVN:1.0\tSO:unsorted\n" + b"".join(lines)

    def _names(self, records: _Records, skip_blanks: bool) -> list[bytes]:
        starts, limits = records["name_start"].copy(), records["name_limit"].copy()
        return first_words(self._text, starts, limits, skip_blanks)

    def _digests(self, read: Callable[[int, int], bytes]) -> Iterator[bytes]:
        """Yield the MD5 of each record's letters, in upper case, as hexadecimal digits."""
        loaded, loaded_start = b"", 0
        for start, stop in self._records[["body_start", "body_stop"]].tolist():
            digest = hashlib.md5(usedforsecurity=False)
            while start < stop:
                if start >= loaded_start + len(loaded):
                    loaded, loaded_start = read(start, _READ_BYTES), start
                letters = loaded[start - loaded_start : stop - loaded_start]
                digest.update(letters.translate(_UPPER_CASE, _NOT_LETTERS))
                start += len(letters)
            yield digest.hexdigest().encode()


@kernel
def _replay(
    text: Bytes, table: LayoutRows, states: Annotated[Rows, _STATE], records: _Records
) -> None:
    """Replay a layout, and fill a row of `records` for each record, from row 1 on.

    `states` has one row. It and `records` must start as zeros.
    """
    state = states[0]
    for group in range(len(table) - 1):
        text_stop = table[group + 1].text_start
        for place in range(table[group].text_start, text_stop):
            if text[place] == HEADER_MARK or text[place] == _FASTQ_MARK:
                _meet_mark(state, records, text[place], place + 1, text_stop)
            _take_byte(state, records, text[place])
        letters = table[group + 1].letter_start - table[group].letter_start
        if letters:
            _take_lines(state, records, letters, table[group].width, table[group].terminator)
    _finish(state, records)


@inline
def _meet_mark(state: Rows, records: _Records, mark: int, name_start: int, name_limit: int) -> None:
    """Handle a `>` or `@`, which starts a record if it starts a line.

    `samtools dict` also takes the first of either in the file for a header, wherever it stands.
    `samtools faidx` accepts only a `>` at the start of a line.
    """
    opens_line = state.position == state.line_start
    if opens_line or not state.record_count:
        if mark != HEADER_MARK or not opens_line:
            state.is_refused = 1
        state.record_count += 1
        state.phase = _IN_HEADER
        records[state.record_count].name_start = name_start
        records[state.record_count].name_limit = name_limit


@inline
def _take_lines(state: Rows, records: _Records, letters: int, width: int, terminator: int) -> None:
    """Replay the lines of a line group, which has this many letters."""
    lines = 0
    while letters:
        position, line_start = state.position, state.line_start
        taken = min(letters, width)
        letters -= taken
        _take_letters(state, records, taken)
        unread = terminator
        while unread:
            _take_byte(state, records, unread & 0xFF)
            unread = shift_right(unread, 8)
        lines += 1
        if lines == _LINES_BEFORE_SKIP and letters > width:
            # Jump to the last line.
            skipped = (letters - 1) // width
            letters -= skipped * width
            state.line_start += skipped * (state.line_start - line_start)
            state.position += skipped * (state.position - position - width)
            _take_letters(state, records, skipped * width)


@inline
def _take_letters(state: Rows, records: _Records, count: int) -> None:
    state.position += count
    state.previous_byte = _FIRST_LETTER
    if state.phase != _IN_HEADER:
        records[state.record_count].length += count
        records[state.record_count].body_stop = state.position


@inline
def _take_byte(state: Rows, records: _Records, byte: int) -> None:
    if _FIRST_LETTER <= byte <= _LAST_LETTER:
        _take_letters(state, records, 1)
        return
    state.position += 1
    if byte == LINE_FEED:
        _end_line(state, records)
    state.previous_byte = byte


@inline
def _end_line(state: Rows, records: _Records) -> None:
    """Handle the end of a line, and check its size against that of the record's first line."""
    record = state.record_count
    size = state.position - state.line_start
    state.line_start = state.position
    if state.phase == _IN_HEADER:
        records[record].body_start = state.position
        state.phase = _IN_BODY
    elif state.phase == _CLOSED:
        if size > (2 if state.previous_byte == _CARRIAGE_RETURN else 1):
            state.is_refused = 1
    elif size == 1 or size < records[record].line_bytes:
        state.phase = _CLOSED
    elif not records[record].line_bytes:
        records[record].line_letters = records[record].length
        records[record].line_bytes = size
    elif size > records[record].line_bytes:
        state.is_refused = 1


@inline
def _finish(state: Rows, records: _Records) -> None:
    """Deal with a last line that has no LF, and with a last record that has no lines."""
    unended = state.position - state.line_start
    if unended and state.phase == _CLOSED:
        state.is_refused = 1
    elif unended and state.phase == _IN_BODY:
        _take_byte(state, records, LINE_FEED)
    elif unended == 1:
        # A bare mark at the very end is no record.
        state.record_count -= 1
    if not records[state.record_count].line_bytes:
        state.is_refused = 1
