"""Chunks of files, and the zstd frames that hold them.

A *chunk* is about a megabyte of a file, as tokens or as it is. A *bundle* holds chunks end to
end, and may be compressed against the start of one other bundle, its *base*, which has none.
"""

import bisect
import itertools
import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple

import zstandard

from hrlzfs._archive.manifest import ChunkPageLocation
from hrlzfs._codec.checks import MalformedError, require
from hrlzfs._codec.columns import from_deltas, pack_columns, to_deltas, unpack_columns
from hrlzfs._limits import MAX_CHUNK_BYTES
from hrlzfs._lru import CacheBudget, LruCache

MAX_BUNDLE_BYTES = 1 << 25
PAGE_CHUNKS = 4096
BASE_BYTES = 1 << 23
_WINDOW_LOG = 25
# The base's offset and size in the stream, and how many bytes of its content count. All 0 if none.
_HEADER = struct.Struct("<QII")
_WIDTHS = (3, 1, 7, 5, 4, 4)
_BYTES_PER_CHUNK = 250


class BundleLocation(NamedTuple):
    offset: int
    size: int


class Chunk(NamedTuple):
    # How many of the file's bytes it stands for.
    size: int
    is_tokens: int
    bundle_offset: int
    bundle_size: int
    # Its range in the bundle's decompressed content.
    start: int
    length: int

    @property
    def bundle(self) -> BundleLocation:
        return BundleLocation(self.bundle_offset, self.bundle_size)


def compress(content: bytes, level: int, base: bytes = b"") -> bytes:
    """Compress a bundle's content as one zstd frame, with `base` as the dictionary."""
    total = len(content) + len(base)
    parameters = zstandard.ZstdCompressionParameters.from_level(
        level, source_size=total, window_log=min(max(total.bit_length(), 10), _WINDOW_LOG)
    )
    compressor = zstandard.ZstdCompressor(dict_data=_prefix(base), compression_params=parameters)
    return compressor.compress(content)


def header(base: BundleLocation | None = None, base_bytes: int = 0) -> bytes:
    """The bytes that go before a bundle's frame, and name its base."""
    return _HEADER.pack(*(base or (0, 0)), base_bytes)


def base_of(bundle: bytes) -> BundleLocation | None:
    require(len(bundle) >= _HEADER.size, "a bundle is cut short")
    offset, size, _ = _HEADER.unpack_from(bundle)
    return BundleLocation(offset, size) if size else None


def decompress(
    bundle: bytes, base: memoryview, allocate: Callable[[int], memoryview]
) -> memoryview:
    """Decompress a bundle into the buffer that `allocate(size)` gives.

    `base` is the content of its base, or is empty.
    """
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
    sizes, are_tokens, offsets, bundle_sizes, starts, lengths = zip(*chunks, strict=True)
    ends = [0, *map(sum, zip(starts, lengths, strict=True))]
    # Most chunks follow the one before.
    moves = to_deltas(
        itertools.accumulate(start - end for start, end in zip(starts, ends, strict=False))
    )
    columns = [sizes, are_tokens, to_deltas(offsets), to_deltas(bundle_sizes), moves, lengths]
    return pack_columns(b"", columns, _WIDTHS)


class ChunkTable:
    """All of an archive's chunks by number, decoded a page at a time."""

    def __init__(
        self,
        locations: list[ChunkPageLocation],
        read: Callable[[int, int], bytes],
        budget: CacheBudget,
    ) -> None:
        self._locations, self._read = locations, read
        self._bounds = list(itertools.accumulate((place.chunks for place in locations), initial=0))
        self._pages: LruCache[list[Chunk]] = LruCache(
            budget, lambda page: _BYTES_PER_CHUNK * len(page), keep=2
        )

    def __len__(self) -> int:
        return self._bounds[-1]

    def range(self, first: int, count: int) -> list[Chunk]:
        require(first + count <= len(self), "it names a chunk that doesn't exist")
        found: list[Chunk] = []
        while len(found) < count:
            at = first + len(found)
            number = bisect.bisect_right(self._bounds, at) - 1
            row = at - self._bounds[number]
            page = self._pages.get_or_make(number, self._decode, number)
            found += page[row : row + count - len(found)]
        return found

    def _decode(self, number: int) -> list[Chunk]:
        count, offset, size = self._locations[number]
        _, columns = unpack_columns(self._read(offset, size), _WIDTHS, 1 << 20)
        require({*map(len, columns)} == {count}, "a page of chunks doesn't add up")
        sizes, are_tokens, offsets, bundle_sizes, moves, lengths = columns
        require(0 < min(sizes) <= max(sizes) <= MAX_CHUNK_BYTES, "a chunk has an impossible size")
        starts = list(
            map(sum, zip(from_deltas(moves), itertools.accumulate([0, *lengths]), strict=False))
        )
        locations = from_deltas(offsets), from_deltas(bundle_sizes)
        require(min(starts) >= 0 and max(are_tokens) <= 1, "a chunk has an impossible place")
        return list(map(Chunk, sizes, are_tokens, *locations, starts, lengths))
