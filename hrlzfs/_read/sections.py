"""An archive's sections, found by node or by position and decoded when first needed."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hrlzfs._codec.columns import require
from hrlzfs._codec.grammar import ALPHABET, NODE_COLUMNS, NODE_START
from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW
from hrlzfs._kernels.arrays import Ints, distinct, offsets, ranges
from hrlzfs._read.lru import Lru
from hrlzfs._store.section_index import SectionIndex, decode_index
from hrlzfs._store.store import Store

_CACHE_BYTES = 48 << 20


class FileNodes(NamedTuple):
    """Where a file's letters are."""

    # The nodes' rows (see grammar.py), in the file's order.
    rows: Ints
    # Counted in letters from the file's first: where each node starts, and each piece ends.
    letter_starts: list[int]
    piece_ends: Ints


class Sections:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.places = store.manifest.sections
        self.first_nodes = list(itertools.accumulate((p.nodes for p in self.places), initial=0))
        self.starts = list(itertools.accumulate((p.bases for p in self.places), initial=0))
        self._indexes: Lru[SectionIndex] = Lru(_CACHE_BYTES)

    def __iter__(self) -> Iterator[SectionIndex]:
        return map(self.index, range(len(self.places)))

    def at_position(self, position: int) -> int:
        return bisect.bisect_right(self.starts, position) - 1

    def index(self, number: int) -> SectionIndex:
        index = self._indexes.get(number)
        if index is None:
            place = self.places[number]
            frame = self._store.read(place.offset + place.block_bytes, place.index_bytes)
            index = decode_index(frame, place, self.first_nodes[number], self.starts[number])
            self._indexes.add(number, index, sum(array.nbytes for array in index[1:]))
        return index

    def of_file(self, nodes: Sequence[int]) -> FileNodes:
        require(nodes and max(nodes) < self.first_nodes[-1], "it names a node that doesn't exist")
        if len(nodes) > 1:
            return self._of_several(np.array(nodes))
        # Most files are one node, and this is on the path of their first read.
        index = self.index(bisect.bisect_right(self.first_nodes, nodes[0]) - 1)
        node = nodes[0] - index.first_node
        row = index.nodes[node : node + 1].copy()
        first, stop = index.piece_bounds[node : node + 2].tolist()
        ends = index.piece_ends[first:stop] - row[0, NODE_START]
        if row[0, ALPHABET] == RAW:
            ends //= BASES_PER_RAW_LETTER
        return FileNodes(row, [0, int(ends[-1]) if stop > first else 0], ends)

    def _of_several(self, nodes: Ints) -> FileNodes:
        require(len(distinct(nodes)) == len(nodes), "it names a node twice")
        rows = np.empty((len(nodes), NODE_COLUMNS), np.int64)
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
        letters[rows[owner, ALPHABET] == RAW] //= BASES_PER_RAW_LETTER
        bounds = offsets(letters[np.argsort(owner, kind="stable")])
        letter_starts = bounds[offsets(np.bincount(owner, minlength=len(nodes)))]
        return FileNodes(rows, letter_starts.tolist(), bounds[1:])
