"""An open folder of changes: its upper files, its journal, and the archive version it is for.

Besides the user's files, the folder holds a state folder, `.hrlzfs-changes`. That has a lock, the
journal of renames, removals and metadata edits of stored files, a saved copy of the archive's
catalog, and temporary files.

Some operations need both a journal record and a change on the disk. The record is then written
first, flagged as pending. After a crash, it counts if that change has happened, and is dropped
otherwise.
"""

import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Iterable, Iterator

from hrlzfs._archive.entry import Entry
from hrlzfs._archive.log import versions_of
from hrlzfs._archive.outline import catalog_in, outline_of, version_of
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._changes.earlier_version import EarlierVersionCopier
from hrlzfs._changes.journal import Journal, JournalError, Record
from hrlzfs._changes.locking import ChangesError, lies_within, lock_changes
from hrlzfs._changes.path_edits import MetadataEdit, PathEdits
from hrlzfs._changes.rebase import Rebase
from hrlzfs._changes.upper_files import STATE_FOLDER, StatsByPath, UpperFiles, is_covered
from hrlzfs._changes.upper_indexes import remove_stale_upper_indexes
from hrlzfs._errors import ArchiveError, DamagedArchiveError
from hrlzfs._io.folder_sync import sync_folder, sync_open_folder
from hrlzfs._io.locks import LOCK, is_lock_file
from hrlzfs._printable import printable, some_of
from hrlzfs._progress import warn
from hrlzfs._urls import identity, is_url

# The files in the state folder. Their names, like the records below, are those of release 2.
_JOURNAL = "journal"
_SAVED_CATALOG = "outline"

# A journal record is a list that starts with one of these kinds.
# Then the real paths of the archive and of the folder of changes.
_OWNER = b"owner"
# Then a path.
_HIDE = b"hide"
# Then the old path, the new path, the stored name, and any upper path that the rename removes.
_MOVE = b"move"
# Then a path and the fields of a MetadataEdit.
_TOUCH = b"touch"
# Then the draft's version and the committed upper files. It is always pending.
_COMMIT = b"commit"
# Then a version of the archive, and records that replace all earlier ones.
_REBASE = b"rebase"

# A folder that is a filesystem of its own has this.
_LOST_AND_FOUND = b"lost+found"


class ChangesFolder(contextlib.AbstractContextManager["ChangesFolder"]):
    """A locked folder of changes that has been brought up to date with its archive.

    The lock is held until the `with` block ends, and by forked children until they exit. Methods
    raise OSError when the disk fails, unless they say otherwise.
    """

    def __init__(self, path: str, store: ArchiveStore, user: str) -> None:
        """Lock the folder, recover from any crash, and adapt it to later edits of the archive.

        `user` is the mount point, or COMMIT, and is named to other commands that find the folder
        locked. Raises ChangesError if the folder is in use, is another archive's, or conflicts with
        an edit.
        """
        self.path, self.path_edits = path, PathEdits()
        self._descriptors = contextlib.ExitStack()
        self._scratch_numbers = itertools.count()
        self._has_unsynced_move = False
        # The folders of a move that has happened, and whose record is still pending.
        self._unconfirmed: set[bytes] = set()
        # The inodes of the folders that have lost an upper name, and haven't been synced since.
        self._vacated: set[int] = set()
        if store.local_path and lies_within(store.path, path):
            raise ChangesError(f"{path}: the archive lies in it; give the changes their own folder")
        try:
            with self.reporting_errors():
                self._open(store, user)
        except BaseException:
            self._descriptors.close()
            raise

    def __exit__(self, *_: object) -> None:
        self._descriptors.close()

    @contextlib.contextmanager
    def reporting_errors(self) -> Iterator[None]:
        """Turn a failure of the disk or a damaged journal into a ChangesError for the user."""
        try:
            yield
        except OSError as error:
            raise ChangesError(f"{self.path}: {error.strerror}") from error
        except JournalError as error:
            journal = os.path.join(self.path, os.fsdecode(STATE_FOLDER), _JOURNAL)
            raise ChangesError(f"{journal}: {error}") from error

    def hide(self, path: bytes) -> None:
        """Record that the stored file or folder at `path` has been removed."""
        self._log([_HIDE, path])

    def set_metadata(self, path: bytes, metadata: MetadataEdit) -> None:
        """Record a new mode or new times for the stored file at `path`."""
        self._log([_TOUCH, path, *metadata])

    def vacate(self, path: bytes, covers_stored: bool) -> None:
        """Prepare for removing or renaming the upper file or folder at `path`.

        If it `covers_stored`, the stored file is hidden first, so that it never reappears.
        """
        if covers_stored:
            self.hide(path)
            self.journal.sync()  # Or a power cut could bring back the bytes that were replaced.
        if folder := self.files.status(_parent(path)):
            self._vacated.add(folder.st_ino)

    def move(self, old: bytes, new: bytes, stored_name: bytes | None) -> None:
        """Record a rename that involves no upper file. `stored_name` is the name in the archive."""
        if (folder := self.files.status(_parent(new))) and folder.st_ino in self._vacated:
            # Or a power cut could bring back an upper file of that name, on top of the moved one.
            self.files.sync(_parent(new))
            self._vacated.remove(folder.st_ino)
        self._log([_MOVE, old, new, stored_name, None])
        self._has_unsynced_move = True

    @contextlib.contextmanager
    def moving(
        self, old: bytes, new: bytes, stored_name: bytes | None, removed_path: bytes
    ) -> Iterator[None]:
        """Record a rename of which the block does a part, by taking the upper `removed_path` away.

        After a crash, the rename has happened in both layers or in neither.
        """
        record = [_MOVE, old, new, stored_name, removed_path]
        self._confirm_move()
        self.journal.append(record, pending=True)
        try:
            self.journal.sync()
            yield
        except BaseException:
            self.journal.withdraw()
            raise
        self._apply(record)
        self._unconfirmed = {_parent(old), _parent(new)}
        # The move has happened. If the disk fails now, whatever comes next tries again, or fails.
        with contextlib.suppress(OSError):
            self._confirm_move()

    def sync_moves(self) -> None:
        """Make the recorded renames durable. Call this before creating an upper file or folder.

        Otherwise a power cut could keep the new file and undo a rename away from its path, and the
        new file would then cover the stored one.
        """
        self._confirm_move()
        if self._has_unsynced_move:
            self.journal.sync()
            self._has_unsynced_move = False

    def scratch_name(self) -> str:
        """An unused name for a temporary file in the state folder. Any thread may call this."""
        return f"copy-{next(self._scratch_numbers)}"

    def discard(self, name: str) -> None:
        """Remove a file from the state folder, if it is there."""
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self.state_folder)

    def with_paths(self, entries: Iterable[Entry]) -> Iterator[tuple[Entry, bytes | None]]:
        """Each catalog entry with its path on the mount, or with None if it has been removed."""
        path_of = self.path_edits.path_finder()
        return ((entry, path_of(entry.name.rstrip(b"/"))) for entry in entries)

    @contextlib.contextmanager
    def committing(self, draft: ArchiveStore, committed: StatsByPath) -> Iterator[None]:
        """Wrap the block that publishes `draft`, and then drop the changes that it contains.

        Those are the whole journal and the `committed` upper files. If the process dies after
        publishing, the next open finishes the job. Raises ChangesError when the disk fails.
        """
        outline = outline_of(draft)
        rows = [[path, *_size_and_time(status)] for path, status in committed.items()]
        with self.reporting_errors():
            self.journal.append([_COMMIT, version_of(outline).encode(), rows], pending=True)
            self.journal.sync()
        yield
        with self.reporting_errors():
            self._finish_commit(rows, outline)

    def remove_if_empty(self) -> None:
        """Remove the state folder if no changes are left."""
        if not self.path_edits and not self._user_names():
            self.journal.clear()
            for name in _SAVED_CATALOG, _JOURNAL, LOCK:
                self.discard(name)
            self._lock.close()
            # Another command may have come in already.
            with contextlib.suppress(OSError):
                os.rmdir(STATE_FOLDER, dir_fd=self.files.top)

    def _open(self, store: ArchiveStore, user: str) -> None:
        self.files = UpperFiles(
            self.path,
            self._close_later(os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)),
            store.cache_budget,
        )
        foreign = ChangesError(f"{self.path}: it has files, and is no folder of changes")
        if STATE_FOLDER not in map(os.fsencode, os.listdir(self.files.top)) and self._user_names():
            raise foreign
        own, self._lock = lock_changes(self.path, self.files.top_path, user)
        self._descriptors.callback(self._lock.close)
        self.state_folder = self._close_later(own)
        self.journal = Journal(
            self._close_later(self._open_state_file(_JOURNAL, os.O_RDWR | os.O_CREAT))
        )
        records, is_pending = self.journal.read()
        outline, saved = outline_of(store), self._saved_catalog()
        versions = versions_of(store)
        self._owner = [_OWNER, *(os.fsencode(identity(p)) for p in (store.path, self.path))]
        last_owner = next((one for one in reversed(records) if one[0] == _OWNER), None)
        if saved is None and (records or self._user_names()):
            raise foreign
        if saved is not None and (
            version_of(saved) not in versions or self._belongs_to_original(last_owner, saved)
        ):
            other = os.fsdecode(last_owner[1]) if last_owner else "another archive"
            if last_owner == self._owner:
                other = f"an earlier archive named {other}"
            raise ChangesError(f"{self.path}: it belongs to {other}, not to {store.path}")

        for name in set(os.listdir(self.state_folder)) - {_JOURNAL, _SAVED_CATALOG}:
            if not is_lock_file(name):
                os.unlink(name, dir_fd=self.state_folder)
        self.journal.trim()
        self._sync_leftovers(store)
        if is_pending and records[-1][0] == _COMMIT and records[-1][1].decode() in versions:
            self._finish_commit(records[-1][2], outline)
            return
        if is_pending and self._has_happened(records[-1], saved):
            moved = records[-1][1:3] if records[-1][0] == _MOVE else [b""]
            self._unconfirmed = set(map(_parent, moved))
            self._confirm_move()
        elif is_pending:
            self.journal.withdraw()
            records.pop()
        for record in records:
            self._apply(record)
        if saved is None:
            self._save_catalog(outline)
        elif saved != outline:
            self._rebase(store, saved, outline)
        if last_owner != self._owner:
            self._log(self._owner)

    def _sync_leftovers(self, store: ArchiveStore) -> None:
        """Sync what a killed command may have left unsynced, since all later steps rely on it."""
        if store.local_path:
            sync_folder(os.path.dirname(os.path.realpath(store.path)))
        self.journal.sync()
        sync_open_folder(self.state_folder)

    def _confirm_move(self) -> None:
        """If a rename's record is still pending, sync its folders and make the record final."""
        if self._unconfirmed:
            for folder in sorted(filter(self.files.status, self._unconfirmed)):
                self.files.sync(folder)
            self.journal.confirm()
            self._unconfirmed = set()

    def _belongs_to_original(self, last_owner: Record | None, saved: bytes) -> bool:
        """Whether this archive is a copy, and the one that was mounted is still in its place."""
        if not last_owner or last_owner == self._owner or last_owner[2] != self._owner[2]:
            return False
        if is_url(os.fsdecode(last_owner[1])):
            return False  # So that changes made over a URL can go into a downloaded copy.
        with contextlib.suppress(ArchiveError), ArchiveStore(last_owner[1]) as other:
            return version_of(saved) in versions_of(other)
        return False

    def _has_happened(self, pending: Record, saved: bytes | None) -> bool:
        """Whether the change on the disk that a pending move or rebase waited for was made."""
        if pending[0] == _REBASE:
            return saved is not None and pending[1].decode() == version_of(saved)
        return pending[0] == _MOVE and not self.files.status(pending[-1])

    def _rebase(self, store: ArchiveStore, saved: bytes, outline: bytes) -> None:
        """Carry the changes over from the `saved` catalog's version to the archive as it is now."""
        upper = self.files.walk()
        with store.checking("its outline in the folder of changes"):
            old = list(catalog_in(saved, store))
        rebase = Rebase(old, store.catalog, self.path_edits, upper)
        if name := rebase.conflict():
            raise ChangesError(
                f"{self.path}: it would hide {printable(name)}, which {store.path} has "
                "gained or replaced since; rename that with `hrlzfs mv`, or remove it"
            )
        remove_stale_upper_indexes(
            self.files, upper, store, {entry.name for entry in rebase.gained}
        )
        if not rebase.is_needed():
            self._save_catalog(outline)
            return
        self._copy_up_moved(store, rebase, upper)
        hidden, moved, metadata_edits = rebase.new_path_edits()
        steps: list[Record] = [[_HIDE, path] for path in hidden]
        steps += ([_MOVE, path, path, stored_name] for path, stored_name in sorted(moved.items()))
        steps += ([_TOUCH, path, *metadata] for path, metadata in metadata_edits.items())
        record = [_REBASE, version_of(outline).encode(), steps]
        self.journal.append(record, pending=True)
        self.journal.sync()
        self._save_catalog(outline)
        self.journal.confirm()
        self._apply(record)

    def _copy_up_moved(self, store: ArchiveStore, rebase: Rebase, upper: StatsByPath) -> None:
        """Copy up the moved folders, and the moved files that the archive no longer lists.

        This changes nothing that the mount shows, so a crash may interrupt it anywhere.
        """
        lost = {p: one for p, one in rebase.moved_and_lost.items() if not is_covered(p, upper)}
        copier = EarlierVersionCopier(self.files, self.state_folder, store)
        self.journal.sync()
        for path, folder in sorted(rebase.moved_folders.items()):
            if path not in upper and not is_covered(path + b"/", upper):
                copier.make_folder(path, folder)
        for path, entry in sorted(lost.items()):
            try:
                copier.copy(path, entry, self.scratch_name())
            except DamagedArchiveError:
                raise ChangesError(
                    f"{self.path}: {printable(path)} was renamed from {printable(entry.name)}, "
                    f"whose bytes {store.path} no longer has; put that file, or an empty one, at "
                    f"{os.path.join(self.path, printable(path))}"
                ) from None
        copier.sync()
        if lost:
            warn(
                f"{self.path} now has its own copy of {some_of(sorted(lost))}, renamed "
                f"from what {store.path} has since removed or replaced"
            )

    def _finish_commit(self, rows: list[Record], outline: bytes) -> None:
        """Remove the committed upper files and empty the journal. This is safe to repeat.

        Each row is a path, followed for a file by the size and time that it had when it was
        committed.
        """
        emptied = set()
        for path, *size_and_time in sorted(rows, reverse=True):
            status, folder = self.files.status(path), _parent(path)
            emptied.add(folder)  # Perhaps by a killed commit, which didn't sync it.
            if status and _size_and_time(status) == size_and_time:
                with self.files.keeping_times(folder), _ignoring_full_folder():
                    self.files.remove(path, stat.S_ISDIR(status.st_mode))
        for folder in filter(self.files.status, emptied):
            self.files.sync(folder)
        self._save_catalog(outline)
        self.journal.clear()
        self.path_edits = PathEdits()
        self._log(self._owner)

    def _save_catalog(self, outline: bytes) -> None:
        """Replace the saved catalog, atomically and durably."""
        name = self.scratch_name()
        with open(self._open_state_file(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL), "wb") as file:
            if os.geteuid() == 0:
                # The user whose changes root commits may want to go on.
                with contextlib.suppress(OSError):
                    os.fchown(file.fileno(), os.fstat(self.state_folder).st_uid, -1)
            file.write(outline)
            file.flush()
            os.fsync(file.fileno())
        os.rename(name, _SAVED_CATALOG, src_dir_fd=self.state_folder, dst_dir_fd=self.state_folder)
        for folder in self.state_folder, self.files.top:
            sync_open_folder(folder)

    def _saved_catalog(self) -> bytes | None:
        with (
            contextlib.suppress(FileNotFoundError),
            open(self._open_state_file(_SAVED_CATALOG, 0), "rb") as file,
        ):
            return file.read()
        return None

    def _log(self, record: Record) -> None:
        self._confirm_move()
        self.journal.append(record)
        self._apply(record)

    def _apply(self, record: Record) -> None:
        kind, path, *rest = record
        if kind == _HIDE:
            self.path_edits.hide(path)
        elif kind == _MOVE:
            self.path_edits.move(path, *rest[:2])
        elif kind == _TOUCH:
            self.path_edits.set_metadata(path, MetadataEdit(*rest))
        elif kind == _REBASE:
            self.path_edits = PathEdits()
            for step in rest[0]:
                self._apply(step)
        elif kind != _OWNER:
            raise JournalError("a later release wrote it; upgrade hrlzfs")

    def _user_names(self) -> list[bytes]:
        """The names at the top of the folder that the user has put there."""
        return [name for name in self.files.names(b"") if name != _LOST_AND_FOUND]

    def _open_state_file(self, name: str, flags: int) -> int:
        return os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600, dir_fd=self.state_folder)

    def _close_later(self, descriptor: int) -> int:
        self._descriptors.callback(os.close, descriptor)
        return descriptor


def _parent(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]


def _size_and_time(status: os.stat_result) -> list[int]:
    """What tells a committed file from one that somebody has since put in its place."""
    return [] if stat.S_ISDIR(status.st_mode) else [status.st_size, status.st_mtime_ns]


@contextlib.contextmanager
def _ignoring_full_folder() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno != errno.ENOTEMPTY:
            raise
