"""Chunks of files, and the zstd frames that hold them.

A *chunk* is about a megabyte of a file, as tokens or as it is. A *bundle* holds chunks end to
end, and may be compressed against the start of one other bundle, its *base*, which has none.
"""

import bisect
import functools
import itertools
import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple

import zstandard

from hrlzfs._archive.manifest import ChunkPageLocation
from hrlzfs._codec.checks import MalformedError, require
from hrlzfs._codec.columns import from_deltas, pack_columns, to_deltas, unpack_columns
from hrlzfs._limits import MAX_CHUNK_BYTES

MAX_BUNDLE_BYTES = 1 << 25
PAGE_CHUNKS = 4096
BASE_BYTES = 1 << 23
_WINDOW_LOG = 25
# The base's offset and size in the stream, and how many bytes of its content count. All 0 if none.
_HEADER = struct.Struct("<QII")
_WIDTHS = (3, 1, 7, 5, 4, 4)
_CACHED_PAGES = 16


class BundleLocation(NamedTuple):
    offset: int
    size: int


class Chunk(NamedTuple):
    # Of the file's bytes.
    size: int
    is_tokens: int
    bundle_offset: int
    bundle_size: int
    # In the bundle's content.
    start: int
    length: int

    @property
    def bundle(self) -> BundleLocation:
        return BundleLocation(self.bundle_offset, self.bundle_size)


def compress(content: bytes, level: int, base: bytes = b"") -> bytes:
    total = len(content) + len(base)
    parameters = zstandard.ZstdCompressionParameters.from_level(
        level, source_size=total, window_log=min(max(total.bit_length(), 10), _WINDOW_LOG)
    )
    compressor = zstandard.ZstdCompressor(dict_data=_prefix(base), compression_params=parameters)
    return compressor.compress(content)


def header(base: BundleLocation | None = None, base_bytes: int = 0) -> bytes:
    """What goes before a bundle's frame."""
    return _HEADER.pack(*(base or (0, 0)), base_bytes)


def base_of(bundle: bytes) -> BundleLocation | None:
    require(len(bundle) >= _HEADER.size, "a bundle is cut short")
    offset, size, _ = _HEADER.unpack_from(bundle)
    return BundleLocation(offset, size) if size else None


def decompress(
    bundle: bytes, base: memoryview, allocate: Callable[[int], memoryview]
) -> memoryview:
    """`base` is the content of its base, and `allocate(size)` gives room for its own."""
    base_bytes, frame = _HEADER.unpack_from(bundle)[2], memoryview(bundle)[_HEADER.size :]
    require(base_bytes <= len(base), "a bundle's base is too short")
    try:
        size = zstandard.frame_content_size(frame)
        require(0 < size <= MAX_BUNDLE_BYTES, "a bundle has an impossible size")
        content, decompressor = (
            allocate(size),
            zstandard.ZstdDecompressor(_prefix(base[:base_bytes])),
        )
        # Given the whole frame at once, zstd writes straight into the buffer.
        filled = decompressor.stream_reader(frame, read_size=len(frame)).readinto(content)
    except zstandard.ZstdError as error:
        raise MalformedError("a bundle can't be decompressed") from error
    require(filled == size, "a bundle is cut short")
    return content


def _prefix(base: bytes | memoryview) -> zstandard.ZstdCompressionDict | None:
    return zstandard.ZstdCompressionDict(base, zstandard.DICT_TYPE_RAWCONTENT) if base else None


def encode_chunk_page(chunks: Sequence[Chunk]) -> bytes:
    sizes, forms, offsets, bundle_sizes, starts, lengths = zip(*chunks, strict=True)
    ends = [0, *map(sum, zip(starts, lengths, strict=True))]
    # Most chunks follow the one before.
    moves = to_deltas(
        itertools.accumulate(start - end for start, end in zip(starts, ends, strict=False))
    )
    columns = [sizes, forms, to_deltas(offsets), to_deltas(bundle_sizes), moves, lengths]
    return pack_columns(b"", columns, _WIDTHS)


class ChunkTable:
    """All of an archive's chunks by number, decoded a page at a time."""

    def __init__(self, places: list[ChunkPageLocation], read: Callable[[int, int], bytes]) -> None:
        self._places, self._read = places, read
        self._bounds = list(itertools.accumulate((place.chunks for place in places), initial=0))
        self._page = functools.lru_cache(_CACHED_PAGES)(self._decode)

    def __len__(self) -> int:
        return self._bounds[-1]

    def range(self, first: int, count: int) -> list[Chunk]:
        require(first + count <= len(self), "it names a chunk that doesn't exist")
        found: list[Chunk] = []
        while len(found) < count:
            at = first + len(found)
            number = bisect.bisect_right(self._bounds, at) - 1
            row = at - self._bounds[number]
            found += self._page(number)[row : row + count - len(found)]
        return found

    def _decode(self, number: int) -> list[Chunk]:
        count, offset, size = self._places[number]
        _, columns = unpack_columns(self._read(offset, size), _WIDTHS, 1 << 20)
        require({*map(len, columns)} == {count}, "a page of chunks doesn't add up")
        sizes, forms, offsets, bundle_sizes, moves, lengths = columns
        require(0 < min(sizes) <= max(sizes) <= MAX_CHUNK_BYTES, "a chunk has an impossible size")
        starts = list(
            map(sum, zip(from_deltas(moves), itertools.accumulate([0, *lengths]), strict=False))
        )
        places = from_deltas(offsets), from_deltas(bundle_sizes)
        require(min(starts) >= 0 and max(forms) <= 1, "a chunk has an impossible place")
        return list(map(Chunk, sizes, forms, *places, starts, lengths))
