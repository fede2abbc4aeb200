"""Finds the genome of each file of genes or proteins, and codes the file against it."""

import tempfile
from collections.abc import Callable

import numpy as np

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._build.executor import TaskResources
from hrlzfs._build.existing_archive import ExistingArchive
from hrlzfs._build.genome_guessing import GenomeGuesser
from hrlzfs._build.input_contents import InputContents
from hrlzfs._build.non_genome_files import NonGenomeFile, PendingGeneFile, pending_chunk
from hrlzfs._build.packed_genomes import PackedGenomes
from hrlzfs._fasta.letters import RAW
from hrlzfs._fasta.records import Records
from hrlzfs._kernels.arrays import Bytes, Ints, Rows, offsets
from hrlzfs._paper.strings import node_letters
from hrlzfs._read.reader import Reader
from hrlzfs._text.chunk_coder import GeneFile, GenomeLetters

_TRIES = 3
_SLICE_BASES = 1 << 24
# The share of a file's letters that must be found. What isn't stays text, where protein costs
# about what it would in the tree, and bases far more.
_ENOUGH, _LEAST_OF_PROTEIN, _LEAST_OF_BASES = 0.9, 0.3, 0.8


class GenomeLoader:
    """The new and the stored files that hold nucleotides, by name."""

    def __init__(
        self, found: InputContents, stored: ExistingArchive, folder: str, most_bytes: int
    ) -> None:
        self._found, self._stored = found, stored
        self._folder, self._most_bytes = folder, most_bytes
        self._pool, self._bounds = PackedGenomes(found.batches), offsets(found.parts[:, 1])
        files, lengths, alphabets = found.parts.T
        usable = (np.bincount(files)[files] == 1) & (alphabets != RAW) & (lengths > 0)
        self._parts = {
            found.files[files[part]].name: part for part in np.flatnonzero(usable).tolist()
        }
        self._entries = {entry.name: entry for entry in stored.genomes()}
        self.samples = GenomeGuesser([*self._parts, *self._entries])

    def reference(self, name: bytes) -> Entry | bytes:
        return self._entries.get(name, name)

    def load(self, name: bytes) -> GenomeLetters:
        if entry := self._entries.get(name):
            assert self._stored.store
            reader = Reader(self._stored.store, self._most_bytes)
            bounds = Records(reader.layout(entry)).listing()[1]
            return self._genome(
                bounds, lambda *span: np.frombuffer(reader.letters(entry, *span), np.uint8)
            )
        part, ends = self._parts[name], self._found.record_ends
        first, stop = self._bounds[part : part + 2]

        def letters(start: int, end: int) -> Bytes:
            bases = self._pool.select(np.array([first + start]), np.array([end - start])).load()
            return node_letters(bases, 0, end - start, self._found.parts[part, 2])

        own_ends = ends[slice(*ends.searchsorted([first, stop], "right"))]
        return self._genome(np.append(0, own_ends - first), letters)

    def _genome(self, bounds: Ints, letters: Callable[[int, int], Bytes]) -> GenomeLetters:
        length = int(bounds[-1])
        whole = np.empty(min(length, self._most_bytes), np.uint8)
        if length > self._most_bytes:
            # The kernel may drop a mapped file's pages, so a mammal needs no more memory.
            with tempfile.TemporaryFile(dir=self._folder) as file:
                for start in range(0, length, _SLICE_BASES):
                    file.write(letters(start, min(length, start + _SLICE_BASES)).data)
                file.flush()
                return GenomeLetters(np.asarray(np.memmap(file, np.uint8, "r")), bounds)
        for start in range(0, length, _SLICE_BASES):
            whole[start : start + _SLICE_BASES] = letters(start, min(length, start + _SLICE_BASES))
        return GenomeLetters(whole, bounds)


def code_genes(
    waiting: PendingGeneFile, genomes: GenomeLoader, worker: TaskResources
) -> NonGenomeFile | None:
    """None if no genome has enough of it."""
    text = b"".join(waiting.member().chunks)
    genes = GeneFile(text)
    best: tuple[bytes, GenomeLetters, Rows] | None = None
    best_share = _LEAST_OF_PROTEIN if genes.is_protein else _LEAST_OF_BASES
    for name in genomes.samples.candidates(waiting.facts.name)[:_TRIES]:
        genome = genomes.load(name)
        matches, share = genes.locate(genome)
        if share > best_share:
            best, best_share = (name, genome, matches), share
        if share >= _ENOUGH:
            break
    worker.advance(len(text))
    if best is None:
        return None
    pieces = [pending_chunk(coded, worker.keeper) for coded in genes.code(*best[1:])]
    records = text.count(b"\n>") + text.removeprefix(b"\xef\xbb\xbf").startswith(b">")
    return NonGenomeFile(
        waiting.facts, EntryKind.GENES, pieces, b"", records, genomes.reference(best[0])
    )
