"""Codes the changes and the rare runs of sited nodes, which sites.py explains."""

from typing import NamedTuple

from hrlzfs._codec.block_format import (
    COPY_END,
    END_CONTEXTS,
    FIRST_PHASE,
    GAP_MANTISSA,
    MANTISSA,
    NO_MORE_RUNS,
    REPEAT_CONTEXTS,
    TO_LIMIT,
    CopyToWrite,
    gap_context,
    level_of,
    next_phase,
    next_sparseness,
)
from hrlzfs._codec.rans import list_length, put_bits, put_number, put_symbol, split_number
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
from hrlzfs._kernels.arrays import Ints, Ints32, Packed, Rows, Table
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

# A place fewer bases ahead than this is cheaper to give by its distance than as a site.
NEAREST_SITE = 4
LAST_SEEN_SLOTS = 1 << 13
_NO_TIER = -1
# A repeat from up to this many changes back is cheaper than a site of the lowest tier. The distance
# halves with each higher tier.
_MAX_REPEAT_DISTANCE = 128


class ChangeWriter(NamedTuple):
    """Where the changes of a sited node go, and the state that coding them needs."""

    # The symbol list of the block.
    symbols: Ints32
    node: SitedNode
    # A hash table from a change's key to its latest index in the block's history. It is never
    # cleared, so an entry counts only if the history confirms it.
    last_seen: Ints


@helper
def put_changes(
    writer: ChangeWriter, bases: Packed, copy: CopyToWrite, recent: Rows, max_symbols: int
) -> tuple[int, bool]:
    """Put the substitutions and the end of a copy in a sited node.

    `recent` is the copy's row among the recent diagonals, which is updated. If the block reaches
    `max_symbols`, the copy and the block both end after that substitution. Returns the position at
    which the copy ended, and whether the block is full.
    """
    symbols, node = writer.symbols, writer.node
    level, sparseness, phase = copy.level, recent.sparseness, FIRST_PHASE
    previous, cursor, at = NO_PREVIOUS, copy.start, copy.start
    while at < copy.stop:
        word = xor_with_source(bases, copy.diagonal, at, copy.stop)
        changed = nonzero_bases(word)
        while changed:
            bit = trailing_zeros(changed)
            changed &= changed - 1
            gap, xor = at + (bit >> 1) - cursor, (word >> bit) & 3
            previous = _put_change(writer, cursor, gap, xor, level, phase, previous)
            sparseness = next_sparseness(sparseness, gap)
            level, phase = level_of(sparseness), next_phase(phase, gap % 3)
            cursor += gap + 1
            if list_length(symbols) >= max_symbols:
                context = change_context(level, previous, remaining_class(node, cursor))
                put_symbol(symbols, context, TO_LIMIT)
                return cursor, True
        at = skip_equal(bases, copy.diagonal, at + 32, copy.stop)
    if copy.stop == copy.limit:
        context = change_context(level, previous, remaining_class(node, cursor))
        put_symbol(symbols, context, TO_LIMIT)
    else:
        _put_change(writer, cursor, copy.stop - cursor, 0, level, phase, previous)
    recent.left_at, recent.sparseness = copy.stop, next_sparseness(sparseness, copy.stop - cursor)
    return copy.stop, False


@helper
def _put_change(
    writer: ChangeWriter, cursor: int, gap: int, xor: int, level: int, phase: int, previous: int
) -> int:
    """Put a change that lies `gap` bases after `cursor`: as a repeat, as a site or by distance.

    An `xor` of 0 is the end of the copy. Returns the next value of `previous`.
    """
    symbols, node, last_seen = writer
    sites, history, counters = node.sites, node.history, node.history.counters[0]
    remaining, min_key = remaining_class(node, cursor), (cursor - node.origin) << 2
    context = change_context(level, previous, remaining)
    key, count = min_key + 4 * gap + xor, counters.changes
    earlier = last_seen[key & (LAST_SEEN_SLOTS - 1)]
    distance = count - earlier if earlier < count and history.changes[earlier] == key else 0
    last_seen[key & (LAST_SEEN_SLOTS - 1)] = count
    remember_change(history, key)
    if counters.repeat_distance and history.changes[count - counters.repeat_distance] == key:
        put_symbol(symbols, context, REPEAT_AGAIN)
        return LAST_REPEATED
    tier, skipped = _find_site(sites, CHANGES, min_key, key, gap)
    if 0 < distance <= (2 * gap if tier == _NO_TIER else _MAX_REPEAT_DISTANCE >> tier):
        put_symbol(symbols, context, REPEAT)
        put_number(
            symbols, REPEAT_CONTEXTS + int(previous == LAST_REPEATED), distance - 1, GAP_MANTISSA
        )
        counters.repeat_distance = distance
        return LAST_REPEATED
    if tier != _NO_TIER:
        put_symbol(symbols, context, CHANGE_AT_SITE + tier)
        put_number(symbols, change_skip_context(tier, previous, remaining), skipped, SKIP_MANTISSA)
        return LAST_SITE
    put_symbol(symbols, context, xor if xor else COPY_END)
    if not xor:
        put_number(symbols, END_CONTEXTS + level, gap, GAP_MANTISSA)
    elif previous == NO_PREVIOUS or level >= SPARSE_LEVEL:
        put_number(symbols, change_gap_context(level, previous, remaining), gap, GAP_MANTISSA)
    else:
        symbol, extra = split_number(gap // 3, GAP_MANTISSA)
        put_symbol(symbols, gap_context(level, phase, xor), 3 * symbol + gap % 3)
        put_bits(symbols, gap // 3, extra)
    return LAST_BY_DISTANCE


@helper
def _find_site(sites: Sites, lists: int, min_key: int, key: int, gap: int) -> tuple[int, int]:
    """Return a key's tier, and how many of that tier's sites lie in [min_key, key).

    `lists` is CHANGES, RUN_STARTS or RUN_ENDS. The tier is _NO_TIER if the key is no site, or if
    its place is only a short `gap` ahead.
    """
    if gap >= NEAREST_SITE:
        for tier in range(TIERS):
            index = first_site(sites, lists + tier, key)
            if index < sites.bounds[lists + tier + 1] and sites.keys[index] == key:
                return tier, index - first_site(sites, lists + tier, min_key)
    return _NO_TIER, 0


@inline
def _way(at_edge: bool, tier: int) -> int:
    """Return the way to give a run's start or end, whose tier may be _NO_TIER."""
    if at_edge:
        return AT_EDGE
    return BY_DISTANCE if tier == _NO_TIER else AT_SITE + tier


@helper
def put_sited_runs(symbols: Ints32, node: SitedNode, runs: Table, start: int, stop: int) -> None:
    """Put the rare runs of [start, stop), which is a sited node's part of the block."""
    sites, history = node.sites, node.history
    cursor, previous, spacing = start, NO_PREVIOUS, FIRST_SPACING
    length, letter = 0, USUAL_LETTER
    row = first_ending_after(runs, start)
    while cursor < stop:
        context = run_start_context(previous, spacing, remaining_class(node, cursor))
        if row == len(runs) or runs[row, START] >= stop:
            put_symbol(symbols, context, NO_MORE_RUNS)
            return
        first, end = max(runs[row, START], start), min(runs[row, STOP], stop)
        gap, coordinate = first - cursor, first - node.origin
        tier, skipped = _find_site(sites, RUN_STARTS, cursor + 1 - node.origin, coordinate, gap)
        way = _way(gap == 0, tier)
        put_symbol(symbols, context, way)
        if way == BY_DISTANCE:
            put_number(symbols, run_gap_context(length, spacing), gap - 1, MANTISSA)
        elif way >= AT_SITE:
            put_number(
                symbols, run_start_skip_context(tier, previous, spacing), skipped, SKIP_MANTISSA
            )

        start_kind, last_length, length = start_class(way, gap), length, end - first
        old_length, old_letter = remembered_run(history, coordinate)
        tier, skipped = _find_site(sites, RUN_ENDS, coordinate + 1, coordinate + length, length)
        way = _way(end == stop, tier)
        if old_length == length and old_letter == runs[row, VALUE]:
            way = AS_BEFORE
        put_symbol(symbols, run_end_context(start_kind, old_length > 0, stop - first), way)
        if way == BY_DISTANCE:
            put_number(symbols, sited_length_context(start_kind, last_length), length - 1, MANTISSA)
        elif way >= AT_SITE:
            put_number(symbols, run_end_skip_context(tier, start_kind), skipped, SKIP_MANTISSA)
        if way != AS_BEFORE:
            context = run_letter_context(letter, first == start or end == stop, length)
            put_symbol(symbols, context, runs[row, VALUE])

        letter = runs[row, VALUE]
        remember_run(history, coordinate, length, letter)
        spacing = spacing if previous == NO_PREVIOUS else next_spacing(spacing, gap)
        cursor, previous, row = end, after_run(way), row + 1
