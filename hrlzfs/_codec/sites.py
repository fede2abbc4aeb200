"""What the writer and the reader agree on for *sited* nodes.

Short genomes of one kind have their substitutions, indels and N runs at the same few places
again and again. A sited node has a shift, which turns its positions into *coordinates* that its
relatives share. The section lists the coordinates that recur, as *sites*, in tiers by how often
they do. A block then names a place by its tier, and by how many of that tier's sites it skips.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._codec.block_format import (
    CHANGE_CONTEXTS,
    CHANGE_GAP_CONTEXTS,
    CHANGE_SKIP_CONTEXTS,
    MAX_PHRASES,
    MAX_SUBSTITUTIONS,
    RUN_END_CONTEXTS,
    RUN_END_SKIP_CONTEXTS,
    RUN_GAP_CONTEXTS,
    RUN_LENGTH_CONTEXTS,
    RUN_LETTER_CONTEXTS,
    RUN_START_CONTEXTS,
    RUN_START_SKIP_CONTEXTS,
    NodeRows,
)
from hrlzfs._kernels.arrays import Ints, Rows, row_type, scratch
from hrlzfs._kernels.bits import bit_length, last_at_most
from hrlzfs._kernels.kernel import helper, inline

TIERS = 4
# The first list of each sort. The key of a *change* is coordinate << 2 | XOR, where an XOR of 0
# ends a copy. The key of a run's start or end is its coordinate.
CHANGES = 0
RUN_STARTS = TIERS
RUN_ENDS = 2 * TIERS
SITE_LISTS = 3 * TIERS
# The shift of a node that isn't sited, and the key of a site that doesn't exist.
NOT_SITED = -(1 << 60)

# A copy's events, after those that all nodes have: a site of each tier, a change from further
# back in the block, and one from as far back as the last time.
CHANGE_AT_SITE = 5
REPEAT = CHANGE_AT_SITE + TIERS
REPEAT_AGAIN = CHANGE_AT_SITE + TIERS + 1
# How a run's start or end is given. 0 is no more runs for a start, and AS_BEFORE for an end.
AS_BEFORE = 0
BY_DISTANCE = 1
AT_EDGE = 2
AT_SITE = 3
# How the last change or run was given.
NO_PREVIOUS = 0
LAST_BY_DISTANCE = 1
LAST_SITE = 2
LAST_REPEATED = 3

SKIP_MANTISSA = 2
FIRST_SPACING = 6
# Below this level, gaps follow codons.
SPARSE_LEVEL = 7
USUAL_LETTER = ord("N")
RUN_SLOTS = 1024


class Sites(NamedTuple):
    # Per node.
    shifts: Ints
    # List n is keys[bounds[n] : bounds[n + 1]], in ascending order.
    keys: Ints
    bounds: Ints


def no_sites(nodes: int) -> Sites:
    return Sites(
        np.full(nodes, NOT_SITED), np.zeros(0, np.int64), np.zeros(SITE_LISTS + 1, np.int64)
    )


# How many changes the block has had, and how many changes back the last repeat reached.
_COUNTERS = row_type("changes", "repeat_distance")


class SiteHistory(NamedTuple):
    """What a block remembers of its sited nodes."""

    changes: Ints
    counters: Annotated[Rows, _COUNTERS]
    # Per slot, the last run whose start picked it. A length of 0 means none.
    run_starts: Ints
    run_lengths: Ints
    run_letters: Ints


def new_site_history() -> SiteHistory:
    return SiteHistory(
        changes=scratch(MAX_PHRASES + MAX_SUBSTITUTIONS + 1),
        counters=np.zeros(1, _COUNTERS),
        run_starts=np.zeros(RUN_SLOTS, np.int64),
        run_lengths=np.zeros(RUN_SLOTS, np.int64),
        run_letters=np.zeros(RUN_SLOTS, np.int64),
    )


class SitedNode(NamedTuple):
    """What it takes to code the changes and the rare runs of one sited node."""

    sites: Sites
    history: SiteHistory
    # The position that has coordinate 0.
    origin: int
    # The position after the node's last base, and the node's number of bases.
    stop: int
    length: int


@inline
def sited_node(nodes: NodeRows, node: int, sites: Sites, history: SiteHistory) -> SitedNode:
    start, stop = nodes[node].start, nodes[node + 1].start
    return SitedNode(sites, history, start - sites.shifts[node], stop, stop - start)


@helper
def reset_history(history: SiteHistory) -> None:
    history.counters[0].changes = history.counters[0].repeat_distance = 0
    history.run_lengths[:] = 0


@inline
def remember_change(history: SiteHistory, key: int) -> None:
    history.changes[history.counters[0].changes] = key
    history.counters[0].changes += 1


@inline
def remember_run(history: SiteHistory, coordinate: int, length: int, letter: int) -> None:
    slot = coordinate & (RUN_SLOTS - 1)
    history.run_starts[slot], history.run_lengths[slot] = coordinate, length
    history.run_letters[slot] = letter


@inline
def remembered_run(history: SiteHistory, coordinate: int) -> tuple[int, int]:
    """The length and letter of the last run from a coordinate. The length is 0 if there is none."""
    slot = coordinate & (RUN_SLOTS - 1)
    length = history.run_lengths[slot] if history.run_starts[slot] == coordinate else 0
    return length, history.run_letters[slot]


@helper
def first_site(sites: Sites, number: int, min_key: int) -> int:
    """The index of a list's first key that is `floor` or more, or else the list's end."""
    first, stop = sites.bounds[number], sites.bounds[number + 1]
    if first == stop:
        return stop
    index = last_at_most(sites.keys, first, stop, min_key)
    return index + 1 if sites.keys[index] < min_key else index


@inline
def remaining_class(node: SitedNode, cursor: int) -> int:
    """From 0 to 4, by how much of the node is left."""
    return min(bit_length(16 * (node.stop - cursor) // node.length), 4)


@inline
def change_context(level: int, previous: int, remaining: int) -> int:
    density = int(level >= 4) + int(level >= SPARSE_LEVEL) + int(level >= 9)
    return (
        CHANGE_CONTEXTS + 5 * (0 if previous == NO_PREVIOUS else 3 * density + previous) + remaining
    )


@inline
def change_gap_context(level: int, previous: int, remaining: int) -> int:
    return (
        CHANGE_GAP_CONTEXTS + 5 * (0 if previous == NO_PREVIOUS else (level - 5) >> 1) + remaining
    )


@inline
def change_skip_context(tier: int, previous: int, remaining: int) -> int:
    return CHANGE_SKIP_CONTEXTS + 6 * tier + (5 if previous == NO_PREVIOUS else remaining)


@inline
def next_spacing(spacing: int, gap: int) -> int:
    """A running mean of the bit lengths of the gaps between runs."""
    return min((spacing + bit_length(gap)) >> 1, 11)


@inline
def length_class(length: int) -> int:
    return min(bit_length(length), 6) >> 1


@inline
def run_start_context(previous: int, spacing: int, remaining: int) -> int:
    return (
        RUN_START_CONTEXTS
        + 5 * (0 if previous == NO_PREVIOUS else 4 * previous - 3 + spacing // 3)
        + remaining
    )


@inline
def run_gap_context(last_length: int, spacing: int) -> int:
    return RUN_GAP_CONTEXTS + 4 * length_class(last_length) + spacing // 3


@inline
def run_start_skip_context(tier: int, previous: int, spacing: int) -> int:
    return RUN_START_SKIP_CONTEXTS + 5 * tier + (4 if previous == NO_PREVIOUS else spacing // 3)


@inline
def start_class(way: int, gap: int) -> int:
    """0 to 3 by the gap, then AT_EDGE and the tiers."""
    return min(bit_length(gap), 9) // 3 if way == BY_DISTANCE else way + 2


@inline
def run_end_context(start: int, is_remembered: bool, left: int) -> int:
    return RUN_END_CONTEXTS + 4 * start + 2 * int(is_remembered) + int(left < 256)


@inline
def sited_length_context(start: int, last_length: int) -> int:
    return RUN_LENGTH_CONTEXTS + 4 * min(start, 5) + length_class(last_length)


@inline
def run_end_skip_context(tier: int, start: int) -> int:
    return RUN_END_SKIP_CONTEXTS + 5 * tier + max(start - 4, 0)


@inline
def run_letter_context(last_letter: int, at_edge: bool, length: int) -> int:
    run_kind = 2 if at_edge else int(length == 1)
    return RUN_LETTER_CONTEXTS + 2 * run_kind + int(last_letter == USUAL_LETTER)


@inline
def after_run(way: int) -> int:
    if way == AS_BEFORE:
        return LAST_REPEATED
    return LAST_BY_DISTANCE if way == BY_DISTANCE else LAST_SITE
