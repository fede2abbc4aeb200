"""A file to store, once all packing is off."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

NO_MODE = -1


class Content(enum.Enum):
    FASTA = enum.auto()
    TEXT = enum.auto()
    BINARY = enum.auto()
    # Its name ends with a slash.
    FOLDER = enum.auto()
    # Its bytes are its target.
    LINK = enum.auto()


class Traits(NamedTuple):
    content: Content = Content.FASTA
    mode: int = NO_MODE
    # What its name has lost along with its compression.
    suffix: bytes = b""


class Member(NamedTuple):
    """Consume its chunks before taking the next member."""

    name: bytes
    origin: str
    mtime_ns: int
    chunks: Iterator[bytes]
    traits: Traits = Traits()
