"""Packs lists of byte strings, and columns of integers, into one zstd frame.

The zstd frame holds the number of strings, the length of each, and then the strings. A column is
stored as its *byte planes*: one string with the lowest byte of every value, one with the next byte,
and so on, which compresses better than whole values do.

`hrlzfs ls` needs this module and must start quickly, so it doesn't import numpy.
"""

import itertools
import operator
import struct
import sys
from array import array
from collections.abc import Iterable, Sequence

import zstandard

from hrlzfs._codec.checks import MalformedError, require

MAX_FRAME_BYTES = 1 << 31
_LEVEL = 17
# zstd's top levels are very slow on inputs of this size, and gain little there.
_LARGE_FRAME_BYTES = 1 << 18
_QUICK_LEVEL = 7
# A string of fewer bytes doesn't repay the cost of its own zstd block.
_OWN_BLOCK_BYTES = 96

assert sys.byteorder == "little", "hrlzfs runs only on little-endian processors"


def pack_strings(strings: Sequence[bytes], quickly: bool = False) -> bytes:
    """Compress strings into one zstd frame, at a low level if `quickly` is true.

    The strings differ in their statistics, so each gets its own zstd block, and with that its own
    Huffman table.
    """
    strings_with_header = [
        struct.pack(f"<{len(strings) + 1}I", len(strings), *map(len, strings)),
        *strings,
    ]
    total = sum(map(len, strings_with_header))
    level = _QUICK_LEVEL if quickly or total >= _LARGE_FRAME_BYTES else _LEVEL
    zstd_frame = zstandard.ZstdCompressor(level).compressobj(total)
    output = []
    for string, following in itertools.pairwise([*strings_with_header, b""]):
        output.append(zstd_frame.compress(string))
        if max(len(string), len(following)) >= _OWN_BLOCK_BYTES:
            output.append(zstd_frame.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK))
    return b"".join([*output, zstd_frame.flush()])


def unpack_strings(zstd_frame: bytes, expected: int, limit: int = MAX_FRAME_BYTES) -> list[bytes]:
    """Return the strings of a zstd frame that `pack_strings` made.

    Raises MalformedError unless it holds `expected` strings, in at most `limit` bytes of content.
    """
    try:
        size = zstandard.frame_content_size(zstd_frame)
        require(4 * (expected + 1) <= size <= limit, "a frame has an impossible size")
        data = zstandard.ZstdDecompressor().decompress(zstd_frame)
    except zstandard.ZstdError as error:
        raise MalformedError("a frame can't be decompressed") from error
    count, *lengths = struct.unpack_from(f"<{expected + 1}I", data)
    bounds = list(itertools.accumulate(lengths, initial=4 * (expected + 1)))
    require(count == expected and bounds[-1] == len(data), "a frame's lengths don't add up")
    return [data[start:stop] for start, stop in itertools.pairwise(bounds)]


def count_strings(zstd_frame: bytes) -> int:
    """Return how many strings a zstd frame says that it holds, or 0 if it can't be read.

    This tells the formats of a section index apart.
    """
    try:
        with zstandard.ZstdDecompressor().stream_reader(zstd_frame) as content:
            return int.from_bytes(content.read(4), "little")
    except zstandard.ZstdError:
        return 0


def to_byte_planes(values: Sequence[int], width: int) -> list[bytes]:
    """Split integers in [0, 256**width) into `width` byte planes, lowest first."""
    if not any(values):
        return [bytes(len(values))] + [b""] * (width - 1)
    raw = array("q", values).tobytes()
    planes = [raw[plane::8] for plane in range(8)]
    assert not any(plane.strip(b"\0") for plane in planes[width:]), "a column is too narrow"
    # An empty plane stands for zeros.
    return planes[:1] + [plane if plane.strip(b"\0") else b"" for plane in planes[1:width]]


def from_byte_planes(planes: Sequence[bytes]) -> "array[int]":
    """Join byte planes into integers. Raises MalformedError if their lengths differ."""
    count = len(planes[0])
    raw = bytearray(8 * count)
    for index, plane in enumerate(planes):
        if plane:
            require(len(plane) == count, "a column's planes differ in length")
            raw[index::8] = plane
    return array("q", raw)


def pack_columns(
    text: bytes, columns: Sequence[Sequence[int]], widths: Sequence[int], quickly: bool = False
) -> bytes:
    """Compress one string and some columns, whose values take `widths` bytes, into a zstd frame."""
    planes = itertools.chain.from_iterable(map(to_byte_planes, columns, widths))
    return pack_strings([text, *planes], quickly)


def unpack_columns(
    zstd_frame: bytes, widths: Sequence[int], limit: int
) -> tuple[bytes, list["array[int]"]]:
    """Return the string and the columns of a zstd frame that `pack_columns` made.

    Raises MalformedError if it doesn't fit `widths`, or has more than `limit` bytes of content.
    """
    strings = unpack_strings(zstd_frame, 1 + sum(widths), limit)
    bounds = itertools.pairwise(itertools.accumulate(widths, initial=1))
    return strings[0], [from_byte_planes(strings[start:stop]) for start, stop in bounds]


def to_deltas(values: Iterable[int]) -> list[int]:
    """Return each value's difference from the one before it (0 for the first), zigzag-encoded."""
    column = list(values)
    return zigzag(map(operator.sub, column, [0, *column]))


def zigzag(deltas: Iterable[int]) -> list[int]:
    """Map 0, -1, 1, -2... to 0, 1, 2, 3..."""
    return [2 * delta if delta >= 0 else -2 * delta - 1 for delta in deltas]


def from_deltas(deltas: Iterable[int]) -> list[int]:
    """Return the values whose zigzag-encoded differences these are."""
    return list(itertools.accumulate([(delta >> 1) ^ -(delta & 1) for delta in deltas]))
