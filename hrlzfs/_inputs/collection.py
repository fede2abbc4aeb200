"""The user's inputs as a whole: reading them until every file has a name of its own.

Some things show only once a file has been read: that a later member of its tar file replaces it, or
that another file has its name too. The remedy is recorded as an *override* on the input file, and
the batches with new overrides are read again. What is stored is then what tidy inputs would have
given.
"""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from hrlzfs._errors import InputError
from hrlzfs._inputs.base_folder import folders_below, prefix_below, root_of_input
from hrlzfs._inputs.batch_reader import BatchReader, InputBatch
from hrlzfs._inputs.clashes import (
    StoredNames,
    clash_groups,
    clash_message,
    clashing_names,
    names_by_header,
)
from hrlzfs._inputs.digests import digest_file
from hrlzfs._inputs.errors import raise_if_any_faults
from hrlzfs._inputs.finder import InputFinder
from hrlzfs._inputs.input_file import Decision, Override
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.options import InputOptions
from hrlzfs._inputs.report import FoundFile, IndexPath, InputFolder, InputReport, NoticeKind
from hrlzfs._inputs.selective_decompression import would_be_decompressed
from hrlzfs._inputs.unpacked_file import UnpackedFile
from hrlzfs._kernels.threads import Threads
from hrlzfs._progress import Progress
from hrlzfs._urls import display_name

Result = TypeVar("Result")
_BATCH_BYTES = 32 << 20
_NOTHING_STORED = StoredNames()


class InputCollection(contextlib.AbstractContextManager["InputCollection"]):
    """The input files of one command. Leaving the `with` block closes the copies of pipes."""

    def __init__(
        self,
        inputs: Sequence[str],
        input_options: InputOptions,
        progress: Progress,
        stored: StoredNames = _NOTHING_STORED,
        finder: InputFinder | None = None,
    ) -> None:
        self._inputs, self._options, self._progress = (
            list(map(display_name, inputs)),
            input_options,
            progress,
        )
        self._stored, self._notes = stored, list[str]()
        self._files = (finder or InputFinder()).find(
            inputs, input_options.all_files, would_be_decompressed
        )
        # Those between the base and the inputs.
        self._folders_above: list[InputFolder] = []
        self._duplicate_suffixes: dict[bytes, bytes] = {}
        self._has_base = input_options.base is not None
        if input_options.base is not None:
            if not os.path.isdir(input_options.base):
                raise InputError(f"{input_options.base}: --base must be a folder")
            self._name_below(input_options.base)
        # With --all, what becomes of a compressed file depends on the others.
        if not input_options.split_records and not input_options.all_files:
            self._resolve_clashes_on_disk()

    @property
    def has_only_prepared_files(self) -> bool:
        return all(input_file.prepared for input_file in self._files)

    def is_piped(self, found_file: FoundFile) -> bool:
        return self._files[found_file.input_number].pipe is not None

    def __exit__(self, *_: object) -> None:
        for input_file in self._files:
            if input_file.pipe:
                input_file.pipe.close()

    def read(
        self, label: str, run: Callable[[list[InputBatch]], list[tuple[Result, InputReport]]]
    ) -> tuple[list[Result], InputReport]:
        """Read all batches with `run`, which returns a result and a report for each.

        A batch is read again whenever it gets new overrides. Returns the last results and their
        combined report. Raises BadInputsError if any input is bad. `label` names the progress
        stage.
        """
        groups = list(self._batch_ranges())
        done: dict[int, tuple[InputBatch, Any, InputReport]] = {}
        while True:
            batches = [InputBatch(self._files[group], self._options) for group in groups]
            due = [n for n, batch in enumerate(batches) if n not in done or done[n][0] != batch]
            input_files = [
                input_file for number in due for input_file in batches[number].input_files
            ]
            piped = any(input_file.pipe for input_file in input_files)
            self._progress.stage(
                label, None if piped else sum(s.size for s in input_files), "bytes"
            )
            for number, outcome in zip(due, run([batches[number] for number in due]), strict=True):
                done[number] = batches[number], *outcome
            report = InputReport.joined(own for _, _, own in done.values())
            if self._override(
                (input_file, index_path, Decision.SUPERSEDED)
                for input_file, index_path in report.superseded
            ):
                continue
            raise_if_any_faults(report.faults.values())
            if not self._resolve_clashes(report.found_files):
                break
        self._complete_report(report)
        return [result for _, result, _ in done.values()], report

    def read_each(
        self, label: str, consume: Callable[[UnpackedFile], Result], threads: Threads
    ) -> tuple[list[Result], InputReport]:
        """Call `consume` on each unpacked file, on this machine's threads, and list the results."""

        def advance(amount: int) -> None:
            if threads.failed:
                raise InterruptedError
            self._progress.advance(amount)

        def read_one(batch: InputBatch) -> tuple[list[Result], InputReport]:
            return BatchReader(batch, advance).feed(lambda files: list(map(consume, files)))

        results, report = self.read(
            label,
            lambda batches: read_pipes_first(batches, read_one, lambda e: threads.map(read_one, e)),
        )
        return [result for some in results for result in some], report

    def _batch_ranges(self) -> Iterator[slice]:
        first = used = 0
        for number, input_file in enumerate(self._files):
            # A pipe goes alone, because only this process can read it.
            size = _BATCH_BYTES + 1 if input_file.pipe else input_file.size + 1
            if used and used + size > _BATCH_BYTES:
                yield slice(first, number)
                first, used = number, 0
            used += size
        if used:
            yield slice(first, None)

    def _resolve_clashes_on_disk(self) -> None:
        """Resolve the clashes that show in the names on disk, before any long work. Most do."""
        while True:
            names = [without_compression_suffix(input_file.name) for input_file in self._files]
            contested = clashing_names(names)
            found_files = []
            for input_file, name in zip(self._files, names, strict=True) if contested else ():
                if name in contested and not input_file.pipe:
                    # A name counts only if its file is stored under it.
                    reading = BatchReader(InputBatch([input_file], self._options))
                    next(iter(reading), None)
                    if reading.report.faults:
                        return
                    found_files += [one for one in reading.report.found_files if not one.index_path]
            if not found_files or not self._resolve_clashes(found_files, early=True):
                return

    def _resolve_clashes(self, found_files: list[FoundFile], early: bool = False) -> bool:
        """Apply the next remedy for clashing names. Returns False if there is nothing more to do.

        In order, the remedies are: longer paths, keeping compression, naming records by their whole
        headers, and storing identical files once. Any clash that is left raises BadInputsError.
        """
        groups = clash_groups(found_files)
        if not self._has_base and any(map(self._spans_roots, groups)):
            base = os.path.commonpath(list(self._roots.values()))
            self._notes.append(f"names would clash, so all start below {base}; --base sets that")
            self._name_below(base)
            return True
        if self._options.all_files and self._keep_compressed(self._indexed(found_files)):
            return True
        renamed = names_by_header(found_files, groups, self._stored)
        if self._override((one.input_number, one.index_path, name) for one, name in renamed):
            return True
        digests, faults = self._digests([one for group in groups for one in group])
        if faults and early:
            return False  # The full pass names these along with all other faults.
        raise_if_any_faults(faults)
        kinds = [{(one.name, digests.get(one, one)): one for one in group} for group in groups]
        differing = (group for group, own in zip(groups, kinds, strict=True) if len(own) > 1)
        if self._options.all_files and self._keep_compressed(
            one for group in differing for one in group if one.suffix
        ):
            return True
        raise_if_any_faults(
            clash_message([(one.name, one.origin) for one in distinct.values()])
            for distinct in kinds
            if len(distinct) > 1
        )
        for group in groups:
            # The plain file is the one whose time and mode must be kept.
            group.sort(key=lambda one: bool(one.suffix))
            if group[-1].suffix and not group[0].suffix:
                self._duplicate_suffixes[group[0].name] = group[-1].suffix
        return self._override(
            (one.input_number, one.index_path, first.origin)
            for first, *others in groups
            for one in others
        )

    def _indexed(self, found_files: list[FoundFile]) -> Iterator[FoundFile]:
        """The compressed files that an index points into, or that are stored as they are."""
        new, old = {one.name for one in found_files}, self._stored.names
        for one in found_files:
            if one.suffix is not None:
                packed = one.name + one.suffix
                indexes = packed + b".tbi", packed + b".csi"
                if (one.suffix and packed in old) or any(n in new or n in old for n in indexes):
                    yield one

    def _keep_compressed(self, found_files: Iterable[FoundFile]) -> bool:
        return self._override(
            (one.input_number, one.index_path, Decision.AS_IT_IS) for one in found_files
        )

    def _digests(self, wanted: list[FoundFile]) -> tuple[dict[FoundFile, bytes], list[str]]:
        """Read these files again for their digests, and return those and any faults.

        A file in a pipe that can't be read again gets no digest.
        """
        digests, faults, chosen = {}, list[str](), set(wanted)
        for number in sorted({one.input_number for one in wanted}):
            input_file = self._files[number]
            if input_file.pipe and input_file.pipe.is_lost:
                continue
            reading = BatchReader(InputBatch([input_file], self._options))
            for file in reading:
                if (found_file := reading.report.found_files[-1]) in chosen:
                    digests[found_file] = digest_file(file).digest
            faults += reading.report.faults.values()
        return digests, faults

    def _override(self, overrides: Iterable[tuple[int, IndexPath, Override]]) -> bool:
        """Record overrides, each after an input file's number and a path. True if any is new."""
        by_source: dict[int, dict[IndexPath, Override]] = collections.defaultdict(dict)
        for number, index_path, override in overrides:
            by_source[number][index_path] = override
        changed = False
        for number, own in by_source.items():
            before = self._files[number].overrides or {}
            if not own.items() <= before.items():
                self._files[number] = self._files[number]._replace(overrides={**before, **own})
                changed = True
        return changed

    @functools.cached_property
    def _roots(self) -> dict[int, str]:
        """The folder that each input's names start below, by the input's number.

        A pipe has none, and an archive has one only with --base.
        """
        based = self._options.base is not None
        rootless = {one.given for one in self._files if one.pipe or (one.prepared and not based)}
        return {
            n: root_of_input(given) for n, given in enumerate(self._inputs) if n not in rootless
        }

    def _spans_roots(self, group: list[FoundFile]) -> bool:
        inputs = {self._files[one.input_number].given for one in group}
        return len({self._roots[given] for given in inputs & self._roots.keys()}) > 1

    def _name_below(self, base: str) -> None:
        """Rename all input files by their paths below the folder `base`."""
        examples = {root: self._inputs[given] for given, root in self._roots.items()}
        prefixes = {root: prefix_below(base, root, given) for root, given in examples.items()}
        self._has_base, self._duplicate_suffixes = True, {}
        if self._options.all_files:
            self._folders_above = folders_below(base, prefixes.values())
        for number, input_file in enumerate(self._files):
            prefix = prefixes.get(self._roots.get(input_file.given, ""), b"")
            self._files[number] = input_file._replace(name=prefix + input_file.name, overrides=None)

    def _complete_report(self, report: InputReport) -> None:
        report.notes += self._notes
        report.duplicate_suffixes = self._duplicate_suffixes
        report.folders[:0] = self._folders_above
        for flag, globs in ("include", self._options.include), ("exclude", self._options.exclude):
            unused = (glob for glob in globs if glob not in report.used_patterns)
            report.notes += (f"--{flag} {glob} matches nothing" for glob in unused)


def read_pipes_first(
    batches: list[InputBatch],
    here: Callable[[InputBatch], Result],
    elsewhere: Callable[[list[InputBatch]], list[Result]],
) -> list[Result]:
    """Read the batches that are pipes with `here`, and then the rest with `elsewhere`.

    `here` runs on the main thread, since no other can be interrupted while it waits on a pipe.
    """
    piped = {number: here(one) for number, one in enumerate(batches) if one.input_files[0].pipe}
    others = iter(elsewhere([one for one in batches if not one.input_files[0].pipe]))
    return [piped[number] if number in piped else next(others) for number in range(len(batches))]


def require_files(inputs: Sequence[str], report: InputReport, all_files: bool = False) -> None:
    """Raise InputError if the inputs held nothing to store."""
    if not report.found_files:
        where = (
            f"{display_name(inputs[0])}{' and the rest' if inputs[1:] else ''}"
            if inputs
            else "the inputs"
        )
        skipped = report.notices_of(NoticeKind.SKIPPED)
        why = f"; skipped {skipped[0].origin}: {skipped[0].text}" if skipped else ""
        more = f", and {len(skipped) - 1:,} more" if skipped[1:] else ""
        raise InputError(f"{where}: no {'' if all_files else 'FASTA '}files there{why}{more}")
