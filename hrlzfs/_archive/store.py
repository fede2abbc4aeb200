"""An open archive: its manifest, its catalog, and checked reads of its stream."""

import contextlib
import os
import sys
from collections.abc import Iterator

from hrlzfs._archive.catalog import Catalog
from hrlzfs._archive.manifest import decode_manifest
from hrlzfs._codec.checks import MalformedError
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._io.byte_source import Ranges
from hrlzfs._io.local_file import LocalFile
from hrlzfs._io.opening import open_byte_source
from hrlzfs._lru import CacheBudget
from hrlzfs._pack.healing import trailer_in
from hrlzfs._pack.lmdb_reader import find_trees
from hrlzfs._pack.pack import Pack
from hrlzfs._pack.trailer import PAGE_BYTES

_VERSION_DIGITS = 16
# At most this much of a local file's catalog is its fingerprint.
_FINGERPRINT_BYTES = 1 << 23
# What reading bad stored bytes can raise. A huge declared length may ask for too much memory.
READ_ERRORS = (MalformedError, OSError, MemoryError)


class RefusedError(MalformedError):
    """The stored bytes may be sound, but using them would break a limit."""


def is_archive(path: str) -> bool:
    """Whether a file looks like an archive, however damaged it is. Raises OSError."""
    with contextlib.closing(LocalFile(path)) as file:
        return bool(find_trees(file.read) or trailer_in(file))


def version_of(outline: bytes) -> str:
    """The hash that identifies an archive's state, from `ArchiveStore.outline`."""
    import hashlib  # `ls` would wait for it.

    return hashlib.sha256(outline).hexdigest()[:_VERSION_DIGITS]


class ArchiveStore:
    """An archive at a path or URL, open for reading. Threads and forked children may share one.

    Reads give the bytes that the file had on opening, or fail. The catalog has every file's
    checksum, and so serves as the fingerprint by which an overwrite is noticed.
    """

    def __init__(
        self, path: str | bytes | os.PathLike[str], cache_budget: CacheBudget | None = None
    ) -> None:
        """Raises ArchiveError. The caches of the store and its readers draw on `cache_budget`."""
        self.cache_budget = cache_budget or CacheBudget()
        self.source = open_byte_source(os.fsdecode(path), self.cache_budget)
        # For messages, so a URL's credentials are left out.
        self.path = self.source.name
        self.has_latency = self.source.has_latency
        self.local_path = self.path if isinstance(self.source, LocalFile) else None
        try:
            with self.checking("the archive"):
                self.pack = Pack(self.source, self.cache_budget)
                size = self.source.status.size
                self.manifest = decode_manifest(self.pack.manifest, self.path, size)
                self.pack.open_stream(self.manifest.stream_bytes, self.manifest.value_runs)
                self.source.take_fingerprint(self._fingerprint_ranges(), self.pack.checks_pages)
                self.catalog = Catalog(self.manifest, self.read, self.checking, self.cache_budget)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> "ArchiveStore":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.source.close()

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
        """Read a range of the stream. Raises MalformedError, for the caller to say what is lost."""
        return self.pack.read(offset, size)

    def is_cached(self, start: int, stop: int) -> bool:
        """Whether this range of the stream can be read without a round trip to a server."""
        return not self.has_latency or all(
            self.source.is_cached(low, high - low) for low, high in self._in_file([(start, stop)])
        )

    def prefetch(self, needed: Ranges, guesses: Ranges = ()) -> None:
        """Fetch ranges of the stream in one round trip, as `ByteSource.prefetch` does."""
        self.source.prefetch(self._in_file(needed), self._in_file(guesses))

    def outline(self) -> bytes:
        """The catalog and the manifest as they are stored, and then the manifest's length."""
        start, stop = self.manifest.catalog_offset, self.manifest.stream_bytes
        with self.checking("the list of files"):
            catalog = self.read(start, stop - start)
        return catalog + self.pack.manifest + len(self.pack.manifest).to_bytes(4, "little")

    def catalog_in(self, outline: bytes) -> Catalog:
        """The catalog of the earlier version of this archive that an outline was taken from."""
        end = len(outline) - 4 - int.from_bytes(outline[-4:], "little")
        manifest = decode_manifest(outline[end:-4], self.path, sys.maxsize)

        def read(offset: int, size: int) -> bytes:
            start = offset - manifest.catalog_offset
            return outline[start : start + size]

        return Catalog(manifest, read, self.checking, self.cache_budget)

    def versions(self) -> list[str]:
        """Every version that the archive has had, with the present one last."""
        return [*self.manifest.history, version_of(self.outline())]

    def _in_file(self, ranges: Ranges) -> Iterator[tuple[int, int]]:
        """The ranges of the file that hold ranges of the stream. A read will report any damage."""
        for start, stop in ranges:
            with contextlib.suppress(*READ_ERRORS):
                yield from self.pack.stream.file_ranges(max(start, 0), stop)

    def _fingerprint_ranges(self) -> list[tuple[int, int]]:
        """Where the catalog lies in the file, or its last part if it is large."""
        most = _FINGERPRINT_BYTES
        if self.has_latency:
            most = max(self.pack.prefetched_bytes // 2, 4 * PAGE_BYTES)
        stop = self.manifest.stream_bytes
        catalog = max(self.manifest.catalog_offset, stop - most), stop
        ranges: list[tuple[int, int]] = []
        for start, end in sorted(self._in_file([catalog])):
            is_next = ranges and start - ranges[-1][1] < PAGE_BYTES
            ranges.append((ranges.pop()[0] if is_next else start, end))
        return ranges
