"""Unpacks a batch of input files into the files to store, and reports all else that they hold."""

import functools
import os
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from hrlzfs._inputs.chunks import peek
from hrlzfs._inputs.content_types import detect_content_type
from hrlzfs._inputs.errors import MOST_FAULTS, UnusableInputError
from hrlzfs._inputs.input_bytes import read_input
from hrlzfs._inputs.input_file import Decision, InputFile
from hrlzfs._inputs.metadata import NO_MODE, ContentType, FileMetadata
from hrlzfs._inputs.names import (
    check_name,
    folder_of,
    has_tar_suffix,
    identifier_of,
    is_surely_valid,
    record_file_name,
    without_compression_suffix,
)
from hrlzfs._inputs.options import InputOptions
from hrlzfs._inputs.patterns import GlobPatterns
from hrlzfs._inputs.record_cutter import RecordCutter
from hrlzfs._inputs.report import (
    Alteration,
    AlteredFile,
    FoundFile,
    InputFolder,
    InputReport,
    Notice,
    NoticeKind,
)
from hrlzfs._inputs.selective_decompression import decompress_selectively
from hrlzfs._inputs.small_files import read_small_files
from hrlzfs._inputs.sniff import (
    has_fasta_suffix,
    has_non_fasta_name,
    is_plainly_fasta,
    ought_to_be_fasta,
    starts_plainly,
    why_not_fasta,
)
from hrlzfs._inputs.text_encodings import head_as_utf8, to_utf8, wide_encoding
from hrlzfs._inputs.unpack import CandidateFile, container_members, decompressed
from hrlzfs._inputs.unpacked_file import UnpackedFile

Result = TypeVar("Result")
_REPORT_BYTES = _SMALL_BYTES = 1 << 20
_UNUSUAL_BITS = ~0o1777
# A folder's set-group-ID bit only says whose its new files are.
_FILE_BITS, _FOLDER_BITS = 0o1777, 0o3777
_DEFAULT_METADATA = FileMetadata()
_NOT_INCLUDED = "no --include matches it"
_SYMBOLIC_LINK = "it is a symbolic link, and only the link is packed"
_SPECIAL_FILE = "it is a device, a pipe or a socket"
_MAX_TARGET_BYTES = 4095
_SUPERSEDED = "a later member of the same name replaces it"


class InputBatch(NamedTuple):
    """Some input files, for one thread or one Dask task to read."""

    input_files: list[InputFile]
    options: InputOptions


class BatchReader:
    """One pass over a batch. It goes on after a bad input, to find the other bad ones too."""

    def __init__(self, batch: InputBatch, advance: Callable[[int], None] = lambda _: None) -> None:
        """`advance` is told now and then how many more bytes of the input files have been read."""
        self.report = InputReport()
        self._files = read_small_files(batch.input_files, self._is_small_fasta)
        self._split = batch.options.split_records
        self._include = GlobPatterns(batch.options.include, self.report.used_patterns)
        self._exclude = GlobPatterns(batch.options.exclude, self.report.used_patterns)
        self._advance, self._all_files = advance, batch.options.all_files
        self._has_filters = bool(self._split or self._include or self._exclude)
        self._raw_bytes = self._unreported_bytes = 0

    def feed(
        self, consume: Callable[[Iterator[UnpackedFile]], Result]
    ) -> tuple[Result, InputReport]:
        """Pass the unpacked files to `consume`. Its result is useless if the report has faults."""
        while True:
            try:
                result = consume(iter(self))
            except UnusableInputError as error:
                self._fault(error)
            else:
                self._advance(self._raw_bytes)
                return result, self.report

    def __iter__(self) -> Iterator[UnpackedFile]:
        """Yield the unpacked files, from the first input file that no earlier iteration began."""
        for input_file, data in self._files:
            if unpacked_file := self._small_fasta(input_file, data):
                yield unpacked_file
                continue
            reopen = functools.partial(read_input, input_file)
            where = input_file, (), input_file.name, input_file.origin, input_file.mtime_ns
            facts = (
                input_file.mode,
                input_file.targets[0],
                input_file.skip_reason,
                input_file.attributes,
            )
            yield from self._take(CandidateFile(*where, self._counted(reopen()), reopen, 0, *facts))

    def _is_small_fasta(self, input_file: InputFile) -> bool:
        return (
            0 < input_file.size <= _SMALL_BYTES
            and input_file.mode & _UNUSUAL_BITS == stat.S_IFREG
            and not (
                self._has_filters
                or input_file.overrides
                or input_file.prepared
                or input_file.attributes
            )
            and is_surely_valid(input_file.name)
            and has_fasta_suffix(input_file.name)
        )

    def _small_fasta(self, input_file: InputFile, data: bytes) -> UnpackedFile | None:
        """A short cut for most small files, which take longer to unpack than to read."""
        if not starts_plainly(data) or (self._all_files and b"\0" in data):
            return None
        name, size = input_file.name, input_file.size
        self.report.found_files.append(
            FoundFile(name, input_file.origin, input_file.number, (), None, None)
        )
        self._raw_bytes += size
        self._count(size)
        metadata = (
            FileMetadata(ContentType.FASTA, input_file.mode & _FILE_BITS)
            if self._all_files
            else _DEFAULT_METADATA
        )
        return UnpackedFile(name, input_file.origin, input_file.mtime_ns, iter([data]), metadata)

    def _take(self, file: CandidateFile) -> Iterator[UnpackedFile]:
        """Yield the files to store from one input file or member, or report why there are none."""
        is_folder, prepared = stat.S_ISDIR(file.mode), file.input_file.prepared
        if is_folder and not (prepared and prepared.metadata.mode == NO_MODE):
            mode = file.mode & _FOLDER_BITS
            self.report.folders.append(InputFolder(file.name, file.origin, file.mtime_ns, mode))
        if len(self.report.faults) > MOST_FAULTS:
            return
        if is_folder and not (self._all_files and file.name):
            self._notify_of_attributes(file)
            return
        name = file.name if prepared else without_compression_suffix(file.name)
        if self._overridden_name(file, name) is None or self._is_excluded(file, file.name, name):
            return
        included = not self._include or self._include.match(file.name, name) is not None
        try:
            if not included and not self._may_hold_files(file, name):
                self._skip(file, _NOT_INCLUDED)
            elif file.skip_reason:
                self._skip(file, file.skip_reason)
            elif prepared:
                yield from self._take_prepared(file, prepared.metadata.content_type, included)
            elif stat.S_ISREG(file.mode):
                yield from (self._take_any if self._all_files else self._take_fasta)(
                    file, name, included
                )
            elif self._all_files and included and (is_folder or stat.S_ISLNK(file.mode)):
                yield self._link_or_folder(file)
            else:
                self._skip(file, _SYMBOLIC_LINK if stat.S_ISLNK(file.mode) else _SPECIAL_FILE)
        except UnusableInputError as error:
            self._fault(error)

    def _take_fasta(
        self, file: CandidateFile, name: bytes, included: bool
    ) -> Iterator[UnpackedFile]:
        """Without --all: take off all compression and containers, and yield the FASTA inside."""
        layers = file.layers
        head, file = decompressed(file, name, self.report)
        if not is_plainly_fasta(head, name):
            if (inner := container_members(head, file, self.report)) is not None:
                return (unpacked_file for one in inner for unpacked_file in self._take(one))
            required = included and (file.is_explicit or ought_to_be_fasta(head, name))
            if reason := why_not_fasta(head_as_utf8(head), name, required):
                if required:
                    hint = "" if ought_to_be_fasta(head, name) else "; --all stores any file"
                    raise UnusableInputError(file.origin, f"not a FASTA file: {reason}{hint}")
                self._skip(file, reason)
                return iter(())
            if (encoding := wide_encoding(head)) and (included or self._split):
                file = file._replace(chunks=to_utf8(file.chunks, encoding, file.origin))
                self._notify(NoticeKind.CONVERTED, file, f"it is {encoding}")
                self._record_alteration(Alteration.CONVERTED, file)
        if included and not self._split and (file.layers > layers or name != file.name):
            self._record_alteration(Alteration.DECOMPRESSED, file)
        return self._unpacked_files(file, name, included, ContentType.FASTA, file.name[len(name) :])

    def _take_any(self, file: CandidateFile, name: bytes, included: bool) -> Iterator[UnpackedFile]:
        """With --all: yield the file, decompressed if it is sequence or annotation.

        A tar or zip file is unpacked only if the user named it.
        """
        if (file.input_file.overrides or {}).get(file.index_path) is Decision.AS_IT_IS:
            head, chunks = peek(file.chunks)
            file, unpacked = file._replace(chunks=chunks), False
        else:
            head, file, unpacked = decompress_selectively(file, name, self.report)
        if (
            file.is_explicit
            and (inner := container_members(head, file, self.report, all_files=True)) is not None
        ):
            return (unpacked_file for one in inner for unpacked_file in self._take(one))
        name, suffix = (name, file.name[len(name) :]) if unpacked else (file.name, None)
        content = detect_content_type(head, name)
        if unpacked and included and not (self._split and content == ContentType.FASTA):
            self._record_alteration(Alteration.DECOMPRESSED, file)
        return self._unpacked_files(file, name, included, content, suffix)

    def _take_prepared(
        self, file: CandidateFile, content: ContentType, included: bool
    ) -> Iterator[UnpackedFile]:
        """Yield a file that comes from an archive. It isn't decompressed or renamed again."""
        if content != ContentType.FASTA and not self._all_files:
            self._skip(
                file, "it is a symbolic link" if content == ContentType.LINK else "it isn't FASTA"
            )
            return iter(())
        if content == ContentType.TEXT:
            head, chunks = peek(file.chunks)
            file = file._replace(chunks=chunks)
            content = (
                ContentType.BINARY
                if detect_content_type(head, file.name) == ContentType.BINARY
                else content
            )
        return self._unpacked_files(file, file.name, included, content, None)

    def _unpacked_files(
        self,
        file: CandidateFile,
        name: bytes,
        included: bool,
        content: ContentType,
        suffix: bytes | None,
    ) -> Iterator[UnpackedFile]:
        if self._split and content == ContentType.FASTA:
            self._record_alteration(Alteration.SPLIT, file)
            self._notify_of_attributes(file)
            yield from self._records(file, name, included)
        elif not included:
            self._skip(file, _NOT_INCLUDED)
        else:
            if file.input_file.pipe and not file.index_path:
                file.input_file.pipe.forget()
            yield self._unpacked(file, name, content, suffix)

    def _link_or_folder(self, file: CandidateFile) -> UnpackedFile:
        if stat.S_ISDIR(file.mode):
            return self._unpacked(file._replace(chunks=iter(())), file.name, ContentType.FOLDER)
        if not 0 < len(file.target) <= _MAX_TARGET_BYTES or b"\0" in file.target:
            raise UnusableInputError(file.origin, "it is a symbolic link with an impossible target")
        if not file.index_path and file.target != file.input_file.targets[1]:
            self._notify(NoticeKind.RELINKED, file, f"it leads to {os.fsdecode(file.target)}")
        return self._unpacked(
            file._replace(chunks=iter([file.target])), file.name, ContentType.LINK
        )

    def _records(
        self, multi_fasta: CandidateFile, multi_fasta_name: bytes, included: bool
    ) -> Iterator[UnpackedFile]:
        """For --split-records: yield each record of a FASTA file as a file of its own."""
        for number, (header, chunks) in enumerate(
            RecordCutter(multi_fasta.chunks, multi_fasta.origin), 1
        ):
            name, origin = multi_fasta_name, multi_fasta.origin
            if header is not None:
                name = folder_of(multi_fasta_name) + record_file_name(identifier_of(header))
                origin = f"record {number} of {origin}"
            where = (
                multi_fasta.input_file,
                (*multi_fasta.index_path, number),
                name,
                origin,
                multi_fasta.mtime_ns,
            )
            file = CandidateFile(*where, chunks, multi_fasta.reopen, 0, multi_fasta.mode)
            new_name = self._overridden_name(file, name)
            if new_name is None or self._is_excluded(file, new_name, header=header):
                continue
            if not included and not self._include.match(new_name, header=header):
                self._skip(file, _NOT_INCLUDED)
            elif new_name != name:
                self._notify(NoticeKind.RENAMED, file, os.fsdecode(new_name))
                yield self._unpacked(file, new_name)
            else:
                says_more = header is not None and header != identifier_of(header)
                yield self._unpacked(file, name, header=header if says_more else None)

    def _may_hold_files(self, file: CandidateFile, name: bytes) -> bool:
        """Whether to open a file that no --include matches, for what one may match inside."""
        if name.endswith(b"/") or (
            has_tar_suffix(name) and (file.is_explicit or not self._all_files)
        ):
            return stat.S_ISREG(file.mode)
        if has_fasta_suffix(name):
            return self._split
        return (self._split or file.is_explicit) and not has_non_fasta_name(name)

    def _is_excluded(self, file: CandidateFile, *names: bytes, header: bytes | None = None) -> bool:
        if self._exclude and (glob := self._exclude.match(*names, header=header)):
            self._skip(file, f"--exclude {glob} matches it")
            return True
        return False

    def _overridden_name(self, file: CandidateFile, name: bytes) -> bytes | None:
        """The name to use, or None if an earlier pass has decided to leave the file out."""
        overrides = file.input_file.overrides
        override = overrides.get(file.index_path, name) if overrides else name
        if isinstance(override, bytes) or override is Decision.AS_IT_IS:
            return override if isinstance(override, bytes) else name
        if override is Decision.SUPERSEDED:
            self._skip(file, _SUPERSEDED)
        else:
            self._notify(NoticeKind.DUPLICATE, file, f"it is stored once, from {override}")
            self._notify_of_attributes(file)
            if name != file.name:
                self._record_alteration(Alteration.DECOMPRESSED, file)
        return None

    def _unpacked(
        self,
        file: CandidateFile,
        name: bytes,
        content: ContentType = ContentType.FASTA,
        suffix: bytes | None = None,
        header: bytes | None = None,
    ) -> UnpackedFile:
        check_name(name[:-1] if content == ContentType.FOLDER else name, file.origin)
        found_file = FoundFile(
            name, file.origin, file.input_file.number, file.index_path, header, suffix
        )
        self.report.found_files.append(found_file)
        self._notify_of_attributes(file)
        kept = _FOLDER_BITS if content == ContentType.FOLDER else _FILE_BITS
        if self._all_files and stat.S_IMODE(file.mode) & ~kept:
            self._notify(NoticeKind.UNPRIVILEGED, file, f"its mode is {stat.S_IMODE(file.mode):o}")
        metadata = FileMetadata(
            content, file.mode & kept if self._all_files else NO_MODE, suffix or b""
        )
        if prepared := file.input_file.prepared:
            # A record takes only the mode of its file.
            own = (
                FileMetadata(content, prepared.metadata.mode)
                if file.index_path
                else prepared.metadata
            )
            metadata = own._replace(content_type=content)
        return UnpackedFile(
            name, file.origin, file.mtime_ns, self._catching_faults(file.chunks), metadata
        )

    def _catching_faults(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Yield the chunks. A fault ends them early, and goes into the report."""
        try:
            for chunk in chunks:
                self._count(len(chunk))
                yield chunk
        except UnusableInputError as error:
            self._fault(error)

    def _count(self, size: int) -> None:
        self._unreported_bytes += size
        if self._unreported_bytes >= _REPORT_BYTES:
            self._advance(self._raw_bytes)
            self._raw_bytes = self._unreported_bytes = 0

    def _counted(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            self._raw_bytes += len(chunk)
            yield chunk

    def _fault(self, error: UnusableInputError) -> None:
        self.report.faults.setdefault(error.origin, str(error))

    def _notify(self, kind: NoticeKind, file: CandidateFile, text: str) -> None:
        self.report.notices.append(Notice(kind, file.origin, text))

    def _notify_of_attributes(self, file: CandidateFile) -> None:
        if file.attributes:
            self._notify(NoticeKind.ATTRIBUTES, file, f"it has {', '.join(file.attributes)}")

    def _record_alteration(self, how: Alteration, file: CandidateFile) -> None:
        self.report.altered.append(AlteredFile(how, file.name, file.origin))

    def _skip(self, file: CandidateFile, reason: str) -> None:
        if not stat.S_ISDIR(file.mode):
            self._notify(NoticeKind.SKIPPED, file, reason)
