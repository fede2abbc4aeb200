"""The state of the search for copies."""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Packed, Table, scratch_rows
from hrlzfs._kernels.bits import widen
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import START, STOP, VALUE
from hrlzfs._parse.seed_table import (
    SeedTable,
)

_ROWS, _ROW_BITS = 24, 5
_RECENT = 12
_TRAIL_STEPS = 24
_TRAIL_ROWS = 1 << 19
_SHORT_INDEL, _LONG_INDEL = 4, 24
# After the first seed that is found again, how far to look for better ones.
_LOOK_AHEAD = 96

# Columns of the beam. A waiting row has no trail, and its reach is its start.
_DIAGONAL, _REACH, _COST, _TRAIL, _LAST_EDIT, _LIMIT = range(6)
_WAITING = -2
# Columns of the trail, a tree of the copies begun.
_PREVIOUS, _PREVIOUS_STOP, _START, _ITS_DIAGONAL = range(4)
_NO_TRAIL = -1
# Registers. _ORIGIN_COST is less the cost of literals from position 0, so origins compare.
_USED, _TRAIL_USED, _ORIGIN, _ORIGIN_TRAIL, _ORIGIN_COST, _KNOWN, _SCANNED = range(7)


class Target(NamedTuple):
    """A genome to parse, and where it may copy from."""

    text: Packed
    wild: Ints
    parent_seeds: SeedTable
    donor_seeds: SeedTable
    parent_start: int
    parent_stop: int
    # Copies start from this range: the parent's, or with donors everything.
    lowest_source: int
    highest_source: int
    # Per base.
    literal_cost: int
    # A seed counts only if this many bases from it on match, or 0.
    confirming_bases: int


class Beam(NamedTuple):
    rows: Table
    trail: Table
    # Rows of: a diagonal of the origin's trail, and where it was left.
    recent: Table
    registers: Ints
    # Rows of: hash, position and strand, level.
    lookups: Table


def new_beam() -> Beam:
    return Beam(
        np.zeros((_ROWS, 6), np.int64),
        scratch_rows(_TRAIL_ROWS, 4),
        np.zeros((_RECENT, 2), np.int64),
        np.zeros(7, np.int64),
        np.zeros((32, 3), np.int64),
    )


@inline
def _next_row(rows: Table, used: int) -> tuple[int, int]:
    """The row that reaches least, and the lowest cost of any. Waiting rows lose ties."""
    least, cheapest = 1 << 62, 1 << 40
    for index in range(used):
        waiting = rows[index, _TRAIL] == _WAITING
        least = min(least, (2 * rows[index, _REACH] + waiting) << _ROW_BITS | index)
        cheapest = min(cheapest, rows[index, _COST] + (widen(waiting) << 50))
    return least & ((1 << _ROW_BITS) - 1), cheapest


@inline
def _drop(beam: Beam, index: int) -> None:
    beam.registers[_USED] -= 1
    for column in range(6):
        beam.rows[index, column] = beam.rows[beam.registers[_USED], column]


@helper
def _recall(beam: Beam) -> int:
    """List the diagonals that led to the origin, latest first. Returns how many."""
    state = beam.registers
    if state[_KNOWN] == 0:
        trail, left_at, known = state[_ORIGIN_TRAIL], state[_ORIGIN], 0
        for _ in range(_TRAIL_STEPS):
            if trail == _NO_TRAIL or known == _RECENT:
                break
            diagonal, seen = beam.trail[trail, _ITS_DIAGONAL], False
            for rank in range(known):
                seen |= abs(beam.recent[rank, 0] - diagonal) < 64
            if not seen:
                beam.recent[known, 0], beam.recent[known, 1] = diagonal, left_at
                known += 1
            trail, left_at = beam.trail[trail, _PREVIOUS], beam.trail[trail, _PREVIOUS_STOP]
        state[_KNOWN] = known
    return state[_KNOWN]


@helper
def _write_trail(beam: Beam, out: Table) -> int:
    count, trail = 0, beam.registers[_ORIGIN_TRAIL]
    while trail != _NO_TRAIL:
        count, trail = count + 1, beam.trail[trail, _PREVIOUS]
    trail, stop = beam.registers[_ORIGIN_TRAIL], beam.registers[_ORIGIN]
    for index in range(count - 1, -1, -1):
        step = beam.trail[trail]
        out[index, START], out[index, STOP], out[index, VALUE] = (
            step[_START],
            stop,
            step[_ITS_DIAGONAL],
        )
        trail, stop = step[_PREVIOUS], step[_PREVIOUS_STOP]
    return count
