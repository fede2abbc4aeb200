"""`commit`: the marks edit the catalog, the plain files are added, and only then do both go."""

import os
import stat
from dataclasses import replace
from typing import NamedTuple

from hrlzfs._archive.catalog import folders_of
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.workspace import Workspace
from hrlzfs._archive.writer import CatalogEdit, write_edited
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.pipeline import BuildJob
from hrlzfs._build.stale_indexes import drop_stale_indexes
from hrlzfs._build.summary import Summary
from hrlzfs._changes.changes_folder import ChangesFolder
from hrlzfs._changes.locking import COMMIT
from hrlzfs._changes.path_edits import NO_METADATA_EDIT
from hrlzfs._changes.upper_files import StatsByPath, is_covered
from hrlzfs._changes.upper_indexes import remove_stale_upper_indexes
from hrlzfs._edit.plain_files import PlainFiles
from hrlzfs._edit.proof import read_back
from hrlzfs._edit.unstored import unstored_properties
from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._inputs.names import check_names
from hrlzfs._inputs.unpacked_file import PreparedFile
from hrlzfs._printable import some_of
from hrlzfs._progress import Progress, warn


class Outcome(NamedTuple):
    summary: Summary
    # Counts of stored files. One that a plain file has replaced is in neither.
    removed: int
    altered: int


def commit_changes(path: str, folder: str, progress: Progress) -> Outcome:
    workspace = Workspace(path)
    with workspace.editing() as store, ChangesFolder(folder, store, COMMIT) as changes:
        with changes.reporting_errors():
            plain = changes.files.walk()
        outcome = _Commit(workspace, store, changes, plain, progress).run()
        with changes.reporting_errors():
            changes.remove_if_empty()
    return outcome


class _Commit:
    def __init__(
        self,
        workspace: Workspace,
        store: ArchiveStore,
        changes: ChangesFolder,
        plain: StatsByPath,
        progress: Progress,
    ) -> None:
        self._workspace, self._store, self._changes = workspace, store, changes
        self._plain, self._progress = plain, progress
        self._placed = list(changes.with_paths(store.catalog))
        # The paths at which the mount shows something of the archive.
        self._shown = {
            path
            for entry, path in self._placed
            if path and not is_covered(path + b"/" * (entry.kind == EntryKind.FOLDER), plain)
        }
        self._held: dict[bytes, PreparedFile] = {}
        self._staying: dict[bytes, str] = {}

    def run(self) -> Outcome:
        self._sort_plain_files()
        edit, held = self._edit(), sorted(self._held.values())
        check_names([one.name for one in edit.added] + [one.name for one in held], self._store.path)
        taken = self._taken()
        summary = Summary(0, 0, 0, 0)
        with self._changes.reporting_errors():
            unstored = unstored_properties(
                self._changes.files, taken, self._store.manifest.all_files
            )

        def publish(_: object = None) -> None:
            changed = [one.name for own in (edit.removed, edit.added, held) for one in own]
            drop_stale_indexes(self._store, self._workspace.draft, changed)
            with ArchiveStore(self._workspace.draft) as draft:
                names = {one.name for one in held}
                read_back(draft, draft.catalog.where(names.__contains__), self._progress)
                staying = {path: self._plain[path] for path in self._staying}
                # First, because after a crash nothing would say which genomes have changed.
                with self._changes.reporting_errors():
                    remove_stale_upper_indexes(self._changes.files, staying, draft, set(changed))
                with self._changes.committing(draft, taken):
                    self._workspace.publish()

        if held:
            job = BuildJob(self._workspace, BuildOptions(), self._progress, self._store, edit)
            summary = job.run([self._changes.path.rstrip("/") or "/"], publish, lambda *_: held)
        elif edit.removed:
            write_edited(self._store, edit, self._workspace.draft)
            publish()
        else:
            with self._changes.committing(self._store, taken):
                pass
        for what, paths in unstored.items():
            warn(f"{self._store.path} doesn't store {what}: {some_of(paths)}")
        return self._outcome(summary, edit, held)

    def _sort_plain_files(self) -> None:
        stored = {path: entry for entry, path in self._placed if path}
        with self._changes.reporting_errors():
            files = PlainFiles(self._changes, self._plain, stored, self._store.manifest.all_files)
        for path in self._plain:
            found = files.held(path)
            if isinstance(found, str):
                self._staying[path] = found
            elif found:
                self._held[path] = found

    def _edit(self) -> CatalogEdit:
        """Whatever a plain file replaces goes first, so that all of those are new."""
        gone, new = [], []
        for entry, path in self._placed:
            status = self._plain.get(path or b"")
            # It keeps its place under a file that the archive won't take, and loses nothing.
            is_spared = path in self._staying and status and stat.S_ISREG(status.st_mode)
            if path is None or path in self._held or not (path in self._shown or is_spared):
                gone.append(entry)
            elif (changed := self._as_marked(entry, path)) != entry:
                gone.append(entry)
                new.append(changed)
        return CatalogEdit(gone, new)

    def _as_marked(self, entry: Entry, path: bytes) -> Entry:
        if (name := path + b"/" * (entry.kind == EntryKind.FOLDER)) != entry.name:
            entry = entry.renamed(name)
        touch = self._changes.path_edits.metadata_edit(path)
        if touch is NO_METADATA_EDIT:
            return entry
        mode, _, mtime_ns = touch.applied_to(entry.mode, 0, entry.mtime_ns)
        return entry._replace(mode=mode if mode == NO_MODE else mode & 0o1777, mtime_ns=mtime_ns)

    def _taken(self) -> StatsByPath:
        """What leaves the folder of changes. So does a folder that stored names will stand for."""
        filled = folders_of([*self._shown, *self._held])
        empty = {path for path, status in self._plain.items() if stat.S_ISDIR(status.st_mode)}
        empty -= filled | self._held.keys()
        for path in empty - folders_of([*self._staying, *empty]):
            self._staying[path] = "it is an empty folder"
        kept = empty | self._staying.keys()
        return {path: status for path, status in self._plain.items() if path not in kept}

    def _outcome(self, summary: Summary, edit: CatalogEdit, held: list[PreparedFile]) -> Outcome:
        names = {one.name for one in held}
        paths = {entry.name: path for entry, path in self._placed}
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
        return Outcome(summary, len(gone) - len(replaced) - altered, altered)
