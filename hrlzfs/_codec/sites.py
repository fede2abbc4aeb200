"""What the writer and the reader share for coding places that recur among short genomes.

Short genomes of one kind, such as those of a virus, have their substitutions, indels and N runs at
the same few places again and again. A *sited* node has a *shift*: adding it to an offset in the
node gives a *coordinate*, which the node's relatives share. The section's index lists the
coordinates that recur, its *sites*, in *tiers* by how often they do. A block can then name a place
by its tier and by how many of that tier's sites it skips.

A *change* is a substitution, or the end of a copy. Its *key* is coordinate << 2 | XOR, where the
XOR is that of the base with its source, or 0 for the end of a copy. The key of the start or the end
of a rare run is its coordinate.

block_format.py explains the other terms, and "Sited nodes" in docs/format.md has the encoding.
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
# The sites are in 12 lists: a list for each tier of changes, of run starts and of run ends. These
# are the numbers of the first list of each kind.
CHANGES = 0
RUN_STARTS = TIERS
RUN_ENDS = 2 * TIERS
SITE_LISTS = 3 * TIERS
# The shift of a node that isn't sited.
NOT_SITED = -(1 << 60)

# The events that a sited node's copies have besides the usual ones. CHANGE_AT_SITE + tier is a
# site. REPEAT is the same change as one that is a given distance back in the block's history, and
# REPEAT_AGAIN uses the distance of the last repeat.
CHANGE_AT_SITE = 5
REPEAT = CHANGE_AT_SITE + TIERS
REPEAT_AGAIN = CHANGE_AT_SITE + TIERS + 1
# The ways to give a run's start or end. AT_EDGE is a start at the cursor, or an end at the end of
# the node or the block. AT_SITE + tier is a site. AS_BEFORE gives the length and the letter of the
# last run from the same coordinate, and for a start its value means NO_MORE_RUNS.
AS_BEFORE = 0
BY_DISTANCE = 1
AT_EDGE = 2
AT_SITE = 3
# How the previous change of the copy, or the previous run of the node, was given. A variable that
# holds one of these values is named `previous`.
NO_PREVIOUS = 0
LAST_BY_DISTANCE = 1
LAST_SITE = 2
LAST_REPEATED = 3

# The mantissa for the number of sites skipped.
SKIP_MANTISSA = 2
# The *spacing* of a node's rare runs is a running mean of the bit lengths of the gaps between them.
FIRST_SPACING = 6
# Below this level, substitutions are dense enough for their gaps to be coded by codon phase.
SPARSE_LEVEL = 7
USUAL_LETTER = ord("N")
# The size of the hash table of remembered runs.
RUN_SLOTS = 1024


class Sites(NamedTuple):
    """A section's sites, and the shifts that line its nodes up with them."""

    # The shift of each node, or NOT_SITED.
    shifts: Ints
    # List n is keys[bounds[n] : bounds[n + 1]], in ascending order.
    keys: Ints
    bounds: Ints


def no_sites(nodes: int) -> Sites:
    """Return the Sites of a section of this many nodes, none of which is sited."""
    return Sites(
        np.full(nodes, NOT_SITED), np.zeros(0, np.int64), np.zeros(SITE_LISTS + 1, np.int64)
    )


# How many changes the block has had, and how many changes back the last repeat reached.
_COUNTERS = row_type("changes", "repeat_distance")


class SiteHistory(NamedTuple):
    """The changes and the rare runs that the sited nodes of the current block have had."""

    # The keys of the changes, in order.
    changes: Ints
    counters: Annotated[Rows, _COUNTERS]
    # A hash table, by coordinate modulo RUN_SLOTS, of the latest run that started there. A length
    # of 0 marks an empty slot.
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
    """Empty the history, as at the start of a block."""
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
    """Return the length and letter of the latest run from a coordinate. With none, length is 0."""
    slot = coordinate & (RUN_SLOTS - 1)
    length = history.run_lengths[slot] if history.run_starts[slot] == coordinate else 0
    return length, history.run_letters[slot]


@helper
def first_site(sites: Sites, number: int, min_key: int) -> int:
    """Return the index of the first key from `min_key` on in list `number`, or the list's end."""
    first, stop = sites.bounds[number], sites.bounds[number + 1]
    if first == stop:
        return stop
    index = last_at_most(sites.keys, first, stop, min_key)
    return index + 1 if sites.keys[index] < min_key else index


@inline
def remaining_class(node: SitedNode, cursor: int) -> int:
    """Return how much of the node follows `cursor`, from 0 (under 1/16) to 4 (half or more)."""
    return min(bit_length(16 * (node.stop - cursor) // node.length), 4)


@inline
def change_context(level: int, previous: int, remaining: int) -> int:
    """Return the context for the next event of a copy."""
    density = int(level >= 4) + int(level >= SPARSE_LEVEL) + int(level >= 9)
    return (
        CHANGE_CONTEXTS + 5 * (0 if previous == NO_PREVIOUS else 3 * density + previous) + remaining
    )


@inline
def change_gap_context(level: int, previous: int, remaining: int) -> int:
    """Return the context for the gap before a substitution, where the codon phase isn't used."""
    return (
        CHANGE_GAP_CONTEXTS + 5 * (0 if previous == NO_PREVIOUS else (level - 5) >> 1) + remaining
    )


@inline
def change_skip_context(tier: int, previous: int, remaining: int) -> int:
    """Return the context for the number of sites skipped before a change."""
    return CHANGE_SKIP_CONTEXTS + 6 * tier + (5 if previous == NO_PREVIOUS else remaining)


@inline
def next_spacing(spacing: int, gap: int) -> int:
    """Return the spacing of runs after a gap of this many bases."""
    return min((spacing + bit_length(gap)) >> 1, 11)


@inline
def length_class(length: int) -> int:
    """Return the class of a run's length, from 0 to 3."""
    return min(bit_length(length), 6) >> 1


@inline
def run_start_context(previous: int, spacing: int, remaining: int) -> int:
    """Return the context for the way in which a run's start is given."""
    return (
        RUN_START_CONTEXTS
        + 5 * (0 if previous == NO_PREVIOUS else 4 * previous - 3 + spacing // 3)
        + remaining
    )


@inline
def run_gap_context(last_length: int, spacing: int) -> int:
    """Return the context for the gap before a run."""
    return RUN_GAP_CONTEXTS + 4 * length_class(last_length) + spacing // 3


@inline
def run_start_skip_context(tier: int, previous: int, spacing: int) -> int:
    """Return the context for the number of sites skipped before a run's start."""
    return RUN_START_SKIP_CONTEXTS + 5 * tier + (4 if previous == NO_PREVIOUS else spacing // 3)


@inline
def start_class(way: int, gap: int) -> int:
    """Return the class of a run's start, which selects the contexts for its end.

    It is 0 to 3 by the gap if the start was given by distance, 4 for AT_EDGE, and 5 + tier for a
    site.
    """
    return min(bit_length(gap), 9) // 3 if way == BY_DISTANCE else way + 2


@inline
def run_end_context(start_kind: int, is_remembered: bool, bases_left: int) -> int:
    """Return the context for the way in which a run's end is given."""
    return RUN_END_CONTEXTS + 4 * start_kind + 2 * int(is_remembered) + int(bases_left < 256)


@inline
def sited_length_context(start_kind: int, last_length: int) -> int:
    """Return the context for the length of a run."""
    return RUN_LENGTH_CONTEXTS + 4 * min(start_kind, 5) + length_class(last_length)


@inline
def run_end_skip_context(tier: int, start_kind: int) -> int:
    """Return the context for the number of sites skipped before a run's end."""
    return RUN_END_SKIP_CONTEXTS + 5 * tier + max(start_kind - 4, 0)


@inline
def run_letter_context(last_letter: int, at_edge: bool, length: int) -> int:
    """Return the context for a run's letter.

    `at_edge` says that the run touches either end of its node's part of the block.
    """
    run_kind = 2 if at_edge else int(length == 1)
    return RUN_LETTER_CONTEXTS + 2 * run_kind + int(last_letter == USUAL_LETTER)


@inline
def after_run(way: int) -> int:
    """Return the value of `previous` after a run whose end was given in this way."""
    if way == AS_BEFORE:
        return LAST_REPEATED
    return LAST_BY_DISTANCE if way == BY_DISTANCE else LAST_SITE
