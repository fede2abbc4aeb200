"""Writes a new state of an archive: the old stream, what is appended, and an edited catalog."""

import bisect
import collections
import contextlib
import itertools
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from hrlzfs._archive.catalog_page import encode_page
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.manifest import (
    REMOVED_TOTAL,
    CatalogPageLocation,
    ChunkPageLocation,
    Manifest,
    SectionLocation,
)
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._pack.pack_writer import PackWriter
from hrlzfs._pack.sectors import FORMAT
from hrlzfs._pack.trailer import DEFAULT_PARITY

_COPY_BYTES = 1 << 22
# Half of what the format allows, because finding a file decodes its whole page.
_PAGE_FILES = 512
# The name of an Entry, or the first name of an EncodedPage.
_NAME = operator.itemgetter(0)


class EncodedPage(NamedTuple):
    """An encoded page of the catalog."""

    first_name: bytes
    files: int
    data: bytes


class CatalogEdit(NamedTuple):
    """What happens to a catalog. A renamed entry is in both lists."""

    removed: Sequence[Entry] = ()
    added: Sequence[Entry] = ()
    # Of the new entries' bytes, how many the stream didn't hold before.
    added_bytes: int = 0
    # By number: the pages that lie wholly in a renamed folder, as they are now to be.
    moved_pages: Mapping[int, EncodedPage] = {}


class ArchiveWriter(contextlib.AbstractContextManager["ArchiveWriter"]):
    """Entering the `with` block copies the old archive's stream, up to its catalog.

    Then append to `stream`, list what was appended in `sections` and `chunk_pages`, and call
    `finish`.
    """

    def __init__(
        self,
        path: str,
        old: ArchiveStore | None = None,
        parity: float | None = None,
        history: Sequence[str] = (),
    ) -> None:
        """`parity` defaults to the old archive's. `history` lists the earlier versions."""
        self._history = list(history)
        self.stream, self._old = PackWriter(path), old
        inherited = old.manifest.parity if old else DEFAULT_PARITY
        self._parity = inherited if parity is None else float(parity)
        self.sections: list[SectionLocation] = [*old.manifest.sections] if old else []
        self.chunk_pages: list[ChunkPageLocation] = [*old.manifest.chunk_pages] if old else []
        self.totals = collections.Counter(old.manifest.totals if old else {})

    def __enter__(self) -> "ArchiveWriter":
        if old := self._old:
            end = old.manifest.catalog_offset
            with contextlib.ExitStack() as undo:
                undo.callback(self.stream.close)
                for offset in range(0, end, _COPY_BYTES):
                    self.stream.append(_read(old, offset, min(_COPY_BYTES, end - offset)))
                undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.stream.close()

    def finish(self, edit: CatalogEdit, all_files: bool) -> None:
        """Write the catalog, the manifest and the trailer."""
        before, after = _counts(edit.removed), _counts(edit.added)
        self.totals.update(after)
        self.totals.subtract(before)
        self.totals[REMOVED_TOTAL] += edit.added_bytes + before["input_bytes"]
        self.totals[REMOVED_TOTAL] -= after["input_bytes"]
        start = self.stream.size
        pages = [
            CatalogPageLocation(first_name, files, self.stream.append(frame), len(frame))
            for first_name, files, frame in self._pages(edit)
        ]
        manifest = Manifest(
            sections=self.sections,
            catalog_pages=pages,
            catalog_offset=start,
            stream_bytes=self.stream.size,
            totals=dict(+self.totals),
            chunk_pages=self.chunk_pages,
            all_files=all_files,
            history=self._history,
            parity=self._parity,
        )
        self.stream.finish(lambda runs: manifest._replace(value_runs=runs).encode(), self._parity)

    def _pages(self, edit: CatalogEdit) -> Iterator[EncodedPage]:
        """Yield the new catalog's pages. Those that the edit doesn't touch aren't decoded."""
        parts: list[Entry | EncodedPage] = [*edit.added, *edit.moved_pages.values()]
        if (old := self._old) and (locations := old.manifest.catalog_pages):
            gone, new = (sorted(map(_NAME, own)) for own in (edit.removed, parts))
            gone_cuts, new_cuts = (
                [
                    0,
                    *(bisect.bisect_left(names, one.first_name) for one in locations[1:]),
                    len(names),
                ]
                for names in (gone, new)
            )
            for number, location in enumerate(locations):
                leaving = set(gone[gone_cuts[number] : gone_cuts[number + 1]])
                if number in edit.moved_pages or len(leaving) == location.files:
                    continue
                is_touched = leaving or new_cuts[number] < new_cuts[number + 1]
                if is_touched or old.manifest.format != FORMAT:
                    parts += (one for one in old.catalog.page(number) if one.name not in leaving)
                else:
                    parts.append(
                        EncodedPage(*location[:2], _read(old, location.offset, location.size))
                    )
        for kind, run in itertools.groupby(sorted(parts, key=_NAME), type):
            own: list[Any] = list(run)
            yield from own if kind is EncodedPage else _encoded(own)


def _encoded(entries: list[Entry]) -> Iterator[EncodedPage]:
    # What is left over joins the last page, so that small additions don't make small pages.
    cuts = range(0, max(len(entries) - _PAGE_FILES + 1, 1), _PAGE_FILES)
    for first, stop in itertools.pairwise([*cuts, len(entries)]):
        yield EncodedPage(entries[first].name, stop - first, encode_page(entries[first:stop]))


def _read(store: ArchiveStore, offset: int, size: int) -> bytes:
    with store.checking("the archive"):
        return store.read(offset, size)


def _counts(entries: Sequence[Entry]) -> dict[str, int]:
    return {
        "records": sum([entry.records for entry in entries]),
        "input_bytes": sum([entry.size for entry in entries]),
        "folders": [entry.kind for entry in entries].count(EntryKind.FOLDER),
    }
