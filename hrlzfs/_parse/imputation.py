"""Decides the bases under rare letters, which no file cares about.

Under a copy they become the source's, so a child doesn't pay again for its parent's gaps.
Elsewhere they stay zeros, which a blank codes for next to nothing.
"""

from hrlzfs._kernels.arrays import Ints, Packed, Table
from hrlzfs._kernels.kernel import helper, kernel
from hrlzfs._kernels.packed import BLANK, START, STOP, VALUE, first_ending_after, xor_copy

# A shorter run is cheaper as literals or substitutions.
SHORTEST_BLANK = 12


@kernel
def impute(
    text: Packed, wild: Table, copies: Table, start: int, stop: int, fill: int, out: Table
) -> int:
    """Write the copies of [start, stop) with blanks between them. Returns how many rows.

    Without `fill`, blanks cut through copies too: another shard relies on those zeros.
    """
    count, position = 0, start
    for row in range(len(copies) + 1):
        first = copies[row, START] if row < len(copies) else stop
        count = _write_blanks(wild, position, first, BLANK, out, count)
        if row == len(copies):
            break
        position, diagonal = copies[row, STOP], copies[row, VALUE]
        if not fill:
            count = _write_blanks(wild, first, position, diagonal, out, count)
            continue
        count = _write(out, count, first, position, diagonal)
        for run in wild[first_ending_after(wild, first) :]:
            if run[START] >= position:
                break
            xor_copy(text, max(first, run[START]), min(position, run[STOP]), text, diagonal)
    return count


@helper
def _write_blanks(wild: Table, start: int, stop: int, between: int, out: Ints, count: int) -> int:
    """Write blanks for the long runs in a range, and between them a diagonal, unless BLANK."""
    for run in wild[first_ending_after(wild, start) :]:
        first, last = max(start, run[START]), min(stop, run[STOP])
        if first >= stop:
            break
        if last - first >= SHORTEST_BLANK:
            if between != BLANK:
                count = _write(out, count, start, first, between)
            count, start = _write(out, count, first, last, BLANK), last
    return count if between == BLANK else _write(out, count, start, stop, between)


@helper
def _write(out: Table, count: int, start: int, stop: int, diagonal: int) -> int:
    if start == stop:
        return count
    out[count, START], out[count, STOP], out[count, VALUE] = start, stop, diagonal
    return count + 1
