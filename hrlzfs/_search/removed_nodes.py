"""For `reference`: credits what is novel in a removed file to the first file that copies it.

A removed file's nodes stay in the archive. They are divided into *cells* of 64 bases, and each cell
remembers the cell in which its bases were novel.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Table, offsets, scratch, scratch_rows
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import START, STOP, VALUE, copied_to, first_ending_after, source_of
from hrlzfs._read.phrases import Phrases

_CELL = 64
_CLAIMED = -1


class RemovedNodes(NamedTuple):
    # Rows of start, stop and first cell. Cells count from 1.
    nodes: Table
    # Per cell: 0, or the cell in which its bases were new. That one has itself, or _CLAIMED.
    origins: Ints
    claims: Table

    def claim(self, new: Table, phrases: Phrases) -> Table:
        """Return the ranges in these phrases that first copy something novel from a removed node.

        Call it for all phrases in order. `new` has the ranges that are novel in them.
        """
        return self.claims[: _claim(self, new, phrases.without_blanks()) if len(self.nodes) else 0]


def find_removed_nodes(bounds: Ints, named: list[int]) -> RemovedNodes:
    """Find the nodes that aren't `named` by any file. `bounds` are those of all the nodes."""
    is_removed = np.diff(bounds) > 0
    is_removed[np.extract(np.less(named, len(is_removed)), named).astype(np.int64)] = False
    starts, stops = bounds[:-1][is_removed], bounds[1:][is_removed]
    cells = offsets(-((starts - stops) // _CELL), 1)
    nodes = np.stack([starts, stops, cells[:-1]], axis=1)
    return RemovedNodes(nodes, scratch(cells.item(-1)), scratch_rows(cells.item(-1), 2))


@inline
def _next_cell(nodes: Table, position: int) -> tuple[int, int, int]:
    """The first cell that ends after a position, with its start and stop. It is 0 if none does."""
    node = first_ending_after(nodes, position)
    if node == len(nodes):
        return 0, 1 << 62, 1 << 62
    number = max(0, position - nodes[node, START]) // _CELL
    start = nodes[node, START] + number * _CELL
    return nodes[node, VALUE] + number, start, min(start + _CELL, nodes[node, STOP])


@helper
def _set_origins(removed: RemovedNodes, position: int, stop: int, origin: int) -> None:
    """Set the unset origins of the cells in a range. An `origin` of 0 makes each cell its own."""
    while True:
        cell, start, position = _next_cell(removed.nodes, position)
        if start >= stop:
            return
        if removed.origins[cell] == 0:
            removed.origins[cell] = origin if origin else cell


@kernel
def _claim(removed: RemovedNodes, new: Table, phrases: Phrases) -> int:
    for row in range(len(new)):
        _set_origins(removed, new[row, START], new[row, STOP], 0)
    count, copies, rare = 0, phrases.copies, phrases.rare
    for row in range(len(copies)):
        first, last, diagonal = copies[row, START], copies[row, STOP], copies[row, VALUE]
        low = position = source_of(diagonal, last - 1 if diagonal & 1 else first)
        high, is_removed = low + last - first, _next_cell(removed.nodes, first)[1] <= first
        while True:
            cell, start, position = _next_cell(removed.nodes, position)
            if start >= high:
                break
            origin = removed.origins[cell]
            if origin <= 0 or removed.origins[origin] == _CLAIMED:
                continue
            left, right = copied_to(diagonal, max(low, start), min(high, position))
            run = first_ending_after(rare, left)
            is_hidden = run < len(rare) and rare[run, START] < right
            if is_removed:
                _set_origins(removed, left, right, origin)
            elif 2 * (right - left) >= position - start and not is_hidden:
                removed.origins[origin] = _CLAIMED
                removed.claims[count, START], removed.claims[count, STOP] = left, right
                count += 1
    return count
