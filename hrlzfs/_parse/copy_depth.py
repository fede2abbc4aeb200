"""Limits how many copies within one node a read may have to follow to reach a base.

In a tandem repeat whose units drift, each unit is best copied from the one before it. A read at the
far end would then pass through them all. So a copy that would lie too deep is left out, and its
bases are stored as literals.
"""

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Table
from hrlzfs._kernels.kernel import kernel
from hrlzfs._kernels.packed import START, STOP, VALUE, source_of

# A copy's depth is one more than the greatest depth of its source. Bases that the node doesn't copy
# from itself have depth 0.
MAX_COPY_DEPTH = 64
# One depth is kept for each bin of 64 bases: the greatest in it.
_BIN_BITS = 6


def limit_copy_depth(copies: Table, start: int, stop: int) -> Ints:
    """Return the copies of the node at [start, stop), without those that would lie too deep.

    `copies` must be sorted, and is overwritten.
    """
    depths = np.zeros(((stop - start) >> _BIN_BITS) + 1, np.uint8)
    return copies[: _keep_shallow(copies, start, depths)]


@kernel
def _keep_shallow(copies: Table, start: int, depths: Bytes) -> int:
    """Move the copies that stay to the front of the table, and return their number."""
    kept = 0
    for row in range(len(copies)):
        first, last, diagonal = copies[row, START], copies[row, STOP] - 1, copies[row, VALUE]
        source_ends = source_of(diagonal, first) - start, source_of(diagonal, last) - start
        low, high = max(0, min(source_ends)), max(source_ends)
        depth = 1
        for index in range(low >> _BIN_BITS, (high >> _BIN_BITS) + 1):
            depth = max(depth, depths[index] + 1)
        if depth <= MAX_COPY_DEPTH:
            for index in range((first - start) >> _BIN_BITS, ((last - start) >> _BIN_BITS) + 1):
                depths[index] = max(depths[index], depth)
            copies[kept, START], copies[kept, STOP], copies[kept, VALUE] = first, last + 1, diagonal
            kept += 1
    return kept
