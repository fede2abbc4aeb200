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
from hrlzfs._inputs.account import Account, Folder, Place, Sighting, Topic
from hrlzfs._inputs.choices import Choices
from hrlzfs._inputs.clashes import (
    StoredNames,
    clash_line,
    contested_names,
    names_by_header,
    rivalries,
)
from hrlzfs._inputs.errors import refuse
from hrlzfs._inputs.input_file import Edit, Ruling
from hrlzfs._inputs.member import Member
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.originals import original_of
from hrlzfs._inputs.reading import Errand, Reading
from hrlzfs._inputs.roots import folders_below, own_root, prefix_below
from hrlzfs._inputs.sources import Finder
from hrlzfs._inputs.whole import is_decompressed
from hrlzfs._kernels.threads import Threads
from hrlzfs._progress import Progress
from hrlzfs._urls import name_of

Result = TypeVar("Result")
_ERRAND_BYTES = 32 << 20
_NOTHING_STORED = StoredNames()


class Collection(contextlib.AbstractContextManager["Collection"]):
    def __init__(
        self,
        inputs: Sequence[str],
        choices: Choices,
        progress: Progress,
        stored: StoredNames = _NOTHING_STORED,
        finder: Finder | None = None,
    ) -> None:
        self._inputs, self._choices, self._progress = list(map(name_of, inputs)), choices, progress
        self._stored, self._notes = stored, list[str]()
        self._sources = (finder or Finder()).find(inputs, choices.whole, is_decompressed)
        # Those between the base and the inputs.
        self._folders_above: list[Folder] = []
        self._twins: dict[bytes, bytes] = {}
        self._rooted = choices.base is not None
        if choices.base is not None:
            if not os.path.isdir(choices.base):
                raise InputError(f"{choices.base}: --base must be a folder")
            self._root_at(choices.base)
        # With --all, what becomes of a compressed file depends on the others.
        if not choices.split_records and not choices.whole:
            self._settle_rival_files()

    @property
    def is_all_held(self) -> bool:
        return all(source.held for source in self._sources)

    def is_piped(self, sighting: Sighting) -> bool:
        return self._sources[sighting.source].pipe is not None

    def __exit__(self, *_: object) -> None:
        for source in self._sources:
            if source.pipe:
                source.pipe.close()

    def read(
        self, label: str, run: Callable[[list[Errand]], list[tuple[Result, Account]]]
    ) -> tuple[list[Result], Account]:
        """`run` gives the outcome of each errand. Refuses bad inputs, and a lack of any."""
        groups = list(self._groups())
        done: dict[int, tuple[Errand, Any, Account]] = {}
        while True:
            errands = [Errand(self._sources[group], self._choices) for group in groups]
            due = [n for n, errand in enumerate(errands) if n not in done or done[n][0] != errand]
            sources = [source for number in due for source in errands[number].sources]
            piped = any(source.pipe for source in sources)
            self._progress.stage(label, None if piped else sum(s.size for s in sources), "bytes")
            for number, outcome in zip(due, run([errands[number] for number in due]), strict=True):
                done[number] = errands[number], *outcome
            account = Account.joined(own for _, _, own in done.values())
            if self._edit(
                (source, place, Ruling.SUPERSEDED) for source, place in account.superseded
            ):
                continue
            refuse(account.faults.values())
            if not self._settle(account.sightings):
                break
        self._conclude(account)
        return [result for _, result, _ in done.values()], account

    def read_each(
        self, label: str, consume: Callable[[Member], Result], threads: Threads
    ) -> tuple[list[Result], Account]:
        """What `consume` makes of each member, on this machine."""

        def advance(amount: int) -> None:
            if threads.failed:
                raise InterruptedError
            self._progress.advance(amount)

        def read_one(errand: Errand) -> tuple[list[Result], Account]:
            return Reading(errand, advance).feed(lambda members: list(map(consume, members)))

        results, account = self.read(
            label,
            lambda errands: pipes_first(errands, read_one, lambda e: threads.map(read_one, e)),
        )
        return [result for some in results for result in some], account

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
            contested = contested_names(names)
            sightings = []
            for source, name in zip(self._sources, names, strict=True) if contested else ():
                if name in contested and not source.pipe:
                    # A name counts only if its file is stored under it.
                    reading = Reading(Errand([source], self._choices))
                    next(iter(reading), None)
                    if reading.account.faults:
                        return
                    sightings += [one for one in reading.account.sightings if not one.place]
            if not sightings or not self._settle(sightings, early=True):
                return

    def _settle(self, sightings: list[Sighting], early: bool = False) -> bool:
        """Try the next remedy for clashing names. False if there is nothing more to do."""
        groups = rivalries(sightings)
        if not self._rooted and any(map(self._spans_roots, groups)):
            base = os.path.commonpath(list(self._roots.values()))
            self._notes.append(f"names would clash, so all start below {base}; --base sets that")
            self._root_at(base)
            return True
        if self._choices.whole and self._keep_packed(self._indexed(sightings)):
            return True
        renamed = names_by_header(sightings, groups, self._stored)
        if self._edit((one.source, one.place, name) for one, name in renamed):
            return True
        digests, faults = self._digests([one for group in groups for one in group])
        if faults and early:
            return False  # The full pass names these along with all other faults.
        refuse(faults)
        kinds = [{(one.name, digests.get(one, one)): one for one in group} for group in groups]
        differing = (group for group, own in zip(groups, kinds, strict=True) if len(own) > 1)
        if self._choices.whole and self._keep_packed(
            one for group in differing for one in group if one.suffix
        ):
            return True
        refuse(
            clash_line([(one.name, one.origin) for one in distinct.values()])
            for distinct in kinds
            if len(distinct) > 1
        )
        for group in groups:
            # The plain file is the one whose time and mode must be kept.
            group.sort(key=lambda one: bool(one.suffix))
            if group[-1].suffix and not group[0].suffix:
                self._twins[group[0].name] = group[-1].suffix
        return self._edit(
            (one.source, one.place, first.origin) for first, *others in groups for one in others
        )

    def _indexed(self, sightings: list[Sighting]) -> Iterator[Sighting]:
        """The compressed files that an index points into, or that are stored as they are."""
        new, old = {one.name for one in sightings}, self._stored.names
        for one in sightings:
            if one.suffix is not None:
                packed = one.name + one.suffix
                indexes = packed + b".tbi", packed + b".csi"
                if (one.suffix and packed in old) or any(n in new or n in old for n in indexes):
                    yield one

    def _keep_packed(self, sightings: Iterable[Sighting]) -> bool:
        return self._edit((one.source, one.place, Ruling.AS_IT_IS) for one in sightings)

    def _digests(self, wanted: list[Sighting]) -> tuple[dict[Sighting, bytes], list[str]]:
        """Those that can't be read again are missing."""
        digests, faults, chosen = {}, list[str](), set(wanted)
        for number in sorted({one.source for one in wanted}):
            source = self._sources[number]
            if source.pipe and source.pipe.is_lost:
                continue
            reading = Reading(Errand([source], self._choices))
            for member in reading:
                if (sighting := reading.account.sightings[-1]) in chosen:
                    digests[sighting] = original_of(member).digest
            faults += reading.account.faults.values()
        return digests, faults

    def _edit(self, edits: Iterable[tuple[int, Place, Edit]]) -> bool:
        """Says whether any of them is new."""
        by_source: dict[int, dict[Place, Edit]] = collections.defaultdict(dict)
        for number, place, edit in edits:
            by_source[number][place] = edit
        changed = False
        for number, own in by_source.items():
            before = self._sources[number].edits or {}
            if not own.items() <= before.items():
                self._sources[number] = self._sources[number]._replace(edits={**before, **own})
                changed = True
        return changed

    @functools.cached_property
    def _roots(self) -> dict[int, str]:
        """By the input's number. A pipe has none, and an archive only under --base."""
        based = self._choices.base is not None
        rootless = {one.given for one in self._sources if one.pipe or (one.held and not based)}
        return {n: own_root(given) for n, given in enumerate(self._inputs) if n not in rootless}

    def _spans_roots(self, group: list[Sighting]) -> bool:
        inputs = {self._sources[one.source].given for one in group}
        return len({self._roots[given] for given in inputs & self._roots.keys()}) > 1

    def _root_at(self, base: str) -> None:
        examples = {root: self._inputs[given] for given, root in self._roots.items()}
        prefixes = {root: prefix_below(base, root, given) for root, given in examples.items()}
        self._rooted, self._twins = True, {}
        if self._choices.whole:
            self._folders_above = folders_below(base, prefixes.values())
        for number, source in enumerate(self._sources):
            prefix = prefixes.get(self._roots.get(source.given, ""), b"")
            self._sources[number] = source._replace(name=prefix + source.name, edits=None)

    def _conclude(self, account: Account) -> None:
        account.notes += self._notes
        account.twins = self._twins
        account.folders[:0] = self._folders_above
        for flag, globs in ("include", self._choices.include), ("exclude", self._choices.exclude):
            unused = (glob for glob in globs if glob not in account.used_patterns)
            account.notes += (f"--{flag} {glob} matches nothing" for glob in unused)


def pipes_first(
    errands: list[Errand],
    here: Callable[[Errand], Result],
    elsewhere: Callable[[list[Errand]], list[Result]],
) -> list[Result]:
    """Only the main thread can be interrupted while it waits on a pipe."""
    piped = {number: here(one) for number, one in enumerate(errands) if one.sources[0].pipe}
    others = iter(elsewhere([one for one in errands if not one.sources[0].pipe]))
    return [piped[number] if number in piped else next(others) for number in range(len(errands))]


def require_files(inputs: Sequence[str], account: Account, whole: bool = False) -> None:
    if not account.sightings:
        where = (
            f"{name_of(inputs[0])}{' and the rest' if inputs[1:] else ''}"
            if inputs
            else "the inputs"
        )
        skipped = account.about(Topic.SKIPPED)
        why = f"; skipped {skipped[0].origin}: {skipped[0].text}" if skipped else ""
        more = f", and {len(skipped) - 1:,} more" if skipped[1:] else ""
        raise InputError(f"{where}: no {'' if whole else 'FASTA '}files there{why}{more}")
