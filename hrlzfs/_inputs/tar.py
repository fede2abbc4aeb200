"""Reading a tar file front to back, refusing one that is cut off or damaged."""

import collections
import contextlib
import os
import tarfile
import tempfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._inputs.chunks import CHUNK_BYTES, ChunkFile


class TarItem(NamedTuple):
    path: bytes
    mtime_ns: int
    chunks: Iterator[bytes] | None  # None for links and devices
    hard_link_to: bytes | None


def is_tar(head: bytes) -> bool:
    block = head[: tarfile.BLOCKSIZE]
    try:
        return b"\0" in block and bool(tarfile.TarInfo.frombuf(block, "latin-1", "strict"))
    except tarfile.HeaderError:
        return False


def tar_items(chunks: Iterator[bytes], origin: str) -> Iterator[TarItem]:
    """Everything but the folders. An item's chunks are valid until the next item is taken."""
    source: Any = ChunkFile(chunks)
    with _explained(origin), tarfile.TarFile(fileobj=source, tarinfo=_StrictHeader) as tar:
        while header := tar.next():
            tar.members.clear()  # type: ignore[attr-defined]  # It would keep every header.
            if not header.isdir():
                yield TarItem(
                    _path_below(header.name),
                    # A float of seconds is exact to the microsecond only.
                    round(header.mtime * 1e6) * 1000,
                    _content(tar, header, origin) if header.isreg() else None,
                    _path_below(header.linkname) if header.islnk() else None,
                )
        # Reading to the end also lets a decompressor check its checksum.
        while padding := source.read(CHUNK_BYTES):
            if padding.strip(b"\0"):
                raise tarfile.ReadError("more data follows its end")


def linked_contents(
    chunks: Iterator[bytes], origin: str, links: list[TarItem]
) -> Iterator[tuple[TarItem, Iterator[bytes]]]:
    """Each hard link with the content that it stands for, from a second pass over the tar file."""
    waiting = collections.defaultdict(list)
    for link in links:
        waiting[link.hard_link_to].append(link)
    for item in tar_items(chunks, origin):
        if item.chunks is not None and item.path in waiting:
            with tempfile.SpooledTemporaryFile(CHUNK_BYTES) as copy:
                for chunk in item.chunks:
                    copy.write(chunk)
                for link in waiting.pop(item.path):
                    copy.seek(0)
                    yield link, iter(lambda: copy.read(CHUNK_BYTES), b"")


class _StrictHeader(tarfile.TarInfo):
    """tarfile takes a missing or bad header for the end, which would drop files unnoticed."""

    @classmethod
    def fromtarfile(cls, tar: tarfile.TarFile) -> Any:
        try:
            return super().fromtarfile(tar)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":
                raise
            raise tarfile.ReadError(str(error)) from None


def _content(tar: tarfile.TarFile, header: tarfile.TarInfo, origin: str) -> Iterator[bytes]:
    with _explained(origin):
        file: Any = tar.extractfile(header)
        for start in range(0, header.size, CHUNK_BYTES):
            yield file.read(min(CHUNK_BYTES, header.size - start))


def _path_below(name: str) -> bytes:
    """Drop a leading `/` or `../`, as tar does when it unpacks."""
    return os.path.normpath(b"/" + os.fsencode(name)).lstrip(b"/")


@contextlib.contextmanager
def _explained(origin: str) -> Iterator[None]:
    try:
        yield
    except (tarfile.TarError, ValueError, OverflowError, IndexError, RecursionError) as error:
        raise InputError(f"{origin}: the tar file is cut off or damaged ({error})") from None
