"""An append-only file of records, of which a crash can lose only whole ones at the end.

A record is a line: a flag, the CRC-32 of the rest, and a JSON list. The flag is a blank, or `?` for
a *pending* record. Only the last record can be pending, and the caller decides whether it counts.
Zeros follow the last line.
"""

import contextlib
import json
import os
import zlib
from typing import Any

from hrlzfs._changes.descriptors import flush, write_all
from hrlzfs._platform import allocate

Record = list[Any]

_FINAL = b" "
_PENDING = b"?"
# Kept free after the records, so that files can still be removed from a full disk.
_RESERVE_BYTES = 1 << 16


class JournalError(Exception):
    """The journal is damaged, or has a record that this release doesn't know."""


class Journal:
    """An open journal. The strings in its records are bytes, which are written as Latin-1."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        # The offsets of the last record's start and end.
        self._last = self._end = 0

    def fileno(self) -> int:
        return self._descriptor

    def read(self) -> tuple[list[Record], bool]:
        """All the records, and whether the last is pending. Call this before any other method."""
        with open(self._descriptor, "rb", closefd=False) as file:
            *lines, _ = file.read().partition(b"\0")[0].split(b"\n")
        records = []
        for number, line in enumerate(lines, 1):
            flags = (_FINAL, _PENDING) if number == len(lines) else (_FINAL,)
            if line[:1] not in flags or line[1:10] != _checksum(line[10:]):
                raise JournalError(f"line {number} is damaged")
            records.append(_as_bytes(json.loads(line[10:])))
            self._last, self._end = self._end, self._end + len(line) + 1
        return records, bool(lines) and lines[-1].startswith(_PENDING)

    def append(self, record: Record, pending: bool = False) -> None:
        """Add a record, without syncing. If that raises OSError, the record isn't there."""
        text = json.dumps(record, default=lambda name: name.decode("latin-1")).encode()
        line = (_PENDING if pending else _FINAL) + _checksum(text) + text + b"\n"
        try:
            write_all(self._descriptor, line, self._end)
            flush(self._descriptor)
        except OSError:
            self.trim()
            raise
        self._last, self._end = self._end, self._end + len(line)
        self._reserve()

    def confirm(self) -> None:
        """Make the pending record final, and sync."""
        os.pwrite(self._descriptor, _FINAL, self._last)
        self.sync()

    def withdraw(self) -> None:
        """Remove the last record, and sync."""
        self._end = self._last
        self.trim()
        self.sync()

    def clear(self) -> None:
        """Remove all records, and sync."""
        self._last = 0
        self.withdraw()

    def trim(self) -> None:
        """Drop what a crash or a failed write has left after the last record."""
        os.ftruncate(self._descriptor, self._end)
        self._reserve()

    def sync(self) -> None:
        os.fsync(self._descriptor)

    def _reserve(self) -> None:
        """Keep some disk space allocated after the last record, if the disk has it."""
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
