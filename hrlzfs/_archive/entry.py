"""What the catalog says of one file, folder or link."""

import enum
from typing import NamedTuple

from hrlzfs._inputs.metadata import NO_MODE


class EntryKind(enum.IntEnum):
    """How an entry's bytes are stored."""

    # A layout, and letters in nodes.
    FASTA = 0
    # Chunks.
    PLAIN = 1
    # Chunks that copy from the file's own nodes. Its layout describes those as FASTA would.
    ANNOTATED = 2
    # FASTA as chunks that copy from another file's nodes.
    GENES = 3
    # Its name ends with a slash.
    FOLDER = 4
    LINK = 5


class Entry(NamedTuple):
    """One row of the catalog. Entries sort by name."""

    name: bytes
    size: int
    mtime_ns: int
    records: int = 0
    checksum: int = 0
    # The layout page's place in the stream, and which of its files this is.
    layout_offset: int = 0
    layout_size: int = 0
    layout_slot: int = 0
    nodes: tuple[int, ...] = ()
    kind: int = EntryKind.FASTA
    # The permission bits.
    mode: int = NO_MODE
    first_chunk: int = 0
    chunks: int = 0
    # Of an annotated file: the size of the FASTA that its layout describes.
    sequence_size: int = 0
    # A link's target, or the compression suffix that a file's input had.
    suffix_or_target: bytes = b""
    # Whether there was an input without that suffix too.
    has_both_names: int = 0
    # Once a file is renamed: the last part of the name that its layout was written under.
    layout_name: bytes = b""

    @property
    def is_file(self) -> bool:
        return self.kind < EntryKind.FOLDER

    @property
    def is_fasta(self) -> bool:
        return self.kind in (EntryKind.FASTA, EntryKind.GENES)

    @property
    def content_key(self) -> tuple[int, int]:
        """Equal for equal bytes, in any format: format 2 keeps 24 bits of the checksum."""
        return self.size, self.checksum & 0xFFFFFF

    @property
    def data_key(self) -> tuple[object, ...]:
        """Equal for entries of one archive that refer to the very same data, under any names."""
        target = self.suffix_or_target if self.kind == EntryKind.LINK else b""
        layout, chunks = (self.layout_offset, self.layout_slot), (self.first_chunk, self.chunks)
        return self.kind, self.content_key, self.nodes, layout, chunks, target

    @property
    def visible_fields(self) -> tuple[object, ...]:
        """All that a user can see of it, however its data is stored."""
        metadata = self.mtime_ns, self.mode, self.suffix_or_target, self.has_both_names
        return self.name, self.kind == EntryKind.LINK, self.content_key, metadata

    @property
    def own_nodes(self) -> tuple[int, ...]:
        """The nodes that hold this file's own letters. A file of genes uses its genome's."""
        return () if self.kind == EntryKind.GENES else self.nodes

    def with_metadata_of(self, other: "Entry") -> "Entry":
        """This file's data, with another's name, time, mode and suffix."""
        return self.renamed(other.name)._replace(
            mtime_ns=other.mtime_ns,
            mode=other.mode,
            suffix_or_target=other.suffix_or_target,
            has_both_names=other.has_both_names,
        )

    def renamed(self, name: bytes) -> "Entry":
        """This entry under another name. A folder's name must keep its slash."""
        leaf = self.layout_name or self.name.rpartition(b"/")[2]
        is_needed = self.layout_size and name.rpartition(b"/")[2] != leaf
        # Several times quicker than `_replace`.
        return tuple.__new__(Entry, (name, *self[1:-1], leaf if is_needed else b""))
