"""From sources to the members to store, with an account of all else that they hold."""

import functools
import os
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from hrlzfs._inputs.account import Account, Alteration, Altered, Folder, Remark, Sighting, Topic
from hrlzfs._inputs.choices import Choices
from hrlzfs._inputs.chunks import peek
from hrlzfs._inputs.content_types import content_of
from hrlzfs._inputs.errors import MOST_FAULTS, UnusableError
from hrlzfs._inputs.input_file import Ruling, Source
from hrlzfs._inputs.member import Member
from hrlzfs._inputs.metadata import NO_MODE, Content, Traits
from hrlzfs._inputs.names import (
    check_name,
    folder_of,
    identifier_of,
    is_surely_valid,
    promises_tar,
    record_file_name,
    without_compression_suffix,
)
from hrlzfs._inputs.patterns import Patterns
from hrlzfs._inputs.raw import raw_chunks
from hrlzfs._inputs.record_cutter import RecordCutter
from hrlzfs._inputs.small_files import with_contents
from hrlzfs._inputs.sniff import (
    has_fasta_suffix,
    has_other_name,
    is_plainly_fasta,
    objection,
    ought_to_be_fasta,
    starts_plainly,
)
from hrlzfs._inputs.unpack import File, contents, decompressed
from hrlzfs._inputs.whole import uncovered
from hrlzfs._inputs.wide import narrowed, narrowed_head, wide_encoding

Result = TypeVar("Result")
_REPORT_BYTES = _SMALL_BYTES = 1 << 20
_UNUSUAL_BITS = ~0o1777
# A folder's set-group-ID bit only says whose its new files are.
_FILE_BITS, _FOLDER_BITS = 0o1777, 0o3777
_USUAL_TRAITS = Traits()
_NOT_INCLUDED = "no --include matches it"
_SYMBOLIC_LINK = "it is a symbolic link, and only the link is packed"
_SPECIAL_FILE = "it is a device, a pipe or a socket"
_MAX_TARGET_BYTES = 4095
_SUPERSEDED = "a later member of the same name replaces it"


class Errand(NamedTuple):
    """Some sources, for one thread or one Dask task to read."""

    sources: list[Source]
    choices: Choices


class Reading:
    """One pass over an errand. It goes on after a fault, to find the others too."""

    def __init__(self, errand: Errand, advance: Callable[[int], None] = lambda _: None) -> None:
        """`advance` is told now and then how many more bytes of the sources are done."""
        self.account = Account()
        self._sources = with_contents(errand.sources, self._is_plain)
        self._split = errand.choices.split_records
        self._include = Patterns(errand.choices.include, self.account.used_patterns)
        self._exclude = Patterns(errand.choices.exclude, self.account.used_patterns)
        self._advance, self._whole = advance, errand.choices.whole
        self._is_choosy = bool(self._split or self._include or self._exclude)
        self._raw_bytes = self._unreported_bytes = 0

    def feed(self, consume: Callable[[Iterator[Member]], Result]) -> tuple[Result, Account]:
        """The result is of no use if the account has faults."""
        while True:
            try:
                result = consume(iter(self))
            except UnusableError as error:
                self._fault(error)
            else:
                self._advance(self._raw_bytes)
                return result, self.account

    def __iter__(self) -> Iterator[Member]:
        """Starts at the first source that no earlier iteration has begun."""
        for source, data in self._sources:
            if member := self._plain_member(source, data):
                yield member
                continue
            reopen = functools.partial(raw_chunks, source)
            where = source, (), source.name, source.origin, source.mtime_ns
            facts = source.mode, source.targets[0], source.excuse, source.attributes
            yield from self._take(File(*where, self._counted(reopen()), reopen, 0, *facts))

    def _is_plain(self, source: Source) -> bool:
        return (
            0 < source.size <= _SMALL_BYTES
            and source.mode & _UNUSUAL_BITS == stat.S_IFREG
            and not (self._is_choosy or source.edits or source.held or source.attributes)
            and is_surely_valid(source.name)
            and has_fasta_suffix(source.name)
        )

    def _plain_member(self, source: Source, data: bytes) -> Member | None:
        """A short cut for most small files, which take longer to unpack than to read."""
        if not starts_plainly(data) or (self._whole and b"\0" in data):
            return None
        name, size = source.name, source.size
        self.account.sightings.append(Sighting(name, source.origin, source.number, (), None, None))
        self._raw_bytes += size
        self._count(size)
        traits = Traits(Content.FASTA, source.mode & _FILE_BITS) if self._whole else _USUAL_TRAITS
        return Member(name, source.origin, source.mtime_ns, iter([data]), traits)

    def _take(self, file: File) -> Iterator[Member]:
        is_folder, held = stat.S_ISDIR(file.mode), file.source.held
        if is_folder and not (held and held.traits.mode == NO_MODE):
            mode = file.mode & _FOLDER_BITS
            self.account.folders.append(Folder(file.name, file.origin, file.mtime_ns, mode))
        if len(self.account.faults) > MOST_FAULTS:
            return
        if is_folder and not (self._whole and file.name):
            self._remark_on_attributes(file)
            return
        name = file.name if held else without_compression_suffix(file.name)
        if self._edited(file, name) is None or self._is_excluded(file, file.name, name):
            return
        included = not self._include or self._include.match(file.name, name) is not None
        try:
            if not included and not self._may_hold_files(file, name):
                self._skip(file, _NOT_INCLUDED)
            elif file.excuse:
                self._skip(file, file.excuse)
            elif held:
                yield from self._take_held(file, held.traits.content, included)
            elif stat.S_ISREG(file.mode):
                yield from (self._take_any if self._whole else self._take_fasta)(
                    file, name, included
                )
            elif self._whole and included and (is_folder or stat.S_ISLNK(file.mode)):
                yield self._link_or_folder(file)
            else:
                self._skip(file, _SYMBOLIC_LINK if stat.S_ISLNK(file.mode) else _SPECIAL_FILE)
        except UnusableError as error:
            self._fault(error)

    def _take_fasta(self, file: File, name: bytes, included: bool) -> Iterator[Member]:
        layers = file.layers
        head, file = decompressed(file, name, self.account)
        if not is_plainly_fasta(head, name):
            if (inner := contents(head, file, self.account)) is not None:
                return (member for one in inner for member in self._take(one))
            required = included and (file.named or ought_to_be_fasta(head, name))
            if reason := objection(narrowed_head(head), name, required):
                if required:
                    raise UnusableError(file.origin, f"not a FASTA file: {reason}")
                self._skip(file, reason)
                return iter(())
            if (encoding := wide_encoding(head)) and (included or self._split):
                file = file._replace(chunks=narrowed(file.chunks, encoding, file.origin))
                self._remark(Topic.CONVERTED, file, f"it is {encoding}")
                self._note(Alteration.CONVERTED, file)
        if included and not self._split and (file.layers > layers or name != file.name):
            self._note(Alteration.DECOMPRESSED, file)
        return self._members(file, name, included, Content.FASTA, file.name[len(name) :])

    def _take_any(self, file: File, name: bytes, included: bool) -> Iterator[Member]:
        if (file.source.edits or {}).get(file.place) is Ruling.AS_IT_IS:
            head, chunks = peek(file.chunks)
            file, unpacked = file._replace(chunks=chunks), False
        else:
            head, file, unpacked = uncovered(file, name, self.account)
        if file.named and (inner := contents(head, file, self.account, whole=True)) is not None:
            return (member for one in inner for member in self._take(one))
        name, suffix = (name, file.name[len(name) :]) if unpacked else (file.name, None)
        content = content_of(head, name)
        if unpacked and included and not (self._split and content == Content.FASTA):
            self._note(Alteration.DECOMPRESSED, file)
        return self._members(file, name, included, content, suffix)

    def _take_held(self, file: File, content: Content, included: bool) -> Iterator[Member]:
        """Nothing is unpacked or judged again."""
        if content != Content.FASTA and not self._whole:
            self._skip(
                file, "it is a symbolic link" if content == Content.LINK else "it isn't FASTA"
            )
            return iter(())
        if content == Content.TEXT:
            head, chunks = peek(file.chunks)
            file = file._replace(chunks=chunks)
            content = Content.BINARY if content_of(head, file.name) == Content.BINARY else content
        return self._members(file, file.name, included, content, None)

    def _members(
        self, file: File, name: bytes, included: bool, content: Content, suffix: bytes | None
    ) -> Iterator[Member]:
        if self._split and content == Content.FASTA:
            self._note(Alteration.SPLIT, file)
            self._remark_on_attributes(file)
            yield from self._records(file, name, included)
        elif not included:
            self._skip(file, _NOT_INCLUDED)
        else:
            if file.source.pipe and not file.place:
                file.source.pipe.forget()
            yield self._member(file, name, content, suffix)

    def _link_or_folder(self, file: File) -> Member:
        if stat.S_ISDIR(file.mode):
            return self._member(file._replace(chunks=iter(())), file.name, Content.FOLDER)
        if not 0 < len(file.target) <= _MAX_TARGET_BYTES or b"\0" in file.target:
            raise UnusableError(file.origin, "it is a symbolic link with an impossible target")
        if not file.place and file.target != file.source.targets[1]:
            self._remark(Topic.RELINKED, file, f"it leads to {os.fsdecode(file.target)}")
        return self._member(file._replace(chunks=iter([file.target])), file.name, Content.LINK)

    def _records(self, whole: File, whole_name: bytes, included: bool) -> Iterator[Member]:
        for number, (header, chunks) in enumerate(RecordCutter(whole.chunks, whole.origin), 1):
            name, origin = whole_name, whole.origin
            if header is not None:
                name = folder_of(whole_name) + record_file_name(identifier_of(header))
                origin = f"record {number} of {origin}"
            where = whole.source, (*whole.place, number), name, origin, whole.mtime_ns
            file = File(*where, chunks, whole.reopen, 0, whole.mode)
            edited = self._edited(file, name)
            if edited is None or self._is_excluded(file, edited, header=header):
                continue
            if not included and not self._include.match(edited, header=header):
                self._skip(file, _NOT_INCLUDED)
            elif edited != name:
                self._remark(Topic.RENAMED, file, os.fsdecode(edited))
                yield self._member(file, edited)
            else:
                says_more = header is not None and header != identifier_of(header)
                yield self._member(file, name, header=header if says_more else None)

    def _may_hold_files(self, file: File, name: bytes) -> bool:
        """Whether to open a file that no --include matches, for what one may match inside."""
        if name.endswith(b"/") or (promises_tar(name) and (file.named or not self._whole)):
            return stat.S_ISREG(file.mode)
        if has_fasta_suffix(name):
            return self._split
        return (self._split or file.named) and not has_other_name(name)

    def _is_excluded(self, file: File, *names: bytes, header: bytes | None = None) -> bool:
        if self._exclude and (glob := self._exclude.match(*names, header=header)):
            self._skip(file, f"--exclude {glob} matches it")
            return True
        return False

    def _edited(self, file: File, name: bytes) -> bytes | None:
        """The name to use, or None if an earlier pass has decided to leave the file out."""
        edits = file.source.edits
        edit = edits.get(file.place, name) if edits else name
        if isinstance(edit, bytes) or edit is Ruling.AS_IT_IS:
            return edit if isinstance(edit, bytes) else name
        if edit is Ruling.SUPERSEDED:
            self._skip(file, _SUPERSEDED)
        else:
            self._remark(Topic.DUPLICATE, file, f"it is stored once, from {edit}")
            self._remark_on_attributes(file)
            if name != file.name:
                self._note(Alteration.DECOMPRESSED, file)
        return None

    def _member(
        self,
        file: File,
        name: bytes,
        content: Content = Content.FASTA,
        suffix: bytes | None = None,
        header: bytes | None = None,
    ) -> Member:
        check_name(name[:-1] if content == Content.FOLDER else name, file.origin)
        sighting = Sighting(name, file.origin, file.source.number, file.place, header, suffix)
        self.account.sightings.append(sighting)
        self._remark_on_attributes(file)
        kept = _FOLDER_BITS if content == Content.FOLDER else _FILE_BITS
        if self._whole and stat.S_IMODE(file.mode) & ~kept:
            self._remark(Topic.UNPRIVILEGED, file, f"its mode is {stat.S_IMODE(file.mode):o}")
        traits = Traits(content, file.mode & kept if self._whole else NO_MODE, suffix or b"")
        if held := file.source.held:
            # A record takes only the mode of its file.
            own = Traits(content, held.traits.mode) if file.place else held.traits
            traits = own._replace(content=content)
        return Member(name, file.origin, file.mtime_ns, self._guarded(file.chunks), traits)

    def _guarded(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """A fault ends the stream early, and goes into the account."""
        try:
            for chunk in chunks:
                self._count(len(chunk))
                yield chunk
        except UnusableError as error:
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

    def _fault(self, error: UnusableError) -> None:
        self.account.faults.setdefault(error.origin, str(error))

    def _remark(self, topic: Topic, file: File, text: str) -> None:
        self.account.remarks.append(Remark(topic, file.origin, text))

    def _remark_on_attributes(self, file: File) -> None:
        if file.attributes:
            self._remark(Topic.ATTRIBUTES, file, f"it has {', '.join(file.attributes)}")

    def _note(self, how: Alteration, file: File) -> None:
        self.account.altered.append(Altered(how, file.name, file.origin))

    def _skip(self, file: File, reason: str) -> None:
        if not stat.S_ISDIR(file.mode):
            self._remark(Topic.SKIPPED, file, reason)
