"""An open archive: its manifest, its catalog, and checked reads of its stream."""

import contextlib
import copy
import os
from collections.abc import Iterable, Iterator

from hrlzfs._archive.catalog import listed_catalog, stored_catalog
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.manifest import Manifest, PageLocation, decode_manifest
from hrlzfs._archive.stream import ArchiveStream
from hrlzfs._codec.checks import MalformedError
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._io.byte_source import Ranges
from hrlzfs._io.local_file import LocalFile
from hrlzfs._io.opening import open_byte_source
from hrlzfs._lru import CacheBudget
from hrlzfs._pack.last_pack import has_pack, open_last_pack, open_pack
from hrlzfs._pack.pack import Pack, prefetched_bytes
from hrlzfs._pack.trailer import PAGE_BYTES, Trailer

# In formats 1 and 2, at most this much of a local file's catalog is its fingerprint.
_FINGERPRINT_BYTES = 1 << 23
# What reading bad stored bytes can raise. A huge declared length may ask for too much memory.
READ_ERRORS = (MalformedError, OSError, MemoryError)


class RefusedError(MalformedError):
    """The stored bytes may be sound, but using them would break a limit."""


def is_archive(path: str) -> bool:
    """Whether a file looks like an archive, however damaged it is. Raises OSError."""
    with contextlib.closing(LocalFile(path)) as file:
        return has_pack(file)


class ArchiveStore:
    """One snapshot of an archive at a path or URL. Threads and forked children may share one.

    Reads give the bytes that the file had on opening, or fail. Later edits aren't seen.
    """

    def __init__(
        self,
        path: str | bytes | os.PathLike[str],
        cache_budget: CacheBudget | None = None,
        last_pack: Trailer | None = None,
    ) -> None:
        """Open the latest snapshot, or the one that `last_pack` ends. Raises ArchiveError.

        The caches of the store and its readers draw on `cache_budget`.
        """
        self.cache_budget = budget = cache_budget or CacheBudget()
        self.source = source = open_byte_source(os.fsdecode(path), budget)
        # For messages, so a URL's credentials are left out.
        self.path = source.name
        self.has_latency = source.has_latency
        self.local_path = self.path if isinstance(source, LocalFile) else None
        try:
            with self.checking("the archive"):
                self._open(
                    open_pack(source, budget, last_pack)
                    if last_pack
                    else open_last_pack(source, budget)
                )
                self._take_fingerprint()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> "ArchiveStore":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the file, which the stores that were made from this one share."""
        self.source.close()

    def as_of_pack(self, number: int) -> "ArchiveStore":
        """The archive as it was when one of its earlier packs was the last."""
        earlier, trailer = copy.copy(self), self.manifest.packs[number].trailer
        with self.checking("an earlier pack"):
            self.stream.pack(number)
            earlier._open(open_pack(self.source, self.cache_budget, trailer))
        return earlier

    def with_entries(
        self, entries: Iterable[Entry], manifest: Manifest | None = None
    ) -> "ArchiveStore":
        """A store for reading other entries, whose data is in this archive. Names must differ."""
        other = copy.copy(self)
        other.manifest = manifest or self.manifest
        other.catalog = listed_catalog(sorted(entries), self.checking, self.cache_budget)
        return other

    @contextlib.contextmanager
    def checking(self, part: str) -> Iterator[None]:
        """Report whatever goes wrong with stored bytes in the block as damage to `part`."""
        try:
            yield
        except READ_ERRORS as error:
            raise self.damage(part, error) from error

    def damage(self, part: str, error: Exception) -> DamagedArchiveError:
        """The error for a failed check. If an overwrite is the cause, this raises ArchiveError."""
        if isinstance(error, MemoryError):
            return DamagedArchiveError(f"{self.path}: {part} needs more memory than there is")
        if isinstance(error, RefusedError):
            return DamagedArchiveError(f"{self.path}: {part} is refused: {error}")
        self.source.require_unchanged()
        cause = error.strerror if isinstance(error, OSError) else error
        return DamagedArchiveError(f"{self.path}: {part} is damaged: {cause}")

    def read(self, offset: int, size: int) -> bytes:
        """Read a range of the data. Raises MalformedError, for the caller to say what is lost."""
        return self.stream.read(offset, size)

    def is_cached(self, start: int, stop: int) -> bool:
        """Whether this range of the data can be read without a round trip to a server."""
        return not self.has_latency or all(
            self.source.is_cached(low, high - low) for low, high in self._in_file([(start, stop)])
        )

    def prefetch(self, needed: Ranges, guesses: Ranges = ()) -> None:
        """Fetch ranges of the data in one round trip, as `ByteSource.prefetch` does."""
        self.source.prefetch(self._in_file(needed), self._in_file(guesses))

    def prefetch_pages(self, pages: Iterable[PageLocation]) -> None:
        """Fetch pages of the catalog or the log in one round trip."""
        with contextlib.suppress(*READ_ERRORS):
            self.source.prefetch(one for page in pages for one in self.stream.page_ranges(page))

    def _open(self, last: Pack) -> None:
        self.last_pack, self.stored_manifest = last, last.manifest
        self.manifest = decode_manifest(self.stored_manifest, self.path, self.source.status.size)
        self.stream = ArchiveStream(self.source, self.cache_budget, self.manifest, last)
        self.catalog = stored_catalog(
            self.manifest, self.stream.read_page, self.checking, self.cache_budget
        )

    def _in_file(self, ranges: Ranges) -> Iterator[tuple[int, int]]:
        """The ranges of the file that hold ranges of the data. A read will report any damage."""
        for start, stop in ranges:
            with contextlib.suppress(*READ_ERRORS):
                yield from self.stream.file_ranges(start, stop)

    def _take_fingerprint(self) -> None:
        """Choose the ranges by which an overwrite is told from `touch`, or from an append."""
        if self.manifest.format >= 3:
            self.source.take_fingerprint(self.last_pack.identifying_ranges(), has_checksums=True)
            return
        # The catalog has every file's checksum.
        most = _FINGERPRINT_BYTES
        if self.has_latency:
            most = prefetched_bytes(self.last_pack.tree.file_bytes) // 2
        stop = self.manifest.stream_stop
        ranges: list[tuple[int, int]] = []
        for start, end in sorted(
            self._in_file([(max(self.manifest.data_bytes, stop - most), stop)])
        ):
            is_next = ranges and start - ranges[-1][1] < PAGE_BYTES
            ranges.append((ranges.pop()[0] if is_next else start, end))
        self.source.take_fingerprint(ranges, self.last_pack.checks_pages)
