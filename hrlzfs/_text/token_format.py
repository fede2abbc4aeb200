"""The operations and the state that the tokenizer and the expander share.

Tokens are the text itself, except that bytes from 0x80 up are operations. Those replace whatever
differs between samples for no deep reason, and give it relative to something nearby:

- A *number*, such as a coordinate, is a delta from one of the most recent numbers.
- An *identifier* is a run of letters, digits and underscores with a number in it, such as a locus
  tag. It is a recent identifier with a delta added to that number.
- A time of day is a delta from the last one.
- Sequence is a range of the file's genome, which a *transform* may reverse or translate.

"Tokens" in docs/format-text.md specifies each operation.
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

# The next byte stands for itself, even if it is 0x80 or more.
ESCAPE = 0x80
# Remember the identifier or the number that the plain bytes just before this have spelt out.
NEW_IDENTIFIER = 0x81
NEW_NUMBER = 0x82
# Write a time of day, without or with milliseconds.
SECONDS = 0x83
MILLISECONDS = 0x84
# Move the place in the genome from which the coordinates of genes are counted.
ORIGIN = 0x85
# Set the line width and the indent for the letters that follow.
WRAP = 0x86
# Write letters that are in the tokens themselves, because they weren't found in the genome.
RESIDUES = 0x87
# Write a range of the genome, transformed.
GENE = 0x88
# Write the genome's letters from the cursor on: as numbered lines of either kind, or just wrapped.
GENBANK_LINES = 0x89
EMBL_LINES = 0x8A
OWN_LETTERS = 0x8B
# Set the cursor.
SEEK = 0x8C
# Write a recent number or identifier, whose rank in its list is added to the operation. SAME writes
# it unchanged, NEXT adds 1 to it, and NEAR adds a varint.
SAME_NUMBER = 0x90
NEAR_NUMBER = 0x98
SAME_IDENTIFIER = 0xA0
NEXT_IDENTIFIER = 0xC0
NEAR_IDENTIFIER = 0xE0

# A gene's transform is a sum of these flags. REVERSE is the reverse complement. STARTS_WITH_M
# replaces the first letter with M, as alternative start codons need.
REVERSE = 1
TRANSLATED = 2
STARTS_WITH_M = 4
UPPER_CASE = 8

# The shape of the numbered lines of bases in GenBank and EMBL files.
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

# The classes of bytes. The underscore counts as a letter.
OTHER = 0
LETTER = 1
DIGIT = 2
BYTE_CLASSES = np.zeros(256, np.uint8)
BYTE_CLASSES[list(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz_")] = LETTER
BYTE_CLASSES[list(b"0123456789")] = DIGIT

_POWERS = 10 ** np.arange(19)
_PAIRS = np.frombuffer(b"".join(b"%02d" % pair for pair in range(100)), np.uint16)

# An identifier is text[start:stop]. Its number, `value`, is at [first, last), and is padded with
# zeros to `min_digits`. Only the tokenizer uses the other two fields: `affix_hash` is a hash of all
# but the number, and `trust` rises while the number behaves like a counter.
IDENTIFIER = row_type(
    "start", "stop", "first", "last", "value", "min_digits", "affix_hash", "trust"
)


class RecentValues(NamedTuple):
    """The numbers and identifiers that a chunk has used lately. Rank 0 is the most recent."""

    # In order of rank.
    numbers: Ints
    identifiers: Annotated[Rows, IDENTIFIER]
    # For each rank, an index into `identifiers`, so that moving one to the front copies only bytes.
    order: Bytes


def new_recent() -> RecentValues:
    return RecentValues(
        np.zeros(RECENT_NUMBERS, np.int64),
        np.zeros(RECENT_IDENTIFIERS, IDENTIFIER),
        np.zeros(RECENT_IDENTIFIERS, np.uint8),
    )


@inline
def reset_recent(recent: RecentValues) -> None:
    """Forget all numbers and identifiers, as at the start of a chunk."""
    recent.numbers[:] = 0
    for index in range(RECENT_IDENTIFIERS):
        recent.order[index] = index
        recent.identifiers[index].start = recent.identifiers[index].stop = recent.identifiers[
            index
        ].affix_hash = 0


@inline
def use_number(recent: RecentValues, rank: int, value: int) -> None:
    """Drop the number at `rank`, and put `value` at the front."""
    for index in range(RECENT_NUMBERS - 1, 0, -1):
        recent.numbers[index] = (
            recent.numbers[index - 1] if index <= rank else recent.numbers[index]
        )
    recent.numbers[0] = value


@inline
def use_identifier(recent: RecentValues, rank: int) -> int:
    """Move the identifier at `rank` to the front, and return its index in `recent.identifiers`."""
    chosen = recent.order[rank]
    while rank:
        recent.order[rank] = recent.order[rank - 1]
        rank -= 1
    recent.order[0] = chosen
    return widen(chosen)


@helper
def learn_identifier(recent: RecentValues, rank: int, text: Bytes, start: int, stop: int) -> bool:
    """Drop the identifier at `rank`, and put text[start:stop] at the front.

    Returns whether that text has a number in it, as an identifier must.
    """
    first, last = number_in(text, start, stop)
    identifier = recent.identifiers[use_identifier(recent, rank)]
    identifier.start, identifier.stop, identifier.first, identifier.last = start, stop, first, last
    identifier.value = value_of(text, first, last)
    identifier.min_digits = last - first if first < last and text[first] == ZERO else 0
    return first < last


@inline
def number_in(text: Bytes, start: int, stop: int) -> tuple[int, int]:
    """Return the range of the last run of digits in text[start:stop], or of its last MAX_DIGITS."""
    last = stop
    while last > start and BYTE_CLASSES[text[last - 1]] != DIGIT:
        last -= 1
    first = last
    while first > max(start, last - MAX_DIGITS) and BYTE_CLASSES[text[first - 1]] == DIGIT:
        first -= 1
    return first, last


@inline
def value_of(text: Bytes, first: int, last: int) -> int:
    """Return the number that the decimal digits text[first:last] spell."""
    value = 0
    for at in range(first, last):
        value = 10 * value + widen(text[at]) - ZERO
    return value


@inline
def digit_count(value: int) -> int:
    """Return the number of decimal digits in a non-negative value."""
    # 1233 / 4096 is just under log10(2).
    guess = min(bit_length(value) * 1233 >> 12, 18)
    return max(1, guess + int(value >= _POWERS[unsigned(guess)]))


@inline
def write_digits(text: Bytes, start: int, stop: int, value: int) -> None:
    """Write a number in decimal to text[start:stop], with zeros in front to fill the range."""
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
    """Write LF, or CRLF if `line_end_bytes` is 2, at `at`. Returns the offset after it."""
    text[at] = CR
    text[at + line_end_bytes - 1] = LF
    return at + line_end_bytes
