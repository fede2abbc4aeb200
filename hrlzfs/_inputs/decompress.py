"""Recognising compressed streams by content, and expanding them in bounded pieces."""

import bz2
import contextlib
import lzma
import re
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import zstandard
from isal import igzip_lib

from hrlzfs._inputs.chunks import CHUNK_BYTES, ChunkFile, OnIgnoredBytes, joined_chunks
from hrlzfs._inputs.errors import UnusableInputError

_MAGIC = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<xz>\xfd7zXZ\0)|(?P<bzip2>BZh[1-9](?:1AY&SY|\x17rE8P\x90))"
    # pzstd opens with a skippable frame.
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)"
)
_FEED_BYTES = 128 << 10
# Enough of a stream's start to know its kind.
_START_BYTES = 64
_PZSTD_FRAME_SIZE = b"\x50\x2a\x4d\x18\x04\0\0\0"
_GZIP_HAS_EXTRA = 4
_DAMAGE: Any = (OSError, igzip_lib.IsalError, lzma.LZMAError, zstandard.ZstdError)


def compression_of(head: bytes) -> str | None:
    found = _MAGIC.match(head)
    return found.lastgroup if found else None


def decompress(
    chunks: Iterator[bytes], compression: str, origin: str, ignored: OnIgnoredBytes
) -> Iterator[bytes]:
    """Yield a stream's decompressed chunks. Damage raises UnusableInputError, naming `origin`."""
    with reporting_damage(compression, origin):
        yield from joined_chunks(_expand_streams(ChunkFile(chunks), compression, ignored))


@contextlib.contextmanager
def reporting_damage(compression: str, origin: str) -> Iterator[None]:
    """Turn a decompressor's errors into UnusableInputError."""
    try:
        yield
    except EOFError as error:
        detail = f" ({error})" if error.args else ""
        raise UnusableInputError(origin, f"the {compression} data is cut off{detail}") from None
    except _DAMAGE as error:
        raise UnusableInputError(origin, f"the {compression} data is damaged ({error})") from None


def expand_stream(source: ChunkFile, decoder: Any, data: bytes = b"") -> Iterator[bytes]:
    """Expand one stream, which starts with `data`. The decoder keeps what it read too much."""
    while not decoder.eof:
        if not data and decoder.needs_input and not (data := source.read(_FEED_BYTES)):
            raise EOFError
        if expanded := decoder.decompress(data, CHUNK_BYTES):
            yield expanded
        data = b""


def _expand_streams(
    source: ChunkFile, compression: str, ignored: OnIgnoredBytes
) -> Iterator[bytes]:
    """Expand streams laid end to end.

    The libraries' own file objects won't do: lzma's and bz2's take a damaged later stream for
    the end of the file, zstandard's accepts a cut-off frame, and none knows bgzip's last block.
    """
    new_decoder, magic = _FORMATS[compression]
    data = b""
    inside_bgzip = frame_announced = False
    while data := _next_start(source, data):
        is_bgzip = compression == "gzip" and _is_bgzip_block(data)
        if inside_bgzip and not is_bgzip:
            break
        if not magic.startswith(data[: len(magic)]):
            count = len(data) + source.skip_rest()
            ignored(f"{count:,} byte{'s' * (count > 1)} after the {compression} data")
            return
        frame_announced = data.startswith(_PZSTD_FRAME_SIZE)
        decoder, empty = new_decoder(), True
        for expanded in expand_stream(source, decoder, data):
            empty = False
            yield expanded
        inside_bgzip, data = is_bgzip and not empty, decoder.unused_data
    if inside_bgzip:
        raise EOFError("bgzip's closing block is missing")
    if frame_announced:
        raise EOFError("pzstd's last frame is missing")


def _next_start(source: ChunkFile, data: bytes) -> bytes:
    """Read on to the next stream, and return at least its first _START_BYTES, or all that is left.

    Zeros are skipped, since xz and tape blocking pad streams with them.
    """
    while len(data := data.lstrip(b"\0")) < _START_BYTES and (more := source.read(_FEED_BYTES)):
        data += more
    return data


def _is_bgzip_block(start: bytes) -> bool:
    if len(start) < 16 or not start.startswith(b"\x1f\x8b") or not start[3] & _GZIP_HAS_EXTRA:
        return False
    at, stop = 12, min(12 + int.from_bytes(start[10:12], "little"), len(start))
    while at + 4 <= stop:
        field, size = struct.unpack_from("<2sH", start, at)
        if (field, size) == (b"BC", 2):
            return True
        at += 4 + size
    return False


class ZstdDecoder:
    """One zstd frame, behind the interface of lzma's decoder, which can bound its output."""

    # zstd expands at most 32,768-fold, so one step overshoots by at most 32 MB.
    _STEP_BYTES = 1024

    def __init__(self) -> None:
        # The largest window there is: genomes are often packed with --long=31.
        self._frame = zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj()
        self._input = memoryview(b"")
        self._output = bytearray()

    def decompress(self, data: bytes, max_length: int) -> bytes:
        self._input = self._input or memoryview(data)
        while self._input and len(self._output) < max_length and not self._frame.eof:
            self._output += self._frame.decompress(self._input[: self._STEP_BYTES])
            self._input = self._input[self._STEP_BYTES :]
        expanded = bytes(self._output[:max_length])
        del self._output[:max_length]
        return expanded

    @property
    def needs_input(self) -> bool:
        return not self._input and not self._output

    @property
    def eof(self) -> bool:
        return self._frame.eof and not self._output

    @property
    def unused_data(self) -> bytes:
        return self._frame.unused_data + self._input


class _Format(NamedTuple):
    new_decoder: Callable[[], Any]
    # zcat and bzcat ignore whatever follows a stream and starts otherwise. xz and zstd don't.
    magic: bytes = b""


_FORMATS = {
    "gzip": _Format(lambda: igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP), b"\x1f\x8b"),
    "bzip2": _Format(bz2.BZ2Decompressor, b"BZh"),
    "xz": _Format(lzma.LZMADecompressor),
    "zstd": _Format(ZstdDecoder),
}
