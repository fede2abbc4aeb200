"""Finds the cheapest mode for every unit of literal bases, by the Viterbi algorithm.

literals.py explains units and modes. Each mode is a state, and changing mode has a fixed cost.

For speed, the costs of the four codon tables in one reading frame share a 64-bit word, in fields of
COST_BITS, so that one addition or comparison serves them all. Each mode's total is kept as its
*lag* behind the best mode's, which keeps it small enough for a field.
"""

from typing import NamedTuple

from hrlzfs._codec.literals import QUADS, UNIT, Literals
from hrlzfs._kernels.arrays import Ints, Table
from hrlzfs._kernels.bits import shift_right, unsigned
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import word_at

# Costs are integers, in this fraction of a bit.
COST_PER_BIT = 64
# The top bit of a field must stay clear, so a unit and a change of mode together must cost less
# than 2**14.
COST_BITS = 15
FIELDS = 4
_FIELD = (1 << COST_BITS) - 1
_ONES = sum(1 << COST_BITS * field for field in range(FIELDS))
_TOPS = _ONES << COST_BITS - 1
# In the table of lags, columns 0 to 2 are the reading frames, and this column is for quads.
_QUAD_COLUMN = 3


class ModeCosts(NamedTuple):
    """The costs of coding. Both arrays are indexed by six bases, packed into 12 bits."""

    # The cost of the last four bases as a quad.
    quads: Ints
    # The cost of the last three bases as a codon, with a field for each codon table.
    codons: Ints
    # The cost of changing mode.
    switch: int


@kernel
def choose_modes(literals: Literals, costs: ModeCosts, lags: Table) -> None:
    """Fill `literals.modes` for every block.

    `lags` is a buffer with four columns, and a row for each unit of the longest block.
    """
    for block in range(len(literals.firsts)):
        first, units = literals.firsts[block], (literals.counts[block] + UNIT - 1) // UNIT
        _forward_pass(literals, first, units, costs, lags)
        mode, modes = 3 * QUADS, literals.modes[first // UNIT :]
        # Trace back. Keep the mode unless switching from the best one was cheaper.
        for unit in range(units - 1, -1, -1):
            if _lag_of(lags[unit], mode) > (costs.switch if unit < units - 1 else 0):
                mode = 3 * QUADS
                while _lag_of(lags[unit], mode):
                    mode = max(mode + 1, 3)
            modes[unit] = mode


@helper
def _forward_pass(literals: Literals, first: int, units: int, costs: ModeCosts, lags: Ints) -> None:
    """Fill `lags` with each mode's lag after each of the units that start at position `first`."""
    ceiling = costs.switch * _ONES
    frame_0 = frame_1 = frame_2 = quads = 0
    for unit in range(units):
        bases = word_at(literals.bases, first + UNIT * unit - 3)
        frame_0 = _fieldwise_min(frame_0, ceiling) + _sum_along(costs.codons, bases, 3)
        frame_1 = _fieldwise_min(frame_1, ceiling) + _sum_along(costs.codons, bases >> 2, 3)
        frame_2 = _fieldwise_min(frame_2, ceiling) + _sum_along(costs.codons, bases >> 4, 3)
        quads = min(quads, costs.switch) + _sum_along(costs.quads, bases >> 2, 4)
        lowest = _fieldwise_min(_fieldwise_min(frame_0, frame_1), frame_2)
        lowest = _fieldwise_min(lowest, shift_right(lowest, 2 * COST_BITS))
        best = min(quads, lowest & _FIELD, lowest >> COST_BITS & _FIELD)
        frame_0 = frame_0 - best * _ONES
        frame_1 = frame_1 - best * _ONES
        frame_2 = frame_2 - best * _ONES
        quads -= best
        row = lags[unit]
        row[0], row[1], row[2], row[_QUAD_COLUMN] = frame_0, frame_1, frame_2, quads


@inline
def _sum_along(costs: Ints, bases: int, symbol_bases: int) -> int:
    """Return the cost of a unit, from a word that starts with the context of its first symbol."""
    total = 0
    for start in range(0, UNIT, symbol_bases):
        total += costs[unsigned(bases >> 2 * start & 0xFFF)]
    return total


@inline
def _fieldwise_min(first: int, second: int) -> int:
    """Return a word in which each field is the lower of the two words' fields."""
    excess = (first | _TOPS) - second
    higher = excess & _TOPS
    return first - (excess & higher - (higher >> COST_BITS - 1))


@inline
def _lag_of(row: Ints, mode: int) -> int:
    """Return a mode's lag from one row of the table of lags."""
    table, reading_frame = divmod(mode, 3)
    return (
        row[_QUAD_COLUMN]
        if table == QUADS
        else row[reading_frame] >> COST_BITS * (table - 1) & _FIELD
    )
