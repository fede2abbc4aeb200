"""Splits a series of FASTA files into letters and layouts, a few megabytes at a time.

The input is cut into *file slices*: a small file is one slice, and a large one is several. Slices
are gathered into batches, so that one kernel call serves many small files, and a large file never
has to fit in memory. layout.py explains the line groups that come out.
"""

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

# A batch is small enough to stay in the processor's cache from one kernel to the next.
_BATCH_BYTES = 1 << 21
_BATCH_SLICES = 1 << 12


@dataclass(slots=True)
class FileFacts:
    """What is known of a file to store. Its size and CRC-32 are added up as its bytes are read."""

    name: bytes
    # How messages refer to the input that the file came from.
    origin: str
    mtime_ns: int
    metadata: FileMetadata
    size: int = 0
    checksum: int = 0


class SplitBatch(NamedTuple):
    """Consecutive file slices, split. A file's size and checksum are final with its last slice."""

    # The file that each slice belongs to.
    files: list[FileFacts]
    slices: FileSlices
    line_groups: LineGroups
    text: Bytes
    # A buffer that the next batch overwrites. Its filled part ends at the last slice's
    # `letter_stop`.
    letters: Bytes


def split_lines(members: Iterable[UnpackedFile]) -> Iterator[SplitBatch]:
    """Split the files in turn, and yield the results in batches.

    Raises an InputError for a header line of more than MAX_HEADER_BYTES.
    """
    lines = _new_buffers(0, np.zeros(1, LINE_STATE))
    for files, rows, data in _gather_batches(members):
        if len(data) > len(lines.letters):
            # The buffers take 42 bytes of address space per input byte, so free the old ones first.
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
    """Return the letters of all of a file's records, joined and otherwise unchanged."""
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
    """Add each slice of a batch to its file's CRC-32.

    This is done for a whole batch at once, since each call of `crc32` gives up the GIL.
    """
    start = 0
    for facts, (stop, _) in zip(files, rows, strict=True):
        facts.checksum, start = crc32(data[start:stop], facts.checksum), stop


def _new_buffers(size: int, state: Rows) -> LineBuffers:
    # There could be a line group for every byte. Most of this is never touched, and takes no
    # memory.
    line_groups = scratch(size, LINE_GROUP)
    return LineBuffers(np.empty(size, np.uint8), scratch(size, np.uint8), line_groups, state)


def _gather_batches(
    members: Iterable[UnpackedFile],
) -> Iterator[tuple[list[FileFacts], list[tuple[int, int]], Bytes]]:
    """Yield batches of slices: their files, their `data_stop` and flags, and their bytes."""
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
    """Join buffers, and add the spare vector that the kernel may read."""
    return np.frombuffer(b"".join([*buffers, bytes(VECTOR_BYTES)]), np.uint8)


def _slices_of(
    member: UnpackedFile, facts: FileFacts
) -> Iterator[tuple[int, list[bytes | memoryview]]]:
    """Yield the flags and the buffers of each slice of a file, and add up its size in `facts`.

    Slices end at line ends, or inside a line that is too long to be a header. An empty file has
    one.
    """
    flags = STARTS_FILE
    pending = carried = b""
    inside_line = False
    for data in member.chunks:
        facts.size += len(data)
        # One buffer is always held back, so that the file's last one goes out uncut.
        if len(pending) < _BATCH_BYTES:
            pending += data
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
        carried, pending = pending[cut:], data
    if flags & STARTS_FILE:
        flags |= _line_end_flag(pending)
    yield flags, [carried, pending]


def _line_end_flag(start: bytes) -> int:
    """Return CR_ENDS_LINES if the start of a file has no LF, as in files from old Macs, else 0."""
    return CR_ENDS_LINES if b"\n" not in start else 0


def _long_header(facts: FileFacts) -> UnusableInputError:
    return UnusableInputError(
        facts.origin, f"a header line is longer than {MAX_HEADER_BYTES:,} bytes"
    )
