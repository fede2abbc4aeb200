"""Taking the layers off a file until its content shows."""

import functools
import os
import stat
import zipfile
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hrlzfs._inputs.chunks import Ignored, Opener, peek
from hrlzfs._inputs.containers import ContainerMember, resolve_members
from hrlzfs._inputs.decompress import compression_of, decompress
from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._inputs.input_bytes import open_seekable
from hrlzfs._inputs.input_file import InputFile
from hrlzfs._inputs.names import (
    folder_of,
    promises_packing,
    promises_tar,
    without_compression_suffix,
)
from hrlzfs._inputs.report import (
    Alteration,
    AlteredFile,
    IndexPath,
    InputReport,
    Notice,
    NoticeKind,
)
from hrlzfs._inputs.sniff import (
    has_non_fasta_name,
    has_sequence_or_annotation_suffix,
    is_plainly_fasta,
    why_not_fasta,
)
from hrlzfs._inputs.tar import is_tar, tar_items
from hrlzfs._inputs.zip import is_zip, zip_items
from hrlzfs._limits import MAX_FILE_BYTES, MAX_LAYERS

_BROKEN_LINK = "it is a hard link to a file that isn't packed"
_Container = Callable[[Iterator[bytes], Ignored], Iterator[ContainerMember]]


class CandidateFile(NamedTuple):
    """A source, or something inside one."""

    source: InputFile
    index_path: IndexPath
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
    skip_reason: str | None = None
    # The names of its extended attributes.
    attributes: tuple[str, ...] = ()

    @property
    def is_explicit(self) -> bool:
        return self.source.is_explicit and not self.index_path

    @property
    def on_disk(self) -> bool:
        return not self.layers and not self.source.pipe


def decompressed(
    file: CandidateFile, bare_name: bytes, report: InputReport
) -> tuple[bytes, CandidateFile]:
    """The head of what lies under all compression, and that as a file."""
    wrapped = False
    while True:
        if file.layers > MAX_LAYERS:
            raise UnusableInputError(file.origin, f"it lies more than {MAX_LAYERS} layers deep")
        head, chunks = peek(file.chunks)
        if is_plainly_fasta(head, bare_name) or not (compression := compression_of(head)):
            break
        expanded = decompress(chunks, compression, file.origin, _ignoring(file, report))
        file, wrapped = _expanded(file, compression, expanded), True
    # A failed download leaves an empty file, whereas even an empty genome has bytes once packed.
    promised = promises_tar(bare_name) if wrapped else promises_packing(file.name)
    if not head and promised and not has_non_fasta_name(bare_name):
        raise UnusableInputError(file.origin, "it is cut off: the packed file is empty")
    return head, file._replace(chunks=chunks)


def container_members(
    head: bytes, file: CandidateFile, report: InputReport, whole: bool = False
) -> Iterator[CandidateFile] | None:
    """The files inside, if this is a tar file, or a zip file that the user named.

    With `whole`, a symbolic link to a file that is decompressed becomes a copy of that file.
    """
    if is_tar(head):
        return _files_in(file, functools.partial(_tar_items, file), report, whole)
    if file.is_explicit and (is_zip(head) or _extracts_itself(head, file)):
        return _files_in(file, functools.partial(_zip_items, file), report, whole)
    return None


def _expanded(file: CandidateFile, compression: str, chunks: Iterator[bytes]) -> CandidateFile:
    def reopen() -> Iterator[bytes]:
        return decompress(file.reopen(), compression, file.origin, _unheard)

    return file._replace(
        chunks=_bounded(chunks, file.origin), reopen=reopen, layers=file.layers + 1
    )


def _extracts_itself(head: bytes, file: CandidateFile) -> bool:
    unfit = file.on_disk and why_not_fasta(head, file.name, True) is not None
    return unfit and zipfile.is_zipfile(file.source.path)


def _tar_items(
    file: CandidateFile, chunks: Iterator[bytes], ignored: Ignored
) -> Iterator[ContainerMember]:
    return tar_items(chunks, file.origin, ignored)


def _zip_items(
    file: CandidateFile, chunks: Iterator[bytes], ignored: Ignored
) -> Iterator[ContainerMember]:
    with open_seekable(file.source, None if file.on_disk else chunks) as opened:
        yield from zip_items(opened, file.origin, ignored)


def _files_in(
    outer: CandidateFile, container: _Container, report: InputReport, whole: bool
) -> Iterator[CandidateFile]:
    def superseded(number: int) -> None:
        report.superseded.append((outer.source.number, (*outer.index_path, number)))

    @functools.cache
    def decompressed_names() -> set[bytes]:
        return {one.name for one in report.altered if one.how is Alteration.DECOMPRESSED}

    def loses_its_name(path: bytes) -> bool:
        bare = without_compression_suffix(path)
        return bare != path and (
            has_sequence_or_annotation_suffix(bare) or folder + path in decompressed_names()
        )

    folder = folder_of(outer.name)
    report.altered.append(AlteredFile(Alteration.UNPACKED, outer.name, outer.origin))
    items = container(outer.chunks, _ignoring(outer, report))
    again = lambda: container(outer.reopen(), _unheard)  # noqa: E731
    members = resolve_members(items, again, superseded, loses_its_name if whole else None)
    for number, item, reopen in members:
        name = folder + item.path + b"/" * bool(item.path and stat.S_ISDIR(item.mode))
        origin = f"{outer.origin}:{os.fsdecode(item.path)}"
        if item.hard_link_to is not None and item.chunks:
            report.altered.append(AlteredFile(Alteration.COPIED, name, origin))
        yield CandidateFile(
            outer.source,
            (*outer.index_path, number),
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
            raise UnusableInputError(origin, f"expands to more than {MAX_FILE_BYTES:,} bytes")
        yield chunk


def _ignoring(file: CandidateFile, report: InputReport) -> Ignored:
    return lambda what: report.notices.append(Notice(NoticeKind.IGNORED, file.origin, what))


def _unheard(_: str) -> None:
    """The first pass has reported it."""
