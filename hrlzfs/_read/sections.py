"""An archive's sections, found by node or by position and decoded when first needed."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hrlzfs._archive.section_index import SectionIndex, decode_index
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._codec.block_format import NODE_ROW, NodeRows
from hrlzfs._codec.checks import require
from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW
from hrlzfs._kernels.arrays import Ints, distinct, offsets, ranges
from hrlzfs._kernels.kernel import kernel
from hrlzfs._lru import CacheBudget, LruCache


class FileNodes(NamedTuple):
    """Where a file's letters are."""

    # The file's nodes, in the order of its letters.
    rows: NodeRows
    # Counted in letters from the file's first: where each node starts, and each piece ends.
    letter_starts: list[int]
    piece_ends: Ints
    may_be_copied: bool


class Forest(NamedTuple):
    """The tree of all the archive's nodes, as arrays that are indexed by node."""

    # Each node's first position, and then the position after the last node.
    bounds: Ints
    parents: Ints
    alphabets: Ints
    cases: Ints
    # How each short genome is aligned with its section's table of sites. See sites.py.
    shifts: Ints
    # Nodes that share a block share its bytes by their lengths.
    stored_bytes: Ints


_NONE = np.zeros(0, np.int64)
NO_FOREST = Forest(np.zeros(1, np.int64), _NONE, _NONE, _NONE, _NONE, _NONE)


class Sections:
    """Decodes and caches the indexes of an archive's sections. Any thread may call."""

    def __init__(self, store: ArchiveStore, budget: CacheBudget | None = None) -> None:
        budget = budget or store.cache_budget
        self._store = store
        self.locations = store.manifest.sections
        self.first_nodes = list(itertools.accumulate((p.nodes for p in self.locations), initial=0))
        self.starts = list(itertools.accumulate((p.bases for p in self.locations), initial=0))
        self._indexes: LruCache[SectionIndex] = LruCache(budget, keep=2)
        self._forest: LruCache[Forest] = LruCache(budget)
        self._has_children = np.zeros(0, np.bool_)

    def __iter__(self) -> Iterator[SectionIndex]:
        numbers = range(len(self.locations))
        self._store.prefetch(self.index_span(number) for number in numbers if not self.has(number))
        return map(self.index, numbers)

    def at_position(self, position: int) -> int:
        """The number of the section that holds a position."""
        return bisect.bisect_right(self.starts, position) - 1

    def has(self, number: int) -> bool:
        """Whether a section's index is decoded already."""
        return number in self._indexes

    def index_span(self, number: int) -> tuple[int, int]:
        """The start and stop of a section's index in the stream."""
        location = self.locations[number]
        return (start := location.offset + location.block_bytes), start + location.index_bytes

    def missing_index_spans(self, nodes: Sequence[int]) -> list[tuple[int, int]]:
        """The ranges of the stream that hold these nodes' indexes, unless they are decoded."""
        numbers = distinct(np.searchsorted(self.first_nodes[:-1], nodes, "right") - 1).tolist()
        return [self.index_span(number) for number in numbers if not self.has(number)]

    def index(self, number: int) -> SectionIndex:
        return self._indexes.get_or_make(number, self._decode_index, number)

    def _decode_index(self, number: int) -> SectionIndex:
        location = self.locations[number]
        frame = self._store.read(location.offset + location.block_bytes, location.index_bytes)
        return decode_index(frame, location, self.first_nodes[number], self.starts[number])

    @property
    def forest(self) -> Forest:
        return self._forest.get_or_make(None, self._read_forest)

    def _read_forest(self) -> Forest:
        parts = [(_NONE, *NO_FOREST[1:])]
        for index in self:
            starts, alphabets, cases = (
                index.nodes[field] for field in ("start", "alphabet", "case")
            )
            parts.append(
                (
                    starts[1:],
                    index.parents,
                    alphabets[:-1],
                    cases[:-1],
                    index.shifts,
                    index.node_bytes(),
                )
            )
        stops, *others = map(np.concatenate, zip(*parts, strict=True))
        return Forest(np.append(0, stops), *others)

    def find_leaves(self) -> None:
        """Note which nodes have no children, so that reading them doesn't fill the cache."""
        parents = np.concatenate([np.zeros(0, np.int64), *(index.parents for index in self)])
        self._has_children = np.bincount(parents[parents >= 0], minlength=self.first_nodes[-1]) > 0

    def main_ancestors(self, most_bases: int) -> Ints:
        """Rows of start, length and case for the nodes with most descendants, by position.

        They have at most `most_bases` in all. There are none until `find_leaves` has run.
        """
        if not self._has_children.any():
            return np.zeros((0, 3), np.int64)
        forest = self._read_forest()
        lengths = np.diff(forest.bounds)
        counts = np.zeros_like(lengths)
        _count_descendants(forest.parents, counts)
        best = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        chosen = np.sort(best[lengths[best].cumsum() <= most_bases])
        return np.stack([forest.bounds[:-1], lengths, forest.cases], axis=1)[chosen]

    def _may_be_parent(self, node: int) -> bool:
        """Whether a node has children. Until `find_leaves` has run, every node may have."""
        return len(self._has_children) == 0 or self._has_children.item(node)

    def file_nodes(self, nodes: Sequence[int]) -> FileNodes:
        """Describe the nodes with these numbers, which are those of one file."""
        require(nodes and max(nodes) < self.first_nodes[-1], "it names a node that doesn't exist")
        if len(nodes) > 1:
            return self._several_nodes(np.array(nodes))
        # Most files are one node, and this is on the path of their first read.
        index = self.index(bisect.bisect_right(self.first_nodes, nodes[0]) - 1)
        node = nodes[0] - index.first_node
        row = index.nodes[node : node + 1].copy()
        first, stop = index.piece_bounds.item(node), index.piece_bounds.item(node + 1)
        ends = index.piece_ends[first:stop] - row["start"].item()
        if row["alphabet"].item() == RAW:
            ends //= BASES_PER_RAW_LETTER
        letter_starts = [0, ends.item(-1) if stop > first else 0]
        return FileNodes(row, letter_starts, ends, self._may_be_parent(nodes[0]))

    def _several_nodes(self, nodes: Ints) -> FileNodes:
        require(len(distinct(nodes)) == len(nodes), "it names a node twice")
        rows = np.empty(len(nodes), NODE_ROW)
        sections = np.searchsorted(self.first_nodes, nodes, "right") - 1
        owners, lengths = [], []
        for number in distinct(sections).tolist():
            index, chosen = self.index(number), np.flatnonzero(sections == number)
            local = nodes[chosen] - index.first_node
            rows[chosen] = index.nodes[local]
            counts = np.diff(index.piece_bounds)[local]
            all_lengths = np.diff(index.piece_ends, prepend=self.starts[number])
            lengths.append(all_lengths[ranges(index.piece_bounds[local], counts)])
            owners.append(np.repeat(chosen, counts))
        owner = np.concatenate(owners)
        letters = np.concatenate(lengths)
        letters[rows["alphabet"][owner] == RAW] //= BASES_PER_RAW_LETTER
        bounds = offsets(letters[np.argsort(owner, kind="stable")])
        letter_starts = bounds[offsets(np.bincount(owner, minlength=len(nodes)))]
        return FileNodes(rows, letter_starts.tolist(), bounds[1:], True)


@kernel
def _count_descendants(parents: Ints, counts: Ints) -> None:
    for node in range(len(parents) - 1, -1, -1):
        if parents[node] >= 0:
            counts[parents[node]] += counts[node] + 1
