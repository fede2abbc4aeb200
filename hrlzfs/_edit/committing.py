"""`commit`: folds a folder of changes into its archive.

The journal's renames and removals edit the catalog, and the upper files are added. Both leave the
folder only once the archive has them.
"""

import os
import stat
from dataclasses import replace
from typing import NamedTuple

from hrlzfs._archive.catalog_edit import CatalogEdit, EntryChange, changes_between
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.transaction import NO_OPTIONS, EditOptions, Transaction, editing
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.pipeline import BuildJob
from hrlzfs._build.stale_indexes import drop_stale_indexes
from hrlzfs._build.summary import Summary
from hrlzfs._changes.changes_folder import ChangesFolder
from hrlzfs._changes.locking import COMMIT
from hrlzfs._changes.path_edits import NO_METADATA_EDIT
from hrlzfs._changes.upper_files import StatsByPath, is_covered
from hrlzfs._changes.upper_indexes import remove_stale_upper_indexes
from hrlzfs._edit.read_back import read_back
from hrlzfs._edit.unstored import unstored_properties
from hrlzfs._edit.upper_choice import UpperFileChooser
from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._inputs.names import check_names
from hrlzfs._inputs.paths import folders_of
from hrlzfs._inputs.unpacked_file import PreparedFile
from hrlzfs._printable import some_of
from hrlzfs._progress import Progress, warn


class Outcome(NamedTuple):
    """What a commit did."""

    summary: Summary
    # The numbers of stored files that were removed, and renamed or touched. One that an upper file
    # has replaced is in neither.
    removed: int
    altered: int
    # What happens to each file. A new one's entry has only its name.
    changes: list[EntryChange]


def commit_changes(
    path: str, folder: str, progress: Progress, options: EditOptions = NO_OPTIONS
) -> Outcome:
    """Fold the changes in `folder` into the archive at `path`, and take them out of the folder."""
    with (
        editing(path, "commit", options) as transaction,
        ChangesFolder(folder, transaction.store, COMMIT) as changes,
    ):
        with changes.reporting_errors():
            upper = changes.files.walk()
        outcome = _Commit(transaction, changes, upper, progress).run()
        with changes.reporting_errors():
            changes.remove_if_empty()
    return outcome


class _Commit:
    def __init__(
        self,
        transaction: Transaction,
        changes: ChangesFolder,
        upper: StatsByPath,
        progress: Progress,
    ) -> None:
        self._transaction, self._store, self._changes = transaction, transaction.store, changes
        self._upper, self._progress = upper, progress
        self._with_paths = list(changes.with_paths(self._store.catalog))
        # The paths at which the mount shows something of the archive.
        self._shown = {
            path
            for entry, path in self._with_paths
            if path and not is_covered(path + b"/" * (entry.kind == EntryKind.FOLDER), upper)
        }
        self._to_store: dict[bytes, PreparedFile] = {}
        self._staying: dict[bytes, str] = {}

    def run(self) -> Outcome:
        self._choose_upper_files()
        edit, to_store = self._catalog_edit(), sorted(self._to_store.values())
        check_names(
            [one.name for one in edit.added] + [one.name for one in to_store], self._store.path
        )
        leaving = self._leaving()
        summary = Summary(0, 0, 0, 0)
        with self._changes.reporting_errors():
            unstored = unstored_properties(
                self._changes.files, leaving, self._store.manifest.all_files
            )

        def publish(_: object = None) -> None:
            changed = [one.name for own in (edit.removed, edit.added, to_store) for one in own]
            drop_stale_indexes(self._transaction, changed)
            with self._transaction.open_draft() as draft:
                indexes = [draft.catalog.find(one.name) for one in to_store]
                read_back(
                    draft,
                    [draft.catalog[index] for index in indexes if index is not None],
                    self._progress,
                )
                staying = {path: self._upper[path] for path in self._staying}
                # First, because after a crash nothing would say which genomes have changed.
                with self._changes.reporting_errors():
                    remove_stale_upper_indexes(self._changes.files, staying, draft, set(changed))
                with self._changes.committing(draft, leaving):
                    self._transaction.commit()

        if self._transaction.options.dry_run:
            files = [one for one in to_store if not one.name.endswith(b"/")]
            summary = Summary(len(files), sum(one.size for one in files), 0, 0)
        elif to_store:
            job = BuildJob(self._transaction, BuildOptions(), self._progress, self._store, edit)
            summary = job.run([self._changes.path.rstrip("/") or "/"], publish, lambda *_: to_store)
        elif edit.removed:
            self._transaction.write(edit)
            publish()
        else:
            with self._changes.committing(self._store, leaving):
                pass
        for what, paths in unstored.items():
            warn(f"{self._store.path} doesn't store {what}: {some_of(paths)}")
        return self._outcome(summary, edit, to_store)

    def _choose_upper_files(self) -> None:
        stored = {path: entry for entry, path in self._with_paths if path}
        with self._changes.reporting_errors():
            files = UpperFileChooser(
                self._changes, self._upper, stored, self._store.manifest.all_files
            )
        for path in self._upper:
            found = files.choose(path)
            if isinstance(found, str):
                self._staying[path] = found
            elif found:
                self._to_store[path] = found

    def _catalog_edit(self) -> CatalogEdit:
        """The removals and renames. Whatever an upper file replaces counts as removed."""
        gone, new = [], []
        for entry, path in self._with_paths:
            status = self._upper.get(path or b"")
            # It keeps its place under a file that the archive won't take, and loses nothing.
            is_spared = path in self._staying and status and stat.S_ISREG(status.st_mode)
            if path is None or path in self._to_store or not (path in self._shown or is_spared):
                gone.append(entry)
            elif (changed := self._as_edited(entry, path)) != entry:
                gone.append(entry)
                new.append(changed)
        return CatalogEdit(gone, new)

    def _as_edited(self, entry: Entry, path: bytes) -> Entry:
        """An entry with the path, mode and time that the mount shows for it."""
        if (name := path + b"/" * (entry.kind == EntryKind.FOLDER)) != entry.name:
            entry = entry.renamed(name)
        metadata_edit = self._changes.path_edits.metadata_edit(path)
        if metadata_edit is NO_METADATA_EDIT:
            return entry
        mode, _, mtime_ns = metadata_edit.applied_to(entry.mode, 0, entry.mtime_ns)
        return entry._replace(mode=mode if mode == NO_MODE else mode & 0o1777, mtime_ns=mtime_ns)

    def _leaving(self) -> StatsByPath:
        """The upper files that leave the folder, with the folders that stored names now imply."""
        filled = folders_of([*self._shown, *self._to_store])
        empty = {path for path, status in self._upper.items() if stat.S_ISDIR(status.st_mode)}
        empty -= filled | self._to_store.keys()
        for path in empty - folders_of([*self._staying, *empty]):
            self._staying[path] = "it is an empty folder"
        kept = empty | self._staying.keys()
        return {path: status for path, status in self._upper.items() if path not in kept}

    def _outcome(
        self, summary: Summary, edit: CatalogEdit, to_store: list[PreparedFile]
    ) -> Outcome:
        names = {one.name for one in to_store}
        paths = {entry.name: path for entry, path in self._with_paths}
        gone = [paths[entry.name] for entry in edit.removed if entry.kind != EntryKind.FOLDER]
        replaced = tuple(os.fsdecode(path) for path in gone if path and path in names)
        altered = sum(entry.kind != EntryKind.FOLDER for entry in edit.added)
        left_out = tuple(
            (os.path.join(self._changes.path, os.fsdecode(path)), reason)
            for path, reason in sorted(self._staying.items())
            if self._changes.files.status(path)
        )
        size = os.path.getsize(self._store.path)
        summary = replace(summary, archive_bytes=size, left_out=left_out, replaced=replaced)
        new = [Entry(one.name, one.size, one.mtime_ns) for one in to_store if one.name[-1:] != b"/"]
        changes = changes_between(edit.removed, [*edit.added, *new])
        return Outcome(summary, len(gone) - len(replaced) - altered, altered, changes)
