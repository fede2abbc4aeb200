"""Keeps a node's copies of itself from forming long chains.

In a drifting tandem repeat each unit is best copied from the one before it, and a read at the far
end would then pass through them all. So now and then a unit is left literal.
"""

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Table
from hrlzfs._kernels.kernel import kernel
from hrlzfs._kernels.packed import START, STOP, VALUE, source_of

MAX_COPY_DEPTH = 64
# Chain lengths are kept for cells of bases, each the longest in its cell.
_CELL_BITS = 6


def limit_copy_depth(copies: Table, start: int, stop: int) -> Ints:
    """The copies of node [start, stop), sorted, less those that would make a chain too long."""
    lengths = np.zeros(((stop - start) >> _CELL_BITS) + 1, np.uint8)
    return copies[: _keep_short(copies, start, lengths)]


@kernel
def _keep_short(copies: Table, start: int, lengths: Bytes) -> int:
    kept = 0
    for row in range(len(copies)):
        first, last, diagonal = copies[row, START], copies[row, STOP] - 1, copies[row, VALUE]
        ends = source_of(diagonal, first) - start, source_of(diagonal, last) - start
        chain = 1
        for cell in range(max(0, min(ends)) >> _CELL_BITS, (max(ends) >> _CELL_BITS) + 1):
            chain = max(chain, lengths[cell] + 1)
        if chain <= MAX_COPY_DEPTH:
            for cell in range((first - start) >> _CELL_BITS, ((last - start) >> _CELL_BITS) + 1):
                lengths[cell] = max(lengths[cell], chain)
            copies[kept, START], copies[kept, STOP], copies[kept, VALUE] = first, last + 1, diagonal
            kept += 1
    return kept
