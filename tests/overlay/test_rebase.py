"""Uncommitted changes mean the bytes that the mount showed, whatever is done to the archive."""

import os
import shutil

import pytest

import hrlzfs
from tests.archive.test_format import GOLDEN
from tests.overlay.conftest import FILES, G0, G1, G2, G3
from tests.support.archives import stored
from tests.support.folder_games import overlaid, plain_files, put, texts
from tests.support.genomes import write_files

pytestmark = pytest.mark.filterwarnings("ignore:.*its own copy")


@pytest.fixture
def add(tmp_path):
    def add(archive, files):
        shutil.rmtree(tmp_path / "more", ignore_errors=True)
        hrlzfs.add(archive, write_files(tmp_path / "more", files), replace=True)

    return add


@pytest.mark.parametrize("kind", ["archive", "whole"])
@pytest.mark.parametrize("edit", ["replace", "rm", "mv"])
def test_a_renamed_file_keeps_its_bytes(request, cli, add, changes, kind, edit):
    archive = request.getfixturevalue(kind)
    with overlaid(archive, changes) as folder:
        folder.rename("g.fa", "first.fa")
        folder.chmod("first.fa", 0o640)
        status = folder.status("first.fa")
    act, gained = {
        "replace": (lambda: add(archive, {"g.fa": G3}), {"g.fa": G3}),
        "rm": (lambda: hrlzfs.rm(archive, "g.fa"), {}),
        "mv": (lambda: hrlzfs.mv(archive, "g.fa", "other.fa"), {"other.fa": G0}),
    }[edit]
    act()
    assert "has its own copy of first.fa" in cli("commit", archive, changes).stderr.decode()
    others = {name: text for name, text in FILES.items() if name != "g.fa"}
    assert stored(archive) == others | gained | {"first.fa": G0}
    with overlaid(archive, changes) as folder:
        assert folder.status("first.fa") == status


@pytest.mark.parametrize("kind", ["archive", "whole"])
def test_a_renamed_folder_keeps_its_files_and_gains_none(request, add, changes, kind):
    archive = request.getfixturevalue(kind)
    with overlaid(archive, changes) as folder:
        folder.rename("old", "2025")
        folder.unlink("g.fa")
    add(archive, {"old/h.fa": G3, "old/j.fa": G0, "k.fa": G1})
    hrlzfs.commit(archive, changes)
    assert stored(archive) == {
        **{"2025/h.fa": G1, "2025/deep/i.fa": G2},
        **{"old/h.fa": G3, "old/j.fa": G0, "k.fa": G1, "z.fa": G3},
    }


def test_only_what_the_archive_has_lost_is_copied(whole, changes):
    with overlaid(whole, changes) as folder:
        folder.chmod("old/deep", 0o750)
    hrlzfs.commit(whole, changes)
    with overlaid(whole, changes) as folder:
        folder.rename("old", "new")
        before = texts(folder), folder.status("new/deep")[::2]
    hrlzfs.rm(whole, "old/deep")
    with overlaid(whole, changes) as folder:
        assert (texts(folder), folder.status("new/deep")[::2]) == before
    assert plain_files(changes) == {"new/deep/i.fa": G2}


def test_an_edit_under_the_live_mount_counts_as_later(add, archive, changes):
    with overlaid(archive, changes) as folder:
        add(archive, {"g.fa": G3})
        folder.rename("g.fa", "first.fa")
    hrlzfs.commit(archive, changes)
    assert stored(archive) == FILES | {"first.fa": G0, "g.fa": G3}


def test_bytes_that_repack_has_purged_stop_it(refused, add, archive, changes):
    with overlaid(archive, changes) as folder:
        folder.rename("g.fa", "first.fa")
    add(archive, {"g.fa": G0[:-20] + G0[-20:].translate(bytes.maketrans(b"ACGT", b"CGTA"))})
    hrlzfs.repack(archive)
    before = archive.read_bytes()
    line = refused("commit", archive, changes)
    assert "first.fa was renamed from g.fa" in line and str(changes / "first.fa") in line
    assert archive.read_bytes() == before and plain_files(changes) == {}
    (changes / "first.fa").write_bytes(G0)
    hrlzfs.commit(archive, changes)
    assert stored(archive)["first.fa"] == G0 != stored(archive)["g.fa"]


def test_the_same_bytes_stored_again_will_do(add, archive, changes):
    with overlaid(archive, changes) as folder:
        folder.rename("g.fa", "first.fa")
    hrlzfs.rm(archive, "g.fa")
    hrlzfs.repack(archive)
    add(archive, {"g.fa": G0})
    hrlzfs.commit(archive, changes)
    assert stored(archive) == FILES | {"first.fa": G0}


def test_a_mode_and_a_time_stay_with_their_bytes(add, whole, changes):
    with overlaid(whole, changes) as folder:
        for name in "g.fa", "z.fa":
            folder.chmod(name, 0o600)
            folder.utime(name, 77)
    add(whole, {"g.fa": G3})
    hrlzfs.mv(whole, "z.fa", "y.fa")
    with overlaid(whole, changes) as folder:
        assert folder.status("y.fa") == (0o100600, len(G3), 77)
        assert folder.status("g.fa")[0] == 0o100644 and folder.status("g.fa")[2] != 77


@pytest.mark.parametrize("name", ["g.fa", "old/deep/other.fa"])
def test_a_removal_does_not_reach_a_later_file(add, archive, changes, name):
    with overlaid(archive, changes) as folder:
        folder.unlink("g.fa")
        folder.unlink("old/deep/i.fa")
        folder.rmdir("old/deep")
    add(archive, {name: G3})
    hrlzfs.commit(archive, changes)
    assert stored(archive) == {name: G3, "old/h.fa": G1, "z.fa": G3}


@pytest.mark.parametrize("name", ["new.fa", "moved.fa", "new.fa/inner.fa", "folder.fa", "z.fa"])
def test_changes_never_hide_what_the_archive_has_gained(add, archive, changes, name):
    with overlaid(archive, changes) as folder:
        put(folder, "new.fa", G0)
        put(folder, "z.fa", G0)
        folder.rename("g.fa", "moved.fa")
        folder.rename("old", "folder.fa")
        expected = texts(folder)
    add(archive, {name: G2})
    with pytest.raises(hrlzfs.HrlzfsError, match=f"would hide {name}"):
        hrlzfs.commit(archive, changes)
    hrlzfs.mv(archive, name, "saved.fa")
    hrlzfs.commit(archive, changes)
    assert stored(archive) == expected | {"saved.fa": G2}


def test_a_file_is_copied_out_of_format_1_after_its_upgrade(changes, tmp_path):
    archive = shutil.copy(GOLDEN[0], tmp_path / "old.hrlz")
    os.chmod(archive, 0o644)
    with overlaid(archive, changes) as folder:
        folder.rename("masked", "moved")
        expected = texts(folder)
    hrlzfs.rm(archive, "masked")
    hrlzfs.commit(archive, changes)
    assert stored(archive) == expected
