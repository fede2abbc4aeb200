"""Reading an input file's bytes as they are on disk."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from typing import IO

from hrlzfs._inputs.chunks import CHUNK_BYTES, ChangedError
from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._inputs.input_file import InputFile


def read_input(input_file: InputFile) -> Iterator[bytes]:
    """Yield a file's chunks. Raises ChangedError at the end if it changed after it was found."""
    if input_file.fault:
        raise UnusableInputError(input_file.origin, input_file.fault)
    if input_file.prepared:
        yield from input_file.prepared.chunks()
        return
    try:
        if input_file.pipe:
            yield from input_file.pipe.chunks()
            return
        descriptor = os.open(input_file.path, os.O_RDONLY)
        try:
            left = input_file.size
            while left and (chunk := os.read(descriptor, min(left, CHUNK_BYTES))):
                left -= len(chunk)
                yield chunk
            _check_unchanged(input_file, descriptor, left)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise _unreadable(input_file, error) from None


@contextlib.contextmanager
def open_seekable(input_file: InputFile, chunks: Iterator[bytes] | None) -> Iterator[IO[bytes]]:
    """Open an input file on disk, or if `chunks` are given, a temporary file that holds those."""
    try:
        with open(input_file.path, "rb") if chunks is None else tempfile.TemporaryFile() as file:
            if chunks is not None:
                file.writelines(chunks)
                file.flush()
            yield file
            if chunks is None:
                _check_unchanged(input_file, file.fileno(), 0)
    except OSError as error:
        raise _unreadable(input_file, error) from None


def _check_unchanged(input_file: InputFile, descriptor: int, missing_bytes: int) -> None:
    status = os.fstat(descriptor)
    if (
        missing_bytes
        or status.st_size != input_file.size
        or status.st_mtime_ns != input_file.mtime_ns
    ):
        raise ChangedError(input_file.origin, "the file changed while it was being read")


def _unreadable(input_file: InputFile, error: OSError) -> UnusableInputError:
    return UnusableInputError(input_file.origin, error.strerror or str(error))
