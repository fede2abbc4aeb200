"""The report of a pass over the inputs: what was found, what was passed over, and what was bad."""

import collections
import enum
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from hrlzfs._inputs.modes import merged_folder_mode
from hrlzfs._inputs.paths import folders_of

# Locates a file within an input file: its number in each container around it, and then its record's
# number.
IndexPath = tuple[int, ...]
_SHOWN_NOTICES = 8


class NoticeKind(enum.Enum):
    """Something that the user is told about some inputs. The value is the heading of their list."""

    SKIPPED = "skipped {count:,} file{s}"
    IGNORED = "ignored bytes in {count:,} file{s}"
    DUPLICATE = "found {count:,} file{s} twice"
    CONVERTED = "converted {count:,} file{s} to UTF-8"
    UNPRIVILEGED = "dropped the set-user-ID or set-group-ID bit of {count:,} file{s}"
    ATTRIBUTES = "dropped the extended attributes or ACL of {count:,} file{s}"
    RELINKED = "made {count:,} link{s} relative, to work without the originals"
    RENAMED = "named {count:,} record{s} by the whole header, as IDs clash"


# With these, the originals hold something that the archive doesn't.
LOSSES = (NoticeKind.SKIPPED, NoticeKind.IGNORED)
LEFT_OUT = (*LOSSES, NoticeKind.DUPLICATE)


class Notice(NamedTuple):
    kind: NoticeKind
    origin: str
    text: str


class Alteration(enum.Enum):
    """A way in which a file is stored as something other than it is, with all its data."""

    DECOMPRESSED = enum.auto()
    # A tar or zip file.
    UNPACKED = enum.auto()
    # Into its records.
    SPLIT = enum.auto()
    # To UTF-8.
    CONVERTED = enum.auto()
    # A link in a tar or zip file, which is stored as a copy of its target.
    COPIED = enum.auto()


class AlteredFile(NamedTuple):
    how: Alteration
    # The name that it would have had if it were stored as it is.
    name: bytes
    origin: str


class InputFolder(NamedTuple):
    """A folder among the inputs. Its name ends with a slash."""

    name: bytes
    origin: str
    mtime_ns: int
    mode: int


class FoundFile(NamedTuple):
    """A file to store."""

    name: bytes
    origin: str
    # The number of the input file that it is, or lies in.
    input_number: int
    index_path: IndexPath
    # Of a record that --split-records has named by its ID alone: its header, if that says more.
    header: bytes | None
    # The compression suffix that its name has lost, or None if nothing has come off it.
    suffix: bytes | None


@dataclass
class InputReport:
    found_files: list[FoundFile] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    altered: list[AlteredFile] = field(default_factory=list)
    # Also those that aren't stored.
    folders: list[InputFolder] = field(default_factory=list)
    # One line for each bad file, by its origin.
    faults: dict[str, str] = field(default_factory=dict)
    # The input file and path of each member that a later one of its container replaces.
    superseded: list[tuple[int, IndexPath]] = field(default_factory=list)
    used_patterns: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    # By name: the suffix of a compressed input that had an identical plain one beside it.
    duplicate_suffixes: dict[bytes, bytes] = field(default_factory=dict)

    @classmethod
    def joined(cls, reports: Iterable["InputReport"]) -> "InputReport":
        combined = cls()
        for one in reports:
            combined.found_files += one.found_files
            combined.notices += one.notices
            combined.altered += one.altered
            combined.folders += one.folders
            combined.faults |= one.faults
            combined.superseded += one.superseded
            combined.used_patterns |= one.used_patterns
        return combined

    def notices_of(self, *kinds: NoticeKind) -> list[Notice]:
        return [notice for notice in self.notices if notice.kind in kinds]

    def folders_to_store(self) -> dict[bytes, InputFolder]:
        """For --all, by name: the chosen folders, and those that lie above anything chosen.

        Folders of one name become one, which is no more open than any of them.
        """
        needed = folders_of(one.name for one in self.found_files) if self.folders else set()
        found: dict[bytes, InputFolder] = {}
        for one in self.folders:
            if one.name[:-1] in needed:
                mode = merged_folder_mode(one.mode, found.get(one.name, one).mode)
                found[one.name] = one._replace(mode=mode)
        return found

    def lines(self, kinds: Iterable[NoticeKind] = NoticeKind) -> Iterator[str]:
        """Yield the lines to show: the notes, and the first few notices of each kind."""
        yield from self.notes
        for kind in kinds:
            if notices := self.notices_of(kind):
                yield kind.value.format(count=len(notices), s="s" * (len(notices) > 1)) + ":"
                yield from (f"  {notice.origin}: {notice.text}" for notice in _varied(notices))
                if len(notices) > _SHOWN_NOTICES:
                    more = len(notices) - _SHOWN_NOTICES
                    yield f"  and {more:,} more, which `build --dry-run` lists"


def _varied(notices: list[Notice]) -> list[Notice]:
    """Choose the notices to show, taking each reason in turn.

    Otherwise a hundred skipped annotations could hide one skipped zip file of genomes.
    """
    turns: collections.Counter[str] = collections.Counter()

    def turn(index: int) -> tuple[int, bool]:
        text = notices[index].text
        turns[text] += 1
        return turns[text], "name it as an input" not in text

    shown = sorted(range(len(notices)), key=turn)[:_SHOWN_NOTICES]
    return [notices[index] for index in sorted(shown)]
