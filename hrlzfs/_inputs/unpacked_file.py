"""A file to store, once all packing is off."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from hrlzfs._inputs.metadata import FileMetadata


class UnpackedFile(NamedTuple):
    """A file to store. Its chunks must be consumed before the next file is taken."""

    name: bytes
    origin: str
    mtime_ns: int
    chunks: Iterator[bytes]
    metadata: FileMetadata = FileMetadata()


class PreparedFile(NamedTuple):
    """A file whose name and metadata are final already, as those in an archive are."""

    name: bytes
    size: int
    mtime_ns: int
    # TEXT stands for BINARY too.
    metadata: FileMetadata
    chunks: Callable[[], Iterator[bytes]]
