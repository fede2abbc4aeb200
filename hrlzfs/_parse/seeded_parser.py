"""The default parser, which runs the kernels of `stages.py` over the nodes of a shard.

Nodes are parsed in order, since each may copy from those before it. Small nodes go through one
kernel call in batches. A large node is cut into ranges, which threads search at the same time.

The cuts depend on positions alone, and the seed tables change only while no search is running. So
the copies are the same for any number of threads.
"""

import itertools
import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hrlzfs._fasta.letters import Bases
from hrlzfs._kernels.arrays import Ints, Table, group_bounds, scratch_rows
from hrlzfs._kernels.threads import Threads
from hrlzfs._parse.anchors import MAX_UNHASHED_LEVEL
from hrlzfs._parse.beam import Beam, new_beam
from hrlzfs._parse.copy_depth import limit_copy_depth
from hrlzfs._parse.imputation import impute
from hrlzfs._parse.seed_table import (
    SeedTable,
    entries_needed,
    index_genome,
    index_novelty,
    new_seed_table,
)
from hrlzfs._parse.stages import (
    NODE_ROW,
    ParserInput,
    parse_small_nodes,
    search_earlier_nodes,
    search_repeats,
)

_MAX_SMALL_NODE_BASES = 1 << 18
# A large node is cut into this many ranges, as far as the limits on a range's length allow.
_RANGES_PER_NODE = 8
_MIN_RANGE_BASES = 1 << 17
# This is also the limit for a batch of small nodes.
_MAX_RANGE_BASES = 1 << 20

# These are the seed tables' densest levels. Each level halves the density; see anchors.py.
_PARENT_LEVEL = 3
_DONOR_LEVEL = 1
# A table that would need more entries than this takes a sparser level.
_MAX_PARENT_ENTRIES = 1 << 22
_MAX_DONOR_ENTRIES = 1 << 24
_MAX_SEED_OCCURRENCES = 2

# A task for a thread, which returns copies.
_Search = Callable[[], Ints]


class _ParsedRange(NamedTuple):
    copies: Table
    start: int
    stop: int


class _DeferredSearches(NamedTuple):
    """The searches for a large node's repeats of itself, which have yet to run."""

    node_start: int
    node_stop: int
    searches: list[_Search]


class _ThreadBuffers(NamedTuple):
    beam: Beam
    # Two tables for copies: as a search finds them, and as imputation rewrites them.
    found: Table
    imputed: Table


def _seed_table_within(max_entries: int, bases: int, level: int) -> SeedTable:
    """A table for so many bases, at the densest level from `level` on that is small enough."""
    while entries_needed(bases, level) > max(max_entries, entries_needed(0, 0)):
        level += 1
    return new_seed_table(bases, level, _MAX_SEED_OCCURRENCES)


class SeededParser:
    """Finds copies for a shard's nodes. Only one thread at a time may call its methods."""

    def __init__(
        self,
        bases: Bases,
        nodes: Table,
        piece_ends: Ints,
        novel_bases: int | None,
        seed_bytes: int,
        threads: Threads,
    ) -> None:
        """Allocate the seed tables, which take at most `seed_bytes` together.

        `nodes` has the columns of NODE_ROW. `piece_ends` has the sorted positions at which a record
        or a node ends. `novel_bases` estimates how many bases are new and will be indexed as
        donors. If it is None, there are no donors and every copy comes from the node's parent.
        """
        rows = nodes.reshape(-1).view(NODE_ROW)
        lengths, parents = rows["stop"] - rows["start"], rows["parent"]
        longest_parent = int(lengths[parents[parents >= 0]].max(initial=0))
        if novel_bases is None:
            # The parent's table has to find everything, and the donors' stays empty.
            parent_level, donor_level = 0, MAX_UNHASHED_LEVEL
        else:
            parent_level, donor_level = _PARENT_LEVEL, _DONOR_LEVEL
        # An entry has 8 bytes. The parent gets a third of the memory, and the donors the rest.
        parent_entries = min(_MAX_PARENT_ENTRIES, seed_bytes // 24)
        donor_entries = min(_MAX_DONOR_ENTRIES, seed_bytes // 12)
        self._shard = ParserInput(
            text=bases.packed,
            wildcards=bases.rare,
            nodes=rows,
            piece_ends=piece_ends,
            parent_seeds=_seed_table_within(parent_entries, longest_parent, parent_level),
            donor_seeds=_seed_table_within(donor_entries, novel_bases or 0, donor_level),
            use_donors=int(novel_bases is not None),
        )
        self._threads = threads
        self._thread_local = threading.local()
        # The node whose seeds are in the parent's table, or -1 if that isn't known.
        self._indexed_parent = -1
        self._copies = [np.zeros((0, 3), np.int64)]
        self._deferred: _DeferredSearches | None = None

    def add_donors(self, copies: Table, start: int, stop: int) -> None:
        """Index the bases of [start, stop) as donors, except those that `copies` match exactly."""
        if self._shard.use_donors:
            index_novelty(self._shard.text, self._shard.donor_seeds, copies, start, stop)

    def parse(self, first: int, stop: int, advance: Callable[[int], None]) -> Ints:
        """Return the copies of the nodes [first, stop), unsorted.

        This also imputes the bases under rare letters, in the array that the parser was given.
        `advance` is called with each number of bases done.
        """
        nodes = self._shard.nodes[first:stop]
        lengths = nodes["stop"] - nodes["start"]
        # A large node is given more than a batch's weight, so that it forms a batch alone.
        weights = np.where(lengths > _MAX_SMALL_NODE_BASES, _MAX_RANGE_BASES + 1, lengths)
        for low, high in group_bounds(weights, _MAX_RANGE_BASES):
            if lengths[low] > _MAX_SMALL_NODE_BASES:
                next_parent = nodes["parent"][high] if high < len(nodes) else -1
                self._parse_large_node(first + low, next_parent)
            else:
                self._parse_small_nodes(first + low, first + high)
            advance(int(lengths[low:high].sum()))
        self._run_with_deferred([])
        return np.concatenate(self._copies)

    def _parse_small_nodes(self, first: int, stop: int) -> None:
        self._run_with_deferred([])
        beam, found, out = self._buffers()
        count = parse_small_nodes(self._shard, beam, first, stop, found, out)
        self._copies.append(out[:count].copy())
        self._indexed_parent = -1

    def _parse_large_node(self, node: int, next_parent: int) -> None:
        """Parse a node on all threads, and meanwhile index the parent of the node after it."""
        row = self._shard.nodes[node]
        start, stop = int(row["start"]), int(row["stop"])
        ranges = self._cut_into_ranges(start, stop)
        self._index_parent(row["parent"])
        found = self._run_with_deferred(
            [partial(self._search_earlier_nodes, node, low, high) for low, high in ranges]
        )
        parsed = [
            self._impute(_ParsedRange(copies, low, high), row["may_impute"])
            for (low, high), copies in zip(ranges, found, strict=True)
        ]

        def add_all_donors() -> None:
            for each in parsed:
                self.add_donors(each.copies, each.start, each.stop)

        self._threads.run([lambda: self._index_parent(next_parent), add_all_donors])
        self._copies += [each.copies for each in parsed]
        if self._shard.use_donors:
            searches: list[_Search] = [partial(self._search_repeats, node, each) for each in parsed]
            self._deferred = _DeferredSearches(start, stop, searches)

    def _run_with_deferred(self, searches: list[_Search]) -> list[Ints]:
        """Run some searches and return their results. Any deferred searches run too.

        The deferred ones go last, so that they keep threads busy while the slowest of the others
        ends. Their copies are added to the parser's result.
        """
        deferred, self._deferred = self._deferred, None
        if deferred is None:
            return self._threads.run(searches)
        found = self._threads.run(searches + deferred.searches)
        repeats = np.concatenate(found[len(searches) :])
        self._copies.append(limit_copy_depth(repeats, deferred.node_start, deferred.node_stop))
        return found[: len(searches)]

    def _cut_into_ranges(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Cut a node evenly, but move a cut to a record's end if one follows soon.

        A cut splits the copy that would cross it, and at a record's end there is none.
        """
        size = (stop - start) // _RANGES_PER_NODE + 1
        size = min(max(size, _MIN_RANGE_BASES), _MAX_RANGE_BASES)
        cuts = np.arange(start + size, stop, size)
        piece_ends = self._shard.piece_ends
        next_ends = piece_ends[piece_ends.searchsorted(cuts)]
        bounds = [start, *np.where(next_ends - cuts < size // 2, next_ends, cuts).tolist(), stop]
        return [(low, high) for low, high in itertools.pairwise(bounds) if low < high]

    def _index_parent(self, parent: int) -> None:
        if parent >= 0 and parent != self._indexed_parent:
            row = self._shard.nodes[parent]
            index_genome(self._shard.text, self._shard.parent_seeds, row["start"], row["stop"])
            self._indexed_parent = parent

    def _search_earlier_nodes(self, node: int, start: int, stop: int) -> Ints:
        beam, out, _ = self._buffers()
        return out[: search_earlier_nodes(self._shard, beam, node, start, stop, out)].copy()

    def _impute(self, parsed: _ParsedRange, may_impute: int) -> _ParsedRange:
        copies, start, stop = parsed
        text, wildcards, out = self._shard.text, self._shard.wildcards, self._buffers().imputed
        count = impute(text, wildcards, copies, start, stop, may_impute, out)
        return _ParsedRange(out[:count].copy(), start, stop)

    def _search_repeats(self, node: int, parsed: _ParsedRange) -> Ints:
        copies, start, stop = parsed
        beam, out, _ = self._buffers()
        return out[: search_repeats(self._shard, beam, node, copies, start, stop, out)].copy()

    def _buffers(self) -> _ThreadBuffers:
        """The calling thread's buffers, which are made on first use."""
        if not hasattr(self._thread_local, "buffers"):
            # A copy has at least one base, and moving a cut can make a range half as long again.
            rows = 2 * _MAX_RANGE_BASES
            self._thread_local.buffers = _ThreadBuffers(
                beam=new_beam(), found=scratch_rows(rows, 3), imputed=scratch_rows(rows, 3)
            )
        return self._thread_local.buffers
