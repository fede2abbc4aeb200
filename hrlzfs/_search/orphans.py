"""Passes what is new in a removed file on to the first stored one that has copied it.

The nodes of removed files are *orphans*. Their bases are tracked in cells.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Table, offsets, scratch, scratch_rows
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import START, STOP, VALUE, copied_to, first_ending_after, source_of
from hrlzfs._read.phrases import Phrases

_CELL = 64
_CLAIMED = -1


class Orphans(NamedTuple):
    # Rows of start, stop and first cell. Cells count from 1.
    nodes: Table
    # Per cell: 0, or the cell in which its bases were new. That one has itself, or _CLAIMED.
    origins: Ints
    claims: Table

    def claim(self, new: Table, phrases: Phrases) -> Table:
        """Call for all phrases in order, with what is new in them. Returns what else is to be."""
        return self.claims[: _claim(self, new, phrases.without_blanks()) if len(self.nodes) else 0]


def find_orphans(bounds: Ints, named: list[int]) -> Orphans:
    """`bounds` are of all the nodes."""
    is_orphan = np.diff(bounds) > 0
    is_orphan[np.extract(np.less(named, len(is_orphan)), named).astype(np.int64)] = False
    starts, stops = bounds[:-1][is_orphan], bounds[1:][is_orphan]
    cells = offsets(-((starts - stops) // _CELL), 1)
    nodes = np.stack([starts, stops, cells[:-1]], axis=1)
    return Orphans(nodes, scratch(cells.item(-1)), scratch_rows(cells.item(-1), 2))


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
def _set_origins(orphans: Orphans, position: int, stop: int, origin: int) -> None:
    """An origin of 0 makes each cell its own."""
    while True:
        cell, start, position = _next_cell(orphans.nodes, position)
        if start >= stop:
            return
        if orphans.origins[cell] == 0:
            orphans.origins[cell] = origin if origin else cell


@kernel
def _claim(orphans: Orphans, new: Table, phrases: Phrases) -> int:
    for row in range(len(new)):
        _set_origins(orphans, new[row, START], new[row, STOP], 0)
    count, copies, rare = 0, phrases.copies, phrases.rare
    for row in range(len(copies)):
        first, last, diagonal = copies[row, START], copies[row, STOP], copies[row, VALUE]
        low = position = source_of(diagonal, last - 1 if diagonal & 1 else first)
        high, is_orphan = low + last - first, _next_cell(orphans.nodes, first)[1] <= first
        while True:
            cell, start, position = _next_cell(orphans.nodes, position)
            if start >= high:
                break
            origin = orphans.origins[cell]
            if origin <= 0 or orphans.origins[origin] == _CLAIMED:
                continue
            left, right = copied_to(diagonal, max(low, start), min(high, position))
            run = first_ending_after(rare, left)
            is_hidden = run < len(rare) and rare[run, START] < right
            if is_orphan:
                _set_origins(orphans, left, right, origin)
            elif 2 * (right - left) >= position - start and not is_hidden:
                orphans.origins[origin] = _CLAIMED
                orphans.claims[count, START], orphans.claims[count, STOP] = left, right
                count += 1
    return count
