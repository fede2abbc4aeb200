"""A file of records that only grows, and that a crash can cut only at a record's end.

A record is a line: a flag, the CRC-32 of the rest, and a JSON list. The flag `?` marks a last
record that counts only if something else has happened too. Zeros follow the last line.
"""

import contextlib
import json
import os
import zlib
from typing import Any

from hrlzfs._changes.files import flush, write_all
from hrlzfs._platform import allocate

Record = list[Any]

_SURE, _PENDING = b" ", b"?"
# Kept free after the records, so that files can still be removed from a full disk.
_RESERVE_BYTES = 1 << 16


class JournalError(Exception):
    """A whole line fails its checksum."""


class Journal:
    """Strings in records are bytes, written as Latin-1."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._last = self._end = 0

    def fileno(self) -> int:
        return self._descriptor

    def read(self) -> tuple[list[Record], bool]:
        """All the records, and whether the last is pending. Call this first."""
        with open(self._descriptor, "rb", closefd=False) as file:
            *lines, _ = file.read().partition(b"\0")[0].split(b"\n")
        records = []
        for number, line in enumerate(lines, 1):
            flags = (_SURE, _PENDING) if number == len(lines) else (_SURE,)
            if line[:1] not in flags or line[1:10] != _checksum(line[10:]):
                raise JournalError(f"line {number} is damaged")
            records.append(_as_bytes(json.loads(line[10:])))
            self._last, self._end = self._end, self._end + len(line) + 1
        return records, bool(lines) and lines[-1].startswith(_PENDING)

    def append(self, record: Record, pending: bool = False) -> None:
        text = json.dumps(record, default=lambda name: name.decode("latin-1")).encode()
        line = (_PENDING if pending else _SURE) + _checksum(text) + text + b"\n"
        try:
            write_all(self._descriptor, line, self._end)
            flush(self._descriptor)
        except OSError:
            self.trim()
            raise
        self._last, self._end = self._end, self._end + len(line)
        self._reserve()

    def confirm(self) -> None:
        """The pending record counts."""
        os.pwrite(self._descriptor, _SURE, self._last)
        self.sync()

    def withdraw(self) -> None:
        """The last record doesn't count."""
        self._end = self._last
        self.trim()
        self.sync()

    def clear(self) -> None:
        self._last = 0
        self.withdraw()

    def trim(self) -> None:
        """Drop what a crash or a failed write has left after the last record."""
        os.ftruncate(self._descriptor, self._end)
        self._reserve()

    def sync(self) -> None:
        os.fsync(self._descriptor)

    def _reserve(self) -> None:
        if os.fstat(self._descriptor).st_size < self._end + _RESERVE_BYTES // 2:
            with contextlib.suppress(OSError):
                allocate(self._descriptor, self._end, _RESERVE_BYTES)
                flush(self._descriptor)  # Or its failure would pass for the next record's.


def _checksum(text: bytes) -> bytes:
    return b"%08x " % zlib.crc32(text)


def _as_bytes(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_as_bytes, value))
    return value.encode("latin-1") if isinstance(value, str) else value
