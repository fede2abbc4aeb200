"""Recognising compressed streams by content, and expanding them in bounded pieces."""

import bz2
import lzma
import re
from collections.abc import Callable, Iterator
from typing import Any

import zstandard
from isal import igzip, isal_zlib

from hrlzfs._errors import InputError
from hrlzfs._inputs.chunks import CHUNK_BYTES, ChunkFile

_MAGIC = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<xz>\xfd7zXZ\0)|(?P<bzip2>BZh[1-9](?:1AY&SY|\x17rE8P\x90))"
    # pzstd opens with a skippable frame.
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)"
)
_FEED_BYTES = 128 << 10
_DAMAGE: Any = (OSError, isal_zlib.error, lzma.LZMAError, zstandard.ZstdError)


def compression_of(head: bytes) -> str | None:
    found = _MAGIC.match(head)
    return found.lastgroup if found else None


def decompress(chunks: Iterator[bytes], compression: str, origin: str) -> Iterator[bytes]:
    try:
        if compression == "gzip":
            yield from _gunzip(chunks)
        else:
            yield from _expand_streams(chunks, _DECODERS[compression])
    except EOFError:
        raise InputError(f"{origin}: the {compression} data is cut off") from None
    except _DAMAGE as error:
        raise InputError(f"{origin}: the {compression} data is damaged ({error})") from None


def _gunzip(chunks: Iterator[bytes]) -> Iterator[bytes]:
    source: Any = ChunkFile(chunks)
    with igzip.IGzipFile(fileobj=source, mode="rb") as file:
        while chunk := file.read(CHUNK_BYTES):
            yield chunk


def _expand_streams(chunks: Iterator[bytes], new_decoder: Callable[[], Any]) -> Iterator[bytes]:
    """Expand streams laid end to end.

    The libraries' own file objects won't do: lzma's and bz2's take a damaged later stream for
    the end of the file, and zstandard's accepts a cut-off frame.
    """
    source = ChunkFile(chunks)
    decoder = None
    while data := source.read(_FEED_BYTES):
        while data or (decoder is not None and not decoder.needs_input):
            if decoder is None:
                data = data.lstrip(b"\0")  # xz and tape blocking pad streams with zeros.
                if not data:
                    break
                decoder = new_decoder()
            if expanded := decoder.decompress(data, CHUNK_BYTES):
                yield expanded
            data = b""
            if decoder.eof:
                data, decoder = decoder.unused_data, None
    if decoder is not None:
        raise EOFError


class _ZstdDecoder:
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


_DECODERS: dict[str, Callable[[], Any]] = {
    "xz": lzma.LZMADecompressor,
    "bzip2": bz2.BZ2Decompressor,
    "zstd": _ZstdDecoder,
}
