"""The one way in which an archive is made or changed.

A transaction takes the writers' lock, and has the new state written as a *draft*, which no reader
sees. That is a new file in the work folder, or for a large archive a pack at its end. The draft can
be opened and checked like any archive. `commit` then publishes it in one step. A transaction that
ends without a commit, or is killed, leaves the archive as it was.
"""

import contextlib
import functools
import os
import shutil
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hrlzfs._archive.appending import Appender, is_large, open_appender
from hrlzfs._archive.catalog_edit import CatalogEdit
from hrlzfs._archive.log import PAGE_ROWS, LogRow, last_rows
from hrlzfs._archive.snapshots import open_snapshot
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.workspace import Workspace
from hrlzfs._archive.writer import ArchiveWriter, NewLog
from hrlzfs._errors import InputError
from hrlzfs._io.byte_source import changed_error
from hrlzfs._io.local_file import LocalFile
from hrlzfs._limits import MAX_MESSAGE_LENGTH
from hrlzfs._pack.last_pack import slots_of
from hrlzfs._pack.pack_writer import PackFile

# The usual variable for reproducible builds: the time to record, in seconds since 1970.
_TIME_VARIABLE = "SOURCE_DATE_EPOCH"
_MOST_TIME_DIGITS = 11


class EditOptions(NamedTuple):
    """The flags that every command which writes an archive takes."""

    message: str = ""
    # Whether to queue behind another writer, and not fail.
    wait: bool = False
    # A dry run takes no lock, and must write no draft.
    dry_run: bool = False


NO_OPTIONS = EditOptions()


class Transaction:
    """Get one from `creating` or `editing`, which turn errors of the disk into ArchiveError."""

    def __init__(
        self,
        workspace: Workspace,
        old: ArchiveStore | None,
        command: str,
        options: EditOptions,
        may_replace: bool = True,
    ) -> None:
        if len(options.message) > MAX_MESSAGE_LENGTH:
            raise InputError(
                f"{workspace.archive}: the message is over {MAX_MESSAGE_LENGTH:,} characters long"
            )
        self.workspace, self.options = workspace, options
        self._old, self._command, self._may_replace = old, command, may_replace
        self._slots = slots_of(old.source) if old else []
        self._appender: Appender | None = None
        self._writer: ArchiveWriter | None = None

    @property
    def store(self) -> ArchiveStore:
        """The archive as it was when the edit began."""
        assert self._old
        return self._old

    @property
    def stores_all_files(self) -> bool:
        """Whether the finished draft stores every kind of file."""
        assert self._writer
        return self._writer.log.rows[-1].all_files

    def next_log(self) -> NewLog:
        """The archive's log, with a blank row for the snapshot that this transaction makes."""
        if not self._old:
            return NewLog([LogRow(1, _fixed_time(), self._command, self.options.message)])
        log = log_of(self._old)
        row = self.row_after(log.rows[-1])
        if len(log.rows) >= PAGE_ROWS and self._old.manifest.log_pages:
            return NewLog([row], [*self._old.manifest.log_pages], log.tags)
        log.rows.append(row)
        return log

    def row_after(self, last: LogRow) -> LogRow:
        """A blank row for a new snapshot. Its time is later, even if the clock has gone back."""
        now = _fixed_time()
        now = max(time.time_ns() // 10**6 if now is None else now, (last.time or 0) + 1)
        return LogRow(last.number + 1, now, self._command, self.options.message)

    def writer(
        self,
        identity: bytes,
        log: NewLog | None = None,
        parity: float | None = None,
        keeps_data: bool = True,
    ) -> ArchiveWriter:
        """Start the draft, with a new snapshot unless a `log` is given.

        `identity` should tell this edit from any other of the same archive. Unless the draft
        `keeps_data`, it has nothing of the old archive's stream.
        """
        log, old = log or self.next_log(), self._old if keeps_data else None
        file = self.workspace.draft_file()
        if old and (appender := open_appender(old, self.workspace)):
            assert old.last_pack.trailer
            self._appender = appender
            file = appender.file_after(old.last_pack.trailer)
        return self._start(file, log, identity, old, parity)

    def write(self, edit: CatalogEdit, all_files: bool = False) -> None:
        """Write a draft with a new snapshot, which differs from the last in its catalog alone."""
        self.writer(identity_of(edit)).finish(edit, all_files or self.store.manifest.all_files)

    def open_draft(self) -> ArchiveStore:
        """Open the finished draft, to check it before the commit."""
        assert self._writer
        path = self.workspace.archive if self._appender else self.workspace.draft
        return ArchiveStore(path, last_pack=self._writer.trailer)

    def amend(self, finish: Callable[[ArchiveStore, ArchiveWriter], None]) -> None:
        """Change the finished draft, with no further snapshot.

        `finish` gets the draft and a writer that extends it, and must finish that writer.
        """
        with self.open_draft() as draft:
            start = functools.partial(self._start, log=log_of(draft), identity=b"", old=draft)
            if self._appender:
                assert draft.last_pack.trailer
                finish(draft, start(self._appender.file_after(draft.last_pack.trailer)))
                return
            with open(amended := f"{self.workspace.draft}.amended", "x+b") as file:
                finish(draft, start(PackFile(file.fileno())))
        # Not a rename, since the workspace has the draft open.
        shutil.copyfile(amended, self.workspace.draft)
        os.unlink(amended)

    def commit(self) -> None:
        """Publish the draft, and wait until that is on the disk."""
        if self._appender:
            assert self._writer and self._writer.trailer
            self._refuse_if_replaced()
            self._appender.publish(self._writer.trailer)
            return
        if not self._may_replace:
            self.workspace.refuse_existing()
        self.workspace.publish(self._refuse_if_replaced)

    def close(self) -> None:
        if self._appender:
            self._appender.close()

    def _start(
        self,
        file: PackFile,
        log: NewLog,
        identity: bytes,
        old: ArchiveStore | None,
        parity: float | None = None,
    ) -> ArchiveWriter:
        identity += repr((log.rows[-2:], log.tags)).encode(errors="backslashreplace")
        identity += old.stored_manifest if old else b""
        self._writer = ArchiveWriter(file, log, identity, old, parity)
        return self._writer

    def _refuse_if_replaced(self) -> None:
        """`cp` and `mv` take no lock, and what they put there during an edit must not be lost."""
        if self._old and isinstance(file := self._old.source, LocalFile):
            file.check_fingerprint()
            with contextlib.suppress(FileNotFoundError):
                if not os.path.samestat(os.fstat(file.fileno()), os.stat(self.workspace.archive)):
                    raise changed_error(self.workspace.archive)
            if slots_of(file) != self._slots:
                raise changed_error(self.workspace.archive)


def log_of(store: ArchiveStore) -> NewLog:
    """An archive's log as it is, with the rows of its last page ready to be changed."""
    return NewLog(last_rows(store), [*store.manifest.log_pages[:-1]], dict(store.manifest.tags))


def identity_of(edit: CatalogEdit) -> bytes:
    """What tells an edit of the catalog from others, for `Transaction.writer`."""
    names = [entry.name for side in (edit.removed, edit.added) for entry in side]
    return b"\0".join([*names, *(edit.folder_move[:2] if edit.folder_move else ())])


@contextlib.contextmanager
def creating(path: str, force: bool, options: EditOptions = NO_OPTIONS) -> Iterator[Transaction]:
    """A transaction that makes a new archive. Only with `force` may that replace a file."""
    workspace = Workspace(path)
    if not force:
        workspace.refuse_existing()
    with contextlib.nullcontext() if options.dry_run else workspace.locked(options.wait):
        yield Transaction(workspace, None, "build", options, may_replace=force)


@contextlib.contextmanager
def editing(path: str, command: str, options: EditOptions = NO_OPTIONS) -> Iterator[Transaction]:
    """A transaction that changes an archive. `command` is what the log will call it."""
    workspace = Workspace(path)
    # First without the lock, so that a file that is no archive gets no work folder.
    open_snapshot(path).close()
    # Then under the lock, or another writer's edit could be lost.
    with (
        contextlib.nullcontext() if options.dry_run else workspace.locked(options.wait),
        ArchiveStore(path) as store,
        contextlib.closing(Transaction(workspace, store, command, options)) as transaction,
    ):
        if is_large(store) and not options.dry_run and len(set(slots_of(store.source))) > 1:
            # The last writer was killed between its two slots, and may not have synced the first.
            assert isinstance(store.source, LocalFile)
            os.fsync(store.source.fileno())
        yield transaction


def _fixed_time() -> int | None:
    seconds = os.environ.get(_TIME_VARIABLE, "")
    is_set = seconds.isascii() and seconds.isdecimal() and len(seconds) <= _MOST_TIME_DIGITS
    return 1000 * int(seconds) if is_set else None
