"""Groups the witnesses in a locus into anchors: the ways in which a strand may lie along it."""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Ints32, Packed, Rows, Table, row_type
from hrlzfs._kernels.bits import scramble, unsigned, widen
from hrlzfs._kernels.kernel import kernel
from hrlzfs._search.seeds import MARGIN, Seeds, Strands
from hrlzfs._search.witnesses import IN_STRANDS, IN_TEXT, find_witnesses

# A strand's seeds in [first, last] have witnesses. The strand's base 0 would be at `start` in the
# locus if the first of those were extended without gaps, and at `end` if the last were.
ANCHOR = row_type("strand", "seeds", "first", "last", "start", "end")
Anchors = Annotated[Rows, ANCHOR]
_FIRST_RUNS = 1 << 10


class _Runs(NamedTuple):
    """An anchor for each strand and diagonal."""

    rows: Anchors
    # 1 + a row's number, or 0: by hash, and for each strand its latest.
    slots: Ints32
    latest: Ints32


def find_anchors(strands: Strands, tables: list[Seeds], text: Packed, length: int) -> Anchors:
    """For a locus of so many bases, from MARGIN in the text."""
    size = _FIRST_RUNS
    while (runs := _find_runs(strands, tables, text, length, size)) is None:
        size *= 8
    if len(runs) < 2:
        return runs
    runs = runs[np.lexsort((runs["start"], runs["strand"]))]
    _join(strands, runs, np.argsort(-runs["seeds"], kind="stable"))
    return runs[runs["seeds"] > 0]


def _find_runs(
    strands: Strands, tables: list[Seeds], text: Packed, length: int, size: int
) -> Anchors | None:
    """None if there are more than `size`."""
    latest, count = np.zeros(len(strands.rows), np.int32), 0
    runs = _Runs(np.empty(size, ANCHOR), np.zeros(2 * size, np.int32), latest)
    for seeds in tables:
        for witnesses in find_witnesses(
            strands, seeds, text, np.array([[MARGIN, MARGIN + length]])
        ):
            count = _add_to_runs(strands, witnesses, runs, count)
            if count < 0:
                return None
    return runs.rows[:count]


@kernel
def _add_to_runs(strands: Strands, witnesses: Table, runs: _Runs, count: int) -> int:
    """Returns the new number of runs, or -1 if they don't fit."""
    rows, slots = runs.rows, runs.slots
    for row in range(len(witnesses)):
        place, seed = witnesses[row, IN_TEXT] - MARGIN, witnesses[row, IN_STRANDS]
        while seed:
            strand = widen(strands.owners[unsigned(seed >> 5)])
            base = seed - strands.rows[strand].start
            own = widen(runs.latest[strand]) - 1
            if own < 0 or rows[own].start != place - base:
                slot = scramble((strand << 32) + place - base) & (len(slots) - 1)
                own = widen(slots[slot]) - 1
                while own >= 0 and (rows[own].strand != strand or rows[own].start != place - base):
                    slot = (slot + 1) & (len(slots) - 1)
                    own = widen(slots[slot]) - 1
                if own < 0:
                    if count == len(rows):
                        return -1
                    new, own, count = rows[count], count, count + 1
                    new.strand, new.seeds, new.first = strand, 0, base
                    new.start = new.end = place - base
                runs.latest[strand] = slots[slot] = own + 1
            rows[own].seeds += 1
            rows[own].last = base
            seed = widen(strands.twins[unsigned(seed)])
    return count


@kernel
def _join(strands: Strands, runs: Anchors, strongest_first: Ints) -> None:
    """Each run takes in the weaker ones that a hit's gaps could lead to. Those get 0 seeds."""
    for index in strongest_first:
        run = runs[index]
        if run.seeds == 0:
            continue
        diagonal, slack = run.start, strands.rows[run.strand].slack
        for step in (-1, 1):
            at = index + step
            while 0 <= at < len(runs) and runs[at].strand == run.strand:
                other = runs[at]
                if abs(other.start - diagonal) > slack or other.seeds > run.seeds:
                    break
                if other.seeds and other.first < run.first:
                    run.first, run.start = other.first, other.start
                if other.seeds and other.last > run.last:
                    run.last, run.end = other.last, other.end
                other.seeds = 0
                at += step
