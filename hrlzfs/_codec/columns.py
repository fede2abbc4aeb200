"""Lists of byte strings and of integers as one zstd frame. Listing needs this, so no numpy."""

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
# The top levels crawl on large inputs and gain little there.
_LARGE_FRAME_BYTES = 1 << 18
_QUICK_LEVEL = 7
# Below this a string doesn't repay the cost of its own zstd block.
_OWN_BLOCK_BYTES = 96

assert sys.byteorder == "little", "hrlzfs runs only on little-endian processors"


def pack_strings(strings: Sequence[bytes], quickly: bool = False) -> bytes:
    """Strings differ in their statistics, so each gets a block, and with it a Huffman table."""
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
    """How many strings a frame says that it has, for telling its versions apart."""
    try:
        with zstandard.ZstdDecompressor().stream_reader(zstd_frame) as content:
            return int.from_bytes(content.read(4), "little")
    except zstandard.ZstdError:
        return 0


def to_byte_planes(values: Sequence[int], width: int) -> list[bytes]:
    """A column of integers in [0, 256**width) as `width` strings: low bytes first."""
    if not any(values):
        return [bytes(len(values))] + [b""] * (width - 1)
    raw = array("q", values).tobytes()
    planes = [raw[plane::8] for plane in range(8)]
    assert not any(plane.strip(b"\0") for plane in planes[width:]), "a column is too narrow"
    # An empty plane stands for zeros.
    return planes[:1] + [plane if plane.strip(b"\0") else b"" for plane in planes[1:width]]


def from_byte_planes(planes: Sequence[bytes]) -> "array[int]":
    count = len(planes[0])
    raw = bytearray(8 * count)
    for index, plane in enumerate(planes):
        if plane:
            require(len(plane) == count, "a column's planes differ in length")
            raw[index::8] = plane
    return array("q", raw)


def pack_columns(text: bytes, columns: Sequence[Sequence[int]], widths: Sequence[int]) -> bytes:
    planes = itertools.chain.from_iterable(map(to_byte_planes, columns, widths))
    return pack_strings([text, *planes])


def unpack_columns(
    zstd_frame: bytes, widths: Sequence[int], limit: int
) -> tuple[bytes, list["array[int]"]]:
    strings = unpack_strings(zstd_frame, 1 + sum(widths), limit)
    bounds = itertools.pairwise(itertools.accumulate(widths, initial=1))
    return strings[0], [from_byte_planes(strings[start:stop]) for start, stop in bounds]


def to_deltas(values: Iterable[int]) -> list[int]:
    """Each value's difference from the one before, with 0, -1, 1... as 0, 1, 2..."""
    column = list(values)
    return zigzag(map(operator.sub, column, [0, *column]))


def zigzag(deltas: Iterable[int]) -> list[int]:
    return [2 * delta if delta >= 0 else -2 * delta - 1 for delta in deltas]


def from_deltas(deltas: Iterable[int]) -> list[int]:
    return list(itertools.accumulate([(delta >> 1) ^ -(delta & 1) for delta in deltas]))
