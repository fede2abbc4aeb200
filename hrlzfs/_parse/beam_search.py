"""The search for the cheapest copies: a beam of diagonals, advanced from mismatch to mismatch.

Each row of the beam is a way to code the genome up to its *reach*, its next mismatch, and what
that costs. The row that reaches least moves next: it pays for a substitution and runs on. While
it is the cheapest, its mismatch is also the place to propose other diagonals: recent ones, its
own shifted by an indel, and those that seeds point to. A proposal waits in the beam until its
start, and then continues from the *origin*, the best place so far at which to end a copy and go
on with literals. Rows that fall too far behind are dropped.

Costs are estimates, in eighths of a bit.
"""

from hrlzfs._kernels.arrays import Ints
from hrlzfs._kernels.bits import bit_length
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import max_copy_length, source_of
from hrlzfs._parse.beam import (
    _COST,
    _DIAGONAL,
    _ITS_DIAGONAL,
    _KNOWN,
    _LAST_EDIT,
    _LIMIT,
    _LONG_INDEL,
    _LOOK_AHEAD,
    _NO_TRAIL,
    _ORIGIN,
    _ORIGIN_COST,
    _ORIGIN_TRAIL,
    _PREVIOUS,
    _PREVIOUS_STOP,
    _REACH,
    _SCANNED,
    _SHORT_INDEL,
    _START,
    _TRAIL,
    _TRAIL_USED,
    _USED,
    _WAITING,
    Beam,
    Target,
    _drop,
    _next_row,
    _recall,
    _write_trail,
)
from hrlzfs._parse.matching import mismatches, next_mismatch
from hrlzfs._parse.proposals import (
    _look_up,
    _propose,
    _propose_indels,
    _propose_seeds,
    _scan,
)
from hrlzfs._parse.seed_table import (
    SEED_AFTER,
    SEED_BEFORE,
)

_BIT = 8
_OPEN_LITERAL_COST = 7 * _BIT
# These two come on top of the logarithm of the distance from the last edit.
_SUBSTITUTION_COST = 28
_END_COST = 44
_RECENT_COST, _MOVE_COST, _JUMP_COST = 2 * _BIT, 3 * _BIT, 2 * _BIT
# How much dearer than the cheapest a row may be, and still propose; and still live.
_LEADER_MARGIN, _LIVING_MARGIN = 8 * _BIT, 44 * _BIT
# How much dearer than literals a row may be that has lost its alignment, and one that hasn't.
_BROKEN_MARGIN, _LITERAL_MARGIN = 12 * _BIT, 64 * _BIT


@helper
def find_copies(target: Target, beam: Beam, start: int, stop: int, guess: int, out: Ints) -> int:
    """Write copies for [start, stop), trying diagonal `guess` first. Returns how many.

    The range must be short enough for the trail: in the worst case, the rest stays literal.
    """
    rows, state = beam.rows, beam.registers
    state[:] = 0
    state[_ORIGIN], state[_ORIGIN_TRAIL], state[_SCANNED] = start, _NO_TRAIL, start
    state[_ORIGIN_COST] = -target.literal_cost * start
    beam.recent[0, 0], beam.recent[0, 1], state[_KNOWN] = guess, start, 1
    _propose(target, beam, guess, start)
    if mismatches(target.text, guess, start, 32) > 1:
        _propose_indels(target, beam, guess, start, stop, _LONG_INDEL)
        _scan(target, beam, start, start, stop)
    last_scan = start

    while True:
        if state[_USED] == 0:
            if state[_SCANNED] >= stop:
                break
            _scan(target, beam, state[_ORIGIN], max(state[_SCANNED], state[_ORIGIN]), stop)
            continue
        index, cheapest = _next_row(rows, state[_USED])
        row = rows[index]
        position = row[_REACH]
        if row[_TRAIL] == _WAITING:
            if position >= stop or not _begin_copy(target, beam, index, stop):
                _drop(beam, index)
            continue

        cost = row[_COST] + _log_cost(position - row[_LAST_EDIT] + 1)
        ended = (
            row[_COST] if position == stop else cost + _END_COST
        ) - target.literal_cost * position
        behind = ended - state[_ORIGIN_COST] - _OPEN_LITERAL_COST
        # At the very end, a copy also saves the opening of literals.
        is_origin = behind < (0 if position == stop > state[_ORIGIN] else -_OPEN_LITERAL_COST)
        if is_origin:
            state[_ORIGIN], state[_ORIGIN_TRAIL], state[_ORIGIN_COST] = position, row[_TRAIL], ended
            state[_KNOWN] = 0
        if position == stop or row[_COST] > cheapest + _LIVING_MARGIN:
            _drop(beam, index)
            continue

        diagonal, leads = row[_DIAGONAL], is_origin and row[_COST] <= cheapest + _LEADER_MARGIN
        errors = 32 if position == row[_LIMIT] else mismatches(target.text, diagonal, position, 24)
        broken = errors >= 9
        if position == row[_LIMIT] or behind > (_BROKEN_MARGIN if broken else _LITERAL_MARGIN):
            _drop(beam, index)
        else:
            row[_COST], row[_LAST_EDIT] = cost + _SUBSTITUTION_COST, position + 1
            row[_REACH] = next_mismatch(
                target.text, target.wild, diagonal, position + 1, row[_LIMIT]
            )
        if not leads:
            continue
        # The seeds' buckets are on their way while the other proposals are made.
        covering = position - SEED_AFTER + 1
        seeds = _look_up(target, beam, covering, min(position + SEED_BEFORE + 1, stop))
        for rank in range(1, _recall(beam)):
            if mismatches(target.text, beam.recent[rank, 0], position, 10) == 0:
                _propose(target, beam, beam.recent[rank, 0], position)
        if errors >= 4:
            longest = _LONG_INDEL if broken else _SHORT_INDEL
            _propose_indels(target, beam, diagonal, position, stop, longest)
        _propose_seeds(target, beam, position, seeds)
        if broken and position - last_scan >= 16 and state[_SCANNED] < position + 2 * _LOOK_AHEAD:
            last_scan = position
            _scan(target, beam, position, position + SEED_BEFORE + 1, stop)
    return _write_trail(beam, out)


@inline
def _log_cost(value: int) -> int:
    """Eight times the binary logarithm, roughly."""
    whole = bit_length(value) - 1
    return _BIT * whole + ((value << 3 >> whole) & 7)


@helper
def _begin_copy(target: Target, beam: Beam, index: int, stop: int) -> bool:
    """Start a waiting row from the origin. False if another row does its job for less."""
    state, row = beam.registers, beam.rows[index]
    diagonal, start = row[_DIAGONAL], row[_REACH]
    source = source_of(diagonal, start)
    in_parent = target.parent_start <= source < target.parent_stop
    choices = target.parent_stop - target.parent_start if in_parent else start
    jump = _JUMP_COST + _BIT * bit_length(choices)
    for rank in range(_recall(beam)):
        if not (beam.recent[rank, 0] ^ diagonal) & 1:
            move = (diagonal - beam.recent[rank, 0]) >> 1
            resumed = (-move if diagonal & 1 else move) + start - beam.recent[rank, 1]
            bits = bit_length(min(abs(move), abs(resumed)))
            cost = _RECENT_COST + _BIT * bit_length(rank) + (_MOVE_COST + 10 * bits if move else 0)
            jump = min(jump, cost)
    cost = state[_ORIGIN_COST] + target.literal_cost * start + jump
    if start > state[_ORIGIN]:
        cost += _OPEN_LITERAL_COST

    if state[_TRAIL_USED] == len(beam.trail) or start < state[_ORIGIN]:
        return False
    rival = -1
    for other in range(state[_USED]):
        if beam.rows[other, _DIAGONAL] == diagonal and beam.rows[other, _TRAIL] != _WAITING:
            if beam.rows[other, _COST] <= cost:
                return False
            rival = other
    trail = state[_TRAIL_USED]
    state[_TRAIL_USED] += 1
    step = beam.trail[trail]
    step[_PREVIOUS], step[_PREVIOUS_STOP] = state[_ORIGIN_TRAIL], state[_ORIGIN]
    step[_START], step[_ITS_DIAGONAL] = start, diagonal
    allowed = source + 1 - target.lowest_source if diagonal & 1 else target.highest_source - source
    limit = min(stop, start + min(max_copy_length(diagonal, start), allowed))
    row[_COST], row[_TRAIL], row[_LAST_EDIT], row[_LIMIT] = cost, trail, start, limit
    row[_REACH] = next_mismatch(target.text, target.wild, diagonal, start, limit)
    if rival >= 0:
        _drop(beam, rival)
    return True
