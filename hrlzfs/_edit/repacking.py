"""`repack`: a new build whose only input is the archive itself.

It keeps the latest snapshot and the tagged ones. The files that only tagged snapshots have go
through the same build under temporary names, which a second pass then takes out of the catalog.
"""

import functools
import gc
import itertools
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from hrlzfs._archive.catalog_edit import CatalogEdit, edit_between
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.log import LogRow, read_log
from hrlzfs._archive.snapshots import snapshot_of
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.transaction import NO_OPTIONS, EditOptions, Transaction, editing
from hrlzfs._archive.writer import ArchiveWriter, NewLog
from hrlzfs._build.memory import MemoryBudget
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.pipeline import BuildJob
from hrlzfs._build.summary import Summary
from hrlzfs._edit.read_back import read_back
from hrlzfs._errors import ArchiveError
from hrlzfs._inputs.options import InputOptions
from hrlzfs._lru import CacheBudget, LruCache
from hrlzfs._progress import Progress
from hrlzfs._read.archive_input import prepared_file
from hrlzfs._read.history import with_unique_names
from hrlzfs._read.reader import Reader


class Repacked(NamedTuple):
    summary: Summary
    # The numbers of the snapshots that are gone.
    purged: list[int]
    # By tag: the files that were removed or replaced since, and live on because of it.
    kept_by_tag: dict[str, list[bytes]]


def repack_archive(
    path: str, progress: Progress, parity: float | None = None, options: EditOptions = NO_OPTIONS
) -> Repacked:
    """Build an archive again from its own files, and read the result back before the commit."""
    with editing(path, "repack", options) as transaction:
        job = _Repack(transaction, progress)
        build_options = BuildOptions(
            InputOptions(all_files=transaction.store.manifest.all_files),
            parity=transaction.store.manifest.parity if parity is None else parity,
        )
        stored = Summary(0, 0, 0, 0) if options.dry_run else job.run(build_options)
    files = [entry for entry in job.latest if not entry.name.endswith(b"/")]
    names = {os.fsdecode(entry.name) for entry in files}
    summary = replace(
        stored,
        files=len(files),
        input_bytes=sum(entry.size for entry in files),
        archive_bytes=os.path.getsize(path),
        stored=tuple(pair for pair in stored.stored if pair[0] in names),
    )
    return Repacked(summary, job.purged, job.kept_by_tag())


class _Repack:
    def __init__(self, transaction: Transaction, progress: Progress) -> None:
        self._transaction, self._store, self._progress = transaction, transaction.store, progress
        self._tags, rows = dict(self._store.manifest.tags), read_log(self._store)
        kept = {rows[-1].number, *self._tags.values()}
        self.purged = [row.number for row in rows if row.number not in kept]
        self._rows = list(_kept_rows(rows, kept))
        # The entries of each snapshot that is kept, by its number.
        self._catalogs = {
            row.number: list(snapshot_of(self._store, rows, row).catalog) for row in self._rows
        }
        self.latest = self._catalogs[rows[-1].number]
        if transaction.options.message:
            self._rows.append(transaction.row_after(rows[-1]))
            self._catalogs[self._rows[-1].number] = self.latest
        self._readers: LruCache[Reader] = LruCache(CacheBudget(0))
        self._latest_data = {entry.data_key for entry in self.latest}
        older = {
            entry.data_key: entry
            for entries in self._catalogs.values()
            for entry in entries
            if entry.is_file and entry.data_key not in self._latest_data
        }
        taken = [entry.name for entry in self.latest]
        self._inputs = [*self.latest, *with_unique_names(list(older.values()), taken)]

    def kept_by_tag(self) -> dict[str, list[bytes]]:
        found = {
            tag: [
                entry.name
                for entry in self._catalogs[number]
                if entry.is_file and entry.data_key not in self._latest_data
            ]
            for tag, number in self._tags.items()
        }
        return {tag: names for tag, names in found.items() if names}

    def run(self, options: BuildOptions) -> Summary:
        log = NewLog(self._rows[-1:], tags=self._tags if len(self._rows) == 1 else {})
        if not self._inputs:
            writer = self._transaction.writer(b"", log, options.parity, keeps_data=False)
            writer.finish(CatalogEdit(), options.input_options.all_files)
            self._publish()
            return Summary(0, 0, 0, 0)
        files = [
            prepared_file(entry, functools.partial(self._chunks, entry))
            for entry in sorted(self._inputs)
        ]
        job = BuildJob(self._transaction, options, self._progress, log=log)
        return job.run([self._store.path], self._publish, lambda *_: files, self._release)

    def _chunks(self, entry: Entry) -> Iterator[bytes]:
        reader = self._readers.get_or_make(
            None, Reader, self._store, MemoryBudget(None).cache_bytes
        )
        yield from filter(None, reader.stream(entry))

    def _release(self) -> None:
        """Free the reader's caches for the later stages of the build."""
        self._readers.clear()
        gc.collect()  # They refer back to the reader.

    def _publish(self, _names: object = None) -> None:
        with self._transaction.open_draft() as draft:
            entries = list(draft.catalog)
            self._require_same(entries, self._inputs)
            read_back(draft, entries, self._progress)
        if len(self._rows) > 1:
            self._transaction.amend(self._write_history)
            with self._transaction.open_draft() as draft:
                rows = read_log(draft)
                for row in rows:
                    snapshot = snapshot_of(draft, rows, row)
                    self._require_same(snapshot.catalog, self._catalogs[row.number])
        self._transaction.commit()

    def _write_history(self, draft: ArchiveStore, writer: ArchiveWriter) -> None:
        """Record the kept snapshots, and drop the temporary names."""
        built = {entry.name: entry for entry in draft.catalog}
        by_data = {entry.data_key: built[entry.name] for entry in self._inputs}
        latest = set(self.latest)

        def rebuilt(entry: Entry) -> Entry:
            if entry in latest:
                return built[entry.name]
            return by_data[entry.data_key].with_metadata_of(entry) if entry.is_file else entry

        rows: list[LogRow] = []
        before: list[Entry] = []
        for row in self._rows:
            after = list(map(rebuilt, self._catalogs[row.number]))
            blank = row._replace(sections=len(writer.sections))
            rows.append(writer.with_edit(blank, edit_between(before, after), is_first=not rows))
            before = after
        writer.log = NewLog(rows, tags=self._tags)
        writer.finish(
            edit_between(built.values(), before), draft.manifest.all_files, is_logged=False
        )

    def _require_same(self, new: Iterable[Entry], old: Iterable[Entry]) -> None:
        if [one.visible_fields for one in sorted(new)] != [
            one.visible_fields for one in sorted(old)
        ]:
            raise ArchiveError(
                f"{self._store.path}: repacking would change its files; it is as it was"
            )


def _kept_rows(rows: list[LogRow], kept: set[int]) -> Iterable[LogRow]:
    """The rows to keep, without their changes. Each takes over the versions of those before it."""
    versions: list[str] = []
    for row, following in itertools.zip_longest(rows, rows[1:]):
        versions += row.versions
        if row.number in kept:
            is_next_purged = row.until is None and following and following.number not in kept
            until = following.time if is_next_purged else row.until
            yield row._replace(
                added=0, changed=0, removed=0, undo=(), versions=versions, until=until
            )
            versions = []
