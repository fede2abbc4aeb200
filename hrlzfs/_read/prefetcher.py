"""Fetches in one round of requests all the blocks that a read of a remote archive waits for.

It also fetches blocks that the read is likely to need next. Most copies come from about the same
place in the parent, so those are the blocks of the node's *lineage*: itself and its ancestors.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hrlzfs._archive.section_index import SectionIndex
from hrlzfs._archive.store import READ_ERRORS, ArchiveStore
from hrlzfs._kernels.arrays import Ints, Table, distinct
from hrlzfs._read.sections import Sections

# A lineage may take this share of the archive, within these limits.
_LINEAGE_SHARE, _LINEAGE_BYTES = 32, (1 << 16, 1 << 23)
_MOST_LINEAGES, _MOST_GENERATIONS = 4, 1024
# Each `add` makes a section, so small ones tend to copy from those just before them.
_BYTES_BEFORE_AN_INDEX = 1 << 16
# Reads that are closer than this count as one.
_NEARBY_BASES = 1 << 22


class Prefetcher:
    """Prefetches for the reads of one thread."""

    def __init__(self, store: ArchiveStore, sections: Sections) -> None:
        self._store, self._sections = store, sections
        least, most = _LINEAGE_BYTES
        self._allowance = min(max(store.manifest.data_bytes // _LINEAGE_SHARE, least), most)
        self._last_position = -_NEARBY_BASES

    def fetch(self, position: int, wanted: Table) -> None:
        """Fetch the blocks of `wanted`, rows of start and stop, for the read at `position`.

        Damage raises no error here. The read reports it if it needs those bytes.
        """
        if abs(position - self._last_position) >= _NEARBY_BASES:
            self._store.source.renew_prefetch_budget()
        self._last_position = position
        with contextlib.suppress(*READ_ERRORS):
            needed = np.concatenate([self._blocks(*group) for group in self._by_section(wanted)])
            self._store.prefetch(needed[::-1].tolist(), self._lineages(wanted).tolist())

    def _indexes(self, numbers: Ints) -> Iterator[tuple[SectionIndex, int, Ints]]:
        """For each section named: its index, its number, and where in `numbers` it is."""
        named = distinct(numbers).tolist()
        spans = [self._sections.index_span(one) for one in named if not self._sections.has(one)]
        self._store.prefetch(spans, [(start - _BYTES_BEFORE_AN_INDEX, start) for start, _ in spans])
        for number in named:
            yield self._sections.index(number), number, np.flatnonzero(numbers == number)

    def _by_section(self, wanted: Table) -> Iterator[tuple[SectionIndex, int, Table]]:
        numbers = np.searchsorted(self._sections.starts, wanted[:, 1] - 1, "right") - 1
        for index, number, rows in self._indexes(numbers):
            yield index, number, np.maximum(wanted[rows], index.block_starts[0])

    def _blocks(self, index: SectionIndex, number: int, wanted: Table) -> Table:
        """The ranges of the stream that hold positions of one section."""
        firsts = index.block_starts.searchsorted(wanted[:, 0], "right") - 1
        stops = index.block_starts.searchsorted(wanted[:, 1])
        blocks = np.unique(np.stack([firsts, stops], axis=1), axis=0)
        return index.block_offsets[blocks] + self._sections.locations[number].offset

    def _lineages(self, wanted: Table) -> Table:
        """The ranges of the stream that hold the nodes of these positions, and their ancestors.

        There are none for a read that has spread over many nodes. If they are too long together,
        each is cut down to the part around the same relative position.
        """
        parts = []
        for index, _, own in self._by_section(wanted):
            starts, middles = index.nodes["start"], own.sum(axis=1) // 2
            local = starts.searchsorted(middles, "right") - 1
            shares = (middles - starts[local]) / (starts[local + 1] - starts[local])
            parts.append((local + index.first_node, shares))
        nodes, shares = map(np.concatenate, zip(*parts, strict=True))
        if len(distinct(nodes)) > _MOST_LINEAGES:
            return wanted[:0]
        seen, found = np.zeros(0, np.int64), list[NDArray[np.float64]]()
        while len(nodes) and len(found) < _MOST_GENERATIONS:
            nodes, firsts = np.unique(nodes, return_index=True)
            shares, seen = shares[firsts], np.append(seen, nodes)
            spans, parents = self._spans_and_parents(nodes)
            found.append(np.column_stack([spans, spans[:, 0] + shares * np.diff(spans)[:, 0]]))
            goes_on = (parents >= 0) & ~np.isin(parents, seen)
            nodes, shares = parents[goes_on], shares[goes_on]
        return _trimmed_to(np.concatenate(found).astype(np.int64), self._allowance)

    def _spans_and_parents(self, nodes: Ints) -> tuple[Table, Ints]:
        spans, parents = np.empty((len(nodes), 2), np.int64), np.empty_like(nodes)
        numbers = np.searchsorted(self._sections.first_nodes, nodes, "right") - 1
        for index, number, rows in self._indexes(numbers):
            local = nodes[rows] - index.first_node
            firsts = index.block_starts.searchsorted(index.nodes["start"][local], "right") - 1
            stops = index.block_starts.searchsorted(index.nodes["start"][local + 1])
            offset = self._sections.locations[number].offset
            spans[rows] = index.block_offsets[np.stack([firsts, stops], axis=1)] + offset
            parents[rows] = index.parents[local]
        return spans, parents


def _trimmed_to(rows: Table, allowance: int) -> Table:
    """Shorten the longest ranges around their middles, until all fit in `allowance` bytes.

    Each row is a start, a stop and a middle. The result has only starts and stops.
    """
    lengths = np.sort(rows[:, 1] - rows[:, 0])
    # With each length as the limit, what all would take.
    totals = lengths.cumsum() + lengths * np.arange(len(rows))[::-1]
    whole = int(totals.searchsorted(allowance, "right"))
    if whole == len(rows):
        return rows[:, :2]
    limit = (allowance - lengths[:whole].sum()) // (len(rows) - whole)
    starts = np.maximum(np.minimum(rows[:, 2] - limit // 2, rows[:, 1] - limit), rows[:, 0])
    return np.stack([starts, np.minimum(starts + limit, rows[:, 1])], axis=1)
