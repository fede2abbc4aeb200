"""A new version of an archive: the old one's stream, what is appended, and an edited catalog."""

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
    CatalogPageLocation,
    ChunkPageLocation,
    Manifest,
    SectionLocation,
)
from hrlzfs._archive.store import REMOVED_TOTAL, ArchiveStore
from hrlzfs._archive.stream_writer import StreamWriter
from hrlzfs._pack.sectors import FORMAT
from hrlzfs._pack.trailer import DEFAULT_PARITY

_COPY_BYTES = 1 << 22
# Half of what the format allows, because finding a file decodes its whole page.
_PAGE_FILES = 512
# Of an entry or a frame.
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
    """Append through `writer`, list the parts here, and call `finish`."""

    def __init__(
        self, path: str, old: ArchiveStore | None = None, parity: float | None = None
    ) -> None:
        """Without `parity`, it has as much as the old version."""
        self.writer, self._old = StreamWriter(path), old
        inherited = old.manifest.parity if old else DEFAULT_PARITY
        self._parity = inherited if parity is None else float(parity)
        self.sections: list[SectionLocation] = [*old.manifest.sections] if old else []
        self.chunk_pages: list[ChunkPageLocation] = [*old.manifest.chunk_pages] if old else []
        self.totals = collections.Counter(old.manifest.totals if old else {})

    def __enter__(self) -> "ArchiveWriter":
        if old := self._old:
            end = old.manifest.catalog_offset
            with contextlib.ExitStack() as undo:
                undo.callback(self.writer.close)
                for offset in range(0, end, _COPY_BYTES):
                    self.writer.append(_read(old, offset, min(_COPY_BYTES, end - offset)))
                undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self.writer.close()

    def finish(self, edit: CatalogEdit, whole: bool, history: Sequence[str] = ()) -> None:
        """Write the catalog, the manifest and the trailer."""
        before, after = _counts(edit.removed), _counts(edit.added)
        self.totals.update(after)
        self.totals.subtract(before)
        self.totals[REMOVED_TOTAL] += edit.added_bytes + before["input_bytes"]
        self.totals[REMOVED_TOTAL] -= after["input_bytes"]
        start = self.writer.size
        pages = [
            CatalogPageLocation(first_name, files, self.writer.append(frame), len(frame))
            for first_name, files, frame in self._pages(edit)
        ]
        places = self.sections, pages, start, self.writer.size
        totals = dict(+self.totals)
        self.writer.finish(
            Manifest(*places, totals, self.chunk_pages, whole, list(history), self._parity)
        )

    def _pages(self, edit: CatalogEdit) -> Iterator[EncodedPage]:
        """The pages that the edit doesn't touch are copied as they are."""
        parts: list[Entry | EncodedPage] = [*edit.added, *edit.moved_pages.values()]
        if (old := self._old) and (places := old.manifest.catalog_pages):
            gone, new = (sorted(map(_NAME, own)) for own in (edit.removed, parts))
            gone_cuts, new_cuts = (
                [0, *(bisect.bisect_left(names, one.first_name) for one in places[1:]), len(names)]
                for names in (gone, new)
            )
            for number, place in enumerate(places):
                leaving = set(gone[gone_cuts[number] : gone_cuts[number + 1]])
                if number in edit.moved_pages or len(leaving) == place.files:
                    continue
                is_touched = leaving or new_cuts[number] < new_cuts[number + 1]
                if is_touched or old.manifest.format != FORMAT:
                    parts += (one for one in old.catalog.page(number) if one.name not in leaving)
                else:
                    parts.append(EncodedPage(*place[:2], _read(old, place.offset, place.size)))
        for kind, run in itertools.groupby(sorted(parts, key=_NAME), type):
            own: list[Any] = list(run)
            yield from own if kind is EncodedPage else _encoded(own)


def write_edited(store: ArchiveStore, edit: CatalogEdit, path: str) -> None:
    """Write a version that differs in its catalog alone."""
    with ArchiveWriter(path, store) as revision:
        revision.finish(edit, store.manifest.all_files, store.versions())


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
