"""Splits a stream of FASTA files into bases and layout, a few megabytes at a time."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from isal.isal_zlib import crc32

from hrlzfs._fasta.layout import LAYOUT_ROW, Layout
from hrlzfs._fasta.line_groups import (
    CR_ENDS_LINES,
    FILE_SLICE,
    LINE_GROUP,
    LINE_STATE,
    STARTS_FILE,
    FileSlices,
    LineBuffers,
    LineGroups,
    cut_line_groups,
)
from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._inputs.metadata import FileMetadata
from hrlzfs._inputs.unpacked_file import UnpackedFile
from hrlzfs._kernels.arrays import Bytes, Rows, offsets, scratch
from hrlzfs._kernels.vectors import VECTOR_BYTES
from hrlzfs._limits import MAX_HEADER_BYTES

# Small enough to stay in the processor's cache between the kernels.
_BATCH_BYTES = 1 << 21
_BATCH_SLICES = 1 << 12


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
    slices: FileSlices
    line_groups: LineGroups
    text: Bytes
    # Valid only until the next batch is made.
    letters: Bytes


def split_lines(members: Iterable[UnpackedFile]) -> Iterator[SplitBatch]:
    lines = _new_buffers(0, np.zeros(1, LINE_STATE))
    for files, rows, data in _gather_batches(members):
        if len(data) > len(lines.letters):
            # They take 42 bytes of address space for each byte, so the old ones go first.
            state = lines.state
            del lines
            lines = _new_buffers(len(data) + min(len(data), _BATCH_BYTES // 4), state)
        _add_checksums(files, rows, data.data)
        slices = np.zeros(len(rows), FILE_SLICE)
        slices["data_stop"], slices["flags"] = zip(*rows, strict=True)
        cut_line_groups(data, slices, lines)
        line_groups = lines.line_groups[: slices["group_stop"][-1]].copy()
        too_long = np.flatnonzero(line_groups["header_bytes"] > MAX_HEADER_BYTES)
        if len(too_long):
            raise _long_header(files[slices["group_stop"].searchsorted(too_long[0], "right")])
        text = lines.text[: slices["text_stop"][-1]].copy()
        yield SplitBatch(
            files=files, slices=slices, line_groups=line_groups, text=text, letters=lines.letters
        )


def joined_letters(member: UnpackedFile) -> Bytes:
    """A file's sequence lines, joined and otherwise unchanged."""
    batches = split_lines([member])
    return np.concatenate([one.letters[: one.slices["letter_stop"][-1]].copy() for one in batches])


def split_whole(name: bytes, text: bytes) -> tuple[Layout, Bytes]:
    """Split the text of one FASTA file, given whole, into its layout and its letters."""
    (batch,) = split_lines([UnpackedFile(name, os.fsdecode(name), 0, iter([text]))])
    groups = batch.line_groups
    lines = -(-groups["letters"] // np.maximum(groups["width"], 1))
    terminator_bytes = groups["terminator"].copy().view(np.uint8).reshape(-1, 8)
    break_bytes = lines * np.count_nonzero(terminator_bytes, axis=1)
    table = np.zeros(len(groups) + 1, LAYOUT_ROW)
    table["text_start"] = offsets(groups["text_bytes"])
    table["letter_start"] = offsets(groups["letters"])
    table["byte_start"] = offsets(groups["text_bytes"] + groups["letters"] + break_bytes)
    table["width"][:-1] = groups["width"]
    table["terminator"][:-1] = groups["terminator"]
    return Layout(batch.text.tobytes(), table), batch.letters[: table["letter_start"][-1]]


def _add_checksums(files: list[FileFacts], rows: list[tuple[int, int]], data: memoryview) -> None:
    """All at once, since each gives up the GIL."""
    start = 0
    for facts, (stop, _) in zip(files, rows, strict=True):
        facts.checksum, start = crc32(data[start:stop], facts.checksum), stop


def _new_buffers(size: int, state: Rows) -> LineBuffers:
    # A stretch takes a byte or more, and often far more: most of this is never touched.
    line_groups = scratch(size, LINE_GROUP)
    return LineBuffers(np.empty(size, np.uint8), scratch(size, np.uint8), line_groups, state)


def _gather_batches(
    members: Iterable[UnpackedFile],
) -> Iterator[tuple[list[FileFacts], list[tuple[int, int]], Bytes]]:
    """Batches of portions: each one's file, each one's end and flags, and their bytes."""
    files: list[FileFacts] = []
    rows: list[tuple[int, int]] = []
    buffers: list[bytes | memoryview] = []
    size = 0
    for member in members:
        facts = FileFacts(member.name, member.origin, member.mtime_ns, member.metadata)
        for flags, file_slice in _slices_of(member, facts):
            if size >= _BATCH_BYTES or len(rows) == _BATCH_SLICES:
                yield files, rows, _padded(buffers)
                files, rows, buffers, size = [], [], [], 0
            buffers += file_slice
            size += sum(map(len, file_slice))
            files.append(facts)
            rows.append((size, flags))
    if rows:
        yield files, rows, _padded(buffers)


def _padded(buffers: list[bytes | memoryview]) -> Bytes:
    return np.frombuffer(b"".join([*buffers, bytes(VECTOR_BYTES)]), np.uint8)


def _slices_of(
    member: UnpackedFile, facts: FileFacts
) -> Iterator[tuple[int, list[bytes | memoryview]]]:
    """Cut a file at line ends, or inside a line too long to be a header. Yields at least once."""
    flags = STARTS_FILE
    pending = carried = b""
    inside_line = False
    for chunk in member.chunks:
        facts.size += len(chunk)
        # One chunk is held back, so that the last goes out whole.
        if len(pending) < _BATCH_BYTES:
            pending += chunk
            continue
        if flags & STARTS_FILE:
            flags |= _line_end_flag(pending)
        cut = 1 + max(pending.rfind(b"\n"), pending.rfind(b"\r") if flags & CR_ENDS_LINES else -1)
        continues_line = inside_line and cut == 0
        inside_line = len(pending) - cut > MAX_HEADER_BYTES
        if inside_line:
            line = pending[cut : cut + 4] if cut else (carried + pending[:4])[:4]
            if not continues_line and line.removeprefix(b"\xef\xbb\xbf").startswith(b">"):
                raise _long_header(facts)
            cut = len(pending)
        yield flags, [carried, memoryview(pending)[:cut]]
        flags &= ~STARTS_FILE
        carried, pending = pending[cut:], chunk
    if flags & STARTS_FILE:
        flags |= _line_end_flag(pending)
    yield flags, [carried, pending]


def _line_end_flag(start: bytes) -> int:
    """Old Mac files end their lines with CR alone."""
    return CR_ENDS_LINES if b"\n" not in start else 0


def _long_header(facts: FileFacts) -> UnusableInputError:
    return UnusableInputError(
        facts.origin, f"a header line is longer than {MAX_HEADER_BYTES:,} bytes"
    )
