"""Removes from an edited archive the stored indexes that no longer fit their genomes.

An archive built with --all may store g.fa.fai beside g.fa. If an edit replaces g.fa, that index
would make samtools return wrong bases. Once it is removed, a mount and `cat` compute a right one
under the same name.

Only the pairs of index and genome that the edit has brought together are checked. So a folder that
was archived with a wrong index still comes back as it was.
"""

import functools
from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING

from hrlzfs._archive.catalog import Catalog
from hrlzfs._archive.catalog_edit import CatalogEdit
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.transaction import Transaction
from hrlzfs._printable import some_of
from hrlzfs._progress import warn
from hrlzfs._read.stored_indexes import INDEX_SUFFIXES, indexed_files, is_stale

if TYPE_CHECKING:
    from hrlzfs._read.reader import Reader


def drop_stale_indexes(
    transaction: Transaction, changed: Collection[bytes], given: Collection[bytes] = ()
) -> None:
    """Amend a transaction's finished draft to leave out its stale indexes, if it has any.

    `changed` has the names that the edit has added, replaced or renamed, both old and new. `given`
    has the names whose content the user has just supplied: an index that is in it together with its
    genome is kept unchecked.

    One warning names the dropped indexes. Another names files that can't be checked, but seem to
    have been made from a file that is now replaced.
    """
    old = transaction.store
    if not transaction.stores_all_files:
        return
    with transaction.open_draft() as draft:
        stale = list(_IndexCheck(old, draft, changed).stale_indexes(set(given)))
        derived = _made_from_replaced(old.catalog, draft.catalog, changed)
    if stale:
        transaction.amend(lambda _, writer: writer.finish(CatalogEdit(stale), all_files=True))
        names = some_of([entry.name for entry in stale])
        warn(f"{old.path}: dropped indexes that no longer fit, and that a mount computes: {names}")
    if derived:
        warn(f"{old.path}: these may still describe a replaced file: {some_of(derived)}")


class _IndexCheck:
    """Compares the indexes that an edit can have affected, before and after that edit."""

    def __init__(self, old: ArchiveStore, new: ArchiveStore, changed: Iterable[bytes]) -> None:
        self._old_catalog = old.catalog
        self._new = new
        self._changed = changed

    def stale_indexes(self, given: set[bytes]) -> Iterator[Entry]:
        """Yield each index that is newly paired with a FASTA file, and doesn't describe it."""
        catalog = self._new.catalog
        for index in self._indexes(catalog):
            genomes = [entry for _, entry in indexed_files(catalog, index.name)]
            newly_paired = [
                genome
                for genome in genomes
                if (index.content_key, genome.content_key) not in self._old_pairs
                and not {index.name, genome.name} <= given
            ]
            if any(genome.is_fasta for genome in newly_paired):
                content = b"".join(self._reader.stream(index))
                if is_stale(self._reader, index.name, content, genomes):
                    yield index

    def _indexes(self, catalog: Catalog) -> list[Entry]:
        """Return the index files whose names start like a changed name, or like a link's."""
        found = catalog.where(lambda name: name.endswith(INDEX_SUFFIXES))
        return [entry for entry in found if entry.is_file and _stem(entry.name) in self._stems]

    @functools.cached_property
    def _stems(self) -> set[bytes]:
        """The stems of the changed names. Every link counts, as any may lead to a changed file."""
        links = (entry.name for entry in self._new.catalog if entry.kind == EntryKind.LINK)
        return set(map(_stem, [*self._changed, *links]))

    @functools.cached_property
    def _old_pairs(self) -> set[tuple[tuple[int, int], tuple[int, int]]]:
        """The contents of each index and its genome that belonged together before the edit."""
        return {
            (index.content_key, genome.content_key)
            for index in self._indexes(self._old_catalog)
            for _, genome in indexed_files(self._old_catalog, index.name)
        }

    @functools.cached_property
    def _reader(self) -> "Reader":
        from hrlzfs._read.reader import Reader  # `mv` shouldn't wait for numpy.

        return Reader(self._new)


def _made_from_replaced(old: Catalog, new: Catalog, changed: Collection[bytes]) -> list[bytes]:
    """Return the unchanged files that are named after a replaced one, as g.fa.bwt is after g.fa.

    Indexes of FASTA files are left out, because `stale_indexes` checks those.
    """
    found: list[bytes] = []
    changed = set(changed)
    for name in sorted(changed.intersection(old.names(), new.names())):
        before, after = old[old.lower_bound(name)], new[new.lower_bound(name)]
        if after.is_file and before.content_key != after.content_key:
            checked = INDEX_SUFFIXES if after.is_fasta else ()
            beside = new.names_starting(name + b".")
            found += (
                other
                for other in beside
                if other not in changed
                and b"/" not in other[len(name) :]
                and not other.endswith(checked)
            )
    return found


def _stem(name: bytes) -> bytes:
    """Return a name without its folders, up to its first dot."""
    return name.rpartition(b"/")[2].partition(b".")[0]
