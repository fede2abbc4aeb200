"""`mv`, which writes a new catalog and nothing else. It must be quick, so no numpy."""

import fnmatch
import functools
import itertools
import os
import re
from collections.abc import Iterable

from hrlzfs._archive.catalog_edit import CatalogEdit, EncodedPage, FolderMove
from hrlzfs._archive.catalog_page import with_prefix_replaced
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.transaction import NO_OPTIONS, EditOptions, editing
from hrlzfs._build.stale_indexes import drop_stale_indexes
from hrlzfs._errors import InputError
from hrlzfs._inputs.names import check_names, folder_of
from hrlzfs._printable import printable, readings, unescaped
from hrlzfs._read.lookup import Lookup
from hrlzfs._read.path_resolution import original_name


def move(
    path: str, old: str, new: str, has_escapes: bool = False, options: EditOptions = NO_OPTIONS
) -> tuple[list[bytes], list[bytes]]:
    """Rename as mv(1) does, but without overwriting anything.

    Returns the old names, and the new ones in the same order, which is theirs. `has_escapes` means
    that `new` is written as `ls` would print it.
    """
    with editing(path, "mv", options) as transaction:
        plan = _Move(transaction.store, old, new, has_escapes)
        check_names(plan.names, path)
        old_names = plan.old_names()
        if not options.dry_run:
            transaction.write(plan.edit)
            drop_stale_indexes(transaction, [*old_names, *plan.names])
            transaction.commit()
    return old_names, plan.names


def _as_printed(lookup: Lookup, typed: bytes) -> bytes:
    """Read the escapes in a new name, except in a leading folder that is stored just as typed."""
    stop = len(typed)
    while stop > 0 and lookup.path(typed[:stop]) != typed[:stop].removeprefix(b"./"):
        stop = max(typed.rfind(b"/", 0, stop), 0)
    return typed[:stop] + unescaped(typed[stop:])


class _Move:
    """Plans a move. Afterwards `edit` is the edit of the catalog, and `names` has the new names."""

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
        self._gone: list[Entry] = []
        self._moved: list[Entry] = []
        self._folder_move: FolderMove | None = None
        self.names: list[bytes] = []
        if self._is_folder(self._old):
            self._move_folder(self._new_paths([self._old])[self._old] + b"/")
        else:
            self._move_matches(lookup.require(old))
        self.names = sorted([*self.names, *(entry.name for entry in self._moved)])
        self.edit = CatalogEdit(self._gone, self._moved, folder_move=self._folder_move)

    def old_names(self) -> list[bytes]:
        """What each of `names` is called now."""
        if move := self._folder_move:
            return [move.old + name[len(move.new) :] for name in self.names]
        return [old.name for _, old in sorted(zip(self._moved, self._gone, strict=True))]

    def _move_folder(self, new: bytes) -> None:
        """Plan to rename a folder. In pages that lie wholly inside it, only names are recoded."""
        old, manifest = self._old + b"/", self._store.manifest
        pages: dict[int, EncodedPage] = {}
        for number, (own, following) in enumerate(itertools.pairwise(manifest.catalog_pages)):
            inside = own.first_name.startswith(old) and following.first_name.startswith(old)
            if inside and manifest.format > 1:
                with self._store.checking("the list of files"):
                    stored = self._store.stream.read_page(own.page)
                    stored, names = with_prefix_replaced(stored, old, new)
                pages[number] = EncodedPage(names[0], len(names), stored)
                self.names += names
        self._gone = self._catalog.starting(old, pages)
        self._moved = [entry.renamed(new + entry.name[len(old) :]) for entry in self._gone]
        names = [*self.names, *(entry.name for entry in self._moved)]
        files = len(names) - sum(map(bytes.endswith, names, itertools.repeat(b"/")))
        self._folder_move = FolderMove(old, new, pages, files)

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
                self._gone.append(entry)
                self._moved.append(entry.renamed(new_paths[source] + entry.name[len(source) :]))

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
        return self._catalog.has_prefix(path + b"/")

    def _refusal(self, name: bytes, cause: str) -> InputError:
        return InputError(f"{self._store.path}: {printable(name) or 'an empty text'} {cause}")
