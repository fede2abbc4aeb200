"""Codes the changes and the rare runs of sited nodes."""

from hrlzfs._codec.block_format import (
    COPY_END,
    END_CONTEXTS,
    FIRST_PHASE,
    GAP_MANTISSA,
    LEFT_AT,
    MANTISSA,
    NO_MORE_RUNS,
    REPEAT_CONTEXTS,
    SPARSENESS,
    TO_LIMIT,
    gap_context,
    level_of,
    next_phase,
    next_sparseness,
)
from hrlzfs._codec.rans import bucket, put_bits, put_number, put_symbol
from hrlzfs._codec.sites import (
    AS_BEFORE,
    AT_EDGE,
    AT_SITE,
    BY_DISTANCE,
    CHANGE_AT_SITE,
    CHANGES,
    FIRST_PACE,
    LAST_PLAIN,
    LAST_REPEATED,
    LAST_SITE,
    NO_LAST,
    REPEAT,
    REPEAT_AGAIN,
    RUN_ENDS,
    RUN_STARTS,
    SKIP_MANTISSA,
    SPARSE_LEVEL,
    TIERS,
    USUAL_LETTER,
    Axis,
    Recall,
    Sites,
    after_run,
    change_context,
    change_gap_context,
    change_skip_context,
    first_site,
    next_pace,
    reach_of,
    recalled_run,
    remember_change,
    remember_run,
    run_end_context,
    run_end_skip_context,
    run_gap_context,
    run_letter_context,
    run_start_context,
    run_start_skip_context,
    sited_length_context,
    start_class,
)
from hrlzfs._kernels.arrays import Ints, Ints32, Packed, Table
from hrlzfs._kernels.bits import trailing_zeros
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import (
    START,
    STOP,
    VALUE,
    first_ending_after,
    nonzero_bases,
    skip_equal,
    xor_with_source,
)

# A place that is nearer than this is cheaper by its distance than as a site.
NEAREST_SITE = 4
SEEN_SLOTS = 1 << 13
_NO_TIER = -1
# How far back a repeat still beats a site of the lowest tier. It halves with each tier.
_REPEAT_REACH = 128


@helper
def put_changes(
    tokens: Ints32,
    sites: Sites,
    recall: Recall,
    seen: Ints,
    axis: Axis,
    recent: Ints,
    level: int,
    text: Packed,
    diagonal: int,
    start: int,
    end: int,
    limit: int,
    budget: int,
) -> tuple[int, bool]:
    """Put a copy's substitutions and its end. Returns where it ended, and if the block did too.

    `recent` is the copy's row among the recent diagonals. `seen` is a hash of `recall.changes`.
    """
    sparseness, phase, last, cursor = recent[SPARSENESS], FIRST_PHASE, NO_LAST, start
    at = start
    while at < end:
        word = xor_with_source(text, diagonal, at, end)
        changed = nonzero_bases(word)
        while changed:
            bit = trailing_zeros(changed)
            changed &= changed - 1
            gap, xor = at + (bit >> 1) - cursor, (word >> bit) & 3
            last = _put_change(
                tokens, sites, recall, seen, axis, cursor, gap, xor, level, phase, last
            )
            sparseness = next_sparseness(sparseness, gap)
            level, phase = level_of(sparseness), next_phase(phase, gap % 3)
            cursor += gap + 1
            if tokens[0] >= budget:
                put_symbol(tokens, change_context(level, last, reach_of(axis, cursor)), TO_LIMIT)
                return cursor, True
        at = skip_equal(text, diagonal, at + 32, end)
    if end == limit:
        put_symbol(tokens, change_context(level, last, reach_of(axis, cursor)), TO_LIMIT)
    else:
        _put_change(tokens, sites, recall, seen, axis, cursor, end - cursor, 0, level, phase, last)
    recent[LEFT_AT], recent[SPARSENESS] = end, next_sparseness(sparseness, end - cursor)
    return end, False


@helper
def _put_change(
    tokens: Ints32,
    sites: Sites,
    recall: Recall,
    seen: Ints,
    axis: Axis,
    cursor: int,
    gap: int,
    xor: int,
    level: int,
    phase: int,
    last: int,
) -> int:
    """Returns the new `last`."""
    reach, floor = reach_of(axis, cursor), (cursor - axis.origin) << 2
    context, key, count = (
        change_context(level, last, reach),
        floor + 4 * gap + xor,
        recall.filled[0],
    )
    earlier = seen[key & (SEEN_SLOTS - 1)]
    distance = count - earlier if earlier < count and recall.changes[earlier] == key else 0
    seen[key & (SEEN_SLOTS - 1)] = count
    remember_change(recall, key)
    if recall.distance[0] and recall.changes[count - recall.distance[0]] == key:
        put_symbol(tokens, context, REPEAT_AGAIN)
        return LAST_REPEATED
    tier, skipped = _find_site(sites, CHANGES, floor, key, gap)
    if 0 < distance <= (2 * gap if tier == _NO_TIER else _REPEAT_REACH >> tier):
        put_symbol(tokens, context, REPEAT)
        put_number(tokens, REPEAT_CONTEXTS + int(last == LAST_REPEATED), distance - 1, GAP_MANTISSA)
        recall.distance[0] = distance
        return LAST_REPEATED
    if tier != _NO_TIER:
        put_symbol(tokens, context, CHANGE_AT_SITE + tier)
        put_number(tokens, change_skip_context(tier, last, reach), skipped, SKIP_MANTISSA)
        return LAST_SITE
    put_symbol(tokens, context, xor if xor else COPY_END)
    if not xor:
        put_number(tokens, END_CONTEXTS + level, gap, GAP_MANTISSA)
    elif last == NO_LAST or level >= SPARSE_LEVEL:
        put_number(tokens, change_gap_context(level, last, reach), gap, GAP_MANTISSA)
    else:
        symbol, extra = bucket(gap // 3, GAP_MANTISSA)
        put_symbol(tokens, gap_context(level, phase, xor), 3 * symbol + gap % 3)
        put_bits(tokens, gap // 3, extra)
    return LAST_PLAIN


@helper
def _find_site(sites: Sites, lists: int, floor: int, key: int, gap: int) -> tuple[int, int]:
    """A key's tier, and how many of that tier's sites lie in [floor, key)."""
    if gap >= NEAREST_SITE:
        for tier in range(TIERS):
            index = first_site(sites, lists + tier, key)
            if index < sites.bounds[lists + tier + 1] and sites.keys[index] == key:
                return tier, index - first_site(sites, lists + tier, floor)
    return _NO_TIER, 0


@inline
def _way(at_edge: bool, tier: int) -> int:
    return AT_EDGE if at_edge else BY_DISTANCE if tier == _NO_TIER else AT_SITE + tier


@helper
def put_sited_runs(
    tokens: Ints32, sites: Sites, recall: Recall, axis: Axis, runs: Table, start: int, stop: int
) -> None:
    """Put the rare runs in a node's part of the block."""
    cursor, last, pace, length, letter = start, NO_LAST, FIRST_PACE, 0, USUAL_LETTER
    row = first_ending_after(runs, start)
    while cursor < stop:
        context = run_start_context(last, pace, reach_of(axis, cursor))
        if row == len(runs) or runs[row, START] >= stop:
            put_symbol(tokens, context, NO_MORE_RUNS)
            return
        first, end = max(runs[row, START], start), min(runs[row, STOP], stop)
        gap, coordinate = first - cursor, first - axis.origin
        tier, skipped = _find_site(sites, RUN_STARTS, cursor + 1 - axis.origin, coordinate, gap)
        way = _way(gap == 0, tier)
        put_symbol(tokens, context, way)
        if way == BY_DISTANCE:
            put_number(tokens, run_gap_context(length, pace), gap - 1, MANTISSA)
        elif way >= AT_SITE:
            put_number(tokens, run_start_skip_context(tier, last, pace), skipped, SKIP_MANTISSA)

        sort, last_length, length = start_class(way, gap), length, end - first
        old_length, old_letter = recalled_run(recall, coordinate)
        tier, skipped = _find_site(sites, RUN_ENDS, coordinate + 1, coordinate + length, length)
        way = _way(end == stop, tier)
        if old_length == length and old_letter == runs[row, VALUE]:
            way = AS_BEFORE
        put_symbol(tokens, run_end_context(sort, old_length > 0, stop - first), way)
        if way == BY_DISTANCE:
            put_number(tokens, sited_length_context(sort, last_length), length - 1, MANTISSA)
        elif way >= AT_SITE:
            put_number(tokens, run_end_skip_context(tier, sort), skipped, SKIP_MANTISSA)
        if way != AS_BEFORE:
            context = run_letter_context(letter, first == start or end == stop, length)
            put_symbol(tokens, context, runs[row, VALUE])

        letter = runs[row, VALUE]
        remember_run(recall, coordinate, length, letter)
        pace = pace if last == NO_LAST else next_pace(pace, gap)
        cursor, last, row = end, after_run(way), row + 1
