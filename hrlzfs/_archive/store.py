"""An open archive file: its manifest, its catalog and checked reads of its stream."""

import collections
import contextlib
import os
import shlex
import sys
import time
from collections.abc import Collection, Iterator
from typing import Any

from hrlzfs._archive.catalog import Catalog
from hrlzfs._archive.manifest import decode_manifest
from hrlzfs._archive.stream import Stream
from hrlzfs._codec.checks import MalformedError, require
from hrlzfs._errors import ArchiveError, DamagedArchiveError
from hrlzfs._io.byte_source import (
    NO_ARCHIVE,
    REOPEN,
    LocalFile,
    Ranges,
    Read,
    changed_error,
    open_byte_source,
)
from hrlzfs._lru import CacheBudget
from hrlzfs._pack.healing import Parity, trailer_in
from hrlzfs._pack.lmdb_reader import PageError, Tree, find_trees
from hrlzfs._pack.sectors import FORMAT, MANIFEST_KEY, checked_payload
from hrlzfs._pack.trailer import PAGE_BYTES, Trailer
from hrlzfs._progress import warn
from hrlzfs._urls import display_name

_VERSION_DIGITS = 16
# The records of page checksums that are read on opening. They cover 4 GB.
_MOST_PINNED_TABLES = 1024
# How much of a file's end is fetched on opening a URL, at most.
_LAST_BYTES = 1 << 18
# How much of a local file's catalog is its fingerprint, at most.
_FINGERPRINT_BYTES = 1 << 23
# Damage fails many reads in a row, and one look for an overwrite serves them all.
_COMPARISON_SECONDS = 1.0
# What reading bad stored bytes can raise. A huge declared length may ask for too much memory.
READ_ERRORS = (MalformedError, OSError, MemoryError)
# Totals with this prefix count the bytes that a part of the phrase blocks takes.
PART_PREFIX = "bytes of "
TEXT_TOTAL, BINARY_TOTAL = "text bytes", "binary bytes"
# The size of the files that are gone from the catalog, and still in the stream.
REMOVED_TOTAL = "removed_bytes"


class RefusedError(MalformedError):
    """The stored bytes may be sound, but using them would break a limit."""


class _NoManifestError(ArchiveError):
    """The file is no archive, unless that is the work of damage."""


def is_archive(path: str) -> bool:
    """Whether a file looks like one, however damaged. Raises OSError."""
    with contextlib.closing(LocalFile(path)) as file:
        return bool(find_trees(file.read) or trailer_in(file))


def version_of(outline: bytes) -> str:
    import hashlib  # `ls` would wait for it.

    return hashlib.sha256(outline).hexdigest()[:_VERSION_DIGITS]


def _prefetched_bytes(lmdb_bytes: int) -> int:
    return min(_LAST_BYTES, lmdb_bytes // 32)


class ArchiveStore:
    """Threads and forked children may share one.

    Reads give the bytes that the file had on opening, or fail. Each page is checked against the
    trailer's checksums, which are read on opening. The source watches the catalog, which has every
    file's checksum, as its fingerprint.
    """

    def __init__(
        self, path: str | bytes | os.PathLike[str], cache_budget: CacheBudget | None = None
    ) -> None:
        """Every cache of the store, and of a reader of it, draws on `cache_budget`."""
        self.cache_budget = cache_budget or CacheBudget()
        location = os.fsdecode(path)
        # For messages, so a URL's credentials are left out.
        self.path = display_name(location)
        self.source = open_byte_source(location, self.cache_budget.size)
        self.has_latency = self.source.is_remote
        self.local_path = None if self.source.is_remote else location
        self._parity: Parity | None = None
        self._healed_stream: Stream | None = None
        self._next_comparison = 0.0
        try:
            with self.checking("the archive"):
                self._stream = self._open_stream()
                self.source.pin(self._fingerprint_spans(), self._healed_stream is not None)
                self.catalog = Catalog(self.manifest, self.read, self.checking)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> "ArchiveStore":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.source.close()

    def parity(self) -> Parity | None:
        """None if no trailer can be found."""
        if self._parity is None and (trailer := trailer_in(self.source)):
            self._parity = Parity(self.source, trailer, self._warn, self.require_unchanged)
        return self._parity

    def require_unchanged(self) -> None:
        """Call before blaming damage. Raises ArchiveError if the file was written since opening."""
        if time.monotonic() >= self._next_comparison:
            self.source.compare()
            self._next_comparison = time.monotonic() + _COMPARISON_SECONDS
        if self.source.modifications:
            raise changed_error(self.path)

    @contextlib.contextmanager
    def checking(self, part: str) -> Iterator[None]:
        """Report whatever goes wrong with stored bytes as damage to `part`."""
        try:
            yield
        except READ_ERRORS as error:
            raise self.damage(part, error) from error

    def damage(self, part: str, error: Exception) -> DamagedArchiveError:
        """The error to raise for a failed check. Raises itself if an overwrite is the cause."""
        if isinstance(error, MemoryError):
            return DamagedArchiveError(f"{self.path}: {part} needs more memory than there is")
        if isinstance(error, RefusedError):
            return DamagedArchiveError(f"{self.path}: {part} is refused: {error}")
        self.require_unchanged()
        cause = error.strerror if isinstance(error, OSError) else error
        return DamagedArchiveError(f"{self.path}: {part} is damaged: {cause}")

    def read(self, offset: int, size: int) -> bytes:
        """Bytes of the stream. Raises MalformedError, for the caller to say what was lost."""
        if self._healed_stream is None:
            try:
                return self._stream.read(offset, size)
            except (MalformedError, OSError):
                if not (parity := self.parity()):
                    raise
            try:
                tree, _ = self._find_manifest(parity.read)
            except (_NoManifestError, MalformedError):
                tree = self._stream.tree
            self._healed_stream = Stream(parity.read, tree, self.manifest, parity.bad_pages)
        return self._healed_stream.read(offset, size)

    def renew_prefetch_budget(self) -> None:
        self.source.renew_prefetch_budget()

    def is_cached(self, start: int, stop: int) -> bool:
        """Whether this range of the stream can be read with no round trip."""
        return all(
            self.source.is_cached(low, high - low) for low, high in self._places(start, stop)
        )

    def prefetch(self, needed: Ranges, guesses: Ranges = ()) -> None:
        """As a source's, for ranges of the stream."""
        if self.source.is_remote:
            self.source.prefetch(
                [place for one in needed for place in self._places(*one)],
                [place for one in guesses for place in self._places(*one)],
            )

    def outline(self) -> bytes:
        """The catalog and the manifest as they are stored, and the manifest's length."""
        start, stop = self.manifest.catalog_offset, self.manifest.stream_bytes
        with self.checking("the list of files"):
            catalog = self.read(start, stop - start)
        return catalog + self._sealed + len(self._sealed).to_bytes(4, "little")

    def catalog_in(self, outline: bytes) -> Catalog:
        """The files of the version of this archive that an outline was taken from."""
        end = len(outline) - 4 - int.from_bytes(outline[-4:], "little")
        manifest = decode_manifest(*self._opened(outline[end:-4]), sys.maxsize)

        def read(offset: int, size: int) -> bytes:
            start = offset - manifest.catalog_offset
            return outline[start : start + size]

        return Catalog(manifest, read, self.checking)

    def versions(self) -> list[str]:
        """All that the archive has been, the present one last."""
        return [*self.manifest.history, version_of(self.outline())]

    def summary(self) -> dict[str, Any]:
        totals = collections.Counter(self.manifest.totals)
        sections = self.manifest.sections
        nodes = sum(section.nodes for section in sections)
        parts = {
            name.removeprefix(PART_PREFIX): size
            for name, size in totals.items()
            if name.startswith(PART_PREFIX)
        }
        blocks = sum(section.block_bytes for section in sections)
        indexes = sum(section.index_bytes for section in sections)
        parts["block framing"] = blocks - sum(parts.values())
        parts["tree, tables and indexes"] = indexes
        text, other = totals[TEXT_TOTAL], totals[BINARY_TOTAL]
        parts["headers and line layout"] = (
            self.manifest.catalog_offset - blocks - indexes - text - other
        )
        if self.manifest.all_files:
            parts["annotation and other text"], parts["other files"] = text, other
        parts["file catalog"] = self.manifest.stream_bytes - self.manifest.catalog_offset
        parity, file_bytes = self.parity(), self._file_bytes()
        trailer = parity.trailer if parity else Trailer(file_bytes // PAGE_BYTES, 1, 0)
        parity_bytes = trailer.parities * PAGE_BYTES
        parts["checksums and LMDB"] = file_bytes - self.manifest.stream_bytes - parity_bytes
        parts["parity"] = parity_bytes
        return {
            "format": self.manifest.format,
            "files": len(self.catalog) - totals["folders"],
            "records": totals["records"],
            "input_bytes": totals["input_bytes"],
            REMOVED_TOTAL: totals[REMOVED_TOTAL],
            "archive_bytes": file_bytes,
            "nodes": nodes,
            "roots": totals["roots"],
            "shards": totals["shards"],
            "mean_depth": totals["summed_depth"] / max(nodes, 1),
            "max_depth": totals["max_depth"],
            "parity_percent": self.manifest.parity if parity else 0.0,
            "survives_burst_bytes": trailer.longest_burst,
            "survives_bad_pages": trailer.parity_per_stripe,
            "bytes": parts,
        }

    def repair_command(self) -> str:
        if self.source.is_remote:
            return "`hrlzfs repair` on a local copy"
        return f"`hrlzfs repair {shlex.quote(self.path)}`"

    def lmdb_bytes(self) -> int:
        """How long LMDB says that its part of the file is."""
        return self._stream.tree.file_bytes

    def _file_bytes(self) -> int:
        return self.source.facts().size

    def _warn(self) -> None:
        cause, advice = "is damaged", f"run {self.repair_command()}"
        if self.source.modifications:
            # An overwrite that has only begun looks like this too.
            cause = "has been written to since it was opened"
            advice = f"if you are replacing it, {REOPEN}, and otherwise {advice}"
        warn(f"{self.path} {cause}, and is being healed in memory; {advice}")

    def _places(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Damage is left for a read to meet."""
        try:
            return (self._healed_stream or self._stream).places(max(start, 0), stop)
        except READ_ERRORS:
            return []

    def _open_stream(self) -> Stream:
        trees: list[Tree] = []
        with contextlib.suppress(OSError):
            trees = find_trees(self.source.read)
        if trees and self.source.is_remote:
            self._prefetch_end(trees[0])
        parity = self.parity()
        # A trailer that doesn't start where LMDB ends is used only if nothing else works.
        if not (parity and trees and trees[0].file_bytes == parity.trailer.pages * PAGE_BYTES):
            try:
                return self._open(self.source.read)
            except (_NoManifestError, *READ_ERRORS):
                if not parity:
                    raise
        assert parity
        if parity.trailer.tables <= _MOST_PINNED_TABLES:
            parity.checksums()
        self._healed_stream = self._open(parity.read, parity.bad_pages)
        return self._healed_stream

    def _prefetch_end(self, tree: Tree) -> None:
        """LMDB's top page, the catalog, the manifest and the checksums, in one round trip."""
        end, root = tree.file_bytes, tree.root_offset
        tables = Trailer(end // PAGE_BYTES, 1, 1).tables
        after = (tables * (tables <= _MOST_PINNED_TABLES) + 6) * (PAGE_BYTES + PAGE_BYTES // 64)
        self.source.prefetch(
            [(root, root + 1), (end - _prefetched_bytes(end), end + after)], exactly=True
        )

    def _fingerprint_spans(self) -> list[tuple[int, int]]:
        """Where the catalog lies in the file, or its last part if it is large."""
        most = _FINGERPRINT_BYTES
        if self.source.is_remote:
            most = max(_prefetched_bytes(self.lmdb_bytes()) // 2, 4 * PAGE_BYTES)
        stop = self.manifest.stream_bytes
        spans: list[tuple[int, int]] = []
        for start, end in sorted(
            self._places(max(self.manifest.catalog_offset, stop - most), stop)
        ):
            is_next = spans and start - spans[-1][1] < PAGE_BYTES
            spans.append((spans.pop()[0] if is_next else start, end))
        return spans

    def _open(self, read: Read, bad_pages: Collection[int] = ()) -> Stream:
        tree, self._sealed = self._find_manifest(read)
        self.manifest = decode_manifest(*self._opened(self._sealed), self._file_bytes())
        return Stream(read, tree, self.manifest, bad_pages)

    def _find_manifest(self, read: Read) -> tuple[Tree, bytes]:
        trees = find_trees(read)
        for tree in trees:
            with contextlib.suppress(PageError):
                if sealed := tree.get(MANIFEST_KEY):
                    return tree, sealed
        require(not trees or trees[0].file_bytes <= self._file_bytes(), "the file is cut short")
        require(not self._parity, "its first or last pages are beyond repair")
        cause = "an LMDB file, but not an hrlzfs archive or a damaged one" if trees else NO_ARCHIVE
        raise _NoManifestError(f"{self.path}: {cause}")

    def _opened(self, sealed: bytes) -> tuple[bytes, int]:
        """The manifest's frame, and the format."""
        payload = checked_payload(sealed) or b""
        require(len(payload) > 4, "the manifest's checksum fails")
        version = int.from_bytes(payload[:4], "little")
        if not 1 <= version <= FORMAT:
            raise ArchiveError(
                f"{self.path}: uses format {version}, but this release reads up to {FORMAT};"
                " upgrade hrlzfs"
            )
        return payload[4:], version
