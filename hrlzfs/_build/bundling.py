"""Packs chunks into bundles, so that each file follows those that are most like it.

Files of one kind lie together, in the order of their genomes in the tree. A kind that fills
several bundles compresses the later ones against its first, and `add` against a stored one.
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
from hrlzfs._archive.store import BINARY_TOTAL, TEXT_TOTAL
from hrlzfs._archive.stream_writer import StreamWriter
from hrlzfs._build.executor import TaskResources
from hrlzfs._build.existing_archive import ExistingArchive
from hrlzfs._build.non_genome_files import NonGenomeFile, PendingChunk, digest_of
from hrlzfs._kernels.arrays import group_bounds
from hrlzfs._lru import CacheBudget
from hrlzfs._read.chunk_reader import ChunkReader

# A first read decompresses a bundle and its base, in less time than expanding a large file.
_BUNDLE_BYTES = 1 << 23
# Higher levels gain 2% and take ten times as long.
_LEVEL = 11
# Smaller kinds share bundles.
_OWN_BUNDLE_BYTES = 1 << 15
_TRIAL_BYTES, _TRIAL_BASE_BYTES, _TRIAL_LEVEL = 1 << 17, 1 << 21, 5
# A base that leaves more than this of a trial's size is no relative.
_TRIAL_SHARE = 0.85


@dataclass
class _Bundle:
    pieces: list[PendingChunk] = field(default_factory=list)
    base: "_Bundle | None" = None
    # What later bundles may be compressed against.
    start: bytes = b""
    place: BundleLocation | None = None

    def content(self, most_bytes: int = bundles.MAX_BUNDLE_BYTES) -> bytes:
        count = int(np.cumsum([piece.length for piece in self.pieces]).searchsorted(most_bytes)) + 1
        return b"".join(piece.blob.load() for piece in self.pieces[:count])[:most_bytes]


def kind_of(name: bytes) -> bytes:
    """The suffix, or for a name with none, the name less its digits."""
    return re.sub(rb"\d+", b"", re.split(rb"[./]", name)[-1].lower())


class Bundler:
    def __init__(
        self, writer: StreamWriter, stored: ExistingArchive, worker: TaskResources, most_bytes: int
    ) -> None:
        self._writer, self._stored, self._worker = writer, stored, worker
        self._bundle_bytes = min(_BUNDLE_BYTES, most_bytes)
        self._reader = ChunkReader(stored.store, CacheBudget(0)) if stored.store else None
        # By digest: a chunk's bundle and its start there. Identical chunks are stored once.
        self._places: dict[bytes, tuple[BundleLocation, int]] = {}
        self.totals: collections.Counter[str] = collections.Counter()

    def write(self, files: list[NonGenomeFile]) -> Iterator[list[Chunk]]:
        """Each file's chunks. Within a kind, the files should be in the order that suits them."""
        self._recall_stored(files)
        planned = self._plan(files)
        while batch := list(itertools.islice(planned, 2 * self._worker.threads.count)):
            for bundle, data in zip(
                batch, self._worker.threads.map(self._compress, batch), strict=True
            ):
                self._append(bundle, data)
        for file in files:
            found = ((piece, *self._places[piece.digest]) for piece in file.pieces)
            yield [
                Chunk(one.size, one.is_tokens, *place, start, one.length)
                for one, place, start in found
            ]

    def _recall_stored(self, files: list[NonGenomeFile]) -> None:
        """Learn the chunks of the stored files that new ones may be copies of."""
        wanted = {(one.facts.size, one.facts.checksum & CHECKSUM_MASKS[2]) for one in files}
        likely = {(one.size, one.checksum): one for one in self._stored.held if one.chunks}
        for key in sorted(wanted & likely.keys()):
            assert self._reader
            with self._stored.checking():
                for chunk in self._reader.chunks(likely[key]):
                    self._places[digest_of(self._reader.stored(chunk))] = chunk.bundle, chunk.start

    def _plan(self, files: list[NonGenomeFile]) -> Iterator[_Bundle]:
        seen = set(self._places)
        kinds: dict[bytes, list[PendingChunk]] = collections.defaultdict(list)
        for file in files:
            for piece in file.pieces:
                if piece.digest in seen:
                    self._worker.advance(piece.length)
                elif piece.sealed:
                    yield _Bundle([piece])
                else:
                    kinds[kind_of(file.facts.name)].append(piece)
                seen.add(piece.digest)
        relatives = {kind_of(one.name): one for one in self._stored.held if one.chunks}
        small: list[PendingChunk] = []
        for kind, pieces in kinds.items():
            if sum(piece.length for piece in pieces) < _OWN_BUNDLE_BYTES:
                small += pieces
            else:
                yield from self._family(pieces, self._stored_base(relatives.get(kind)))
        yield from self._family(small, None)

    def _family(self, pieces: list[PendingChunk], base: _Bundle | None) -> Iterator[_Bundle]:
        lengths = np.array([piece.length for piece in pieces], np.int64)
        for first, stop in group_bounds(lengths, self._bundle_bytes):
            bundle = _Bundle(pieces[first:stop])
            if base and _helps(base.start, bundle.content(_TRIAL_BYTES)):
                bundle.base = base
            elif stop < len(pieces):
                bundle.start, base = bundle.content(BASE_BYTES), bundle
            yield bundle

    def _stored_base(self, relative: Entry | None) -> _Bundle | None:
        if relative is None:
            return None
        assert self._reader and self._stored.store
        with self._stored.checking():
            place = self._reader.chunks(relative)[0].bundle
            place = bundles.base_of(self._stored.store.read(*place)) or place
            return _Bundle(start=bytes(self._reader.bundle(place, True)[:BASE_BYTES]), place=place)

    def _compress(self, bundle: _Bundle) -> bytes:
        self._worker.advance(sum(piece.length for piece in bundle.pieces))
        if bundle.pieces[0].sealed:
            return bundle.pieces[0].blob.load()
        return bundles.compress(bundle.content(), _LEVEL, bundle.base.start if bundle.base else b"")

    def _append(self, bundle: _Bundle, data: bytes) -> None:
        if not bundle.pieces[0].sealed:
            base = bundle.base or _Bundle()
            data = bundles.header(base.place, len(base.start)) + data
        bundle.place = BundleLocation(self._writer.append(data), len(data))
        starts = itertools.accumulate((piece.length for piece in bundle.pieces), initial=0)
        for piece, start in zip(bundle.pieces, starts, strict=False):
            self._places[piece.digest] = bundle.place, start
        is_text = any(piece.is_tokens for piece in bundle.pieces)
        self.totals[TEXT_TOTAL if is_text else BINARY_TOTAL] += len(data)


def _helps(base: bytes, sample: bytes) -> bool:
    alone = bundles.compress(sample, _TRIAL_LEVEL)
    helped = bundles.compress(sample, _TRIAL_LEVEL, base[:_TRIAL_BASE_BYTES])
    return len(helped) < _TRIAL_SHARE * len(alone)
