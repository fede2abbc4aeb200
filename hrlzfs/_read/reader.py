"""Reads any range of any file in an archive."""

import bisect
import functools
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from isal.isal_zlib import crc32

from hrlzfs._codec.columns import MalformedError, require
from hrlzfs._codec.grammar import ALPHABET, CASE, NODE_START
from hrlzfs._codec.layout_reader import LayoutPage
from hrlzfs._fasta.layout import EMPTY_LAYOUT, Layout
from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW
from hrlzfs._fasta.render import letter_span, wrap
from hrlzfs._kernels.arrays import Bytes, scratch
from hrlzfs._kernels.library import load_kernels
from hrlzfs._limits import MAX_SEGMENT_BYTES
from hrlzfs._machine import machine_memory
from hrlzfs._printable import printable
from hrlzfs._read.chunked import ChunkReader
from hrlzfs._read.follow import MAX_BASES
from hrlzfs._read.lru import Lru
from hrlzfs._read.resolver import Resolver
from hrlzfs._read.sections import FileNodes
from hrlzfs._store.catalog_page import CHECKSUM_MASKS
from hrlzfs._store.entry import Entry, Form
from hrlzfs._store.store import FAULTS, Store

Result = TypeVar("Result")

DEFAULT_CACHE_SIZE = 256 << 20
_FILE_CACHE_BYTES = 24 << 20
_PAGE_CACHE_BYTES = 16 << 20
# Small enough for the buffers to stay in the processor's cache.
_STEP_BYTES = 1 << 18
_PRELOADED_SECTIONS = 16
_USUAL_CHUNK_BYTES = 1 << 20
_SMALL_GENOME_LETTERS = 1 << 23


def default_cache_size(readers: int = 1) -> int:
    """For each of several readers, so that together they stay well within a job's memory."""
    return min(DEFAULT_CACHE_SIZE, machine_memory() // 4 // readers)


class _File(NamedTuple):
    layout: Layout
    text: Bytes
    nodes: FileNodes


class Reader:
    """Threads may share one but take turns; for parallel work, give each its own."""

    def __init__(self, store: Store, cache_size: int | None = None) -> None:
        self._store = store
        self._lock = threading.Lock()
        cache_size = default_cache_size() if cache_size is None else cache_size
        chunks = sum(page.chunks for page in store.manifest.chunks)
        for_bundles = min(cache_size * 3 // 4, chunks * _USUAL_CHUNK_BYTES)
        self._resolver = Resolver(store, cache_size - for_bundles)
        self._chunks = ChunkReader(store, for_bundles)
        self._genomes: Lru[FileNodes] = Lru(_PAGE_CACHE_BYTES)
        self._small_genomes: Lru[Bytes] = Lru(0)
        self._genes: Lru[tuple[Layout, Bytes]] = Lru(_FILE_CACHE_BYTES)
        self._files: Lru[_File] = Lru(_FILE_CACHE_BYTES)
        self._pages: Lru[LayoutPage] = Lru(_PAGE_CACHE_BYTES)
        self._joined = scratch(_STEP_BYTES + 8, np.uint8)
        self._out = scratch(_STEP_BYTES + 8, np.uint8)

    def warm_up(self, sections: int = _PRELOADED_SECTIONS) -> None:
        """Load the kernels, and the tables of the first sections."""
        load_kernels()
        self._resolver.preload(sections)

    def layout(self, entry: Entry) -> Layout:
        """Of a FASTA file. An annotated file's describes its sequence, as FASTA would hold it."""
        if entry.form == Form.GENES:
            return self._locked(entry, lambda: self._split_genes(entry)[0])
        return (
            self._locked(entry, lambda: self._file(entry).layout) if entry.nodes else EMPTY_LAYOUT
        )

    def is_protein(self, entry: Entry) -> bool:
        return self._locked(entry, lambda: bool(self._file(entry).nodes.rows[0, ALPHABET] == RAW))

    def read(self, entry: Entry, offset: int, size: int) -> bytes:
        """Every byte asked for, up to the file's end."""
        stop = min(offset + size, entry.size)
        if entry.form != Form.FASTA:
            return self._locked(entry, lambda: self._read_chunks(entry, offset, stop))
        # Even an empty read checks the layout, which vouches for the size.
        starts = range(offset, max(stop, offset + 1), _STEP_BYTES)
        return self._locked(
            entry, lambda: b"".join([self._render(entry, at, stop) for at in starts])
        )

    def letters(self, entry: Entry, start: int, stop: int) -> bytes:
        """Sequence letters, counted through all the file's records."""
        if entry.form == Form.GENES:
            return self._locked(entry, lambda: self._split_genes(entry)[1][start:stop].tobytes())
        return self._locked(entry, lambda: self._genome_letters(entry, start, stop).tobytes())

    def stream(self, entry: Entry) -> Iterator[bytes]:
        """The whole file. The last chunk comes only once the file's checksum has passed."""
        checksum, mask = 0, CHECKSUM_MASKS[self._store.manifest.format]
        for offset in range(0, max(entry.size, 1), _STEP_BYTES):
            chunk = self.read(entry, offset, _STEP_BYTES)
            checksum = crc32(chunk, checksum)
            if offset + _STEP_BYTES >= entry.size and checksum & mask != entry.checksum:
                fault = MalformedError("its bytes don't match the original's checksum")
                raise self._store.damage(printable(entry.name), fault)
            yield chunk

    def _locked(self, entry: Entry, work: Callable[[], Result]) -> Result:
        with self._lock:
            try:
                return work()
            except FAULTS as error:
                raise self._store.damage(printable(entry.name), error) from error

    def _read_chunks(self, entry: Entry, start: int, stop: int) -> bytes:
        if not entry.is_file:
            return entry.note[start:stop]
        return self._chunks.read(entry, start, stop, functools.partial(self._copied_letters, entry))

    def _copied_letters(self, entry: Entry, start: int, stop: int) -> Bytes:
        """A sample's files copy a small genome several times over, so it is spelt only once."""
        length = self._genome(entry).letter_starts[-1]
        if length > min(_SMALL_GENOME_LETTERS, 16 * (stop - start)):
            return self._genome_letters(entry, start, stop)
        whole = self._small_genomes.get(entry.nodes)
        if whole is None:
            try:
                whole = self._small_genomes.add(
                    entry.nodes, self._genome_letters(entry, 0, length), length
                )
            except FAULTS:
                # The damage may lie elsewhere in the genome.
                return self._genome_letters(entry, start, stop)
        return whole[start:stop]

    def _genome(self, entry: Entry) -> FileNodes:
        nodes = self._genomes.get(entry.name)
        if nodes is None:
            nodes = self._resolver.sections.of_file(entry.nodes)
            self._genomes.add(entry.name, nodes, 2 * nodes.rows.nbytes + nodes.piece_ends.nbytes)
        return nodes

    def _genome_letters(self, entry: Entry, start: int, stop: int) -> Bytes:
        """Those of the entry's nodes, as far as they reach."""
        nodes = self._genome(entry)
        letters = np.empty(max(0, min(stop, nodes.letter_starts[-1]) - start), np.uint8)
        for done in range(0, len(letters), _STEP_BYTES):
            own = letters[done : done + _STEP_BYTES]
            own[:] = self._letters(nodes, start + done, start + done + len(own))[: len(own)]
        return letters

    def _split_genes(self, entry: Entry) -> tuple[Layout, Bytes]:
        """No layout is stored for these files, which are small enough to split on demand."""
        from hrlzfs._fasta.split import split_whole

        found = self._genes.get(entry.name)
        if found is None:
            require(entry.size <= MAX_SEGMENT_BYTES, "it is impossibly large")
            found = layout, letters = split_whole(
                entry.name, self._read_chunks(entry, 0, entry.size)
            )
            self._genes.add(
                entry.name, found, len(layout.text) + layout.table.nbytes + len(letters)
            )
        return found

    def _render(self, entry: Entry, start: int, stop: int) -> bytes:
        stop = max(start, min(stop, start + _STEP_BYTES))
        layout, text, nodes = self._file(entry)
        if stop > start:
            if stop - start == entry.size:
                first, last = 0, nodes.letter_starts[-1]
            else:
                first, last = letter_span(layout.table, start, stop)
            wrap(layout.table, text, self._letters(nodes, first, last), self._out, start, stop)
        return self._out[: stop - start].tobytes()

    def _file(self, entry: Entry) -> _File:
        file = self._files.get(entry.name)
        if file is not None:
            return file
        nodes = self._resolver.sections.of_file(entry.nodes)
        page = self._pages.get(entry.layout_offset)
        if page is None:
            page = LayoutPage(self._store.read(entry.layout_offset, entry.layout_size))
            self._pages.add(entry.layout_offset, page, page.size)
        size = entry.size if entry.form == Form.FASTA else entry.sequence_size
        layout = page.layout(entry.layout_slot, entry.name, size, nodes.piece_ends)
        size = (
            len(layout.text) + layout.table.nbytes + 2 * nodes.rows.nbytes + nodes.piece_ends.nbytes
        )
        file = _File(layout, np.frombuffer(layout.text, np.uint8), nodes)
        return self._files.add(entry.name, file, size)

    def _letters(self, nodes: FileNodes, start: int, stop: int) -> Bytes:
        """Up to _STEP_BYTES letters, in a buffer that the next call overwrites."""
        at = start
        while at < stop:
            node = bisect.bisect_right(nodes.letter_starts, at) - 1
            row = nodes.rows[node].tolist()
            scale = BASES_PER_RAW_LETTER if row[ALPHABET] == RAW else 1
            count = min(stop, nodes.letter_starts[node + 1], at + MAX_BASES // scale) - at
            position = row[NODE_START] + (at - nodes.letter_starts[node]) * scale
            letters = self._resolver.letters(position, count * scale, row[ALPHABET], row[CASE])
            if count == stop - start:
                return letters
            self._joined[at - start : at - start + count] = letters[:count]
            at += count
        return self._joined
