"""One writer at a time, with flock and on filesystems that lack it."""

import contextlib
import errno
import fcntl
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import hrlzfs
from hrlzfs._archive.catalog_edit import CatalogEdit
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.transaction import editing
from hrlzfs._archive.workspace import Workspace
from hrlzfs._changes.changes_folder import ChangesFolder
from hrlzfs._changes.locking import COMMIT, ChangesError
from hrlzfs._io import locks
from hrlzfs._io.locks import lock_folder
from tests.support.genomes import write_files

FILES = {"a.fa": b">a\nAAAA\n", "c.fa": b">c\nCCCC\n"}


def break_flock(patch, code=errno.ENOSYS):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    patch.setattr(fcntl, "flock", flock)


@pytest.fixture(params=["flock", "ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def any_filesystem(request, monkeypatch):
    if request.param != "flock":
        break_flock(monkeypatch, getattr(errno, request.param))


@pytest.fixture
def quick_leases(monkeypatch):
    break_flock(monkeypatch)
    monkeypatch.setattr(locks, "_RENEWAL_SECONDS", 0.02)


@pytest.fixture
def folder(tmp_path):
    return str(tmp_path / "locked")


@pytest.fixture
def archive(tmp_path):
    (tmp_path / "home").mkdir()
    hrlzfs.build(tmp_path / "home" / "a.hrlz", write_files(tmp_path / "in", FILES))
    return str(tmp_path / "home" / "a.hrlz")


@contextlib.contextmanager
def held_by_a_child(folder):
    """As a mount's daemon holds it: taken before the fork, and closed by the parent."""
    lock = lock_folder(folder)
    if (child := os.fork()) == 0:
        try:
            time.sleep(600)
        finally:
            os._exit(0)
    try:
        lock.close()
        yield
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def names_in(archive):
    with ArchiveStore(archive) as store:
        return [entry.name for entry in store.catalog]


def test_a_forked_child_holds_the_lock_until_it_is_killed(any_filesystem, folder):
    with held_by_a_child(folder):
        assert lock_folder(folder) is None
    lock_folder(folder).close()
    assert os.listdir(folder) == [locks.LOCK]


def test_of_threads_that_start_together_exactly_one_wins(any_filesystem, folder):
    start = threading.Barrier(4)

    def compete(_):
        start.wait()
        return lock_folder(folder)

    with ThreadPoolExecutor(start.parties) as pool:
        for _ in range(10):
            (winner,) = filter(None, list(pool.map(compete, range(start.parties))))
            winner.close()


def test_edits_work_exclude_each_other_and_leave_nothing(any_filesystem, archive):
    with Workspace(archive).locked():
        for _ in range(2):
            with pytest.raises(hrlzfs.ArchiveError, match="another hrlzfs is writing"):
                hrlzfs.rm(archive, ["a.fa"])
    hrlzfs.rm(archive, ["a.fa"])
    assert names_in(archive) == [b"c.fa"]
    assert os.listdir(os.path.dirname(archive)) == ["a.hrlz"]


def test_a_folder_of_changes_has_one_user(any_filesystem, archive, folder):
    os.mkdir(folder)
    with ArchiveStore(archive) as store, ChangesFolder(folder, store, COMMIT) as changes:
        with pytest.raises(ChangesError, match="is at work on it"):
            ChangesFolder(folder, store, COMMIT)
        changes.remove_if_empty()
    assert os.listdir(folder) == []


def test_a_writer_with_flock_respects_a_lease(folder):
    with pytest.MonkeyPatch.context() as patch:
        break_flock(patch)
        lock = lock_folder(folder)
    assert lock_folder(folder) is None
    lock.close()


@pytest.mark.filterwarnings("ignore:.*has gone silent")
def test_another_machines_lease_counts_while_it_is_renewed(quick_leases, folder, monkeypatch):
    with held_by_a_child(folder):
        monkeypatch.setattr(locks, "_machine", lambda: "elsewhere")
        assert lock_folder(folder) is None
    monkeypatch.setattr(locks, "_EXPIRY_SECONDS", 1.0)
    with pytest.warns(RuntimeWarning, match="another machine has gone silent; waiting up to"):
        lock_folder(folder).close()
    assert os.listdir(folder) == [locks.LOCK]


def test_a_long_expired_lease_costs_no_wait(quick_leases, folder, monkeypatch):
    with held_by_a_child(folder):
        pass
    for entry in os.scandir(folder):
        os.utime(entry, (0, 0))
    monkeypatch.setattr(locks, "_machine", lambda: "elsewhere")
    monkeypatch.setattr(time, "sleep", pytest.fail)
    lock_folder(folder).close()


def test_where_locks_exclude_nobody_no_edit_is_undone(archive, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    with contextlib.ExitStack() as later:
        with (
            pytest.raises(hrlzfs.ArchiveError, match="another hrlzfs"),
            editing(archive, "rm") as first,
        ):
            second = later.enter_context(editing(archive, "rm"))
            second.write(CatalogEdit([second.store.catalog[0]]))
            first.write(CatalogEdit([first.store.catalog[1]]))
            first.commit()
        second.commit()
    assert names_in(archive) == [b"c.fa"]
