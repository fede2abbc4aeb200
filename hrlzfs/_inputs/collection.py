"""The user's inputs as a whole: reading them until every file has a name of its own.

Some things show only once a file has been read: that a later member of its tar file replaces
it, or that its name is another's too. They become *edits* to its source, and the errands with
edited sources are read again. What is stored is then what tidy inputs would have given.
"""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from hrlzfs._errors import InputError
from hrlzfs._inputs.base_folder import folders_below, own_root, prefix_below
from hrlzfs._inputs.batch_reader import BatchReader, InputBatch
from hrlzfs._inputs.clashes import (
    StoredNames,
    clash_groups,
    clash_message,
    clashing_names,
    names_by_header,
)
from hrlzfs._inputs.digests import digest_file
from hrlzfs._inputs.errors import refuse_inputs
from hrlzfs._inputs.finder import InputFinder
from hrlzfs._inputs.input_file import Decision, Override
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.options import InputOptions
from hrlzfs._inputs.report import FoundFile, IndexPath, InputFolder, InputReport, NoticeKind
from hrlzfs._inputs.selective_decompression import would_be_decompressed
from hrlzfs._inputs.unpacked_file import UnpackedFile
from hrlzfs._kernels.threads import Threads
from hrlzfs._progress import Progress
from hrlzfs._urls import name_of

Result = TypeVar("Result")
_ERRAND_BYTES = 32 << 20
_NOTHING_STORED = StoredNames()


class InputCollection(contextlib.AbstractContextManager["InputCollection"]):
    def __init__(
        self,
        inputs: Sequence[str],
        input_options: InputOptions,
        progress: Progress,
        stored: StoredNames = _NOTHING_STORED,
        finder: InputFinder | None = None,
    ) -> None:
        self._inputs, self._choices, self._progress = (
            list(map(name_of, inputs)),
            input_options,
            progress,
        )
        self._stored, self._notes = stored, list[str]()
        self._sources = (finder or InputFinder()).find(
            inputs, input_options.all_files, would_be_decompressed
        )
        # Those between the base and the inputs.
        self._folders_above: list[InputFolder] = []
        self._twins: dict[bytes, bytes] = {}
        self._rooted = input_options.base is not None
        if input_options.base is not None:
            if not os.path.isdir(input_options.base):
                raise InputError(f"{input_options.base}: --base must be a folder")
            self._root_at(input_options.base)
        # With --all, what becomes of a compressed file depends on the others.
        if not input_options.split_records and not input_options.all_files:
            self._settle_rival_files()

    @property
    def has_only_prepared_files(self) -> bool:
        return all(source.prepared for source in self._sources)

    def is_piped(self, found_file: FoundFile) -> bool:
        return self._sources[found_file.source].pipe is not None

    def __exit__(self, *_: object) -> None:
        for source in self._sources:
            if source.pipe:
                source.pipe.close()

    def read(
        self, label: str, run: Callable[[list[InputBatch]], list[tuple[Result, InputReport]]]
    ) -> tuple[list[Result], InputReport]:
        """`run` gives the outcome of each errand. Refuses bad inputs, and a lack of any."""
        groups = list(self._groups())
        done: dict[int, tuple[InputBatch, Any, InputReport]] = {}
        while True:
            errands = [InputBatch(self._sources[group], self._choices) for group in groups]
            due = [n for n, errand in enumerate(errands) if n not in done or done[n][0] != errand]
            sources = [source for number in due for source in errands[number].sources]
            piped = any(source.pipe for source in sources)
            self._progress.stage(label, None if piped else sum(s.size for s in sources), "bytes")
            for number, outcome in zip(due, run([errands[number] for number in due]), strict=True):
                done[number] = errands[number], *outcome
            report = InputReport.joined(own for _, _, own in done.values())
            if self._edit(
                (source, index_path, Decision.SUPERSEDED)
                for source, index_path in report.superseded
            ):
                continue
            refuse_inputs(report.faults.values())
            if not self._settle(report.found_files):
                break
        self._conclude(report)
        return [result for _, result, _ in done.values()], report

    def read_each(
        self, label: str, consume: Callable[[UnpackedFile], Result], threads: Threads
    ) -> tuple[list[Result], InputReport]:
        """What `consume` makes of each member, on this machine."""

        def advance(amount: int) -> None:
            if threads.failed:
                raise InterruptedError
            self._progress.advance(amount)

        def read_one(errand: InputBatch) -> tuple[list[Result], InputReport]:
            return BatchReader(errand, advance).feed(lambda members: list(map(consume, members)))

        results, report = self.read(
            label,
            lambda errands: pipes_first(errands, read_one, lambda e: threads.map(read_one, e)),
        )
        return [result for some in results for result in some], report

    def _groups(self) -> Iterator[slice]:
        first = used = 0
        for number, source in enumerate(self._sources):
            # A pipe goes alone, because only this process can read it.
            size = _ERRAND_BYTES + 1 if source.pipe else source.size + 1
            if used and used + size > _ERRAND_BYTES:
                yield slice(first, number)
                first, used = number, 0
            used += size
        if used:
            yield slice(first, None)

    def _settle_rival_files(self) -> None:
        """Most clashes show in the names on disk, and are settled before any long work."""
        while True:
            names = [without_compression_suffix(source.name) for source in self._sources]
            contested = clashing_names(names)
            found_files = []
            for source, name in zip(self._sources, names, strict=True) if contested else ():
                if name in contested and not source.pipe:
                    # A name counts only if its file is stored under it.
                    reading = BatchReader(InputBatch([source], self._choices))
                    next(iter(reading), None)
                    if reading.report.faults:
                        return
                    found_files += [one for one in reading.report.found_files if not one.index_path]
            if not found_files or not self._settle(found_files, early=True):
                return

    def _settle(self, found_files: list[FoundFile], early: bool = False) -> bool:
        """Try the next remedy for clashing names. False if there is nothing more to do."""
        groups = clash_groups(found_files)
        if not self._rooted and any(map(self._spans_roots, groups)):
            base = os.path.commonpath(list(self._roots.values()))
            self._notes.append(f"names would clash, so all start below {base}; --base sets that")
            self._root_at(base)
            return True
        if self._choices.all_files and self._keep_packed(self._indexed(found_files)):
            return True
        renamed = names_by_header(found_files, groups, self._stored)
        if self._edit((one.source, one.index_path, name) for one, name in renamed):
            return True
        digests, faults = self._digests([one for group in groups for one in group])
        if faults and early:
            return False  # The full pass names these along with all other faults.
        refuse_inputs(faults)
        kinds = [{(one.name, digests.get(one, one)): one for one in group} for group in groups]
        differing = (group for group, own in zip(groups, kinds, strict=True) if len(own) > 1)
        if self._choices.all_files and self._keep_packed(
            one for group in differing for one in group if one.suffix
        ):
            return True
        refuse_inputs(
            clash_message([(one.name, one.origin) for one in distinct.values()])
            for distinct in kinds
            if len(distinct) > 1
        )
        for group in groups:
            # The plain file is the one whose time and mode must be kept.
            group.sort(key=lambda one: bool(one.suffix))
            if group[-1].suffix and not group[0].suffix:
                self._twins[group[0].name] = group[-1].suffix
        return self._edit(
            (one.source, one.index_path, first.origin)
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

    def _keep_packed(self, found_files: Iterable[FoundFile]) -> bool:
        return self._edit((one.source, one.index_path, Decision.AS_IT_IS) for one in found_files)

    def _digests(self, wanted: list[FoundFile]) -> tuple[dict[FoundFile, bytes], list[str]]:
        """Those that can't be read again are missing."""
        digests, faults, chosen = {}, list[str](), set(wanted)
        for number in sorted({one.source for one in wanted}):
            source = self._sources[number]
            if source.pipe and source.pipe.is_lost:
                continue
            reading = BatchReader(InputBatch([source], self._choices))
            for member in reading:
                if (found_file := reading.report.found_files[-1]) in chosen:
                    digests[found_file] = digest_file(member).digest
            faults += reading.report.faults.values()
        return digests, faults

    def _edit(self, overrides: Iterable[tuple[int, IndexPath, Override]]) -> bool:
        """Says whether any of them is new."""
        by_source: dict[int, dict[IndexPath, Override]] = collections.defaultdict(dict)
        for number, index_path, edit in overrides:
            by_source[number][index_path] = edit
        changed = False
        for number, own in by_source.items():
            before = self._sources[number].overrides or {}
            if not own.items() <= before.items():
                self._sources[number] = self._sources[number]._replace(overrides={**before, **own})
                changed = True
        return changed

    @functools.cached_property
    def _roots(self) -> dict[int, str]:
        """By the input's number. A pipe has none, and an archive only under --base."""
        based = self._choices.base is not None
        rootless = {one.given for one in self._sources if one.pipe or (one.prepared and not based)}
        return {n: own_root(given) for n, given in enumerate(self._inputs) if n not in rootless}

    def _spans_roots(self, group: list[FoundFile]) -> bool:
        inputs = {self._sources[one.source].given for one in group}
        return len({self._roots[given] for given in inputs & self._roots.keys()}) > 1

    def _root_at(self, base: str) -> None:
        examples = {root: self._inputs[given] for given, root in self._roots.items()}
        prefixes = {root: prefix_below(base, root, given) for root, given in examples.items()}
        self._rooted, self._twins = True, {}
        if self._choices.all_files:
            self._folders_above = folders_below(base, prefixes.values())
        for number, source in enumerate(self._sources):
            prefix = prefixes.get(self._roots.get(source.given, ""), b"")
            self._sources[number] = source._replace(name=prefix + source.name, overrides=None)

    def _conclude(self, report: InputReport) -> None:
        report.notes += self._notes
        report.duplicate_suffixes = self._twins
        report.folders[:0] = self._folders_above
        for flag, globs in ("include", self._choices.include), ("exclude", self._choices.exclude):
            unused = (glob for glob in globs if glob not in report.used_patterns)
            report.notes += (f"--{flag} {glob} matches nothing" for glob in unused)


def pipes_first(
    errands: list[InputBatch],
    here: Callable[[InputBatch], Result],
    elsewhere: Callable[[list[InputBatch]], list[Result]],
) -> list[Result]:
    """Only the main thread can be interrupted while it waits on a pipe."""
    piped = {number: here(one) for number, one in enumerate(errands) if one.sources[0].pipe}
    others = iter(elsewhere([one for one in errands if not one.sources[0].pipe]))
    return [piped[number] if number in piped else next(others) for number in range(len(errands))]


def require_files(inputs: Sequence[str], report: InputReport, whole: bool = False) -> None:
    if not report.found_files:
        where = (
            f"{name_of(inputs[0])}{' and the rest' if inputs[1:] else ''}"
            if inputs
            else "the inputs"
        )
        skipped = report.notices_of(NoticeKind.SKIPPED)
        why = f"; skipped {skipped[0].origin}: {skipped[0].text}" if skipped else ""
        more = f", and {len(skipped) - 1:,} more" if skipped[1:] else ""
        raise InputError(f"{where}: no {'' if whole else 'FASTA '}files there{why}{more}")
