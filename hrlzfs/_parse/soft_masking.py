"""Decides how each node's lower case is stored.

Soft-masking follows the sequence, so a node can inherit it through its copies and store only
the runs that differ, its *flips*. A node takes whichever of that and its own runs is fewer.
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
    """UPPER, LOWER or MIXED for each node, given runs that don't cross nodes.

    The runs of a stored one are its case plane, which a LOWER node wouldn't have.
    """
    covered = offsets(lower[:, STOP] - lower[:, START])
    first, stop = (lower[:, START].searchsorted(nodes[:, column]) for column in (START, STOP))
    count = covered[stop] - covered[first]
    is_lower = (count == nodes[:, STOP] - nodes[:, START]) & (np.arange(len(nodes)) >= first_new)
    return np.select([count == 0, is_lower], [UPPER, LOWER], MIXED)


def find_flips(lower: Table, nodes: Table, kinds: Ints, first_own: int, copies: Table) -> Ints:
    """The flips of the nodes from `first_own` on. Marks those that inherit in `kinds`."""
    if not (kinds[first_own:] == MIXED).any():
        return np.zeros((0, 3), np.int64)
    mixed = nodes[kinds == MIXED]
    first, stop = (lower[:, START].searchsorted(mixed[:, column]) for column in (START, STOP))
    runs, words = lower[ranges(first, stop - first)], int(nodes[-1, STOP]) // 32 + 4
    # A few such nodes among many shouldn't cost the memory of all.
    few = (mixed[:, STOP] - mixed[:, START]).sum() < nodes[-1, STOP] // 4
    plane, flipped = (scratch(words) if few else np.zeros(words, np.int64) for _ in range(2))
    _paint(plane, runs)
    _paint(flipped, runs)
    _inherit(plane, flipped, nodes[first_own:], kinds[first_own:], copies)
    edges = np.flatnonzero(np.diff(kinds[first_own:] >= MIXED, prepend=False, append=False))
    bounds = np.append(nodes[first_own:, START], nodes[-1, STOP])[edges].reshape(-1, 2)
    return np.concatenate(
        [lower_case_runs(flipped, start, stop) for start, stop in bounds.tolist()]
    )


def lower_case_runs(plane: Packed, start: int, stop: int) -> Ints:
    """The runs of lower case in part of a case plane."""
    runs = np.ones((_count_runs(plane, start, stop), 3), np.int64)
    _list_runs(plane, start, stop, runs)
    return runs


@kernel
def _paint(plane: Packed, runs: Table) -> None:
    for run in runs:
        xor_fill(plane, run[START], run[STOP], LOW_BITS)


@kernel
def _inherit(plane: Packed, flipped: Packed, nodes: Table, kinds: Ints, copies: Table) -> None:
    for node in range(len(nodes)):
        if kinds[node] == MIXED:
            start, stop = nodes[node, START], nodes[node, STOP]
            own = copies[first_ending_after(copies, start) : first_ending_after(copies, stop)]
            _xor_sources(plane, flipped, own)
            if _count_runs(flipped, start, stop) < _count_runs(plane, start, stop):
                kinds[node] = INHERITED
            else:
                _xor_sources(plane, flipped, own)


@helper
def _xor_sources(plane: Packed, flipped: Packed, copies: Table) -> None:
    for copy in copies:
        if copy[VALUE] != BLANK:
            xor_copy(flipped, copy[START], copy[STOP], plane, copy[VALUE])


@inline
def _edges(plane: Packed, at: int, stop: int, inside: int) -> tuple[int, int]:
    """Where case changes in up to 32 bases, and whether the last of 32 is lower."""
    lower = base_parities(word_at(plane, at))
    return first_bases(lower ^ (lower << 2 | inside), min(32, stop - at)), lower >> 62


@kernel
def _count_runs(plane: Packed, start: int, stop: int) -> int:
    edges = inside = 0
    for at in range(start, stop, 32):
        changes, inside = _edges(plane, at, stop, inside)
        edges += count_ones(changes)
    return (edges + 1) >> 1


@kernel
def _list_runs(plane: Packed, start: int, stop: int, runs: Table) -> None:
    edges = inside = 0
    for at in range(start, stop, 32):
        changes, inside = _edges(plane, at, stop, inside)
        while changes:
            runs[edges >> 1, STOP if edges & 1 else START] = at + (trailing_zeros(changes) >> 1)
            changes &= changes - 1
            edges += 1
    if edges & 1:
        runs[edges >> 1, STOP] = stop
