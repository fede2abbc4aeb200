"""Divides the genomes that have been read into the nodes of the tree, and sketches the nodes.

A node is usually a whole file. A file that changes between nucleotides and protein has a node for
each change. A file whose records repeat each other, such as a multi-FASTA of virus genomes, is
split at its records, so that those can be parsed against each other.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._build.executor import Executor, TaskResources
from hrlzfs._build.input_contents import AlphabetRuns
from hrlzfs._build.packed_genomes import PackedGenomes, SelectedRanges
from hrlzfs._kernels.arrays import Ints, distinct, group_bounds, offsets, ranges
from hrlzfs._kernels.kernel import kernel
from hrlzfs._tree.sketch import BASES_PER_ANCHOR, Sketches, concatenate_sketches, sketch

# In `BuildNodes.files`: the node was decoded from the archive that `add` extends.
NO_INPUT_FILE = -1

# One task sketches about this many bases.
_TASK_BASES = 1 << 24
# When a file is split, a record with fewer bases shares a node with the records after it.
_MIN_NODE_BASES = 1000
# A file is split if it has less than this share of the distinct k-mers that its length suggests.
_MIN_DISTINCT_SHARE = 0.4


class BuildNodes(NamedTuple):
    """The nodes of a build, in the order of a `PackedGenomes`, which they cover without gaps."""

    # For each node, the index of its file in `InputContents.genome_files`, or NO_INPUT_FILE.
    files: Ints
    # Node n has the positions [bounds[n], bounds[n + 1]).
    bounds: Ints
    alphabets: Ints
    # The sorted positions at which a record or a node ends. A *piece* lies between two of them.
    piece_ends: Ints

    @property
    def lengths(self) -> Ints:
        return np.diff(self.bounds)

    def followed_by(self, later: "BuildNodes") -> "BuildNodes":
        """Return these nodes and then `later`, whose positions move up to make room."""
        if len(self.files) == 0:
            return later
        end = self.bounds[-1]
        return BuildNodes(
            files=np.concatenate([self.files, later.files]),
            bounds=np.concatenate([self.bounds, later.bounds[1:] + end]),
            alphabets=np.concatenate([self.alphabets, later.alphabets]),
            piece_ends=np.concatenate([self.piece_ends, later.piece_ends + end]),
        )


class _SketchTask(NamedTuple):
    """Consecutive nodes or slices of nodes, with the length and the sampling level of each."""

    selection: SelectedRanges
    lengths: Ints
    levels: Ints


def make_nodes(alphabet_runs: AlphabetRuns, record_ends: Ints) -> BuildNodes:
    """Make a node of each run of a file's records that have one alphabet."""
    bounds = offsets(alphabet_runs["bases"])
    return BuildNodes(
        files=alphabet_runs["file"].copy(),
        bounds=bounds,
        alphabets=alphabet_runs["alphabet"].copy(),
        piece_ends=distinct(np.concatenate([record_ends, bounds]))[1:],
    )


def sketch_nodes(
    genomes: PackedGenomes, nodes: BuildNodes, levels: Ints, executor: Executor
) -> Sketches:
    """Sketch every node. Each step up in a node's level halves the share of k-mers sampled."""
    # A long node is sketched in slices, which bounds a task's memory and lets the cores share it.
    slice_counts = np.maximum(-(-nodes.lengths // _TASK_BASES), 1)
    node_of_slice = np.repeat(np.arange(len(slice_counts)), slice_counts)
    rank_in_node = ranges(np.zeros_like(slice_counts), slice_counts)
    starts = nodes.bounds[node_of_slice] + _TASK_BASES * rank_in_node
    lengths = np.diff(starts, append=nodes.bounds[-1])
    tasks = []
    for first, stop in group_bounds(lengths, _TASK_BASES):
        total = lengths[first:stop].sum(keepdims=True)
        selection = genomes.select(starts[first : first + 1], total)
        tasks.append(_SketchTask(selection, lengths[first:stop], levels[node_of_slice[first:stop]]))
    slices = concatenate_sketches(executor.run_light(_sketch_task, tasks))
    return Sketches(slices.keys, np.add.reduceat(slices.sizes, offsets(slice_counts)[:-1]), levels)


def _sketch_task(task: _SketchTask, resources: TaskResources) -> Sketches:
    bases = task.selection.load()
    resources.advance(task.selection.length)
    return sketch(bases.packed, bases.rare, task.lengths, task.levels)


def split_repetitive_nodes(nodes: BuildNodes, sketches: Sketches) -> BuildNodes | None:
    """Split at its records each node whose sketch shows that it mostly repeats itself.

    Returns all nodes after the splitting, or None if no node was split.
    """
    piece_bounds = nodes.piece_ends.searchsorted(nodes.bounds, "right")
    key_bounds, lengths = offsets(sketches.sizes), nodes.lengths
    can_split = (np.diff(piece_bounds) > 1) & (lengths > 2 * _MIN_NODE_BASES)
    cuts = []
    for node in np.flatnonzero(can_split).tolist():
        keys = np.sort(sketches.keys[key_bounds[node] : key_bounds[node + 1]])
        # A file of few distinct k-mers may by chance have hardly any sampled, so the number of
        # keys alone is no guide to how many there should be.
        expected = max(len(keys), (lengths[node] >> sketches.levels[node]) / BASES_PER_ANCHOR / 4)
        distinct_keys = np.count_nonzero(np.diff(keys)) + 1
        if distinct_keys < _MIN_DISTINCT_SHARE * expected:
            ends = nodes.piece_ends[piece_bounds[node] : piece_bounds[node + 1] - 1].copy()
            cuts.append(ends[: _choose_cuts(ends, nodes.bounds[node])])
    if not any(map(len, cuts)):
        return None
    new_starts = np.concatenate(cuts)
    node_of_cut = nodes.bounds.searchsorted(new_starts, "right") - 1
    old_nodes = np.sort(np.concatenate([np.arange(len(lengths)), node_of_cut]))
    return BuildNodes(
        files=nodes.files[old_nodes],
        bounds=np.sort(np.concatenate([nodes.bounds, new_starts])),
        alphabets=nodes.alphabets[old_nodes],
        piece_ends=nodes.piece_ends,
    )


@kernel
def _choose_cuts(record_ends: Ints, start: int) -> int:
    """Choose the record ends at which to split the node that begins at `start`.

    Each chosen end lies at least _MIN_NODE_BASES after the one before. They are moved to the front
    of the array, and their number is returned.
    """
    count = 0
    for end in record_ends:
        if end - start >= _MIN_NODE_BASES:
            record_ends[count] = end
            start = end
            count += 1
    return count
