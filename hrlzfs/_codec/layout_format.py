"""What the writer and the reader of layout pages share.

A layout page holds the layouts (see _fasta/layout.py) of consecutive files. Each kind of value goes
into its own byte string, a *substream*, and all of them into one zstd frame.

A header is cut into *fields*, which are strings and numbers, and a field's index in its header is
its *column*. Each field is coded against the last one in its column, in substreams that belong to
that column. Counters, lengths and file names in headers then cost next to nothing.
"""

from typing import Annotated

from hrlzfs._kernels.arrays import Rows, row_type
from hrlzfs._kernels.kernel import inline

MAX_FIELDS = 32
MAX_DIGITS = 18
MAX_PAGE_FILES = 1024
ZERO_DIGIT = ord("0")

# The substreams. The first has a value for each file, and the next three have values for line
# groups.
GROUP_COUNTS = 0
LETTER_COUNTS = 1
WIDTHS = 2
TERMINATORS = 3
STRING_BYTES = 4
# Column c has its operations in substream FIRST_OPERATIONS + 2 * c, and their varints in the next.
FIRST_OPERATIONS = 5
SUBSTREAMS = FIRST_OPERATIONS + 2 * MAX_FIELDS

# The operations that give a field. END ends the text, and SAME repeats the column's last field.
# LETTER_COUNT is the line group's number of letters, and STEM is the stem of the file's name.
# VERBATIM is a string that ends the text and isn't remembered. DELTA adds a varint to the column's
# last number.
END = 0
SAME = 1
LETTER_COUNT = 2
STEM = 3
STRING = 4
VERBATIM = 5
DELTA = 6
# NUMBER + w is a new number, padded with zeros to w digits.
NUMBER = 8
# SMALL_DELTA + zigzag(d) is the column's last number plus d.
SMALL_DELTA = 32

# Values in the substream of letter counts. TO_PIECE_END means all the letters up to the end of the
# record or of the node, whichever is first. Any other value is the count plus one.
NO_LETTERS = 0
TO_PIECE_END = 1

# The field that a column had last. `kind` is STRING, NUMBER, STEM or LETTER_COUNT. For a STRING,
# `value` is the offset of its bytes and `length` their number. For a NUMBER, `value` is the number
# and `length` the fewest digits that it is written with.
FIELD = row_type("kind", "value", "length")
Fields = Annotated[Rows, FIELD]


def stem_of(name: bytes) -> bytes:
    """Return the part of a file's name that its headers are likely to repeat.

    That is the name without its folders and its last suffix, and with percent escapes decoded.
    """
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
