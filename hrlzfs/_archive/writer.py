"""Writes a pack: new data, the pages of the catalog and the log that change, and a manifest."""

import bisect
import collections
import hashlib
import itertools
import operator
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from hrlzfs._archive.catalog_edit import CatalogEdit, EncodedPage, count_changes, entry_totals
from hrlzfs._archive.catalog_page import encode_page
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.log import PAGE_ROWS, LogRow, encode_log_page
from hrlzfs._archive.manifest import (
    REMOVED_TOTAL,
    UNDO_TOTAL,
    CatalogPageLocation,
    LogPageLocation,
    Manifest,
    NodePageLocation,
    PackLocation,
    PageLocation,
)
from hrlzfs._archive.outline import VERSION_DIGITS
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.undo import encode_undo
from hrlzfs._pack.pack_writer import PackFile, PackWriter
from hrlzfs._pack.trailer import DEFAULT_PARITY, Trailer

_COPY_BYTES = 1 << 22
# Half of what the format allows, because finding a file decodes its whole page.
_PAGE_FILES = 512
# The name of an Entry, or the first name of a page.
_NAME = operator.itemgetter(0)
_EMPTY = Manifest(
    sections=[], chunk_pages=[], catalog_pages=[], data_bytes=0, stream_stop=0, totals={}
)


@dataclass
class NewLog:
    """The log that a pack is to have. What the pack does is recorded in the last row."""

    rows: list[LogRow]
    # The old archive's pages that come before `rows`, and stay as they are.
    kept_pages: list[LogPageLocation] = field(default_factory=list)
    tags: dict[str, int] = field(default_factory=dict)


class ArchiveWriter:
    """Append to `stream`, list the results in `sections` and `chunk_pages`, and call `finish`."""

    def __init__(
        self,
        file: PackFile,
        log: NewLog,
        identity: bytes,
        old: ArchiveStore | None = None,
        parity: float | None = None,
    ) -> None:
        """Start a pack that extends the archive `old`, if there is one.

        A pack at the start of its file gets a copy of the old data now. Any other follows the old
        packs. `identity` should differ between packs that differ. `parity` defaults to the old.
        """
        self.log, self._old = log, old
        self._manifest = manifest = old.manifest if old else _EMPTY
        self._parity = (manifest.parity if old else DEFAULT_PARITY) if parity is None else parity
        self._digest = hashlib.sha256(identity + b"%f" % self._parity)
        self.sections, self.chunk_pages = [*manifest.sections], [*manifest.chunk_pages]
        # A page of the node index that is to be written has its bytes in place of a location.
        self.node_pages: list[tuple[int, int, PageLocation | bytes]] = [*manifest.node_pages]
        self.totals = collections.Counter(manifest.totals)
        # Set by `finish`.
        self.trailer: Trailer | None = None
        self._packs: list[PackLocation] = []
        if old and file.start:
            assert old.last_pack.trailer
            stream_range = manifest.stream_start, manifest.stream_stop
            last = PackLocation(old.last_pack.trailer, *stream_range, manifest.snapshot)
            self._packs = [*manifest.packs, last]
        self._stream_start = manifest.data_bytes if self._packs else 0
        self.stream = PackWriter(file, self._digest.digest(), self._stream_start)
        while old and (left := manifest.data_bytes - self.stream.size):
            with old.checking("the archive"):
                data = old.read(self.stream.size, min(left, _COPY_BYTES))
            self.stream.append(data)

    def with_edit(self, row: LogRow, edit: CatalogEdit, is_first: bool) -> LogRow:
        """Return a row of the log that also has this edit, whose undo record is appended.

        The log's first row needs no record, since no snapshot comes before it.
        """
        undo = list(row.undo)
        if not is_first and (edit.removed or edit.added or edit.folder_move):
            record = encode_undo(edit)
            undo.append((self.stream.append(record), len(record)))
            self.totals[UNDO_TOTAL] += len(record)
        added, changed, removed = count_changes(edit)
        return row._replace(
            added=row.added + added,
            changed=row.changed + changed,
            removed=row.removed + removed,
            undo=undo,
        )

    def finish(self, edit: CatalogEdit, all_files: bool, is_logged: bool = True) -> None:
        """Apply an edit to the catalog, and write the rest of the pack.

        If the edit `is_logged`, it becomes a part of the last snapshot's change.
        """
        log = self.log
        if is_logged:
            is_first = len(log.rows) == 1 and not log.kept_pages
            log.rows[-1] = self.with_edit(log.rows[-1], edit, is_first)
        before, after = entry_totals(edit.removed), entry_totals(edit.added)
        self.totals.update(after)
        self.totals.subtract(before)
        self.totals[REMOVED_TOTAL] += edit.added_bytes + before["input_bytes"]
        self.totals[REMOVED_TOTAL] -= after["input_bytes"]
        data_bytes, pages = self.stream.size, list(self._catalog_pages(edit))
        for page in pages:
            self._digest.update(page.data if isinstance(page, EncodedPage) else b"")
        version = self._digest.hexdigest()[:VERSION_DIGITS]
        log.rows[-1] = log.rows[-1]._replace(
            versions=[*log.rows[-1].versions, version],
            sections=len(self.sections),
            all_files=all_files,
        )
        # The catalog comes last, where opening a URL fetches it with the manifest.
        node_pages = [NodePageLocation(*one[:2], self._placed(one[2])) for one in self.node_pages]
        log_pages = list(self._log_pages())
        catalog_pages = [CatalogPageLocation(*page[:2], self._placed(page[2])) for page in pages]
        manifest = Manifest(
            sections=self.sections,
            chunk_pages=self.chunk_pages,
            catalog_pages=catalog_pages,
            data_bytes=data_bytes,
            stream_stop=self.stream.size,
            totals=dict(+self.totals),
            all_files=all_files,
            parity=float(self._parity),
            packs=self._packs,
            stream_start=self._stream_start,
            log_pages=log_pages,
            node_pages=node_pages,
            snapshot=log.rows[-1].number,
            tags=dict(sorted(log.tags.items())),
            version=version,
        )
        self.trailer = self.stream.finish(manifest.encode(), self._parity)

    def _placed(self, page: PageLocation | bytes) -> PageLocation:
        """Where a page is in the new archive. An old one is copied unless its pack stays."""
        if isinstance(page, PageLocation):
            if self._packs:
                return page
            assert self._old
            with self._old.checking("the archive"):
                page = self._old.stream.read_page(page)
        return PageLocation(len(self._packs), self.stream.append(page), len(page))

    def _log_pages(self) -> Iterator[LogPageLocation]:
        for count, page in self.log.kept_pages:
            yield LogPageLocation(count, self._placed(page))
        for start in range(0, len(self.log.rows), PAGE_ROWS):
            rows = self.log.rows[start : start + PAGE_ROWS]
            yield LogPageLocation(len(rows), self._placed(encode_log_page(rows)))

    def _catalog_pages(self, edit: CatalogEdit) -> Iterator[EncodedPage | CatalogPageLocation]:
        """Yield the new catalog's pages. Those that the edit doesn't touch aren't even read."""
        moved = edit.folder_move.pages if edit.folder_move else {}
        parts: list[Entry | EncodedPage | CatalogPageLocation] = [*edit.added, *moved.values()]
        if self._old and (locations := self._manifest.catalog_pages):
            gone, new = (sorted(map(_NAME, own)) for own in (edit.removed, parts))
            gone_cuts, new_cuts = (
                [0, *(bisect.bisect_left(names, one[0]) for one in locations[1:]), len(names)]
                for names in (gone, new)
            )
            for number, location in enumerate(locations):
                leaving = set(gone[gone_cuts[number] : gone_cuts[number + 1]])
                if number in moved or len(leaving) == location.files:
                    continue
                is_touched = leaving or new_cuts[number] < new_cuts[number + 1]
                if is_touched or self._manifest.format == 1:
                    entries = self._old.catalog.page(number)
                    parts += (entry for entry in entries if entry.name not in leaving)
                else:
                    parts.append(location)
        for kind, run in itertools.groupby(sorted(parts, key=_NAME), type):
            own: list[Any] = list(run)
            yield from _encoded(own) if kind is Entry else own


def _encoded(entries: list[Entry]) -> Iterator[EncodedPage]:
    # What is left over joins the last page, so that small additions don't make small pages.
    cuts = range(0, max(len(entries) - _PAGE_FILES + 1, 1), _PAGE_FILES)
    for first, stop in itertools.pairwise([*cuts, len(entries)]):
        yield EncodedPage(entries[first].name, stop - first, encode_page(entries[first:stop]))
