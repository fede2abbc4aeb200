"""`rm` and `mv`, which write a new catalog and nothing else. They must be quick, so no numpy."""

import collections
import fnmatch
import functools
import os
import re
from collections.abc import Iterable, Sequence

from hrlzfs._errors import InputError
from hrlzfs._inputs.names import check_name, folder_of, is_surely_valid
from hrlzfs._printable import printable
from hrlzfs._read.lookup import Lookup, old_name, select_entries
from hrlzfs._store.entry import Entry
from hrlzfs._store.revision import Edit, Revision
from hrlzfs._store.store import Store
from hrlzfs._store.workspace import Workspace


def remove(path: str, names: Sequence[str]) -> list[Entry]:
    """Returns what has gone."""
    workspace = Workspace(path)
    with workspace.editing() as store:
        gone = list({entry.name: entry for entry in select_entries(store, names)}.values())
        if gone:
            write_draft(workspace, store, Edit(gone))
            workspace.publish()
    return gone


def move(path: str, old: str, new: str) -> list[Entry]:
    """Returns what has moved, under its new names."""
    workspace = Workspace(path)
    with workspace.editing() as store:
        edit = _Move(store, old, new).applied_to(Lookup(store).require(old))
        write_draft(workspace, store, edit)
        workspace.publish()
    return list(edit.new)


def write_draft(workspace: Workspace, store: Store, edit: Edit) -> None:
    with Revision(workspace.draft, store) as revision:
        revision.finish(edit, store.manifest.whole, store.versions())


def check_names(archive: str, entries: Iterable[Entry]) -> None:
    for name in [entry.name for entry in entries if not is_surely_valid(entry.name)]:
        check_name(name.removesuffix(b"/"), f"{archive}:{os.fsdecode(name)}")


class _Move:
    """As mv(1) does it, but nothing is ever overwritten."""

    def __init__(self, store: Store, old: str, new: str) -> None:
        self._store, self._catalog = store, store.catalog
        self._old = os.fsencode(old).removeprefix(b"./").rstrip(b"/")
        typed = os.fsencode(new)
        self._new = b"" if typed == b"." else typed.removeprefix(b"./").rstrip(b"/")
        parts = self._new.split(b"/") if typed not in (b".", b"./") else []
        if not {b"", b".", b".."}.isdisjoint(parts) or b"\0" in typed:
            raise self._refusal(typed, "is no name: it must be a path from the archive's top")
        self._into = typed.endswith(b"/") or not parts or self._is_folder(self._new)

    def applied_to(self, entries: list[Entry]) -> Edit:
        tops = self._tops(entries)
        if len(tops) > 1 and not self._into:
            raise self._refusal(self._new, f"is no folder, and {len(tops):,} names match; add a /")
        home = self._new + b"/" * bool(self._new) if self._into else folder_of(self._new)
        self._check_folder(home)
        if self._into:
            # A glob also matches what is in the folder already.
            tops = {top: own for top, own in tops.items() if folder_of(top) != home} or tops
        moved: list[Entry] = []
        taken: set[bytes] = set()
        for top, own in tops.items():
            place = home + top[len(folder_of(top)) :] if self._into else self._new_name(own[0])
            if home.startswith(top + b"/"):
                raise self._refusal(top, "can't move into itself")
            if place in taken:
                raise self._refusal(place, "would be the name of several files")
            taken.add(place)
            moved += [entry.renamed(place + entry.name[len(top) :]) for entry in own]
        self._check_free(home, taken)
        check_names(self._store.path, moved)
        return Edit([entry for own in tops.values() for entry in own], moved)

    def _tops(self, entries: list[Entry]) -> dict[bytes, list[Entry]]:
        """The files and folders that OLD names, each with the entries that go with it."""
        if self._catalog.find(self._old) is None and self._is_folder(self._old):
            return {self._old: entries}
        matches = re.compile(fnmatch.translate(os.fsdecode(self._old))).match

        @functools.cache
        def matching_folder(folder: bytes) -> bytes:
            """The outermost one that a glob has matched, if any."""
            above = folder and matching_folder(folder.rpartition(b"/")[0])
            return above or (folder if matches(os.fsdecode(folder)) else b"")

        tops: dict[bytes, list[Entry]] = collections.defaultdict(list)
        for entry in entries:
            tops[matching_folder(entry.name.rpartition(b"/")[0]) or entry.name].append(entry)
        return tops

    def _new_name(self, first: Entry) -> bytes:
        """`mv g.fa.gz h.fa.gz` means the file whose input was g.fa.gz."""
        if old_name(self._catalog, first) == self._old:
            bare = self._new.removesuffix(first.note)
            return bare if bare.rpartition(b"/")[2].strip(b".") else self._new
        return self._new

    def _check_folder(self, folder: bytes) -> None:
        while folder := folder.rpartition(b"/")[0]:
            if self._catalog.find(folder) is not None:
                raise self._refusal(folder, "is a file, not a folder")

    def _check_free(self, home: bytes, places: set[bytes]) -> None:
        if len(places) == 1:
            found = [
                one for one in places if self._catalog.find(one) is not None or self._is_folder(one)
            ]
        else:
            below = (name[len(home) :] for name in self._catalog.names_starting(home))
            found = sorted(places.intersection(home + rest.partition(b"/")[0] for rest in below))
        if found:
            raise self._refusal(found[0], "is there already; remove it first with `hrlzfs rm`")

    def _is_folder(self, path: bytes) -> bool:
        index = self._catalog.lower_bound(path + b"/")
        return index < len(self._catalog) and self._catalog[index].name.startswith(path + b"/")

    def _refusal(self, name: bytes, cause: str) -> InputError:
        return InputError(f"{self._store.path}: {printable(name) or 'an empty text'} {cause}")
