"""An open pack: finds its manifest, and reads its stream through the parity if it has any."""

import contextlib
from collections.abc import Sequence

from hrlzfs._codec.checks import MalformedError, require
from hrlzfs._errors import ArchiveError
from hrlzfs._io.byte_source import NO_ARCHIVE, ByteSource, Read
from hrlzfs._lru import CacheBudget
from hrlzfs._pack.healing import MOST_KEPT_TABLES, HealingReader, trailer_in
from hrlzfs._pack.lmdb_reader import PageError, Tree, find_trees
from hrlzfs._pack.sectors import MANIFEST_KEY, checked_payload
from hrlzfs._pack.stream import Stream, ValueRun
from hrlzfs._pack.trailer import PAGE_BYTES, Trailer

# At most this much of LMDB's end is prefetched on opening.
_MOST_PREFETCHED_BYTES = 1 << 18


class _NoManifestError(ArchiveError):
    """The file is no archive, unless that is the work of damage."""


class Pack:
    """Threads and forked children may share one. Damage raises MalformedError or OSError.

    Call `open_stream` with what the manifest says, before reading.
    """

    def __init__(self, source: ByteSource, budget: CacheBudget) -> None:
        """Find the manifest. Raises ArchiveError if the file is no archive."""
        self._source = source
        trees: list[Tree] = []
        with contextlib.suppress(OSError):
            trees = find_trees(source.read)
        if trees:
            self._prefetch_end(trees[0])
        trailer = trailer_in(source)
        # None if no trailer can be found.
        self.healer = trailer and HealingReader(source, trailer, budget)
        # A trailer that doesn't start where LMDB ends is used only if nothing else works.
        if not (trailer and trees and trees[0].file_bytes == trailer.pages * PAGE_BYTES):
            try:
                self._find_manifest(source.read)
                self.checks_pages = False
                return
            except (_NoManifestError, MalformedError, OSError):
                if not self.healer:
                    raise
        assert self.healer
        if self.healer.trailer.tables <= MOST_KEPT_TABLES:
            self.healer.checksums()
        self._find_manifest(self.healer.read)
        self.checks_pages = True

    @property
    def lmdb_bytes(self) -> int:
        """How long LMDB says that its part of the file is."""
        return self._tree.file_bytes

    @property
    def prefetched_bytes(self) -> int:
        """How much of LMDB's end has been prefetched on opening."""
        return _prefetched_bytes(self.lmdb_bytes)

    def open_stream(self, size: int, value_runs: Sequence[ValueRun]) -> None:
        self._size, self._value_runs = size, value_runs
        if self.healer and self.checks_pages:
            read, bad_pages = self.healer.read, self.healer.bad_pages
        else:
            read, bad_pages = self._source.read, set()
        self.stream = Stream(read, self._tree, size, value_runs, bad_pages)

    def read(self, offset: int, size: int) -> bytes:
        """Read a range of the stream, checked and healed."""
        stream, checks_pages = self.stream, self.checks_pages
        try:
            return stream.read(offset, size)
        except (MalformedError, OSError):
            if checks_pages or not self.healer:
                raise
        with contextlib.suppress(_NoManifestError, MalformedError):
            self._find_manifest(self.healer.read)
        self.checks_pages = True
        self.open_stream(self._size, self._value_runs)
        return self.stream.read(offset, size)

    def _prefetch_end(self, tree: Tree) -> None:
        """Fetch LMDB's top page, the catalog, the manifest and the checksums in one round trip."""
        end, root = tree.file_bytes, tree.root_offset
        tables = Trailer(end // PAGE_BYTES, 1, 1).tables
        after = (tables * (tables <= MOST_KEPT_TABLES) + 6) * (PAGE_BYTES + PAGE_BYTES // 64)
        self._source.prefetch(
            [(root, root + 1), (end - _prefetched_bytes(end), end + after)], exactly=True
        )

    def _find_manifest(self, read: Read) -> None:
        """Set `manifest` to the manifest as it is stored, with its format and checksum."""
        trees = find_trees(read)
        for tree in trees:
            with contextlib.suppress(PageError):
                if manifest := tree.get(MANIFEST_KEY):
                    require(checked_payload(manifest), "the manifest's checksum fails")
                    self._tree, self.manifest = tree, manifest
                    return
        size = self._source.status.size
        require(not trees or trees[0].file_bytes <= size, "the file is cut short")
        require(not self.healer, "its first or last pages are beyond repair")
        cause = "an LMDB file, but not an hrlzfs archive or a damaged one" if trees else NO_ARCHIVE
        raise _NoManifestError(f"{self._source.name}: {cause}")


def _prefetched_bytes(lmdb_bytes: int) -> int:
    return min(_MOST_PREFETCHED_BYTES, lmdb_bytes // 32)
