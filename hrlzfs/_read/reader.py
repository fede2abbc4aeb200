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
_OBJECT_BYTES = 1200
# A long step needs each block fewer times, and threads meet less often in Python.
_STEP_BYTES = MAX_BASES
_PRELOADED_SECTIONS = 16
# A word holds 32, so this is about a third of the tiles.
_PRELOADED_BASES_PER_WORD = 10
_SMALL_GENOME_LETTERS = 1 << 23
_MOST_THREADS = 16
MOST_WAITING_READS = 32


class _File(NamedTuple):
    layout: Layout
    text: Bytes
    nodes: FileNodes


class _Desk:
    """What a thread needs to itself while it reads."""

    def __init__(self, shared: ResolverCache) -> None:
        self.resolver = Resolver(shared)
        self.joined = scratch(MAX_BASES + VECTOR_BYTES, np.uint8)

    @functools.cached_property
    def expander(self) -> "Expander":
        from hrlzfs._text.expand import Expander

        return Expander()


class Reader:
    """Threads may share one, and then share its caches too."""

    def __init__(self, store: ArchiveStore, cache_size: int | None = None) -> None:
        self._store, self.has_latency = store, store.has_latency
        budget = store.cache_budget if cache_size is None else CacheBudget(cache_size)
        self.cache_budget = budget
        self.sections = Sections(store, budget)
        self._shared: ResolverCache | None = None
        self._lock = threading.Lock()
        limit = max(_PER_FILE_CACHE_BYTES, budget.size // 16)
        self._genomes: LruCache[FileNodes] = LruCache(budget, _size_of_nodes, max_bytes=limit)
        self._small_genomes: LruCache[Bytes] = LruCache(budget, max_bytes=2 * _SMALL_GENOME_LETTERS)
        self._genes: LruCache[tuple[Layout, Bytes]] = LruCache(
            budget, lambda split: _size_of_layout(split[0]) + len(split[1]), max_bytes=limit
        )
        self._files: LruCache[_File] = LruCache(budget, _size_of_file, keep=2, max_bytes=limit)
        self._pages: LruCache[LayoutPage] = LruCache(
            budget, lambda page: _OBJECT_BYTES + page.size, keep=2, max_bytes=limit
        )
        self._free_desks: list[_Desk] = []
        # More threads than cores would only take more memory, unless they wait for a server.
        self._tickets: queue.SimpleQueue[None] = queue.SimpleQueue()
        desks = min(usable_cores(), _MOST_THREADS) + 1
        for _ in range(MOST_WAITING_READS if self.has_latency else desks):
            self._tickets.put(None)

    @property
    def resolver_cache(self) -> ResolverCache:
        """For work on the archive's positions rather than on its files."""
        with self._lock:
            if self._shared is None:
                self._shared = ResolverCache(self._store, self.cache_budget, self.sections)
            return self._shared

    def warm_up(self, sections: int = _PRELOADED_SECTIONS) -> None:
        """Load the kernels and the first sections' tables. Damage is left for a read to report."""
        load_kernels()
        shared = self.resolver_cache
        if self.has_latency:
            return
        count = len(self.sections.places)
        for number in range(min(sections, count)):
            with contextlib.suppress(*READ_ERRORS):
                shared.blocks(number)
        if count <= sections:
            with contextlib.suppress(*READ_ERRORS):
                self.sections.find_leaves()

    def preloading(self) -> Iterator[Callable[[], None]]:
        """Small tasks that decode, before they are needed, the blocks and then the main ancestors.

        There are none unless the archive is local, and the cache can hold all the blocks.
        """
        shared = self.resolver_cache
        if self.has_latency or not shared.holds_all_blocks:
            return
        with contextlib.suppress(*READ_ERRORS):
            for number in range(len(shared.sections.places)):
                for start, stop in window_ranges(shared.blocks(number)):
                    yield functools.partial(self._preload, Resolver.load, start, stop)
            ancestors = shared.sections.main_ancestors(
                _PRELOADED_BASES_PER_WORD * shared.rings.tiles.capacity
            )
            for start, length, case in ancestors[ancestors[:, 1] >= LONG_READ_BASES].tolist():
                for at in range(start, start + length, MAX_BASES):
                    count = min(MAX_BASES, start + length - at)
                    yield functools.partial(self._preload, Resolver.prepare, at, count, case)

    def layout(self, entry: Entry) -> Layout:
        """Of a FASTA file. An annotated file's describes its sequence, as FASTA would hold it."""
        if entry.kind == EntryKind.GENES:
            return self._at_desk(self._split_genes, entry)[0]
        return self._checked_file(entry).layout if entry.nodes else EMPTY_LAYOUT

    def nodes(self, entry: Entry) -> FileNodes:
        return self._checked_file(entry).nodes

    def is_protein(self, entry: Entry) -> bool:
        return bool(self.nodes(entry).rows["alphabet"][0] == RAW)

    def read(self, entry: Entry, offset: int, size: int) -> bytes:
        """Every byte asked for, up to the file's end."""
        read = self._render if entry.kind == EntryKind.FASTA else self._read_chunks
        return self._at_desk(read, entry, offset, min(offset + size, entry.size))

    def letters(self, entry: Entry, start: int, stop: int) -> bytes:
        """Sequence letters, counted through all the file's records."""
        if entry.kind == EntryKind.GENES:
            return self._at_desk(self._split_genes, entry)[1][start:stop].tobytes()
        return self._at_desk(self._spelt, entry, start, stop)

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

    def _at_desk(self, work: Callable[..., Result], entry: Entry, *arguments: int) -> Result:
        desk = self._take_desk()
        try:
            desk.resolver.work_limit.begin()
            return work(desk, entry, *arguments)
        except READ_ERRORS as error:
            raise self._store.damage(printable(entry.name), error) from error
        finally:
            self._leave(desk)

    def _take_desk(self) -> _Desk:
        self._tickets.get()
        try:
            return self._free_desks.pop()
        except IndexError:
            try:
                return _Desk(self.resolver_cache)
            except BaseException:
                self._tickets.put(None)
                raise

    def _leave(self, desk: _Desk) -> None:
        desk.resolver.end_read()
        self._free_desks.append(desk)
        self._tickets.put(None)

    def _preload(self, method: Callable[..., None], *arguments: int) -> None:
        desk = self._take_desk()
        try:
            with contextlib.suppress(*READ_ERRORS):
                desk.resolver.work_limit.begin()
                method(desk.resolver, *arguments)
        finally:
            self._leave(desk)

    @functools.cached_property
    def _chunks(self) -> "ChunkReader":
        from hrlzfs._read.chunk_reader import ChunkReader

        return ChunkReader(self._store, self.cache_budget)

    def _read_chunks(self, desk: _Desk, entry: Entry, start: int, stop: int) -> bytes:
        if not entry.is_file:
            return entry.suffix_or_target[start:stop]
        letters = functools.partial(self._copied_letters, desk, entry)

        def expand(tokens: memoryview, size: int) -> Bytes:
            return desk.expander.expand(tokens, size, letters)

        return self._chunks.read(entry, start, stop, expand, desk.resolver.work_limit)

    def _copied_letters(self, desk: _Desk, entry: Entry, start: int, stop: int) -> Bytes:
        """A sample's files copy a small genome several times over, so it is spelt only once."""
        length = self._genome(entry).letter_starts[-1]
        if length <= min(_SMALL_GENOME_LETTERS, 16 * (stop - start)):
            # Damage may lie elsewhere in the genome.
            with contextlib.suppress(*READ_ERRORS):
                whole = self._small_genomes.get_or_make(
                    entry.nodes, self._genome_letters, desk, entry, 0, length
                )
                return whole[start:stop]
        return self._genome_letters(desk, entry, start, stop)

    def _genome(self, entry: Entry) -> FileNodes:
        if file := self._files.get(entry.name):
            return file.nodes
        return self._genomes.get_or_make(entry.name, self.sections.of_file, entry.nodes)

    def _genome_letters(self, desk: _Desk, entry: Entry, start: int, stop: int) -> Bytes:
        return np.frombuffer(self._spelt(desk, entry, start, stop), np.uint8)

    def _spelt(self, desk: _Desk, entry: Entry, start: int, stop: int) -> bytes:
        """The letters of the entry's nodes, as far as they reach."""
        nodes = self._genome(entry)
        result, out = new_bytes(max(0, min(stop, nodes.letter_starts[-1]) - start))
        for done in range(0, len(out), _STEP_BYTES):
            own = out[done : done + _STEP_BYTES]
            copy_into(own, self._letters(desk, nodes, start + done, start + done + len(own)))
        return result

    def _split_genes(self, desk: _Desk, entry: Entry) -> tuple[Layout, Bytes]:
        """No layout is stored for these files, which are small enough to split on demand."""
        return self._genes.get_or_make(entry.name, self._split, desk, entry)

    def _split(self, desk: _Desk, entry: Entry) -> tuple[Layout, Bytes]:
        from hrlzfs._fasta.split import split_whole

        require(entry.size <= MAX_SEGMENT_BYTES, "it is impossibly large")
        return split_whole(entry.name, self._read_chunks(desk, entry, 0, entry.size))

    def _render(self, desk: _Desk, entry: Entry, start: int, stop: int) -> bytes:
        # Even an empty read checks the layout, which vouches for the size.
        layout, text, nodes = self._file(entry)
        result, out = new_bytes(max(0, stop - start))
        for low in range(start, stop, _STEP_BYTES):
            high = min(stop, low + _STEP_BYTES)
            if high - low == entry.size:
                first, last = 0, nodes.letter_starts[-1]
            else:
                first, last = letter_range(layout.table, low, high)
            letters = self._letters(desk, nodes, first, last)
            wrap(layout.table, text, letters, out[low - start :], low, high)
        return result

    def _checked_file(self, entry: Entry) -> _File:
        try:
            return self._file(entry)
        except READ_ERRORS as error:
            raise self._store.damage(printable(entry.name), error) from error

    def _file(self, entry: Entry) -> _File:
        return self._files.get_or_make(entry.name, self._load_file, entry)

    def _load_file(self, entry: Entry) -> _File:
        if self.has_latency:
            layout_span = entry.layout_offset, entry.layout_offset + entry.layout_size
            self._store.prefetch([layout_span, *self.sections.spans_for(entry.nodes)])
        nodes = self.sections.of_file(entry.nodes)
        page = self._pages.get_or_make(entry.layout_offset, self._load_page, entry)
        size = entry.size if entry.kind == EntryKind.FASTA else entry.sequence_size
        name = entry.layout_name or entry.name
        layout = page.layout(entry.layout_slot, name, size, nodes.piece_ends)
        return _File(layout, np.frombuffer(layout.text, np.uint8), nodes)

    def _load_page(self, entry: Entry) -> LayoutPage:
        return LayoutPage(self._store.read(entry.layout_offset, entry.layout_size))

    def _letters(self, desk: _Desk, nodes: FileNodes, start: int, stop: int) -> Bytes:
        """Up to MAX_BASES letters, in a buffer that the next call overwrites."""
        at = start
        while at < stop:
            node = bisect.bisect_right(nodes.letter_starts, at) - 1
            row = nodes.rows[node]
            alphabet, case = int(row["alphabet"]), int(row["case"])
            scale = BASES_PER_RAW_LETTER if alphabet == RAW else 1
            count = min(stop, nodes.letter_starts[node + 1], at + MAX_BASES // scale) - at
            position = int(row["start"]) + (at - nodes.letter_starts[node]) * scale
            letters = desk.resolver.letters(
                position, count * scale, alphabet, case, nodes.may_be_copied
            )
            if count == stop - start:
                return letters
            desk.joined[at - start : at - start + count] = letters[:count]
            at += count
        return desk.joined


def _size_of_layout(layout: Layout) -> int:
    return _OBJECT_BYTES + len(layout.text) + layout.table.nbytes


def _size_of_nodes(nodes: FileNodes) -> int:
    return 2 * nodes.rows.nbytes + nodes.piece_ends.nbytes + _OBJECT_BYTES // 2


def _size_of_file(file: _File) -> int:
    return _size_of_layout(file.layout) + _size_of_nodes(file.nodes)
