"""`find`: locates candidates, reads their loci, and aligns each distinct locus once."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._errors import InputError
from hrlzfs._fasta.letters import RAW
from hrlzfs._fasta.records import Records
from hrlzfs._fasta.regions import other_strand
from hrlzfs._kernels.arrays import among
from hrlzfs._kernels.threads import Threads
from hrlzfs._lru import CacheBudget, LruCache
from hrlzfs._platform import usable_cores
from hrlzfs._progress import Progress, warn
from hrlzfs._read.lookup import select_files
from hrlzfs._read.novel_bases import NovelBaseScanner
from hrlzfs._read.reader import Reader
from hrlzfs._read.skipped_sequence import require_sequence, skipped_sequence_warnings
from hrlzfs._search.aligning import END_SLACK, Aligner, Alignment, comparable
from hrlzfs._search.candidates import (
    Candidates,
    candidates_in,
    find_candidates,
    merged,
    no_candidates,
)
from hrlzfs._search.loci import Locus, candidates_in_file, loci_of
from hrlzfs._search.queries import Query, is_nucleotides
from hrlzfs._search.rules import SEED_HIT_REACH, Criteria
from hrlzfs._search.seeds import MARGIN, MOST_QUERY_BASES, packed_letters

# Scanning this many letters of a file takes about as long as a byte of the archive does.
_LETTERS_PER_STORED_BYTE = 20
_STEP_LETTERS = 1 << 21
_SAMPLED_LETTERS = 1000
_BATCH_LOCI, _BATCH_LETTERS = 1024, 1 << 24
_CACHE_BYTES, _HIT_BYTES = 64 << 20, 300


class Hit(NamedTuple):
    """A place where a query aligns. Positions count from 1 and include the end."""

    query: str
    file: str
    record: str
    start: int
    end: int
    # "+" or "-".
    strand: str
    # Per cent: matches among the alignment's columns, and how much of the query it takes in.
    identity: float
    coverage: float
    # The record's letters there, in the query's orientation.
    sequence: str


class Search:
    """One search of an archive. With no `names`, every file is searched."""

    def __init__(
        self,
        store: ArchiveStore,
        reader: Reader,
        queries: Sequence[Query],
        names: Sequence[str],
        criteria: Criteria,
    ) -> None:
        if sum(len(query.letters) + 32 for query in queries) > MOST_QUERY_BASES:
            raise InputError(f"the queries have over {MOST_QUERY_BASES:,} bases; search in parts")
        self._store, self._reader = store, reader
        self._named = list(dict.fromkeys(select_files(store, names))) if names else None
        if self._named is not None:
            require_sequence(reader, self._named, ", ".join(names))
        if store.manifest.chunk_pages:
            for line in skipped_sequence_warnings(reader, self._named or store.catalog):
                warn(line)
        self._aligner = Aligner(queries, criteria)
        self._query_names = [os.fsdecode(query.name) for query in queries]
        self._aligned: LruCache[list[Alignment]] = LruCache(CacheBudget(_CACHE_BYTES))

    def files(self) -> Iterator[Entry]:
        """The searched files that hold nucleotides, as far as their first letters tell."""
        with self._store.checking("the tree"):
            unsure = set(
                np.flatnonzero(
                    self._reader.resolver_cache.sections.forest.alphabets == RAW
                ).tolist()
            )
        for entry in self._entries():
            is_sure = entry.own_nodes and unsure.isdisjoint(entry.nodes)
            if is_sure or is_nucleotides(self._reader.letters(entry, 0, _SAMPLED_LETTERS)):
                yield entry

    def hits(self, thread_count: int | None, progress: Progress) -> Iterator[Hit]:
        """Yield the hits by file, record and position."""
        with Threads(thread_count or usable_cores()) as threads:
            candidates = self._find_candidates(threads, progress)
            progress.stage("aligning", len(self._named or self._store.catalog), "files")
            batch: list[tuple[Locus, bytes]] = []
            size = 0
            for locus in self._loci(candidates, progress):
                batch.append((locus, self._reader.letters(locus.entry, locus.start, locus.stop)))
                size += locus.stop - locus.start
                if len(batch) >= _BATCH_LOCI or size >= _BATCH_LETTERS:
                    yield from self._align(batch, threads)
                    batch, size = [], 0
            yield from self._align(batch, threads)

    def _entries(self) -> Iterable[Entry]:
        return (entry for entry in self._named or self._store.catalog if entry.nodes)

    def _find_candidates(self, threads: Threads, progress: Progress) -> Candidates | None:
        """The candidates by position in the archive, or None if scanning the files is quicker."""
        stored, cache = self._store.manifest.sections, self._reader.resolver_cache
        size = sum(section.block_bytes for section in stored)
        if self._named and sum(one.size for one in self._named) < _LETTERS_PER_STORED_BYTE * size:
            return None
        with self._store.checking("the archive"):
            bounds = cache.sections.forest.bounds
            if self._named:
                bounds = bounds[: max(max(one.nodes) for one in self._entries()) + 2]
            stop = bounds.item(-1)
            progress.stage("searching", stop, "bases")
            tables = self._aligner.strands, self._aligner.tables
            return find_candidates(
                NovelBaseScanner(cache, threads), *tables, stop, progress.advance
            )

    def _loci(self, candidates: Candidates | None, progress: Progress) -> Iterator[Locus]:
        empty = self._nodes_without_candidates(candidates)
        for entry in self._entries():
            is_empty = len(entry.own_nodes) == 1 and entry.nodes[0] in empty
            if not is_empty and len(own := self._candidates_of(entry, candidates)):
                yield from loci_of(self._reader, entry, own, END_SLACK, 0)
            progress.advance(1)

    def _nodes_without_candidates(self, candidates: Candidates | None) -> set[int]:
        """The nodes of nucleotides that no candidate touches."""
        if candidates is None:
            return set()
        forest = self._reader.resolver_cache.sections.forest
        firsts = candidates["stop"].searchsorted(forest.bounds[:-1], "right")
        is_empty = candidates["start"].searchsorted(forest.bounds[1:]) <= firsts
        return set(np.flatnonzero(is_empty & (forest.alphabets != RAW)).tolist())

    def _candidates_of(self, entry: Entry, candidates: Candidates | None) -> Candidates:
        """A file's candidates, counted in its letters."""
        if candidates is None or entry.kind == EntryKind.GENES:
            return self._scan(entry)
        nodes = self._reader.nodes(entry)
        # The archive's candidates apply only where each record is consecutive bases, one to a
        # letter.
        is_contiguous = RAW not in nodes.rows["alphabet"].tolist()
        if is_contiguous and len(nodes.rows) > 1:
            _, bounds = Records(self._reader.layout(entry)).bounds()
            is_contiguous = bool(among(np.array(nodes.letter_starts), bounds).all())
        return candidates_in_file(candidates, nodes) if is_contiguous else self._scan(entry)

    def _scan(self, entry: Entry) -> Candidates:
        """Find a file's candidates by scanning all its letters."""
        found, start = [no_candidates()], 0
        while letters := self._reader.letters(entry, start, start + _STEP_LETTERS + SEED_HIT_REACH):
            _, text = packed_letters(comparable(letters))
            place = np.array([[MARGIN, MARGIN + len(letters)]]), np.array([start - MARGIN])
            found += candidates_in(self._aligner.strands, self._aligner.tables, text, *place)
            start += _STEP_LETTERS
        return merged(found)

    def _align(self, batch: list[tuple[Locus, bytes]], threads: Threads) -> Iterator[Hit]:
        known = {letters: self._aligned.get(letters) for _, letters in batch}
        new = [letters for letters, found in known.items() if found is None]
        for letters, found in zip(
            new, threads.map(lambda one: self._aligner.hits(comparable(one)), new), strict=True
        ):
            known[letters] = self._aligned.put(
                letters, found, len(letters) + _HIT_BYTES * len(found)
            )
        for locus, letters in batch:
            file, record = os.fsdecode(locus.entry.name), os.fsdecode(locus.record)
            shift = locus.start - locus.origin
            for start, stop, strand, identity, coverage, _ in known[letters] or ():
                own = other_strand(letters[start:stop]) if strand & 1 else letters[start:stop]
                place = file, record, shift + start + 1, shift + stop, "+-"[strand & 1]
                name = self._query_names[strand >> 1]
                yield Hit(name, *place, identity, coverage, own.decode("latin-1"))
