"""Taking the layers off a file until its content shows."""

import functools
import os
import stat
import zipfile
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hrlzfs._inputs.account import Account, Alteration, Altered, Place, Remark, Topic
from hrlzfs._inputs.chunks import Ignored, Opener, peek
from hrlzfs._inputs.containers import Item, unlinked
from hrlzfs._inputs.decompress import compression_of, decompress
from hrlzfs._inputs.errors import UnusableError
from hrlzfs._inputs.input_file import Source
from hrlzfs._inputs.names import (
    folder_of,
    promises_packing,
    promises_tar,
    without_compression_suffix,
)
from hrlzfs._inputs.raw import seekable
from hrlzfs._inputs.sniff import (
    comes_back_decompressed,
    has_other_name,
    is_plainly_fasta,
    objection,
)
from hrlzfs._inputs.tar import is_tar, tar_items
from hrlzfs._inputs.zip import is_zip, zip_items
from hrlzfs._limits import MAX_FILE_BYTES, MAX_LAYERS

_BROKEN_LINK = "it is a hard link to a file that isn't packed"
_Container = Callable[[Iterator[bytes], Ignored], Iterator[Item]]


class File(NamedTuple):
    """A source, or something inside one."""

    source: Source
    place: Place
    # With any compression suffix.
    name: bytes
    origin: str
    mtime_ns: int
    chunks: Iterator[bytes]
    reopen: Opener
    # Of compression and containers around it.
    layers: int = 0
    # As stat gives it, with the type.
    mode: int = stat.S_IFREG | 0o644
    # Of a symbolic link.
    target: bytes = b""
    # Why it is passed over.
    excuse: str | None = None
    # The names of its extended attributes.
    attributes: tuple[str, ...] = ()

    @property
    def named(self) -> bool:
        return self.source.named and not self.place

    @property
    def on_disk(self) -> bool:
        return not self.layers and not self.source.pipe


def decompressed(file: File, bare_name: bytes, account: Account) -> tuple[bytes, File]:
    """The head of what lies under all compression, and that as a file."""
    wrapped = False
    while True:
        if file.layers > MAX_LAYERS:
            raise UnusableError(file.origin, f"it lies more than {MAX_LAYERS} layers deep")
        head, chunks = peek(file.chunks)
        if is_plainly_fasta(head, bare_name) or not (compression := compression_of(head)):
            break
        expanded = decompress(chunks, compression, file.origin, _ignoring(file, account))
        file, wrapped = _expanded(file, compression, expanded), True
    # A failed download leaves an empty file, whereas even an empty genome has bytes once packed.
    promised = promises_tar(bare_name) if wrapped else promises_packing(file.name)
    if not head and promised and not has_other_name(bare_name):
        raise UnusableError(file.origin, "it is cut off: the packed file is empty")
    return head, file._replace(chunks=chunks)


def contents(
    head: bytes, file: File, account: Account, whole: bool = False
) -> Iterator[File] | None:
    """The files inside, if this is a tar file, or a zip file that the user named.

    With `whole`, a symbolic link to a file that is decompressed becomes a copy of that file.
    """
    if is_tar(head):
        return _files_in(file, functools.partial(_tar_items, file), account, whole)
    if file.named and (is_zip(head) or _extracts_itself(head, file)):
        return _files_in(file, functools.partial(_zip_items, file), account, whole)
    return None


def _expanded(file: File, compression: str, chunks: Iterator[bytes]) -> File:
    def reopen() -> Iterator[bytes]:
        return decompress(file.reopen(), compression, file.origin, _unheard)

    return file._replace(
        chunks=_bounded(chunks, file.origin), reopen=reopen, layers=file.layers + 1
    )


def _extracts_itself(head: bytes, file: File) -> bool:
    unfit = file.on_disk and objection(head, file.name, True) is not None
    return unfit and zipfile.is_zipfile(file.source.path)


def _tar_items(file: File, chunks: Iterator[bytes], ignored: Ignored) -> Iterator[Item]:
    return tar_items(chunks, file.origin, ignored)


def _zip_items(file: File, chunks: Iterator[bytes], ignored: Ignored) -> Iterator[Item]:
    with seekable(file.source, None if file.on_disk else chunks) as opened:
        yield from zip_items(opened, file.origin, ignored)


def _files_in(outer: File, container: _Container, account: Account, whole: bool) -> Iterator[File]:
    def superseded(number: int) -> None:
        account.superseded.append((outer.source.number, (*outer.place, number)))

    @functools.cache
    def decompressed_names() -> set[bytes]:
        return {one.name for one in account.altered if one.how is Alteration.DECOMPRESSED}

    def loses_its_name(path: bytes) -> bool:
        bare = without_compression_suffix(path)
        return bare != path and (
            comes_back_decompressed(bare) or folder + path in decompressed_names()
        )

    folder = folder_of(outer.name)
    account.altered.append(Altered(Alteration.UNPACKED, outer.name, outer.origin))
    items = container(outer.chunks, _ignoring(outer, account))
    again = lambda: container(outer.reopen(), _unheard)  # noqa: E731
    members = unlinked(items, again, superseded, loses_its_name if whole else None)
    for number, item, reopen in members:
        name = folder + item.path + b"/" * bool(item.path and stat.S_ISDIR(item.mode))
        origin = f"{outer.origin}:{os.fsdecode(item.path)}"
        if item.hard_link_to is not None and item.chunks:
            account.altered.append(Altered(Alteration.COPIED, name, origin))
        yield File(
            outer.source,
            (*outer.place, number),
            name,
            origin,
            item.mtime_ns,
            _bounded(item.chunks or iter(()), origin),
            reopen,
            outer.layers + 1,
            item.mode,
            item.target,
            _BROKEN_LINK if stat.S_ISREG(item.mode) and not item.chunks else None,
            item.attributes,
        )


def _bounded(chunks: Iterator[bytes], origin: str) -> Iterator[bytes]:
    total = 0
    for chunk in chunks:
        total += len(chunk)
        if total > MAX_FILE_BYTES:
            raise UnusableError(origin, f"expands to more than {MAX_FILE_BYTES:,} bytes")
        yield chunk


def _ignoring(file: File, account: Account) -> Ignored:
    return lambda what: account.remarks.append(Remark(Topic.IGNORED, file.origin, what))


def _unheard(_: str) -> None:
    """The first pass has reported it."""
