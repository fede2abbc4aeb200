"""Decodes the changes and the rare runs of sited nodes, which sites.py explains.

The stored bytes are untrusted, so every value is checked before it is used.
"""

from hrlzfs._codec.block_format import (
    COPY_END,
    END_CONTEXTS,
    FIRST_PHASE,
    GAP_MANTISSA,
    MALFORMED,
    MANTISSA,
    NO_MORE_RUNS,
    REPEAT_CONTEXTS,
    TO_LIMIT,
    gap_context,
    level_of,
    next_phase,
    next_sparseness,
)
from hrlzfs._codec.rans import RansDecoder, take_number, take_number_tail, take_symbol
from hrlzfs._codec.sites import (
    AS_BEFORE,
    AT_EDGE,
    AT_SITE,
    BY_DISTANCE,
    CHANGE_AT_SITE,
    CHANGES,
    FIRST_SPACING,
    LAST_BY_DISTANCE,
    LAST_REPEATED,
    LAST_SITE,
    NO_PREVIOUS,
    REPEAT,
    REPEAT_AGAIN,
    RUN_ENDS,
    RUN_STARTS,
    SKIP_MANTISSA,
    SPARSE_LEVEL,
    TIERS,
    USUAL_LETTER,
    SitedNode,
    Sites,
    after_run,
    change_context,
    change_gap_context,
    change_skip_context,
    first_site,
    next_spacing,
    remaining_class,
    remember_change,
    remember_run,
    remembered_run,
    run_end_context,
    run_end_skip_context,
    run_gap_context,
    run_letter_context,
    run_start_context,
    run_start_skip_context,
    sited_length_context,
    start_class,
)
from hrlzfs._kernels.arrays import Ints, Rows
from hrlzfs._kernels.kernel import helper
from hrlzfs._kernels.packed import START, STOP, VALUE

# Stands for the key of a site that doesn't exist. It is so low that every range check fails.
_NO_KEY = -(1 << 60)


@helper
def take_changes(
    decoder: RansDecoder,
    node: SitedNode,
    recent: Rows,
    level: int,
    cursor: int,
    limit: int,
    substitutions: Ints,
) -> tuple[int, int]:
    """Decode the events of a copy that starts at `cursor` and must end by `limit`.

    `recent` is the copy's row among the recent diagonals, which is updated. Each substitution is
    written to `substitutions` as position << 2 | XOR. Returns the position at which the copy ends,
    or MALFORMED, and the number of substitutions. The caller checks that position against `limit`.
    """
    sites, history, counters = node.sites, node.history, node.history.counters[0]
    sparseness, phase, previous = recent.sparseness, FIRST_PHASE, NO_PREVIOUS
    end, count = limit, 0
    while True:
        remaining, min_key = remaining_class(node, cursor), (cursor - node.origin) << 2
        event = take_symbol(decoder, change_context(level, previous, remaining))
        if event == TO_LIMIT:
            break
        if event <= COPY_END:
            gap = _take_gap(decoder, event, level, phase, previous, remaining)
            key, previous = min_key + 4 * gap + (event & 3), LAST_BY_DISTANCE
        elif event < REPEAT:
            tier = event - CHANGE_AT_SITE
            context = change_skip_context(tier, previous, remaining)
            key, previous = _take_site(decoder, context, sites, CHANGES + tier, min_key), LAST_SITE
        else:
            if event == REPEAT:
                context = REPEAT_CONTEXTS + int(previous == LAST_REPEATED)
                counters.repeat_distance = 1 + take_number(decoder, context, GAP_MANTISSA)
            if event > REPEAT_AGAIN or not 0 < counters.repeat_distance <= counters.changes:
                return MALFORMED, count
            key = history.changes[counters.changes - counters.repeat_distance]
            previous = LAST_REPEATED
        if key < min_key:
            return MALFORMED, count
        remember_change(history, key)
        gap = (key - min_key) >> 2
        if key & 3 == 0:
            end = cursor + gap
            break
        cursor += gap + 1
        if cursor > limit or count == len(substitutions):
            return MALFORMED, count
        substitutions[count] = (cursor - 1) << 2 | key & 3
        count += 1
        sparseness = next_sparseness(sparseness, gap)
        level, phase = level_of(sparseness), next_phase(phase, gap % 3)
    recent.left_at, recent.sparseness = end, next_sparseness(sparseness, end - cursor)
    return end, count


@helper
def _take_gap(
    decoder: RansDecoder, event: int, level: int, phase: int, previous: int, remaining: int
) -> int:
    """Decode the number of unchanged bases before a change that is given by its distance."""
    if event == COPY_END:
        return take_number(decoder, END_CONTEXTS + level, GAP_MANTISSA)
    if previous == NO_PREVIOUS or level >= SPARSE_LEVEL:
        return take_number(decoder, change_gap_context(level, previous, remaining), GAP_MANTISSA)
    symbol, rest = divmod(take_symbol(decoder, gap_context(level, phase, event)), 3)
    return 3 * take_number_tail(decoder, symbol, GAP_MANTISSA) + rest


@helper
def _take_site(decoder: RansDecoder, context: int, sites: Sites, number: int, min_key: int) -> int:
    """Decode a site of list `number`, from `min_key` on. Returns its key, or _NO_KEY."""
    index = first_site(sites, number, min_key) + take_number(decoder, context, SKIP_MANTISSA)
    return sites.keys[index] if index < sites.bounds[number + 1] else _NO_KEY


@helper
def take_sited_runs(
    decoder: RansDecoder,
    node: SitedNode,
    runs: Ints,
    used: int,
    start: int,
    stop: int,
) -> int:
    """Decode the rare runs of [start, stop), which is a sited node's part of the block.

    Each run appends its start, stop and letter to `runs`, of which `used` words are filled. Returns
    the new number of filled words, or MALFORMED.
    """
    sites, history = node.sites, node.history
    cursor, previous, spacing = start, NO_PREVIOUS, FIRST_SPACING
    length, letter = 0, USUAL_LETTER
    while cursor < stop:
        context = run_start_context(previous, spacing, remaining_class(node, cursor))
        way = take_symbol(decoder, context)

        if way == NO_MORE_RUNS:
            break
        first = cursor
        if way == BY_DISTANCE:
            first += 1 + take_number(decoder, run_gap_context(length, spacing), MANTISSA)
        elif AT_SITE <= way < AT_SITE + TIERS:
            context = run_start_skip_context(way - AT_SITE, previous, spacing)
            number, min_key = RUN_STARTS + way - AT_SITE, cursor + 1 - node.origin
            first = node.origin + _take_site(decoder, context, sites, number, min_key)
        elif way != AT_EDGE:
            return MALFORMED
        if not cursor <= first < stop or used == len(runs):
            return MALFORMED

        start_kind, end = start_class(way, first - cursor), stop
        old_length, old_letter = remembered_run(history, first - node.origin)
        way = take_symbol(decoder, run_end_context(start_kind, old_length > 0, stop - first))
        if way == AS_BEFORE:
            end, letter = first + old_length, old_letter
        elif way == BY_DISTANCE:
            context = sited_length_context(start_kind, length)
            end = first + 1 + take_number(decoder, context, MANTISSA)
        elif AT_SITE <= way < AT_SITE + TIERS:
            context = run_end_skip_context(way - AT_SITE, start_kind)
            number, min_key = RUN_ENDS + way - AT_SITE, first + 1 - node.origin
            end = node.origin + _take_site(decoder, context, sites, number, min_key)
        elif way != AT_EDGE:
            return MALFORMED
        if not first < end <= stop:
            return MALFORMED
        length = end - first
        if way != AS_BEFORE:
            at_edge = first == start or end == stop
            letter = take_symbol(decoder, run_letter_context(letter, at_edge, length))

        remember_run(history, first - node.origin, length, letter)
        runs[used + START], runs[used + STOP], runs[used + VALUE] = first, end, letter
        spacing = spacing if previous == NO_PREVIOUS else next_spacing(spacing, first - cursor)
        cursor, previous, used = end, after_run(way), used + 3
    return used
