"""Reads a "206 Partial Content" answer in any form that RFC 9110 allows.

A server may send less or more than was asked for, merge ranges, and change their order.
"""

import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import requests

PIECE_BYTES = 1 << 16
_CONTENT_RANGE = re.compile(r"\s*bytes[ =]\s*(\d{1,19})-(\d{1,19})/(\d{1,19}|\*)\s*", re.IGNORECASE)
_MOST_LINES_BETWEEN_PARTS = 100


class ContentRange(NamedTuple):
    start: int
    stop: int
    # The whole file's, or None if the server doesn't say.
    size: int | None


class Download:
    """A range of the file, and as much of its start as has come."""

    def __init__(self, start: int, stop: int) -> None:
        self.start, self.stop, self.data = start, stop, bytearray()

    @property
    def position(self) -> int:
        """The offset in the file of the first byte that is missing."""
        return self.start + len(self.data)

    @property
    def is_complete(self) -> bool:
        return self.position >= self.stop

    def take(self, offset: int, piece: bytes) -> None:
        """Keep whatever continues the data, of the file's bytes from `offset` on."""
        if offset <= self.position < self.stop:
            self.data += piece[self.position - offset : self.stop - offset]


def content_range(header: str) -> ContentRange | None:
    """None if the header's value is no valid range of bytes."""
    if not (found := _CONTENT_RANGE.fullmatch(header)):
        return None
    start, stop = int(found[1]), int(found[2]) + 1
    size = None if found[3] == "*" else int(found[3])
    return (
        ContentRange(start, stop, size)
        if start < stop <= (stop if size is None else size)
        else None
    )


def parts_of(response: requests.Response) -> Iterator[tuple[ContentRange, Iterator[bytes]]]:
    """Each part's range and its bytes, in pieces, which must be read before the next part.

    There are no parts if no range is named. The pieces raise EOFError if the body ends early.
    """
    body: Any = response.raw
    if span := content_range(response.headers.get("Content-Range", "")):
        yield span, _pieces(body, span)
        # Only a connection that was read to its end is used again.
        body.read(1)
    elif "multipart/" in response.headers.get("Content-Type", "").lower():
        body.auto_close = False
        body = io.BufferedReader(body, PIECE_BYTES)
        while span := _next_part(body):
            yield span, _pieces(body, span)


def _next_part(body: io.BufferedReader) -> ContentRange | None:
    """Read up to the next part's data. Its length is stated, so the boundary isn't needed."""
    span = None
    for _ in range(_MOST_LINES_BETWEEN_PARTS):
        line = body.readline(PIECE_BYTES).decode("latin-1")
        name, _, value = line.partition(":")
        if not line or (span and line.isspace()):
            return span
        if name.lower() == "content-range":
            span = content_range(value)
    return None


def _pieces(body: Any, span: ContentRange) -> Iterator[bytes]:
    left = span.stop - span.start
    while left:
        if not (piece := body.read(min(left, PIECE_BYTES))):
            raise EOFError
        left -= len(piece)
        yield piece
