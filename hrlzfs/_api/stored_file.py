"""A stored file as a Python file object."""

import errno
import io
import os
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from hrlzfs._platform import temporary_file

_BUFFER_BYTES = 1 << 16
_COPY_BYTES = 1 << 22


class StoredFile(io.BufferedReader):
    """Read-only and seekable. `read(offset, size)` supplies the bytes.

    It is also path-like, because Biopython takes FASTA from a path but not from a binary file.
    The path leads to a temporary copy, made on demand and gone once this is closed.
    """

    def __init__(self, read: Callable[[int, int], bytes], size: int) -> None:
        self._read_at = read
        self._copy: IO[bytes] | None = None
        super().__init__(_Cursor(read, size), _BUFFER_BYTES)

    def __fspath__(self) -> str:
        if self.closed:
            raise ValueError("I/O operation on closed file")
        if self._copy is None:
            copy, self._copy_path = temporary_file()
            while chunk := self._read_at(copy.tell(), _COPY_BYTES):
                copy.write(chunk)
            copy.flush()
            self._copy = copy
        return self._copy_path

    def close(self) -> None:
        if self._copy is not None:
            self._copy.close()
        super().close()


class _Cursor(io.RawIOBase):
    mode = "rb"

    def __init__(self, read: Callable[[int, int], bytes], size: int) -> None:
        self._read_at = read
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        if whence not in origins or origins[whence] + offset < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._take(len(buffer))
        # numpy lets other threads run while it copies.
        np.frombuffer(buffer, np.uint8, len(data))[:] = np.frombuffer(data, np.uint8)
        return len(data)

    def readall(self) -> bytes:
        return self._take(self._size)

    def _take(self, size: int) -> bytes:
        data = self._read_at(self._position, size)
        self._position += len(data)
        return data
