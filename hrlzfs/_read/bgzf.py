"""A file's text as BGZF, the blocked gzip that samtools can seek in.

The mount's blocks aren't compressed, so that any byte's place is known without reading the file.
"""

import itertools
import struct
from collections.abc import Callable, Iterable, Iterator

from isal import isal_zlib

from hrlzfs._inputs.chunks import ChunkFile

_TEXT_BYTES = 0xFF00
_START = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0"
_FRAMING_BYTES = len(_START) + 2 + 8
_STORED_HEADER = struct.Struct("<BHH")
_BLOCK_BYTES = _TEXT_BYTES + _FRAMING_BYTES + _STORED_HEADER.size
_RAW_DEFLATE = -15


def _block(text: bytes, deflated: bytes) -> bytes:
    size = struct.pack("<H", len(deflated) + _FRAMING_BYTES - 1)
    return b"".join([_START, size, deflated, struct.pack("<II", isal_zlib.crc32(text), len(text))])


def _stored_block(text: bytes) -> bytes:
    return _block(text, _STORED_HEADER.pack(1, len(text), len(text) ^ 0xFFFF) + text)


_LAST_BLOCK = _block(b"", b"\x03\0")


def stored_size(text_size: int) -> int:
    """The size of the uncompressed BGZF of a text of `text_size` bytes."""
    return (
        text_size + -(-text_size // _TEXT_BYTES) * (_BLOCK_BYTES - _TEXT_BYTES) + len(_LAST_BLOCK)
    )


def read_stored(read: Callable[[int, int], bytes], text_size: int, offset: int, size: int) -> bytes:
    """A range of a text's uncompressed BGZF. `read(offset, size)` reads the text itself."""
    first = min(offset // _BLOCK_BYTES, text_size // _TEXT_BYTES)
    stop = -(-(offset + size) // _BLOCK_BYTES)
    text = read(first * _TEXT_BYTES, (stop - first) * _TEXT_BYTES)
    blocks = [_stored_block(text[at : at + _TEXT_BYTES]) for at in range(0, len(text), _TEXT_BYTES)]
    skipped = offset - first * _BLOCK_BYTES
    return b"".join([*blocks, _LAST_BLOCK])[skipped : skipped + size]


def stored_blocks(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the blocks of the uncompressed BGZF of a text that comes in chunks."""
    source = ChunkFile(chunks)
    while text := source.read(_TEXT_BYTES):
        yield _stored_block(text)
    yield _LAST_BLOCK


def stored_index(text_size: int) -> bytes:
    """The .gzi of the uncompressed BGZF of a text of `text_size` bytes."""
    return index_of([_BLOCK_BYTES] * -(-text_size // _TEXT_BYTES))


def compressed_blocks(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the blocks of a text's compressed BGZF. The last is the empty one that ends it."""
    source = ChunkFile(chunks)
    while text := source.read(_TEXT_BYTES):
        deflated = isal_zlib.compress(text, 2, _RAW_DEFLATE)
        yield _block(text, deflated) if len(deflated) < len(text) else _stored_block(text)
    yield _LAST_BLOCK


def index_of(block_sizes: Iterable[int]) -> bytes:
    """The .gzi for blocks of these sizes, which don't include the empty last one.

    It says where each block but the first starts, in the file and in the text.
    """
    starts = list(itertools.accumulate(block_sizes))[:-1]
    pairs = zip(starts, itertools.count(_TEXT_BYTES, _TEXT_BYTES))
    return struct.pack(f"<{1 + 2 * len(starts)}Q", len(starts), *itertools.chain(*pairs))
