"""What is stored about a file besides its name, time and bytes."""

import enum
from typing import NamedTuple

NO_MODE = -1


class ContentType(enum.Enum):
    FASTA = enum.auto()
    TEXT = enum.auto()
    BINARY = enum.auto()
    # Its name ends with a slash.
    FOLDER = enum.auto()
    # Its bytes are its target.
    LINK = enum.auto()


class FileMetadata(NamedTuple):
    content_type: ContentType = ContentType.FASTA
    mode: int = NO_MODE
    # What its name has lost along with its compression.
    suffix: bytes = b""
    # Whether there was an input without that suffix too.
    has_both_names: bool = False
