"""The log: a row for each of an archive's snapshots, oldest first, in pages."""

import json
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from hrlzfs._archive.manifest import LogPageLocation, require_counts
from hrlzfs._archive.outline import outline_of, version_of
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._codec.checks import MalformedError, require
from hrlzfs._codec.columns import pack_strings, unpack_strings

# An edit writes the last page again, so pages are short.
PAGE_ROWS = 64
_MAX_PAGE_BYTES = 1 << 26
# The end of the year 9000, in milliseconds, which any time zone can still print.
_LATEST_TIME = 221_876_928_000_000


class LogRow(NamedTuple):
    """One snapshot."""

    number: int
    # In milliseconds since 1970. A build stores None, so that the same inputs give the same bytes.
    # The file's own time stands for that, until the first edit stores it.
    time: int | None
    command: str
    message: str = ""
    # The numbers of files and links, against the row before.
    added: int = 0
    changed: int = 0
    removed: int = 0
    # The offset and size of each record that leads to the row before. The last is applied first.
    undo: Sequence[Sequence[int]] = ()
    # The versions that the archive has had with this snapshot, or with purged ones before it.
    versions: Sequence[str] = ()
    # How many sections it had, and whether it stored every kind of file.
    sections: int = 0
    all_files: bool = False
    # If `repack` has purged the next snapshot: that one's time.
    until: int | None = None


def read_log(store: ArchiveStore) -> list[LogRow]:
    """All rows, each with a time. Raises DamagedArchiveError."""
    pages = store.manifest.log_pages
    store.prefetch_pages(location.page for location in pages)
    rows = [row for location in pages[:-1] for row in _read_page(store, location)]
    rows += last_rows(store)
    with store.checking("the log"):
        numbers = [row.number for row in rows]
        require(numbers == sorted(set(numbers)), "its snapshots are out of order")
        require(set(numbers) >= set(store.manifest.tags.values()), "a tag names no snapshot")
    return rows


def last_rows(store: ArchiveStore) -> list[LogRow]:
    """The rows of the log's last page. Formats 1 and 2 have no log, and count as one snapshot."""
    manifest = store.manifest
    if manifest.format < 3:
        first = LogRow(
            number=1,
            time=_file_time(store),
            command="build",
            added=max(len(store.catalog) - manifest.totals.get("folders", 0), 0),
            versions=[*manifest.history, version_of(outline_of(store))],
            sections=len(manifest.sections),
            all_files=manifest.all_files,
        )
        return [first]
    rows = _read_page(store, manifest.log_pages[-1])
    with store.checking("the log"):
        # A store that shows an earlier snapshot still has the whole log.
        require(rows[-1].number >= manifest.snapshot, "it ends before the latest snapshot")
    return rows


def versions_of(store: ArchiveStore) -> list[str]:
    """Every version that the archive has had, with the present one last."""
    return [version for row in read_log(store) for version in row.versions]


def encode_log_page(rows: Sequence[LogRow]) -> bytes:
    return pack_strings([json.dumps(rows, separators=(",", ":")).encode()])


def _read_page(store: ArchiveStore, location: LogPageLocation) -> list[LogRow]:
    with store.checking("the log"):
        (text,) = unpack_strings(store.stream.read_page(location.page), 1, _MAX_PAGE_BYTES)
        try:
            rows = list(map(_checked_row, json.loads(text)))
        except (ValueError, TypeError, RecursionError) as error:
            raise MalformedError("a page can't be read") from error
        require(len(rows) == location.snapshots > 0, "a page has another number of snapshots")
    return [row._replace(time=_file_time(store)) if row.time is None else row for row in rows]


def _checked_row(fields: list[Any]) -> LogRow:
    row = LogRow._make(fields[: len(LogRow._fields)])
    times = [one for one in (row.time, row.until) if one is not None]
    require_counts(
        [(row.number, row.added, row.changed, row.removed, row.sections), times, *row.undo]
    )
    require(
        {*map(type, [row.command, row.message, *row.versions])} == {str}
        and {*map(len, row.undo)} <= {2}
        and max(times, default=0) <= _LATEST_TIME,
        "a snapshot is impossible",
    )
    return row


def _file_time(store: ArchiveStore) -> int:
    return max(min(store.source.status.mtime_ns, time.time_ns()), 0) // 10**6
