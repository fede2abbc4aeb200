"""The one way in which an archive is made or changed.

A transaction takes the writers' lock, and has the new state written as a *draft*, which no reader
sees. The draft can be opened and checked like any archive. `commit` then publishes it in one step.
A transaction that ends without a commit, or is killed, leaves the archive as it was.
"""

import contextlib
import os
import shutil
from collections.abc import Iterator, Sequence

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.workspace import Workspace
from hrlzfs._archive.writer import ArchiveWriter, CatalogEdit
from hrlzfs._io.byte_source import changed_error
from hrlzfs._io.local_file import LocalFile


class Transaction:
    """Get one from `creating` or `editing`, which turn errors of the disk into ArchiveError."""

    def __init__(self, workspace: Workspace, old: ArchiveStore | None, may_replace: bool) -> None:
        self.workspace = workspace
        self._old, self._may_replace = old, may_replace

    @property
    def store(self) -> ArchiveStore:
        """The archive as it was when the edit began."""
        assert self._old
        return self._old

    def writer(self, parity: float | None = None, keeps_data: bool = True) -> ArchiveWriter:
        """Start the draft. Unless it `keeps_data`, it has nothing of the old archive's stream."""
        history: Sequence[str] = self._old.versions() if self._old else ()
        old = self._old if keeps_data else None
        return ArchiveWriter(self.workspace.draft, old, parity, history)

    def write(self, edit: CatalogEdit) -> None:
        """Write a draft that differs from the archive in its catalog alone."""
        with self.writer() as writer:
            writer.finish(edit, self.store.manifest.all_files)

    def open_draft(self) -> ArchiveStore:
        """Open the finished draft, to check it before the commit."""
        return ArchiveStore(self.workspace.draft)

    def amend(self, edit: CatalogEdit) -> None:
        """Make a further edit to the catalog of the finished draft."""
        amended = f"{self.workspace.draft}.amended"
        with (
            self.open_draft() as draft,
            ArchiveWriter(amended, draft, history=draft.versions()) as writer,
        ):
            writer.finish(edit, draft.manifest.all_files)
        # Not a rename, since the workspace has the draft open.
        shutil.copyfile(amended, self.workspace.draft)
        os.unlink(amended)

    def commit(self) -> None:
        """Put the draft in the archive's place, and wait until that is on the disk."""
        if not self._may_replace:
            self.workspace.refuse_existing()
        self.workspace.publish(self._refuse_if_replaced)

    def _refuse_if_replaced(self) -> None:
        """`cp` and `mv` take no lock, and what they put there during an edit must not be lost."""
        if self._old and isinstance(file := self._old.source, LocalFile):
            file.check_fingerprint()
            with contextlib.suppress(FileNotFoundError):
                if not os.path.samestat(os.fstat(file.fileno()), os.stat(self.workspace.archive)):
                    raise changed_error(self.workspace.archive)


@contextlib.contextmanager
def creating(path: str, force: bool, dry_run: bool = False) -> Iterator[Transaction]:
    """A transaction that makes a new archive. Only with `force` may that replace a file.

    A dry run takes no lock, and must write no draft.
    """
    workspace = Workspace(path)
    if not force:
        workspace.refuse_existing()
    with contextlib.nullcontext() if dry_run else workspace.locked():
        yield Transaction(workspace, None, may_replace=force)


@contextlib.contextmanager
def editing(path: str, dry_run: bool = False) -> Iterator[Transaction]:
    """A transaction that changes an archive. A dry run takes no lock, and must write no draft."""
    workspace = Workspace(path)
    # First without the lock, so that a file that is no archive gets no work folder.
    ArchiveStore(path).close()
    # Then under the lock, or another writer's edit could be lost.
    with contextlib.nullcontext() if dry_run else workspace.locked(), ArchiveStore(path) as store:
        yield Transaction(workspace, store, may_replace=True)
