"""What the writer and the reader of layout pages agree on.

A page holds the layouts of consecutive files as parallel byte streams. Headers are cut into
tokens, and each token is coded against the one at its place in the previous header, in streams
of that place's own: counters, lengths and file names then cost next to nothing.
"""

from typing import Annotated

from hrlzfs._kernels.arrays import Rows, row_type
from hrlzfs._kernels.kernel import inline

MAX_FIELDS = 32
MAX_DIGITS = 18
MAX_PAGE_FILES = 1024
ZERO_DIGIT = ord("0")

GROUP_COUNTS = 0
LETTER_COUNTS = 1
WIDTHS = 2
TERMINATORS = 3
STRING_BYTES = 4
# Token place t has its operations in stream FIRST_OPERATIONS + 2t and its numbers in the next.
FIRST_OPERATIONS = 5
SUBSTREAMS = FIRST_OPERATIONS + 2 * MAX_FIELDS

END = 0
SAME = 1
LETTER_COUNT = 2
STEM = 3
STRING = 4
VERBATIM = 5
DELTA = 6
# NUMBER + w: a number padded with zeros to w digits.
NUMBER = 8
# SMALL_STEP + zigzag(d): the previous number plus d.
SMALL_DELTA = 32

# Letter counts: none, as many as reach the next piece's end, or else the count plus one.
NO_LETTERS = 0
TO_PIECE_END = 1

# The field that a column had last. `kind` is STRING, NUMBER, STEM or LETTER_COUNT. For a STRING,
# `value` is the offset of its bytes and `length` their number. For a NUMBER, `value` is the number
# and `length` the fewest digits that it is written with.
FIELD = row_type("kind", "value", "length")
Fields = Annotated[Rows, FIELD]


def stem_of(name: bytes) -> bytes:
    """The part of a file's name that its headers are likely to repeat."""
    base = name.rpartition(b"/")[2]
    stem = base.rpartition(b".")[0] or base
    if b"%" not in stem:
        return stem
    from urllib.parse import unquote_to_bytes

    return unquote_to_bytes(stem)


@inline
def digit_count(value: int) -> int:
    count = 1
    while value >= 10:
        value //= 10
        count += 1
    return count
