"""Turns text into tokens. It knows no format: only numbers, words, times, and the given spans."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Rows, row_type
from hrlzfs._kernels.bits import (
    HIGH_BITS,
    ONES,
    copy_bytes,
    last_at_most,
    load_word,
    store_word,
    trailing_zeros,
    widen,
    zigzag,
)
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._limits import MAX_CHUNK_BYTES
from hrlzfs._text.gene_search import Matches
from hrlzfs._text.scan import Spans
from hrlzfs._text.token_format import (
    CLASSES,
    COLON,
    DIGIT,
    ESCAPE,
    GENE,
    LF,
    MAX_DIGITS,
    MAX_WORD_BYTES,
    MILLISECONDS,
    NEAR_NUMBER,
    NEAR_WORD,
    NEW_NUMBER,
    NEW_WORD,
    NEXT_WORD,
    NINE,
    NUMBERS,
    ORIGIN,
    OTHER,
    OWN_LETTERS,
    RESIDUES,
    SAME_NUMBER,
    SAME_WORD,
    SECONDS,
    SEEK,
    WORDS,
    WRAP,
    ZERO,
    Recent,
    digits_of,
    forget,
    learn_word,
    new_recent,
    number_in,
    use_number,
    use_word,
    value_of,
)
from hrlzfs._text.translation import bases_per_letter

# A read expands a whole chunk, and each chunk learns its words and numbers anew.
_CHUNK_BYTES = 1 << 20
_SHORTEST_WORD, _FEWEST_DIGITS = 5, 3
# A gene or a gap is seldom longer. Farther apart, two numbers are more likely unrelated.
_NEARBY = 30_000
_SMALL_STEP, _MOST_TRUST = 40, 8
# The most that a span or a match takes, beyond its residues. Other text at most doubles.
_SPAN_TOKENS = 64
_STATE = row_type("size", "times", "clock", "origin", "cursor", "span", "match")
_MULTIPLIER = 0x1E3779B97F4A7C15
_LOWER_C, _DOT, _COMMA = b"c.,"


class Sequence(NamedTuple):
    """What is known of the sequence in a segment."""

    spans: Spans
    queries: Bytes
    matches: Matches
    # In the genome that the matches refer to.
    record_starts: Ints
    # What to add to a place in that genome, or among the segment's own letters, for the file's.
    shift: int


class _Out(NamedTuple):
    tokens: Bytes
    # Steps between times of day. They are noise, and among the tokens would break every repeat.
    times: Bytes
    state: Annotated[Rows, _STATE]
    recent: Recent


def tokenize(text: Bytes, size: int, sequence: Sequence) -> Iterator[tuple[int, int, bytes]]:
    """Each chunk's start, stop and tokens. `text` has 8 spare bytes after `size`."""
    room = min(size, MAX_CHUNK_BYTES) + 64
    tokens = np.empty(
        3 * room + _SPAN_TOKENS * (len(sequence.spans) + len(sequence.matches)), np.uint8
    )
    out = _Out(tokens, np.empty(room, np.uint8), np.zeros(1, _STATE), new_recent())
    start = 0
    while start < size:
        stop = _tokenize(text, start, size, sequence, out)
        count, times = out.state[["size", "times"]].item()
        yield (
            start,
            stop,
            b"".join([tokens.data[:count], out.times.data[:times], times.to_bytes(3, "little")]),
        )
        start = stop


@kernel
def _tokenize(text: Bytes, start: int, size: int, sequence: Sequence, out: _Out) -> int:
    state, at = out.state[0], start
    state.size = state.times = state.clock = state.origin = state.cursor = 0
    forget(out.recent)
    while at < min(size, start + _CHUNK_BYTES):
        spanned = sequence.spans[state.span].start if state.span < len(sequence.spans) else size
        if at == spanned:
            at = _put_span(sequence, out)
            continue
        stop = min(spanned, start + _CHUNK_BYTES)
        while stop < min(spanned, at + _CHUNK_BYTES + 4096) and text[stop - 1] != LF:
            stop += 1
        _put_prose(text, at, stop, out)
        at = stop
    return at


@inline
def _put(out: _Out, byte: int) -> None:
    out.tokens[out.state[0].size] = byte
    out.state[0].size += 1


@inline
def _varint(buffer: Bytes, size: int, value: int) -> int:
    while value >= 128:
        buffer[size] = value & 127 | 128
        size, value = size + 1, value >> 7
    buffer[size] = value
    return size + 1


@helper
def _put_varint(out: _Out, value: int) -> None:
    out.state[0].size = _varint(out.tokens, out.state[0].size, value)


@inline
def _put_verbatim(text: Bytes, start: int, stop: int, out: _Out) -> None:
    size = out.state[0].size
    for done in range(0, stop - start, 8):
        store_word(out.tokens, size + done, load_word(text, start + done))
    out.state[0].size += stop - start


@helper
def _put_prose(text: Bytes, start: int, stop: int, out: _Out) -> None:
    """Only digits and high bytes need a closer look, so all between is copied in bulk."""
    at = copied = start
    while at < stop:
        word = load_word(text, at)
        # The top bit of each byte that has it already, or that is a digit.
        low = word & ~HIGH_BITS
        digits = (low + (128 - ZERO) * ONES) & ~(low + (127 - NINE) * ONES)
        notable = (word | digits) & HIGH_BITS
        at += trailing_zeros(notable) >> 3
        if not notable:
            continue
        if at >= stop:
            break
        if text[at] >= ESCAPE:
            _put_verbatim(text, copied, at, out)
            _put(out, ESCAPE)
            copied, at = at, at + 1
            continue
        first = digit = at
        while first > copied and CLASSES[text[first - 1]] != OTHER:
            first -= 1
        plain = True
        while at < stop and CLASSES[text[at]] != OTHER:
            plain &= CLASSES[text[at]] == DIGIT
            at += 1
        if plain and at - digit == 2 and _is_clock(text, digit, stop):
            _put_verbatim(text, copied, digit, out)
            copied = at = _put_clock(text, digit, stop, out)
        # GenBank's tools write c1500-1000 for the other strand.
        elif plain and (first == digit or (first + 1 == digit and text[first] == _LOWER_C)):
            if _FEWEST_DIGITS <= at - digit <= MAX_DIGITS and text[digit] != ZERO:
                _put_verbatim(text, copied, digit, out)
                _put_decimal(text, digit, at, out)
                copied = at
        elif _SHORTEST_WORD <= at - first <= MAX_WORD_BYTES:
            _put_verbatim(text, copied, first, out)
            _put_word(text, first, at, out)
            copied = at
    _put_verbatim(text, copied, stop, out)


@inline
def _nearest(recent: Recent, value: int) -> tuple[int, int]:
    """The rank of the nearest recent number, and the step from it."""
    best = 1 << 62
    for rank in range(NUMBERS):
        best = min(best, abs(value - recent.numbers[rank]) * NUMBERS + rank)
    return best & (NUMBERS - 1), value - recent.numbers[best & (NUMBERS - 1)]


@inline
def _put_near(out: _Out, rank: int, step: int) -> None:
    _put(out, (NEAR_NUMBER if step else SAME_NUMBER) + rank)
    if step:
        _put_varint(out, zigzag(step))
    use_number(out.recent, NUMBERS - 1 if step else rank, out.recent.numbers[rank] + step)


@helper
def _put_decimal(text: Bytes, start: int, stop: int, out: _Out) -> None:
    value = value_of(text, start, stop)
    rank, step = _nearest(out.recent, value)
    if abs(step) < min(value, _NEARBY):
        _put_near(out, rank, step)
    else:
        _put_verbatim(text, start, stop, out)
        _put(out, NEW_NUMBER)
        use_number(out.recent, NUMBERS - 1, value)


@helper
def _put_word(text: Bytes, start: int, stop: int, out: _Out) -> None:
    recent = out.recent
    first, last = number_in(text, start, stop)
    stem = (first - start) << 8 | stop - last
    for at in range(start, first):
        stem = (stem ^ widen(text[at])) * _MULTIPLIER
    for at in range(last, stop):
        stem = (stem ^ widen(text[at])) * _MULTIPLIER
    stem |= 1
    rank = trust = 0
    while rank < WORDS and recent.words[recent.order[rank]].stem != stem:
        rank += 1
    if rank < WORDS:
        word, value = recent.words[recent.order[rank]], value_of(text, first, last)
        step = value - word.value
        small = abs(step) <= _SMALL_STEP
        # An accession is best spelt out, since it recurs in other samples. A locus tag isn't.
        trust = (
            word.trust
            if step == 0
            else min(word.trust + 1, _MOST_TRUST)
            if small
            else word.trust - 1
        )
        if (small or trust > 0) and max(word.pad, digits_of(value)) == last - first:
            _put(out, (SAME_WORD if step == 0 else NEXT_WORD if step == 1 else NEAR_WORD) + rank)
            if step >> 1:
                _put_varint(out, zigzag(step))
            word.value, word.trust = value, trust
            use_word(recent, rank)
            return
        word.stem = 0
    _put_verbatim(text, start, stop, out)
    _put(out, NEW_WORD)
    learn_word(recent, WORDS - 1, text, start, stop)
    recent.words[recent.order[0]].stem, recent.words[recent.order[0]].trust = stem, max(trust, 0)


@inline
def _are_digits(text: Bytes, start: int, count: int) -> bool:
    digits = 0
    for at in range(start, start + count):
        digits += CLASSES[text[at]] == DIGIT
    return digits == count


@helper
def _is_clock(text: Bytes, at: int, stop: int) -> bool:
    if at + 8 > stop or text[at + 2] != COLON or text[at + 5] != COLON:
        return False
    if not _are_digits(text, at + 3, 2) or not _are_digits(text, at + 6, 2):
        return False
    return value_of(text, at, at + 2) < 24 and max(text[at + 3], text[at + 6]) < ZERO + 6


@helper
def _put_clock(text: Bytes, at: int, stop: int, out: _Out) -> int:
    """HH:MM:SS, and perhaps milliseconds. Returns where it ends."""
    state, unit = out.state[0], 1000
    minutes = 60 * value_of(text, at, at + 2) + value_of(text, at + 3, at + 5)
    clock = 1000 * (60 * minutes + value_of(text, at + 6, at + 8))
    if at + 12 <= stop and text[at + 8] in (_DOT, _COMMA) and _are_digits(text, at + 9, 3):
        clock, unit = clock + value_of(text, at + 9, at + 12), 1
    _put(out, MILLISECONDS if unit == 1 else SECONDS)
    if unit == 1:
        _put(out, text[at + 8])
    state.times = _varint(out.times, state.times, zigzag(clock // unit - state.clock // unit))
    state.clock = clock
    return at + (12 if unit == 1 else 8)


@helper
def _put_span(sequence: Sequence, out: _Out) -> int:
    """Returns where it ends."""
    state = out.state[0]
    span = sequence.spans[state.span]
    state.span += 1
    if span.kind != GENE and span.first + sequence.shift != state.cursor:
        _put(out, SEEK)
        _put_varint(out, span.first + sequence.shift)
    if span.kind in (GENE, OWN_LETTERS):
        _put(out, WRAP)
        # A line that is never filled shows no width, and one value keeps the tokens alike.
        unwrapped = span.count <= span.room
        for value in (
            0 if unwrapped else span.room,
            0 if unwrapped else span.width,
            zigzag(span.indent),
            span.ending,
        ):
            _put_varint(out, value)
    if span.kind == GENE:
        _put_genes(sequence, span.first, span.first + span.count, out)
        return span.stop
    _put(out, span.kind)
    if span.kind != OWN_LETTERS:
        _put_varint(out, 2 * span.number + span.ending - 1)
    _put_varint(out, span.count)
    state.cursor = span.first + sequence.shift + span.count
    return span.stop


@helper
def _put_genes(sequence: Sequence, at: int, stop: int, out: _Out) -> None:
    state, matches = out.state[0], sequence.matches
    while at < stop:
        found = min(stop, matches[state.match].first) if state.match < len(matches) else stop
        if found > at:
            _put(out, RESIDUES)
            _put_varint(out, found - at)
            copy_bytes(out.tokens, state.size, sequence.queries, at, found - at)
            state.size += found - at
            at = found
            continue
        match = matches[state.match]
        state.match += 1
        low, high = match.low + 1, match.low + match.count * bases_per_letter(match.spelling)
        # Where the text has just given the gene's coordinates, count as it does: from the record.
        starts = sequence.record_starts
        record = starts[last_at_most(starts, 0, len(starts), match.low)]
        step = max(
            abs(_nearest(out.recent, low - record)[1]), abs(_nearest(out.recent, high - record)[1])
        )
        if record + sequence.shift != state.origin and step <= 6:
            _put(out, ORIGIN)
            _put_varint(out, zigzag(record + sequence.shift - state.origin))
            state.origin = record + sequence.shift
        _put(out, GENE)
        _put(out, match.spelling)
        for place in (low, high):
            rank, step = _nearest(out.recent, place + sequence.shift - state.origin)
            _put_near(out, rank, step)
        at += match.count
