"""One pass over an archive's phrases, and over the bases that are novel in them.

Any sequence in the archive occurs first in a literal, across a substitution, or across the edge of
a copy. The bases there are called *novel*. Decoding only those takes time in proportion to the
archive's size, however large the genomes are that it stands for.
"""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from hrlzfs._kernels.arrays import Ints, Packed, Table, group_bounds, offsets, ranges
from hrlzfs._kernels.kernel import kernel
from hrlzfs._kernels.packed import START, STOP, VALUE
from hrlzfs._kernels.threads import Threads
from hrlzfs._read.block_loading import window_ranges
from hrlzfs._read.copy_resolution import BASES_PLANE, MAX_BASES, TILE_BITS
from hrlzfs._read.phrases import Phrases
from hrlzfs._read.resolver import Resolver
from hrlzfs._read.resolver_cache import ResolverCache
from hrlzfs._read.sections import Forest

Result = TypeVar("Result")

# Bases to spare before gathered ones, so that kernels can look back from any of them.
_MARGIN = 64
_LONGEST_RANGE = MAX_BASES // 4
_NEAR = 2048
_WINDOWS_PER_THREAD = 16
# Keeping this many bases costs about as much as following a stored byte's edits one step up.
_BASES_PER_STEP = 300


class GatheredRanges(NamedTuple):
    """Ranges of the archive, decoded into one array. The thread's next read overwrites it."""

    text: Packed
    # Each range's start and stop in `text`, and what to add to those to get positions in the
    # archive.
    spans: Table
    shifts: Ints


class NovelBaseScanner:
    """Lists phrases and decodes novel bases on several threads. Damage raises MalformedError."""

    def __init__(
        self, cache: ResolverCache, threads: Threads, forest: Forest | None = None
    ) -> None:
        """Without the archive's `forest`, that is decoded from every section's index."""
        self._cache, self._threads, self._local = cache, threads, threading.local()
        self.length = cache.sections.starts[-1]
        self._much_copied = _much_copied(cache, forest or cache.sections.forest)

    @property
    def resolver(self) -> Resolver:
        """The calling thread's own resolver."""
        if not hasattr(self._local, "resolver"):
            self._local.resolver = Resolver(self._cache)
        return self._local.resolver

    def map_phrases(self, visit: Callable[[Phrases], Result], stop: int) -> Iterator[Result]:
        """Call `visit` with the phrases before position `stop`, a part at a time on each thread.

        The results are yielded in the archive's order.
        """
        return self.map_ranges(visit, [(0, stop)])

    def map_ranges(
        self, visit: Callable[[Phrases], Result], ranges: Iterable[Sequence[int]]
    ) -> Iterator[Result]:
        """As `map_phrases`, for the blocks that overlap sorted ranges of positions."""
        spans = itertools.chain.from_iterable(itertools.starmap(self._windows, ranges))
        while batch := list(itertools.islice(spans, _WINDOWS_PER_THREAD * self._threads.count)):
            yield from self._threads.map(lambda span: visit(self.resolver.phrases(*span)), batch)

    def _windows(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Cut a range of positions into parts whose blocks are read together."""
        sections = self._cache.sections
        while start < stop:
            section = sections.at_position(start)
            for low, high in window_ranges(self._cache.blocks(section), start, stop):
                yield max(low, start), min(high, stop)
            start = sections.starts[section + 1]

    def novel_bases(self, phrases: Phrases, reach: int) -> Iterator[GatheredRanges]:
        """Decode the novel bases among these phrases, and `reach` bases on either side.

        So any `reach` + 1 consecutive bases are in one range, or are a copy of earlier ones.
        """
        much_copied = self._much_copied[
            slice(*self._much_copied[:, START].searchsorted([phrases.start, phrases.stop]))
        ]
        for rows in _batches(_cut(much_copied, 0)):
            self.resolver.gather(BASES_PLANE, rows, keep=True)
        novel = _cut(phrases.novel_ranges(reach).clip(0, self.length), reach)
        # Ranges that are close are quicker to resolve as one.
        apart = novel[1:, START] - novel[:-1, STOP] > _NEAR
        apart |= np.diff(novel[:, START] // _LONGEST_RANGE) > 0
        firsts = np.flatnonzero(np.concatenate([[True], apart, [True]]))
        joined = np.stack([novel[firsts[:-1], START], novel[firsts[1:] - 1, STOP]], axis=1)
        done = 0
        for rows in _batches(joined):
            own, done = firsts[done : done + len(rows) + 1], done + len(rows)
            shifts = np.repeat(rows[:, VALUE] >> 1, np.diff(own))
            text = self.resolver.gather(BASES_PLANE, rows, keep=False)
            yield GatheredRanges(text, novel[own[0] : own[-1]] - shifts[:, None], shifts)


def _cut(spans: Table, overlap: int) -> Table:
    """Split the long ones among rows of start and stop into parts, which overlap by `overlap`."""
    starts, stops = spans[:, START], spans[:, STOP]
    if (stops - starts).max(initial=0) <= _LONGEST_RANGE:
        return spans
    counts = -((starts - stops) // _LONGEST_RANGE)
    starts = np.repeat(starts, counts) + _LONGEST_RANGE * ranges(0 * counts, counts)
    stops = np.minimum(np.repeat(stops, counts), starts + _LONGEST_RANGE + overlap)
    return np.stack([starts, stops], axis=1)


def _batches(spans: Table) -> Iterator[Table]:
    """Rows of start and stop, as tables of copies that the resolver can take at once."""
    starts, lengths = spans[:, START], spans[:, STOP] - spans[:, START]
    for first, stop in group_bounds(lengths, MAX_BASES - _MARGIN):
        places = offsets(lengths[first:stop], _MARGIN)
        yield np.stack([places[:-1], places[1:], 2 * (starts[first:stop] - places[:-1])], axis=1)


def _much_copied(cache: ResolverCache, forest: Forest) -> Table:
    """The ranges of the nodes that so much copies from that they are best decoded and cached."""
    tile = 1 << TILE_BITS
    lengths = np.diff(forest.bounds)
    costs = (lengths + tile) // _BASES_PER_STEP
    # A node may fill a quarter of the tile cache, or it would evict the nodes that it is made from.
    costs[lengths > 8 * cache.rings.tiles.capacity] = np.iinfo(np.int64).max
    loads = np.zeros_like(lengths)
    _sum_descendant_bytes(forest.parents, forest.stored_bytes, costs, loads)
    much_copied = np.flatnonzero((loads > costs) & (lengths > 0))
    stops = np.minimum(-(-forest.bounds[much_copied + 1] // tile) * tile, forest.bounds[-1])
    return np.stack([forest.bounds[much_copied] // tile * tile, stops], axis=1)


@kernel
def _sum_descendant_bytes(parents: Ints, sizes: Ints, costs: Ints, loads: Ints) -> None:
    """Fill `loads` with the stored bytes of each node's descendants.

    A node whose load exceeds its cost will be cached, so its load isn't passed on to its parent.
    """
    for node in range(len(parents) - 1, -1, -1):
        if parents[node] >= 0:
            loads[parents[node]] += sizes[node] + (loads[node] if loads[node] <= costs[node] else 0)
