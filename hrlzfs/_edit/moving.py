"""`mv`, which writes a new catalog and nothing else. It must be quick, so no numpy."""

import fnmatch
import functools
import itertools
import os
import re
from collections.abc import Iterable

from hrlzfs._archive.catalog_page import with_prefix_replaced
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.workspace import Workspace
from hrlzfs._archive.writer import CatalogEdit, EncodedPage, write_edited
from hrlzfs._build.stale_indexes import drop_stale_indexes
from hrlzfs._errors import InputError
from hrlzfs._inputs.names import check_names, folder_of
from hrlzfs._pack.sectors import FORMAT
from hrlzfs._printable import printable, readings, unescaped
from hrlzfs._read.lookup import Lookup
from hrlzfs._read.path_resolution import original_name


def move(path: str, old: str, new: str, has_escapes: bool = False) -> list[bytes]:
    """As mv(1) does it, but nothing is overwritten. Returns the new names.

    `has_escapes`: `new` is written as `ls` would print it.
    """
    workspace = Workspace(path)
    with workspace.editing() as store:
        plan = _Move(store, old, new, has_escapes)
        check_names(plan.names, path)
        write_edited(store, CatalogEdit(plan.gone, plan.new, 0, plan.pages), workspace.draft)
        drop_stale_indexes(store, workspace.draft, [*(one.name for one in plan.gone), *plan.names])
        workspace.publish()
    return plan.names


def _as_printed(lookup: Lookup, typed: bytes) -> bytes:
    """NEW with its escapes read, except in a start of it that is stored just as it was typed."""
    stop = len(typed)
    while stop > 0 and lookup.path(typed[:stop]) != typed[:stop].removeprefix(b"./"):
        stop = max(typed.rfind(b"/", 0, stop), 0)
    return typed[:stop] + unescaped(typed[stop:])


class _Move:
    def __init__(self, store: ArchiveStore, old: str, new: str, has_escapes: bool) -> None:
        self._store, self._catalog = store, store.catalog
        lookup, typed_old = Lookup(store), os.fsencode(old)
        self._old = (lookup.path(typed_old) or typed_old.removeprefix(b"./")).rstrip(b"/")
        typed = _as_printed(lookup, os.fsencode(new)) if has_escapes else os.fsencode(new)
        to_top = typed in (b".", b"./")
        self._new = b"" if to_top else typed.removeprefix(b"./").rstrip(b"/")
        if not to_top and ({b"", b".", b".."} & {*self._new.split(b"/")} or b"\0" in typed):
            raise self._refusal(typed, "is no name: it must be a path from the archive's top")
        self._into = to_top or typed.endswith(b"/") or self._is_folder(self._new)
        # The folder that things arrive in, with its slash.
        self._home = self._new + b"/" * (not to_top) if self._into else folder_of(self._new)
        self.gone: list[Entry] = []
        self.new: list[Entry] = []
        self.pages: dict[int, EncodedPage] = {}
        self.names: list[bytes] = []
        if self._is_folder(self._old):
            self._move_folder(self._places([self._old])[self._old] + b"/")
        else:
            self._move_matches(lookup.require(old))
        self.names = sorted([*self.names, *(entry.name for entry in self.new)])

    def _move_folder(self, new: bytes) -> None:
        """Pages that lie wholly inside it keep all their columns but the names."""
        old, manifest = self._old + b"/", self._store.manifest
        for number, (place, following) in enumerate(itertools.pairwise(manifest.catalog_pages)):
            inside = place.first_name.startswith(old) and following.first_name.startswith(old)
            if inside and manifest.format == FORMAT:
                with self._store.checking("the list of files"):
                    frame = self._store.read(place.offset, place.size)
                    frame, names = with_prefix_replaced(frame, old, new)
                self.pages[number] = EncodedPage(names[0], len(names), frame)
                self.names += names
        self.gone = self._catalog.starting(old, self.pages)
        self.new = [entry.renamed(new + entry.name[len(old) :]) for entry in self.gone]

    def _move_matches(self, entries: list[Entry]) -> None:
        globs = map(os.fsdecode, readings(self._old))
        matches = re.compile("|".join(map(fnmatch.translate, globs))).match

        @functools.cache
        def matching_folder(folder: bytes) -> bytes:
            """The outermost one that a glob has matched, if any."""
            above = folder and matching_folder(folder.rpartition(b"/")[0])
            return above or (folder if matches(os.fsdecode(folder)) else b"")

        tops = [matching_folder(one.name.rpartition(b"/")[0]) or one.name for one in entries]
        if not self._into and original_name(self._catalog, entries[0]) == self._old:
            # `mv g.fa.gz h.fa.gz` means the file whose input was g.fa.gz.
            bare = self._new.removesuffix(entries[0].suffix_or_target)
            self._new = bare if bare[len(self._home) :].strip(b".") else self._new
        places = self._places(dict.fromkeys(tops))
        for entry, top in zip(entries, tops, strict=True):
            if top in places:
                self.gone.append(entry)
                self.new.append(entry.renamed(places[top] + entry.name[len(top) :]))

    def _places(self, tops: Iterable[bytes]) -> dict[bytes, bytes]:
        """Where each of these files and folders goes, if it isn't there already."""
        home = self._home
        places = {top: home + top.rpartition(b"/")[2] if self._into else self._new for top in tops}
        if len(places) > 1 and not self._into:
            raise self._refusal(
                self._new, f"is no folder, and {len(places):,} names match; add a /"
            )
        if all(top == place for top, place in places.items()):
            raise self._refusal(min(places), "would stay where it is")
        places = {top: place for top, place in places.items() if top != place}
        folder = home
        while folder := folder.rpartition(b"/")[0]:
            if self._catalog.find(folder) is not None:
                raise self._refusal(folder, "is a file, not a folder")
            if folder in places:
                raise self._refusal(folder, "can't move into itself")
        wanted = sorted(places.values())
        for place, following in itertools.pairwise(wanted):
            if place == following:
                raise self._refusal(place, "would be the name of several files")
        if taken := self._taken(wanted):
            raise self._refusal(min(taken), "is there already; remove it first with `hrlzfs rm`")
        return places

    def _taken(self, places: list[bytes]) -> set[bytes]:
        if len(places) == 1:
            is_there = self._catalog.find(places[0]) is not None or self._is_folder(places[0])
            return set(places * is_there)
        home = self._home
        below = (name[len(home) :] for name in self._catalog.names_starting(home))
        return {home + rest.partition(b"/")[0] for rest in below}.intersection(places)

    def _is_folder(self, path: bytes) -> bool:
        index = self._catalog.lower_bound(path + b"/")
        return index < len(self._catalog) and self._catalog[index].name.startswith(path + b"/")

    def _refusal(self, name: bytes, cause: str) -> InputError:
        return InputError(f"{self._store.path}: {printable(name) or 'an empty text'} {cause}")
