"""`extract` lets nobody new in, and reports the errors that come late."""

import errno
import fcntl
import os
import stat

import pytest

import hrlzfs
from hrlzfs import _platform
from hrlzfs._archive.catalog import Catalog
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._progress import Progress
from hrlzfs._read.extract import extract
from tests.support.genomes import read_files, write_files
from tests.support.packing import shell

FILES = {"open/a.fa": b">a\nACGT\n", "shut/in/b.fa": b">b\nGGCC\n", "shut/in/c.fa": b">c\nTT\n"}


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def whole(tmp_path):
    write_files(tmp_path / "in", FILES)
    shell("chmod 700 in/shut; chmod 555 in/shut/in; touch -d @5 in/shut", tmp_path)
    hrlzfs.build(tmp_path / "whole.hrlz", tmp_path / "in", all=True)
    return tmp_path / "whole.hrlz"


@pytest.fixture
def bare(tmp_path):
    """An archive with no stored modes."""
    hrlzfs.build(tmp_path / "bare.hrlz", write_files(tmp_path / "in", FILES))
    return tmp_path / "bare.hrlz"


def extracted(archive, *names, force=False):
    with ArchiveStore(archive) as store:
        return extract(store, str(archive.parent / "out"), names, force, 1, Progress())


def modes(folder, *names):
    return " ".join(f"{stat.S_IMODE((folder / 'out' / name).stat().st_mode):o}" for name in names)


@pytest.mark.parametrize("name", ["shut/in/b.fa", "shut/in", "*/b.fa"])
def test_the_folders_above_a_file_get_their_stored_modes(whole, tmp_path, name):
    assert extracted(whole, name).narrowed == 0
    assert modes(tmp_path, "shut", "shut/in", "shut/in/b.fa") == "700 555 644"
    assert (tmp_path / "out/shut").stat().st_mtime == 5
    extracted(whole, "shut/in/c.fa", force=True)
    assert modes(tmp_path, "shut", "shut/in", "shut/in/c.fa") == "700 555 644"


def test_a_file_is_closed_where_an_existing_folder_above_it_is_not(cli, whole, tmp_path):
    (tmp_path / "out/shut").mkdir(parents=True)
    told = cli("extract", whole, "-o", tmp_path / "out", "shut/in/b.fa").stderr
    assert modes(tmp_path, "shut", "shut/in", "shut/in/b.fa") == "755 500 600"
    assert b"narrowed 2 stored modes" in told


def test_a_folder_whose_entry_is_lost_is_private(whole, tmp_path, monkeypatch):
    def find(catalog, name):
        if name == b"open/":
            raise hrlzfs.DamagedArchiveError("a page is lost")
        return really_find(catalog, name)

    really_find = Catalog.find
    monkeypatch.setattr(Catalog, "find", find)
    extracted(whole, "open/a.fa")
    assert modes(tmp_path, "open") == "700"


def test_existing_files_and_folders_are_never_opened_up(whole, tmp_path):
    write_files(tmp_path / "out", dict.fromkeys(FILES, b"old"))
    shell("chmod 3710 open; chmod 600 open/a.fa; chmod 666 shut/in/b.fa", tmp_path / "out")
    assert extracted(whole, force=True).narrowed == 2
    assert modes(tmp_path, "open", "open/a.fa", "shut", "shut/in/b.fa") == "3710 600 700 644"
    assert read_files(tmp_path / "out") == FILES


@pytest.mark.parametrize(
    "setting, mode",
    [
        ("chmod 640", "640"),
        ("setfacl -m u:1234:rw,g::-,o::-", "600"),
        ("setfacl -m u:1234:-", "600"),
        ("setfacl -m u:1234:rw", "644"),
    ],
)
def test_a_replaced_file_bounds_one_with_no_stored_mode(bare, tmp_path, setting, mode):
    shell(f"{setting} open/a.fa", write_files(tmp_path / "out", {"open/a.fa": b"old"}))
    extracted(bare, force=True)
    assert modes(tmp_path, "open/a.fa") == mode


def test_the_rights_of_a_replaced_files_group_do_not_pass_to_another(bare, tmp_path, monkeypatch):
    shell("chmod 640 open/a.fa", write_files(tmp_path / "out", {"open/a.fa": b"old"}))
    monkeypatch.setattr(os, "getegid", lambda: os.getgid() + 1)
    extracted(bare, force=True)
    assert modes(tmp_path, "open/a.fa") == "600"


@pytest.mark.parametrize(
    "archive_mode, umask, expected",
    [
        (0o600, 0o022, "700 700 600"),
        (0o640, 0o002, "770 770 660"),
        (0o444, 0o022, "755 755 644"),
        (0o644, 0o077, "700 700 600"),
    ],
)
def test_with_no_stored_modes_the_archive_and_the_umask_decide(
    bare, tmp_path, archive_mode, umask, expected
):
    bare.chmod(archive_mode)
    os.umask(umask)
    extracted(bare)
    assert modes(tmp_path, ".", "shut/in", "shut/in/b.fa") == expected


def test_a_private_archive_gives_stored_modes_inside_a_private_folder(whole, tmp_path):
    whole.chmod(0o600)
    extracted(whole)
    assert modes(tmp_path, ".", "open", "open/a.fa") == "700 755 644"


@pytest.mark.parametrize("unnamed_files", [True, False])
@pytest.mark.parametrize("old", [{}, {"shut/in/b.fa": b"old"}], ids=["new", "replacing"])
def test_a_failure_on_closing_leaves_no_short_file(
    whole, tmp_path, monkeypatch, unnamed_files, old
):
    def close(descriptor):
        is_written = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_WRONLY
        if is_written:
            os.ftruncate(descriptor, 3)
        really_close(descriptor)
        if is_written:
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    write_files(tmp_path / "out", old)
    really_close = os.close
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"quota.*shut/in/b\.fa"):
        patch.setattr(os, "close", close)
        if not unnamed_files:
            patch.setattr(os, "O_TMPFILE", os.O_DIRECTORY)
        extracted(whole, "shut/in/b.fa", force=bool(old))
    assert read_files(tmp_path / "out") == old
    assert modes(tmp_path, "shut/in") == ("755" if old else "555")


def test_a_failure_of_the_last_sync_is_reported(bare, tmp_path, monkeypatch):
    def syncfs(_):
        assert read_files(tmp_path / "out") == FILES
        return errno.EIO

    monkeypatch.setattr(_platform, "_syncfs", syncfs)
    with pytest.raises(OSError, match="may be incomplete"):
        extracted(bare)


def test_a_file_is_synced_before_it_replaces_another(bare, tmp_path, monkeypatch):
    old = write_files(tmp_path / "out", {"open/a.fa": b"old"}) / "open/a.fa"
    seen = []
    monkeypatch.setattr(
        os, "fsync", lambda file: seen.append((os.fstat(file).st_size, old.read_bytes()))
    )
    extracted(bare, force=True)
    assert seen == [(len(FILES["open/a.fa"]), b"old")]
