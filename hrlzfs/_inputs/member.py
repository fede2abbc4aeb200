"""A file to store, once all packing is off."""

import enum
from collections.abc import Callable, Iterator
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
    # Whether there was an input without that suffix too.
    has_twin: bool = False


class Member(NamedTuple):
    """Consume its chunks before taking the next member."""

    name: bytes
    origin: str
    mtime_ns: int
    chunks: Iterator[bytes]
    traits: Traits = Traits()


class Held(NamedTuple):
    """A file whose name and traits are settled already, as those in an archive are."""

    name: bytes
    size: int
    mtime_ns: int
    # TEXT stands for BINARY too.
    traits: Traits
    chunks: Callable[[], Iterator[bytes]]
