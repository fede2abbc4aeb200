"""Reading archives.

Any thread may use an archive. A forked child makes a reader of its own, because the parent's may
have been locked and half-way through a change at the fork.
"""

import io
import operator
import os
import weakref
from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, TextIO, overload

from hrlzfs._api.stored_file import StoredFile
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.snapshots import open_snapshot
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.when import When
from hrlzfs._errors import ArchiveError, InputError, UnknownNameError
from hrlzfs._fasta.indexes import SamtoolsIndexes
from hrlzfs._fasta.records import Records
from hrlzfs._lru import DEFAULT_CACHE_SIZE, CacheBudget, LruCache
from hrlzfs._progress import Progress
from hrlzfs._read.annotation_records import records_of
from hrlzfs._read.lookup import Lookup
from hrlzfs._read.path_resolution import follow_links
from hrlzfs._read.reader import Reader
from hrlzfs._urls import display_name, is_url

if TYPE_CHECKING:
    from hrlzfs._search.finding import Hit

_RECORD_TABLES_BYTES = 24 << 20
_BYTES_PER_RECORD = 300


def open(
    path: str | os.PathLike[str], *, cache_size: int = DEFAULT_CACHE_SIZE, at: When | None = None
) -> "Archive":
    """Open a path or URL for reading. `cache_size` bounds the decoded data kept, in bytes.

    `at` chooses a snapshot by its number, a tag, or a date or time. The default is the latest.
    """
    return Archive(os.fsdecode(path), cache_size, at)


class Archive(Mapping[str, "Genome"]):
    """A read-only mapping of file names to genomes, in order of name. `hrlzfs.open` makes one.

    It can be pickled, and then opens the same path again, at the same snapshot if one was chosen.
    """

    # Mapping's comparison would look up every genome.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __init__(self, path: str, cache_size: int, at: When | None = None) -> None:
        if cache_size < 0:
            raise ValueError(f"cache_size is {cache_size}, but can't be negative")
        self._store = open_snapshot(path, at, CacheBudget(cache_size))
        self._at = None if at is None else self._store.manifest.snapshot
        self._closer = weakref.finalize(self, self._store.close)
        # A worker's current folder may differ.
        self._path = path if is_url(path) else os.path.realpath(path)
        self._cache_size = cache_size
        self._own_caches = _Caches(self._store)

    @property
    def snapshot(self) -> int:
        """The number of the snapshot that it shows."""
        return self._store.manifest.snapshot

    def close(self) -> None:
        """Release the file. Its genomes and their open files can no longer be read."""
        self._closer()

    def __enter__(self) -> "Archive":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        store = self._open_store()
        return sum(1 for _ in self) if store.manifest.all_files else len(store.catalog)

    def __iter__(self) -> Iterator[str]:
        store = self._open_store()
        if not store.manifest.all_files:
            return map(os.fsdecode, store.catalog.names())
        return filter(self.__contains__, map(os.fsdecode, store.catalog.names()))

    def __getitem__(self, name: str) -> "Genome":
        catalog = self._open_store().catalog
        index = follow_links(catalog, _encoded(name))
        if index is None or not catalog[index].is_file:
            raise UnknownNameError(f"{self._store.path}: no file named {name!r}")
        return Genome(self, index)

    def glob(self, name: str) -> list[str]:
        """The files that a NAME stands for in the commands: a name, folder, record ID or glob."""
        names = (os.fsdecode(entry.name) for entry in Lookup(self._open_store()).find(name))
        return [found for found in names if found in self]

    def find(
        self,
        queries: str | os.PathLike[str] | Mapping[str, str],
        names: str | Iterable[str] = (),
        *,
        exact: bool = False,
        min_identity: float = 90,
        min_coverage: float = 80,
        best: bool = False,
        threads: int | None = None,
    ) -> Iterator["Hit"]:
        """The hits of `hrlzfs find`, for a FASTA file or a mapping of names to sequences.

        The options are that command's flags. A query that can't be searched for raises InputError.
        """
        from hrlzfs._search.finding import Search
        from hrlzfs._search.queries import checked_queries, read_queries
        from hrlzfs._search.rules import Criteria

        criteria = Criteria(exact, min_identity, min_coverage, best)
        if isinstance(queries, Mapping):
            records = ((os.fsencode(key), os.fsencode(str(text))) for key, text in queries.items())
            usable, faults = checked_queries(records, criteria)
        else:
            usable, faults = read_queries(os.fsdecode(queries), criteria)
        if faults or not usable:
            raise InputError(faults[0] if faults else "there are no queries")
        chosen = [names] if isinstance(names, str) else list(names)
        search = Search(self._open_store(), self._caches().reader, usable, chosen, criteria)
        return self._while_open(search.hits(threads, Progress()))

    def _while_open(self, hits: Iterator["Hit"]) -> Iterator["Hit"]:
        """Yield the hits, and raise ValueError once the archive is closed.

        This also keeps alive an archive that has no other reference.
        """
        self._open_store()
        for hit in hits:
            yield hit
            self._open_store()

    def __reduce__(self) -> tuple[Any, ...]:
        return Archive, (self._path, self._cache_size, self._at)

    def __repr__(self) -> str:
        return f"<hrlzfs.Archive {display_name(self._path)!r}>"

    def _open_store(self) -> ArchiveStore:
        if not self._closer.alive:
            raise ValueError(f"{self._store.path}: the archive is closed")
        return self._store

    def _caches(self) -> "_Caches":
        store = self._open_store()
        if self._own_caches.process != os.getpid():
            self._own_caches = _Caches(store)
        return self._own_caches


class Genome:
    """One file of an archive. It can be pickled, along with its archive."""

    def __init__(self, archive: Archive, index: int) -> None:
        self._archive = archive
        self._index = index
        self._entry = archive._open_store().catalog[index]
        self._lengths: dict[str, int] | None = None

    @property
    def name(self) -> str:
        """The file's path in the archive."""
        return os.fsdecode(self._entry.name)

    @property
    def size(self) -> int:
        """The original file's size in bytes, uncompressed."""
        return self._entry.size

    @property
    def records(self) -> Mapping[str, int]:
        """Each record's ID and length, in the file's order."""
        if self._lengths is None:
            lengths = self._archive._caches().records(self._entry).lengths()
            self._lengths = {os.fsdecode(key): length for key, length in lengths.items()}
        return MappingProxyType(self._lengths)

    def fetch(self, record: str, start: int | None = None, end: int | None = None) -> str:
        """Letters [start, end) of a record, counted from 0 and cut off at the record's end."""
        start = 0 if start is None else operator.index(start)
        end = None if end is None else operator.index(end)
        if start < 0 or (end is not None and end < start):
            raise ValueError(f"{self.name}: [{start}, {end}) is not a range of {record!r}")
        caches = self._archive._caches()
        records = caches.records(self._entry)
        try:
            span = records.locate(_encoded(record), start, end)
        except KeyError:
            raise UnknownNameError(f"{self.name}: no record named {record!r}") from None
        return caches.reader.letters(self._entry, *span).decode("latin-1")

    def fai(self) -> bytes | None:
        """What `samtools faidx` would write for the file, or None if it would refuse it."""
        layout = self._archive._caches().reader.layout(self._entry)
        return SamtoolsIndexes(layout).fai() if self._entry.is_fasta else None

    @overload
    def open(self, mode: Literal["rb"] = "rb") -> BinaryIO: ...

    @overload
    def open(self, mode: Literal["r", "rt"]) -> TextIO: ...

    def open(self, mode: str = "rb") -> BinaryIO | TextIO:
        """The original bytes as a seekable file, or with mode "rt" as UTF-8 text."""
        if mode not in ("rb", "r", "rt"):
            raise ValueError(f"{self.name}: the mode must be 'rb' or 'rt', not {mode!r}")
        file = StoredFile(self._read, self.size)
        return file if mode == "rb" else io.TextIOWrapper(file, "utf-8", "surrogateescape")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Genome):
            return NotImplemented
        return self._archive is other._archive and self._index == other._index

    def __hash__(self) -> int:
        return hash((self._archive, self._index))

    def __reduce__(self) -> tuple[Any, ...]:
        # By name, since an edit may have moved the index.
        return _same_genome, (self._archive, self.name, self._entry.content_key)

    def __repr__(self) -> str:
        return f"<hrlzfs.Genome {self.name!r}>"

    def _read(self, offset: int, size: int) -> bytes:
        return self._archive._caches().reader.read(self._entry, offset, size)


class _Caches:
    """What one process has decoded."""

    def __init__(self, store: ArchiveStore) -> None:
        self.process = os.getpid()
        self.reader = reader = Reader(store)
        # Nearly every read ends up in the first section, which holds the first root.
        reader.warm_up(sections=1)
        self._records: LruCache[Records] = LruCache(
            store.cache_budget,
            keep=2,
            max_bytes=max(_RECORD_TABLES_BYTES, store.cache_budget.size // 4),
        )

    def records(self, entry: Entry) -> Records:
        records = self._records.get(entry.name)
        if records is None:
            layout = self.reader.layout(entry)
            size = len(layout.text) + layout.table.nbytes + _BYTES_PER_RECORD * (entry.records + 4)
            records = self._records.put(entry.name, records_of(self.reader, entry), size)
        return records


def _same_genome(archive: Archive, name: str, content_key: tuple[int, int]) -> Genome:
    """Unpickle a genome. Raises ArchiveError if an edit has given its name to other bytes."""
    genome = archive[name]
    if genome._entry.content_key != content_key:
        raise ArchiveError(f"{archive._store.path}: {name!r} was replaced after it was pickled")
    return genome


def _encoded(name: object) -> bytes:
    """A key that no file or record can have becomes one that is never found."""
    try:
        return os.fsencode(name) if isinstance(name, str | os.PathLike) else b"\0"
    except UnicodeEncodeError:
        return b"\0"
