"""Turns a text file into chunks of tokens, and checks that they expand to the same bytes.

A file is handled in *batches* of several megabytes, which end between GenBank records where they
can. Each batch is scanned for sequence, its proteins are looked for in its own bases, and it is
tokenized into chunks. A FASTA file of genes or proteins has no bases of its own, so `GeneFile`
codes it against another file's genome.
"""

import contextlib
import itertools
import re
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hrlzfs._codec.checks import MalformedError
from hrlzfs._kernels.arrays import Bytes, Ints, Rows
from hrlzfs._text.expand import Expander
from hrlzfs._text.gene_search import Matches, locate
from hrlzfs._text.record_names import RecordNamer, RecordNames
from hrlzfs._text.scan import Scanner, ScanResult
from hrlzfs._text.token_format import CR, LF
from hrlzfs._text.tokenize import SequenceInfo, tokenize

_BATCH_BYTES = 8 << 20
_MOST_LISTED_BYTES = 64 << 20
_RECORD_END = re.compile(rb"\n//\r?\n")
_HAS_TRANSLATIONS = b'/translation="'
# How much of a file's start is used to guess what it holds.
_SAMPLE_BYTES = 1 << 14
_ONLY_IN_PROTEIN = b"EFILPQefilpq"
_HEADER = re.compile(rb">.*")
_FIRST_CODON = re.compile(rb">.*\n(...)")
_GENE_NAME = re.compile(rb"\.(ffn|frn)$|cds|rna|gene|transcript|orf", re.IGNORECASE)
_local = threading.local()


class CodedChunk(NamedTuple):
    """A chunk for `size` bytes of a file. `data` has tokens, or else those bytes unchanged."""

    size: int
    is_tokens: bool
    data: bytes


class GenomeLetters(NamedTuple):
    """The letters of a genome's records, joined, and the index at which each record starts."""

    letters: Bytes
    record_starts: Ints


def code_text(
    buffers: Iterator[bytes], max_batch_bytes: int
) -> Iterator[tuple[list[CodedChunk], Bytes]]:
    """Code a file. For each batch, yield its chunks and the next part of its sequence as FASTA.

    In that FASTA text, a record's header is its ID and then its other names, and its letters are
    one line. A batch is cut short once it has about `max_batch_bytes`, even inside a record.
    """
    letters_before, has_records = 0, False
    for text, size, found, names in _scanned_batches(buffers, max_batch_bytes):
        matches = locate(found.ranges, found.queries, found.own_letters, translated=True)
        sequence = SequenceInfo(
            ranges=found.ranges,
            queries=found.queries,
            matches=matches,
            record_starts=found.record_starts,
            shift=letters_before,
        )
        continued, *records = _letters_by_record(found)
        fasta: list[bytes | memoryview] = [continued]
        for own_names, letters in zip(names, records, strict=True):
            if has_records:
                fasta.append(b"\n")
            fasta += [b">%b\n" % b" ".join(own_names), letters]
            has_records = True
        coded = _checked_chunks(text, size, sequence, found.own_letters)
        yield coded, np.frombuffer(b"".join(fasta), np.uint8)
        letters_before += len(found.own_letters)


def list_records(buffers: Iterator[bytes]) -> tuple[list[RecordNames], list[int]]:
    """Return the names of each record of sequence in a text file, and the number of its bases."""
    all_names: list[RecordNames] = []
    lengths = [0]
    for _, _, found, names in _scanned_batches(buffers, _MOST_LISTED_BYTES):
        continued, *own_lengths = map(len, _letters_by_record(found))
        lengths[-1] += continued
        lengths += own_lengths
        all_names += names
    return all_names, lengths[1:]


def _scanned_batches(
    buffers: Iterator[bytes], max_batch_bytes: int
) -> Iterator[tuple[Bytes, int, ScanResult, list[RecordNames]]]:
    """Yield each batch's padded text, its size, its scan, and the names of its new records."""
    scanner, namer = Scanner(is_fasta=False), RecordNamer()
    head = next(buffers, b"")
    line_end = b"\r" if b"\n" not in head and b"\r" in head[:-1] else b"\n"
    for text, size in _batches(itertools.chain([head], buffers), max_batch_bytes, line_end):
        if line_end == b"\n":
            found = scanner.scan(text, size)
        else:
            # No token ends a line with CR alone, so these letters stay in the text as well.
            found = scanner.scan(np.where(text == CR, np.uint8(LF), text), size)
            found = found._replace(ranges=found.ranges[:0], queries=found.queries[:0])
        lengths: list[int | None] = [
            *np.diff(found.record_starts[1:], append=len(found.own_letters))
        ]
        if lengths and scanner.is_inside_record:
            lengths[-1] = None
        lines = (text.data[start:stop] for start, stop in found.key_lines.tolist())
        yield text, size, found, namer.names(lines, lengths)


def _letters_by_record(found: ScanResult) -> list[memoryview]:
    """Split a batch's own letters by record.

    The first item continues the last record of the batch before, and may be empty.
    """
    cuts = [0, *found.record_starts[1:].tolist(), len(found.own_letters)]
    return [found.own_letters.data[start:stop] for start, stop in itertools.pairwise(cuts)]


def is_protein(head: bytes) -> bool:
    """Guess from the start of a FASTA file whether it holds proteins."""
    letters = _HEADER.sub(b"", head[:_SAMPLE_BYTES])
    return 10 * len(letters.translate(None, _ONLY_IN_PROTEIN)) < 9 * len(letters)


def may_be_genes(head: bytes, name: bytes) -> bool:
    """Guess from its start and its name whether a FASTA file is worth looking for in a genome.

    It is if it holds proteins, if its name suggests genes, or if most records open with a start
    codon.
    """
    if is_protein(head) or _GENE_NAME.search(name.rpartition(b"/")[2]):
        return True
    codons = _FIRST_CODON.findall(head[: 4 * _SAMPLE_BYTES].upper())
    return len(codons) >= 4 and 2 * sum(codon[1:] == b"TG" for codon in codons) > len(codons)


class GeneFile:
    """A FASTA file of genes or proteins, which can be coded as references to a genome."""

    def __init__(self, text: bytes) -> None:
        self.is_protein = is_protein(text)
        self._text, self._size = _padded([text]), len(text)
        self._found = Scanner(is_fasta=True).scan(self._text, self._size)

    def locate(self, genome: GenomeLetters) -> tuple[Rows, float]:
        """Search a genome. Returns the matches, and the share of this file's letters they cover."""
        matches = locate(self._found.ranges, self._found.queries, genome.letters, self.is_protein)
        return matches, int(matches["count"].sum()) / max(len(self._found.queries), 1)

    def code(self, genome: GenomeLetters, matches: Matches) -> list[CodedChunk]:
        """Return the file's chunks, given the matches that `locate` found in this genome."""
        sequence = SequenceInfo(
            ranges=self._found.ranges,
            queries=self._found.queries,
            matches=matches,
            record_starts=genome.record_starts,
            shift=0,
        )
        return _checked_chunks(self._text, self._size, sequence, genome.letters)


def _checked_chunks(
    text: Bytes, size: int, sequence: SequenceInfo, genome: Bytes
) -> list[CodedChunk]:
    """Tokenize a batch, and expand each chunk again to check it.

    A chunk that doesn't come back exactly, or whose tokens are much larger than its text, is stored
    as it is. So a fault in the tokenizer costs space, and never a wrong byte.
    """

    def letters(start: int, stop: int) -> Bytes:
        return genome[max(0, start - sequence.shift) : max(0, stop - sequence.shift)]

    if not hasattr(_local, "expander"):
        _local.expander = Expander()
    expander, coded = _local.expander, []
    for start, stop, tokens in tokenize(text, size, sequence):
        original, round_trips = text[start:stop], False
        if len(tokens) <= len(original) * 5 // 4:
            with contextlib.suppress(MalformedError):
                round_trips = np.array_equal(
                    expander.expand(tokens, len(original), letters), original
                )
        coded.append(
            CodedChunk(len(original), round_trips, tokens if round_trips else original.tobytes())
        )
    return coded


def _padded(buffers: list[bytes]) -> Bytes:
    """Join buffers, and add the 8 spare bytes that the kernels may read."""
    return np.frombuffer(b"".join([*buffers, bytes(8)]), np.uint8)


def _batches(
    buffers: Iterator[bytes], max_batch_bytes: int, line_end: bytes
) -> Iterator[tuple[Bytes, int]]:
    """Regroup a file's bytes into batches, and yield each one's padded text and its size.

    Batches end at line ends where possible. In a file with proteins they end between records, so
    that proteins stay with their bases, unless that would take more than `max_batch_bytes`.
    """
    pending: list[bytes] = []
    size, has_proteins = 0, False
    for data in buffers:
        has_proteins = has_proteins or _HAS_TRANSLATIONS in data
        cut = 0
        if size >= min(_BATCH_BYTES, max_batch_bytes):
            if has_proteins and size < max_batch_bytes:
                if record_end := _RECORD_END.search(data):
                    cut = record_end.end()
            elif line_end in data:
                cut = data.find(line_end) + 1
            elif size >= max_batch_bytes:
                cut = len(data)
        if cut:
            yield _padded([*pending, data[:cut]]), size + cut
            pending, size, data = [], 0, data[cut:]
        pending.append(data)
        size += len(data)
    if size:
        yield _padded(pending), size
