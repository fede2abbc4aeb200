"""The survey's part for --all: files that aren't stored as a layout and nodes."""

import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from isal.isal_zlib import crc32

from hrlzfs._archive import bundles
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._build.spill_store import SpillableBytes, SpillStore
from hrlzfs._fasta.split import FileFacts
from hrlzfs._inputs.chunks import CHUNK_BYTES, ChunkFile, peek
from hrlzfs._inputs.metadata import ContentType
from hrlzfs._inputs.unpacked_file import UnpackedFile
from hrlzfs._text.chunk_coder import CodedChunk, code_text, may_be_genes

_BINARY_CHUNK_BYTES = 1 << 20
_BINARY_LEVEL = 7
_FORMS = {ContentType.FOLDER: EntryKind.FOLDER, ContentType.LINK: EntryKind.LINK}


class PendingChunk(NamedTuple):
    """A chunk on its way into the archive."""

    size: int
    is_tokens: bool
    # Of its tokens or bytes.
    length: int
    digest: bytes
    blob: SpillableBytes
    # Whether the blob is a finished bundle of this chunk alone.
    sealed: bool = False


@dataclass
class NonGenomeFile:
    facts: FileFacts
    kind: EntryKind = EntryKind.PLAIN
    pieces: list[PendingChunk] = field(default_factory=list)
    target: bytes = b""
    records: int = 0
    # What its genes are copied from: a stored file, or the name of a new one.
    genome: Entry | bytes | None = None


class PendingGeneFile(NamedTuple):
    """Genes or proteins, which wait until all genomes have been read."""

    facts: FileFacts
    blobs: list[SpillableBytes]

    def member(self) -> UnpackedFile:
        facts, chunks = self.facts, (blob.load() for blob in self.blobs)
        return UnpackedFile(facts.name, facts.origin, facts.mtime_ns, chunks, facts.metadata)


class GenomeFilter:
    """Takes what isn't a genome out of a stream of members."""

    def __init__(self, keeper: SpillStore, segment_bytes: int, split_records: bool) -> None:
        self._keeper, self._segment_bytes, self._split = keeper, segment_bytes, split_records
        self.others: list[NonGenomeFile] = []
        self.deferred: list[PendingGeneFile] = []

    def genomes(self, members: Iterator[UnpackedFile]) -> Iterator[UnpackedFile]:
        """The FASTA files, and as FASTA the sequence inside annotation."""
        for member in members:
            facts = FileFacts(member.name, member.origin, member.mtime_ns, member.metadata)
            content = member.metadata.content_type
            if content == ContentType.FASTA:
                chunks = member.chunks if self._split else self._unless_genes(member, facts)
            else:
                self.others.append(
                    other := NonGenomeFile(facts, _FORMS.get(content, EntryKind.PLAIN))
                )
                chunks = self._take(other, _measured(member.chunks, facts))
            if chunks is not None:
                yield member._replace(chunks=chunks)

    def _unless_genes(self, member: UnpackedFile, facts: FileFacts) -> Iterator[bytes] | None:
        head, chunks = peek(member.chunks)
        if not may_be_genes(head, member.name):
            return chunks
        held = []
        for chunk in _measured(chunks, facts):
            held.append(chunk)
            if facts.size > self._segment_bytes:
                return itertools.chain(held, chunks)
        self.deferred.append(PendingGeneFile(facts, list(map(self._keeper.stash, held))))
        return None

    def _take(self, other: NonGenomeFile, chunks: Iterator[bytes]) -> Iterator[bytes] | None:
        if other.kind != EntryKind.PLAIN:
            other.target = b"".join(chunks)
        elif other.facts.metadata.content_type == ContentType.BINARY:
            self._take_binary(other, ChunkFile(chunks))
        elif first := next(sequence := self._take_text(other, chunks), None):
            other.kind = EntryKind.ANNOTATED
            return itertools.chain([first], sequence)
        return None

    def _take_text(self, other: NonGenomeFile, chunks: Iterator[bytes]) -> Iterator[bytes]:
        for coded, fasta in code_text(chunks, self._segment_bytes):
            other.pieces += (pending_chunk(one, self._keeper) for one in coded)
            for start in range(0, len(fasta), CHUNK_BYTES):
                yield fasta[start : start + CHUNK_BYTES].tobytes()

    def _take_binary(self, other: NonGenomeFile, source: ChunkFile) -> None:
        """A small file waits to share a bundle with its like. A large one's chunks go alone."""
        while data := source.read(_BINARY_CHUNK_BYTES):
            if len(data) < _BINARY_CHUNK_BYTES and not other.pieces:
                other.pieces.append(pending_chunk(CodedChunk(len(data), False, data), self._keeper))
                continue
            blob = self._keeper.stash(
                bundles.header() + bundles.compress(data, _BINARY_LEVEL), True
            )
            other.pieces.append(
                PendingChunk(len(data), False, len(data), digest_of(data), blob, True)
            )


def pending_chunk(coded: CodedChunk, keeper: SpillStore) -> PendingChunk:
    data = coded.data
    return PendingChunk(coded.size, coded.is_tokens, len(data), digest_of(data), keeper.stash(data))


def digest_of(data: bytes | memoryview) -> bytes:
    return hashlib.sha256(data).digest()


def _measured(chunks: Iterator[bytes], facts: FileFacts) -> Iterator[bytes]:
    for chunk in chunks:
        facts.size += len(chunk)
        facts.checksum = crc32(chunk, facts.checksum)
        yield chunk
