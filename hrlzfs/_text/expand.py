"""Turns a chunk's tokens back into text. token_format.py explains the tokens.

A kernel writes everything but the letters that come from the genome, and lists the *holes* that it
has left for those. holes.py then fetches and fills them. The tokens are untrusted, so every value
is checked before it is used.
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
from hrlzfs._text.holes import HOLE, HoleFiller, Holes
from hrlzfs._text.token_format import (
    BYTE_CLASSES,
    COLON,
    DAY_MILLISECONDS,
    DIGIT,
    EMBL_COLUMNS,
    EMBL_LINES,
    ESCAPE,
    GENBANK_LINES,
    GENBANK_MARGIN,
    GENE,
    GROUP_LETTERS,
    LETTER,
    LINE_LETTERS,
    MAX_DIGITS,
    MAX_IDENTIFIER_BYTES,
    MILLISECONDS,
    NEAR_IDENTIFIER,
    NEAR_NUMBER,
    NEW_IDENTIFIER,
    NEW_NUMBER,
    NEXT_IDENTIFIER,
    NUMBER_LIMIT,
    ORIGIN,
    OWN_LETTERS,
    RECENT_IDENTIFIERS,
    RECENT_NUMBERS,
    RESIDUES,
    SAME_IDENTIFIER,
    SAME_NUMBER,
    SECONDS,
    SEEK,
    SPACES,
    UPPER_CASE,
    WRAP,
    RecentValues,
    digit_count,
    end_line,
    learn_identifier,
    new_recent,
    reset_recent,
    use_identifier,
    use_number,
    value_of,
    write_digits,
)
from hrlzfs._text.translation import bases_per_letter

_STATE = row_type(
    # Offsets in the tokens: the next operation, the end of the operations, and the next time delta.
    "read",
    "stop",
    "time",
    # How many bytes of text and how many holes have been written.
    "written",
    "holes",
    "is_malformed",
    # The rest is the state that docs/format-text.md describes.
    "clock",
    "origin",
    "cursor",
    "room",
    "width",
    "indent",
    "line_end_bytes",
)
# Spare bytes after the text. One operation on an identifier, a number or a time may write this far
# beyond the text's end before that is noticed.
_SLACK = 256
_MOST_TOKENS = 2 * MAX_CHUNK_BYTES
# Spare bytes after the tokens, which the kernel may read.
_PADDING = 32
_NO_LIMIT = 1 << 40
_LETTER_F = ord("F")
_LETTER_T = ord("T")


class _Expansion(NamedTuple):
    """A chunk that is being expanded into `size` bytes of `text`."""

    tokens: Bytes
    text: Bytes
    size: int
    state: Annotated[Rows, _STATE]
    recent: RecentValues
    holes: Holes


class Expander:
    """Expands chunks, one after another. It reuses its buffers, so each thread needs its own."""

    def __init__(self) -> None:
        self._state, self._recent = np.zeros(1, _STATE), new_recent()
        self._holes = np.empty(0, HOLE)
        self._filler, self._tokens = HoleFiller(), scratch(_MOST_TOKENS + _PADDING, np.uint8)

    def expand(
        self, tokens: bytes | memoryview, size: int, letters: Callable[[int, int], Bytes]
    ) -> Bytes:
        """Return the `size` bytes of text that a chunk's tokens stand for.

        `letters(start, stop)` must return those letters of the file's genome, or fewer where the
        genome ends. Raises MalformedError if the tokens break a rule or give another size.
        """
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
        expansion = _Expansion(
            tokens=padded,
            text=text,
            size=size,
            state=self._state,
            recent=self._recent,
            holes=self._holes,
        )
        count = _expand(expansion, len(tokens) - 3 - times)
        require(count >= 0, "its tokens are malformed")
        if count:
            self._filler.fill(self._holes[:count], letters, text)
        return text[:size]


@kernel
def _expand(expansion: _Expansion, stop: int) -> int:
    """Run the operations, which end at offset `stop` of the tokens.

    Returns the number of holes, or -1 if the tokens are malformed.
    """
    tokens = expansion.tokens
    text = expansion.text
    state = expansion.state[0]
    recent = expansion.recent
    state.stop = state.time = stop
    state.room = state.width = _NO_LIMIT
    reset_recent(recent)
    # `plain_start` is where the output of the last operation ends, and the plain bytes since it
    # start.
    read = written = plain_start = 0
    while read < stop and written <= expansion.size:
        word, second = load_word(tokens, read), load_word(tokens, read + 8)
        store_word(text, written, word)
        store_word(text, written + 8, second)
        if not (word | second) & HIGH_BITS and read + 16 <= stop:
            # Advancing by a constant, whatever the bytes are, lets the processor run ahead.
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
        if operation >= SAME_IDENTIFIER:
            _write_identifier(expansion, operation)
        elif operation >= SAME_NUMBER:
            value = _take_number(expansion, operation)
            _check(expansion, 0 <= value < NUMBER_LIMIT)
            state.written += digit_count(value)
            write_digits(text, written, state.written, value)
        elif operation in (NEW_IDENTIFIER, NEW_NUMBER):
            _learn(expansion, operation, plain_start)
        else:
            _run_other_operation(expansion, operation)
        if state.is_malformed:
            return -1
        read, written, plain_start = state.read, state.written, state.written
    whole = read == stop and written == expansion.size and state.time == _times_end(expansion)
    return state.holes if whole else -1


@inline
def _times_end(expansion: _Expansion) -> int:
    """Return the offset in the tokens at which the time deltas end."""
    return len(expansion.tokens) - _PADDING - 3


@inline
def _check(expansion: _Expansion, condition: bool) -> bool:
    """Mark the tokens as malformed unless `condition` holds. Returns whether all is sound."""
    if not condition:
        expansion.state[0].is_malformed = 1
    return expansion.state[0].is_malformed == 0


@inline
def _varint(tokens: Bytes, at: int) -> tuple[int, int]:
    """Read a varint of up to 8 bytes. Returns its value and the offset after it."""
    value = 0
    for index in range(8):
        value |= widen(tokens[at + index] & 127) << (7 * index)
        if tokens[at + index] < 128:
            break
    return value, at + index + 1


@inline
def _take_byte(expansion: _Expansion) -> int:
    state = expansion.state[0]
    state.read += int(_check(expansion, state.read < state.stop))
    return widen(expansion.tokens[state.read - 1])


@inline
def _take_varint(expansion: _Expansion) -> int:
    value, end = _varint(expansion.tokens, expansion.state[0].read)
    if not _check(expansion, end <= expansion.state[0].stop):
        return 0
    expansion.state[0].read = end
    return value


@inline
def _take_limit(expansion: _Expansion) -> int:
    """Read a number of letters for a line, where 0 stands for no limit."""
    letters = _take_varint(expansion)
    return letters if letters else _NO_LIMIT


@inline
def _take_number(expansion: _Expansion, operation: int) -> int:
    """Run a SAME_NUMBER or NEAR_NUMBER operation, and return its number without writing it."""
    rank, near = operation & (RECENT_NUMBERS - 1), operation >= NEAR_NUMBER
    value = expansion.recent.numbers[rank] + (unzigzag(_take_varint(expansion)) if near else 0)
    _check(expansion, abs(value) < NUMBER_LIMIT)
    use_number(expansion.recent, RECENT_NUMBERS - 1 if near else rank, value)
    return value


@inline
def _write_identifier(expansion: _Expansion, operation: int) -> None:
    """Run an operation on a recent identifier, which is copied from its last place in the text."""
    text, at = expansion.text, expansion.state[0].written
    identifier = expansion.recent.identifiers[
        use_identifier(expansion.recent, operation & (RECENT_IDENTIFIERS - 1))
    ]
    if not _check(expansion, identifier.stop > identifier.start):
        return
    for done in range(0, identifier.stop - identifier.start, 8):
        store_word(text, at + done, load_word(text, identifier.start + done))
    first, end = at + identifier.first - identifier.start, at + identifier.stop - identifier.start
    last = first + identifier.last - identifier.first
    if operation >= NEXT_IDENTIFIER:
        identifier.value += unzigzag(_take_varint(expansion)) if operation >= NEAR_IDENTIFIER else 1
        if not _check(expansion, 0 <= identifier.value < NUMBER_LIMIT):
            return
        last = first + max(identifier.min_digits, digit_count(identifier.value))
        write_digits(text, first, last, identifier.value)
        end = last + identifier.stop - identifier.last
        for index in range(end - last):
            text[last + index] = text[identifier.last + index]
    identifier.start, identifier.first, identifier.last, identifier.stop = at, first, last, end
    expansion.state[0].written = end


@helper
def _learn(expansion: _Expansion, operation: int, plain_start: int) -> None:
    """Remember the identifier or the number that the plain bytes have just spelt out."""
    text, stop = expansion.text, expansion.state[0].written
    lowest_class, max_bytes = DIGIT, MAX_DIGITS
    if operation == NEW_IDENTIFIER:
        lowest_class, max_bytes = LETTER, MAX_IDENTIFIER_BYTES
    start = stop
    while (
        start > max(plain_start, stop - max_bytes) and BYTE_CLASSES[text[start - 1]] >= lowest_class
    ):
        start -= 1
    if operation == NEW_IDENTIFIER:
        _check(
            expansion, learn_identifier(expansion.recent, RECENT_IDENTIFIERS - 1, text, start, stop)
        )
    else:
        use_number(expansion.recent, RECENT_NUMBERS - 1, value_of(text, start, stop))


@helper
def _run_other_operation(expansion: _Expansion, operation: int) -> None:
    """Run any operation that isn't about numbers or identifiers."""
    state = expansion.state[0]
    if operation == ESCAPE:
        expansion.text[state.written] = _take_byte(expansion)
        state.written += 1
    elif operation in (SECONDS, MILLISECONDS):
        _write_clock(expansion, operation)
    elif operation == ORIGIN:
        state.origin += unzigzag(_take_varint(expansion))
        _check(expansion, abs(state.origin) < NUMBER_LIMIT)
    elif operation == SEEK:
        state.cursor = _take_varint(expansion)
    elif operation == WRAP:
        state.room = _take_limit(expansion)
        state.width = _take_limit(expansion)
        state.indent = unzigzag(_take_varint(expansion))
        state.line_end_bytes = _take_varint(expansion)
        _check(
            expansion,
            1 <= state.line_end_bytes <= 2
            and abs(state.indent) <= MAX_IDENTIFIER_BYTES
            and state.indent != -1,
        )
    elif operation == RESIDUES:
        count = _take_varint(expansion)
        if _check(expansion, count <= state.stop - state.read):
            _write_wrapped(expansion, count, state.read)
            state.read += count
    elif operation == GENE:
        transform, first = _take_byte(expansion), _take_byte(expansion)
        low = _take_number(expansion, first) + state.origin - 1
        second = _take_byte(expansion)
        high = _take_number(expansion, second) + state.origin
        count, rest = divmod(high - low, bases_per_letter(transform))
        numbers = min(first, second) >= SAME_NUMBER and max(first, second) < SAME_IDENTIFIER
        if _check(expansion, numbers and transform < 2 * UPPER_CASE and rest == 0):
            _add_hole(expansion, operation, transform, low, count)
    elif _check(expansion, operation in (GENBANK_LINES, EMBL_LINES, OWN_LETTERS)):
        numbering = 0 if operation == OWN_LETTERS else _take_varint(expansion)
        count = _take_varint(expansion)
        _add_hole(expansion, operation, numbering, state.cursor, count)
        state.cursor += count


@helper
def _write_clock(expansion: _Expansion, operation: int) -> None:
    """Run a SECONDS or MILLISECONDS operation."""
    state, text, unit = expansion.state[0], expansion.text, 1 if operation == MILLISECONDS else 1000
    delta, end = _varint(expansion.tokens, state.time)
    if not _check(expansion, end <= _times_end(expansion) and delta < 2 * DAY_MILLISECONDS):
        return
    state.time, state.clock = end, (state.clock // unit + unzigzag(delta)) * unit
    _check(expansion, 0 <= state.clock < DAY_MILLISECONDS)
    at, seconds = state.written, state.clock // 1000
    for place, value in enumerate((seconds // 3600, seconds // 60 % 60, seconds % 60)):
        write_digits(text, at + 3 * place, at + 3 * place + 2, value)
        text[at + 3 * place + 2] = COLON
    state.written += 12 if unit == 1 else 8
    if unit == 1:
        text[at + 8] = _take_byte(expansion)
        write_digits(text, at + 9, at + 12, state.clock % 1000)


@helper
def _write_wrapped(expansion: _Expansion, count: int, token_offset: int) -> None:
    """Write `count` letters with the line breaks that the current wrapping puts among them.

    The letters are copied from the tokens at `token_offset`. If that is 0, their places are left
    unfilled.
    """
    state, text = expansion.state[0], expansion.text
    while count and _check(expansion, state.written + count <= expansion.size):
        if state.room == 0:
            at = end_line(text, state.written, state.line_end_bytes)
            for done in range(0, abs(state.indent), 8):
                store_word(text, at + done, SPACES)
            if state.indent < 0:
                text[at], text[at + 1] = _LETTER_F, _LETTER_T
            state.written, state.room = at + abs(state.indent), state.width
            continue
        taken = min(count, state.room)
        if token_offset:
            copy_bytes(text, state.written, expansion.tokens, token_offset, taken)
            token_offset += taken
        state.written, state.room, count = state.written + taken, state.room - taken, count - taken


@helper
def _add_hole(
    expansion: _Expansion, kind: int, options: int, genome_start: int, count: int
) -> None:
    """Leave room for `count` letters that come from the genome, and list that as a hole.

    `kind` is the operation. The comment on HOLE explains `options`.
    """
    state = expansion.state[0]
    if not _check(
        expansion, 0 <= genome_start < NUMBER_LIMIT and 0 < count <= expansion.size - state.written
    ):
        return
    hole = expansion.holes[state.holes]
    state.holes += 1
    hole.text_start, hole.count, hole.kind, hole.options = state.written, count, kind, options
    hole.genome_start = genome_start
    hole.genome_stop = genome_start + count * (bases_per_letter(options) if kind == GENE else 1)
    hole.room = state.room
    hole.width = state.width
    hole.break_bytes = state.line_end_bytes + abs(state.indent)
    if kind in (GENE, OWN_LETTERS):
        _write_wrapped(expansion, count, 0)
        return
    lines, groups = -(-count // LINE_LETTERS), -(-count // GROUP_LETTERS)
    state.written += lines * (1 + (options & 1))
    state.written += (
        lines * EMBL_COLUMNS if kind == EMBL_LINES else lines * GENBANK_MARGIN + groups + count
    )
    # The numbers must fit their columns.
    highest = (options >> 1) + (count if kind == EMBL_LINES else (lines - 1) * LINE_LETTERS + 1)
    _check(
        expansion,
        state.written <= expansion.size and digit_count(highest) <= 9 + int(kind == EMBL_LINES),
    )
