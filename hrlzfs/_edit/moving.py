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
from hrlzfs._archive.transaction import editing
from hrlzfs._archive.writer import CatalogEdit, EncodedPage
from hrlzfs._build.stale_indexes import drop_stale_indexes
from hrlzfs._errors import InputError
from hrlzfs._inputs.names import check_names, folder_of
from hrlzfs._pack.sectors import FORMAT
from hrlzfs._printable import printable, readings, unescaped
from hrlzfs._read.lookup import Lookup
from hrlzfs._read.path_resolution import original_name


def move(path: str, old: str, new: str, has_escapes: bool = False) -> list[bytes]:
    """Rename as mv(1) does, but without overwriting anything. Returns the new names.

    `has_escapes` means that `new` is written as `ls` would print it.
    """
    with editing(path) as transaction:
        plan = _Move(transaction.store, old, new, has_escapes)
        check_names(plan.names, path)
        transaction.write(CatalogEdit(plan.gone, plan.new, moved_pages=plan.pages))
        drop_stale_indexes(transaction, [*(one.name for one in plan.gone), *plan.names])
        transaction.commit()
    return plan.names


def _as_printed(lookup: Lookup, typed: bytes) -> bytes:
    """Read the escapes in a new name, except in a leading folder that is stored just as typed."""
    stop = len(typed)
    while stop > 0 and lookup.path(typed[:stop]) != typed[:stop].removeprefix(b"./"):
        stop = max(typed.rfind(b"/", 0, stop), 0)
    return typed[:stop] + unescaped(typed[stop:])


class _Move:
    """Plans a move. Afterwards `gone`, `new` and `pages` describe the edit of the catalog."""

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
        self._destination = self._new + b"/" * (not to_top) if self._into else folder_of(self._new)
        self.gone: list[Entry] = []
        self.new: list[Entry] = []
        self.pages: dict[int, EncodedPage] = {}
        self.names: list[bytes] = []
        if self._is_folder(self._old):
            self._move_folder(self._new_paths([self._old])[self._old] + b"/")
        else:
            self._move_matches(lookup.require(old))
        self.names = sorted([*self.names, *(entry.name for entry in self.new)])

    def _move_folder(self, new: bytes) -> None:
        """Plan to rename a folder. In pages that lie wholly inside it, only names are recoded."""
        old, manifest = self._old + b"/", self._store.manifest
        for number, (page, following) in enumerate(itertools.pairwise(manifest.catalog_pages)):
            inside = page.first_name.startswith(old) and following.first_name.startswith(old)
            if inside and manifest.format == FORMAT:
                with self._store.checking("the list of files"):
                    frame = self._store.read(page.offset, page.size)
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

        sources = [matching_folder(one.name.rpartition(b"/")[0]) or one.name for one in entries]
        if not self._into and original_name(self._catalog, entries[0]) == self._old:
            # `mv g.fa.gz h.fa.gz` means the file whose input was g.fa.gz.
            bare = self._new.removesuffix(entries[0].suffix_or_target)
            self._new = bare if bare[len(self._destination) :].strip(b".") else self._new
        new_paths = self._new_paths(dict.fromkeys(sources))
        for entry, source in zip(entries, sources, strict=True):
            if source in new_paths:
                self.gone.append(entry)
                self.new.append(entry.renamed(new_paths[source] + entry.name[len(source) :]))

    def _new_paths(self, sources: Iterable[bytes]) -> dict[bytes, bytes]:
        """Map each file or folder to its new path. Those that are there already are left out."""
        destination = self._destination
        new_paths = {
            source: destination + source.rpartition(b"/")[2] if self._into else self._new
            for source in sources
        }
        if len(new_paths) > 1 and not self._into:
            raise self._refusal(
                self._new, f"is no folder, and {len(new_paths):,} names match; add a /"
            )
        if all(source == new_path for source, new_path in new_paths.items()):
            raise self._refusal(min(new_paths), "would stay where it is")
        new_paths = {
            source: new_path for source, new_path in new_paths.items() if source != new_path
        }
        folder = destination
        while folder := folder.rpartition(b"/")[0]:
            if self._catalog.find(folder) is not None:
                raise self._refusal(folder, "is a file, not a folder")
            if folder in new_paths:
                raise self._refusal(folder, "can't move into itself")
        wanted = sorted(new_paths.values())
        for new_path, following in itertools.pairwise(wanted):
            if new_path == following:
                raise self._refusal(new_path, "would be the name of several files")
        if taken := self._existing(wanted):
            raise self._refusal(min(taken), "is there already; remove it first with `hrlzfs rm`")
        return new_paths

    def _existing(self, new_paths: list[bytes]) -> set[bytes]:
        if len(new_paths) == 1:
            is_there = self._catalog.find(new_paths[0]) is not None or self._is_folder(new_paths[0])
            return set(new_paths * is_there)
        destination = self._destination
        below = (name[len(destination) :] for name in self._catalog.names_starting(destination))
        return {destination + rest.partition(b"/")[0] for rest in below}.intersection(new_paths)

    def _is_folder(self, path: bytes) -> bool:
        index = self._catalog.lower_bound(path + b"/")
        return index < len(self._catalog) and self._catalog[index].name.startswith(path + b"/")

    def _refusal(self, name: bytes, cause: str) -> InputError:
        return InputError(f"{self._store.path}: {printable(name) or 'an empty text'} {cause}")
