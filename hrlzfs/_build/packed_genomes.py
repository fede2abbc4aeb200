"""All the bases that a build has read, as one long sequence from which ranges can be selected.

The bases lie in batches, at two bits each, in the order in which they were read. Each batch is in
memory or on disk. A task gets only a `SelectedRanges`, which refers to the batches that the task
needs, and loads it on the machine where it runs.
"""

import threading
from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._build.spill_store import PackedBatch
from hrlzfs._fasta.letters import Bases
from hrlzfs._kernels.arrays import Ints, Packed, Rows, Table, new_packed, offsets, ranges, row_type
from hrlzfs._kernels.kernel import inline, kernel
from hrlzfs._kernels.packed import START, STOP, xor_copy
from hrlzfs._kernels.threads import Threads

# Bases [start, stop) of a loaded selection come from a batch, where they begin at `batch_start`.
_RANGE = row_type("start", "stop", "batch_start")
_Ranges = Annotated[Rows, _RANGE]
_NO_RUNS = np.zeros((0, 3), np.int64)


class SelectedRanges(NamedTuple):
    """Some ranges of a `PackedGenomes`, which `load` lays end to end."""

    # The total, in bases.
    length: int
    # Each batch that is needed, with the ranges to take from it.
    batches: list[tuple[PackedBatch, _Ranges]]

    def load(self, threads: Threads | None = None) -> Bases:
        """Copy the ranges into a new array. With `threads`, batches are copied in parallel."""
        packed = new_packed(self.length)
        lock = threading.Lock()

        def copy_from(batch_and_ranges: tuple[PackedBatch, _Ranges]) -> tuple[Table, Table]:
            batch, rows = batch_and_ranges
            bases = batch.load()
            _copy_whole_words(packed, bases.packed, rows)
            with lock:
                _copy_partial_words(packed, bases.packed, rows)
            return _select_runs(bases.rare, rows), _select_runs(bases.lower, rows)

        runs = threads.map(copy_from, self.batches) if threads else map(copy_from, self.batches)
        rare, lower = zip((_NO_RUNS, _NO_RUNS), *runs, strict=True)
        return Bases(packed, sort_rows(np.concatenate(rare)), sort_rows(np.concatenate(lower)))


class PackedGenomes:
    """Batches of bases, laid end to end. Positions count bases from the start of the first."""

    def __init__(self, batches: list[PackedBatch]) -> None:
        self._batches = [batch for batch in batches if batch.length]
        self._bounds = offsets([batch.length for batch in self._batches])

    def select(self, starts: Ints, lengths: Ints) -> SelectedRanges:
        """Describe the ranges with these starts and lengths, without loading any bases."""
        stops, result_bounds = starts + lengths, offsets(lengths)
        first_batches = self._bounds.searchsorted(starts, "right") - 1
        batch_counts = np.where(lengths > 0, self._bounds.searchsorted(stops) - first_batches, 0)

        # There is a row for each overlap of a range with a batch.
        range_of_row = np.repeat(np.arange(len(starts)), batch_counts)
        batch_of_row = ranges(first_batches, batch_counts)
        low = np.maximum(starts[range_of_row], self._bounds[batch_of_row])
        high = np.minimum(stops[range_of_row], self._bounds[batch_of_row + 1])
        shift = result_bounds[range_of_row] - starts[range_of_row]
        rows = np.empty(len(low), _RANGE)
        rows["start"] = low + shift
        rows["stop"] = high + shift
        rows["batch_start"] = low - self._bounds[batch_of_row]

        by_batch = np.argsort(batch_of_row, kind="stable")
        used, first_rows = np.unique(batch_of_row[by_batch], return_index=True)
        groups = np.split(rows[by_batch], first_rows[1:]) if len(used) else []
        batches = [(self._batches[batch], group) for batch, group in zip(used, groups, strict=True)]
        return SelectedRanges(int(result_bounds[-1]), batches)

    def count_runs(self, bounds: Ints) -> tuple[Ints, Ints]:
        """Count the runs that start between each two neighbouring positions of `bounds`.

        Returns the counts for runs of rare letters, such as N, and those for runs of lower case.
        """
        rare_counts, lower_counts = np.zeros((2, len(bounds) - 1), np.int64)
        for batch, start in zip(self._batches, self._bounds, strict=False):
            first, stop = bounds.searchsorted([start, start + batch.length - 1], "right")
            bases = batch.load()
            for counts, runs in (rare_counts, bases.rare), (lower_counts, bases.lower):
                runs_before = runs[:, START].searchsorted(bounds[first - 1 : stop + 1] - start)
                counts[first - 1 : stop] += np.diff(runs_before)
        return rare_counts, lower_counts


def sort_rows(rows: Table) -> Ints:
    """Return a table of runs or of copies, sorted by their starts."""
    return rows[np.argsort(rows[:, START], kind="stable")]


@kernel
def _copy_whole_words(packed: Packed, batch: Packed, rows: _Ranges) -> None:
    """Copy the bases that fill whole words of `packed`. No other thread writes to those words."""
    for index in range(len(rows)):
        row = rows[index]
        first, last = _whole_word_bounds(row.start, row.stop)
        # Writing first spares a fresh page the extra fault that reading it first would cause.
        packed[first >> 5 : last >> 5] = 0
        xor_copy(packed, first, last, batch, 2 * (row.batch_start - row.start))


@kernel
def _copy_partial_words(packed: Packed, batch: Packed, rows: _Ranges) -> None:
    """Copy the bases at both ends of each range, which must still be zeros in `packed`.

    They share their words with other ranges, so the caller must hold a lock.
    """
    for index in range(len(rows)):
        row = rows[index]
        first, last = _whole_word_bounds(row.start, row.stop)
        diagonal = 2 * (row.batch_start - row.start)
        xor_copy(packed, row.start, first, batch, diagonal)
        xor_copy(packed, last, row.stop, batch, diagonal)


@inline
def _whole_word_bounds(start: int, stop: int) -> tuple[int, int]:
    """The range of positions within [start, stop) that fills whole words of 32 bases."""
    first = min((start + 31) & -32, stop)
    return first, max(first, stop & -32)


def _select_runs(runs: Table, rows: _Ranges) -> Ints:
    """Clip a batch's runs to the selected ranges, and move them to the selection's positions."""
    if len(runs) == 0:
        return _NO_RUNS
    low = rows["batch_start"]
    high = low + rows["stop"] - rows["start"]
    first = runs[:, STOP].searchsorted(low, "right")
    counts = runs[:, START].searchsorted(high) - first
    selected = runs[ranges(first, counts)]
    row_of_run = np.repeat(np.arange(len(rows)), counts)
    shift = (rows["start"] - low)[row_of_run]
    selected[:, START] = np.maximum(selected[:, START], low[row_of_run]) + shift
    selected[:, STOP] = np.minimum(selected[:, STOP], high[row_of_run]) + shift
    return selected
