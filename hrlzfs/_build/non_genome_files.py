"""For --all: reads the input files that aren't genomes.

A genome is stored as a layout and nodes. Every other file is stored as *chunks* of about a
megabyte: text as tokens, and binary data as it is. The chunks wait in the spill store until
`bundling.py` compresses them together. Two kinds of file lie in between:

- An annotated file, such as GenBank, has its sequence taken out. That goes on as if it were a FASTA
  file of the same name, and the rest becomes chunks.
- A FASTA file of genes or proteins is set aside until all genomes have been read, so that
  `gene_files.py` can look for the genome that it comes from.

In this module, the pieces of bytes in which an input is read are called *buffers*, to tell them
from the archive's chunks.
"""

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
_BINARY_ZSTD_LEVEL = 7
_ENTRY_KINDS = {ContentType.FOLDER: EntryKind.FOLDER, ContentType.LINK: EntryKind.LINK}


class PendingChunk(NamedTuple):
    """A chunk that waits to be written to the archive."""

    # How many of the file's bytes it stands for.
    size: int
    is_tokens: bool
    # The size and the SHA-256 of its tokens, or of its bytes if it isn't tokenized.
    coded_size: int
    digest: bytes
    data: SpillableBytes
    # Whether `data` is already a finished, compressed bundle that holds only this chunk.
    is_own_bundle: bool = False


@dataclass
class NonGenomeFile:
    """A file that is stored as chunks, or a folder or symbolic link, which has none."""

    facts: FileFacts
    kind: EntryKind = EntryKind.PLAIN
    chunks: list[PendingChunk] = field(default_factory=list)
    link_target: bytes = b""
    # For a file of genes: how many records it has, and the genome that they are copied from. That
    # is the entry of a stored file, or the name of a new one.
    record_count: int = 0
    genome: Entry | bytes | None = None


class PendingGeneFile(NamedTuple):
    """A FASTA file of genes or proteins, which waits until all genomes have been read."""

    facts: FileFacts
    buffers: list[SpillableBytes]

    def reopen(self) -> UnpackedFile:
        """Return the file, ready to be read from its start."""
        return UnpackedFile(
            name=self.facts.name,
            origin=self.facts.origin,
            mtime_ns=self.facts.mtime_ns,
            chunks=(buffer.load() for buffer in self.buffers),
            metadata=self.facts.metadata,
        )


class GenomeFilter:
    """Lets the genomes among some input files through, and collects the other files."""

    def __init__(self, spill_store: SpillStore, max_text_bytes: int, split_records: bool) -> None:
        """`max_text_bytes` is the most text that may be held in memory at once."""
        self._spill_store = spill_store
        self._max_text_bytes = max_text_bytes
        self._split_records = split_records
        self.non_genome_files: list[NonGenomeFile] = []
        self.pending_gene_files: list[PendingGeneFile] = []

    def genomes(self, files: Iterator[UnpackedFile]) -> Iterator[UnpackedFile]:
        """Yield the FASTA genomes, and as FASTA the sequence inside each annotated file.

        The two lists of collected files are complete only once all of this has been read.
        """
        for file in files:
            facts = FileFacts(file.name, file.origin, file.mtime_ns, file.metadata)
            content_type = file.metadata.content_type
            fasta: Iterator[bytes] | None
            if content_type != ContentType.FASTA:
                non_genome = NonGenomeFile(facts, _ENTRY_KINDS.get(content_type, EntryKind.PLAIN))
                self.non_genome_files.append(non_genome)
                fasta = self._read_non_genome(non_genome, _measure(file.chunks, facts))
            elif self._split_records:
                fasta = file.chunks
            else:
                fasta = self._set_aside_if_genes(file, facts)
            if fasta is not None:
                yield file._replace(chunks=fasta)

    def _set_aside_if_genes(self, file: UnpackedFile, facts: FileFacts) -> Iterator[bytes] | None:
        """Set a FASTA file aside and return None, if it looks like genes and fits in memory.

        Otherwise return all its bytes, to be read as a genome.
        """
        head, buffers = peek(file.chunks)
        if not may_be_genes(head, file.name):
            return buffers
        already_read = []
        for buffer in _measure(buffers, facts):
            already_read.append(buffer)
            if facts.size > self._max_text_bytes:
                return itertools.chain(already_read, buffers)
        handles = list(map(self._spill_store.put_bytes, already_read))
        self.pending_gene_files.append(PendingGeneFile(facts, handles))
        return None

    def _read_non_genome(
        self, file: NonGenomeFile, buffers: Iterator[bytes]
    ) -> Iterator[bytes] | None:
        """Fill in `file` from its bytes. Returns the sequence inside it as FASTA, if it has any.

        In that case the rest of the file is read only as the caller reads the sequence.
        """
        if file.kind != EntryKind.PLAIN:
            file.link_target = b"".join(buffers)
        elif file.facts.metadata.content_type == ContentType.BINARY:
            self._read_binary(file, ChunkFile(buffers))
        else:
            fasta = self._read_text(file, buffers)
            if first := next(fasta, None):
                file.kind = EntryKind.ANNOTATED
                return itertools.chain([first], fasta)
        return None

    def _read_text(self, file: NonGenomeFile, buffers: Iterator[bytes]) -> Iterator[bytes]:
        """Tokenize text into `file.chunks`, and yield the sequence in it as FASTA."""
        for coded_chunks, fasta in code_text(buffers, self._max_text_bytes):
            file.chunks += (pending_chunk(coded, self._spill_store) for coded in coded_chunks)
            for start in range(0, len(fasta), CHUNK_BYTES):
                yield fasta[start : start + CHUNK_BYTES].tobytes()

    def _read_binary(self, file: NonGenomeFile, reader: ChunkFile) -> None:
        """Cut binary data into `file.chunks`.

        A small file waits to share a bundle with files of its kind. Each chunk of a large file is
        compressed at once, into a bundle of its own.
        """
        while data := reader.read(_BINARY_CHUNK_BYTES):
            if len(data) < _BINARY_CHUNK_BYTES and not file.chunks:
                chunk = pending_chunk(CodedChunk(len(data), False, data), self._spill_store)
            else:
                bundle = bundles.header() + bundles.compress(data, _BINARY_ZSTD_LEVEL)
                chunk = PendingChunk(
                    size=len(data),
                    is_tokens=False,
                    coded_size=len(data),
                    digest=chunk_digest(data),
                    data=self._spill_store.put_bytes(bundle, is_compressed=True),
                    is_own_bundle=True,
                )
            file.chunks.append(chunk)


def pending_chunk(coded: CodedChunk, spill_store: SpillStore) -> PendingChunk:
    """Put a coded chunk into the spill store."""
    return PendingChunk(
        size=coded.size,
        is_tokens=coded.is_tokens,
        coded_size=len(coded.data),
        digest=chunk_digest(coded.data),
        data=spill_store.put_bytes(coded.data),
    )


def chunk_digest(data: bytes | memoryview) -> bytes:
    """Return the digest by which identical chunks are recognised."""
    return hashlib.sha256(data).digest()


def _measure(buffers: Iterator[bytes], facts: FileFacts) -> Iterator[bytes]:
    """Pass the buffers on, and add each to the size and the checksum in `facts`."""
    for buffer in buffers:
        facts.size += len(buffer)
        facts.checksum = crc32(buffer, facts.checksum)
        yield buffer
