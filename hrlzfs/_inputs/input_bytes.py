"""Reading a source's bytes as they are on disk."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from typing import IO

from hrlzfs._inputs.chunks import CHUNK_BYTES, ChangedError
from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._inputs.input_file import InputFile


def read_input(source: InputFile) -> Iterator[bytes]:
    """Raises at the end if the file is no longer the one that was found."""
    if source.fault:
        raise UnusableInputError(source.origin, source.fault)
    if source.prepared:
        yield from source.prepared.chunks()
        return
    try:
        if source.pipe:
            yield from source.pipe.chunks()
            return
        descriptor = os.open(source.path, os.O_RDONLY)
        try:
            left = source.size
            while left and (chunk := os.read(descriptor, min(left, CHUNK_BYTES))):
                left -= len(chunk)
                yield chunk
            _check_unchanged(source, descriptor, left)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise _unreadable(source, error) from None


@contextlib.contextmanager
def open_seekable(source: InputFile, chunks: Iterator[bytes] | None) -> Iterator[IO[bytes]]:
    """The source's file or, if `chunks` stand for it, a nameless copy of those."""
    try:
        with open(source.path, "rb") if chunks is None else tempfile.TemporaryFile() as file:
            if chunks is not None:
                file.writelines(chunks)
                file.flush()
            yield file
            if chunks is None:
                _check_unchanged(source, file.fileno(), 0)
    except OSError as error:
        raise _unreadable(source, error) from None


def _check_unchanged(source: InputFile, descriptor: int, missing_bytes: int) -> None:
    status = os.fstat(descriptor)
    if missing_bytes or status.st_size != source.size or status.st_mtime_ns != source.mtime_ns:
        raise ChangedError(source.origin, "the file changed while it was being read")


def _unreadable(source: InputFile, error: OSError) -> UnusableInputError:
    return UnusableInputError(source.origin, error.strerror or str(error))
