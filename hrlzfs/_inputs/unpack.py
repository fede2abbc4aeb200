"""Taking compression and containers off a file until its content shows."""

import functools
import os
import stat
import zipfile
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hrlzfs._inputs.chunks import OnIgnoredBytes, Opener, peek
from hrlzfs._inputs.containers import ContainerMember, resolve_members
from hrlzfs._inputs.decompress import compression_of, decompress
from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._inputs.input_bytes import open_seekable
from hrlzfs._inputs.input_file import InputFile
from hrlzfs._inputs.names import (
    folder_of,
    has_packing_suffix,
    has_tar_suffix,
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
from hrlzfs._inputs.tar import is_tar, tar_members
from hrlzfs._inputs.zip import is_zip, zip_members
from hrlzfs._limits import MAX_FILE_BYTES, MAX_LAYERS

_BROKEN_LINK = "it is a hard link to a file that isn't packed"
_Container = Callable[[Iterator[bytes], OnIgnoredBytes], Iterator[ContainerMember]]


class CandidateFile(NamedTuple):
    """An input file, or a file inside one, that hasn't yet been recognised or filtered."""

    input_file: InputFile
    index_path: IndexPath
    # With any compression suffix.
    name: bytes
    origin: str
    mtime_ns: int
    chunks: Iterator[bytes]
    reopen: Opener
    # How many layers of compression and containers are around it.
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
        return self.input_file.is_explicit and not self.index_path

    @property
    def on_disk(self) -> bool:
        return not self.layers and not self.input_file.pipe


def decompressed(
    file: CandidateFile, bare_name: bytes, report: InputReport
) -> tuple[bytes, CandidateFile]:
    """Take all compression off a file. Returns the first bytes of the result, and the result."""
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
    is_named_as_packed = has_tar_suffix(bare_name) if wrapped else has_packing_suffix(file.name)
    if not head and is_named_as_packed and not has_non_fasta_name(bare_name):
        raise UnusableInputError(file.origin, "it is cut off: the packed file is empty")
    return head, file._replace(chunks=chunks)


def container_members(
    head: bytes, file: CandidateFile, report: InputReport, all_files: bool = False
) -> Iterator[CandidateFile] | None:
    """The files inside, if this is a tar file, or a zip file that the user named.

    With `all_files`, a symbolic link to a file that is decompressed becomes a copy of that file.
    """
    if is_tar(head):
        return _files_in(file, functools.partial(_tar_items, file), report, all_files)
    if file.is_explicit and (is_zip(head) or _is_self_extracting_zip(head, file)):
        return _files_in(file, functools.partial(_zip_items, file), report, all_files)
    return None


def _expanded(file: CandidateFile, compression: str, chunks: Iterator[bytes]) -> CandidateFile:
    def reopen() -> Iterator[bytes]:
        return decompress(file.reopen(), compression, file.origin, _say_nothing)

    return file._replace(
        chunks=_within_size_limit(chunks, file.origin), reopen=reopen, layers=file.layers + 1
    )


def _is_self_extracting_zip(head: bytes, file: CandidateFile) -> bool:
    unfit = file.on_disk and why_not_fasta(head, file.name, True) is not None
    return unfit and zipfile.is_zipfile(file.input_file.path)


def _tar_items(
    file: CandidateFile, chunks: Iterator[bytes], ignored: OnIgnoredBytes
) -> Iterator[ContainerMember]:
    return tar_members(chunks, file.origin, ignored)


def _zip_items(
    file: CandidateFile, chunks: Iterator[bytes], ignored: OnIgnoredBytes
) -> Iterator[ContainerMember]:
    with open_seekable(file.input_file, None if file.on_disk else chunks) as opened:
        yield from zip_members(opened, file.origin, ignored)


def _files_in(
    outer: CandidateFile, container: _Container, report: InputReport, all_files: bool
) -> Iterator[CandidateFile]:
    def superseded(number: int) -> None:
        report.superseded.append((outer.input_file.number, (*outer.index_path, number)))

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
    raw_members = container(outer.chunks, _ignoring(outer, report))
    again = lambda: container(outer.reopen(), _say_nothing)  # noqa: E731
    members = resolve_members(raw_members, again, superseded, loses_its_name if all_files else None)
    for number, member, reopen in members:
        name = folder + member.path + b"/" * bool(member.path and stat.S_ISDIR(member.mode))
        origin = f"{outer.origin}:{os.fsdecode(member.path)}"
        if member.hard_link_to is not None and member.chunks:
            report.altered.append(AlteredFile(Alteration.COPIED, name, origin))
        yield CandidateFile(
            outer.input_file,
            (*outer.index_path, number),
            name,
            origin,
            member.mtime_ns,
            _within_size_limit(member.chunks or iter(()), origin),
            reopen,
            outer.layers + 1,
            member.mode,
            member.target,
            _BROKEN_LINK if stat.S_ISREG(member.mode) and not member.chunks else None,
            member.attributes,
        )


def _within_size_limit(chunks: Iterator[bytes], origin: str) -> Iterator[bytes]:
    total = 0
    for chunk in chunks:
        total += len(chunk)
        if total > MAX_FILE_BYTES:
            raise UnusableInputError(origin, f"expands to more than {MAX_FILE_BYTES:,} bytes")
        yield chunk


def _ignoring(file: CandidateFile, report: InputReport) -> OnIgnoredBytes:
    return lambda what: report.notices.append(Notice(NoticeKind.IGNORED, file.origin, what))


def _say_nothing(_: str) -> None:
    """For a second pass over a file, whose ignored bytes the first pass has reported."""
