"""Groups the seed hits in a locus into chains, each a place where a query strand may align."""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Ints32, Packed, Rows, Table, row_type
from hrlzfs._kernels.bits import scramble, unsigned, widen
from hrlzfs._kernels.kernel import kernel
from hrlzfs._search.seed_hits import IN_STRANDS, IN_TEXT, find_seed_hits
from hrlzfs._search.seeds import MARGIN, QueryStrands, SeedTable

# A chain has `seeds` seed hits, from base `first` to base `last` of its strand. The strand's base 0
# would be at `start` in the locus if the first were extended without gaps, and at `end` if the last
# were.
CHAIN = row_type("strand", "seeds", "first", "last", "start", "end")
Chains = Annotated[Rows, CHAIN]
_FIRST_ROWS = 1 << 10


class _Diagonals(NamedTuple):
    """A hash table with one chain for each strand and diagonal that has a seed hit."""

    rows: Chains
    # 1 + a row's number, or 0: by hash, and for each strand its latest.
    slots: Ints32
    latest: Ints32


def find_chains(
    strands: QueryStrands, tables: list[SeedTable], text: Packed, length: int
) -> Chains:
    """The chains in a locus of `length` bases, which starts at MARGIN in `text`."""
    size = _FIRST_ROWS
    while (runs := _group_by_diagonal(strands, tables, text, length, size)) is None:
        size *= 8
    if len(runs) < 2:
        return runs
    runs = runs[np.lexsort((runs["start"], runs["strand"]))]
    _join(strands, runs, np.argsort(-runs["seeds"], kind="stable"))
    return runs[runs["seeds"] > 0]


def _group_by_diagonal(
    strands: QueryStrands, tables: list[SeedTable], text: Packed, length: int, size: int
) -> Chains | None:
    """A chain for each strand and diagonal with seed hits, or None if there are over `size`."""
    latest, count = np.zeros(len(strands.rows), np.int32), 0
    runs = _Diagonals(np.empty(size, CHAIN), np.zeros(2 * size, np.int32), latest)
    for seeds in tables:
        for seed_hits in find_seed_hits(
            strands, seeds, text, np.array([[MARGIN, MARGIN + length]])
        ):
            count = _add_seed_hits(strands, seed_hits, runs, count)
            if count < 0:
                return None
    return runs.rows[:count]


@kernel
def _add_seed_hits(strands: QueryStrands, seed_hits: Table, runs: _Diagonals, count: int) -> int:
    """Add seed hits to their diagonals. Returns the new number of rows, or -1 if too many."""
    rows, slots = runs.rows, runs.slots
    for row in range(len(seed_hits)):
        position, seed = seed_hits[row, IN_TEXT] - MARGIN, seed_hits[row, IN_STRANDS]
        while seed:
            strand = widen(strands.owners[unsigned(seed >> 5)])
            base = seed - strands.rows[strand].start
            own = widen(runs.latest[strand]) - 1
            if own < 0 or rows[own].start != position - base:
                slot = scramble((strand << 32) + position - base) & (len(slots) - 1)
                own = widen(slots[slot]) - 1
                while own >= 0 and (
                    rows[own].strand != strand or rows[own].start != position - base
                ):
                    slot = (slot + 1) & (len(slots) - 1)
                    own = widen(slots[slot]) - 1
                if own < 0:
                    if count == len(rows):
                        return -1
                    new, own, count = rows[count], count, count + 1
                    new.strand, new.seeds, new.first = strand, 0, base
                    new.start = new.end = position - base
                runs.latest[strand] = slots[slot] = own + 1
            rows[own].seeds += 1
            rows[own].last = base
            seed = widen(strands.twins[unsigned(seed)])
    return count


@kernel
def _join(strands: QueryStrands, runs: Chains, strongest_first: Ints) -> None:
    """Merge into each chain the weaker ones that a hit's gaps could lead to. They get 0 seeds."""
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
