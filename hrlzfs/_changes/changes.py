"""A folder of changes, in step with its archive.

Its own folder has the lock, the journal of marks, an outline of the archive's version that it
last saw, and copies in the making. A step that takes both a record and a change elsewhere writes
the record first, as pending. After a crash the record counts if that change has happened.
"""

import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Iterable, Iterator

from hrlzfs._changes.claim import ChangesError, claim, lies_within
from hrlzfs._changes.files import OWN_FOLDER, Files, Statuses, is_covered
from hrlzfs._changes.journal import Journal, JournalError, Record
from hrlzfs._changes.marks import Marks, Touch
from hrlzfs._changes.plain_indexes import remove_stale_indexes
from hrlzfs._changes.rebase import Rebase
from hrlzfs._changes.rescue import Rescuer
from hrlzfs._errors import ArchiveError, DamagedArchiveError
from hrlzfs._printable import printable, some_of
from hrlzfs._progress import warn
from hrlzfs._store.entry import Entry
from hrlzfs._store.folders import sync_folder, sync_open_folder
from hrlzfs._store.locks import LOCK, is_lock_file
from hrlzfs._store.store import Store, version_of
from hrlzfs._urls import identity, is_url

_JOURNAL, _OUTLINE = "journal", "outline"
_OWNER, _HIDE, _MOVE, _TOUCH, _COMMIT = b"owner", b"hide", b"move", b"touch", b"commit"
# All the marks anew. It counts once the outline is that of the version that it names.
_REBASE = b"rebase"
# A filesystem of its own has this.
_LOST_AND_FOUND = b"lost+found"


class Changes(contextlib.AbstractContextManager["Changes"]):
    """Holds the lock until it is closed, and in forked children until they end."""

    def __init__(self, path: str, store: Store, user: str) -> None:
        """`user` is as for `claim`. What a crash has interrupted is settled here."""
        self.path, self.marks = path, Marks()
        self._descriptors = contextlib.ExitStack()
        self._numbers, self._has_unsynced_move = itertools.count(), False
        # The folders of a move that has happened, and whose record is still pending.
        self._unconfirmed: set[bytes] = set()
        # The inodes of the folders that have lost a plain name, and haven't been synced since.
        self._vacated: set[int] = set()
        if not store.source.is_remote and lies_within(store.path, path):
            raise ChangesError(f"{path}: the archive lies in it; give the changes their own folder")
        try:
            with self.explaining():
                self._open(store, user)
        except BaseException:
            self._descriptors.close()
            raise

    def __exit__(self, *_: object) -> None:
        self._descriptors.close()

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ChangesError(f"{self.path}: {error.strerror}") from error
        except JournalError as error:
            journal = os.path.join(self.path, os.fsdecode(OWN_FOLDER), _JOURNAL)
            raise ChangesError(f"{journal}: {error}") from error

    def hide(self, path: bytes) -> None:
        self._log([_HIDE, path])

    def touch(self, path: bytes, touch: Touch) -> None:
        self._log([_TOUCH, path, *touch])

    def vacate(self, path: bytes, covers_stored: bool) -> None:
        """Call before a plain name goes. Whatever it covers is hidden, which doesn't show yet."""
        if covers_stored:
            self.hide(path)
            self.journal.sync()  # Or a power cut could bring back the bytes that were replaced.
        if folder := self.files.status(_parent(path)):
            self._vacated.add(folder.st_ino)

    def move(self, old: bytes, new: bytes, source: bytes | None) -> None:
        if (folder := self.files.status(_parent(new))) and folder.st_ino in self._vacated:
            # Or a power cut could bring back a plain file of that name, on top of the moved one.
            self.files.sync(_parent(new))
            self._vacated.remove(folder.st_ino)
        self._log([_MOVE, old, new, source, None])
        self._has_unsynced_move = True

    @contextlib.contextmanager
    def moving(self, old: bytes, new: bytes, source: bytes | None, goes: bytes) -> Iterator[None]:
        """A move that counts once the block has taken the plain file or folder `goes` away."""
        record = [_MOVE, old, new, source, goes]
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
        """Call before making a name. If that outlived a move from there, it would hide data."""
        self._confirm_move()
        if self._has_unsynced_move:
            self.journal.sync()
            self._has_unsynced_move = False

    def scratch_name(self) -> str:
        """For a file in the folder `own`. Any thread may call."""
        return f"copy-{next(self._numbers)}"

    def discard(self, name: str) -> None:
        """Remove a file from the folder `own`, if it is there."""
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self.own)

    def placed(self, entries: Iterable[Entry]) -> Iterator[tuple[Entry, bytes | None]]:
        """Each entry with its path, or None if it has been removed."""
        place = self.marks.placer()
        return ((entry, place(entry.name.rstrip(b"/"))) for entry in entries)

    @contextlib.contextmanager
    def committing(self, draft: Store, taken: Statuses) -> Iterator[None]:
        """Once the block has made the draft the archive, the marks and `taken` go."""
        outline = draft.outline()
        rows = [[path, *_fingerprint(status)] for path, status in taken.items()]
        with self.explaining():
            self.journal.append([_COMMIT, version_of(outline).encode(), rows], pending=True)
            self.journal.sync()
        yield
        with self.explaining():
            self._conclude_commit(rows, outline)

    def remove_if_empty(self) -> None:
        """Leave no trace, if there is nothing to remember."""
        if not self.marks and not self._names():
            self.journal.clear()
            for name in _OUTLINE, _JOURNAL, LOCK:
                self.discard(name)
            self._lock.close()
            # Another command may have come in already.
            with contextlib.suppress(OSError):
                os.rmdir(OWN_FOLDER, dir_fd=self.files.top)

    def _open(self, store: Store, user: str) -> None:
        self.files = Files(self.path, self._kept(os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)))
        foreign = ChangesError(f"{self.path}: it has files, and is no folder of changes")
        if OWN_FOLDER not in map(os.fsencode, os.listdir(self.files.top)) and self._names():
            raise foreign
        own, self._lock = claim(self.path, self.files.top_path, user)
        self._descriptors.callback(self._lock.close)
        self.own = self._kept(own)
        self.journal = Journal(self._kept(self._opened(_JOURNAL, os.O_RDWR | os.O_CREAT)))
        records, is_pending = self.journal.read()
        outline, seen = store.outline(), self._seen_outline()
        versions = [*store.manifest.history, version_of(outline)]
        self._owner = [_OWNER, *(os.fsencode(identity(p)) for p in (store.path, self.path))]
        last_owner = next((one for one in reversed(records) if one[0] == _OWNER), None)
        if seen is None and (records or self._names()):
            raise foreign
        if seen is not None and (
            version_of(seen) not in versions or self._is_copy(last_owner, seen)
        ):
            other = os.fsdecode(last_owner[1]) if last_owner else "another archive"
            earlier = "an earlier archive named " * (last_owner == self._owner)
            raise ChangesError(f"{self.path}: it belongs to {earlier}{other}, not to {store.path}")

        for name in set(os.listdir(self.own)) - {_JOURNAL, _OUTLINE}:
            if not is_lock_file(name):
                os.unlink(name, dir_fd=self.own)
        self.journal.trim()
        self._sync_inherited(store)
        if is_pending and records[-1][0] == _COMMIT and records[-1][1].decode() in versions:
            self._conclude_commit(records[-1][2], outline)
            return
        if is_pending and self._has_happened(records[-1], seen):
            moved = records[-1][1:3] if records[-1][0] == _MOVE else [b""]
            self._unconfirmed = set(map(_parent, moved))
            self._confirm_move()
        elif is_pending:
            self.journal.withdraw()
            records.pop()
        for record in records:
            self._apply(record)
        if seen is None:
            self._remember(outline)
        elif seen != outline:
            self._rebase(store, seen, outline)
        if last_owner != self._owner:
            self._log(self._owner)

    def _sync_inherited(self, store: Store) -> None:
        """A killed command may have left these unsynced, and all that follows relies on them."""
        if not store.source.is_remote:
            sync_folder(os.path.dirname(os.path.realpath(store.path)))
        self.journal.sync()
        sync_open_folder(self.own)

    def _confirm_move(self) -> None:
        if self._unconfirmed:
            for folder in sorted(filter(self.files.status, self._unconfirmed)):
                self.files.sync(folder)
            self.journal.confirm()
            self._unconfirmed = set()

    def _is_copy(self, last_owner: Record | None, seen: bytes) -> bool:
        """Whether the archive that these very changes were made to is still there, elsewhere."""
        if not last_owner or last_owner == self._owner or last_owner[2] != self._owner[2]:
            return False
        if is_url(os.fsdecode(last_owner[1])):
            return False  # So that changes made over a URL can go into a downloaded copy.
        with contextlib.suppress(ArchiveError), Store(last_owner[1]) as other:
            return version_of(seen) in other.versions()
        return False

    def _has_happened(self, pending: Record, seen: bytes | None) -> bool:
        """Whether the step that a pending move or rebase waits for was taken before the crash."""
        if pending[0] == _REBASE:
            return seen is not None and pending[1].decode() == version_of(seen)
        return pending[0] == _MOVE and not self.files.status(pending[-1])

    def _rebase(self, store: Store, seen: bytes, outline: bytes) -> None:
        """Carry the changes over from the version `seen` to the archive as it is now."""
        plain = self.files.walk()
        with store.checking("its outline in the folder of changes"):
            old = list(store.catalog_in(seen))
        rebase = Rebase(old, store.catalog, self.marks, plain)
        if name := rebase.conflict():
            raise ChangesError(
                f"{self.path}: it would hide {printable(name)}, which {store.path} has "
                "gained or replaced since; rename that with `hrlzfs mv`, or remove it"
            )
        remove_stale_indexes(self.files, plain, store, {entry.name for entry in rebase.gained})
        if not rebase.is_needed():
            self._remember(outline)
            return
        self._rescue(store, rebase, plain)
        hidden, moved, touched = rebase.new_marks()
        steps: list[Record] = [[_HIDE, path] for path in hidden]
        steps += ([_MOVE, path, path, source] for path, source in sorted(moved.items()))
        steps += ([_TOUCH, path, *touch] for path, touch in touched.items())
        record = [_REBASE, version_of(outline).encode(), steps]
        self.journal.append(record, pending=True)
        self.journal.sync()
        self._remember(outline)
        self.journal.confirm()
        self._apply(record)

    def _rescue(self, store: Store, rebase: Rebase, plain: Statuses) -> None:
        """Make plain what the new marks can't stand for. The old marks still hold afterwards."""
        lost = {p: one for p, one in rebase.moved_and_lost.items() if not is_covered(p, plain)}
        rescuer = Rescuer(self.files, self.own, store)
        self.journal.sync()
        for path, folder in sorted(rebase.moved_folders.items()):
            if path not in plain and not is_covered(path + b"/", plain):
                rescuer.make_folder(path, folder)
        for path, entry in sorted(lost.items()):
            try:
                rescuer.copy(path, entry, self.scratch_name())
            except DamagedArchiveError:
                raise ChangesError(
                    f"{self.path}: {printable(path)} was renamed from {printable(entry.name)}, "
                    f"whose bytes {store.path} no longer has; put that file, or an empty one, at "
                    f"{os.path.join(self.path, printable(path))}"
                ) from None
        rescuer.sync()
        if lost:
            warn(
                f"{self.path} now has its own copy of {some_of(sorted(lost))}, renamed "
                f"from what {store.path} has since removed or replaced"
            )

    def _conclude_commit(self, rows: list[Record], outline: bytes) -> None:
        """Safe to repeat."""
        emptied = set()
        for path, *fingerprint in sorted(rows, reverse=True):
            status, folder = self.files.status(path), _parent(path)
            emptied.add(folder)  # Perhaps by a killed commit, which didn't sync it.
            if status and _fingerprint(status) == fingerprint:
                with self.files.unnoticed(folder), _unless_filled():
                    self.files.remove(path, stat.S_ISDIR(status.st_mode))
        for folder in filter(self.files.status, emptied):
            self.files.sync(folder)
        self._remember(outline)
        self.journal.clear()
        self.marks = Marks()
        self._log(self._owner)

    def _remember(self, outline: bytes) -> None:
        name = self.scratch_name()
        with open(self._opened(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL), "wb") as file:
            if os.geteuid() == 0:
                # The user whose changes root commits may want to go on.
                with contextlib.suppress(OSError):
                    os.fchown(file.fileno(), os.fstat(self.own).st_uid, -1)
            file.write(outline)
            file.flush()
            os.fsync(file.fileno())
        os.rename(name, _OUTLINE, src_dir_fd=self.own, dst_dir_fd=self.own)
        for folder in self.own, self.files.top:
            sync_open_folder(folder)

    def _seen_outline(self) -> bytes | None:
        with contextlib.suppress(FileNotFoundError), open(self._opened(_OUTLINE, 0), "rb") as file:
            return file.read()
        return None

    def _log(self, record: Record) -> None:
        self._confirm_move()
        self.journal.append(record)
        self._apply(record)

    def _apply(self, record: Record) -> None:
        kind, path, *rest = record
        if kind == _HIDE:
            self.marks.hide(path)
        elif kind == _MOVE:
            self.marks.move(path, *rest[:2])
        elif kind == _TOUCH:
            self.marks.touch(path, Touch(*rest))
        elif kind == _REBASE:
            self.marks = Marks()
            for step in rest[0]:
                self._apply(step)
        elif kind != _OWNER:
            raise JournalError("a later release wrote it; upgrade hrlzfs")

    def _names(self) -> list[bytes]:
        return [name for name in self.files.names(b"") if name != _LOST_AND_FOUND]

    def _opened(self, name: str, flags: int) -> int:
        return os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600, dir_fd=self.own)

    def _kept(self, descriptor: int) -> int:
        self._descriptors.callback(os.close, descriptor)
        return descriptor


def _parent(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]


def _fingerprint(status: os.stat_result) -> list[int]:
    """Tells a file from one that somebody has since put in its place."""
    return [] if stat.S_ISDIR(status.st_mode) else [status.st_size, status.st_mtime_ns]


@contextlib.contextmanager
def _unless_filled() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno != errno.ENOTEMPTY:
            raise
