"""Finds the sequence in a text: a file's own bases, and genes or proteins to look for in a genome.

A line that isn't laid out as expected is in no span, and so stays text. Its bases still count
among the file's own, or every later position in its record would be wrong.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Rows, row_type
from hrlzfs._kernels.bits import (
    HIGH_BITS,
    ONES,
    copy_bytes,
    load_word,
    store_word,
    trailing_zeros,
)
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._text.grammar import (
    CLASSES,
    CR,
    DIGIT,
    EMBL_COLUMNS,
    EMBL_LINES,
    EMBL_MARGIN,
    GENBANK_LINES,
    GENBANK_MARGIN,
    GENE,
    GROUP_LETTERS,
    LETTER,
    LF,
    LINE_LETTERS,
    OWN_LETTERS,
    SPACE,
    ZERO,
    value_of,
)

# text[start:stop] spells `count` letters from `first`: of the queries if `kind` is GENE, else of
# the file's own. `room` of them fit on its first line and `width` on the others, which begin with
# `indent` spaces, or if it is negative with EMBL's FT. A line end takes `ending` bytes. `number`
# is its first base's place in its record.
SPAN = row_type(
    "start", "stop", "kind", "first", "count", "room", "width", "indent", "ending", "number"
)
Spans = Annotated[Rows, SPAN]
_STATE = row_type(
    "section", "opened", "in_record", "name_bytes", "spans", "own", "queries", "fasta"
)
# Sections of a file. The last is all of a FASTA file of genes or proteins.
_PROSE, _GENBANK_BASES, _EMBL_BASES, _GFF_BASES, _QUERIES = range(5)

_SPAN_BYTES = 1 << 20
_NAME_BYTES = 1000
_SHORTEST_QUERY = 12
_EMBL_COUNT_COLUMN = 70
_QUALIFIER_COLUMN = 21
_HEADER_MARK, _QUOTE, _SEMICOLON, _DOT = b'>";.'
_LOCUS, _VERSION, _ORIGIN, _END, _ID, _SQ, _SV, _FT, _GFF_FASTA, _TRANSLATION = (
    np.frombuffer(mark, np.uint8)
    for mark in b'LOCUS |VERSION |ORIGIN|//|ID   |SQ   |; SV |FT|##FASTA|/translation="'.split(b"|")
)


class Found(NamedTuple):
    spans: Spans
    own: Bytes
    # Where in `own` records start.
    record_starts: Ints
    queries: Bytes
    # The own letters as FASTA, a line for each record. It continues the last segment's.
    fasta: Bytes


class _Out(NamedTuple):
    found: Found
    state: Annotated[Rows, _STATE]
    name: Bytes


class Scanner:
    """For the segments of one file, in order."""

    def __init__(self, is_fasta: bool) -> None:
        self._state, self._name = np.zeros(1, _STATE), np.zeros(_NAME_BYTES + 32, np.uint8)
        self._state["section"] = _QUERIES if is_fasta else _PROSE

    def scan(self, text: Bytes, size: int) -> Found:
        """`text` has 8 spare bytes after `size`."""
        # A line starts at most one span or record, unless it is longer than a span may be.
        most = np.count_nonzero(text == LF) + size // _SPAN_BYTES + 2
        own, queries = np.empty((2, size + 8), np.uint8)
        fasta = np.empty(size + most + 2 * _NAME_BYTES + 64, np.uint8)
        found = Found(np.empty(most, SPAN), own, np.empty(most, np.int64), queries, fasta)
        records = _scan(text, size, _Out(found, self._state, self._name))
        spans, letters, residues, written = self._state[["spans", "own", "queries", "fasta"]].item()
        starts = found.record_starts[:records]
        return Found(
            found.spans[:spans], own[:letters], starts, queries[:residues], fasta[:written]
        )


@kernel
def _scan(text: Bytes, size: int, out: _Out) -> int:
    """Returns the number of record starts, of which the first may lie before the segment."""
    state = out.state[0]
    state.spans = state.own = state.queries = state.fasta = 0
    out.found.record_starts[0], records, at = -state.in_record, 1, 0
    while at < size:
        stop, following = _line(text, at, size)
        line, section, own = text[at:stop], state.section, state.own
        if section >= _GFF_BASES:
            if len(line) and line[0] == _HEADER_MARK:
                if section == _GFF_BASES:
                    _name_record(out, line, 1, 0)
                    records = _open_record(out, records)
            elif section == _GFF_BASES and len(line) and line[0] == _GFF_FASTA[0]:
                state.section = _PROSE
            elif section == _QUERIES or state.opened:
                following = _take_plain(text, at, size, out)
        elif _has(line, 0, _END):
            state.section = _PROSE
        elif _has(line, 0, _LOCUS) or _has(line, 0, _ID):
            state.section = _PROSE
            _name_record(out, line, 5, _SEMICOLON if _has(line, 0, _ID) else 0)
        elif section != _PROSE:
            _take_numbered(text, at, stop, following, out)
        elif _has(line, _QUALIFIER_COLUMN, _TRANSLATION):
            following = _take_translation(text, at, size, out)
        elif _has(line, 0, _VERSION) and _word_start(line, len(_VERSION)) < len(line):
            _name_record(out, line, len(_VERSION), 0)
        elif state.name_bytes and (_has(line, 0, _ORIGIN) or _has(line, 0, _SQ)):
            state.section = _EMBL_BASES if _has(line, 0, _SQ) else _GENBANK_BASES
            records = _open_record(out, records)
        elif _has(line, 0, _GFF_FASTA):
            state.section = _GFF_BASES
        copy_bytes(out.found.fasta, state.fasta, out.found.own, own, state.own - own)
        state.fasta += state.own - own
        state.in_record += state.own - own
        at = following
    return records


@inline
def _line(text: Bytes, at: int, size: int) -> tuple[int, int]:
    """Where a line's content stops, and where the next line starts."""
    end = at
    while end < size:
        word = load_word(text, end) ^ (LF * ONES)
        found = (word - ONES) & ~word & HIGH_BITS
        if found:
            end += trailing_zeros(found) >> 3
            break
        end += 8
    if end >= size:
        return size, size
    return end - int(end > at and text[end - 1] == CR), end + 1


@inline
def _has(line: Bytes, at: int, mark: Bytes) -> bool:
    same = 0
    while same < len(mark) and at + same < len(line) and line[at + same] == mark[same]:
        same += 1
    return same == len(mark)


@inline
def _word_start(line: Bytes, at: int) -> int:
    while at < len(line) and line[at] <= SPACE:
        at += 1
    return at


@helper
def _name_record(out: _Out, line: Bytes, at: int, also_ends: int) -> None:
    """The first word from `at`. EMBL's `X56734; SV 1;` gives X56734.1, as its FASTA has."""
    at, size = _word_start(line, at), 0
    while at < len(line) and line[at] > SPACE and line[at] != also_ends and size < _NAME_BYTES:
        out.name[size] = line[at]
        at, size = at + 1, size + 1
    first = last = at + len(_SV)
    if also_ends and _has(line, at, _SV):
        while last < min(len(line), first + 9) and CLASSES[line[last]] == DIGIT:
            last += 1
    if last > first:
        out.name[size] = _DOT
        copy_bytes(out.name, size + 1, line, first, last - first)
        size += 1 + last - first
    out.state[0].name_bytes = size


@helper
def _open_record(out: _Out, records: int) -> int:
    state, fasta = out.state[0], out.found.fasta
    if state.opened:
        fasta[state.fasta] = LF
        state.fasta += 1
    fasta[state.fasta], fasta[state.fasta + 1 + state.name_bytes] = _HEADER_MARK, LF
    copy_bytes(fasta, state.fasta + 1, out.name, 0, state.name_bytes)
    state.fasta += state.name_bytes + 2
    state.opened, state.in_record, state.name_bytes = 1, 0, 0
    out.found.record_starts[records] = state.own
    return records + 1


@inline
def _are_letters(line: Bytes) -> bool:
    """From 33 to 126, and no header's mark."""
    bad = 0
    for byte in line:
        bad |= int(byte <= SPACE) | int(byte > 126) | int(byte == _HEADER_MARK)
    return bad == 0


@helper
def _add_span(out: _Out, start: int, stop: int, kind: int, first: int, count: int) -> int:
    span = out.found.spans[out.state[0].spans]
    span.start, span.stop, span.kind, span.first, span.count = start, stop, kind, first, count
    out.state[0].spans += 1
    return out.state[0].spans - 1


@helper
def _take_plain(text: Bytes, start: int, size: int, out: _Out) -> int:
    """Take lines of one width, and a shorter one after them. Returns where to go on."""
    state = out.state[0]
    is_own = state.section == _GFF_BASES
    letters, first = (out.found.own, state.own) if is_own else (out.found.queries, state.queries)
    stop, following = _line(text, start, min(size, start + _SPAN_BYTES))
    width, ending, count, at, end = stop - start, following - stop, 0, start, start
    while 0 < stop - at <= width and _are_letters(text[at:stop]):
        copy_bytes(letters, first + count, text, at, stop - at)
        count, end, whole = (
            count + stop - at,
            stop,
            stop - at == width and following - stop == ending,
        )
        at = following
        if not whole or not ending or at - start >= _SPAN_BYTES:
            break
        stop, following = _line(text, at, size)
    if count >= (1 if is_own else _SHORTEST_QUERY):
        span = out.found.spans[
            _add_span(out, start, end, OWN_LETTERS if is_own else GENE, first, count)
        ]
        span.room, span.width, span.indent, span.ending = width, width, 0, max(ending, 1)
        state.queries += 0 if is_own else count
    elif count == 0:
        at = following
        for byte in text[start:stop]:
            if is_own and SPACE < byte <= 126 and byte != _HEADER_MARK:
                letters[first + count] = byte
                count += 1
    state.own += count if is_own else 0
    return at


@helper
def _take_translation(text: Bytes, line: int, size: int, out: _Out) -> int:
    """Take a qualifier's residues as far as they are wrapped evenly. Returns where to go on."""
    state, queries = out.state[0], out.found.queries
    start = at = end = line + _QUALIFIER_COLUMN + len(_TRANSLATION)
    stop, following = _line(text, line, size)
    columns, ending, count = stop - line, following - stop, 0
    is_embl, resume = _has(text[line:stop], 0, _FT), following
    while True:
        closes = at < stop and text[stop - 1] == _QUOTE
        last = stop - int(closes)
        if not at < last <= min(line + columns, start + _SPAN_BYTES) or not _are_letters(
            text[at:last]
        ):
            break
        copy_bytes(queries, state.queries + count, text, at, last - at)
        count, end, resume = count + last - at, last, following
        if closes or last - line < columns or following - stop != ending:
            break
        line, at = following, following + _QUALIFIER_COLUMN
        stop, following = _line(text, line, size)
        if _has(text[line:stop], 0, _FT) != is_embl:
            break
        if _word_start(text[line:stop], 2 * int(is_embl)) != _QUALIFIER_COLUMN:
            break
    if count >= _SHORTEST_QUERY:
        span = out.found.spans[_add_span(out, start, end, GENE, state.queries, count)]
        span.room = columns - _QUALIFIER_COLUMN - len(_TRANSLATION)
        span.width, span.ending = columns - _QUALIFIER_COLUMN, max(ending, 1)
        span.indent = -_QUALIFIER_COLUMN if is_embl else _QUALIFIER_COLUMN
        state.queries += count
    return resume


@helper
def _take_numbered(text: Bytes, start: int, stop: int, following: int, out: _Out) -> None:
    """Take a line of GenBank's or EMBL's bases, and join it to the span before if it can."""
    state, own = out.state[0], out.found.own
    is_embl, first = state.section == _EMBL_BASES, state.own
    count = _take_groups(text, start, stop, is_embl, state.in_record, own[first:])
    if count == 0 or following == stop:
        for byte in text[start:stop]:
            if CLASSES[byte] == LETTER or byte == 42 or byte == 45:
                own[state.own] = byte
                state.own += 1
        return
    state.own += count
    if state.spans:
        span = out.found.spans[state.spans - 1]
        joins = span.stop == start and span.ending == following - stop
        if joins and span.count % LINE_LETTERS == 0 and start - span.start < _SPAN_BYTES:
            span.stop, span.count = following, span.count + count
            return
    kind = EMBL_LINES if is_embl else GENBANK_LINES
    span = out.found.spans[_add_span(out, start, following, kind, first, count)]
    span.ending, span.number = following - stop, state.in_record


@inline
def _take_groups(text: Bytes, start: int, stop: int, is_embl: bool, before: int, out: Bytes) -> int:
    """The letters of a line that is laid out exactly as the expander would, else 0."""
    at = start + (EMBL_MARGIN if is_embl else GENBANK_MARGIN)
    end = stop
    if is_embl:
        if stop - start != EMBL_COLUMNS or _word_start(text[start:at], 0) != EMBL_MARGIN:
            return 0
        end = start + _EMBL_COUNT_COLUMN
        while end > at and text[end - 1] == SPACE:
            end -= 1
    count = end - at - (end - at + GROUP_LETTERS) // (GROUP_LETTERS + 1)
    if not 0 < count <= LINE_LETTERS or (end - at) % (GROUP_LETTERS + 1) == 1:
        return 0
    for done in range(0, count, GROUP_LETTERS):
        if text[at] != SPACE:
            return 0
        if done + GROUP_LETTERS <= count:
            store_word(out, done, load_word(text, at + 1))
            store_word(out, done + 2, load_word(text, at + 3))
        else:
            copy_bytes(out, done, text, at + 1, count - done)
        at += GROUP_LETTERS + 1
    low, high = (start + _EMBL_COUNT_COLUMN, stop) if is_embl else (start, start + GENBANK_MARGIN)
    fits = _is_number(text, low, high, before + (count if is_embl else 1))
    return count if fits and _are_letters(out[:count]) else 0


@inline
def _is_number(text: Bytes, start: int, stop: int, value: int) -> bool:
    """Right-aligned, after spaces."""
    while start < stop and text[start] == SPACE:
        start += 1
    for at in range(start, stop):
        if CLASSES[text[at]] != DIGIT:
            return False
    return start < stop and text[start] != ZERO and value_of(text, start, stop) == value
