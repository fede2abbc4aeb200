"""`build` and `add`, from the inputs to the renamed file."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hrlzfs._archive.catalog_page import CHECKSUM_MASKS
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.workspace import Workspace
from hrlzfs._archive.writer import ArchiveWriter, CatalogEdit
from hrlzfs._build.access_rights import folder_entries, protect_archive
from hrlzfs._build.depth_warnings import Fingerprint, doubts
from hrlzfs._build.executor import Executor
from hrlzfs._build.existing_archive import ExistingArchive
from hrlzfs._build.input_contents import (
    InputContents,
    ReadTask,
    join_contents,
    read_batch,
    read_genomes,
)
from hrlzfs._build.memory import MemoryBudget
from hrlzfs._build.node_order import NodeOrder, order_nodes
from hrlzfs._build.nodes import BuildNodes, cut_repetitive, make_nodes, sketch_nodes
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.packed_genomes import PackedGenomes
from hrlzfs._build.read_limit_check import require_readable
from hrlzfs._build.relatives import RelativeFinder, Relatives, no_relatives
from hrlzfs._build.result_writer import ResultWriter
from hrlzfs._build.shard_encoder import encode_shard
from hrlzfs._build.sharding import Shard, cut_shards, memory_costs, shard_tasks, worst_case_cost
from hrlzfs._build.spill_store import SpillStore
from hrlzfs._build.split_warning import UnsplitFiles
from hrlzfs._build.stale_indexes import drop_stale_indexes
from hrlzfs._build.summary import NewFiles, Summary, summarize
from hrlzfs._build.tree_methods import check_tree_memory, check_tree_option, choose_parents
from hrlzfs._errors import ArchiveError
from hrlzfs._inputs.batch_reader import InputBatch
from hrlzfs._inputs.collection import InputCollection, pipes_first, require_files
from hrlzfs._inputs.digests import FileDigest, digest_file
from hrlzfs._inputs.finder import InputFinder, Lister
from hrlzfs._inputs.overwrite_check import holds_sequence
from hrlzfs._inputs.report import LEFT_OUT, InputReport, NoticeKind
from hrlzfs._inputs.unpacked_file import UnpackedFile
from hrlzfs._kernels.threads import Threads
from hrlzfs._platform import usable_cores
from hrlzfs._progress import Progress
from hrlzfs._read.archive_input import ArchiveLister
from hrlzfs._read.record_files import RecordFiles
from hrlzfs._tree.kmer_sets import novel_bases, number_kmers
from hrlzfs._tree.sketch import Sketches, concatenate_sketches, levels_for

_NO_EDIT = CatalogEdit()


def build_archive(
    path: str, inputs: Sequence[str], options: BuildOptions, progress: Progress
) -> Summary:
    workspace = Workspace(path)
    if workspace.has_other_file() and holds_sequence(path):
        raise ArchiveError(
            f"{path}: holds sequence, and an archive never replaces that; "
            "the archive's name is probably missing after -o"
        )
    if not options.force:
        workspace.refuse_existing()
    check_tree_option(options.tree)
    with contextlib.nullcontext() if options.dry_run else workspace.locked():
        job = BuildJob(workspace, options, progress)
        return job.run(inputs, lambda _: workspace.publish(options.force))


def add_to_archive(
    path: str, inputs: Sequence[str], options: BuildOptions, progress: Progress
) -> Summary:
    workspace = Workspace(path)
    with ArchiveStore(path) if options.dry_run else workspace.editing() as store:

        def publish(names: list[bytes]) -> None:
            drop_stale_indexes(store, workspace.draft, names, given=names)
            workspace.publish()

        return BuildJob(workspace, options, progress, store).run(inputs, publish)


class BuildJob:
    """Stores inputs in a workspace's draft, after the contents of `store` as `edit` leaves them."""

    def __init__(
        self,
        workspace: Workspace,
        options: BuildOptions,
        progress: Progress,
        store: ArchiveStore | None = None,
        edit: CatalogEdit = _NO_EDIT,
        history: Sequence[str] = (),
    ) -> None:
        if store:
            options = replace(
                options,
                input_options=options.input_options._replace(all_files=store.manifest.all_files),
            )
        self._history = store.versions() if store else history
        self._workspace, self._options, self._progress = workspace, options, progress
        self._budget = MemoryBudget(options.memory)
        self._thread_count = min(options.threads or usable_cores(), self._budget.most_threads)
        self._stored = ExistingArchive(store, self._budget.cache_bytes // 2, edit)
        self._unsplit: UnsplitFiles | None = None

    def run(
        self,
        inputs: Sequence[str],
        publish: Callable[[list[bytes]], None],
        lister: Lister | None = None,
    ) -> Summary:
        """Call `publish` with the new files' names once there is a draft, if anything is new."""
        options, archive = self._options, self._workspace.archive
        # Dask's workers have other current folders.
        start = os.getcwd() if options.scheduler else ""
        scratch = None if options.dry_run else self._workspace.folder
        archives = ArchiveLister(self._budget.cache_bytes)
        finder = InputFinder(archive, start, scratch, lister or archives, self._workspace.folder)
        names = self._stored.names
        with InputCollection(
            inputs, options.input_options, self._progress, names, finder
        ) as collection:
            self._unsplit = UnsplitFiles() if self._may_lack_splitting(collection) else None
            if options.dry_run:
                return self._rehearse(collection)
            with self._executor() as executor:
                found, report = self._read(collection, executor)
                archives.release()
                require_files(inputs, report, options.input_options.all_files)
                new = found.new_files()
                self._review(collection, new, found.repeats, report, list(NoticeKind))
                replaced = self._stored.drop(one.name for one in new)
                if new or found.others:
                    self._store(self._place_genes(found, executor), report, executor)
                    is_extended = self._stored.store is not None
                    protect_archive(self._workspace, finder.archives, is_extended, self._progress)
                    publish([one.name for one in new])
        return summarize(new, found.repeats, report, os.path.getsize(archive), replaced)

    def _may_lack_splitting(self, collection: InputCollection) -> bool:
        """Whether files are added without --split-records to an archive that was built with it."""
        store = self._stored.store
        if not store or self._options.input_options.split_records or collection.is_all_held:
            return False
        return RecordFiles(store).are_most_of(self._stored.sample())

    def _rehearse(self, collection: InputCollection) -> Summary:
        def summarise(member: UnpackedFile) -> FileDigest:
            return digest_file(self._unsplit.watching(member) if self._unsplit else member)

        with Threads(self._thread_count) as threads:
            originals, report = collection.read_each("reading", summarise, threads)
        names, replaces = self._stored.names.names, self._options.replace
        new: list[FileDigest] = []
        repeats: list[FileDigest] = []
        for one in originals:
            if one.name in names and not (replaces and self._stored.differs(one)):
                repeats.append(one)
            elif not one.name.endswith(b"/"):
                new.append(one)
        topics = [topic for topic in NoticeKind if topic not in LEFT_OUT]
        self._review(collection, new, repeats, report, topics)
        size = os.path.getsize(self._workspace.archive) if self._stored.store else 0
        return summarize(new, repeats, report, size, [one.name for one in new if one.name in names])

    @contextlib.contextmanager
    def _executor(self) -> Iterator[Executor]:
        folder, options = self._workspace.folder, self._options
        with Threads(self._thread_count) as threads:
            if options.scheduler is None:
                yield Executor(threads, SpillStore(folder, self._budget.pool_bytes), self._progress)
                return
            from hrlzfs._build.cluster import ClusterExecutor, connect, within_workers

            with connect(options.scheduler) as client:
                self._budget = within_workers(client, self._budget, self._progress)
                shared = os.path.join(os.getcwd(), folder)
                yield ClusterExecutor(client, shared, threads, options.threads, self._progress)

    def _read(
        self, collection: InputCollection, executor: Executor
    ) -> tuple[InputContents, InputReport]:
        def task(errand: InputBatch) -> ReadTask:
            on_repeat = self._stored.unless_stored if self._options.replace else digest_file
            names = self._stored.names.names
            watch = self._unsplit.watching if self._unsplit else None
            return ReadTask(errand, names, self._budget.segment_bytes, on_repeat, watch)

        def run(errands: list[InputBatch]) -> list[tuple[InputContents, InputReport]]:
            return pipes_first(
                errands,
                lambda errand: read_batch(task(errand), executor.here),
                lambda others: executor.run_light(read_batch, list(map(task, others))),
            )

        surveys, report = collection.read("reading", run)
        return join_contents(surveys), report

    def _review(
        self,
        collection: InputCollection,
        new: NewFiles,
        repeats: list[FileDigest],
        report: InputReport,
        topics: list[NoticeKind],
    ) -> None:
        """Refuse what can't join the stored files, and tell the user what they should know."""
        lines = list(report.lines(topics))
        if (
            report.notices_of(NoticeKind.SKIPPED)
            and not self._options.input_options.all_files
            and NoticeKind.SKIPPED in topics
        ):
            lines.append("only FASTA is stored; `build --all` stores whole folders")
        if self._stored.store:
            names = self._stored.names.names
            origins = {one.name: one.origin for one in report.found_files if one.name not in names}
            self._stored.check_additions(origins, [] if self._options.replace else repeats)
        if self._stored.store and not collection.is_all_held:
            now, before = (
                [
                    Fingerprint(one.name, one.size, one.checksum & CHECKSUM_MASKS[2])
                    for one in files
                    if not one.name.endswith(b"/")
                ]
                for files in (new, self._stored.sample())
            )
            lines += doubts(now, before, self._options.input_options.base is not None)
        if self._unsplit:
            lines += self._unsplit.warnings(self._workspace.archive, {one.name for one in new})
        for line in lines:
            self._progress.note(line)

    def _place_genes(self, found: InputContents, executor: Executor) -> InputContents:
        """Code genes and proteins against their genomes. Those with none join the tree."""
        if not found.deferred:
            return found
        from hrlzfs._build.gene_files import GenomeLoader, code_genes

        waiting, found.deferred, worker = found.deferred, [], executor.here
        self._progress.stage("locating genes", sum(one.facts.size for one in waiting), "bytes")
        genomes = GenomeLoader(
            found, self._stored, self._workspace.folder, self._budget.segment_bytes
        )
        coded = worker.threads.map(lambda one: code_genes(one, genomes, worker), waiting)
        found.others += filter(None, coded)
        homeless = (one.member() for one, placed in zip(waiting, coded, strict=True) if not placed)
        return join_contents([found, read_genomes(homeless, worker)])

    def _store(self, found: InputContents, report: InputReport, executor: Executor) -> None:
        with ArchiveWriter(
            self._workspace.draft, self._stored.store, self._options.parity
        ) as revision:
            output = ResultWriter(revision, self._stored)
            if found.files:
                self._store_genomes(found, executor, output)
            if found.others:
                size = sum(piece.length for other in found.others for piece in other.pieces)
                self._progress.stage("compressing text", size, "bytes")
                output.add_others(found.others, executor.here, self._budget.segment_bytes)
            if self._options.input_options.all_files:
                names = (one.name for one in found.new_files())
                output.add_folders(folder_entries(report, names, self._stored, self._progress))
            output.finish(report.twins, self._options.input_options.all_files, self._history)
        if found.files:
            stored_nodes = len(self._stored.forest.parents)
            require_readable(self._workspace.draft, self._workspace.archive, stored_nodes)

    def _store_genomes(
        self, found: InputContents, executor: Executor, output: ResultWriter
    ) -> None:
        pool, nodes = PackedGenomes(found.batches), make_nodes(found.parts, found.record_ends)
        self._check_longest_record(pool, nodes, found)
        nodes, sketches = self._sketch(pool, nodes, executor)
        new_bases = nodes.bounds.item(-1)
        excerpts = self._excerpts(sketches[0], new_bases, executor)
        pool, nodes = (
            PackedGenomes(excerpts.batches + found.batches),
            excerpts.nodes().followed_by(nodes),
        )
        self._progress.stage("choosing the tree", None, "genomes")
        sketches[:0], excerpts.sketches[:] = excerpts.sketches, []
        plan, shards, distinct = self._arrange(pool, nodes, sketches, excerpts, found, executor)
        tasks = shard_tasks(
            pool, nodes, plan, shards, distinct, self._stored, self._budget, self._options
        )
        self._progress.stage("encoding", new_bases, "bases")
        output.add_genomes(found, nodes, plan, executor.run_heavy(encode_shard, tasks))

    def _excerpts(self, new: Sketches, new_bases: int, executor: Executor) -> Relatives:
        if self._stored.forest.bounds[-1] == 0:
            return no_relatives(self._stored.forest)

        def require_room(bases: int) -> None:
            self._workspace.require_space(bases // 4 - self._budget.pool_bytes)

        with self._stored.checking():
            shared, keys = (
                self._stored.new_cache(self._budget.cache_bytes),
                self._budget.sketch_keys,
            )
            return RelativeFinder(shared, keys, executor, self._progress, require_room).find(
                new, new_bases
            )

    def _check_longest_record(
        self, pool: PackedGenomes, nodes: BuildNodes, found: InputContents
    ) -> None:
        """Refuse at once what no tree could make fit."""
        longest = int(np.diff(found.record_ends, prepend=0).max(initial=0))
        if longest // 4 >= self._budget.shard_bytes:
            largest = found.files[found.parts[found.parts[:, 1].argmax(), 0]]
            self._budget.require(worst_case_cost(pool, nodes, self._options), largest.origin)

    def _sketch(
        self, pool: PackedGenomes, nodes: BuildNodes, executor: Executor
    ) -> tuple[BuildNodes, list[Sketches]]:
        """The final nodes, and their sketches in a list, which `join` can empty."""

        def sketches_of(own: BuildNodes, label: str) -> Sketches:
            check_tree_memory(own, self._options.tree, self._thread_count, self._budget)
            self._progress.stage(label, int(own.bounds[-1]), "bases")
            return sketch_nodes(
                pool, own, levels_for(own.lengths, self._budget.sketch_keys), executor
            )

        sketches = sketches_of(nodes, "sketching")
        if cut := cut_repetitive(nodes, sketches):
            return cut, [sketches_of(cut, "sketching records")]
        return nodes, [sketches]

    def _arrange(
        self,
        pool: PackedGenomes,
        nodes: BuildNodes,
        sketches: list[Sketches],
        excerpts: Relatives,
        found: InputContents,
        executor: Executor,
    ) -> tuple[NodeOrder, list[Shard], int]:
        """The nodes' tree and shards, and about how many distinct bases they have."""
        sets = number_kmers(concatenate_sketches(sketches))
        names, threads = [facts.name for facts in found.files], executor.here.threads
        parents = choose_parents(
            pool, nodes, sets, excerpts, names, self._options, threads, self._progress
        )
        plan = order_nodes(nodes, parents, novel_bases(sets, parents), excerpts)

        def label(node: int) -> str:
            return found.files[nodes.files[node]].origin

        holding = memory_costs(pool, nodes)
        shards = cut_shards(plan, sets, holding, self._budget, self._options, label)
        return plan, shards, sets.distinct_bases
