"""Reads any range of any file in an archive."""

import bisect
import contextlib
import functools
import queue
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
from hrlzfs._platform import usable_cores
from hrlzfs._printable import printable
from hrlzfs._read.block_loading import window_ranges
from hrlzfs._read.copy_resolution import MAX_BASES
from hrlzfs._read.lru import Lru
from hrlzfs._read.resolver import LONG_READ_BASES, Resolver
from hrlzfs._read.resolver_cache import ResolverCache
from hrlzfs._read.sections import FileNodes

if TYPE_CHECKING:
    from hrlzfs._read.chunk_reader import ChunkReader
    from hrlzfs._text.expand import Expander

Result = TypeVar("Result")

_FILE_CACHE_BYTES = 24 << 20
_PAGE_CACHE_BYTES = 16 << 20
# A long step needs each block fewer times, and threads meet less often in Python.
_STEP_BYTES = MAX_BASES
_PRELOADED_SECTIONS = 16
# A word holds 32, so this is about a third of the tiles.
_PRELOADED_BASES_PER_WORD = 10
_USUAL_CHUNK_BYTES = 1 << 20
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
        cache_size = store.cache_budget.size if cache_size is None else cache_size
        chunks = sum(page.chunks for page in store.manifest.chunk_pages)
        self._for_bundles = min(cache_size * 3 // 4, chunks * _USUAL_CHUNK_BYTES)
        self._shared = ResolverCache(store, cache_size - self._for_bundles)
        self._genomes: Lru[FileNodes] = Lru(_PAGE_CACHE_BYTES)
        self._small_genomes: Lru[Bytes] = Lru(0)
        self._genes: Lru[tuple[Layout, Bytes]] = Lru(_FILE_CACHE_BYTES)
        self._files: Lru[_File] = Lru(_FILE_CACHE_BYTES)
        self._pages: Lru[LayoutPage] = Lru(_PAGE_CACHE_BYTES)
        self._free_desks = [_Desk(self._shared)]
        # More threads than cores would only take more memory, unless they wait for a server.
        self._tickets: queue.SimpleQueue[None] = queue.SimpleQueue()
        desks = min(usable_cores(), _MOST_THREADS) + 1
        for _ in range(MOST_WAITING_READS if self.has_latency else desks):
            self._tickets.put(None)

    @property
    def resolver_cache(self) -> ResolverCache:
        """For work on the archive's positions rather than on its files."""
        return self._shared

    def warm_up(self, sections: int = _PRELOADED_SECTIONS) -> None:
        """Load the kernels and the first sections' tables. Damage is left for a read to report."""
        load_kernels()
        if self.has_latency:
            return
        count = len(self._shared.sections.places)
        for number in range(min(sections, count)):
            with contextlib.suppress(*READ_ERRORS):
                self._shared.blocks(number)
        if count <= sections:
            with contextlib.suppress(*READ_ERRORS):
                self._shared.sections.find_leaves()

    def preloading(self) -> Iterator[Callable[[], None]]:
        """Small tasks that decode, before they are needed, the blocks and then the main ancestors.

        There are none unless the archive is local, and the cache can hold all the blocks.
        """
        shared = self._shared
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
        return self._at_desk(self._file, entry).layout if entry.nodes else EMPTY_LAYOUT

    def nodes(self, entry: Entry) -> FileNodes:
        return self._at_desk(self._file, entry).nodes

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
                return _Desk(self._shared)
            except BaseException:
                self._tickets.put(None)
                raise

    def _leave(self, desk: _Desk) -> None:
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

        return ChunkReader(self._store, self._for_bundles)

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
            with self._small_genomes.making(entry.nodes), contextlib.suppress(*READ_ERRORS):
                whole = self._small_genomes.get(entry.nodes)
                if whole is None:
                    whole = self._genome_letters(desk, entry, 0, length)
                    self._small_genomes.add(entry.nodes, whole, length)
                return whole[start:stop]
        return self._genome_letters(desk, entry, start, stop)

    def _genome(self, entry: Entry) -> FileNodes:
        if file := self._files.get(entry.name):
            return file.nodes
        nodes = self._genomes.get(entry.name)
        if nodes is None:
            nodes = self._shared.sections.of_file(entry.nodes)
            self._genomes.add(entry.name, nodes, 2 * nodes.rows.nbytes + nodes.piece_ends.nbytes)
        return nodes

    def _genome_letters(self, desk: _Desk, entry: Entry, start: int, stop: int) -> Bytes:
        return np.frombuffer(self._spelt(desk, entry, start, stop), np.uint8)

    def _spelt(self, desk: _Desk, entry: Entry, start: int, stop: int) -> bytes:
        """The letters of the entry's nodes, as far as they reach."""
        nodes = self._genome(entry)
        result, out = new_bytes(max(0, min(stop, nodes.letter_starts[-1]) - start))
        for done in range(0, len(out), _STEP_BYTES):
            own = out[done : done + _STEP_BYTES]
            copy_into(own, _letters(desk, nodes, start + done, start + done + len(own)))
        return result

    def _split_genes(self, desk: _Desk, entry: Entry) -> tuple[Layout, Bytes]:
        """No layout is stored for these files, which are small enough to split on demand."""
        from hrlzfs._fasta.split import split_whole

        found = self._genes.get(entry.name)
        if found is None:
            require(entry.size <= MAX_SEGMENT_BYTES, "it is impossibly large")
            text = self._read_chunks(desk, entry, 0, entry.size)
            found = layout, letters = split_whole(entry.name, text)
            self._genes.add(
                entry.name, found, len(layout.text) + layout.table.nbytes + len(letters)
            )
        return found

    def _render(self, desk: _Desk, entry: Entry, start: int, stop: int) -> bytes:
        # Even an empty read checks the layout, which vouches for the size.
        layout, text, nodes = self._file(desk, entry)
        result, out = new_bytes(max(0, stop - start))
        for low in range(start, stop, _STEP_BYTES):
            high = min(stop, low + _STEP_BYTES)
            if high - low == entry.size:
                first, last = 0, nodes.letter_starts[-1]
            else:
                first, last = letter_range(layout.table, low, high)
            letters = _letters(desk, nodes, first, last)
            wrap(layout.table, text, letters, out[low - start :], low, high)
        return result

    def _file(self, _: _Desk, entry: Entry) -> _File:
        file = self._files.get(entry.name)
        if file is not None:
            return file
        if self.has_latency:
            layout_span = entry.layout_offset, entry.layout_offset + entry.layout_size
            self._store.prefetch([layout_span, *self._shared.sections.spans_for(entry.nodes)])
        nodes = self._shared.sections.of_file(entry.nodes)
        page = self._pages.get(entry.layout_offset)
        if page is None:
            page = LayoutPage(self._store.read(entry.layout_offset, entry.layout_size))
            self._pages.add(entry.layout_offset, page, page.size)
        size = entry.size if entry.kind == EntryKind.FASTA else entry.sequence_size
        name = entry.layout_name or entry.name
        layout = page.layout(entry.layout_slot, name, size, nodes.piece_ends)
        size = (
            len(layout.text) + layout.table.nbytes + 2 * nodes.rows.nbytes + nodes.piece_ends.nbytes
        )
        file = _File(layout, np.frombuffer(layout.text, np.uint8), nodes)
        return self._files.add(entry.name, file, size)


def _letters(desk: _Desk, nodes: FileNodes, start: int, stop: int) -> Bytes:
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
