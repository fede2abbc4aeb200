"""Chooses the bases that lie under N and the other rare letters.

A rare letter is one outside the alphabet. Its runs, the *wildcards*, are stored apart and written
over the bases, so no file depends on the bases beneath. Those start as zeros. Within a copy they
are imputed from the copy's source, so that a child doesn't pay again for its parent's gaps.
Elsewhere they stay zeros, and a long run becomes a *blank*: a row of the table of copies whose
value is BLANK, which is stored as a phrase of zeros for next to nothing.
"""

from hrlzfs._kernels.arrays import Packed, Table
from hrlzfs._kernels.kernel import helper, kernel
from hrlzfs._kernels.packed import BLANK, START, STOP, VALUE, first_ending_after, xor_copy

# A run of fewer bases is cheaper as literals or substitutions.
SHORTEST_BLANK = 12


@kernel
def impute(
    text: Packed,
    wildcards: Table,
    copies: Table,
    start: int,
    stop: int,
    may_impute: int,
    out: Table,
) -> int:
    """Impute the wildcards of [start, stop) in `text` from the range's sorted `copies`.

    Writes those copies to `out`, with blanks between them, and returns the number of rows.

    If `may_impute` is 0, `text` is left as it is and blanks cut through the copies too. That is for
    a node that a later shard copies from, since that shard sees zeros under the wildcards.
    """
    count, position = 0, start
    for row in range(len(copies) + 1):
        copy_start = copies[row, START] if row < len(copies) else stop
        count = _append_blanks(wildcards, position, copy_start, BLANK, out, count)
        if row == len(copies):
            break
        position, diagonal = copies[row, STOP], copies[row, VALUE]
        if not may_impute:
            count = _append_blanks(wildcards, copy_start, position, diagonal, out, count)
            continue
        count = _append(out, count, copy_start, position, diagonal)
        for run in wildcards[first_ending_after(wildcards, copy_start) :]:
            if run[START] >= position:
                break
            xor_copy(text, max(copy_start, run[START]), min(position, run[STOP]), text, diagonal)
    return count


@helper
def _append_blanks(
    wildcards: Table, start: int, stop: int, diagonal: int, out: Table, count: int
) -> int:
    """Append a blank for each long wildcard run in [start, stop). Returns the new row count.

    The rest of the range becomes copies along `diagonal`, or is left out if that is BLANK.
    """
    for run in wildcards[first_ending_after(wildcards, start) :]:
        run_start, run_stop = max(start, run[START]), min(stop, run[STOP])
        if run_start >= stop:
            break
        if run_stop - run_start >= SHORTEST_BLANK:
            if diagonal != BLANK:
                count = _append(out, count, start, run_start, diagonal)
            count, start = _append(out, count, run_start, run_stop, BLANK), run_stop
    return count if diagonal == BLANK else _append(out, count, start, stop, diagonal)


@helper
def _append(out: Table, count: int, start: int, stop: int, diagonal: int) -> int:
    """Append a row unless its range is empty. Returns the new row count."""
    if start == stop:
        return count
    out[count, START], out[count, STOP], out[count, VALUE] = start, stop, diagonal
    return count + 1
