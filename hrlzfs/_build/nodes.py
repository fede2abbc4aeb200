"""Decides what the tree's nodes are, and sketches them.

A node is usually a file. But a file whose records repeat each other, such as a multi-FASTA of
virus genomes, is cut at its records, so that those are parsed against each other.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._build.executor import Executor, TaskResources
from hrlzfs._build.packed_genomes import PackedGenomes, SelectedRanges
from hrlzfs._kernels.arrays import Ints, Table, distinct, group_bounds, offsets, ranges
from hrlzfs._kernels.kernel import kernel
from hrlzfs._tree.sketch import BASES_PER_ANCHOR, Sketches, concatenate_sketches, sketch

_TASK_BASES = 1 << 24
# A shorter record shares a node with the following ones.
_SHORTEST_NODE = 1000
# A file is cut if it has fewer distinct k-mers than this part of what its length would give.
_DISTINCT_SHARE = 0.4
STORED = -1


class BuildNodes(NamedTuple):
    """In the pool's order, which they cover without gaps."""

    # The index of each one's file, or STORED for an excerpt of the archive.
    files: Ints
    bounds: Ints
    alphabets: Ints
    # Where in the pool a record or a node ends.
    piece_ends: Ints

    @property
    def lengths(self) -> Ints:
        return np.diff(self.bounds)

    def followed_by(self, later: "BuildNodes") -> "BuildNodes":
        end = self.bounds[-1]
        moved = later._replace(bounds=later.bounds[1:] + end, piece_ends=later.piece_ends + end)
        return (
            BuildNodes(*map(np.concatenate, zip(self, moved, strict=True)))
            if len(self.files)
            else later
        )


class _SketchTask(NamedTuple):
    selection: SelectedRanges
    lengths: Ints
    levels: Ints


def make_nodes(parts: Table, record_ends: Ints) -> BuildNodes:
    """`parts` has rows of file, bases and alphabet."""
    bounds = offsets(parts[:, 1])
    piece_ends = distinct(np.concatenate([record_ends, bounds]))[1:]
    return BuildNodes(parts[:, 0].copy(), bounds, parts[:, 2].copy(), piece_ends)


def sketch_nodes(
    pool: PackedGenomes, nodes: BuildNodes, levels: Ints, executor: Executor
) -> Sketches:
    # A long node goes in slices, which bounds a task's memory and lets the cores share it.
    counts = np.maximum(-(-nodes.lengths // _TASK_BASES), 1)
    owners = np.repeat(np.arange(len(counts)), counts)
    starts = nodes.bounds[owners] + _TASK_BASES * ranges(np.zeros_like(counts), counts)
    lengths = np.diff(starts, append=nodes.bounds[-1])
    tasks = []
    for first, stop in group_bounds(lengths, _TASK_BASES):
        selection = pool.select(starts[first : first + 1], lengths[first:stop].sum(keepdims=True))
        tasks.append(_SketchTask(selection, lengths[first:stop], levels[owners[first:stop]]))
    keys, sizes, _ = concatenate_sketches(executor.run_light(_sketch_task, tasks))
    return Sketches(keys, np.add.reduceat(sizes, offsets(counts)[:-1]), levels)


def _sketch_task(task: _SketchTask, worker: TaskResources) -> Sketches:
    bases = task.selection.load()
    worker.advance(task.selection.length)
    return sketch(bases.packed, bases.rare, task.lengths, task.levels)


def cut_repetitive(nodes: BuildNodes, sketches: Sketches) -> BuildNodes | None:
    """The nodes with the self-repeating ones cut at their records, or None if there are none."""
    piece_bounds = nodes.piece_ends.searchsorted(nodes.bounds, "right")
    key_bounds, lengths = offsets(sketches.sizes), nodes.lengths
    candidates = (np.diff(piece_bounds) > 1) & (lengths > 2 * _SHORTEST_NODE)
    cuts = []
    for node in np.flatnonzero(candidates).tolist():
        keys = np.sort(sketches.keys[key_bounds[node] : key_bounds[node + 1]])
        # A file of few distinct k-mers may by chance have none sampled, so the count is no guide.
        expected = max(len(keys), (lengths[node] >> sketches.levels[node]) / BASES_PER_ANCHOR / 4)
        if np.count_nonzero(np.diff(keys)) + 1 < _DISTINCT_SHARE * expected:
            ends = nodes.piece_ends[piece_bounds[node] : piece_bounds[node + 1] - 1].copy()
            cuts.append(ends[: _space_out(ends, nodes.bounds[node])])
    if not sum(map(len, cuts)):
        return None
    new_starts = np.concatenate(cuts)
    owners = nodes.bounds.searchsorted(new_starts, "right") - 1
    order = np.sort(np.concatenate([np.arange(len(lengths)), owners]))
    bounds = np.sort(np.concatenate([nodes.bounds, new_starts]))
    return BuildNodes(nodes.files[order], bounds, nodes.alphabets[order], nodes.piece_ends)


@kernel
def _space_out(ends: Ints, start: int) -> int:
    """Keep the ends that leave no node too short. Returns how many."""
    kept = 0
    for end in ends:
        if end - start >= _SHORTEST_NODE:
            ends[kept] = start = end
            kept += 1
    return kept
