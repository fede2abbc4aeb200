"""Turns tokens back into text, checking all that it reads.

The first step writes everything but the letters that come from the genome, and leaves *holes*
for those. The caller then fetches the stretches of the genome that the holes need.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._codec.checks import require
from hrlzfs._kernels.arrays import Bytes, Rows, row_type, scratch
from hrlzfs._kernels.bits import (
    HIGH_BITS,
    copy_bytes,
    load_word,
    store_word,
    trailing_zeros,
    unzigzag,
    widen,
)
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._limits import MAX_CHUNK_BYTES
from hrlzfs._text.holes import HOLE, Filler, Holes
from hrlzfs._text.token_format import (
    CLASSES,
    COLON,
    DAY,
    DIGIT,
    EMBL_COLUMNS,
    EMBL_LINES,
    ESCAPE,
    GENBANK_LINES,
    GENBANK_MARGIN,
    GENE,
    GROUP_LETTERS,
    LINE_LETTERS,
    MAX_DIGITS,
    MAX_WORD_BYTES,
    MILLISECONDS,
    NEAR_NUMBER,
    NEAR_WORD,
    NEW_NUMBER,
    NEW_WORD,
    NEXT_WORD,
    NUMBER_LIMIT,
    NUMBERS,
    ORIGIN,
    OTHER,
    OWN_LETTERS,
    RESIDUES,
    SAME_NUMBER,
    SAME_WORD,
    SECONDS,
    SEEK,
    SPACES,
    UPPER_CASE,
    WORDS,
    WRAP,
    Recent,
    digits_of,
    end_line,
    forget,
    learn_word,
    new_recent,
    use_number,
    use_word,
    value_of,
    write_digits,
)
from hrlzfs._text.translation import bases_per_letter

_STATE = row_type(
    "read", "stop", "time", "written", "holes", "bad",
    "clock", "origin", "cursor", "room", "width", "indent", "ending",
)  # fmt: skip
# What one operation on a word, a number or a time may write beyond the text's end.
_SLACK = 256
_MOST_TOKENS, _PADDING = 2 * MAX_CHUNK_BYTES, 32
_ENDLESS = 1 << 40
_LETTER_F, _LETTER_T = b"FT"


class _Work(NamedTuple):
    tokens: Bytes
    text: Bytes
    size: int
    state: Annotated[Rows, _STATE]
    recent: Recent
    holes: Holes


class Expander:
    """For one thread at a time."""

    def __init__(self) -> None:
        self._state, self._recent = np.zeros(1, _STATE), new_recent()
        self._holes = np.empty(0, HOLE)
        self._filler, self._tokens = Filler(), scratch(_MOST_TOKENS + _PADDING, np.uint8)

    def expand(
        self, tokens: bytes | memoryview, size: int, letters: Callable[[int, int], Bytes]
    ) -> Bytes:
        """`letters(start, stop)` gives those of the genome, or fewer at its end."""
        times = int.from_bytes(tokens[-3:], "little")
        require(times + 3 <= len(tokens) and size <= MAX_CHUNK_BYTES, "its tokens are malformed")
        require(len(tokens) <= _MOST_TOKENS, "its tokens are malformed")
        padded = self._tokens[: len(tokens) + _PADDING]
        padded.data[: len(tokens)] = tokens
        # A hole takes two bytes of tokens or more.
        if 2 * len(self._holes) <= len(tokens):
            self._holes = scratch(len(tokens), HOLE)
        text = np.empty(size + _SLACK, np.uint8)
        self._state.view(np.int64)[:] = 0
        work = _Work(padded, text, size, self._state, self._recent, self._holes)
        count = _expand(work, len(tokens) - 3 - times)
        require(count >= 0, "its tokens are malformed")
        if count:
            self._filler.fill(self._holes[:count], letters, text)
        return text[:size]


@kernel
def _expand(work: _Work, stop: int) -> int:
    """Returns the number of holes, or -1 if the tokens are malformed."""
    tokens, text, state, recent = work.tokens, work.text, work.state[0], work.recent
    state.stop = state.time = stop
    state.room = state.width = _ENDLESS
    forget(recent)
    # `floor` is where the last operation's output ends.
    read = written = floor = 0
    while read < stop and written <= work.size:
        word, second = load_word(tokens, read), load_word(tokens, read + 8)
        store_word(text, written, word)
        store_word(text, written + 8, second)
        if not (word | second) & HIGH_BITS and read + 16 <= stop:
            # A step that doesn't depend on the bytes lets the processor run ahead.
            read, written = read + 16, written + 16
            continue
        plain = trailing_zeros(word & HIGH_BITS) >> 3
        plain += trailing_zeros(second & HIGH_BITS) >> 3 if plain == 8 else 0
        plain = min(plain, stop - read)
        read, written = read + plain, written + plain
        if read == stop:
            continue
        operation = widen(tokens[read])
        state.read, state.written = read + 1, written
        if operation >= SAME_WORD:
            _step_word(work, operation)
        elif operation >= SAME_NUMBER:
            value = _take_number(work, operation)
            _check(work, 0 <= value < NUMBER_LIMIT)
            state.written += digits_of(value)
            write_digits(text, written, state.written, value)
        elif operation in (NEW_WORD, NEW_NUMBER):
            _learn(work, operation, floor)
        else:
            _other(work, operation)
        if state.bad:
            return -1
        read, written, floor = state.read, state.written, state.written
    whole = read == stop and written == work.size and state.time == _times_end(work)
    return state.holes if whole else -1


@inline
def _times_end(work: _Work) -> int:
    return len(work.tokens) - _PADDING - 3


@inline
def _check(work: _Work, condition: bool) -> bool:
    if not condition:
        work.state[0].bad = 1
    return work.state[0].bad == 0


@inline
def _varint(tokens: Bytes, at: int) -> tuple[int, int]:
    """Up to 8 bytes. Returns the value and where it ends."""
    value = 0
    for index in range(8):
        value |= widen(tokens[at + index] & 127) << (7 * index)
        if tokens[at + index] < 128:
            break
    return value, at + index + 1


@inline
def _take_byte(work: _Work) -> int:
    state = work.state[0]
    state.read += int(_check(work, state.read < state.stop))
    return widen(work.tokens[state.read - 1])


@inline
def _take(work: _Work) -> int:
    value, end = _varint(work.tokens, work.state[0].read)
    if not _check(work, end <= work.state[0].stop):
        return 0
    work.state[0].read = end
    return value


@inline
def _take_number(work: _Work, operation: int) -> int:
    rank, near = operation & (NUMBERS - 1), operation >= NEAR_NUMBER
    value = work.recent.numbers[rank] + (unzigzag(_take(work)) if near else 0)
    _check(work, abs(value) < NUMBER_LIMIT)
    use_number(work.recent, NUMBERS - 1 if near else rank, value)
    return value


@inline
def _step_word(work: _Work, operation: int) -> None:
    text, at = work.text, work.state[0].written
    word = work.recent.words[use_word(work.recent, operation & (WORDS - 1))]
    if not _check(work, word.stop > word.start):
        return
    for done in range(0, word.stop - word.start, 8):
        store_word(text, at + done, load_word(text, word.start + done))
    first, end = at + word.first - word.start, at + word.stop - word.start
    last = first + word.last - word.first
    if operation >= NEXT_WORD:
        word.value += unzigzag(_take(work)) if operation >= NEAR_WORD else 1
        if not _check(work, 0 <= word.value < NUMBER_LIMIT):
            return
        last = first + max(word.pad, digits_of(word.value))
        write_digits(text, first, last, word.value)
        end = last + word.stop - word.last
        for index in range(end - last):
            text[last + index] = text[word.last + index]
    word.start, word.first, word.last, word.stop = at, first, last, end
    work.state[0].written = end


@helper
def _learn(work: _Work, operation: int, floor: int) -> None:
    """Remember the word or number that has just been written out."""
    text, stop = work.text, work.state[0].written
    least, most = (OTHER + 1, MAX_WORD_BYTES) if operation == NEW_WORD else (DIGIT, MAX_DIGITS)
    start = stop
    while start > max(floor, stop - most) and CLASSES[text[start - 1]] >= least:
        start -= 1
    if operation == NEW_WORD:
        _check(work, learn_word(work.recent, WORDS - 1, text, start, stop))
    else:
        use_number(work.recent, NUMBERS - 1, value_of(text, start, stop))


@helper
def _other(work: _Work, operation: int) -> None:
    state = work.state[0]
    if operation == ESCAPE:
        work.text[state.written] = _take_byte(work)
        state.written += 1
    elif operation in (SECONDS, MILLISECONDS):
        _write_clock(work, operation)
    elif operation == ORIGIN:
        state.origin += unzigzag(_take(work))
        _check(work, abs(state.origin) < NUMBER_LIMIT)
    elif operation == SEEK:
        state.cursor = _take(work)
    elif operation == WRAP:
        state.room, state.width = _take(work) or _ENDLESS, _take(work) or _ENDLESS
        state.indent, state.ending = unzigzag(_take(work)), _take(work)
        _check(
            work,
            1 <= state.ending <= 2 and abs(state.indent) <= MAX_WORD_BYTES and state.indent != -1,
        )
    elif operation == RESIDUES:
        count = _take(work)
        if _check(work, count <= state.stop - state.read):
            _write_wrapped(work, count, state.read)
            state.read += count
    elif operation == GENE:
        spelling, first = _take_byte(work), _take_byte(work)
        low = _take_number(work, first) + state.origin - 1
        second = _take_byte(work)
        high = _take_number(work, second) + state.origin
        count, rest = divmod(high - low, bases_per_letter(spelling))
        numbers = min(first, second) >= SAME_NUMBER and max(first, second) < SAME_WORD
        if _check(work, numbers and spelling < 2 * UPPER_CASE and rest == 0):
            _add_hole(work, operation, spelling, low, count)
    elif _check(work, operation in (GENBANK_LINES, EMBL_LINES, OWN_LETTERS)):
        numbering = 0 if operation == OWN_LETTERS else _take(work)
        count = _take(work)
        _add_hole(work, operation, numbering, state.cursor, count)
        state.cursor += count


@helper
def _write_clock(work: _Work, operation: int) -> None:
    state, text, unit = work.state[0], work.text, 1 if operation == MILLISECONDS else 1000
    step, end = _varint(work.tokens, state.time)
    if not _check(work, end <= _times_end(work) and step < 2 * DAY):
        return
    state.time, state.clock = end, (state.clock // unit + unzigzag(step)) * unit
    _check(work, 0 <= state.clock < DAY)
    at, seconds = state.written, state.clock // 1000
    for place, value in enumerate((seconds // 3600, seconds // 60 % 60, seconds % 60)):
        write_digits(text, at + 3 * place, at + 3 * place + 2, value)
        text[at + 3 * place + 2] = COLON
    state.written += 12 if unit == 1 else 8
    if unit == 1:
        text[at + 8] = _take_byte(work)
        write_digits(text, at + 9, at + 12, state.clock % 1000)


@helper
def _write_wrapped(work: _Work, count: int, source: int) -> None:
    """Write line breaks, and between them the tokens from `source`, or for 0 nothing yet."""
    state, text = work.state[0], work.text
    while count and _check(work, state.written + count <= work.size):
        if state.room == 0:
            at = end_line(text, state.written, state.ending)
            for done in range(0, abs(state.indent), 8):
                store_word(text, at + done, SPACES)
            if state.indent < 0:
                text[at], text[at + 1] = _LETTER_F, _LETTER_T
            state.written, state.room = at + abs(state.indent), state.width
            continue
        taken = min(count, state.room)
        if source:
            copy_bytes(text, state.written, work.tokens, source, taken)
            source += taken
        state.written, state.room, count = state.written + taken, state.room - taken, count - taken


@helper
def _add_hole(work: _Work, kind: int, spelling: int, low: int, count: int) -> None:
    """For numbered lines, `spelling` is twice the bases before them, plus 1 for CRLF."""
    state = work.state[0]
    if not _check(work, 0 <= low < NUMBER_LIMIT and 0 < count <= work.size - state.written):
        return
    hole = work.holes[state.holes]
    state.holes += 1
    hole.at, hole.count, hole.kind, hole.spelling = state.written, count, kind, spelling
    hole.low, hole.high = low, low + count * (bases_per_letter(spelling) if kind == GENE else 1)
    hole.room, hole.width, hole.gap = state.room, state.width, state.ending + abs(state.indent)
    if kind in (GENE, OWN_LETTERS):
        _write_wrapped(work, count, 0)
        return
    lines, groups = -(-count // LINE_LETTERS), -(-count // GROUP_LETTERS)
    state.written += lines * (1 + (spelling & 1))
    state.written += (
        lines * EMBL_COLUMNS if kind == EMBL_LINES else lines * GENBANK_MARGIN + groups + count
    )
    # The numbers must fit their columns.
    highest = (spelling >> 1) + (count if kind == EMBL_LINES else (lines - 1) * LINE_LETTERS + 1)
    _check(work, state.written <= work.size and digits_of(highest) <= 9 + int(kind == EMBL_LINES))
