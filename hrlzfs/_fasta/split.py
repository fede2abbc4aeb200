"""Splits a stream of FASTA files into bases and layout, a few megabytes at a time."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from isal.isal_zlib import crc32

from hrlzfs._fasta import layout
from hrlzfs._fasta.line_groups import (
    CR_ENDS_LINES,
    DATA_STOP,
    FLAGS,
    HEADER_BYTES,
    LETTER_STOP,
    LETTERS,
    LINE_END,
    LINE_WIDTH,
    PORTION_COLUMNS,
    STARTS_FILE,
    STRETCH_COLUMNS,
    STRETCH_STOP,
    TEXT_BYTES,
    TEXT_STOP,
    Lines,
    cut_lines,
)
from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._inputs.metadata import FileMetadata
from hrlzfs._inputs.unpacked_file import UnpackedFile
from hrlzfs._kernels.arrays import Bytes, Ints, offsets, scratch, scratch_rows
from hrlzfs._kernels.vectors import VECTOR_BYTES
from hrlzfs._limits import MAX_HEADER_BYTES

# Small enough to stay in the processor's cache between the kernels.
_BATCH_BYTES = 1 << 21
_BATCH_PORTIONS = 1 << 12


@dataclass(slots=True)
class FileFacts:
    name: bytes
    origin: str
    mtime_ns: int
    metadata: FileMetadata
    size: int = 0
    checksum: int = 0


class SplitBatch(NamedTuple):
    """Consecutive portions of files. A file's size and checksum are final with its last."""

    files: list[FileFacts]
    # A row per portion; see line_groups.py.
    slices: Ints
    line_groups: Ints
    text: Bytes
    # Valid only until the next batch is made.
    letters: Bytes


def split_lines(members: Iterable[UnpackedFile]) -> Iterator[SplitBatch]:
    lines = _new_lines(0, np.zeros(2, np.int64))
    for files, rows, data in _gather(members):
        if len(data) > len(lines.letters):
            # They take 42 bytes of address space for each byte, so the old ones go first.
            state = lines.state
            del lines
            lines = _new_lines(len(data) + min(len(data), _BATCH_BYTES // 4), state)
        _add_checksums(files, rows, data.data)
        slices = np.zeros((len(rows), PORTION_COLUMNS), np.int64)
        slices[:, [DATA_STOP, FLAGS]] = rows
        cut_lines(data, slices, lines)
        line_groups = lines.line_groups[: slices[-1, STRETCH_STOP]].copy()
        for row in np.flatnonzero(line_groups[:, HEADER_BYTES] > MAX_HEADER_BYTES)[:1]:
            raise _long_header(files[slices[:, STRETCH_STOP].searchsorted(row, "right")])
        text = lines.text[: slices[-1, TEXT_STOP]].copy()
        yield SplitBatch(files, slices, line_groups, text, lines.letters)


def joined_letters(member: UnpackedFile) -> Bytes:
    """A file's sequence lines, joined and otherwise unchanged."""
    batches = split_lines([member])
    return np.concatenate([one.letters[: one.slices[-1, LETTER_STOP]].copy() for one in batches])


def split_whole(name: bytes, text: bytes) -> tuple[layout.Layout, Bytes]:
    """A file's layout and letters."""
    (batch,) = split_lines([UnpackedFile(name, os.fsdecode(name), 0, iter([text]))])
    rows, endings = batch.line_groups, batch.line_groups[:, LINE_END].copy().view(np.uint8)
    lines = -(-rows[:, LETTERS] // np.maximum(rows[:, LINE_WIDTH], 1))
    breaks = lines * np.count_nonzero(endings.reshape(-1, 8), axis=1)
    table = np.zeros((len(rows) + 1, layout.TERMINATOR + 1), np.int64)
    table[:, layout.TEXT_START] = offsets(rows[:, TEXT_BYTES])
    table[:, layout.LETTER_START] = offsets(rows[:, LETTERS])
    table[:, layout.BYTE_START] = offsets(rows[:, TEXT_BYTES] + rows[:, LETTERS] + breaks)
    table[:-1, [layout.WIDTH, layout.TERMINATOR]] = rows[:, [LINE_WIDTH, LINE_END]]
    return layout.Layout(batch.text.tobytes(), table), batch.letters[
        : table[-1, layout.LETTER_START]
    ]


def _add_checksums(files: list[FileFacts], rows: list[tuple[int, int]], data: memoryview) -> None:
    """All at once, since each gives up the GIL."""
    start = 0
    for facts, (stop, _) in zip(files, rows, strict=True):
        facts.checksum, start = crc32(data[start:stop], facts.checksum), stop


def _new_lines(size: int, state: Ints) -> Lines:
    # A stretch takes a byte or more, and often far more: most of this is never touched.
    line_groups = scratch_rows(size, STRETCH_COLUMNS)
    return Lines(np.empty(size, np.uint8), scratch(size, np.uint8), line_groups, state)


def _gather(
    members: Iterable[UnpackedFile],
) -> Iterator[tuple[list[FileFacts], list[tuple[int, int]], Bytes]]:
    """Batches of portions: each one's file, each one's end and flags, and their bytes."""
    files: list[FileFacts] = []
    rows: list[tuple[int, int]] = []
    pieces: list[bytes | memoryview] = []
    size = 0
    for member in members:
        facts = FileFacts(member.name, member.origin, member.mtime_ns, member.metadata)
        for flags, file_slice in _portions(member, facts):
            if size >= _BATCH_BYTES or len(rows) == _BATCH_PORTIONS:
                yield files, rows, _padded(pieces)
                files, rows, pieces, size = [], [], [], 0
            pieces += file_slice
            size += sum(map(len, file_slice))
            files.append(facts)
            rows.append((size, flags))
    if rows:
        yield files, rows, _padded(pieces)


def _padded(pieces: list[bytes | memoryview]) -> Bytes:
    return np.frombuffer(b"".join([*pieces, bytes(VECTOR_BYTES)]), np.uint8)


def _portions(
    member: UnpackedFile, facts: FileFacts
) -> Iterator[tuple[int, list[bytes | memoryview]]]:
    """Cut a file at line ends, or inside a line too long to be a header. Yields at least once."""
    flags = STARTS_FILE
    held = carried = b""
    inside_line = False
    for chunk in member.chunks:
        facts.size += len(chunk)
        # One chunk is held back, so that the last goes out whole.
        if len(held) < _BATCH_BYTES:
            held += chunk
            continue
        if flags & STARTS_FILE:
            flags |= _line_end_flag(held)
        cut = 1 + max(held.rfind(b"\n"), held.rfind(b"\r") if flags & CR_ENDS_LINES else -1)
        continues_line = inside_line and cut == 0
        inside_line = len(held) - cut > MAX_HEADER_BYTES
        if inside_line:
            line = held[cut : cut + 4] if cut else (carried + held[:4])[:4]
            if not continues_line and line.removeprefix(b"\xef\xbb\xbf").startswith(b">"):
                raise _long_header(facts)
            cut = len(held)
        yield flags, [carried, memoryview(held)[:cut]]
        flags &= ~STARTS_FILE
        carried, held = held[cut:], chunk
    yield flags | (_line_end_flag(held) if flags & STARTS_FILE else 0), [carried, held]


def _line_end_flag(start: bytes) -> int:
    """Old Mac files end their lines with CR alone."""
    return CR_ENDS_LINES if b"\n" not in start else 0


def _long_header(facts: FileFacts) -> UnusableInputError:
    return UnusableInputError(
        facts.origin, f"a header line is longer than {MAX_HEADER_BYTES:,} bytes"
    )
