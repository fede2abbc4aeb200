"""Turns text into chunks of tokens, which token_format.py explains.

The tokenizer knows no file format. It recognises numbers, identifiers and times of day anywhere,
and is told where the text has sequence.
"""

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
from hrlzfs._text.scan import SequenceRanges
from hrlzfs._text.token_format import (
    BYTE_CLASSES,
    COLON,
    DIGIT,
    ESCAPE,
    GENE,
    LF,
    MAX_DIGITS,
    MAX_IDENTIFIER_BYTES,
    MILLISECONDS,
    NEAR_IDENTIFIER,
    NEAR_NUMBER,
    NEW_IDENTIFIER,
    NEW_NUMBER,
    NEXT_IDENTIFIER,
    NINE,
    ORIGIN,
    OTHER,
    OWN_LETTERS,
    RECENT_IDENTIFIERS,
    RECENT_NUMBERS,
    RESIDUES,
    SAME_IDENTIFIER,
    SAME_NUMBER,
    SECONDS,
    SEEK,
    WRAP,
    ZERO,
    RecentValues,
    digit_count,
    learn_identifier,
    new_recent,
    number_in,
    reset_recent,
    use_identifier,
    use_number,
    value_of,
)
from hrlzfs._text.translation import bases_per_letter

# About how much text goes into a chunk. A read expands a whole chunk, which favours small ones, but
# each chunk learns its identifiers and numbers anew.
_CHUNK_BYTES = 1 << 20
# Shorter identifiers and numbers are left as plain text.
_SHORTEST_IDENTIFIER = 5
_FEWEST_DIGITS = 3
# The largest delta between numbers. A gene or a gap between genes is seldom longer, so numbers that
# are further apart are more likely unrelated.
_NEARBY = 30_000
# An identifier gains trust, up to _MOST_TRUST, when its number moves by no more than _SMALL_DELTA.
_SMALL_DELTA = 40
_MOST_TRUST = 8
# The most bytes of tokens that a sequence range or a match takes, beyond its residues. Other text
# at most doubles.
_MAX_RANGE_TOKEN_BYTES = 64
# `size` and `times` count the bytes written to the two outputs. `clock`, `origin` and `cursor`
# mirror the expander's state. The last two fields index the sequence ranges and the matches.
_STATE = row_type("size", "times", "clock", "origin", "cursor", "next_range", "next_match")
_MULTIPLIER = 0x1E3779B97F4A7C15
_LOWER_C = ord("c")
_DOT = ord(".")
_COMMA = ord(",")


class SequenceInfo(NamedTuple):
    """What is known about the sequence in a batch of text."""

    # Where the text has sequence, and the letters of its genes or proteins (see scan.py).
    ranges: SequenceRanges
    queries: Bytes
    # Where those genes or proteins were found in a genome.
    matches: Matches
    # Where each record of that genome starts.
    record_starts: Ints
    # The number of the file's own letters in earlier batches. Adding it to a place in that genome,
    # or among this batch's own letters, gives the place in the whole file's genome.
    shift: int


class _Out(NamedTuple):
    """The tokenizer's output for one chunk, and its state."""

    tokens: Bytes
    # The deltas between times of day. They are noise, which among the tokens would break every
    # repeat.
    times: Bytes
    state: Annotated[Rows, _STATE]
    recent: RecentValues


def tokenize(text: Bytes, size: int, sequence: SequenceInfo) -> Iterator[tuple[int, int, bytes]]:
    """Cut text[:size] into chunks, and yield the start, the stop and the tokens of each.

    `text` must have 8 spare bytes after `size`.
    """
    room = min(size, MAX_CHUNK_BYTES) + 64
    tokens = np.empty(
        3 * room + _MAX_RANGE_TOKEN_BYTES * (len(sequence.ranges) + len(sequence.matches)), np.uint8
    )
    out = _Out(
        tokens=tokens,
        times=np.empty(room, np.uint8),
        state=np.zeros(1, _STATE),
        recent=new_recent(),
    )
    start = 0
    while start < size:
        stop = _tokenize(text, start, size, sequence, out)
        count, times = out.state[["size", "times"]].item()
        parts = [tokens.data[:count], out.times.data[:times], times.to_bytes(3, "little")]
        yield start, stop, b"".join(parts)
        start = stop


@kernel
def _tokenize(text: Bytes, start: int, size: int, sequence: SequenceInfo, out: _Out) -> int:
    """Tokenize one chunk from `start`, and return where it stops: at a line end, if one is near."""
    state, at = out.state[0], start
    state.size = state.times = state.clock = state.origin = state.cursor = 0
    reset_recent(out.recent)
    while at < min(size, start + _CHUNK_BYTES):
        sequence_start = (
            sequence.ranges[state.next_range].start
            if state.next_range < len(sequence.ranges)
            else size
        )
        if at == sequence_start:
            at = _put_sequence(sequence, out)
            continue
        stop = min(sequence_start, start + _CHUNK_BYTES)
        while stop < min(sequence_start, at + _CHUNK_BYTES + 4096) and text[stop - 1] != LF:
            stop += 1
        _put_plain_text(text, at, stop, out)
        at = stop
    return at


@inline
def _put(out: _Out, byte: int) -> None:
    out.tokens[out.state[0].size] = byte
    out.state[0].size += 1


@inline
def _varint(buffer: Bytes, size: int, value: int) -> int:
    """Write a varint at buffer[size], and return the offset after it."""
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
    """Append text[start:stop] to the tokens. Up to 7 more bytes are read and overwritten."""
    size = out.state[0].size
    for done in range(0, stop - start, 8):
        store_word(out.tokens, size + done, load_word(text, start + done))
    out.state[0].size += stop - start


@helper
def _put_plain_text(text: Bytes, start: int, stop: int, out: _Out) -> None:
    """Tokenize text[start:stop], which holds no sequence.

    Only digits and bytes from 0x80 up need a closer look, so everything between them is copied in
    bulk.
    """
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
        while first > copied and BYTE_CLASSES[text[first - 1]] != OTHER:
            first -= 1
        only_digits = True
        while at < stop and BYTE_CLASSES[text[at]] != OTHER:
            only_digits &= BYTE_CLASSES[text[at]] == DIGIT
            at += 1
        if only_digits and at - digit == 2 and _is_clock(text, digit, stop):
            _put_verbatim(text, copied, digit, out)
            copied = at = _put_clock(text, digit, stop, out)
        # GenBank's tools write c1500-1000 for the other strand.
        elif only_digits and (first == digit or (first + 1 == digit and text[first] == _LOWER_C)):
            if _FEWEST_DIGITS <= at - digit <= MAX_DIGITS and text[digit] != ZERO:
                _put_verbatim(text, copied, digit, out)
                _put_decimal(text, digit, at, out)
                copied = at
        elif _SHORTEST_IDENTIFIER <= at - first <= MAX_IDENTIFIER_BYTES:
            _put_verbatim(text, copied, first, out)
            _put_identifier(text, first, at, out)
            copied = at
    _put_verbatim(text, copied, stop, out)


@inline
def _nearest(recent: RecentValues, value: int) -> tuple[int, int]:
    """Return the rank of the recent number that is nearest to `value`, and the delta from it."""
    best = 1 << 62
    for rank in range(RECENT_NUMBERS):
        best = min(best, abs(value - recent.numbers[rank]) * RECENT_NUMBERS + rank)
    return best & (RECENT_NUMBERS - 1), value - recent.numbers[best & (RECENT_NUMBERS - 1)]


@inline
def _put_near(out: _Out, rank: int, delta: int) -> None:
    """Put a number as a delta from the recent number at `rank`, and make it the most recent."""
    _put(out, (NEAR_NUMBER if delta else SAME_NUMBER) + rank)
    if delta:
        _put_varint(out, zigzag(delta))
    use_number(out.recent, RECENT_NUMBERS - 1 if delta else rank, out.recent.numbers[rank] + delta)


@helper
def _put_decimal(text: Bytes, start: int, stop: int, out: _Out) -> None:
    """Put the number text[start:stop]: as a delta if a recent one is near, and else spelt out."""
    value = value_of(text, start, stop)
    rank, delta = _nearest(out.recent, value)
    if abs(delta) < min(value, _NEARBY):
        _put_near(out, rank, delta)
    else:
        _put_verbatim(text, start, stop, out)
        _put(out, NEW_NUMBER)
        use_number(out.recent, RECENT_NUMBERS - 1, value)


@helper
def _put_identifier(text: Bytes, start: int, stop: int, out: _Out) -> None:
    """Put the identifier text[start:stop]: as a delta from a like one, or else spelt out."""
    recent = out.recent
    first, last = number_in(text, start, stop)
    affix_hash = (first - start) << 8 | stop - last
    for at in range(start, first):
        affix_hash = (affix_hash ^ widen(text[at])) * _MULTIPLIER
    for at in range(last, stop):
        affix_hash = (affix_hash ^ widen(text[at])) * _MULTIPLIER
    affix_hash |= 1
    rank = trust = 0
    while (
        rank < RECENT_IDENTIFIERS
        and recent.identifiers[recent.order[rank]].affix_hash != affix_hash
    ):
        rank += 1
    if rank < RECENT_IDENTIFIERS:
        identifier, value = recent.identifiers[recent.order[rank]], value_of(text, first, last)
        delta = value - identifier.value
        small = abs(delta) <= _SMALL_DELTA
        # An accession is best spelt out, since it recurs in other samples. A locus tag doesn't, and
        # is best given as a delta. Trust tells them apart, since only a locus tag counts in small
        # deltas.
        if delta == 0:
            trust = identifier.trust
        elif small:
            trust = min(identifier.trust + 1, _MOST_TRUST)
        else:
            trust = identifier.trust - 1
        if (small or trust > 0) and max(identifier.min_digits, digit_count(value)) == last - first:
            if delta == 0:
                _put(out, SAME_IDENTIFIER + rank)
            elif delta == 1:
                _put(out, NEXT_IDENTIFIER + rank)
            else:
                _put(out, NEAR_IDENTIFIER + rank)
                _put_varint(out, zigzag(delta))
            identifier.value, identifier.trust = value, trust
            use_identifier(recent, rank)
            return
        identifier.affix_hash = 0
    _put_verbatim(text, start, stop, out)
    _put(out, NEW_IDENTIFIER)
    learn_identifier(recent, RECENT_IDENTIFIERS - 1, text, start, stop)
    learnt = recent.identifiers[recent.order[0]]
    learnt.affix_hash, learnt.trust = affix_hash, max(trust, 0)


@inline
def _are_digits(text: Bytes, start: int, count: int) -> bool:
    digits = 0
    for at in range(start, start + count):
        digits += BYTE_CLASSES[text[at]] == DIGIT
    return digits == count


@helper
def _is_clock(text: Bytes, at: int, stop: int) -> bool:
    """Return whether the two digits at `at` start a valid time of the form HH:MM:SS."""
    if at + 8 > stop or text[at + 2] != COLON or text[at + 5] != COLON:
        return False
    if not _are_digits(text, at + 3, 2) or not _are_digits(text, at + 6, 2):
        return False
    return value_of(text, at, at + 2) < 24 and max(text[at + 3], text[at + 6]) < ZERO + 6


@helper
def _put_clock(text: Bytes, at: int, stop: int, out: _Out) -> int:
    """Put the time HH:MM:SS at `at`, with any milliseconds. Returns where it ends in the text."""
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
def _put_sequence(sequence: SequenceInfo, out: _Out) -> int:
    """Put the next sequence range, and return where it ends in the text."""
    state = out.state[0]
    sequence_range = sequence.ranges[state.next_range]
    state.next_range += 1
    if sequence_range.kind != GENE and sequence_range.first + sequence.shift != state.cursor:
        _put(out, SEEK)
        _put_varint(out, sequence_range.first + sequence.shift)
    if sequence_range.kind in (GENE, OWN_LETTERS):
        _put(out, WRAP)
        # Letters that fit on one line need no width. Writing 0 for all such keeps the tokens alike.
        unwrapped = sequence_range.count <= sequence_range.room
        _put_varint(out, 0 if unwrapped else sequence_range.room)
        _put_varint(out, 0 if unwrapped else sequence_range.width)
        _put_varint(out, zigzag(sequence_range.indent))
        _put_varint(out, sequence_range.line_end_bytes)
    if sequence_range.kind == GENE:
        _put_genes(sequence, sequence_range.first, sequence_range.first + sequence_range.count, out)
        return sequence_range.stop
    _put(out, sequence_range.kind)
    if sequence_range.kind != OWN_LETTERS:
        _put_varint(out, 2 * sequence_range.number + sequence_range.line_end_bytes - 1)
    _put_varint(out, sequence_range.count)
    state.cursor = sequence_range.first + sequence.shift + sequence_range.count
    return sequence_range.stop


@helper
def _put_genes(sequence: SequenceInfo, at: int, stop: int, out: _Out) -> None:
    """Put letters [at, stop) of the queries: matches as genome ranges, the rest verbatim."""
    state, matches = out.state[0], sequence.matches
    while at < stop:
        found = (
            min(stop, matches[state.next_match].first) if state.next_match < len(matches) else stop
        )
        if found > at:
            _put(out, RESIDUES)
            _put_varint(out, found - at)
            copy_bytes(out.tokens, state.size, sequence.queries, at, found - at)
            state.size += found - at
            at = found
            continue
        match = matches[state.next_match]
        state.next_match += 1
        low = match.genome_start + 1
        high = match.genome_start + match.count * bases_per_letter(match.transform)
        # If the text has just given the gene's coordinates, count from the start of the record as
        # it does. The gene's ends are then tiny deltas from recent numbers.
        starts = sequence.record_starts
        record = starts[last_at_most(starts, 0, len(starts), match.genome_start)]
        delta = max(
            abs(_nearest(out.recent, low - record)[1]), abs(_nearest(out.recent, high - record)[1])
        )
        if record + sequence.shift != state.origin and delta <= 6:
            _put(out, ORIGIN)
            _put_varint(out, zigzag(record + sequence.shift - state.origin))
            state.origin = record + sequence.shift
        _put(out, GENE)
        _put(out, match.transform)
        for place in (low, high):
            rank, delta = _nearest(out.recent, place + sequence.shift - state.origin)
            _put_near(out, rank, delta)
        at += match.count
