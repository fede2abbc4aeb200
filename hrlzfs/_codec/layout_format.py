"""What the writer and the reader of layout pages agree on.

A page holds the layouts of consecutive files as parallel byte streams. Headers are cut into
tokens, and each token is coded against the one at its place in the previous header, in streams
of that place's own: counters, lengths and file names then cost next to nothing.
"""

from hrlzfs._kernels.kernel import inline

MAX_FIELDS = 32
MAX_DIGITS = 18
MAX_PAGE_FILES = 1024

GROUP_COUNTS, LETTER_COUNTS, WIDTHS, TERMINATORS, STRING_BYTES = range(5)
# Token place t has its operations in stream FIRST_OPERATIONS + 2t and its numbers in the next.
FIRST_OPERATIONS = 5
SUBSTREAMS = FIRST_OPERATIONS + 2 * MAX_FIELDS

END, SAME, LETTER_COUNT, STEM, STRING, VERBATIM, DELTA = range(7)
# NUMBER + w: a number padded with zeros to w digits.
NUMBER = 8
# SMALL_STEP + zigzag(d): the previous number plus d.
SMALL_DELTA = 32

# Letter counts: none, as many as reach the next piece's end, or else the count plus one.
NO_LETTERS, TO_PIECE_END = 0, 1

# Columns of a remembered token. A STRING has its start and size; a NUMBER, value and padding.
KIND, FIRST, SECOND = range(3)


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
