"""Cuts the ordered nodes into shards that fit in memory, and makes a task for each shard.

A shard is a range of consecutive new nodes that are parsed together. It also loads its *external
nodes*: earlier nodes that it doesn't encode, but may copy from. Those are the parents that it
needs, their ancestors, and the donors that have most of the k-mers which the shard lacks. A task
holds all that its shard needs, so shards can be encoded in any order and on any machine.

Nodes are identified here by their indexes in the `NodeOrder`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hrlzfs._build.existing_archive import ExistingArchive
from hrlzfs._build.memory import MemoryBudget
from hrlzfs._build.node_order import NodeOrder
from hrlzfs._build.nodes import BuildNodes
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.packed_genomes import PackedGenomes
from hrlzfs._build.shard_encoder import ShardTask
from hrlzfs._kernels.arrays import Ints, among, offsets, ranges
from hrlzfs._tree.donors import DonorScorer
from hrlzfs._tree.kmer_sets import KmerSets

# Estimates of the memory that a shard takes for each node, each record in a node, and each run of
# lower case or of a rare letter such as N.
_NODE_BYTES = 256
_PIECE_BYTES = 96
_RUN_BYTES = 96
# Copies and encoded blocks take about a byte for this many bases that the parent lacks.
_NOVEL_BASES_PER_BYTE = 2
# The greedy parser makes many short copies, and holds a suffix array.
_GREEDY_BYTES_PER_BASE = 6
# Every shard but the first keeps one part in this many of its memory free for donors.
_DONOR_MEMORY_DIVISOR = 8
# A donor is loaded only if it supplies more bases than this for each byte that it takes.
_MIN_DONOR_GAIN = 0.001


class Shard(NamedTuple):
    """The nodes [first, stop), and the sorted earlier nodes that they may copy from."""

    external_nodes: Ints
    first: int
    stop: int


def worst_case_bytes(genomes: PackedGenomes, nodes: BuildNodes, options: BuildOptions) -> int:
    """Return enough memory for a shard of any one node and its parent, whatever the tree."""
    loading = _loading_bytes(genomes, nodes)
    encoding = _encoding_bytes(loading, nodes.lengths, nodes.lengths, options)
    return int(loading.max() + encoding.max())


def _loading_bytes(genomes: PackedGenomes, nodes: BuildNodes) -> Ints:
    """Estimate the memory that each node takes when it is loaded, indexed like `nodes`."""
    rare_runs, lower_runs = genomes.count_runs(nodes.bounds)
    pieces = np.diff(nodes.piece_ends.searchsorted(nodes.bounds, "right"))
    # Coding mixed case takes two more arrays of the packed bases' size.
    arrays = 3 if (lower_runs > 1).any() else 1
    overhead = _NODE_BYTES + _PIECE_BYTES * pieces + _RUN_BYTES * (rare_runs + lower_runs)
    return arrays * nodes.lengths // 4 + overhead


def _encoding_bytes(loading: Ints, lengths: Ints, novel_bases: Ints, options: BuildOptions) -> Ints:
    """Estimate the memory that each node takes when it is both loaded and encoded."""
    parsing = _GREEDY_BYTES_PER_BASE * lengths if options.parser == "greedy" else 0
    return loading + parsing + np.minimum(novel_bases, lengths) // _NOVEL_BASES_PER_BYTE


class ShardPlanner:
    """Plans the shards of one build. Call `cut`, and pass its result to `tasks`."""

    def __init__(
        self,
        genomes: PackedGenomes,
        nodes: BuildNodes,
        order: NodeOrder,
        budget: MemoryBudget,
        options: BuildOptions,
    ) -> None:
        self._genomes = genomes
        self._nodes = nodes
        self._order = order
        self._budget = budget
        self._options = options
        # What each node costs a shard: in bytes as an external node, and as one of its own.
        self._loading = _loading_bytes(genomes, nodes)[order.read_indexes]
        self._encoding = _encoding_bytes(self._loading, order.lengths, order.novel_bases, options)

    def cut(self, kmer_sets: KmerSets, origin_of: Callable[[int], str]) -> list[Shard]:
        """Cut the new nodes into as few shards as the memory budget allows.

        Raises InputError if some node doesn't fit even when alone with its parent. The message
        names the input that `origin_of` gives for the node's index in `BuildNodes`.
        """
        order, first_new, limit = self._order, self._order.first_new, self._budget.shard_bytes
        parent_bytes = np.append(self._loading, 0)[order.parents]
        minimums = (self._encoding + parent_bytes)[first_new:]
        largest = first_new + int(minimums.argmax())
        self._budget.require_shard(int(minimums.max()), origin_of(order.read_indexes[largest]))

        if self._loading[:first_new].sum() + self._encoding[first_new:].sum() <= limit:
            return [Shard(np.arange(first_new), first_new, len(order.parents))]
        if not self._options.donors or self._options.parser == "greedy":
            return list(self._fill_shards(donor_bytes=0))
        scorer = DonorScorer(kmer_sets, order.read_indexes)
        shards = self._fill_shards(donor_bytes=limit // _DONOR_MEMORY_DIVISOR)
        return [self._add_donors(shard, scorer) for shard in shards]

    def _fill_shards(self, donor_bytes: int) -> Iterator[Shard]:
        """Take nodes in order until a shard is full, and then begin the next shard.

        `donor_bytes` are left free in a shard, unless nothing precedes it or it has only one node.
        """
        loading, encoding = self._loading.tolist(), self._encoding.tolist()
        parents, limit = self._order.parents.tolist(), self._budget.shard_bytes
        first = self._order.first_new
        while first < len(parents):
            external: set[int] = set()
            used, stop = 0, first
            while stop < len(parents):
                parent = parents[stop]
                used += encoding[stop]
                if 0 <= parent < first and parent not in external:
                    used += loading[parent]
                if used > limit - (donor_bytes if 0 < first < stop else 0):
                    break
                # The parent must be loaded. Its ancestors make good donors, and are loaded too
                # as long as three quarters of the memory stay free.
                while 0 <= parent < first and parent not in external:
                    external.add(parent)
                    parent = parents[parent]
                    if parent < 0 or parent in external or used + loading[parent] > limit // 4:
                        break
                    used += loading[parent]
                stop += 1
            yield Shard(np.array(sorted(external), np.int64), first, stop)
            first = stop

    def _add_donors(self, shard: Shard, scorer: DonorScorer) -> Shard:
        """Fill a shard's spare memory with the earlier nodes that have most of what it lacks."""
        external, first, stop = shard
        limit = self._budget.shard_bytes
        spare = limit - self._loading[external].sum() - self._encoding[first:stop].sum()
        gains = scorer.supplied_bases(external, first, stop) / self._loading[:first]
        ranked = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > _MIN_DONOR_GAIN)]
        donors = ranked[self._loading[ranked].cumsum() <= min(spare, limit // 4)]
        return Shard(np.sort(np.concatenate([external, donors])), first, stop)

    def tasks(
        self, shards: list[Shard], distinct_bases: int, existing: ExistingArchive
    ) -> list[ShardTask]:
        """Make the task that encodes each shard.

        `distinct_bases` estimates how much distinct sequence all nodes have together.
        """
        order, nodes = self._order, self._nodes
        # The parser may choose the bases under a node's Ns. It must not do so in a node that later
        # shards use, because those shards see the node as it was read.
        may_impute = np.ones(len(order.parents), np.bool_)
        for shard in shards:
            may_impute[shard.external_nodes] = False
        piece_bounds = nodes.piece_ends.searchsorted(nodes.bounds, "right")
        tasks = []
        for external, first, stop in shards:
            loaded = np.concatenate([external, np.arange(first, stop)])
            read_indexes, lengths = order.read_indexes[loaded], order.lengths[loaded]
            # The task's own positions count from its first node, and skip what it doesn't load.
            local_bounds, read_starts = offsets(lengths), nodes.bounds[read_indexes]
            parents = order.parents[loaded]
            local_parents = np.where(among(parents, loaded), loaded.searchsorted(parents), -1)
            piece_counts = np.diff(piece_bounds)[read_indexes]
            piece_ends = nodes.piece_ends[ranges(piece_bounds[read_indexes], piece_counts)]
            piece_ends += np.repeat(local_bounds[:-1] - read_starts, piece_counts)
            novel_bases = np.where(local_parents >= 0, order.novel_bases[loaded], lengths).sum()
            loads_archive = order.has_whole_archive and len(external) == first == order.first_new
            node_columns = [
                local_bounds[:-1],
                local_bounds[1:],
                local_parents,
                may_impute[loaded],
                nodes.alphabets[read_indexes],
            ]
            task = ShardTask(
                selection=self._genomes.select(read_starts, lengths),
                nodes=np.stack(node_columns, axis=1),
                archive_numbers=order.archive_numbers[loaded],
                archive_starts=order.archive_starts[loaded],
                piece_ends=piece_ends,
                shifts=order.shifts[loaded],
                first_new=int(loaded.searchsorted(order.first_new)),
                first_own=len(external),
                external_copies=existing.all_copies() if loads_archive else None,
                earlier_tables=existing.earlier_tables,
                novel_bases=min(int(novel_bases), distinct_bases),
                seed_bytes=self._budget.seed_bytes,
                options=self._options,
            )
            tasks.append(task)
        return tasks
