"""Decides how each node's lower case is stored.

A node that is all in one case needs only its *kind*, UPPER or LOWER. Any other node stores runs,
its *flips*. In a MIXED node the flips are simply its runs of lower case. But soft-masking follows
the sequence, so an INHERITED node takes the case of its copies' sources, and its flips are only
the runs where that is wrong. Each node takes whichever of the two kinds has fewer flips.

A *case plane* holds the case of every position, packed like bases. A position is in lower case if
its two bits differ. Complementing doesn't change that, so the routines that copy bases, from either
strand, copy case as well. The nodes of kind UPPER and LOWER are zeros in the plane.
"""

import numpy as np

from hrlzfs._codec.block_format import INHERITED, LOWER, MIXED, UPPER
from hrlzfs._kernels.arrays import Ints, Packed, Table, offsets, ranges, scratch
from hrlzfs._kernels.bits import count_ones, trailing_zeros
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import (
    BLANK,
    LOW_BITS,
    START,
    STOP,
    VALUE,
    base_parities,
    first_bases,
    first_ending_after,
    word_at,
    xor_copy,
    xor_fill,
)


def case_kinds(lower: Table, nodes: Table, first_new: int) -> Ints:
    """Return UPPER, LOWER or MIXED for each node, given runs of lower case that don't cross nodes.

    The nodes before `first_new` are already in the archive, and their runs were decoded from its
    case plane. They are never called LOWER here, as that would make them zeros in the plane.
    """
    lower_before = offsets(lower[:, STOP] - lower[:, START])
    first_runs, stop_runs = _runs_of_nodes(lower, nodes)
    counts = lower_before[stop_runs] - lower_before[first_runs]
    is_lower = (counts == nodes[:, STOP] - nodes[:, START]) & (np.arange(len(nodes)) >= first_new)
    return np.select([counts == 0, is_lower], [UPPER, LOWER], MIXED)


def find_flips(lower: Table, nodes: Table, kinds: Ints, first_own: int, copies: Table) -> Ints:
    """Return the flips of the nodes from `first_own` on, as a table of runs.

    `copies` has those nodes' copies, sorted. In `kinds`, MIXED is changed to INHERITED for each
    node that gains by it.
    """
    if not (kinds[first_own:] == MIXED).any():
        return np.zeros((0, 3), np.int64)
    mixed = nodes[kinds == MIXED]
    first_runs, stop_runs = _runs_of_nodes(lower, mixed)
    runs = lower[ranges(first_runs, stop_runs - first_runs)]
    total_bases = int(nodes[-1, STOP])
    words = total_bases // 32 + 4
    # With only a few mixed nodes among many, the planes take memory only where they are touched.
    if (mixed[:, STOP] - mixed[:, START]).sum() < total_bases // 4:
        plane, flips = scratch(words), scratch(words)
    else:
        plane, flips = np.zeros(words, np.int64), np.zeros(words, np.int64)
    _set_lower(plane, runs)
    _set_lower(flips, runs)
    _inherit_where_shorter(plane, flips, nodes[first_own:], kinds[first_own:], copies)
    # Consecutive nodes that have flips are listed in one go.
    edges = np.flatnonzero(np.diff(kinds[first_own:] >= MIXED, prepend=False, append=False))
    bounds = np.append(nodes[first_own:, START], total_bases)[edges].reshape(-1, 2)
    return np.concatenate([lower_case_runs(flips, start, stop) for start, stop in bounds.tolist()])


def lower_case_runs(plane: Packed, start: int, stop: int) -> Ints:
    """The runs of lower case in [start, stop) of a case plane, as rows of start, stop and 1."""
    runs = np.ones((_count_runs(plane, start, stop), 3), np.int64)
    _list_runs(plane, start, stop, runs)
    return runs


def _runs_of_nodes(runs: Table, nodes: Table) -> tuple[Ints, Ints]:
    """For each node, the row of its first run, and the row after its last."""
    return runs[:, START].searchsorted(nodes[:, START]), runs[:, START].searchsorted(nodes[:, STOP])


@kernel
def _set_lower(plane: Packed, runs: Table) -> None:
    """Mark runs as lower case in a plane of zeros."""
    for run in runs:
        xor_fill(plane, run[START], run[STOP], LOW_BITS)


@kernel
def _inherit_where_shorter(
    plane: Packed, flips: Packed, nodes: Table, kinds: Ints, copies: Table
) -> None:
    """Make each MIXED node INHERITED if that leaves it fewer flips.

    `flips` starts equal to the case plane, and ends as a plane of every node's flips.
    """
    for node in range(len(nodes)):
        if kinds[node] == MIXED:
            start, stop = nodes[node, START], nodes[node, STOP]
            own = copies[first_ending_after(copies, start) : first_ending_after(copies, stop)]
            _xor_case_of_sources(plane, flips, own)
            if _count_runs(flips, start, stop) < _count_runs(plane, start, stop):
                kinds[node] = INHERITED
            else:
                # A second XOR undoes the first.
                _xor_case_of_sources(plane, flips, own)


@helper
def _xor_case_of_sources(plane: Packed, flips: Packed, copies: Table) -> None:
    for copy in copies:
        if copy[VALUE] != BLANK:
            xor_copy(flips, copy[START], copy[STOP], plane, copy[VALUE])


@inline
def _case_changes(plane: Packed, at: int, stop: int, was_lower: int) -> tuple[int, int]:
    """Find where case changes among up to 32 positions from `at` and before `stop`.

    `was_lower` is 1 if the position before `at` is in lower case. Returns a mask in which bit 2i is
    set if case changes at `at + i`, and the value of `was_lower` for the next 32 positions.
    """
    lower = base_parities(word_at(plane, at))
    return first_bases(lower ^ (lower << 2 | was_lower), min(32, stop - at)), lower >> 62


@kernel
def _count_runs(plane: Packed, start: int, stop: int) -> int:
    """The number of runs of lower case in [start, stop)."""
    edges = was_lower = 0
    for at in range(start, stop, 32):
        changes, was_lower = _case_changes(plane, at, stop, was_lower)
        edges += count_ones(changes)
    return (edges + 1) >> 1


@kernel
def _list_runs(plane: Packed, start: int, stop: int, runs: Table) -> None:
    """Write the start and stop of each run of lower case in [start, stop) to `runs`."""
    edges = was_lower = 0
    for at in range(start, stop, 32):
        changes, was_lower = _case_changes(plane, at, stop, was_lower)
        while changes:
            runs[edges >> 1, STOP if edges & 1 else START] = at + (trailing_zeros(changes) >> 1)
            changes &= changes - 1
            edges += 1
    if edges & 1:
        runs[edges >> 1, STOP] = stop
