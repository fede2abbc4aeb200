"""Reads any range of any file in an archive."""

import bisect
import contextlib
import functools
import queue
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from isal.isal_zlib import crc32

from hrlzfs._archive.catalog_page import CHECKSUM_MASKS
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import READ_ERRORS, ArchiveStore
from hrlzfs._codec.checks import MalformedError, require
from hrlzfs._codec.layout_reader import LayoutPage
from hrlzfs._fasta.layout import EMPTY_LAYOUT, Layout
from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW
from hrlzfs._fasta.render import copy_into, letter_range, wrap
from hrlzfs._kernels.arrays import Bytes, new_bytes, scratch
from hrlzfs._kernels.loader import load_kernels
from hrlzfs._kernels.vectors import VECTOR_BYTES
from hrlzfs._limits import MAX_SEGMENT_BYTES
from hrlzfs._lru import CacheBudget, LruCache
from hrlzfs._platform import usable_cores
from hrlzfs._printable import printable
from hrlzfs._read.block_loading import window_ranges
from hrlzfs._read.copy_resolution import MAX_BASES
from hrlzfs._read.resolver import LONG_READ_BASES, Resolver
from hrlzfs._read.resolver_cache import ResolverCache
from hrlzfs._read.sections import FileNodes, Sections

if TYPE_CHECKING:
    from hrlzfs._read.chunk_reader import ChunkReader
    from hrlzfs._text.expand import Expander

Result = TypeVar("Result")

_PER_FILE_CACHE_BYTES = 24 << 20
# Roughly the memory of the Python objects around one cached file or page.
_OBJECT_BYTES = 1200
# The bytes that are decoded at a time. A long step needs each block fewer times, and threads wait
# less often for the GIL.
_STEP_BYTES = MAX_BASES
_PRELOADED_SECTIONS = 16
# A word of the tile cache holds 32 bases, so preloading fills about a third of that cache.
_PRELOADED_BASES_PER_WORD = 10
_SMALL_GENOME_LETTERS = 1 << 23
_MOST_THREADS = 16
# How many reads of a remote archive may wait for the server at once.
MOST_WAITING_READS = 32


class _FastaFile(NamedTuple):
    """What is needed to render a FASTA file: its layout, that layout's text, and its nodes."""

    layout: Layout
    text: Bytes
    nodes: FileNodes


class _ThreadBuffers:
    """The resolver and scratch arrays that one thread needs to itself during a read."""

    def __init__(self, cache: ResolverCache) -> None:
        self.resolver = Resolver(cache)
        self.joined = scratch(MAX_BASES + VECTOR_BYTES, np.uint8)

    @functools.cached_property
    def expander(self) -> "Expander":
        from hrlzfs._text.expand import Expander

        return Expander()


class Reader:
    """Reads the files of one open archive. Threads may share a reader, and so its caches.

    Its public methods raise DamagedArchiveError, naming the file, if stored data fails a check.
    """

    def __init__(self, store: ArchiveStore, cache_size: int | None = None) -> None:
        """With `cache_size`, in bytes, the reader has its own budget and not the store's."""
        self._store, self.has_latency = store, store.has_latency
        budget = store.cache_budget if cache_size is None else CacheBudget(cache_size)
        self.cache_budget = budget
        self.sections = Sections(store, budget)
        self._resolver_cache: ResolverCache | None = None
        self._lock = threading.Lock()
        limit = max(_PER_FILE_CACHE_BYTES, budget.size // 16)
        self._nodes_by_file: LruCache[FileNodes] = LruCache(budget, _size_of_nodes, max_bytes=limit)
        self._small_genomes: LruCache[Bytes] = LruCache(budget, max_bytes=2 * _SMALL_GENOME_LETTERS)
        self._gene_files: LruCache[tuple[Layout, Bytes]] = LruCache(
            budget, lambda split: _size_of_layout(split[0]) + len(split[1]), max_bytes=limit
        )
        self._files: LruCache[_FastaFile] = LruCache(budget, _size_of_file, keep=2, max_bytes=limit)
        self._layout_pages: LruCache[LayoutPage] = LruCache(
            budget, lambda page: _OBJECT_BYTES + page.size, keep=2, max_bytes=limit
        )
        self._free_buffers: list[_ThreadBuffers] = []
        # A semaphore on the sets of buffers, as a queue, which is quicker than
        # `threading.Semaphore`. More threads than cores would only take more memory, unless they
        # wait for a server.
        self._permits: queue.SimpleQueue[None] = queue.SimpleQueue()
        buffer_count = min(usable_cores(), _MOST_THREADS) + 1
        for _ in range(MOST_WAITING_READS if self.has_latency else buffer_count):
            self._permits.put(None)

    @property
    def resolver_cache(self) -> ResolverCache:
        """The cache of decoded bases, for callers that read by position and not by file."""
        with self._lock:
            if self._resolver_cache is None:
                self._resolver_cache = ResolverCache(self._store, self.cache_budget, self.sections)
            return self._resolver_cache

    def warm_up(self, sections: int = _PRELOADED_SECTIONS) -> None:
        """Load the kernels and the first sections' tables. Damage is left for a read to report."""
        load_kernels()
        cache = self.resolver_cache
        if self.has_latency:
            return
        count = len(self.sections.locations)
        for number in range(min(sections, count)):
            with contextlib.suppress(*READ_ERRORS):
                cache.blocks(number)
        if count <= sections:
            with contextlib.suppress(*READ_ERRORS):
                self.sections.find_leaves()

    def preloading(self) -> Iterator[Callable[[], None]]:
        """Yield short tasks that fill the cache with all blocks, and then the main ancestors.

        A mount runs them while it is idle. There are none for a remote archive, or if the cache
        can't hold all the blocks.
        """
        cache = self.resolver_cache
        if self.has_latency or not cache.holds_all_blocks:
            return
        with contextlib.suppress(*READ_ERRORS):
            for number in range(len(cache.sections.locations)):
                for start, stop in window_ranges(cache.blocks(number)):
                    yield functools.partial(self._preload, Resolver.load, start, stop)
            ancestors = cache.sections.main_ancestors(
                _PRELOADED_BASES_PER_WORD * cache.rings.tiles.capacity
            )
            for start, length, case in ancestors[ancestors[:, 1] >= LONG_READ_BASES].tolist():
                for at in range(start, start + length, MAX_BASES):
                    count = min(MAX_BASES, start + length - at)
                    yield functools.partial(self._preload, Resolver.prepare, at, count, case)

    def layout(self, entry: Entry) -> Layout:
        """A FASTA file's headers and line breaks.

        For an annotated file, this describes the sequence inside it as if that were FASTA.
        """
        if entry.kind == EntryKind.GENES:
            return self._with_buffers(self._split_genes, entry)[0]
        return self._checked_file(entry).layout if entry.nodes else EMPTY_LAYOUT

    def nodes(self, entry: Entry) -> FileNodes:
        """The nodes that hold the letters of a FASTA or annotated file."""
        return self._checked_file(entry).nodes

    def is_protein(self, entry: Entry) -> bool:
        return bool(self.nodes(entry).rows["alphabet"][0] == RAW)

    def read(self, entry: Entry, offset: int, size: int) -> bytes:
        """`size` bytes of a file from `offset` on, and fewer only at the file's end."""
        read = self._render if entry.kind == EntryKind.FASTA else self._read_chunks
        return self._with_buffers(read, entry, offset, min(offset + size, entry.size))

    def letters(self, entry: Entry, start: int, stop: int) -> bytes:
        """Sequence letters [start, stop), counted from 0 through all the file's records."""
        if entry.kind == EntryKind.GENES:
            return self._with_buffers(self._split_genes, entry)[1][start:stop].tobytes()
        return self._with_buffers(self._node_letters, entry, start, stop)

    def first_and_last_stored_bytes(self, entry: Entry, size: int) -> tuple[bytes, bytes]:
        """The first and last `size` bytes of a file's chunks, which may be tokens, unexpanded."""
        with self._store.checking(printable(entry.name)):
            chunks = self._chunks.chunks(entry)
            if not chunks:
                return b"", b""
            first, last = self._chunks.stored(chunks[0]), self._chunks.stored(chunks[-1])
            return bytes(first[:size]), bytes(last[-size:])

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

    def _with_buffers(self, work: Callable[..., Result], entry: Entry, *arguments: int) -> Result:
        """Call `work(buffers, entry, *arguments)` as one read, and blame any damage on the file."""
        buffers = self._take_buffers()
        try:
            buffers.resolver.work_limit.begin()
            return work(buffers, entry, *arguments)
        except READ_ERRORS as error:
            raise self._store.damage(printable(entry.name), error) from error
        finally:
            self._return_buffers(buffers)

    def _take_buffers(self) -> _ThreadBuffers:
        self._permits.get()
        try:
            return self._free_buffers.pop()
        except IndexError:
            try:
                return _ThreadBuffers(self.resolver_cache)
            except BaseException:
                self._permits.put(None)
                raise

    def _return_buffers(self, buffers: _ThreadBuffers) -> None:
        buffers.resolver.end_read()
        self._free_buffers.append(buffers)
        self._permits.put(None)

    def _preload(self, method: Callable[..., None], *arguments: int) -> None:
        buffers = self._take_buffers()
        try:
            with contextlib.suppress(*READ_ERRORS):
                buffers.resolver.work_limit.begin()
                method(buffers.resolver, *arguments)
        finally:
            self._return_buffers(buffers)

    @functools.cached_property
    def _chunks(self) -> "ChunkReader":
        from hrlzfs._read.chunk_reader import ChunkReader

        return ChunkReader(self._store, self.cache_budget)

    def _read_chunks(self, buffers: _ThreadBuffers, entry: Entry, start: int, stop: int) -> bytes:
        if not entry.is_file:
            return entry.suffix_or_target[start:stop]
        letters = functools.partial(self._copied_letters, buffers, entry)

        def expand(tokens: memoryview, size: int) -> Bytes:
            return buffers.expander.expand(tokens, size, letters)

        return self._chunks.read(entry, start, stop, expand, buffers.resolver.work_limit)

    def _copied_letters(
        self, buffers: _ThreadBuffers, entry: Entry, start: int, stop: int
    ) -> Bytes:
        """Letters [start, stop) of the genome that a file's tokens copy from.

        The files of one sample copy a small genome several times over, so that is cached whole.
        """
        length = self._file_nodes(entry).letter_starts[-1]
        if length <= min(_SMALL_GENOME_LETTERS, 16 * (stop - start)):
            # Damage may lie elsewhere in the genome.
            with contextlib.suppress(*READ_ERRORS):
                whole = self._small_genomes.get_or_make(
                    entry.nodes, self._letters_array, buffers, entry, 0, length
                )
                return whole[start:stop]
        return self._letters_array(buffers, entry, start, stop)

    def _file_nodes(self, entry: Entry) -> FileNodes:
        if file := self._files.get(entry.name):
            return file.nodes
        return self._nodes_by_file.get_or_make(entry.name, self.sections.file_nodes, entry.nodes)

    def _letters_array(self, buffers: _ThreadBuffers, entry: Entry, start: int, stop: int) -> Bytes:
        return np.frombuffer(self._node_letters(buffers, entry, start, stop), np.uint8)

    def _node_letters(self, buffers: _ThreadBuffers, entry: Entry, start: int, stop: int) -> bytes:
        """Letters [start, stop) of a file's nodes, and fewer if the nodes end before `stop`."""
        nodes = self._file_nodes(entry)
        result, out = new_bytes(max(0, min(stop, nodes.letter_starts[-1]) - start))
        for done in range(0, len(out), _STEP_BYTES):
            own = out[done : done + _STEP_BYTES]
            copy_into(
                own, self._decode_letters(buffers, nodes, start + done, start + done + len(own))
            )
        return result

    def _split_genes(self, buffers: _ThreadBuffers, entry: Entry) -> tuple[Layout, Bytes]:
        """The layout and letters of a file of genes. None are stored, so its text is parsed."""
        return self._gene_files.get_or_make(entry.name, self._split, buffers, entry)

    def _split(self, buffers: _ThreadBuffers, entry: Entry) -> tuple[Layout, Bytes]:
        from hrlzfs._fasta.split import split_whole

        require(entry.size <= MAX_SEGMENT_BYTES, "it is impossibly large")
        return split_whole(entry.name, self._read_chunks(buffers, entry, 0, entry.size))

    def _render(self, buffers: _ThreadBuffers, entry: Entry, start: int, stop: int) -> bytes:
        """Bytes [start, stop) of a FASTA file: its letters, with headers and line breaks put in."""
        # Even an empty read checks the layout, which vouches for the size.
        layout, text, nodes = self._file(entry)
        result, out = new_bytes(max(0, stop - start))
        for low in range(start, stop, _STEP_BYTES):
            high = min(stop, low + _STEP_BYTES)
            if high - low == entry.size:
                first, last = 0, nodes.letter_starts[-1]
            else:
                first, last = letter_range(layout.table, low, high)
            letters = self._decode_letters(buffers, nodes, first, last)
            wrap(layout.table, text, letters, out[low - start :], low, high)
        return result

    def _checked_file(self, entry: Entry) -> _FastaFile:
        try:
            return self._file(entry)
        except READ_ERRORS as error:
            raise self._store.damage(printable(entry.name), error) from error

    def _file(self, entry: Entry) -> _FastaFile:
        return self._files.get_or_make(entry.name, self._load_file, entry)

    def _load_file(self, entry: Entry) -> _FastaFile:
        if self._store.has_latency:
            self._store.prefetch(self._file_spans(entry))
        nodes = self.sections.file_nodes(entry.nodes)
        page = self._layout_pages.get_or_make(entry.layout_offset, self._load_page, entry)
        size = entry.size if entry.kind == EntryKind.FASTA else entry.sequence_size
        name = entry.layout_name or entry.name
        layout = page.layout(entry.layout_slot, name, size, nodes.piece_ends)
        return _FastaFile(layout, np.frombuffer(layout.text, np.uint8), nodes)

    def _file_spans(self, entry: Entry) -> Iterator[tuple[int, int]]:
        """The ranges of the stream that opening a FASTA file needs."""
        yield entry.layout_offset, entry.layout_offset + entry.layout_size
        yield from self.sections.missing_index_spans(entry.nodes)

    def _load_page(self, entry: Entry) -> LayoutPage:
        return LayoutPage(self._store.read(entry.layout_offset, entry.layout_size))

    def _decode_letters(
        self, buffers: _ThreadBuffers, nodes: FileNodes, start: int, stop: int
    ) -> Bytes:
        """Up to MAX_BASES letters, in a buffer that the next call overwrites."""
        at = start
        while at < stop:
            node = bisect.bisect_right(nodes.letter_starts, at) - 1
            row = nodes.rows[node]
            alphabet, case = int(row["alphabet"]), int(row["case"])
            scale = BASES_PER_RAW_LETTER if alphabet == RAW else 1
            count = min(stop, nodes.letter_starts[node + 1], at + MAX_BASES // scale) - at
            position = int(row["start"]) + (at - nodes.letter_starts[node]) * scale
            letters = buffers.resolver.letters(
                position, count * scale, alphabet, case, nodes.may_be_copied
            )
            if count == stop - start:
                return letters
            buffers.joined[at - start : at - start + count] = letters[:count]
            at += count
        return buffers.joined


def _size_of_layout(layout: Layout) -> int:
    return _OBJECT_BYTES + len(layout.text) + layout.table.nbytes


def _size_of_nodes(nodes: FileNodes) -> int:
    return 2 * nodes.rows.nbytes + nodes.piece_ends.nbytes + _OBJECT_BYTES // 2


def _size_of_file(file: _FastaFile) -> int:
    return _size_of_layout(file.layout) + _size_of_nodes(file.nodes)
