"""Inputs that can be read only once, made readable again."""

import errno
import os
import select
import tempfile
from collections.abc import Iterator
from typing import IO

import zstandard

from hrlzfs._inputs.chunks import CHUNK_BYTES

STANDARD_INPUT = "-"
_WAIT_MILLISECONDS = 200
_PIPE_BYTES = 64 << 10
_QUICK_LEVEL = -1


class Pipe:
    """A pipe that can be read twice, since a compressed copy goes to a temporary file.

    A hard link, an updated member or a clash of IDs shows only later in a stream, and takes a
    second pass. Most streams have none, so a failure to keep the copy matters only then.
    """

    def __init__(self, path: str, scratch: str | None) -> None:
        self._path, self._scratch = path, scratch
        self._stream: Iterator[bytes] | None = None
        self._copy: IO[bytes] | None = None
        self._frames: list[tuple[int, int]] = []
        self._chunks_read = 0
        self._why_no_copy = ""

    def close(self) -> None:
        if self._copy:
            self._copy.close()

    @property
    def is_lost(self) -> bool:
        return bool(self._why_no_copy)

    def forget(self) -> None:
        """Keep no copy."""
        self._why_no_copy = self._why_no_copy or "none was kept"

    def chunks(self) -> Iterator[bytes]:
        """Yield the pipe's chunks from its first byte. Raises OSError."""
        self._stream = self._stream or read_pipe(self._path)
        index = 0
        while True:
            if index < self._chunks_read:
                yield self._replay(index)
            elif chunk := next(self._stream, b""):
                self._keep(chunk)
                yield chunk
            else:
                return
            index += 1

    def _keep(self, chunk: bytes) -> None:
        self._chunks_read += 1
        if self._why_no_copy:
            return
        try:
            self._copy = self._copy or tempfile.TemporaryFile(buffering=0, dir=self._scratch)  # noqa: SIM115
            frame, start = zstandard.compress(chunk, _QUICK_LEVEL), self._copy.tell()
            if self._copy.write(frame) < len(frame):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            self._frames.append((len(frame), start))
        except OSError as error:
            self._why_no_copy = str(error.strerror)
            self._frames.clear()
            self.close()

    def _replay(self, index: int) -> bytes:
        if self._copy is None or index >= len(self._frames):
            raise OSError(
                f"it must be read twice, and there is no copy of it ({self._why_no_copy})"
            )
        return zstandard.decompress(os.pread(self._copy.fileno(), *self._frames[index]))


def read_pipe(path: str) -> Iterator[bytes]:
    """Yield the chunks of a pipe, a file, or standard input if the path is `-`.

    It waits in short spells, because Python handles a signal only after the wait that it precedes.
    """
    descriptor = os.dup(0) if path == STANDARD_INPUT else os.open(path, os.O_RDONLY)
    try:
        waiter = select.poll()
        waiter.register(descriptor, select.POLLIN)
        chunk = bytearray()
        while True:
            if not waiter.poll(_WAIT_MILLISECONDS):
                continue
            piece = os.read(descriptor, min(CHUNK_BYTES - len(chunk), _PIPE_BYTES))
            chunk += piece
            if chunk and (not piece or len(chunk) == CHUNK_BYTES):
                yield bytes(chunk)
                chunk.clear()
            if not piece:
                return
    finally:
        os.close(descriptor)
