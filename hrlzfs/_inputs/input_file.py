"""One file among the inputs."""

import enum
import stat
from collections.abc import Mapping
from typing import NamedTuple

from hrlzfs._inputs.pipes import Pipe
from hrlzfs._inputs.report import IndexPath
from hrlzfs._inputs.unpacked_file import PreparedFile


class Decision(enum.Enum):
    """What an earlier pass over the inputs has decided about one file."""

    # A later member of its container replaces it.
    SUPERSEDED = enum.auto()
    # It keeps its compression, and its name.
    AS_IT_IS = enum.auto()


# For one file inside an input file: another name, the origin of an identical file that is stored in
# its place, or a Decision.
Override = bytes | str | Decision


class InputFile(NamedTuple):
    """A file on disk or in an archive, a pipe or standard input, as it was when it was found."""

    # Its index among all the input files.
    number: int
    # The index of the user's argument that it is, or lies in.
    given: int
    path: str
    # With any compression suffix.
    name: bytes
    # The path as the user would write it.
    origin: str
    size: int = 0
    mtime_ns: int = 0
    # As stat gives it, with the type.
    mode: int = stat.S_IFREG | 0o644
    # Given by the user, not found in a folder.
    is_explicit: bool = False
    # Only this process can read one.
    pipe: Pipe | None = None
    # Why it is passed over, or else why it can't be read.
    skip_reason: str | None = None
    fault: str | None = None
    # Of a symbolic link that is kept: what to store, and what it was.
    targets: tuple[bytes, bytes] = (b"", b"")
    # What earlier passes have decided about the files inside it.
    overrides: Mapping[IndexPath, Override] | None = None
    prepared: PreparedFile | None = None
    # The names of its extended attributes, if they were looked for.
    attributes: tuple[str, ...] = ()
