"""For --all: finds the genome that a FASTA file of genes or proteins comes from.

A gene that is found in its genome can be stored as little more than its two ends. The genomes to
try are guessed from the files' names, and may be new or stored already.
"""

import codecs
import tempfile
from collections.abc import Callable
from typing import NamedTuple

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

_MAX_GENOMES_TRIED = 3
# A genome is loaded this many bases at a time.
_SLICE_BASES = 1 << 24
# No further genome is tried once one has this share of the file's letters.
_GOOD_SHARE = 0.9
# A genome is used only if it has more than this share of the letters. What isn't found stays as
# text. There, protein costs about what it would as a node of the tree, but bases cost far more.
_MIN_PROTEIN_SHARE = 0.3
_MIN_NUCLEOTIDE_SHARE = 0.8


class GenomeLoader:
    """Loads by name the letters of any new or stored file that holds only nucleotides."""

    def __init__(
        self, contents: InputContents, existing: ExistingArchive, folder: str, max_bytes: int
    ) -> None:
        """A genome of more than `max_bytes` letters is kept in a temporary file in `folder`."""
        self._contents = contents
        self._existing = existing
        self._folder = folder
        self._max_bytes = max_bytes
        self._packed = PackedGenomes(contents.batches)
        runs = contents.alphabet_runs
        self._run_bounds = offsets(runs["bases"])
        files = runs["file"]
        is_whole_file = np.bincount(files)[files] == 1
        is_usable = is_whole_file & (runs["alphabet"] != RAW) & (runs["bases"] > 0)
        # By a new genome's name: the index of its only alphabet run.
        self._new_genomes = {
            contents.genome_files[files[run]].name: run
            for run in np.flatnonzero(is_usable).tolist()
        }
        self._stored_genomes = {entry.name: entry for entry in existing.nucleotide_genomes()}
        self.guesser = GenomeGuesser([*self._new_genomes, *self._stored_genomes])

    def entry_or_name(self, name: bytes) -> Entry | bytes:
        """Return a stored genome's entry. A new genome has none yet, so return its name."""
        return self._stored_genomes.get(name, name)

    def load(self, name: bytes) -> GenomeLetters:
        if entry := self._stored_genomes.get(name):
            return self._load_stored(entry)
        return self._load_new(self._new_genomes[name])

    def _load_stored(self, entry: Entry) -> GenomeLetters:
        assert self._existing.store
        reader = Reader(self._existing.store, self._max_bytes)
        _, record_bounds = Records(reader.layout(entry)).listing()

        def read_letters(start: int, stop: int) -> Bytes:
            return np.frombuffer(reader.letters(entry, start, stop), np.uint8)

        return self._gather(record_bounds, read_letters)

    def _load_new(self, run: int) -> GenomeLetters:
        run_start, run_stop = self._run_bounds[run : run + 2]
        alphabet = self._contents.alphabet_runs["alphabet"][run]

        def read_letters(start: int, stop: int) -> Bytes:
            selection = self._packed.select(np.array([run_start + start]), np.array([stop - start]))
            return node_letters(selection.load(), 0, stop - start, alphabet)

        record_ends = self._contents.record_ends
        first, last = record_ends.searchsorted([run_start, run_stop], "right")
        return self._gather(np.append(0, record_ends[first:last] - run_start), read_letters)

    def _gather(
        self, record_bounds: Ints, read_letters: Callable[[int, int], Bytes]
    ) -> GenomeLetters:
        """Read all of a genome's letters, a slice at a time, into one array."""
        length = int(record_bounds[-1])
        slices = [(at, min(length, at + _SLICE_BASES)) for at in range(0, length, _SLICE_BASES)]
        if length > self._max_bytes:
            # The system may drop a mapped file's pages, so even a mammal needs no more memory.
            with tempfile.TemporaryFile(dir=self._folder) as file:
                for start, stop in slices:
                    file.write(read_letters(start, stop).data)
                file.flush()
                return GenomeLetters(np.asarray(np.memmap(file, np.uint8, "r")), record_bounds)
        letters = np.empty(length, np.uint8)
        for start, stop in slices:
            letters[start:stop] = read_letters(start, stop)
        return GenomeLetters(letters, record_bounds)


class _Candidate(NamedTuple):
    """A genome, and where a file's genes were found in it."""

    name: bytes
    letters: GenomeLetters
    matches: Rows


def code_gene_file(
    file: PendingGeneFile, genomes: GenomeLoader, resources: TaskResources
) -> NonGenomeFile | None:
    """Code a file of genes or proteins against the best of its likeliest genomes.

    Returns None if none of those genomes has enough of the file's letters.
    """
    text = b"".join(file.reopen().chunks)
    genes = GeneFile(text)
    best: _Candidate | None = None
    best_share = _MIN_PROTEIN_SHARE if genes.is_protein else _MIN_NUCLEOTIDE_SHARE
    for name in genomes.guesser.candidates(file.facts.name)[:_MAX_GENOMES_TRIED]:
        letters = genomes.load(name)
        matches, share = genes.locate(letters)
        if share > best_share:
            best, best_share = _Candidate(name, letters, matches), share
        if share >= _GOOD_SHARE:
            break
    resources.advance(len(text))
    if best is None:
        return None
    coded_chunks = genes.code(best.letters, best.matches)
    record_count = text.count(b"\n>")
    if text.startswith((b">", codecs.BOM_UTF8 + b">")):
        record_count += 1
    return NonGenomeFile(
        facts=file.facts,
        kind=EntryKind.GENES,
        chunks=[pending_chunk(coded, resources.spill_store) for coded in coded_chunks],
        record_count=record_count,
        genome=genomes.entry_or_name(best.name),
    )
