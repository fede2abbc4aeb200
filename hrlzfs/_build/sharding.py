"""Puts the nodes in the archive's order, and cuts that order into shards that fit in memory."""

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

_NODE_BYTES, _PIECE_BYTES, _RUN_BYTES = 256, 96, 96
# Copies and coded blocks take about a byte for this many novel bases.
_NOVEL_BASES_PER_BYTE = 2
# The greedy parser makes many short copies, and holds a suffix array.
_GREEDY_BYTES_PER_BASE = 6
# A shard keeps this part of its memory for donors, and takes those that give so many bases a byte.
_DONOR_SHARE, _LEAST_GAIN = 8, 0.001


class Shard(NamedTuple):
    # Nodes outside the shard that it may copy from, in order.
    context: Ints
    first: int
    stop: int


def memory_costs(pool: PackedGenomes, nodes: BuildNodes) -> Ints:
    """What holding each node takes, in the pool's order."""
    runs, case_runs = pool.runs_between(nodes.bounds)
    pieces = np.diff(nodes.piece_ends.searchsorted(nodes.bounds, "right"))
    # Mixed case takes two more planes of the bases' size.
    planes = 3 if (case_runs > 1).any() else 1
    overhead = _NODE_BYTES + _PIECE_BYTES * pieces + _RUN_BYTES * (runs + case_runs)
    return planes * nodes.lengths // 4 + overhead


def worst_case_cost(pool: PackedGenomes, nodes: BuildNodes, options: BuildOptions) -> int:
    """Enough for a shard of any one node and its parent."""
    holding = memory_costs(pool, nodes)
    return int(holding.max() + _own_costs(holding, nodes.lengths, nodes.lengths, options).max())


def _own_costs(holding: Ints, lengths: Ints, novel_bases: Ints, options: BuildOptions) -> Ints:
    """What holding and encoding each node takes."""
    parsing = _GREEDY_BYTES_PER_BASE * lengths if options.parser == "greedy" else 0
    return holding + parsing + np.minimum(novel_bases, lengths) // _NOVEL_BASES_PER_BYTE


def cut_shards(
    plan: NodeOrder,
    sets: KmerSets,
    holding: Ints,
    budget: MemoryBudget,
    options: BuildOptions,
    label: Callable[[int], str],
) -> list[Shard]:
    holding = holding[plan.order]
    own = _own_costs(holding, plan.lengths, plan.novel_bases, options)
    needs = (own + np.append(holding, 0)[plan.parents])[plan.stored :]
    largest = plan.stored + int(needs.argmax())
    budget.require(int(needs.max()), label(plan.order[largest]))
    if holding[: plan.stored].sum() + own[plan.stored :].sum() <= budget.shard_bytes:
        return [Shard(np.arange(plan.stored), plan.stored, len(own))]
    limit = budget.shard_bytes
    shares = options.donors and options.parser != "greedy"
    shards = _fill_shards(
        plan, holding.tolist(), own.tolist(), limit, limit // _DONOR_SHARE * shares
    )
    if not shares:
        return list(shards)
    donors = DonorScorer(sets, plan.order)
    return [_with_donors(shard, donors, holding, own, limit) for shard in shards]


def _with_donors(shard: Shard, donors: DonorScorer, holding: Ints, own: Ints, limit: int) -> Shard:
    """Fill a shard's spare memory with the earlier nodes that have most of what it lacks."""
    context, first, stop = shard
    spare = limit - holding[context].sum() - own[first:stop].sum()
    gains = donors.supplied_bases(*shard) / holding[:first]
    best = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > _LEAST_GAIN)]
    chosen = best[holding[best].cumsum() <= min(spare, limit // 4)]
    return Shard(np.sort(np.concatenate([context, chosen])), first, stop)


def _fill_shards(
    plan: NodeOrder, holding: list[int], own: list[int], limit: int, for_donors: int
) -> Iterator[Shard]:
    parents = plan.parents.tolist()
    first = plan.stored
    while first < len(parents):
        context: set[int] = set()
        used, stop = 0, first
        while stop < len(parents):
            parent = parents[stop]
            outside = 0 <= parent < first and parent not in context
            used += own[stop] + (holding[parent] if outside else 0)
            if used > limit - (for_donors if 0 < first < stop else 0):
                break
            # The parent is needed. Its ancestors are donors, as long as they leave room for work.
            while 0 <= parent < first and parent not in context:
                context.add(parent)
                parent = parents[parent]
                if parent < 0 or parent in context or used + holding[parent] > limit // 4:
                    break
                used += holding[parent]
            stop += 1
        yield Shard(np.array(sorted(context), np.int64), first, stop)
        first = stop


def shard_tasks(
    pool: PackedGenomes,
    nodes: BuildNodes,
    plan: NodeOrder,
    shards: list[Shard],
    distinct_bases: int,
    stored: ExistingArchive,
    budget: MemoryBudget,
    options: BuildOptions,
) -> list[ShardTask]:
    lent = np.zeros(len(plan.order), np.bool_)
    for shard in shards:
        lent[shard.context] = True
    piece_bounds = nodes.piece_ends.searchsorted(nodes.bounds, "right")
    tasks = []
    for context, first, stop in shards:
        members = np.concatenate([context, np.arange(first, stop)])
        in_pool, lengths = plan.order[members], plan.lengths[members]
        bounds, pool_starts = offsets(lengths), nodes.bounds[in_pool]
        parents = plan.parents[members]
        local_parents = np.where(among(parents, members), members.searchsorted(parents), -1)
        counts = np.diff(piece_bounds)[in_pool]
        piece_ends = nodes.piece_ends[ranges(piece_bounds[in_pool], counts)]
        novel = np.where(local_parents >= 0, plan.novel_bases[members], lengths).sum()
        has_all = plan.has_all and len(context) == first == plan.stored
        tasks.append(
            ShardTask(
                selection=pool.select(pool_starts, lengths),
                nodes=np.stack(
                    [
                        bounds[:-1],
                        bounds[1:],
                        local_parents,
                        ~lent[members],
                        nodes.alphabets[in_pool],
                    ],
                    axis=1,
                ),
                numbers=plan.numbers[members],
                archive_starts=plan.starts[members],
                piece_ends=piece_ends + np.repeat(bounds[:-1] - pool_starts, counts),
                shifts=plan.shifts[members],
                first_new=int(members.searchsorted(plan.stored)),
                first_own=len(context),
                context_copies=stored.copies() if has_all else None,
                earlier_tables=stored.earlier_tables,
                novel_bases=min(int(novel), distinct_bases),
                seed_bytes=budget.seed_bytes,
                options=options,
            )
        )
    return tasks
