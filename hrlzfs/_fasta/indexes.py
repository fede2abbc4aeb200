"""The .fai and .dict files that samtools would write, worked out from a layout.

samtools ends lines at LF alone and starts records by its own rules, so the layout is replayed
line by line as samtools would meet it.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from hrlzfs._fasta.layout import Layout, LayoutRows
from hrlzfs._fasta.records import HEADER_MARK, LINE_FEED, first_words
from hrlzfs._kernels.arrays import Bytes, Ints, Table
from hrlzfs._kernels.bits import shift_right
from hrlzfs._kernels.kernel import inline, kernel

# A record's fields. The name is a range of the layout's text, the body a range of the file.
_NAME_START, _NAME_LIMIT, _BODY_START, _BODY_STOP, _LENGTH, _LINE_LETTERS, _LINE_BYTES = range(7)
# The replay's state.
_POSITION, _LINE_START, _PREVIOUS_BYTE, _RECORDS, _PHASE, _REFUSED = range(6)
# Phases. A record is closed by a short or blank line; only blank lines may follow.
_CLOSED, _IN_HEADER, _IN_BODY = range(3)
# Among equal lines, those after the third meet the state that the third one met.
_LINES_BEFORE_SKIP = 3

_CARRIAGE_RETURN, _FASTQ_MARK = b"\r@"
_FIRST_LETTER, _LAST_LETTER = b"!~"
_UPPER_CASE = bytes(range(256)).upper()
_NOT_LETTERS = bytes(range(_FIRST_LETTER)) + bytes(range(_LAST_LETTER + 1, 256))
_READ_BYTES = 1 << 20


class SamtoolsIndexes:
    def __init__(self, layout: Layout) -> None:
        self._text = layout.text
        most_records = self._text.count(HEADER_MARK) + self._text.count(_FASTQ_MARK)
        # Row 0 stands for whatever precedes the first header.
        records = np.zeros((1 + most_records, _LINE_BYTES + 1), np.int64)
        state = np.zeros(_REFUSED + 1, np.int64)
        _replay(np.frombuffer(self._text, np.uint8), layout.table, state, records)
        self._records = records[1 : 1 + state[_RECORDS]]
        self._indexable = not state[_REFUSED]

    def fai(self) -> bytes | None:
        """None if samtools would refuse to index the file."""
        if not self._indexable:
            return None
        records = self._records[self._records[:, _LINE_BYTES] > 0]
        columns = records.T[[_LENGTH, _BODY_START, _LINE_LETTERS, _LINE_BYTES]].tolist()
        lines: dict[bytes, bytes] = {}
        for fields in zip(self._names(records, skip_blanks=True), *columns, strict=True):
            lines.setdefault(fields[0], b"%b\t%d\t%d\t%d\t%d\n" % fields)
        return b"".join(lines.values())

    def dictionary(self, read: Callable[[int, int], bytes]) -> bytes:
        """`read(offset, size)` gives the file's bytes."""
        return self._format_dictionary(self._digests(read))

    def dictionary_size(self) -> int:
        return len(self._format_dictionary([b"0" * 32] * len(self._records)))

    def _format_dictionary(self, digests: Iterable[bytes]) -> bytes:
        names = self._names(self._records, skip_blanks=False)
        rows = zip(names, self._records[:, _LENGTH].tolist(), digests, strict=True)
        lines = (b"@SQ\tSN:%b\tLN:%d\tM5:%b\n" % fields for fields in rows)
        return b"@HD\tVN:1.0\tSO:unsorted\n" + b"".join(lines)

    def _names(self, records: Table, skip_blanks: bool) -> list[bytes]:
        starts, limits = records[:, _NAME_START].copy(), records[:, _NAME_LIMIT].copy()
        return first_words(self._text, starts, limits, skip_blanks)

    def _digests(self, read: Callable[[int, int], bytes]) -> Iterator[bytes]:
        loaded, loaded_start = b"", 0
        for start, stop in zip(*self._records.T[[_BODY_START, _BODY_STOP]].tolist(), strict=True):
            digest = hashlib.md5(usedforsecurity=False)
            while start < stop:
                if start >= loaded_start + len(loaded):
                    loaded, loaded_start = read(start, _READ_BYTES), start
                letters = loaded[start - loaded_start : stop - loaded_start]
                digest.update(letters.translate(_UPPER_CASE, _NOT_LETTERS))
                start += len(letters)
            yield digest.hexdigest().encode()


@kernel
def _replay(text: Bytes, table: LayoutRows, state: Ints, records: Table) -> None:
    """Fill a row per record from row 1 on. `state` and `rows` start as zeros."""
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
def _meet_mark(state: Ints, records: Table, mark: int, name_start: int, name_limit: int) -> None:
    """`dict` takes the first mark of either kind for a header, wherever it stands."""
    opens_line = state[_POSITION] == state[_LINE_START]
    if opens_line or not state[_RECORDS]:
        if mark != HEADER_MARK or not opens_line:
            state[_REFUSED] = 1
        state[_RECORDS] += 1
        state[_PHASE] = _IN_HEADER
        records[state[_RECORDS], _NAME_START] = name_start
        records[state[_RECORDS], _NAME_LIMIT] = name_limit


@inline
def _take_lines(state: Ints, records: Ints, letters: int, width: int, terminator: int) -> None:
    lines = 0
    while letters:
        position, line_start = state[_POSITION], state[_LINE_START]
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
            state[_LINE_START] += skipped * (state[_LINE_START] - line_start)
            state[_POSITION] += skipped * (state[_POSITION] - position - width)
            _take_letters(state, records, skipped * width)


@inline
def _take_letters(state: Ints, records: Table, count: int) -> None:
    state[_POSITION] += count
    state[_PREVIOUS_BYTE] = _FIRST_LETTER
    if state[_PHASE] != _IN_HEADER:
        records[state[_RECORDS], _LENGTH] += count
        records[state[_RECORDS], _BODY_STOP] = state[_POSITION]


@inline
def _take_byte(state: Ints, records: Ints, byte: int) -> None:
    if _FIRST_LETTER <= byte <= _LAST_LETTER:
        _take_letters(state, records, 1)
        return
    state[_POSITION] += 1
    if byte == LINE_FEED:
        _end_line(state, records)
    state[_PREVIOUS_BYTE] = byte


@inline
def _end_line(state: Ints, records: Table) -> None:
    record = state[_RECORDS]
    size = state[_POSITION] - state[_LINE_START]
    state[_LINE_START] = state[_POSITION]
    if state[_PHASE] == _IN_HEADER:
        records[record, _BODY_START] = state[_POSITION]
        state[_PHASE] = _IN_BODY
    elif state[_PHASE] == _CLOSED:
        if size > (2 if state[_PREVIOUS_BYTE] == _CARRIAGE_RETURN else 1):
            state[_REFUSED] = 1
    elif size == 1 or size < records[record, _LINE_BYTES]:
        state[_PHASE] = _CLOSED
    elif not records[record, _LINE_BYTES]:
        records[record, _LINE_LETTERS] = records[record, _LENGTH]
        records[record, _LINE_BYTES] = size
    elif size > records[record, _LINE_BYTES]:
        state[_REFUSED] = 1


@inline
def _finish(state: Ints, records: Table) -> None:
    """Deal with a last line that has no LF, and with a last record that has no lines."""
    unended = state[_POSITION] - state[_LINE_START]
    if unended and state[_PHASE] == _CLOSED:
        state[_REFUSED] = 1
    elif unended and state[_PHASE] == _IN_BODY:
        _take_byte(state, records, LINE_FEED)
    elif unended == 1:
        # A bare mark at the very end is no record.
        state[_RECORDS] -= 1
    if not records[state[_RECORDS], _LINE_BYTES]:
        state[_REFUSED] = 1
