"""The default parser: runs the steps over a shard's nodes, sharing each large node among threads.

Work is cut by position alone, and the seed tables change only between the parallel steps, so
the copies are the same for any number of threads.
"""

import itertools
import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from hrlzfs._fasta.letters import Bases
from hrlzfs._kernels.arrays import Ints, Table, group_bounds, scratch_rows
from hrlzfs._kernels.packed import START, STOP
from hrlzfs._kernels.threads import Threads
from hrlzfs._parse.anchors import TOP_PATTERN_LEVEL
from hrlzfs._parse.beam import Beam, new_beam
from hrlzfs._parse.copy_depth import limit_copy_depth
from hrlzfs._parse.imputation import impute
from hrlzfs._parse.seed_table import SeedTable, index_novelty, index_whole, new_seeds, table_entries
from hrlzfs._parse.stages import (
    MAY_IMPUTE,
    PARENT,
    ParserInput,
    parse_small_nodes,
    search,
    search_gaps,
)

_SMALL_NODE_BASES = 1 << 18
_CHUNK_BASES = (1 << 17, 1 << 20)
_CHUNKS_PER_NODE = 8
# The seeds' levels (see anchors.py), and how many places of one seed are kept.
_PARENT_LEVEL, _DONOR_LEVEL = 3, 1
_PARENT_PLACES, _DONOR_PLACES = 2, 2
# Beyond these sizes, a table keeps a sparser level of seeds.
_PARENT_ENTRIES, _DONOR_ENTRIES = 1 << 22, 1 << 24

_Search = Callable[[], Ints]


def _seeds(bases: int, level: int, most_entries: int, repeats: int) -> SeedTable:
    """A table at the finest level from `level` at which it is small enough."""
    while table_entries(bases, level) > max(most_entries, table_entries(0, 0)):
        level += 1
    return new_seeds(bases, level, repeats)


class SeededParser:
    def __init__(
        self,
        bases: Bases,
        nodes: Table,
        piece_ends: Ints,
        novel: int | None,
        seed_bytes: int,
        threads: Threads,
    ) -> None:
        """`novel` estimates the bases that donors will be indexed for; None means no donors."""
        parents = nodes[nodes[nodes[:, PARENT] >= 0, PARENT]]
        longest = int((parents[:, STOP] - parents[:, START]).max(initial=0))
        finest = 0 if novel is None else _PARENT_LEVEL
        parent_seeds = _seeds(
            longest, finest, min(_PARENT_ENTRIES, seed_bytes // 24), _PARENT_PLACES
        )
        finest = TOP_PATTERN_LEVEL if novel is None else _DONOR_LEVEL
        donor_seeds = _seeds(
            novel or 0, finest, min(_DONOR_ENTRIES, seed_bytes // 12), _DONOR_PLACES
        )
        seeds = parent_seeds, donor_seeds, int(novel is not None)
        self._genomes = ParserInput(bases.packed, bases.rare, nodes, piece_ends, *seeds)
        self._threads = threads
        self._local = threading.local()
        self._indexed = -1
        self._copies = [np.zeros((0, 3), np.int64)]
        self._gaps: tuple[int, int, list[_Search]] = 0, 0, []

    def add_donors(self, copies: Table, start: int, stop: int) -> None:
        """Make what `copies` doesn't explain of [start, stop) a donor."""
        if self._genomes.donors:
            index_novelty(self._genomes.text, self._genomes.donor_seeds, copies, start, stop)

    def parse(self, first: int, stop: int, advance: Callable[[int], None]) -> Ints:
        """The copies of nodes [first, stop), in no order. Fills the bases under rare runs."""
        nodes = self._genomes.nodes
        lengths = nodes[first:stop, STOP] - nodes[first:stop, START]
        # A large node outweighs the limit, and so goes alone.
        weights = np.where(lengths > _SMALL_NODE_BASES, _CHUNK_BASES[1] + 1, lengths)
        for low, high in group_bounds(weights, _CHUNK_BASES[1]):
            if lengths[low] > _SMALL_NODE_BASES:
                following = nodes[first + high, PARENT] if first + high < stop else -1
                self._parse_large(first + low, following)
            else:
                self._search_with_gaps([])
                beam, found, out = self._scratch()
                count = parse_small_nodes(
                    self._genomes, beam, first + low, first + high, found, out
                )
                self._copies.append(out[:count].copy())
                self._indexed = -1
            advance(int(lengths[low:high].sum()))
        self._search_with_gaps([])
        return np.concatenate(self._copies)

    def _parse_large(self, node: int, next_parent: int) -> None:
        genomes = self._genomes
        start, stop, parent, fills = genomes.nodes[node, [START, STOP, PARENT, MAY_IMPUTE]].tolist()
        chunks = self._chunks(start, stop)
        self._index_parent(parent)
        found = self._search_with_gaps([partial(self._search, node, *chunk) for chunk in chunks])
        settled = []
        for (low, high), copies in zip(chunks, found, strict=True):
            out = self._scratch()[2]
            count = impute(genomes.text, genomes.wild, copies, low, high, fills, out)
            settled.append((out[:count].copy(), low, high))

        def offer_all() -> None:
            for chunk in settled:
                self.add_donors(*chunk)

        self._threads.run([lambda: self._index_parent(next_parent), offer_all])
        self._copies += (copies for copies, _, _ in settled)
        if genomes.donors:
            self._gaps = start, stop, [partial(self._search_gaps, node, *one) for one in settled]

    def _search_with_gaps(self, searches: list[_Search]) -> list[Ints]:
        """The last node's gaps wait for these, and fill the time while the slowest ends."""
        (start, stop, gaps), self._gaps = self._gaps, (0, 0, [])
        found = self._threads.run(searches + gaps)
        if gaps:
            self._copies.append(
                limit_copy_depth(np.concatenate(found[len(searches) :]), start, stop)
            )
        return found[: len(searches)]

    def _chunks(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Cut at a piece's end where one is near, since a copy ends there anyway."""
        size = int(np.clip((stop - start) // _CHUNKS_PER_NODE + 1, *_CHUNK_BASES))
        cuts = np.arange(start + size, stop, size)
        ends = self._genomes.piece_ends
        nearest = ends[ends.searchsorted(cuts)]
        bounds = [start, *np.where(nearest - cuts < size // 2, nearest, cuts).tolist(), stop]
        return [(low, high) for low, high in itertools.pairwise(bounds) if low < high]

    def _index_parent(self, parent: int) -> None:
        if parent >= 0 and parent != self._indexed:
            text, _, nodes, _, seeds = self._genomes[:5]
            index_whole(text, seeds, nodes[parent, START], nodes[parent, STOP])
            self._indexed = parent

    def _search(self, node: int, start: int, stop: int) -> Ints:
        beam, out, _ = self._scratch()
        return out[: search(self._genomes, beam, node, start, stop, out)].copy()

    def _search_gaps(self, node: int, copies: Table, start: int, stop: int) -> Ints:
        beam, out, _ = self._scratch()
        return out[: search_gaps(self._genomes, beam, node, copies, start, stop, out)].copy()

    def _scratch(self) -> tuple[Beam, Ints, Ints]:
        if not hasattr(self._local, "buffers"):
            # A copy has a base or more, and a chunk may be half as long again as planned.
            rows = 2 * _CHUNK_BASES[1]
            self._local.buffers = new_beam(), scratch_rows(rows, 3), scratch_rows(rows, 3)
        return self._local.buffers
