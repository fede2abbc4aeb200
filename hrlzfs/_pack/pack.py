"""An open pack: finds its manifest, and reads its stream, healing it where that is needed."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

from hrlzfs._codec.checks import MalformedError, require
from hrlzfs._errors import ArchiveError
from hrlzfs._io.byte_source import NO_ARCHIVE, ByteSource
from hrlzfs._lru import CacheBudget
from hrlzfs._pack.healing import HealingReader
from hrlzfs._pack.lmdb_reader import HEADER_BYTES, PageError, Tree, find_trees
from hrlzfs._pack.lmdb_writer import has_own_pages
from hrlzfs._pack.sectors import (
    MANIFEST_KEY,
    SECTOR_BYTES,
    VALUE_PAYLOAD_BYTES,
    checked_payload,
    stored_size,
    value_key,
)
from hrlzfs._pack.stream import Stream, ValueRun
from hrlzfs._pack.trailer import PAGE_BYTES, Trailer

Result = TypeVar("Result")

# So much of LMDB's end is prefetched on opening: one part in 32, within these limits.
_LEAST_PREFETCHED_BYTES, _MOST_PREFETCHED_BYTES = 1 << 15, 1 << 18
_FIRST_VALUE_OFFSET = 2 * PAGE_BYTES + HEADER_BYTES
_IDENTIFYING_BYTES = 32


class NoManifestError(ArchiveError):
    """The file is no archive, unless that is the work of damage."""


class Pack:
    """Threads and forked children may share one. Damage raises MalformedError or OSError.

    It is read directly until a checksum fails, and from then on through its healer.
    """

    def __init__(self, source: ByteSource, budget: CacheBudget, trailer: Trailer | None) -> None:
        """Nothing is read yet. Only format 1, or a damaged format 2, has no trailer."""
        self._source, self._budget, self.trailer = source, budget, trailer
        self.start, self._salt = (trailer.start, trailer.salt) if trailer else (0, None)
        # Whether reads go through the healer.
        self.checks_pages = False
        self._tree_and_manifest: tuple[Tree, bytes] | None = None
        self._size, self._value_runs = 0, list[ValueRun]()
        self._stream = self._new_stream()

    @functools.cached_property
    def healer(self) -> HealingReader | None:
        return self.trailer and HealingReader(self._source, self.trailer, self._budget)

    @property
    def manifest(self) -> bytes:
        """The manifest as it is stored, with its format and checksum."""
        return self._healing(self._find_manifest)[1]

    @property
    def tree(self) -> Tree:
        return self._healing(self._find_manifest)[0]

    def open_stream(self, size: int, value_runs: Sequence[ValueRun] = ()) -> None:
        """Say how many bytes of the stream the pack holds. Format 2 may say where they are, too."""
        self._size, self._value_runs = size, list(value_runs)
        if self._salt is not None:
            full, rest = divmod(size, VALUE_PAYLOAD_BYTES)
            values = full + has_own_pages(value_key(full), stored_size(rest))
            self._value_runs = [ValueRun(0, values, _FIRST_VALUE_OFFSET)]
        self._stream = self._new_stream()

    def read(self, offset: int, size: int) -> bytes:
        """Read a range of the stream, counted from the pack's first byte of it."""
        return self._healing(lambda: self._stream.read(offset, size))

    def file_ranges(self, start: int, stop: int) -> list[tuple[int, int]]:
        """The ranges of the file that hold a range of the stream."""
        ranges = self._stream.pack_ranges(start, stop)
        return [(self.start + low, self.start + high) for low, high in ranges]

    def identifying_ranges(self) -> list[tuple[int, int]]:
        """Ranges of a file of format 3 that an overwrite changes, and an append doesn't.

        They hold the first sector's checksum, and the end of this pack's manifest.
        """
        offset, size = self.tree.locate(MANIFEST_KEY) or (0, 0)
        sector_end, end = _FIRST_VALUE_OFFSET + SECTOR_BYTES, self.start + offset + size
        length = min(size, _IDENTIFYING_BYTES)
        return [(sector_end - _IDENTIFYING_BYTES, sector_end), (end - length, end)]

    def check_pages(self) -> None:
        """From now on, read through the healer."""
        self.checks_pages, self._tree_and_manifest = True, None
        self._stream = self._new_stream()

    def _healing(self, read: Callable[[], Result]) -> Result:
        """Call `read`, and if it meets damage, call it again through the healer."""
        was_checking = self.checks_pages
        try:
            return read()
        except (NoManifestError, MalformedError, OSError):
            if was_checking or not self.trailer:
                raise
        self.check_pages()
        return read()

    def _read(self, offset: int, size: int) -> bytes:
        if self.checks_pages and self.healer:
            return self.healer.read(offset, size)
        return self._source.read(self.start + offset, size)

    def _new_stream(self) -> Stream:
        # Without a salt, only the pages' checksums can tell another archive's sectors.
        healer = self.healer if self.checks_pages and self._salt is None else None
        bad_pages = healer.bad_pages if healer else ()
        return Stream(
            self._read, self._locate, self._size, self._salt or 0, self._value_runs, bad_pages
        )

    def _locate(self, key: bytes) -> tuple[int, int] | None:
        try:
            return self._find_manifest()[0].locate(key)
        except (PageError, NoManifestError):
            return None

    def _find_manifest(self) -> tuple[Tree, bytes]:
        if found := self._tree_and_manifest:
            return found
        trees = find_trees(self._read)
        for tree in trees:
            with contextlib.suppress(PageError):
                if manifest := tree.get(MANIFEST_KEY):
                    salt = b"" if self._salt is None else self._salt.to_bytes(4, "little")
                    is_sound = checked_payload(manifest) and manifest.startswith(salt, 4)
                    require(is_sound, "the manifest's checksum fails")
                    self._tree_and_manifest = tree, manifest
                    return tree, manifest
        size = self._source.status.size - self.start
        require(not trees or trees[0].file_bytes <= size, "the file is cut short")
        require(not self.trailer, "its first or last pages are beyond repair")
        cause = "an LMDB file, but not an hrlzfs archive or a damaged one" if trees else NO_ARCHIVE
        raise NoManifestError(f"{self._source.name}: {cause}")


def prefetched_bytes(lmdb_bytes: int) -> int:
    """How much of the end of a file's first pack is fetched on opening it."""
    return min(max(lmdb_bytes // 32, _LEAST_PREFETCHED_BYTES), _MOST_PREFETCHED_BYTES)


def prefetch_manifest(source: ByteSource, trailer: Trailer) -> None:
    """Fetch in one round trip a pack's meta pages and its end, with the manifest and catalog."""
    start, size = trailer.start, trailer.pages * PAGE_BYTES
    last_bytes = min(size, _MOST_PREFETCHED_BYTES if start else prefetched_bytes(size))
    ranges = [(start, start + 2 * PAGE_BYTES), (start + size - last_bytes, start + size)]
    source.prefetch(ranges, exactly=True)
