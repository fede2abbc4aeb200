"""What the tokenizer and the expander agree on: operations, and the state that they change.

Tokens are the text itself, except that whatever differs from sample to sample for no deep reason
is said relative to something nearby: a coordinate, a locus tag, a time of day, a protein.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Rows, row_type
from hrlzfs._kernels.bits import bit_length, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline

MAX_IDENTIFIER_BYTES = 64
MAX_DIGITS = 15
NUMBER_LIMIT = 10**MAX_DIGITS
RECENT_NUMBERS = 8
RECENT_IDENTIFIERS = 32
DAY_MILLISECONDS = 24 * 3600 * 1000

# A byte below 0x80 stands for itself.
ESCAPE = 0x80
NEW_IDENTIFIER = 0x81
NEW_NUMBER = 0x82
SECONDS = 0x83
MILLISECONDS = 0x84
ORIGIN = 0x85
WRAP = 0x86
RESIDUES = 0x87
GENE = 0x88
GENBANK_LINES = 0x89
EMBL_LINES = 0x8A
OWN_LETTERS = 0x8B
SEEK = 0x8C
# Each of these adds a rank among the recent numbers or words.
SAME_NUMBER = 0x90
NEAR_NUMBER = 0x98
SAME_IDENTIFIER = 0xA0
NEXT_IDENTIFIER = 0xC0
NEAR_IDENTIFIER = 0xE0

# How a GENE is spelt: a sum of these.
REVERSE = 1
TRANSLATED = 2
STARTS_WITH_M = 4
UPPER_CASE = 8

LINE_LETTERS = 60
GROUP_LETTERS = 10
GENBANK_MARGIN = 9
EMBL_MARGIN = 4
EMBL_COLUMNS = 80
SPACES = 0x2020202020202020
LF = ord("\n")
CR = ord("\r")
SPACE = ord(" ")
ZERO = ord("0")
NINE = ord("9")
COLON = ord(":")

OTHER = 0
LETTER = 1
DIGIT = 2
BYTE_CLASSES = np.zeros(256, np.uint8)
BYTE_CLASSES[list(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz_")] = LETTER
BYTE_CLASSES[list(b"0123456789")] = DIGIT

_POWERS = 10 ** np.arange(19)
_PAIRS = np.frombuffer(b"".join(b"%02d" % pair for pair in range(100)), np.uint16)

# A word is text[start:stop], with a number at [first, last) that is padded to `pad` digits.
# `stem` and `trust` are the tokenizer's: a hash of all but the number, and how well it counts.
IDENTIFIER = row_type(
    "start", "stop", "first", "last", "value", "min_digits", "affix_hash", "trust"
)


class RecentValues(NamedTuple):
    """Most recent first. All start as zeros, but `order`, which counts up."""

    numbers: Ints
    identifiers: Annotated[Rows, IDENTIFIER]
    # Indexes into `words`.
    order: Bytes


def new_recent() -> RecentValues:
    return RecentValues(
        np.zeros(RECENT_NUMBERS, np.int64),
        np.zeros(RECENT_IDENTIFIERS, IDENTIFIER),
        np.zeros(RECENT_IDENTIFIERS, np.uint8),
    )


@inline
def reset_recent(recent: RecentValues) -> None:
    recent.numbers[:] = 0
    for index in range(RECENT_IDENTIFIERS):
        recent.order[index] = index
        recent.identifiers[index].start = recent.identifiers[index].stop = recent.identifiers[
            index
        ].affix_hash = 0


@inline
def use_number(recent: RecentValues, rank: int, value: int) -> None:
    """Put a value first, in place of the one at `rank`."""
    for index in range(RECENT_NUMBERS - 1, 0, -1):
        recent.numbers[index] = (
            recent.numbers[index - 1] if index <= rank else recent.numbers[index]
        )
    recent.numbers[0] = value


@inline
def use_identifier(recent: RecentValues, rank: int) -> int:
    """Move a word to the front, and return its index."""
    chosen = recent.order[rank]
    while rank:
        recent.order[rank] = recent.order[rank - 1]
        rank -= 1
    recent.order[0] = chosen
    return widen(chosen)


@helper
def learn_identifier(recent: RecentValues, rank: int, text: Bytes, start: int, stop: int) -> bool:
    """Put text[start:stop] first, in place of the word at `rank`. False if it has no number."""
    first, last = number_in(text, start, stop)
    identifier = recent.identifiers[use_identifier(recent, rank)]
    identifier.start, identifier.stop, identifier.first, identifier.last = start, stop, first, last
    identifier.value = value_of(text, first, last)
    identifier.min_digits = last - first if first < last and text[first] == ZERO else 0
    return first < last


@inline
def number_in(text: Bytes, start: int, stop: int) -> tuple[int, int]:
    """The last digits of a word, up to MAX_DIGITS."""
    last = stop
    while last > start and BYTE_CLASSES[text[last - 1]] != DIGIT:
        last -= 1
    first = last
    while first > max(start, last - MAX_DIGITS) and BYTE_CLASSES[text[first - 1]] == DIGIT:
        first -= 1
    return first, last


@inline
def value_of(text: Bytes, first: int, last: int) -> int:
    value = 0
    for at in range(first, last):
        value = 10 * value + widen(text[at]) - ZERO
    return value


@inline
def digit_count(value: int) -> int:
    # 1233 / 4096 is just under log10(2).
    guess = min(bit_length(value) * 1233 >> 12, 18)
    return max(1, guess + int(value >= _POWERS[unsigned(guess)]))


@inline
def write_digits(text: Bytes, start: int, stop: int, value: int) -> None:
    """Fill [start, stop), with zeros in front."""
    rest = unsigned(value)
    while stop - start >= 2:
        stop -= 2
        pair = _PAIRS[rest % unsigned(100)]
        text[unsigned(stop)], text[unsigned(stop + 1)] = pair & 255, pair >> 8
        rest //= unsigned(100)
    if stop > start:
        text[unsigned(start)] = _PAIRS[rest % unsigned(100)] >> 8


@inline
def end_line(text: Bytes, at: int, line_end_bytes: int) -> int:
    text[at] = CR
    text[at + line_end_bytes - 1] = LF
    return at + line_end_bytes
