"""An archive as an input: its files go straight from the reader to whatever takes them."""

import functools
import gc
import os
import stat
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.outline import outline_of, version_of
from hrlzfs._archive.store import ArchiveStore, is_archive
from hrlzfs._errors import InputError
from hrlzfs._inputs.finder import MOST_INTERLEAVED
from hrlzfs._inputs.metadata import ContentType, FileMetadata
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.sniff import has_fasta_suffix
from hrlzfs._inputs.unpacked_file import PreparedFile
from hrlzfs._lru import CacheBudget, LruCache, default_cache_size
from hrlzfs._pack.trailer import Trailer
from hrlzfs._read.reader import Reader

_CONTENT_TYPES = {
    EntryKind.FASTA: ContentType.FASTA,
    EntryKind.GENES: ContentType.FASTA,
    EntryKind.FOLDER: ContentType.FOLDER,
    EntryKind.LINK: ContentType.LINK,
}


class ArchiveLister:
    """Lists the inputs that are archives. Any thread may read their files."""

    def __init__(self, cache_size: int | None = None, count: int = 0) -> None:
        self._cache_size = default_cache_size() if cache_size is None else cache_size
        self._count = count
        self._readers: LruCache[Reader] = LruCache(CacheBudget(0), keep=MOST_INTERLEAVED)

    def __call__(self, path: str, status: os.stat_result | None) -> list[PreparedFile] | None:
        """List an input's files, or return None if it is no archive. A URL has no `status`."""
        if status and not _is_archive(path, status):
            return None
        self._count += 1
        with ArchiveStore(path) as store:
            # An edit may append meanwhile, so the files are read as of this pack.
            last = store.last_pack.trailer if store.manifest.format >= 3 else None
            stream = functools.partial(self._stream, path, version_of(outline_of(store)), last)
            return [
                prepared_file(entry, functools.partial(stream, entry)) for entry in store.catalog
            ]

    def release(self) -> None:
        """Free the caches and buffers of the archives that have been read. Reading reopens them."""
        if self._readers:
            self._readers.clear()
            gc.collect()  # A reader's caches refer back to it.

    def __reduce__(self) -> tuple[Any, ...]:
        # A cluster's worker opens the archives for itself.
        return ArchiveLister, (self._cache_size, self._count)

    def _stream(
        self, path: str, version: str, last: Trailer | None, entry: Entry
    ) -> Iterator[bytes]:
        reader = self._readers.get_or_make((path, version), self._open, path, version, last)
        yield from filter(None, reader.stream(entry))

    def _open(self, path: str, version: str, last: Trailer | None) -> Reader:
        budget = CacheBudget(self._cache_size // min(self._count, MOST_INTERLEAVED))
        store = ArchiveStore(path, budget)
        earlier = [pack.trailer for pack in store.manifest.packs]
        if last in earlier:
            store = store.as_of_pack(earlier.index(last))
        reader = Reader(store)
        # A thread may still be reading it when it is dropped here.
        weakref.finalize(reader, store.close)
        if version_of(outline_of(store)) != version:
            raise InputError(f"{store.path}: the archive changed while it was being read")
        return reader


def _is_archive(path: str, status: os.stat_result) -> bool:
    # A list may name a million genomes, and each would be opened once more.
    if not stat.S_ISREG(status.st_mode) or has_fasta_suffix(
        without_compression_suffix(os.fsencode(path))
    ):
        return False
    try:
        return is_archive(path)
    except OSError:
        return False  # Reading it as a file will say why.


def prepared_file(entry: Entry, chunks: Callable[[], Iterator[bytes]]) -> PreparedFile:
    """A stored file as an input, whose bytes come from `chunks`."""
    suffix = entry.suffix_or_target if entry.is_file else b""
    content = _CONTENT_TYPES.get(EntryKind(entry.kind), ContentType.TEXT)
    metadata = FileMetadata(content, entry.mode, suffix, bool(entry.has_both_names))
    return PreparedFile(entry.name, entry.size, entry.mtime_ns, metadata, chunks)
