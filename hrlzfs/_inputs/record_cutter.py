"""Cutting a stream of FASTA at its headers, for --split-records."""

import codecs
import re
from collections.abc import Iterator

from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._limits import MAX_HEADER_BYTES

_HEADER = re.compile(rb">[ \t]*([^\r\n]*)")
_LINE_START = re.compile(rb"(?:\A(?:\xef\xbb\xbf)?|[\r\n])(?=>)")


def first_header(text: bytes) -> bytes | None:
    """The header that a RecordCutter would give first."""
    start = _LINE_START.search(text)
    header = start and _HEADER.match(text, start.end())
    return header[1].rstrip() if header else None


class RecordCutter:
    """Yields (header, chunks) for each record; the chunks, joined in order, are the whole stream.

    Text above the first header goes with the first record. A stream with no header is yielded
    whole, with None for its header.
    """

    def __init__(self, chunks: Iterator[bytes], origin: str) -> None:
        self._chunks = chunks
        self._origin = origin
        self._buffer = head = next(chunks, b"")
        self._line_end = ord("\r" if b"\n" not in head and b"\r" in head[:-1] else "\n")
        self._start = 0

    def __iter__(self) -> Iterator[tuple[bytes | None, Iterator[bytes]]]:
        header = self._first_header()
        if header < 0:
            yield None, iter([self._buffer] if self._buffer else [])
            return
        while self._buffer:
            line = self._header_line(header - self._start)
            chunks = self._record(line.end())
            yield line[1].rstrip(), chunks
            for _ in chunks:
                pass
            header = self._start

    def _first_header(self) -> int:
        if self._buffer.startswith((b">", codecs.BOM_UTF8 + b">")):
            return self._buffer.index(b">")
        while (header := self._next_header(1)) < 0 and self._extend():
            pass
        return header

    def _header_line(self, offset: int) -> re.Match[bytes]:
        while True:
            found = _HEADER.match(self._buffer, self._start + offset)
            assert found is not None
            if found.end() < len(self._buffer) or not self._extend():
                return found

    def _extend(self) -> bool:
        """Take in another chunk, when a header or what lies above it needs one."""
        chunk = next(self._chunks, b"")
        if not chunk:
            return False
        if len(self._buffer) - self._start > MAX_HEADER_BYTES:
            raise UnusableInputError(
                self._origin,
                f"a header, or the text above the first, is longer than {MAX_HEADER_BYTES:,} bytes",
            )
        self._buffer, self._start = self._buffer[self._start :] + chunk, 0
        return True

    def _next_header(self, start: int) -> int:
        """The first '>' from `start` on, which is at least 1, that opens a line."""
        # A search for one byte is many times faster than for two, and is nearly always enough.
        found = self._buffer.find(b">", start)
        if found < 0 or self._buffer[found - 1] == self._line_end:
            return found
        found = self._buffer.find(bytes([self._line_end]) + b">", found)
        return found + 1 if found >= 0 else -1

    def _record(self, search_from: int) -> Iterator[bytes]:
        while (stop := self._next_header(search_from)) < 0:
            line_ended = self._buffer[-1] == self._line_end
            yield self._buffer[self._start :]
            self._buffer, self._start, search_from = next(self._chunks, b""), 0, 1
            if not self._buffer or (line_ended and self._buffer.startswith(b">")):
                return
        yield self._buffer[self._start : stop]
        self._start = stop
