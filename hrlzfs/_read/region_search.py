"""Which regions `get` prints from which files."""

import collections
import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hrlzfs._archive.entry import Entry
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._errors import InputError, UnknownNameError
from hrlzfs._fasta.bed import Interval
from hrlzfs._fasta.records import Records
from hrlzfs._fasta.regions import Region, parse_region
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.sniff import has_annotation_suffix, has_fasta_suffix
from hrlzfs._printable import unescaped, unquoted
from hrlzfs._progress import Progress
from hrlzfs._read.annotation_records import records_of
from hrlzfs._read.lookup import Lookup
from hrlzfs._read.path_resolution import find_by_original_name, follow_links
from hrlzfs._read.reader import Reader
from hrlzfs._read.skipped_sequence import require_sequence, skipped_sequence_warnings

# In BED12, narrowPeak and their like, the seventh column is a number.
_NUMBER = re.compile(rb"\.?|-?[\d.]+([eE][-+]?\d+)?")
_WITHOUT_FILES = "`cut -f1-6` drops the column of files"

# A line of a BED file, or a region as samtools takes it.
_Request = Interval | bytes


class Located(NamedTuple):
    # As samtools would write it.
    label: bytes
    region: Region
    is_reverse: bool


class RegionSearch:
    """Looks for each region in the files that a NAME stands for, or in the one that its line names.

    What is passed over is told to `progress`.
    """

    def __init__(self, store: ArchiveStore, reader: Reader, name: str, progress: Progress) -> None:
        self._store, self._reader, self._lookup = store, reader, Lookup(store)
        self._name, self._progress = name, progress
        self._named = self._lookup.files(name)
        require_sequence(reader, self._named, name)
        self._entries = [entry for entry in self._named if entry.nodes]
        self._for_all: list[_Request] = []
        self._by_file: dict[bytes, list[Interval]] = collections.defaultdict(list)
        self._last_read: tuple[Entry, Records] | None = None

    def add_texts(self, texts: Sequence[bytes]) -> None:
        """Ask for regions, written as samtools takes them, from all the files."""
        self._for_all += texts

    def add_intervals(self, intervals: Sequence[Interval], origin: str) -> None:
        """Ask for the lines of the BED file `origin`.

        If the seventh column holds the names of files, each line applies to its own file only.
        """
        columns = {_file_column(interval) for interval in intervals} - {b""}
        files = {column: self._file_named(column) for column in columns}
        if not any(files.values()) and not any(map(_looks_like_a_file, columns)):
            self._for_all += intervals
            return
        chosen, passed_over = {entry.name for entry in self._named}, 0
        for interval in intervals:
            if not (column := _file_column(interval)):
                self._for_all.append(interval)
            elif (entry := files[column]) is None:
                raise InputError(
                    f"{origin}, line {interval.line_number}: {self._store.path} has no file named "
                    f"{os.fsdecode(column)}; {_WITHOUT_FILES}"
                )
            elif entry.name in chosen:
                self._by_file[entry.name].append(interval)
            else:
                passed_over += 1
        if passed_over == len(intervals):
            raise InputError(
                f"{origin}: every line names another file than {self._name}; {_WITHOUT_FILES}"
            )
        if passed_over:
            self._progress.note(
                f"{origin}: passed over {passed_over:,} of {len(intervals):,} lines, "
                f"which name other files than {self._name}"
            )

    def found(self) -> Iterator[tuple[Entry, Records, Located]]:
        """Yield the regions by file, and then in the order given.

        Any InputError is raised before the first is yielded.
        """
        own = {entry.name: self._own_regions(entry) for entry in self._named}
        self._require_each_somewhere()
        lacking: dict[bytes, UnknownNameError] = {}
        for entry in self._entries:
            for located in own[entry.name]:
                yield entry, self._records(entry), located
            for request in self._for_all:
                try:
                    located = self._locate(request, entry)
                except UnknownNameError as error:
                    lacking.setdefault(entry.name, error)
                else:
                    yield entry, self._records(entry), located
        if lacking:
            name, cause = next(iter(lacking.items()))
            self._progress.note(
                f"{len(lacking):,} of {len(self._entries):,} files lack a record that was asked "
                f"for; {os.fsdecode(name)} has {cause}"
            )
        if self._for_all and len(self._named) > 1:
            for line in skipped_sequence_warnings(self._reader, self._named):
                self._progress.note(line)

    def _file_named(self, column: bytes) -> Entry | None:
        catalog = self._store.catalog
        path = self._lookup.path(column) or self._lookup.path(unquoted(column)) or b""
        index = follow_links(catalog, path)
        index = find_by_original_name(catalog, path) if index is None else index
        return catalog[index] if index is not None and catalog[index].is_file else None

    def _records(self, entry: Entry) -> Records:
        if self._last_read is None or self._last_read[0] is not entry:
            self._last_read = entry, records_of(self._reader, entry)
        return self._last_read[1]

    def _own_regions(self, entry: Entry) -> list[Located]:
        """The regions of the BED lines that name this file. A missing record raises InputError."""
        if entry.name not in self._by_file:
            return []
        try:
            found = [self._locate(interval, entry) for interval in self._by_file[entry.name]]
        except UnknownNameError as error:
            raise InputError(f"{os.fsdecode(entry.name)}: {error}") from None
        repeated = self._records(entry).repeated_ids() & {one.region.record_id for one in found}
        if repeated:
            self._progress.note(
                f"{os.fsdecode(entry.name)} has several records named "
                f"{os.fsdecode(min(repeated))}, and regions are taken from the first"
            )
        return found

    def _require_each_somewhere(self) -> None:
        """Raise InputError if a region is in none of the files.

        Usually the first file has them all, and no other is read for this.
        """
        missing = self._for_all
        for entry in self._entries:
            causes = [(request, self._lookup_error(request, entry)) for request in missing]
            missing = [request for request, cause in causes if cause]
            if not missing:
                return
        cause = self._lookup_error(missing[0], self._entries[0])
        if len(self._entries) == 1:
            failure = f"{os.fsdecode(self._entries[0].name)}: {cause}"
        else:
            failure = f"{self._name}: {cause} in any of {len(self._entries):,} files"
        raise InputError(
            "; ".join([failure, *skipped_sequence_warnings(self._reader, self._named)])
        )

    def _lookup_error(self, request: _Request, entry: Entry) -> UnknownNameError | None:
        try:
            self._locate(request, entry)
        except UnknownNameError as error:
            return error
        return None

    def _locate(self, request: _Request, entry: Entry) -> Located:
        """Raises UnknownNameError if the file lacks the record, and InputError for a bad region."""
        records = self._records(entry)
        if isinstance(request, Interval):
            typed, start, stop = request.region
            record_id = next((one for one in _meanings(typed) if one in records), None)
            if record_id is None:
                raise UnknownNameError(f"no record named {os.fsdecode(typed)!r}")
            label = b"%b:%d-%d" % (record_id, start + 1, stop or 0)
            return Located(label, Region(record_id, start, stop), request.is_reverse)
        errors = []
        for text in _meanings(request.strip()):
            try:
                return Located(text, parse_region(text, records), False)
            except UnknownNameError as error:
                errors.append(error)
            except InputError as error:
                raise InputError(f"{os.fsdecode(entry.name)}: {error}") from None
        raise errors[-1]


def _meanings(text: bytes) -> list[bytes]:
    """The IDs that a text may mean: itself, and then itself without escapes or quotes."""
    bare = unquoted(text)
    return list(dict.fromkeys([text, unescaped(text), bare, unescaped(bare)]))


def _file_column(interval: Interval) -> bytes:
    """The seventh column, or nothing where another kind of BED has a number there."""
    column, *later = interval.extra or [b""]
    is_other_kind = any(map(bytes.strip, later)) and _NUMBER.fullmatch(unquoted(column))
    return b"" if is_other_kind or not column.strip() else column


def _looks_like_a_file(column: bytes) -> bool:
    name = without_compression_suffix(unquoted(column))
    return has_fasta_suffix(name) or has_annotation_suffix(name)
