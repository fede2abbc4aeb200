"""From sources to the members to store, with an account of all else that they hold."""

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
    identifier_of,
    is_surely_valid,
    promises_tar,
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
from hrlzfs._inputs.small_files import with_contents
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
_USUAL_TRAITS = FileMetadata()
_NOT_INCLUDED = "no --include matches it"
_SYMBOLIC_LINK = "it is a symbolic link, and only the link is packed"
_SPECIAL_FILE = "it is a device, a pipe or a socket"
_MAX_TARGET_BYTES = 4095
_SUPERSEDED = "a later member of the same name replaces it"


class InputBatch(NamedTuple):
    """Some sources, for one thread or one Dask task to read."""

    sources: list[InputFile]
    options: InputOptions


class BatchReader:
    """One pass over an errand. It goes on after a fault, to find the others too."""

    def __init__(self, errand: InputBatch, advance: Callable[[int], None] = lambda _: None) -> None:
        """`advance` is told now and then how many more bytes of the sources are done."""
        self.report = InputReport()
        self._sources = with_contents(errand.sources, self._is_plain)
        self._split = errand.options.split_records
        self._include = GlobPatterns(errand.options.include, self.report.used_patterns)
        self._exclude = GlobPatterns(errand.options.exclude, self.report.used_patterns)
        self._advance, self._whole = advance, errand.options.all_files
        self._is_choosy = bool(self._split or self._include or self._exclude)
        self._raw_bytes = self._unreported_bytes = 0

    def feed(
        self, consume: Callable[[Iterator[UnpackedFile]], Result]
    ) -> tuple[Result, InputReport]:
        """The result is of no use if the account has faults."""
        while True:
            try:
                result = consume(iter(self))
            except UnusableInputError as error:
                self._fault(error)
            else:
                self._advance(self._raw_bytes)
                return result, self.report

    def __iter__(self) -> Iterator[UnpackedFile]:
        """Starts at the first source that no earlier iteration has begun."""
        for source, data in self._sources:
            if member := self._plain_member(source, data):
                yield member
                continue
            reopen = functools.partial(read_input, source)
            where = source, (), source.name, source.origin, source.mtime_ns
            facts = source.mode, source.targets[0], source.skip_reason, source.attributes
            yield from self._take(CandidateFile(*where, self._counted(reopen()), reopen, 0, *facts))

    def _is_plain(self, source: InputFile) -> bool:
        return (
            0 < source.size <= _SMALL_BYTES
            and source.mode & _UNUSUAL_BITS == stat.S_IFREG
            and not (self._is_choosy or source.overrides or source.prepared or source.attributes)
            and is_surely_valid(source.name)
            and has_fasta_suffix(source.name)
        )

    def _plain_member(self, source: InputFile, data: bytes) -> UnpackedFile | None:
        """A short cut for most small files, which take longer to unpack than to read."""
        if not starts_plainly(data) or (self._whole and b"\0" in data):
            return None
        name, size = source.name, source.size
        self.report.found_files.append(
            FoundFile(name, source.origin, source.number, (), None, None)
        )
        self._raw_bytes += size
        self._count(size)
        metadata = (
            FileMetadata(ContentType.FASTA, source.mode & _FILE_BITS)
            if self._whole
            else _USUAL_TRAITS
        )
        return UnpackedFile(name, source.origin, source.mtime_ns, iter([data]), metadata)

    def _take(self, file: CandidateFile) -> Iterator[UnpackedFile]:
        is_folder, prepared = stat.S_ISDIR(file.mode), file.source.prepared
        if is_folder and not (prepared and prepared.metadata.mode == NO_MODE):
            mode = file.mode & _FOLDER_BITS
            self.report.folders.append(InputFolder(file.name, file.origin, file.mtime_ns, mode))
        if len(self.report.faults) > MOST_FAULTS:
            return
        if is_folder and not (self._whole and file.name):
            self._remark_on_attributes(file)
            return
        name = file.name if prepared else without_compression_suffix(file.name)
        if self._edited(file, name) is None or self._is_excluded(file, file.name, name):
            return
        included = not self._include or self._include.match(file.name, name) is not None
        try:
            if not included and not self._may_hold_files(file, name):
                self._skip(file, _NOT_INCLUDED)
            elif file.skip_reason:
                self._skip(file, file.skip_reason)
            elif prepared:
                yield from self._take_held(file, prepared.metadata.content_type, included)
            elif stat.S_ISREG(file.mode):
                yield from (self._take_any if self._whole else self._take_fasta)(
                    file, name, included
                )
            elif self._whole and included and (is_folder or stat.S_ISLNK(file.mode)):
                yield self._link_or_folder(file)
            else:
                self._skip(file, _SYMBOLIC_LINK if stat.S_ISLNK(file.mode) else _SPECIAL_FILE)
        except UnusableInputError as error:
            self._fault(error)

    def _take_fasta(
        self, file: CandidateFile, name: bytes, included: bool
    ) -> Iterator[UnpackedFile]:
        layers = file.layers
        head, file = decompressed(file, name, self.report)
        if not is_plainly_fasta(head, name):
            if (inner := container_members(head, file, self.report)) is not None:
                return (member for one in inner for member in self._take(one))
            required = included and (file.is_explicit or ought_to_be_fasta(head, name))
            if reason := why_not_fasta(head_as_utf8(head), name, required):
                if required:
                    raise UnusableInputError(file.origin, f"not a FASTA file: {reason}")
                self._skip(file, reason)
                return iter(())
            if (encoding := wide_encoding(head)) and (included or self._split):
                file = file._replace(chunks=to_utf8(file.chunks, encoding, file.origin))
                self._remark(NoticeKind.CONVERTED, file, f"it is {encoding}")
                self._note(Alteration.CONVERTED, file)
        if included and not self._split and (file.layers > layers or name != file.name):
            self._note(Alteration.DECOMPRESSED, file)
        return self._members(file, name, included, ContentType.FASTA, file.name[len(name) :])

    def _take_any(self, file: CandidateFile, name: bytes, included: bool) -> Iterator[UnpackedFile]:
        if (file.source.overrides or {}).get(file.index_path) is Decision.AS_IT_IS:
            head, chunks = peek(file.chunks)
            file, unpacked = file._replace(chunks=chunks), False
        else:
            head, file, unpacked = decompress_selectively(file, name, self.report)
        if (
            file.is_explicit
            and (inner := container_members(head, file, self.report, whole=True)) is not None
        ):
            return (member for one in inner for member in self._take(one))
        name, suffix = (name, file.name[len(name) :]) if unpacked else (file.name, None)
        content = detect_content_type(head, name)
        if unpacked and included and not (self._split and content == ContentType.FASTA):
            self._note(Alteration.DECOMPRESSED, file)
        return self._members(file, name, included, content, suffix)

    def _take_held(
        self, file: CandidateFile, content: ContentType, included: bool
    ) -> Iterator[UnpackedFile]:
        """Nothing is unpacked or judged again."""
        if content != ContentType.FASTA and not self._whole:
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
        return self._members(file, file.name, included, content, None)

    def _members(
        self,
        file: CandidateFile,
        name: bytes,
        included: bool,
        content: ContentType,
        suffix: bytes | None,
    ) -> Iterator[UnpackedFile]:
        if self._split and content == ContentType.FASTA:
            self._note(Alteration.SPLIT, file)
            self._remark_on_attributes(file)
            yield from self._records(file, name, included)
        elif not included:
            self._skip(file, _NOT_INCLUDED)
        else:
            if file.source.pipe and not file.index_path:
                file.source.pipe.forget()
            yield self._member(file, name, content, suffix)

    def _link_or_folder(self, file: CandidateFile) -> UnpackedFile:
        if stat.S_ISDIR(file.mode):
            return self._member(file._replace(chunks=iter(())), file.name, ContentType.FOLDER)
        if not 0 < len(file.target) <= _MAX_TARGET_BYTES or b"\0" in file.target:
            raise UnusableInputError(file.origin, "it is a symbolic link with an impossible target")
        if not file.index_path and file.target != file.source.targets[1]:
            self._remark(NoticeKind.RELINKED, file, f"it leads to {os.fsdecode(file.target)}")
        return self._member(file._replace(chunks=iter([file.target])), file.name, ContentType.LINK)

    def _records(
        self, whole: CandidateFile, whole_name: bytes, included: bool
    ) -> Iterator[UnpackedFile]:
        for number, (header, chunks) in enumerate(RecordCutter(whole.chunks, whole.origin), 1):
            name, origin = whole_name, whole.origin
            if header is not None:
                name = folder_of(whole_name) + record_file_name(identifier_of(header))
                origin = f"record {number} of {origin}"
            where = whole.source, (*whole.index_path, number), name, origin, whole.mtime_ns
            file = CandidateFile(*where, chunks, whole.reopen, 0, whole.mode)
            edited = self._edited(file, name)
            if edited is None or self._is_excluded(file, edited, header=header):
                continue
            if not included and not self._include.match(edited, header=header):
                self._skip(file, _NOT_INCLUDED)
            elif edited != name:
                self._remark(NoticeKind.RENAMED, file, os.fsdecode(edited))
                yield self._member(file, edited)
            else:
                says_more = header is not None and header != identifier_of(header)
                yield self._member(file, name, header=header if says_more else None)

    def _may_hold_files(self, file: CandidateFile, name: bytes) -> bool:
        """Whether to open a file that no --include matches, for what one may match inside."""
        if name.endswith(b"/") or (promises_tar(name) and (file.is_explicit or not self._whole)):
            return stat.S_ISREG(file.mode)
        if has_fasta_suffix(name):
            return self._split
        return (self._split or file.is_explicit) and not has_non_fasta_name(name)

    def _is_excluded(self, file: CandidateFile, *names: bytes, header: bytes | None = None) -> bool:
        if self._exclude and (glob := self._exclude.match(*names, header=header)):
            self._skip(file, f"--exclude {glob} matches it")
            return True
        return False

    def _edited(self, file: CandidateFile, name: bytes) -> bytes | None:
        """The name to use, or None if an earlier pass has decided to leave the file out."""
        overrides = file.source.overrides
        edit = overrides.get(file.index_path, name) if overrides else name
        if isinstance(edit, bytes) or edit is Decision.AS_IT_IS:
            return edit if isinstance(edit, bytes) else name
        if edit is Decision.SUPERSEDED:
            self._skip(file, _SUPERSEDED)
        else:
            self._remark(NoticeKind.DUPLICATE, file, f"it is stored once, from {edit}")
            self._remark_on_attributes(file)
            if name != file.name:
                self._note(Alteration.DECOMPRESSED, file)
        return None

    def _member(
        self,
        file: CandidateFile,
        name: bytes,
        content: ContentType = ContentType.FASTA,
        suffix: bytes | None = None,
        header: bytes | None = None,
    ) -> UnpackedFile:
        check_name(name[:-1] if content == ContentType.FOLDER else name, file.origin)
        found_file = FoundFile(
            name, file.origin, file.source.number, file.index_path, header, suffix
        )
        self.report.found_files.append(found_file)
        self._remark_on_attributes(file)
        kept = _FOLDER_BITS if content == ContentType.FOLDER else _FILE_BITS
        if self._whole and stat.S_IMODE(file.mode) & ~kept:
            self._remark(NoticeKind.UNPRIVILEGED, file, f"its mode is {stat.S_IMODE(file.mode):o}")
        metadata = FileMetadata(
            content, file.mode & kept if self._whole else NO_MODE, suffix or b""
        )
        if prepared := file.source.prepared:
            # A record takes only the mode of its file.
            own = (
                FileMetadata(content, prepared.metadata.mode)
                if file.index_path
                else prepared.metadata
            )
            metadata = own._replace(content_type=content)
        return UnpackedFile(name, file.origin, file.mtime_ns, self._guarded(file.chunks), metadata)

    def _guarded(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """A fault ends the stream early, and goes into the account."""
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

    def _remark(self, kind: NoticeKind, file: CandidateFile, text: str) -> None:
        self.report.notices.append(Notice(kind, file.origin, text))

    def _remark_on_attributes(self, file: CandidateFile) -> None:
        if file.attributes:
            self._remark(NoticeKind.ATTRIBUTES, file, f"it has {', '.join(file.attributes)}")

    def _note(self, how: Alteration, file: CandidateFile) -> None:
        self.report.altered.append(AlteredFile(how, file.name, file.origin))

    def _skip(self, file: CandidateFile, reason: str) -> None:
        if not stat.S_ISDIR(file.mode):
            self._remark(NoticeKind.SKIPPED, file, reason)
