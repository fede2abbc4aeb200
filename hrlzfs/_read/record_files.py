"""Telling the files that --split-records made from others. The format has no mark for them."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._inputs.names import folder_of, identifier_in, identifier_of, is_named_after
from hrlzfs._inputs.record_cutter import first_header

if TYPE_CHECKING:
    from hrlzfs._read.reader import Reader

_SAMPLED_FILES = 16


class RecordFiles:
    def __init__(self, store: ArchiveStore) -> None:
        self._store = store

    def identifier(self, entry: Entry) -> bytes | None:
        """The ID of a file's only record, if the file is named after that record."""
        if entry.kind != EntryKind.FASTA or entry.records != 1 or identifier_in(entry.name) is None:
            return None
        header = first_header(self._reader.layout(entry).text)
        if header is None or not is_named_after(entry.name[len(folder_of(entry.name)) :], header):
            return None
        return identifier_of(header)

    def are_most_of(self, entries: Sequence[Entry]) -> bool:
        """Whether --split-records made most of the FASTA files among these, judging by a sample."""
        files = [entry for entry in entries if entry.is_fasta]
        sample = files[:: len(files) // _SAMPLED_FILES or 1]
        try:
            return 2 * sum(self.identifier(entry) is not None for entry in sample) > len(sample)
        except DamagedArchiveError:
            return False  # Only a warning depends on this.

    @functools.cached_property
    def _reader(self) -> "Reader":
        # Imported late, since `ls`, `rm` and `mv` seldom need numpy.
        from hrlzfs._read.reader import Reader

        return Reader(self._store)
