"""Streams of bytes, held as iterators of non-empty chunks."""

import hashlib
import itertools
from collections.abc import Iterator

from hrlzfs._errors import InputError

CHUNK_BYTES = 4 << 20
HEAD_BYTES = 64 << 10


class ChangedError(InputError):
    """Ends the stream of a file that was written to after it was found."""


def peek(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """At least HEAD_BYTES from the start, or all there is, and the stream with them put back."""
    head = b""
    try:
        for chunk in chunks:
            head += chunk
            if len(head) >= HEAD_BYTES:
                break
    except ChangedError as error:
        # Only a file that is read on matters: a log in an input folder may well be growing.
        chunks = _raising(error)
    return head, itertools.chain([head] if head else [], chunks)


def _raising(error: Exception) -> Iterator[bytes]:
    yield from ()
    raise error


def digest_of(chunks: Iterator[bytes]) -> bytes:
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.digest()


class ChunkFile:
    """A stream as a file that only moves forwards, for libraries that want one."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._rest = memoryview(b"")
        self._position = 0

    def _take(self, size: int) -> Iterator[memoryview]:
        while size > 0:
            self._rest = self._rest or memoryview(next(self._chunks, b""))
            if not self._rest:
                return
            piece, self._rest = self._rest[:size], self._rest[size:]
            self._position += len(piece)
            size -= len(piece)
            yield piece

    def read(self, size: int) -> bytes:
        if size > 2 * CHUNK_BYTES:
            # Only a size taken from a damaged tar header is this large.
            raise ValueError(f"a header declares {size:,} bytes")
        return b"".join(self._take(size))

    def readinto(self, buffer: memoryview) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def tell(self) -> int:
        return self._position

    def seek(self, position: int) -> None:
        if position < self._position:
            raise ValueError("a header points backwards")
        for _ in self._take(position - self._position):
            pass

    def seekable(self) -> bool:
        return True
