"""For --all: decides whether a compressed file is stored decompressed or as it is."""

import codecs
import functools
import os
import re
import stat
from collections.abc import Iterator

from hrlzfs._inputs.chunks import HEAD_BYTES, peek
from hrlzfs._inputs.content_types import detect_content_type
from hrlzfs._inputs.decompress import compression_of
from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._inputs.input_bytes import read_input
from hrlzfs._inputs.input_file import InputFile
from hrlzfs._inputs.metadata import ContentType
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.report import InputReport
from hrlzfs._inputs.sniff import (
    has_annotation_suffix,
    has_sequence_or_annotation_suffix,
)
from hrlzfs._inputs.tar import is_tar
from hrlzfs._inputs.unpack import CandidateFile, decompressed
from hrlzfs._inputs.zip import is_zip

_ANNOTATION_START = re.compile(
    rb"\s*(LOCUS  |ID   |##gff-version|#gtf-version|\S+ +Genetic Sequence Data Bank)"
    rb"|(#.*\n)*([^\t\n]+\t){3}\d+\t\d+\t[^\t\n]+\t[-+.?]\t[.012]\t"
)


def decompress_selectively(
    file: CandidateFile, bare_name: bytes, report: InputReport
) -> tuple[bytes, CandidateFile, bool]:
    """Decompress a file if it holds sequence or annotation, or a container that the user named.

    Returns the first bytes of the result, the result, and whether it was decompressed.
    """
    head, chunks = peek(file.chunks)
    is_named_as_sequence = has_sequence_or_annotation_suffix(bare_name)
    if not compression_of(head) and (head or not is_named_as_sequence):
        return head, file._replace(chunks=chunks), False
    rewindable, notices = _Rewindable(chunks), len(report.notices)
    try:
        inner_head, inner = decompressed(
            file._replace(chunks=rewindable.read_and_record()), bare_name, report
        )
        if _is_wanted(inner_head, bare_name, file.is_explicit):
            rewindable.stop_recording()
            return inner_head, inner, inner.layers > file.layers
    except UnusableInputError:
        if is_named_as_sequence or file.is_explicit:
            raise
    del report.notices[notices:]
    return head, file._replace(chunks=rewindable.replay()), False


def would_be_decompressed(path: str) -> bool:
    """Whether compression would come off the file at this path, if it were found in a folder."""
    status, name = os.stat(path), os.fsencode(os.path.basename(path))
    if not stat.S_ISREG(status.st_mode):
        return False
    input_file = InputFile(0, 0, path, name, path, status.st_size, status.st_mtime_ns)
    reopen = functools.partial(read_input, input_file)
    file = CandidateFile(input_file, (), name, path, 0, reopen(), reopen)
    try:
        return decompress_selectively(file, without_compression_suffix(name), InputReport())[2]
    except UnusableInputError:
        return False  # Storing the file will say why.


def _is_wanted(head: bytes, bare_name: bytes, is_explicit: bool) -> bool:
    if is_tar(head) or is_zip(head):
        return is_explicit
    content = detect_content_type(head, bare_name)
    start = head[:HEAD_BYTES].removeprefix(codecs.BOM_UTF8)
    is_annotation = has_annotation_suffix(bare_name) or _ANNOTATION_START.match(start)
    return content == ContentType.FASTA or (content == ContentType.TEXT and bool(is_annotation))


class _Rewindable:
    """Lets a stream be tried as compressed, and then be read from its start as it is."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._recorded: list[bytes] | None = []
        self._error: UnusableInputError | None = None

    def read_and_record(self) -> Iterator[bytes]:
        try:
            # Not `for`: closing this generator must leave the stream open.
            while chunk := next(self._chunks, b""):
                if self._recorded is not None:
                    self._recorded.append(chunk)
                yield chunk
        except UnusableInputError as error:
            self._error = error
            raise

    def stop_recording(self) -> None:
        self._recorded = None

    def replay(self) -> Iterator[bytes]:
        yield from self._recorded or ()
        if self._error:
            raise self._error
        yield from self._chunks
