"""The state of the beam search for copies, and the basic operations on it.

A *hypothesis* is one way to code the genome so far, which ends in a copy that is still growing.
The beam holds up to 24 of them. A hypothesis is *pending* if its diagonal has been proposed, but
the search hasn't yet come to the position where its copy would begin.

The *best stop* is the cheapest place found so far at which to end a copy and go on with literals.
Every new copy follows the copy that ends there. The *traceback* records that link for each copy
that is begun, so at the end the chosen copies are read from it, last to first.

Costs are estimates of the coded size, in eighths of a bit. `beam_search.py` has the algorithm.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Packed, Rows, Table, row_type, scratch
from hrlzfs._kernels.bits import widen
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import START, STOP, VALUE
from hrlzfs._parse.seed_table import SeedTable

_BEAM_WIDTH = 24
# The number of bits that hold an index into the beam.
_INDEX_BITS = 5
_TRACEBACK_ROWS = 1 << 19
# Up to this many recent diagonals are taken from this many of the latest copies.
_MAX_RECENT = 12
_RECENT_COPIES = 24
# Diagonals that differ by less than this, which is 32 bases, count as one recent diagonal.
_NEAR_DIAGONALS = 64

# These two stand in place of a row of the traceback: before the first copy, and in a pending
# hypothesis.
NO_COPY = -1
PENDING = -2

_HYPOTHESIS = row_type(
    "diagonal",
    # The next mismatch, or the limit. In a pending hypothesis, where its copy would start.
    "position",
    # The cost of everything before `match_start`.
    "cost",
    # The growing copy's row in the traceback, or PENDING.
    "copy",
    # Where the present exact match began: at the copy's start, or after its last substitution.
    "match_start",
    # Where the copy must stop at the latest.
    "limit",
)
_TRACEBACK_ROW = row_type(
    "start",
    "diagonal",
    # The row of the copy before this one, or NO_COPY, and where that copy stops.
    "previous",
    "previous_stop",
)
# The diagonal of an earlier copy, and where that copy stops.
_RECENT_DIAGONAL = row_type("diagonal", "stop")
# An anchor whose seed is about to be looked up. `reverse` is 1 on the reverse strand.
_LOOKUP = row_type("position", "reverse", "hashed", "level")
_STATE = row_type(
    "hypothesis_count",
    "traceback_count",
    # The number of recent diagonals, or 0 if they must be listed again.
    "recent_count",
    # The best stop, and the traceback's row for the copy that ends there.
    "best_stop",
    "best_copy",
    # The cost up to the best stop, less that of literals from position 0 to there. The
    # subtraction makes the costs of different stops comparable.
    "best_cost",
    # Scans for seeds have covered the positions before this one.
    "scanned_to",
)


class ParseTarget(NamedTuple):
    """The genome being parsed, where it may copy from, and what its literals cost."""

    text: Packed
    # The runs of N and other rare letters, whose bases match anything.
    wildcards: Table
    parent_seeds: SeedTable
    donor_seeds: SeedTable
    # The parent's positions. Both are 0 if there is no parent.
    parent_start: int
    parent_stop: int
    # Every source lies in this range: the parent, or with donors all the earlier bases.
    sources_start: int
    sources_stop: int
    # The cost of one literal base.
    literal_cost: int
    # A seed's hit counts only if this many bases from its anchor match. This may be 0.
    confirming_bases: int


class Beam(NamedTuple):
    """The working memory of one search at a time. Each thread needs its own."""

    hypotheses: Annotated[Rows, _HYPOTHESIS]
    traceback: Annotated[Rows, _TRACEBACK_ROW]
    # The diagonals of the copies that lead to the best stop, the latest first.
    recent: Annotated[Rows, _RECENT_DIAGONAL]
    lookups: Annotated[Rows, _LOOKUP]
    # This has a single row.
    state: Annotated[Rows, _STATE]


def new_beam() -> Beam:
    return Beam(
        hypotheses=np.zeros(_BEAM_WIDTH, _HYPOTHESIS),
        traceback=scratch(_TRACEBACK_ROWS, _TRACEBACK_ROW),
        recent=np.zeros(_MAX_RECENT, _RECENT_DIAGONAL),
        lookups=np.zeros(32, _LOOKUP),
        state=np.zeros(1, _STATE),
    )


@inline
def reset_beam(beam: Beam, start: int, literal_cost: int, guess: int) -> None:
    """Empty the beam for a search from `start`, with `guess` as the only recent diagonal."""
    state = beam.state[0]
    state.hypothesis_count, state.traceback_count, state.scanned_to = 0, 0, start
    state.best_stop, state.best_copy, state.best_cost = start, NO_COPY, -literal_cost * start
    beam.recent[0].diagonal, beam.recent[0].stop = guess, start
    state.recent_count = 1


@inline
def next_hypothesis(beam: Beam) -> tuple[int, int]:
    """Return the index of the hypothesis with the lowest position, and the lowest cost of any.

    A pending hypothesis loses a tie of positions, and has no cost yet. The beam must not be empty.
    """
    least, cheapest = 1 << 62, 1 << 40
    for index in range(beam.state[0].hypothesis_count):
        hypothesis = beam.hypotheses[index]
        pending = hypothesis.copy == PENDING
        # With the index in the low bits of the sort key, the loop needs no branch.
        least = min(least, (2 * hypothesis.position + pending) << _INDEX_BITS | index)
        cheapest = min(cheapest, hypothesis.cost + (widen(pending) << 50))
    return least & ((1 << _INDEX_BITS) - 1), cheapest


@inline
def drop_hypothesis(beam: Beam, index: int) -> None:
    """Remove a hypothesis by moving the last one into its place."""
    state = beam.state[0]
    state.hypothesis_count -= 1
    beam.hypotheses[index] = beam.hypotheses[state.hypothesis_count]


@helper
def list_recent_diagonals(beam: Beam) -> int:
    """Bring `beam.recent` up to date with the best stop, and return the number of its rows."""
    state = beam.state[0]
    if state.recent_count == 0:
        row, stop, count = state.best_copy, state.best_stop, 0
        for _ in range(_RECENT_COPIES):
            if row == NO_COPY or count == _MAX_RECENT:
                break
            copy, is_listed = beam.traceback[row], False
            for rank in range(count):
                is_listed |= abs(beam.recent[rank].diagonal - copy.diagonal) < _NEAR_DIAGONALS
            if not is_listed:
                beam.recent[count].diagonal, beam.recent[count].stop = copy.diagonal, stop
                count += 1
            row, stop = copy.previous, copy.previous_stop
        state.recent_count = count
    return state.recent_count


@helper
def write_best_copies(beam: Beam, out: Table) -> int:
    """Write the copies that lead to the best stop to `out`, in order, and return their number."""
    state = beam.state[0]
    count, row = 0, state.best_copy
    while row != NO_COPY:
        count, row = count + 1, beam.traceback[row].previous
    row, stop = state.best_copy, state.best_stop
    for index in range(count - 1, -1, -1):
        copy = beam.traceback[row]
        out[index, START], out[index, STOP], out[index, VALUE] = copy.start, stop, copy.diagonal
        row, stop = copy.previous, copy.previous_stop
    return count
