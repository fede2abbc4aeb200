"""What `add` needs of the files of the archive that it extends. It decodes few catalog pages."""

import functools
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager

import numpy as np

from hrlzfs._archive.catalog import folders_of
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.writer import CatalogEdit
from hrlzfs._codec.table_inheritance import NO_EARLIER_TABLES, EarlierTables
from hrlzfs._fasta.letters import RAW
from hrlzfs._inputs.chunks import CHUNK_BYTES, ChunkFile
from hrlzfs._inputs.clashes import StoredNames, clash_message, clashing_names
from hrlzfs._inputs.digests import FileDigest
from hrlzfs._inputs.errors import refuse_inputs
from hrlzfs._inputs.metadata import ContentType
from hrlzfs._inputs.unpacked_file import UnpackedFile
from hrlzfs._kernels.arrays import Ints
from hrlzfs._lru import CacheBudget
from hrlzfs._read.reader import Reader
from hrlzfs._read.resolver import Resolver
from hrlzfs._read.resolver_cache import ResolverCache
from hrlzfs._read.sections import NO_FOREST, Forest
from hrlzfs._read.stored_names import stored_digest, stored_names

_SAMPLED_PAGES = 16


class ExistingArchive(Mapping[bytes, Entry]):
    """The entries by name, as an edit leaves them. For `build`, `store` is None and it is empty."""

    def __init__(self, store: ArchiveStore | None, cache_size: int, edit: CatalogEdit) -> None:
        """`edit` is made to the catalog before any file joins it."""
        self.store, self.edit, self._cache_size = store, edit, cache_size
        # What differs from the catalog, and what has been looked up in it.
        self._known: dict[bytes, Entry | None] = dict.fromkeys(entry.name for entry in edit.removed)
        self._known |= {entry.name: entry for entry in edit.added}
        self.names = stored_names(self.reader, self) if store else StoredNames()

    def __getitem__(self, name: bytes) -> Entry:
        if self.store and name not in self._known:
            index = self.store.catalog.find(name)
            self._known[name] = None if index is None else self.store.catalog[index]
        if entry := self._known.get(name):
            return entry
        raise KeyError(name)

    def __iter__(self) -> Iterator[bytes]:
        return (entry.name for entry in self.entries())

    def __len__(self) -> int:
        return (
            len(self.store.catalog if self.store else ())
            + len(self.edit.added)
            - len(self.edit.removed)
        )

    @functools.cached_property
    def held(self) -> list[Entry]:
        """Before the edit, and so all that the stream holds."""
        return list(self.store.catalog) if self.store else []

    @functools.cached_property
    def reader(self) -> Reader:
        assert self.store
        return Reader(self.store, self._cache_size)

    @property
    def forest(self) -> Forest:
        if self.store is None:
            return NO_FOREST
        with self.store.checking("the tree"):
            return self.reader.sections.forest

    def new_cache(self, size: int) -> ResolverCache:
        """For one stage, so that its memory is free for the next."""
        assert self.store
        return ResolverCache(self.store, CacheBudget(size), self.reader.sections)

    def copies(self) -> Ints:
        with self.checking():
            return Resolver(self.new_cache(0)).phrases(0, self.forest.bounds.item(-1)).copies

    @functools.cached_property
    def earlier_tables(self) -> EarlierTables:
        """The section that stores the fullest tables."""
        if self.store is None:
            return NO_EARLIER_TABLES
        with self.checking():
            sections = enumerate(self.reader.sections)
            candidates = (EarlierTables(number, index.table_weights) for number, index in sections)
            return max(
                candidates,
                key=lambda tables: np.count_nonzero(tables.weights),
                default=NO_EARLIER_TABLES,
            )

    def entries(self) -> list[Entry]:
        return self._edited(self.held)

    def sample(self) -> list[Entry]:
        """All of a small archive's entries, and some from all over a large one."""
        assert self.store
        pages = len(self.store.manifest.catalog_pages)
        numbers = range(0, pages, -(-pages // _SAMPLED_PAGES) or 1)
        return self._edited(itertools.chain.from_iterable(map(self.store.catalog.page, numbers)))

    def drop(self, names: Iterable[bytes]) -> list[bytes]:
        """Make way for files of these names. Returns those that were stored."""
        gone = [self[name] for name in names if name in self] if self.store else []
        self._known |= dict.fromkeys(entry.name for entry in gone)
        self.edit = self.edit._replace(removed=[*self.edit.removed, *gone])
        return [entry.name for entry in gone]

    def checking(self) -> AbstractContextManager[None]:
        assert self.store
        return self.store.checking("the archive")

    def genomes(self) -> list[Entry]:
        """The files whose own letters are all nucleotides."""
        unfit = set(np.flatnonzero(self.forest.alphabets == RAW).tolist())
        return [one for one in self.entries() if one.own_nodes and unfit.isdisjoint(one.nodes)]

    def differs(self, original: FileDigest) -> bool:
        entry = self[original.name]
        return stored_digest(entry, self.reader.stream(entry)) != original.digest

    def unless_stored(self, member: UnpackedFile) -> UnpackedFile | FileDigest:
        """The member whole if it differs from the stored file of its name, and else its digest.

        What the two share is read from the archive again, so even a pipe is read only once.
        """
        entry = self[member.name]
        if (member.metadata.content_type == ContentType.LINK) != (entry.kind == EntryKind.LINK):
            return member
        stored, shared = ChunkFile(filter(None, self.reader.stream(entry))), 0
        rest: Iterable[bytes] = ()
        for chunk in member.chunks:
            if stored.read(len(chunk)) != chunk:
                rest = itertools.chain([chunk], member.chunks)
                break
            shared += len(chunk)
        if not rest and shared == entry.size:
            return FileDigest(member.name, member.origin, b"", entry.size, entry.checksum)
        start = (
            self.reader.read(entry, offset, min(CHUNK_BYTES, shared - offset))
            for offset in range(0, shared, CHUNK_BYTES)
        )
        return member._replace(chunks=itertools.chain(start, rest))

    def check_additions(self, new: dict[bytes, str], repeats: list[FileDigest]) -> None:
        """`new` has each new name's origin. A repeat must have the stored file's content too."""
        assert self.store
        path, catalog = self.store.path, self.store.catalog
        faults = [
            f"{one.origin}: {path} already has a different file of that name; "
            "use --replace, rename it, or keep its folders in its name with --base"
            for one in repeats
            if self.differs(one)
        ]
        # The stored names that could be a new one's folder, or have it for theirs.
        near = {*folders_of(new), *(entry.name for entry in self.edit.added)}
        near.update(*(catalog.names_starting(name + b"/") for name in sorted(new)))
        rivals: dict[bytes, list[tuple[bytes, str]]] = {}
        for name, prize in clashing_names([*sorted(filter(self.__contains__, near)), *new]).items():
            origin = new.get(name) or f"{path}:{os.fsdecode(name)}"
            rivals.setdefault(prize, []).append((name, origin))
        refuse_inputs([*faults, *map(clash_message, rivals.values())])

    def _edited(self, entries: Iterable[Entry]) -> list[Entry]:
        gone = {entry.name for entry in self.edit.removed}
        kept = [entry for entry in entries if entry.name not in gone]
        return kept + [entry for entry in self.edit.added if self._known[entry.name]]
