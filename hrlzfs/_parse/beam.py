"""The search for the cheapest copies: a beam of diagonals, advanced from mismatch to mismatch.

Each row of the beam is a way to code the genome up to its *reach*, its next mismatch, and what
that costs. The row that reaches least moves next: it pays for a substitution and runs on. While
it is the cheapest, its mismatch is also the place to propose other diagonals: recent ones, its
own shifted by an indel, and those that seeds point to. A proposal waits in the beam until its
start, and then continues from the *origin*, the best place so far at which to end a copy and go
on with literals. Rows that fall too far behind are dropped.

Costs are estimates, in eighths of a bit.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._codec.block_format import moved
from hrlzfs._kernels.arrays import Ints, Packed, Table, scratch_rows
from hrlzfs._kernels.bits import bit_length, prefetch, trailing_zeros, widen
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import START, STOP, VALUE, diagonal_through, max_copy_length, source_of
from hrlzfs._parse.anchors import KMER_BEFORE, anchors, read_anchor
from hrlzfs._parse.matching import extend_back, mismatches, next_mismatch
from hrlzfs._parse.seed_table import (
    BUCKET,
    SEED_AFTER,
    SEED_BEFORE,
    SeedTable,
    bucket_of,
    holds,
    place_of,
    seed_hash,
    seed_level,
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


@helper
def _propose(target: Target, beam: Beam, diagonal: int, start: int) -> None:
    rows, used = beam.rows, beam.registers[_USED]
    source = source_of(diagonal, start)
    if not target.lowest_source <= source < min(start, target.highest_source):
        return
    for index in range(used):
        if rows[index, _DIAGONAL] == diagonal and rows[index, _TRAIL] == _WAITING:
            rows[index, _REACH] = min(rows[index, _REACH], start)
            return
    if used < len(rows):
        rows[used, _DIAGONAL], rows[used, _REACH], rows[used, _TRAIL] = diagonal, start, _WAITING
        beam.registers[_USED] += 1


@helper
def _propose_indels(
    target: Target, beam: Beam, diagonal: int, position: int, stop: int, longest: int
) -> None:
    found = 0
    for size in range(1, longest + 1):
        for move in (size, -size):
            shifted, start = moved(diagonal, move), position + max(0, -move)
            if start < stop and mismatches(target.text, shifted, start, 16) <= 2:
                start = extend_back(target.text, target.wild, shifted, start, position)
                _propose(target, beam, shifted, start)
                found += 1
        if found >= 3:
            break


@helper
def _scan(target: Target, beam: Beam, floor: int, position: int, stop: int) -> None:
    """Look for a way back into alignment, from `position` until a little after finding one."""
    own = beam.recent[0, 0] if _recall(beam) else 0
    end = stop
    while position < end:
        seeds = _look_up(target, beam, position, min(position + 32, stop))
        found = _propose_seeds(target, beam, floor, seeds)
        if position - floor < 1024 and mismatches(target.text, own, position, 32) <= 6:
            _propose(target, beam, own, extend_back(target.text, target.wild, own, position, floor))
            found = True
        position += 32
        if found:
            end = min(end, position + _LOOK_AHEAD)
    beam.registers[_SCANNED] = max(beam.registers[_SCANNED], position)


@helper
def _look_up(target: Target, beam: Beam, first: int, last: int) -> int:
    """Start fetching the buckets of the anchors at up to 32 positions. Returns how many."""
    text, lookups = target.text, beam.lookups
    parent, donors = target.parent_seeds, target.donor_seeds
    first = max(first, KMER_BEFORE)
    found = anchors(text, first, last, min(parent.level, donors.level)) if first < last else 0
    count = 0
    while found:
        position = first + (trailing_zeros(found) >> 1)
        found &= found - 1
        word, reverse = read_anchor(text, position)
        hashed = seed_hash(word)
        level = seed_level(word, hashed)
        prefetch(donors.entries, bucket_of(donors.entries, hashed))
        prefetch(parent.entries, bucket_of(parent.entries, hashed) * (level >= parent.level))
        lookups[count, 0], lookups[count, 1] = hashed, 2 * position + reverse
        lookups[count, 2] = level
        count += 1
    return count


@helper
def _propose_seeds(target: Target, beam: Beam, floor: int, count: int) -> bool:
    """Propose what the anchors last looked up point to. Says if any seed was seen before."""
    seen = False
    for lookup in beam.lookups[:count]:
        hashed, position, reverse = lookup[0], lookup[1] >> 1, lookup[1] & 1
        for seeds in (target.parent_seeds, target.donor_seeds):
            if lookup[2] < seeds.level:
                continue
            bucket = bucket_of(seeds.entries, hashed)
            for entry in seeds.entries[bucket : bucket + BUCKET]:
                if holds(entry, hashed):
                    source, strand = place_of(entry)
                    opposite = strand ^ reverse
                    diagonal = diagonal_through(position, source + opposite, opposite)
                    seen |= _propose_seed(target, beam, diagonal, max(position, floor), floor)
    return seen


@helper
def _propose_seed(target: Target, beam: Beam, diagonal: int, position: int, floor: int) -> bool:
    confirmed = position + target.confirming_bases
    if max_copy_length(diagonal, position) <= target.confirming_bases or (
        next_mismatch(target.text, target.wild, diagonal, position, confirmed) < confirmed
    ):
        return False
    for row in beam.rows[: beam.registers[_USED]]:
        if row[_DIAGONAL] == diagonal and (row[_TRAIL] == _WAITING or row[_REACH] > position):
            return True
    _propose(
        target, beam, diagonal, extend_back(target.text, target.wild, diagonal, position, floor)
    )
    return True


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
