"""All genomes' packed bases in the order they were read, in memory or in the workspace."""

import threading
from typing import NamedTuple

import numpy as np

from hrlzfs._build.spill_store import PackedBatch
from hrlzfs._fasta.letters import Bases
from hrlzfs._kernels.arrays import Ints, Packed, Table, new_packed, offsets, ranges
from hrlzfs._kernels.kernel import inline, kernel
from hrlzfs._kernels.packed import START, STOP, VALUE, xor_copy
from hrlzfs._kernels.threads import Threads

_NO_RUNS = np.zeros((0, 3), np.int64)


class SelectedRanges(NamedTuple):
    """Ranges of the pool, to be laid end to end. It names only the batches that it needs."""

    length: int
    # Per batch, rows of: start and stop in the result, and start in the batch.
    parts: list[tuple[PackedBatch, Ints]]

    def load(self, threads: Threads | None = None) -> Bases:
        packed, lock = new_packed(self.length), threading.Lock()

        def place(part: tuple[PackedBatch, Table]) -> tuple[Table, Table]:
            bases, rows = part[0].load(), part[1]
            _copy_whole_words(packed, bases.packed, rows)
            with lock:
                _copy_ends(packed, bases.packed, rows)
            return _move_runs(bases.rare, rows), _move_runs(bases.lower, rows)

        moved = threads.map(place, self.parts) if threads else map(place, self.parts)
        rare, lower = zip((_NO_RUNS, _NO_RUNS), *moved, strict=True)
        return Bases(packed, sort_rows(np.concatenate(rare)), sort_rows(np.concatenate(lower)))


class PackedGenomes:
    def __init__(self, batches: list[PackedBatch]) -> None:
        self._batches = [batch for batch in batches if batch.length]
        self._bounds = offsets([batch.length for batch in self._batches])

    def select(self, starts: Ints, lengths: Ints) -> SelectedRanges:
        places = offsets(lengths)
        first = self._bounds.searchsorted(starts, "right") - 1
        counts = np.where(lengths > 0, self._bounds.searchsorted(starts + lengths) - first, 0)
        owners, batches = np.repeat(np.arange(len(starts)), counts), ranges(first, counts)
        low = np.maximum(starts[owners], self._bounds[batches])
        high = np.minimum((starts + lengths)[owners], self._bounds[batches + 1])
        shift = places[owners] - starts[owners]
        rows = np.stack([low + shift, high + shift, low - self._bounds[batches]], axis=1)
        order = np.argsort(batches, kind="stable")
        used, cuts = np.unique(batches[order], return_index=True)
        groups = np.split(rows[order], cuts[1:]) if len(used) else []
        parts = [(self._batches[batch], group) for batch, group in zip(used, groups, strict=True)]
        return SelectedRanges(int(places[-1]), parts)

    def runs_between(self, bounds: Ints) -> tuple[Ints, Ints]:
        """How many rare and how many lower-case runs start between each two bounds."""
        counts = np.zeros((2, len(bounds) - 1), np.int64)
        for batch, start in zip(self._batches, self._bounds, strict=False):
            first, stop = bounds.searchsorted([start, start + batch.length - 1], "right")
            for own, runs in zip(counts, batch.load()[1:], strict=True):
                cuts = runs[:, START].searchsorted(bounds[first - 1 : stop + 1] - start)
                own[first - 1 : stop] += np.diff(cuts)
        return counts[0], counts[1]


def sort_rows(rows: Table) -> Ints:
    return rows[np.argsort(rows[:, START], kind="stable")]


@kernel
def _copy_whole_words(packed: Packed, batch: Packed, rows: Table) -> None:
    """No other thread writes to these."""
    for row in rows:
        first, last, diagonal = _inner_words(row)
        # Writing first spares a fresh page the fault that a read would add.
        packed[first >> 5 : last >> 5] = 0
        xor_copy(packed, first, last, batch, diagonal)


@kernel
def _copy_ends(packed: Packed, batch: Packed, rows: Table) -> None:
    for row in rows:
        first, last, diagonal = _inner_words(row)
        xor_copy(packed, row[START], first, batch, diagonal)
        xor_copy(packed, last, row[STOP], batch, diagonal)


@inline
def _inner_words(row: Ints) -> tuple[int, int, int]:
    first = min((row[START] + 31) & -32, row[STOP])
    return first, max(first, row[STOP] & -32), 2 * (row[VALUE] - row[START])


def _move_runs(runs: Table, rows: Table) -> Ints:
    if len(runs) == 0:
        return _NO_RUNS
    low = rows[:, VALUE]
    high = low + rows[:, STOP] - rows[:, START]
    first = runs[:, STOP].searchsorted(low, "right")
    counts = runs[:, START].searchsorted(high) - first
    moved, owners = runs[ranges(first, counts)], np.repeat(np.arange(len(rows)), counts)
    shift = (rows[:, START] - low)[owners]
    moved[:, START] = np.maximum(moved[:, START], low[owners]) + shift
    moved[:, STOP] = np.minimum(moved[:, STOP], high[owners]) + shift
    return moved
