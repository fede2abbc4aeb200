"""Runs `build` and `add` from start to end.

A run reads the inputs, checks them against the archive that it extends, and writes the draft of a
transaction. Only then is that committed, so a run that fails leaves the old archive as it was.
`repack` and `commit` store their files through the same `BuildJob`.
"""

import array
import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence

from hrlzfs._archive.catalog_edit import CatalogEdit
from hrlzfs._archive.store import ArchiveStore, is_archive
from hrlzfs._archive.transaction import Transaction, creating, editing, identity_of
from hrlzfs._archive.writer import NewLog
from hrlzfs._build.access_rights import folder_entries, protect_archive
from hrlzfs._build.depth_warnings import depth_warnings
from hrlzfs._build.executor import Executor
from hrlzfs._build.existing_archive import ExistingArchive
from hrlzfs._build.genome_encoder import GenomeEncoder
from hrlzfs._build.input_contents import (
    InputContents,
    ReadTask,
    join_contents,
    read_batch,
    read_genomes,
)
from hrlzfs._build.memory import MemoryBudget
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.read_limit_check import require_readable
from hrlzfs._build.result_writer import ResultWriter
from hrlzfs._build.spill_store import SpillStore
from hrlzfs._build.split_warning import UnsplitFiles
from hrlzfs._build.stale_indexes import drop_stale_indexes
from hrlzfs._build.summary import MeasuredFiles, Summary, summarize
from hrlzfs._build.tree_methods import check_tree_option
from hrlzfs._errors import ArchiveError
from hrlzfs._inputs.batch_reader import InputBatch
from hrlzfs._inputs.collection import InputCollection, read_pipes_first, require_files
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

_NO_EDIT = CatalogEdit()


def build_archive(
    path: str, inputs: Sequence[str], options: BuildOptions, progress: Progress
) -> Summary:
    """Make a new archive at `path` from the inputs.

    Raises InputError for bad inputs or options. Raises ArchiveError if `path` exists and
    `options.force` isn't set, and in any case if the file there holds sequence.
    """
    if _is_other_file(path) and holds_sequence(path):
        raise ArchiveError(
            f"{path}: holds sequence, and an archive never replaces that; "
            "the archive's name is probably missing after -o"
        )
    check_tree_option(options.tree)
    with creating(path, options.force, options.edit_options) as transaction:
        return BuildJob(transaction, options, progress).run(inputs, lambda _: transaction.commit())


def _is_other_file(path: str) -> bool:
    """Whether the archive's name is taken by a file that is no archive."""
    if not os.path.isfile(path):
        return False
    try:
        return not is_archive(path)
    except PermissionError:
        return not path.endswith(".hrlz")


def add_to_archive(
    path: str, inputs: Sequence[str], options: BuildOptions, progress: Progress
) -> Summary:
    """Add the inputs to the archive at `path`, which is left untouched if nothing is new.

    Raises InputError for bad inputs, and for names that clash with stored ones.
    """
    with editing(path, "add", options.edit_options) as transaction:

        def publish(names: list[bytes]) -> None:
            drop_stale_indexes(transaction, names, given=names)
            transaction.commit()

        return BuildJob(transaction, options, progress, transaction.store).run(inputs, publish)


class BuildJob:
    """One run that stores inputs in the draft of a transaction."""

    def __init__(
        self,
        transaction: Transaction,
        options: BuildOptions,
        progress: Progress,
        store: ArchiveStore | None = None,
        edit: CatalogEdit = _NO_EDIT,
        log: NewLog | None = None,
    ) -> None:
        """`store` is the archive to extend, if there is one.

        If it stores every kind of file, so does this run. `edit` is applied to its catalog before
        the inputs join it. The draft gets a new snapshot, unless it is given a `log`.
        """
        if store and store.manifest.all_files:
            input_options = options.input_options._replace(all_files=True)
            options = dataclasses.replace(options, input_options=input_options)
        self._transaction, self._log = transaction, log
        self._workspace = transaction.workspace
        self._options = options
        self._input_options = options.input_options
        self._progress = progress
        self._budget = MemoryBudget(options.memory)
        self._thread_count = min(options.threads or usable_cores(), self._budget.most_threads)
        self._existing = ExistingArchive(store, self._budget.cache_bytes // 2, edit)
        # Set only if the user may have forgotten --split-records.
        self._unsplit_files: UnsplitFiles | None = None

    def run(
        self,
        inputs: Sequence[str],
        publish: Callable[[list[bytes]], None],
        lister: Lister | None = None,
        release: Callable[[], None] | None = None,
    ) -> Summary:
        """Read the inputs, write the draft, and call `publish` with the names of the new files.

        In a dry run, or if nothing is new, no draft is written and `publish` isn't called.
        `lister` supplies the files of inputs that aren't to be read from disk. The default lists
        the inputs that are archives. `release` is called once the inputs have been read.
        """
        options, archive = self._options, self._workspace.archive
        archive_lister = ArchiveLister(self._budget.cache_bytes)
        finder = InputFinder(
            archive=archive,
            # Dask's workers have other current folders, so they need absolute paths.
            working_folder=os.getcwd() if options.scheduler else "",
            scratch_folder=None if options.dry_run else self._workspace.folder,
            lister=lister or archive_lister,
            workspace=self._workspace.folder,
        )
        with InputCollection(
            inputs, self._input_options, self._progress, self._existing.stored_names, finder
        ) as collection:
            if self._may_lack_split_records(collection):
                self._unsplit_files = UnsplitFiles()
            if options.dry_run:
                return self._dry_run(collection)
            with self._executor() as executor:
                contents, report = self._read_inputs(collection, executor)
                (release or archive_lister.release)()
                require_files(inputs, report, self._input_options.all_files)
                new = contents.new_files()
                self._review(collection, new, contents.already_stored, report, list(NoticeKind))
                replaced = self._existing.drop(file.name for file in new)
                if new or contents.non_genome_files:
                    self._write_draft(self._code_gene_files(contents, executor), report, executor)
                    is_extended = self._existing.store is not None
                    protect_archive(self._workspace, finder.archives, is_extended, self._progress)
                    publish([file.name for file in new])
                elif self._gains_all_files():
                    self._transaction.write(_NO_EDIT, all_files=True)
                    publish([])
        return summarize(new, contents.already_stored, report, os.path.getsize(archive), replaced)

    def _gains_all_files(self) -> bool:
        """Whether this run has --all, and extends an archive that has stored only FASTA."""
        store = self._existing.store
        return store is not None and self._input_options.all_files > store.manifest.all_files

    def _may_lack_split_records(self, collection: InputCollection) -> bool:
        """Whether files are added without --split-records to an archive that was built with it."""
        store = self._existing.store
        if not store or self._input_options.split_records or collection.has_only_prepared_files:
            return False
        return RecordFiles(store).are_most_of(self._existing.sample_entries())

    def _dry_run(self, collection: InputCollection) -> Summary:
        """Read and check the inputs as a real run does, but keep only their digests."""

        def digest(file: UnpackedFile) -> FileDigest:
            return digest_file(self._unsplit_files.watch(file) if self._unsplit_files else file)

        with Threads(self._thread_count) as threads:
            files, report = collection.read_each("reading", digest, threads)
        stored_names = self._existing.stored_names.names
        new: list[FileDigest] = []
        already_stored: list[FileDigest] = []
        for file in files:
            is_stored = file.name in stored_names
            if is_stored and not (self._options.replace and self._existing.differs_from(file)):
                already_stored.append(file)
            elif not file.name.endswith(b"/"):
                new.append(file)
        # The summary of a dry run lists everything that is left out, so that needs no notice.
        notice_kinds = [kind for kind in NoticeKind if kind not in LEFT_OUT]
        self._review(collection, new, already_stored, report, notice_kinds)
        archive_bytes = os.path.getsize(self._workspace.archive) if self._existing.store else 0
        replaced = [file.name for file in new if file.name in stored_names]
        return summarize(new, already_stored, report, archive_bytes, replaced)

    @contextlib.contextmanager
    def _executor(self) -> Iterator[Executor]:
        """Start the threads, and with --scheduler connect to Dask, which may lower the budget."""
        folder, options = self._workspace.folder, self._options
        with Threads(self._thread_count) as threads:
            if options.scheduler is None:
                spill_store = SpillStore(folder, self._budget.spill_store_bytes)
                yield Executor(threads, spill_store, self._progress)
                return
            from hrlzfs._build.cluster import ClusterExecutor, connect, fit_budget_to_workers

            with connect(options.scheduler) as client:
                self._budget = fit_budget_to_workers(client, self._budget, self._progress)
                absolute = os.path.join(os.getcwd(), folder)
                yield ClusterExecutor(client, absolute, threads, options.threads, self._progress)

    def _read_inputs(
        self, collection: InputCollection, executor: Executor
    ) -> tuple[InputContents, InputReport]:
        def task_for(batch: InputBatch) -> ReadTask:
            return ReadTask(
                batch=batch,
                stored_names=self._existing.stored_names.names,
                max_text_bytes=self._budget.text_bytes,
                on_stored_name=self._existing.compare if self._options.replace else digest_file,
                watch=self._unsplit_files.watch if self._unsplit_files else None,
            )

        def read_batches(batches: list[InputBatch]) -> list[tuple[InputContents, InputReport]]:
            return read_pipes_first(
                batches,
                lambda pipe: read_batch(task_for(pipe), executor.local),
                lambda others: executor.run_light(read_batch, list(map(task_for, others))),
            )

        contents_by_batch, report = collection.read("reading", read_batches)
        return join_contents(contents_by_batch), report

    def _review(
        self,
        collection: InputCollection,
        new: MeasuredFiles,
        already_stored: list[FileDigest],
        report: InputReport,
        notice_kinds: list[NoticeKind],
    ) -> None:
        """Raise InputError if the files can't join the stored ones, and otherwise show the user
        the report's notices of the given kinds, and any warnings."""
        lines = list(report.lines(notice_kinds))
        shows_skipped = NoticeKind.SKIPPED in notice_kinds and report.notices_of(NoticeKind.SKIPPED)
        if shows_skipped and not self._input_options.all_files:
            lines.append("only FASTA is stored; `build --all` or `add --all` stores whole folders")
        if self._existing.store:
            stored_names = self._existing.stored_names.names
            origins = {
                file.name: file.origin
                for file in report.found_files
                if file.name not in stored_names
            }
            self._existing.check_additions(origins, [] if self._options.replace else already_stored)
            if not collection.has_only_prepared_files:
                has_base = self._input_options.base is not None
                lines += depth_warnings(new, self._existing.sample_entries(), has_base)
        if self._unsplit_files:
            new_names = {file.name for file in new}
            lines += self._unsplit_files.warnings(self._workspace.archive, new_names)
        for line in lines:
            self._progress.note(line)

    def _code_gene_files(self, contents: InputContents, executor: Executor) -> InputContents:
        """Code each file of genes or proteins as copies from its genome.

        A file for which no genome is found is treated as a genome itself, and so joins the tree.
        Returns the contents with no gene file left pending.
        """
        if not contents.pending_gene_files:
            return contents
        from hrlzfs._build.gene_files import GenomeLoader, code_gene_file

        pending, resources = contents.pending_gene_files, executor.local
        contents.pending_gene_files = []
        self._progress.stage("locating genes", sum(file.facts.size for file in pending), "bytes")
        genomes = GenomeLoader(
            contents, self._existing, self._workspace.folder, self._budget.text_bytes
        )
        coded = resources.threads.map(
            lambda file: code_gene_file(file, genomes, resources), pending
        )
        contents.non_genome_files += filter(None, coded)
        without_genome = (
            file.reopen() for file, result in zip(pending, coded, strict=True) if result is None
        )
        return join_contents([contents, read_genomes(without_genome, resources)])

    def _write_draft(
        self, contents: InputContents, report: InputReport, executor: Executor
    ) -> None:
        """Write the complete draft: what the existing archive holds, and then the new files."""
        existing, all_files = self._existing, self._input_options.all_files
        # The checksums tell this draft from that of a build with other inputs.
        checksums = array.array("I", [file.checksum for file in contents.new_files()])
        archive_writer = self._transaction.writer(
            identity_of(existing.edit) + checksums.tobytes(),
            self._log,
            self._options.parity,
            keeps_data=existing.store is not None,
        )
        results = ResultWriter(archive_writer, existing)
        if contents.genome_files:
            encoder = GenomeEncoder(
                existing,
                self._options,
                self._budget,
                executor,
                self._progress,
                require_disk_space=self._workspace.require_space,
            )
            results.add_genomes(contents, encoder.encode(contents))
        if files := contents.non_genome_files:
            size = sum(chunk.coded_size for file in files for chunk in file.chunks)
            self._progress.stage("compressing text", size, "bytes")
            results.add_non_genome_files(files, executor.local, self._budget.text_bytes)
        if all_files:
            names = (file.name for file in contents.new_files())
            results.add_folders(folder_entries(report, names, existing, self._progress))
        results.finish(report.duplicate_suffixes, all_files)
        if contents.genome_files:
            first_new_node = len(existing.forest.parents)
            require_readable(self._transaction, first_new_node)
