"""`build` and `add`, from the inputs to the renamed file."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hrlzfs._build.executor import Executor
from hrlzfs._build.memory import Budget
from hrlzfs._build.nodes import Nodes, cut_repetitive, make_nodes, sketch_nodes
from hrlzfs._build.options import Options
from hrlzfs._build.output import write_archive
from hrlzfs._build.plan import (
    Plan,
    cut_shards,
    memory_costs,
    order_nodes,
    shard_tasks,
    worst_case_cost,
)
from hrlzfs._build.pool import Keeper, Pool
from hrlzfs._build.shard import encode_shard
from hrlzfs._build.stored import Stored
from hrlzfs._build.survey import Survey, join_surveys, plan_surveys, survey
from hrlzfs._build.trees import check_tree_option, choose_parents
from hrlzfs._errors import InputError
from hrlzfs._inputs.members import Source, check_names, find_sources
from hrlzfs._kernels.threads import Threads, usable_cores
from hrlzfs._progress import Progress
from hrlzfs._store.store import Store
from hrlzfs._store.workspace import Workspace
from hrlzfs._tree.kmer_sets import novel_bases, number_kmers


@dataclass(frozen=True)
class Summary:
    """The files stored now and their bytes, the archive's size, and the files it had already."""

    files: int
    input_bytes: int
    archive_bytes: int
    unchanged: int


def build_archive(
    path: str, inputs: Sequence[str], options: Options, progress: Progress
) -> Summary:
    workspace = Workspace(path)
    if not options.force:
        workspace.refuse_existing()
    check_tree_option(options.tree)
    with workspace.locked():
        return _Job(workspace, options, progress, None).run(inputs)


def add_to_archive(
    path: str, inputs: Sequence[str], options: Options, progress: Progress
) -> Summary:
    Store(path).close()
    workspace = Workspace(path)
    # Opened again under the lock, or another writer's genomes could be lost.
    with workspace.locked(), Store(path) as store:
        return _Job(workspace, options, progress, store).run(inputs)


class _Job:
    def __init__(
        self, workspace: Workspace, options: Options, progress: Progress, store: Store | None
    ) -> None:
        self._workspace, self._options, self._progress = workspace, options, progress
        self._budget = Budget(options.memory)
        self._thread_count = min(options.threads or usable_cores(), self._budget.most_threads)
        self._stored = Stored(store, self._budget.shard_bytes // 4 // self._thread_count)

    def run(self, inputs: Sequence[str]) -> Summary:
        sources = find_sources(inputs, self._options.split_records)
        self._workspace.refuse_as_input(source.path for source in sources)
        with self._executor() as executor:
            found = self._read(sources, executor)
            if found.files:
                self._store(found, executor)
            elif not found.repeats:
                raise InputError(f"{', '.join(inputs[:3]) or 'the inputs'}: no FASTA files there")
        size = sum(facts.size for facts in found.files)
        archive_bytes = os.path.getsize(self._workspace.archive)
        return Summary(len(found.files), size, archive_bytes, len(found.repeats))

    @contextlib.contextmanager
    def _executor(self) -> Iterator[Executor]:
        folder, options = self._workspace.folder, self._options
        with Threads(self._thread_count) as threads:
            if options.scheduler is None:
                yield Executor(threads, Keeper(folder, self._budget.pool_bytes), self._progress)
                return
            from hrlzfs._build.cluster import ClusterExecutor, connect

            with connect(options.scheduler) as client:
                yield ClusterExecutor(client, folder, threads, options.threads, self._progress)

    def _read(self, sources: list[Source], executor: Executor) -> Survey:
        known = all(source.size and not source.is_stream for source in sources)
        self._progress.stage("reading", sum(s.size for s in sources) if known else None, "bytes")
        names = frozenset(entry.name for entry in self._stored.entries)
        tasks = plan_surveys(sources, self._options.split_records, names)
        others = iter(executor.run_light(survey, [t for t in tasks if not t.sources[0].is_stream]))
        found = join_surveys(
            [survey(t, executor.here) if t.sources[0].is_stream else next(others) for t in tasks]
        )
        stored = [(name, f"{self._workspace.archive}:{os.fsdecode(name)}") for name in names]
        check_names([*stored, *((facts.name, facts.origin) for facts in found.files)])
        self._stored.check_repeats(found.repeats)
        if found.skipped:
            what = "file that isn't" if found.skipped == 1 else "files that aren't"
            self._progress.note(f"skipped {found.skipped:,} {what} FASTA")
        return found

    def _store(self, found: Survey, executor: Executor) -> None:
        stored, options = self._stored, self._options
        if stored.length:
            self._workspace.require_space(stored.length // 4 - self._budget.pool_bytes)
            self._progress.stage("decoding", stored.length, "bases")
        pool = Pool(stored.batches(executor.here) + found.batches)
        parts = np.concatenate([stored.parts(), found.parts])
        nodes = make_nodes(parts, stored.length + found.record_ends)
        self._check_longest_record(pool, nodes, found)
        nodes, plan, distinct = self._arrange(pool, nodes, found, executor)

        def label(node: int) -> str:
            return found.files[nodes.files[node]].origin

        shards = cut_shards(plan, memory_costs(pool, nodes), self._budget, options, label)
        tasks = shard_tasks(
            pool, nodes, plan, shards, distinct, stored.copies, self._budget, options
        )
        self._progress.stage("encoding", int(plan.starts[-1]) - stored.length, "bases")
        encoded = executor.run_heavy(encode_shard, tasks)
        write_archive(self._workspace.draft, stored, found, nodes, plan, encoded)
        self._workspace.publish(replace=options.force or stored.store is not None)

    def _check_longest_record(self, pool: Pool, nodes: Nodes, found: Survey) -> None:
        """Refuse at once what no tree could make fit."""
        longest = int(np.diff(found.record_ends, prepend=0).max(initial=0))
        if longest // 4 >= self._budget.shard_bytes:
            largest = found.files[found.parts[found.parts[:, 1].argmax(), 0]]
            self._budget.require(worst_case_cost(pool, nodes, self._options), largest.origin)

    def _arrange(
        self, pool: Pool, nodes: Nodes, found: Survey, executor: Executor
    ) -> tuple[Nodes, Plan, int]:
        """The final nodes, their order and tree, and about how many distinct bases they have."""
        self._progress.stage("sketching", int(nodes.bounds[-1]), "bases")
        sketches = sketch_nodes(pool, nodes, self._budget.sketch_keys, executor)
        if cut := cut_repetitive(nodes, sketches):
            self._progress.stage("sketching records", int(nodes.bounds[-1]), "bases")
            nodes, sketches = cut, sketch_nodes(pool, cut, self._budget.sketch_keys, executor)
        self._progress.stage("choosing the tree", None, "genomes")
        sets = number_kmers(sketches)
        names = [facts.name for facts in found.files]
        known, threads = self._stored.parents, executor.here.threads
        parents = choose_parents(
            pool, nodes, sets, known, names, self._options, threads, self._progress
        )
        plan = order_nodes(nodes, parents, novel_bases(sets, parents), len(known))
        return nodes, plan, sets.distinct_bases
