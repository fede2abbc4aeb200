"""Streams of bytes, held as iterators of non-empty chunks."""

import hashlib
import itertools
from collections.abc import Callable, Iterator

from hrlzfs._inputs.errors import UnusableInputError

CHUNK_BYTES = 4 << 20
HEAD_BYTES = 64 << 10

# Starts a stream from its first byte.
Opener = Callable[[], Iterator[bytes]]
# Is called with a short description of any bytes that a format's usual reader ignores.
OnIgnoredBytes = Callable[[str], None]


class ChangedError(UnusableInputError):
    """Ends the stream of a file that was written to after it was found."""


def peek(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Return at least the first HEAD_BYTES, or all there is, and the whole stream again."""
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


def joined_chunks(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Join small pieces, such as bgzip's blocks, into chunks of at most CHUNK_BYTES."""
    held: list[bytes] = []
    size = 0
    for piece in pieces:
        if size and size + len(piece) > CHUNK_BYTES:
            yield b"".join(held)
            held, size = [], 0
        held.append(piece)
        size += len(piece)
    if size:
        yield b"".join(held)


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
        self.last_read = b""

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
        self.last_read = b"".join(self._take(size))
        return self.last_read

    def skip_rest(self) -> int:
        """Read to the end. Returns how many bytes that took, less the zeros that end them."""
        first = last = self._position
        while data := self.read(CHUNK_BYTES):
            if kept := len(data.rstrip(b"\0")):
                last = self._position - len(data) + kept
        return last - first

    def tell(self) -> int:
        return self._position

    def seek(self, position: int) -> None:
        if position < self._position:
            raise ValueError("a header points backwards")
        for _ in self._take(position - self._position):
            pass

    def seekable(self) -> bool:
        return True
