"""Compresses the chunks of non-genome files together, in bundles.

A bundle is one zstd frame that holds several chunks. zstd finds only the repeats that are within
its reach, so each file should follow those that are most like it. Files of one kind, such as all
.gff files, therefore lie together, in the order of their genomes in the tree.

When a kind fills several bundles, the later ones use the start of an earlier one as their zstd
dictionary. That earlier bundle is called their *base*. For `add`, it may be a stored bundle.
"""

import collections
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hrlzfs._archive import bundles
from hrlzfs._archive.bundles import BASE_BYTES, BundleLocation, Chunk
from hrlzfs._archive.catalog_page import CHECKSUM_MASKS
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.manifest import BINARY_TOTAL, TEXT_TOTAL
from hrlzfs._build.executor import TaskResources
from hrlzfs._build.existing_archive import ExistingArchive
from hrlzfs._build.non_genome_files import NonGenomeFile, PendingChunk, chunk_digest
from hrlzfs._kernels.arrays import group_bounds
from hrlzfs._lru import CacheBudget
from hrlzfs._pack.pack_writer import PackWriter
from hrlzfs._read.chunk_reader import ChunkReader

# The size of a bundle before compression. The first read from a bundle decompresses it and its
# base, which at this size takes less time than expanding the tokens of a large file.
_BUNDLE_BYTES = 1 << 23
# Higher levels gain 2% and take ten times as long.
_ZSTD_LEVEL = 11
# Kinds of file with fewer bytes than this in all share their bundles with other such kinds.
_MIN_OWN_BUNDLE_BYTES = 1 << 15
# To see whether a base helps, this much of a bundle is compressed quickly, alone and with this much
# of the base. The base is used if it shrinks the result to less than this share.
_TRIAL_BYTES = 1 << 17
_TRIAL_BASE_BYTES = 1 << 21
_TRIAL_ZSTD_LEVEL = 5
_MAX_TRIAL_SHARE = 0.85


@dataclass
class _Bundle:
    """A bundle to be written, or, with no chunks, a stored one that serves as a base."""

    chunks: list[PendingChunk] = field(default_factory=list)
    base: "_Bundle | None" = None
    # If this bundle is a base: the start of its content.
    dictionary: bytes = b""
    # Where it lies in the archive's stream, once it has been written.
    location: BundleLocation | None = None

    @property
    def is_compressed_already(self) -> bool:
        return self.chunks[0].is_own_bundle

    def content(self, max_bytes: int = bundles.MAX_BUNDLE_BYTES) -> bytes:
        """Load the chunks' data and join it, up to `max_bytes`."""
        ends = np.cumsum([chunk.coded_size for chunk in self.chunks])
        count = int(ends.searchsorted(max_bytes)) + 1
        return b"".join(chunk.data.load() for chunk in self.chunks[:count])[:max_bytes]


def file_kind(name: bytes) -> bytes:
    """Return a name's suffix, or its base name if it has none, in lower case and without digits."""
    return re.sub(rb"\d+", b"", re.split(rb"[./]", name)[-1].lower())


class Bundler:
    """Appends bundles to a new archive's stream. Identical chunks are stored only once."""

    def __init__(
        self,
        writer: PackWriter,
        existing: ExistingArchive,
        resources: TaskResources,
        max_bundle_bytes: int,
    ) -> None:
        self._writer = writer
        self._existing = existing
        self._resources = resources
        self._bundle_bytes = min(_BUNDLE_BYTES, max_bundle_bytes)
        self._reader = ChunkReader(existing.store, CacheBudget(0)) if existing.store else None
        # By a chunk's digest: its bundle, and its offset in the bundle's content.
        self._locations: dict[bytes, tuple[BundleLocation, int]] = {}
        # The bytes written for text and for binary files, under the manifest's keys for them.
        self.totals: collections.Counter[str] = collections.Counter()

    def write(self, files: list[NonGenomeFile]) -> Iterator[list[Chunk]]:
        """Write the bundles of all the files, and then yield where each file's chunks are.

        Within each kind, the files keep the order in which they are given.
        """
        self._locate_stored_chunks(files)
        planned, threads = self._plan_bundles(files), self._resources.threads
        while batch := list(itertools.islice(planned, 2 * threads.count)):
            for bundle, data in zip(batch, threads.map(self._compress, batch), strict=True):
                self._append(bundle, data)
        for file in files:
            yield list(map(self._written_chunk, file.chunks))

    def _written_chunk(self, chunk: PendingChunk) -> Chunk:
        location, start = self._locations[chunk.digest]
        bundle_offset, bundle_size = location
        return Chunk(
            size=chunk.size,
            is_tokens=chunk.is_tokens,
            bundle_offset=bundle_offset,
            bundle_size=bundle_size,
            start=start,
            length=chunk.coded_size,
        )

    def _locate_stored_chunks(self, files: list[NonGenomeFile]) -> None:
        """Note the chunks of each stored file that has the size and checksum of a new file."""
        new = {(file.facts.size, file.facts.checksum & CHECKSUM_MASKS[2]) for file in files}
        stored = {
            (entry.size, entry.checksum): entry
            for entry in self._existing.entries_before_edit
            if entry.chunks
        }
        for key in sorted(new & stored.keys()):
            assert self._reader
            with self._existing.checking():
                for chunk in self._reader.chunks(stored[key]):
                    digest = chunk_digest(self._reader.stored(chunk))
                    self._locations[digest] = chunk.bundle, chunk.start

    def _plan_bundles(self, files: list[NonGenomeFile]) -> Iterator[_Bundle]:
        """Yield the bundles to write, in order. Each chunk that isn't stored yet is in one."""
        seen = set(self._locations)
        chunks_by_kind: dict[bytes, list[PendingChunk]] = collections.defaultdict(list)
        for file in files:
            for chunk in file.chunks:
                if chunk.digest in seen:
                    self._resources.advance(chunk.coded_size)
                elif chunk.is_own_bundle:
                    yield _Bundle([chunk])
                else:
                    chunks_by_kind[file_kind(file.facts.name)].append(chunk)
                seen.add(chunk.digest)
        stored_by_kind = {
            file_kind(entry.name): entry
            for entry in self._existing.entries_before_edit
            if entry.chunks
        }
        of_small_kinds: list[PendingChunk] = []
        for kind, chunks in chunks_by_kind.items():
            if sum(chunk.coded_size for chunk in chunks) < _MIN_OWN_BUNDLE_BYTES:
                of_small_kinds += chunks
            else:
                yield from self._group(chunks, self._stored_base(stored_by_kind.get(kind)))
        yield from self._group(of_small_kinds, None)

    def _group(self, chunks: list[PendingChunk], base: _Bundle | None) -> Iterator[_Bundle]:
        """Divide chunks into bundles. A bundle that the current base doesn't help becomes the base
        of those after it."""
        sizes = np.array([chunk.coded_size for chunk in chunks], np.int64)
        for first, stop in group_bounds(sizes, self._bundle_bytes):
            bundle = _Bundle(chunks[first:stop])
            if base and _dictionary_helps(base.dictionary, bundle.content(_TRIAL_BYTES)):
                bundle.base = base
            elif stop < len(chunks):
                bundle.dictionary = bundle.content(BASE_BYTES)
                base = bundle
            yield bundle

    def _stored_base(self, entry: Entry | None) -> _Bundle | None:
        """Load as a base the bundle in which a stored file starts, or that bundle's own base."""
        if entry is None:
            return None
        assert self._reader and self._existing.store
        with self._existing.checking():
            location = self._reader.chunks(entry)[0].bundle
            location = bundles.base_of(self._existing.store.read(*location)) or location
            dictionary = bytes(self._reader.bundle(location, True)[:BASE_BYTES])
            return _Bundle(dictionary=dictionary, location=location)

    def _compress(self, bundle: _Bundle) -> bytes:
        self._resources.advance(sum(chunk.coded_size for chunk in bundle.chunks))
        if bundle.is_compressed_already:
            return bundle.chunks[0].data.load()
        dictionary = bundle.base.dictionary if bundle.base else b""
        return bundles.compress(bundle.content(), _ZSTD_LEVEL, dictionary)

    def _append(self, bundle: _Bundle, data: bytes) -> None:
        """Write a compressed bundle. Its header must wait until its base has a place."""
        if not bundle.is_compressed_already:
            base = bundle.base or _Bundle()
            data = bundles.header(base.location, len(base.dictionary)) + data
        bundle.location = BundleLocation(self._writer.append(data), len(data))
        start = 0
        for chunk in bundle.chunks:
            self._locations[chunk.digest] = bundle.location, start
            start += chunk.coded_size
        is_text = any(chunk.is_tokens for chunk in bundle.chunks)
        self.totals[TEXT_TOTAL if is_text else BINARY_TOTAL] += len(data)


def _dictionary_helps(dictionary: bytes, data: bytes) -> bool:
    alone = bundles.compress(data, _TRIAL_ZSTD_LEVEL)
    helped = bundles.compress(data, _TRIAL_ZSTD_LEVEL, dictionary[:_TRIAL_BASE_BYTES])
    return len(helped) < _MAX_TRIAL_SHARE * len(alone)
