"""Reads regions in the notation of samtools, and prints their letters as `samtools faidx` does.

A region is ID, ID:START or ID:START-END, counted from 1 and including END. An ID that would be
ambiguous is written in braces, as {ID}.
"""

import os
import re
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

import numpy as np

from hrlzfs._errors import InputError, UnknownNameError

_POSITION = rb"\s*\+?(?=[,.]*\d)[\d,]{0,40}(?:\.\d{0,40})?(?:[kmg]|e[+-]?\d{1,2})?"
_RANGE = re.compile(rb"(%b)?(?:-(%b)?)?" % (_POSITION, _POSITION), re.IGNORECASE)
_BRACED = re.compile(rb"\{([^}]*)\}(?::(.*))?", re.DOTALL)
_EXPONENTS = str.maketrans({"k": "e3", "m": "e6", "g": "e9", ",": None})
_COMPLEMENT = bytes.maketrans(b"ACGTURYKMBVDHacgturykmbvdh", b"TGCAAYRMKVBHDtgcaayrmkvbhd")
_BATCH_LETTERS = 1 << 20


class Region(NamedTuple):
    """A range of one record, 0-based and half-open. A `stop` of None is the record's end."""

    record_id: bytes
    start: int
    stop: int | None


def parse_region(text: bytes, ids: Container[bytes]) -> Region:
    """Parse a region of one of the records in `ids`.

    An ID may contain colons, so the meaning of the text depends on which IDs there are. Raises
    UnknownNameError if the record isn't among them, and InputError if the region is malformed or
    ambiguous.
    """
    record_id, positions = _split(text, ids)
    if record_id not in ids:
        raise UnknownNameError(f"no record named {os.fsdecode(record_id)!r}")
    match = _RANGE.fullmatch(positions)
    if not match:
        raise InputError(f"{os.fsdecode(text)!r} is not a region; write ID, or ID:START-END")
    first, last = (_position(digits) for digits in match.groups())
    if match[1] and match[2] and not first:
        raise InputError(f"region {os.fsdecode(text)!r} starts at 0, but positions count from 1")
    if last and last < first:
        raise InputError(f"region {os.fsdecode(text)!r} ends before it starts")
    return Region(record_id, max(first - 1, 0), last or None)


def other_strand(letters: bytes) -> bytes:
    """Return the reverse complement, keeping the case. IUPAC codes are complemented too."""
    return letters.translate(_COMPLEMENT)[::-1]


def sequence_lines(
    letters: Callable[[int, int], bytes], start: int, stop: int, width: int, reverse: bool
) -> Iterator[bytes]:
    """Yield letters [start, stop) as lines of `width` letters, or as one line if `width` is 0.

    `letters(start, stop)` supplies them, a batch at a time. With `reverse`, the result is their
    reverse complement.
    """
    width = min(width or stop - start, stop - start)
    column = 0
    firsts = range(start, stop, _BATCH_LETTERS)
    for first in reversed(firsts) if reverse else firsts:
        batch = letters(first, min(first + _BATCH_LETTERS, stop))
        if reverse:
            batch = other_strand(batch)
        line_ends = np.arange(width - column, len(batch) + 1, width)
        yield np.insert(np.frombuffer(batch, np.uint8), line_ends, ord("\n")).tobytes()
        column = (column + len(batch)) % width
    if column:
        yield b"\n"


def _split(text: bytes, ids: Container[bytes]) -> tuple[bytes, bytes]:
    """Split a region into its ID and the text of its positions, which may be empty."""
    if braced := _BRACED.fullmatch(text):
        return braced[1], braced[2] or b""
    head, colon, positions = text.rpartition(b":")
    if not colon:
        return text, b""
    if text not in ids:
        return head, positions
    if head in ids:
        whole, part = b"{%b}" % text, b"{%b}:%b" % (head, positions)
        raise InputError(
            f"region {os.fsdecode(text)!r} is ambiguous; "
            f"write {os.fsdecode(whole)!r} or {os.fsdecode(part)!r}"
        )
    return text, b""


def _position(digits: bytes | None) -> int:
    """Parse a position such as 1500, 1,500, 1.5k or 1.5e3. A missing one gives 0."""
    if not digits or (digits.isdigit() and len(digits) < 100):
        return int(digits or 0)
    from decimal import Decimal

    return int(Decimal(digits.decode().lower().translate(_EXPONENTS)))
