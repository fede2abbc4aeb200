"""Taking out of an edited archive the stored indexes that no longer fit their genomes.

A mount and `cat` then compute a right one under the same name. Only pairs of index and genome that
the edit has brought together are checked, so a folder that was archived with a wrong index still
comes back as it was.
"""

import functools
import os
import shutil
from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING

from hrlzfs._archive.catalog import Catalog
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.writer import CatalogEdit, write_edited
from hrlzfs._printable import some_of
from hrlzfs._progress import warn
from hrlzfs._read.stored_indexes import (
    INDEX_SUFFIXES,
    indexed_files,
    is_stale,
)

if TYPE_CHECKING:
    from hrlzfs._read.reader import Reader


def drop_stale_indexes(
    old: ArchiveStore, draft_path: str, changed: Collection[bytes], given: Collection[bytes] = ()
) -> None:
    """Rewrite a finished draft without its stale indexes, if it has any.

    `changed` has the names that the edit has added, replaced or renamed, both old and new. An index
    whose genome is in `given` along with it is kept as it is. A warning names what is dropped.
    """
    if not old.manifest.all_files:
        return
    revised = f"{draft_path}.revised"
    with ArchiveStore(draft_path) as draft:
        stale = list(_Pairs(old, draft, changed).stale_indexes(set(given)))
        if stale:
            write_edited(draft, CatalogEdit(stale), revised)
        doubtful = _made_from_replaced(old.catalog, draft.catalog, changed)
    if stale:
        shutil.copyfile(revised, draft_path)  # The workspace has the draft open.
        os.unlink(revised)
        names = some_of([entry.name for entry in stale])
        warn(f"{old.path}: dropped indexes that no longer fit, and that a mount computes: {names}")
    if doubtful:
        warn(f"{old.path}: these may still describe a replaced file: {some_of(doubtful)}")


class _Pairs:
    """The indexes and genomes of two versions that the changed names can have affected."""

    def __init__(self, old: ArchiveStore, new: ArchiveStore, changed: Iterable[bytes]) -> None:
        self._old, self._new, self._changed = old.catalog, new, changed

    def stale_indexes(self, given: set[bytes]) -> Iterator[Entry]:
        catalog = self._new.catalog
        for index in self._indexes(catalog):
            genomes = [entry for _, entry in indexed_files(catalog, index.name)]
            arrived = [
                genome
                for genome in genomes
                if (index.content_key, genome.content_key) not in self._old_pairs
                and not {index.name, genome.name} <= given
            ]
            if any(genome.is_fasta for genome in arrived):
                content = b"".join(self._reader.stream(index))
                if is_stale(self._reader, index.name, content, genomes):
                    yield index

    def _indexes(self, catalog: Catalog) -> list[Entry]:
        found = catalog.where(lambda name: name.endswith(INDEX_SUFFIXES))
        return [one for one in found if one.is_file and _stem(one.name) in self._stems]

    @functools.cached_property
    def _stems(self) -> set[bytes]:
        """A link may lead to a changed file from any name."""
        links = (entry.name for entry in self._new.catalog if entry.kind == EntryKind.LINK)
        return set(map(_stem, [*self._changed, *links]))

    @functools.cached_property
    def _old_pairs(self) -> set[tuple[tuple[int, int], tuple[int, int]]]:
        return {
            (index.content_key, genome.content_key)
            for index in self._indexes(self._old)
            for _, genome in indexed_files(self._old, index.name)
        }

    @functools.cached_property
    def _reader(self) -> "Reader":
        from hrlzfs._read.reader import Reader  # `mv` shouldn't wait for numpy.

        return Reader(self._new)


def _made_from_replaced(old: Catalog, new: Catalog, changed: Collection[bytes]) -> list[bytes]:
    """Unchanged files that are named after a replaced one, such as g.fa.bwt after g.fa."""
    found, changed = list[bytes](), set(changed)
    for name in sorted(changed.intersection(old.names(), new.names())):
        before, after = (own[own.lower_bound(name)] for own in (old, new))
        if after.is_file and before.content_key != after.content_key:
            checked = INDEX_SUFFIXES if after.is_fasta else ()
            beside = new.names_starting(name + b".")
            found += (
                one
                for one in beside
                if one not in changed and b"/" not in one[len(name) :] and not one.endswith(checked)
            )
    return found


def _stem(name: bytes) -> bytes:
    return name.rpartition(b"/")[2].partition(b".")[0]
