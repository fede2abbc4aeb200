"""Finds the sequence in GenBank, EMBL and GFF text, and in FASTA files of genes or proteins.

There are two kinds. A file's *own letters* are the bases of its records, which follow ORIGIN, SQ or
a `>` line, and which are stored as a genome. *Queries* are genes or proteins, which gene_search.py
will look for in a genome. The scanner gathers the letters of each kind, and lists the *sequence
ranges* of the text that spell them in a regular way, which tokens can replace.

A line that isn't laid out as expected is in no range, and so stays text. Its bases still count
among the file's own letters, or every later position in its record would be wrong.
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
from hrlzfs._text.token_format import (
    BYTE_CLASSES,
    CR,
    DIGIT,
    EMBL_COLUMNS,
    EMBL_LINES,
    EMBL_MARGIN,
    GENBANK_LINES,
    GENBANK_MARGIN,
    GENE,
    GROUP_LETTERS,
    LF,
    LINE_LETTERS,
    OWN_LETTERS,
    SPACE,
    ZERO,
    value_of,
)

# text[start:stop] spells `count` letters from index `first` on: of the queries if `kind` is GENE,
# and otherwise of the own letters. `kind` is the operation that will replace it. `room` letters fit
# on its first line and `width` on the others. Those begin with `indent` spaces, or if `indent` is
# negative with EMBL's FT and spaces up to as many columns. For numbered lines, `number` is how many
# bases of the record come before the range.
SEQUENCE_RANGE = row_type(
    "start", "stop", "kind", "first", "count", "room", "width", "indent", "line_end_bytes", "number"
)
SequenceRanges = Annotated[Rows, SEQUENCE_RANGE]
# The range in the text of a line that names a record or opens its bases, from its keyword on.
_KEY_LINE = row_type("start", "stop")
_STATE = row_type(
    "mode",
    # Whether a LOCUS, ID or VERSION line has come, and its bases haven't yet.
    "has_heading",
    "is_gff",
    # How many of the file's first lines, comments aside, have been tried as GFF.
    "early_lines",
    # How many bases the current record has had.
    "in_record",
    # How much of each of these arrays of the result is filled.
    "ranges",
    "own_letters",
    "queries",
    "key_lines",
)
# The modes, which say what the scanner is reading. A FASTA file of genes or proteins is all
# _QUERIES.
_PLAIN_TEXT = 0
_GENBANK_BASES = 1
_EMBL_BASES = 2
_GFF_BASES = 3
_QUERIES = 4

_MAX_RANGE_BYTES = 1 << 20
_SHORTEST_QUERY = 12
_EMBL_COUNT_COLUMN = 70
_FEATURE_COLUMN = 5
_QUALIFIER_COLUMN = 21
# How many lines are tried as GFF, since a `track` line or a title may come before the first
# feature.
_EARLY_LINES = 3
_HEADER_MARK = ord(">")
_QUOTE = ord('"')
_SEMICOLON = ord(";")
_HASH = ord("#")
_SLASH = ord("/")
_TAB = ord("\t")
_CAPITAL_S = ord("S")


def _byte_array(text: bytes) -> Bytes:
    return np.frombuffer(text, np.uint8)


_LOCUS = _byte_array(b"LOCUS")
_ACCESSION = _byte_array(b"ACCESSION")
_VERSION = _byte_array(b"VERSION")
_SOURCE = _byte_array(b"source")
_ORIGIN = _byte_array(b"ORIGIN")
_CONTIG = _byte_array(b"CONTIG")
_BASE_COUNT = _byte_array(b"BASE COUNT")
_END = _byte_array(b"//")
_ID = _byte_array(b"ID")
_AC = _byte_array(b"AC")
_SV = _byte_array(b"SV")
_FT = _byte_array(b"FT")
_SQ = _byte_array(b"SQ")
_PADDED_SQ = _byte_array(b"SQ   ")
_CO = _byte_array(b"CO   ")
_XX = _byte_array(b"XX")
_DIRECTIVE = _byte_array(b"##")
_GFF_VERSION = _byte_array(b"##gff-version")
_GFF_FASTA = _byte_array(b"##FASTA")
_STRANDS = _byte_array(b"+-.?")
_TRANSLATION = _byte_array(b'/translation="')
_BYTE_ORDER_MARK = _byte_array(b"\xef\xbb\xbf")


class ScanResult(NamedTuple):
    """The sequence in one batch of text."""

    ranges: SequenceRanges
    own_letters: Bytes
    # Where each record starts in `own_letters`. The first entry is for the record that an earlier
    # batch started, and is 0 or negative. If there is no such record, it stands for an empty one.
    record_starts: Ints
    queries: Bytes
    # The lines that name the records, and the one that opens each record's bases, for
    # record_names.py.
    key_lines: Annotated[Rows, _KEY_LINE]


class _Out(NamedTuple):
    """The buffers that the kernel fills, and its state."""

    found: ScanResult
    state: Annotated[Rows, _STATE]


class Scanner:
    """Scans the batches of one file, in order. `is_fasta` says that it holds genes or proteins."""

    def __init__(self, is_fasta: bool) -> None:
        self._state = np.zeros(1, _STATE)
        self._state["mode"] = _QUERIES if is_fasta else _PLAIN_TEXT

    @property
    def is_inside_record(self) -> bool:
        """Whether the next batch may have more of the last record's bases."""
        return bool(self._state["mode"][0] != _PLAIN_TEXT)

    def scan(self, text: Bytes, size: int) -> ScanResult:
        """Scan the next batch, text[:size]. `text` must have 8 spare bytes after `size`."""
        # A line starts at most one range or record, unless it is longer than a range may be.
        most = np.count_nonzero(text == LF) + size // _MAX_RANGE_BYTES + 2
        own_letters, queries = np.empty((2, size + 8), np.uint8)
        found = ScanResult(
            ranges=np.empty(most, SEQUENCE_RANGE),
            own_letters=own_letters,
            record_starts=np.empty(most, np.int64),
            queries=queries,
            key_lines=np.empty(most, _KEY_LINE),
        )
        records = _scan(text, size, _Out(found, self._state))
        state = self._state[0]
        return ScanResult(
            ranges=found.ranges[: state["ranges"]],
            own_letters=found.own_letters[: state["own_letters"]],
            record_starts=found.record_starts[:records],
            queries=found.queries[: state["queries"]],
            key_lines=found.key_lines[: state["key_lines"]],
        )


@kernel
def _scan(text: Bytes, size: int, out: _Out) -> int:
    """Scan text[:size] a line at a time into `out`. Returns the number of record starts."""
    state = out.state[0]
    state.ranges = state.own_letters = state.queries = state.key_lines = 0
    out.found.record_starts[0], records, at = -state.in_record, 1, 0
    while at < size:
        stop, following = _line(text, at, size)
        mode, own_letters = state.mode, state.own_letters
        start = at + _keyword_start(text[at:stop])
        line = text[start:stop]
        if mode == _QUERIES:
            if stop == at or text[at] != _HEADER_MARK:
                following = _take_wrapped_letters(text, at, size, out)
        elif state.is_gff and len(line) and line[0] == _HEADER_MARK:
            records = _open_record(out, records, _GFF_BASES, start, stop)
        elif mode == _GFF_BASES:
            if _has_text(line, 0, _DIRECTIVE) or _is_feature(line):
                state.mode = _PLAIN_TEXT
            elif len(line) and line[0] != _HASH and line[0] != _SEMICOLON:
                following = _take_wrapped_letters(text, at, size, out)
        elif _has_word(line, 0, _LOCUS) or _has_word(line, 0, _ID):
            state.mode, state.has_heading = _PLAIN_TEXT, 1
            _add_key_line(out, start, stop)
        elif mode != _PLAIN_TEXT:
            if _has_text(line, _word_start(line, 0), _END):
                state.mode = _PLAIN_TEXT
            elif not _is_summary(line):
                _take_numbered(text, at, stop, following, out)
        elif _has_text(text[at:stop], _QUALIFIER_COLUMN, _TRANSLATION):
            following = _take_translation(text, at, size, out)
        elif _has_word(line, 0, _VERSION) and _word_start(line, len(_VERSION)) < len(line):
            state.has_heading = 1
            _add_key_line(out, start, stop)
        elif state.has_heading and _has_word(line, 0, _ORIGIN):
            records = _open_record(out, records, _GENBANK_BASES, start, stop)
        elif state.has_heading and _opens_embl_bases(line):
            records = _open_record(out, records, _EMBL_BASES, start, stop)
        elif state.has_heading and _helps_to_name(line):
            _add_key_line(out, start, stop)
        elif not state.is_gff:
            _look_for_gff(out, line)
        state.in_record += state.own_letters - own_letters
        at = following
    return records


@inline
def _line(text: Bytes, at: int, size: int) -> tuple[int, int]:
    """Return where the line from `at` stops, without its line end, and where the next starts."""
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
def _has_text(line: Bytes, at: int, mark: Bytes) -> bool:
    same = 0
    while same < len(mark) and at + same < len(line) and line[at + same] == mark[same]:
        same += 1
    return same == len(mark)


@inline
def _word_start(line: Bytes, at: int) -> int:
    """Return the offset of the first byte from `at` on that isn't blank, or the line's length."""
    while at < len(line) and line[at] <= SPACE:
        at += 1
    return at


@inline
def _has_word(line: Bytes, at: int, word: Bytes) -> bool:
    """Return whether `word` stands at `at`, and is followed by a blank or the end of the line."""
    stop = at + len(word)
    return _has_text(line, at, word) and (stop == len(line) or line[stop] <= SPACE)


@inline
def _keyword_start(line: Bytes) -> int:
    """Return the offset at which a keyword would start on a line.

    That is after any byte-order mark or slight indent. It is also after the // that is left in
    front when a file with no final line end has had another joined to it.
    """
    at = 0
    if len(line) > len(_END) and _has_text(line, 0, _END):
        at = len(_END)
    if _has_text(line, at, _BYTE_ORDER_MARK):
        at += len(_BYTE_ORDER_MARK)
    if len(line) and line[0] == _SLASH:
        return at if _has_word(line, at, _LOCUS) or _has_word(line, at, _ID) else 0
    word = at
    while word < min(len(line), at + _FEATURE_COLUMN) and line[word] == SPACE:
        word += 1
    return word if word < at + _FEATURE_COLUMN else at


@inline
def _opens_embl_bases(line: Bytes) -> bool:
    """Return whether a line is EMBL's SQ line.

    Any table may have a row that starts with SQ, so one blank after those letters isn't enough.
    """
    if not _has_word(line, 0, _SQ):
        return False
    word = _word_start(line, len(_SQ))
    return _has_text(line, 0, _PADDED_SQ) or word == len(line) or line[word] == _CAPITAL_S


@inline
def _helps_to_name(line: Bytes) -> bool:
    """Return whether a line has an accession, or the `source` feature with the record's length."""
    word = _word_start(line[: _FEATURE_COLUMN + 1], 0)
    return (
        _has_word(line, word, _SOURCE)
        or _has_word(line, 0, _ACCESSION)
        or _has_word(line, 0, _AC)
        or _has_word(line, 0, _SV)
    )


@inline
def _is_summary(line: Bytes) -> bool:
    """Return whether a line among a GenBank or EMBL record's bases only describes them."""
    return (
        _has_word(line, 0, _CONTIG)
        or _has_text(line, 0, _BASE_COUNT)
        or _has_text(line, 0, _PADDED_SQ)
        or _has_text(line, 0, _CO)
        or _has_word(line, 0, _XX)
    )


@helper
def _is_feature(line: Bytes) -> bool:
    """Return whether a line has GFF's columns: numbers in columns 4 and 5, and a strand in 7."""
    column, start = 1, 0
    # A line of bases may be a whole chromosome.
    for at in range(min(len(line), _MAX_RANGE_BYTES)):
        if line[at] == _TAB:
            if column == 7:
                is_strand = False
                for strand in _STRANDS:
                    is_strand |= line[start] == strand
                return is_strand and at == start + 1
            column, start = column + 1, at + 1
        elif 4 <= column <= 5 and BYTE_CLASSES[line[at]] != DIGIT:
            return False
    return False


@helper
def _look_for_gff(out: _Out, line: Bytes) -> None:
    """Set the state's `is_gff` if this line shows that the file is GFF.

    That matters because in GFF a `>` line starts the sequence, with or without ##FASTA before it.
    """
    state = out.state[0]
    if _has_text(line, 0, _GFF_FASTA) or (
        state.early_lines == 0 and _has_text(line, 0, _GFF_VERSION)
    ):
        state.is_gff = 1
    elif state.early_lines < _EARLY_LINES and _word_start(line, 0) < len(line) and line[0] != _HASH:
        state.is_gff = int(_is_feature(line))
        state.early_lines += 1


@helper
def _add_key_line(out: _Out, start: int, stop: int) -> None:
    line = out.found.key_lines[out.state[0].key_lines]
    line.start, line.stop = start, stop
    out.state[0].key_lines += 1


@helper
def _open_record(out: _Out, records: int, mode: int, start: int, stop: int) -> int:
    """Start a record at the key line text[start:stop]. Returns the new number of records."""
    state = out.state[0]
    _add_key_line(out, start, stop)
    state.mode, state.has_heading, state.in_record = mode, 0, 0
    out.found.record_starts[records] = state.own_letters
    return records + 1


@inline
def _are_letters(line: Bytes) -> bool:
    """Return whether all the bytes are from 33 to 126, and none is a `>`."""
    bad = 0
    for byte in line:
        bad |= int(byte <= SPACE) | int(byte > 126) | int(byte == _HEADER_MARK)
    return bad == 0


@helper
def _add_range(out: _Out, start: int, stop: int, kind: int, first: int, count: int) -> int:
    """Append a sequence range, and return its index so that the caller can fill in its wrapping."""
    sequence_range = out.found.ranges[out.state[0].ranges]
    sequence_range.start = start
    sequence_range.stop = stop
    sequence_range.kind = kind
    sequence_range.first = first
    sequence_range.count = count
    out.state[0].ranges += 1
    return out.state[0].ranges - 1


@helper
def _take_wrapped_letters(text: Bytes, start: int, size: int, out: _Out) -> int:
    """Take FASTA lines of one width, and a shorter one after them, as own letters or a query.

    Returns the offset of the next line to scan.
    """
    state = out.state[0]
    is_own = state.mode == _GFF_BASES
    letters, first = (
        (out.found.own_letters, state.own_letters) if is_own else (out.found.queries, state.queries)
    )
    stop, following = _line(text, start, min(size, start + _MAX_RANGE_BYTES))
    width, line_end_bytes, count, at, end = stop - start, following - stop, 0, start, start
    while 0 < stop - at <= width and _are_letters(text[at:stop]):
        copy_bytes(letters, first + count, text, at, stop - at)
        whole = stop - at == width and following - stop == line_end_bytes
        count, end = count + stop - at, stop
        at = following
        if not whole or not line_end_bytes or at - start >= _MAX_RANGE_BYTES:
            break
        stop, following = _line(text, at, size)
    if count >= (1 if is_own else _SHORTEST_QUERY):
        sequence_range = out.found.ranges[
            _add_range(out, start, end, OWN_LETTERS if is_own else GENE, first, count)
        ]
        sequence_range.room = width
        sequence_range.width = width
        sequence_range.indent = 0
        sequence_range.line_end_bytes = max(line_end_bytes, 1)
        state.queries += 0 if is_own else count
    elif count == 0:
        at = following
        for byte in text[start:stop]:
            if is_own and SPACE < byte <= 126 and byte != _HEADER_MARK:
                letters[first + count] = byte
                count += 1
    state.own_letters += count if is_own else 0
    return at


@helper
def _take_translation(text: Bytes, line: int, size: int, out: _Out) -> int:
    """Take the residues of a /translation qualifier as a query, as far as they are wrapped evenly.

    Returns the offset of the next line to scan.
    """
    state, queries = out.state[0], out.found.queries
    start = at = end = line + _QUALIFIER_COLUMN + len(_TRANSLATION)
    stop, following = _line(text, line, size)
    columns, line_end_bytes, count = stop - line, following - stop, 0
    is_embl, resume = _has_text(text[line:stop], 0, _FT), following
    while True:
        closes = at < stop and text[stop - 1] == _QUOTE
        last = stop - int(closes)
        if not at < last <= min(line + columns, start + _MAX_RANGE_BYTES) or not _are_letters(
            text[at:last]
        ):
            break
        copy_bytes(queries, state.queries + count, text, at, last - at)
        count, end, resume = count + last - at, last, following
        if closes or last - line < columns or following - stop != line_end_bytes:
            break
        line, at = following, following + _QUALIFIER_COLUMN
        stop, following = _line(text, line, size)
        if _has_text(text[line:stop], 0, _FT) != is_embl:
            break
        if _word_start(text[line:stop], 2 * int(is_embl)) != _QUALIFIER_COLUMN:
            break
    if count >= _SHORTEST_QUERY:
        sequence_range = out.found.ranges[_add_range(out, start, end, GENE, state.queries, count)]
        sequence_range.room = columns - _QUALIFIER_COLUMN - len(_TRANSLATION)
        sequence_range.width = columns - _QUALIFIER_COLUMN
        sequence_range.line_end_bytes = max(line_end_bytes, 1)
        sequence_range.indent = -_QUALIFIER_COLUMN if is_embl else _QUALIFIER_COLUMN
        state.queries += count
    return resume


@helper
def _take_numbered(text: Bytes, start: int, stop: int, following: int, out: _Out) -> None:
    """Take a numbered line of GenBank's or EMBL's bases, and extend the last range if possible."""
    state, own_letters = out.state[0], out.found.own_letters
    is_embl, first = state.mode == _EMBL_BASES, state.own_letters
    count = _take_groups(text, start, stop, is_embl, state.in_record, own_letters[first:])
    if count == 0 or following == stop:
        for byte in text[start:stop]:
            if SPACE < byte <= 126 and BYTE_CLASSES[byte] != DIGIT and byte != _HEADER_MARK:
                own_letters[state.own_letters] = byte
                state.own_letters += 1
        return
    state.own_letters += count
    if state.ranges:
        sequence_range = out.found.ranges[state.ranges - 1]
        joins = sequence_range.stop == start and sequence_range.line_end_bytes == following - stop
        if (
            joins
            and sequence_range.count % LINE_LETTERS == 0
            and start - sequence_range.start < _MAX_RANGE_BYTES
        ):
            sequence_range.stop, sequence_range.count = following, sequence_range.count + count
            return
    kind = EMBL_LINES if is_embl else GENBANK_LINES
    sequence_range = out.found.ranges[_add_range(out, start, following, kind, first, count)]
    sequence_range.line_end_bytes, sequence_range.number = following - stop, state.in_record


@inline
def _take_groups(text: Bytes, start: int, stop: int, is_embl: bool, before: int, out: Bytes) -> int:
    """Copy the bases of a numbered line to `out`, and return their number.

    Returns 0 unless the line is exactly as the expander would write it after `before` bases of the
    record.
    """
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
    """Return whether text[start:stop] is `value` in decimal, right-aligned with spaces."""
    while start < stop and text[start] == SPACE:
        start += 1
    for at in range(start, stop):
        if BYTE_CLASSES[text[at]] != DIGIT:
            return False
    return start < stop and text[start] != ZERO and value_of(text, start, stop) == value
