"""What a build needs to know about the archive that it extends.

`add` and `commit` extend an archive. For `build` and `repack` there is none, and the same class
then acts as an empty archive. Adding one file to a million should be quick, so names are looked up
one by one, and the whole catalog is decoded only when that can't be avoided.
"""

import functools
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager

import numpy as np

from hrlzfs._archive.catalog_edit import CatalogEdit
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._build.stored_nodes import StoredNodes
from hrlzfs._codec.table_inheritance import NO_EARLIER_TABLES, EarlierTables
from hrlzfs._fasta.letters import RAW
from hrlzfs._inputs.chunks import CHUNK_BYTES, ChunkFile
from hrlzfs._inputs.clashes import StoredNames, clash_message, clashing_names
from hrlzfs._inputs.digests import FileDigest
from hrlzfs._inputs.errors import raise_if_any_faults
from hrlzfs._inputs.metadata import ContentType
from hrlzfs._inputs.paths import folders_of
from hrlzfs._inputs.unpacked_file import UnpackedFile
from hrlzfs._kernels.arrays import Ints
from hrlzfs._lru import CacheBudget
from hrlzfs._read.reader import Reader
from hrlzfs._read.resolver import Resolver
from hrlzfs._read.resolver_cache import ResolverCache
from hrlzfs._read.sections import NO_FOREST, Forest
from hrlzfs._read.stored_names import stored_digest, stored_names

# `sample_entries` decodes at most this many pages of the catalog.
_SAMPLED_PAGES = 16
# New sections inherit their tables from one of this many largest stored ones.
_TABLE_CANDIDATES = 3


class ExistingArchive(Mapping[bytes, Entry]):
    """Maps names to the archive's entries, as they are once a pending edit has been applied."""

    def __init__(self, store: ArchiveStore | None, cache_size: int, edit: CatalogEdit) -> None:
        """`store` is None if there is no archive yet. `cache_size` is in bytes.

        `edit` has the removals and renames that are made to the catalog before new files join it.
        """
        self.store = store
        self.edit = edit
        self._cache_size = cache_size
        # The names that the edit changes, and those that have been looked up. None means absent.
        self._known: dict[bytes, Entry | None] = dict.fromkeys(entry.name for entry in edit.removed)
        self._known |= {entry.name: entry for entry in edit.added}
        self.stored_names = stored_names(self.reader, self) if store else StoredNames()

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
        before_edit = len(self.store.catalog) if self.store else 0
        return before_edit + len(self.edit.added) - len(self.edit.removed)

    @functools.cached_property
    def entries_before_edit(self) -> list[Entry]:
        """The whole catalog as it is stored. The stream keeps the data of all these files."""
        return list(self.store.catalog) if self.store else []

    def entries(self) -> list[Entry]:
        """Return all entries after the edit. This decodes the whole catalog."""
        return self._apply_edit(self.entries_before_edit)

    def sample_entries(self) -> list[Entry]:
        """Return all of a small archive's entries, or those of a few pages of a large one."""
        assert self.store
        page_count = self.store.catalog.page_count
        stride = max(1, -(-page_count // _SAMPLED_PAGES))
        pages = map(self.store.catalog.page, range(0, page_count, stride))
        return self._apply_edit(itertools.chain.from_iterable(pages))

    def nucleotide_genomes(self) -> list[Entry]:
        """Return the entries of the files that have nodes of their own, all of nucleotides."""
        other_nodes = set(np.flatnonzero(self.forest.alphabets == RAW).tolist())
        return [
            entry
            for entry in self.entries()
            if entry.own_nodes and other_nodes.isdisjoint(entry.nodes)
        ]

    def drop(self, names: Iterable[bytes]) -> list[bytes]:
        """Add the removal of these names to the edit. Returns those of them that were stored."""
        removed = [self[name] for name in names if name in self] if self.store else []
        self._known |= dict.fromkeys(entry.name for entry in removed)
        self.edit = self.edit._replace(removed=[*self.edit.removed, *removed])
        return [entry.name for entry in removed]

    def _apply_edit(self, entries: Iterable[Entry]) -> list[Entry]:
        removed = {entry.name for entry in self.edit.removed}
        kept = [entry for entry in entries if entry.name not in removed]
        return kept + [entry for entry in self.edit.added if self._known[entry.name]]

    @functools.cached_property
    def reader(self) -> Reader:
        assert self.store
        return Reader(self.store, self._cache_size)

    def checking(self) -> AbstractContextManager[None]:
        """Return a context manager that reports malformed data as damage to the archive."""
        assert self.store
        return self.store.checking("the archive")

    @functools.cached_property
    def stored_nodes(self) -> StoredNodes | None:
        if self.store is None:
            return None
        with self.store.checking("the tree"):
            return StoredNodes(self.store, self.reader.sections)

    @property
    def forest(self) -> Forest:
        """The tree of the stored nodes."""
        return self.stored_nodes.forest if self.stored_nodes else NO_FOREST

    def new_cache(self, size: int) -> ResolverCache:
        """Make a cache of `size` bytes for one stage, so that its memory is free for the next."""
        assert self.store
        return ResolverCache(self.store, CacheBudget(size), self.reader.sections)

    def all_copies(self) -> Ints:
        """Decode the table of the copies in all stored nodes."""
        with self.checking():
            return Resolver(self.new_cache(0)).phrases(0, self.forest.bounds.item(-1)).copies

    @functools.cached_property
    def earlier_tables(self) -> EarlierTables:
        """The fullest rANS tables of a large stored section, which new sections may inherit."""
        if self.store is None:
            return NO_EARLIER_TABLES
        with self.checking():
            sections = self.reader.sections
            sizes = np.array([location.block_bytes for location in sections.locations], np.int64)
            largest = sorted(np.argsort(-sizes, kind="stable")[:_TABLE_CANDIDATES].tolist())
            candidates = (EarlierTables(one, sections.index(one).table_weights) for one in largest)
            return max(
                candidates,
                key=lambda tables: np.count_nonzero(tables.weights),
                default=NO_EARLIER_TABLES,
            )

    def differs_from(self, file: FileDigest) -> bool:
        """Whether the stored file of an input's name has other bytes than that input."""
        entry = self[file.name]
        return stored_digest(entry, self.reader.stream(entry)) != file.digest

    def compare(self, file: UnpackedFile) -> UnpackedFile | FileDigest:
        """For --replace: compare an input with the stored file of its name while reading it.

        If they are equal, returns a FileDigest whose `digest` is empty. Otherwise returns the input
        ready to be read from its start. The bytes that matched are then read from the archive, so
        that even a pipe is read only once.
        """
        entry = self[file.name]
        if (file.metadata.content_type == ContentType.LINK) != (entry.kind == EntryKind.LINK):
            return file
        stored = ChunkFile(filter(None, self.reader.stream(entry)))
        equal_bytes = 0
        rest: Iterable[bytes] = ()
        for chunk in file.chunks:
            if stored.read(len(chunk)) != chunk:
                rest = itertools.chain([chunk], file.chunks)
                break
            equal_bytes += len(chunk)
        if not rest and equal_bytes == entry.size:
            return FileDigest(
                file.name, file.origin, digest=b"", size=entry.size, checksum=entry.checksum
            )
        equal_start = (
            self.reader.read(entry, offset, min(CHUNK_BYTES, equal_bytes - offset))
            for offset in range(0, equal_bytes, CHUNK_BYTES)
        )
        return file._replace(chunks=itertools.chain(equal_start, rest))

    def check_additions(self, new: dict[bytes, str], already_stored: list[FileDigest]) -> None:
        """Raise BadInputsError if the inputs conflict with the stored files.

        `new` maps each new name to the input that it comes from. No such name may be the folder of
        a stored file, nor have a stored file's name as its folder. `already_stored` has the inputs
        whose names are stored, and each must have the same bytes as the stored file.
        """
        assert self.store
        path, catalog = self.store.path, self.store.catalog
        faults = [
            f"{file.origin}: {path} already has a different file of that name; "
            "use --replace, rename it, or keep its folders in its name with --base"
            for file in already_stored
            if self.differs_from(file)
        ]
        # Only these names can clash with a new one, so the rest of the catalog isn't decoded.
        suspects = {*folders_of(new), *(entry.name for entry in self.edit.added)}
        for name in sorted(new):
            suspects.update(catalog.names_starting(name + b"/"))
        stored_suspects = sorted(name for name in suspects if name in self)
        clashes: dict[bytes, list[tuple[bytes, str]]] = {}
        for name, disputed_name in clashing_names([*stored_suspects, *new]).items():
            origin = new.get(name) or f"{path}:{os.fsdecode(name)}"
            clashes.setdefault(disputed_name, []).append((name, origin))
        raise_if_any_faults([*faults, *map(clash_message, clashes.values())])
