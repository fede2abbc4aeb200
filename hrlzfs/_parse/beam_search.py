"""Finds the copies that code a range of a genome in the fewest bits, by a beam search.

Each hypothesis in the beam is a way to code the genome up to its position, and ends in a copy along
some diagonal. The search jumps from mismatch to mismatch, and always advances the hypothesis with
the lowest position:

1. If ending its copy here and going on with literals is the cheapest such choice so far, this
   position becomes the *best stop*.
2. The hypothesis pays for a substitution and moves to its next mismatch. It is dropped instead if
   it has become much dearer than the cheapest hypothesis, or than literals.
3. If it set the best stop and is nearly the cheapest, other diagonals are proposed here.

A proposal is *pending* until the search reaches its start. Its copy then begins, as the successor
of the copy that ends at the best stop. When the beam is empty, a scan for seeds finds the next
alignment. The result is the copies that lead to the last best stop.

Costs are estimates of what the codec will write, in eighths of a bit.
"""

from hrlzfs._kernels.arrays import Table
from hrlzfs._kernels.bits import bit_length
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import max_copy_length, source_of
from hrlzfs._parse.beam import (
    PENDING,
    Beam,
    ParseTarget,
    drop_hypothesis,
    list_recent_diagonals,
    next_hypothesis,
    reset_beam,
    write_best_copies,
)
from hrlzfs._parse.matching import count_mismatches, next_mismatch
from hrlzfs._parse.proposals import (
    SCAN_LOOK_AHEAD,
    prefetch_seeds,
    propose,
    propose_indels,
    propose_recent,
    propose_seed_hits,
    scan_ahead,
)
from hrlzfs._parse.seed_table import SEED_AFTER, SEED_BEFORE

_BIT = 8
# Starting a run of literals costs this, besides its bases.
_OPEN_LITERALS_COST = 7 * _BIT
# These two come on top of the logarithm of the length of the exact match before them.
_SUBSTITUTION_COST = 28
_END_COPY_COST = 44
# These are the fixed costs of naming a copy's source: by its position, by a recent diagonal, and
# additionally for a move away from that diagonal.
_POSITION_COST = 2 * _BIT
_RECENT_COST = 2 * _BIT
_MOVE_COST = 3 * _BIT
# Each bit of a move's distance costs this.
_MOVE_BIT_COST = 10

# A hypothesis may cost this much more than the cheapest one and still make proposals.
_PROPOSING_MARGIN = 8 * _BIT
# A hypothesis that costs this much more than the cheapest one is dropped.
_PRUNING_MARGIN = 44 * _BIT
# A hypothesis that costs this much more than literals from the best stop is dropped too. The margin
# depends on whether the bases ahead of it still align.
_ALIGNED_MARGIN = 64 * _BIT
_MISALIGNED_MARGIN = 12 * _BIT

# At a mismatch, the mismatches among this many bases are counted. From the first threshold on,
# short indels are tried. From the second, the diagonal is misaligned and long indels are tried.
_PROBE_BASES = 24
_INDEL_MISMATCHES = 4
_MISALIGNED_MISMATCHES = 9
_SHORT_INDEL_BASES = 4
_LONG_INDEL_BASES = 24
# Misaligned diagonals start scans no closer together than this many bases.
_SCAN_SPACING = 16


@helper
def find_copies(
    target: ParseTarget, beam: Beam, start: int, stop: int, guess: int, out: Table
) -> int:
    """Write copies for [start, stop) to `out`, in order, and return their number.

    `guess` is the diagonal to try first. If the range is so long that the traceback fills up, no
    more copies begin and the rest of the range stays literal.
    """
    state = beam.state[0]
    reset_beam(beam, start, target.literal_cost, guess)
    propose(target, beam, guess, start)
    if count_mismatches(target.text, guess, start, 32) > 1:
        propose_indels(target, beam, guess, start, stop, _LONG_INDEL_BASES)
        scan_ahead(target, beam, start, start, stop)
    last_scan = start

    while True:
        if state.hypothesis_count == 0:
            if state.scanned_to >= stop:
                break
            scan_ahead(target, beam, state.best_stop, max(state.scanned_to, state.best_stop), stop)
            continue
        index, cheapest = next_hypothesis(beam)
        hypothesis = beam.hypotheses[index]
        position, diagonal = hypothesis.position, hypothesis.diagonal
        if hypothesis.copy == PENDING:
            if position >= stop or not _begin_copy(target, beam, index, stop):
                drop_hypothesis(beam, index)
            continue

        # Weigh ending the copy here against literals from the best stop to here.
        matched_cost = hypothesis.cost + _log_cost(position - hypothesis.match_start + 1)
        ended_cost = hypothesis.cost if position == stop else matched_cost + _END_COPY_COST
        ended_cost -= target.literal_cost * position
        excess = ended_cost - state.best_cost - _OPEN_LITERALS_COST
        # Literals would have to be opened after this copy too, unless it reaches the very end.
        is_best = excess < (0 if position == stop > state.best_stop else -_OPEN_LITERALS_COST)
        if is_best:
            state.best_stop, state.best_copy = position, hypothesis.copy
            state.best_cost, state.recent_count = ended_cost, 0
        if position == stop or hypothesis.cost > cheapest + _PRUNING_MARGIN:
            drop_hypothesis(beam, index)
            continue

        # Carry the copy through the mismatch, or drop it.
        may_propose = is_best and hypothesis.cost <= cheapest + _PROPOSING_MARGIN
        at_limit = position == hypothesis.limit
        if at_limit:
            mismatches = _PROBE_BASES
        else:
            mismatches = count_mismatches(target.text, diagonal, position, _PROBE_BASES)
        misaligned = mismatches >= _MISALIGNED_MISMATCHES
        if at_limit or excess > (_MISALIGNED_MARGIN if misaligned else _ALIGNED_MARGIN):
            drop_hypothesis(beam, index)
        else:
            hypothesis.cost = matched_cost + _SUBSTITUTION_COST
            hypothesis.match_start = position + 1
            hypothesis.position = next_mismatch(
                target.text, target.wildcards, diagonal, position + 1, hypothesis.limit
            )
        if not may_propose:
            continue

        # The seeds that cover the mismatch are fetched while the other proposals are made.
        anchors_stop = position + SEED_BEFORE + 1
        lookups = prefetch_seeds(target, beam, position - SEED_AFTER + 1, min(anchors_stop, stop))
        propose_recent(target, beam, position)
        if mismatches >= _INDEL_MISMATCHES:
            longest = _LONG_INDEL_BASES if misaligned else _SHORT_INDEL_BASES
            propose_indels(target, beam, diagonal, position, stop, longest)
        propose_seed_hits(target, beam, position, lookups)
        if (
            misaligned
            and position - last_scan >= _SCAN_SPACING
            and state.scanned_to < position + 2 * SCAN_LOOK_AHEAD
        ):
            last_scan = position
            scan_ahead(target, beam, position, anchors_stop, stop)
    return write_best_copies(beam, out)


@inline
def _log_cost(value: int) -> int:
    """The cost of log2(value) bits, interpolated linearly between powers of two."""
    whole_bits = bit_length(value) - 1
    return _BIT * whole_bits + ((value << 3 >> whole_bits) & 7)


@helper
def _begin_copy(target: ParseTarget, beam: Beam, index: int, stop: int) -> bool:
    """Begin a pending hypothesis's copy after the best stop, and run it to its first mismatch.

    It replaces a dearer hypothesis on the same diagonal. Returns False if the caller should drop
    it: its start is before the best stop, the traceback is full, or a hypothesis on its diagonal
    costs no more.
    """
    state, hypothesis = beam.state[0], beam.hypotheses[index]
    diagonal, start = hypothesis.diagonal, hypothesis.position
    cost = state.best_cost + target.literal_cost * start
    cost += _source_cost(target, beam, diagonal, start)
    if start > state.best_stop:
        cost += _OPEN_LITERALS_COST

    if state.traceback_count == len(beam.traceback) or start < state.best_stop:
        return False
    replaced = -1
    for other_index in range(state.hypothesis_count):
        other = beam.hypotheses[other_index]
        if other.diagonal == diagonal and other.copy != PENDING:
            if other.cost <= cost:
                return False
            replaced = other_index

    hypothesis.copy = state.traceback_count
    state.traceback_count += 1
    copy = beam.traceback[hypothesis.copy]
    copy.start, copy.diagonal = start, diagonal
    copy.previous, copy.previous_stop = state.best_copy, state.best_stop
    source = source_of(diagonal, start)
    available = source + 1 - target.sources_start if diagonal & 1 else target.sources_stop - source
    limit = min(stop, start + min(max_copy_length(diagonal, start), available))
    hypothesis.cost, hypothesis.match_start, hypothesis.limit = cost, start, limit
    hypothesis.position = next_mismatch(target.text, target.wildcards, diagonal, start, limit)
    if replaced >= 0:
        drop_hypothesis(beam, replaced)
    return True


@inline
def _source_cost(target: ParseTarget, beam: Beam, diagonal: int, start: int) -> int:
    """The cost of the cheapest way to say where a copy that begins at `start` comes from."""
    in_parent = target.parent_start <= source_of(diagonal, start) < target.parent_stop
    choices = target.parent_stop - target.parent_start if in_parent else start
    cheapest = _POSITION_COST + _BIT * bit_length(choices)
    for rank in range(list_recent_diagonals(beam)):
        recent = beam.recent[rank]
        if (recent.diagonal ^ diagonal) & 1:
            # It is on the other strand.
            continue
        # The distance is measured from the recent diagonal, or from where that copy's source ended.
        move = (diagonal - recent.diagonal) >> 1
        move_from_end = (-move if diagonal & 1 else move) + start - recent.stop
        move_cost = _MOVE_COST + _MOVE_BIT_COST * bit_length(min(abs(move), abs(move_from_end)))
        cost = _RECENT_COST + _BIT * bit_length(rank) + (move_cost if move else 0)
        cheapest = min(cheapest, cost)
    return cheapest
