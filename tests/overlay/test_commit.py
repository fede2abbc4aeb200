"""What `commit` stores and leaves, and whom changes belong to."""

import gzip
import os
import shutil
import tarfile

import pytest

import hrlzfs
from tests.archive.test_format import GOLDEN
from tests.overlay.conftest import FILES, G0, G1, G2, G3
from tests.support.archives import stored
from tests.support.folder_games import get, overlaid, plain_files, put, texts
from tests.support.genomes import write_files

CUT = gzip.compress(G1)[:-9]
# None of these can be stored as FASTA without losing something.
AWKWARD = {
    "g.fa.bwt": b"\0\1\2",
    "cut.fa.gz": CUT,
    "tail.fa.gz": gzip.compress(G1) + b"signature",
    "g.fa.gz": gzip.compress(G2),
    "indexed.fa.gz": gzip.compress(G2),
    "indexed.fa.gz.gzi": bytes(8),
    "wide.fa": G0.decode().encode("utf-16"),
    "page.fa": b"<html>Not found</html>",
}


@pytest.fixture
def awkward(tmp_path):
    with tarfile.open(tmp_path / "t.tar", "w") as tar:
        tar.add(write_files(tmp_path / "packed", {"in.fa": G0, "README": b"hello"}), "packed")
    return AWKWARD | {"t.tar": (tmp_path / "t.tar").read_bytes()}


def test_what_is_not_fasta_stays_and_still_shows(cli, archive, changes, awkward):
    with overlaid(archive, changes) as folder:
        for name, text in (awkward | {"old/new.fa": G3, "packed.fa.gz": gzip.compress(G1)}).items():
            put(folder, name, text)
        put(folder, "z.fa", b"no longer FASTA\n")
        folder.symlink("link")
        folder.mkdir("old/empty")
        folder.rename("old", "new")
    lines = cli("commit", archive, changes).stderr.decode().splitlines()
    assert lines[0].startswith(f"12 files stay in {changes}") and "and 4 more" in lines[-2]
    assert "2 files added, 2 files renamed" in lines[-1]
    now = {name.replace("old/", "new/"): text for name, text in FILES.items()}
    now |= {"new/new.fa": G3, "packed.fa": G1}
    assert stored(archive) == now
    assert plain_files(changes) == awkward | {"z.fa": b"no longer FASTA\n"}
    with overlaid(archive, changes) as folder:
        assert texts(folder) == now | plain_files(changes)
        assert gzip.decompress(get(folder, "packed.fa.gz")) == G1
        assert folder.names("new/empty") == [] and folder.target("link")
    before = archive.read_bytes()
    assert len(hrlzfs.commit(archive, changes).left_out) == 12 and archive.read_bytes() == before


def test_with_all_every_byte_is_kept(whole, changes, awkward):
    with overlaid(whole, changes) as folder:
        for name, text in awkward.items():
            put(folder, name, text)
        put(folder, "z.fa", G0)
    summary = hrlzfs.commit(whole, changes)
    assert (summary.files, summary.replaced, summary.left_out) == (len(awkward) + 1, ("z.fa",), ())
    assert stored(whole) == FILES | awkward | {"z.fa": G0} and not os.listdir(changes)
    hrlzfs.repack(whole)
    assert stored(whole) == FILES | awkward | {"z.fa": G0}


def test_what_would_cost_an_original_name_its_file_stays(whole, changes):
    with overlaid(whole, changes) as folder:
        put(folder, "z.fa.gz.tbi", b"\0")
        assert gzip.decompress(get(folder, "z.fa.gz")) == G3
        put(folder, "z.fa", b"")
    assert len(hrlzfs.commit(whole, changes).left_out) == 2 and stored(whole) == FILES


def test_changes_to_format_1_outlast_its_upgrade(changes, tmp_path):
    archive = shutil.copy(GOLDEN[0], tmp_path / "old.hrlz")
    with overlaid(archive, changes) as folder:
        folder.rename("masked", "moved")
        put(folder, "moved/b.fa", G0)
        expected = texts(folder)
    hrlzfs.repack(archive)
    hrlzfs.commit(archive, changes)
    assert stored(archive) == expected


def test_a_name_beyond_the_limits_stops_it(archive, changes):
    before = archive.read_bytes()
    with overlaid(archive, changes) as folder:
        for depth in range(1, 64):
            folder.mkdir("/".join("d" * depth))
        folder.rename("old", "d/" * 63 + "old")
    with pytest.raises(hrlzfs.InputError, match="nested more than 64"):
        hrlzfs.commit(archive, changes)
    assert archive.read_bytes() == before


def test_changes_belong_to_one_archive(refused, archive, whole, changes, tmp_path):
    with overlaid(archive, changes) as folder:
        folder.unlink("g.fa")
    copy = shutil.copy(archive, tmp_path / "copy.hrlz")
    for other in whole, copy:
        assert f"belongs to {archive}, not to {other}" in refused("commit", other, changes)
    archive.rename(moved := tmp_path / "moved.hrlz")
    shutil.copy(whole, archive)
    with pytest.raises(hrlzfs.HrlzfsError, match="an earlier archive"):
        hrlzfs.commit(archive, changes)
    hrlzfs.commit(moved, changes)
    assert stored(moved).keys() == FILES.keys() - {"g.fa"}


def test_other_folders_are_refused(refused, archive, tmp_path):
    folder = write_files(tmp_path / "genomes", {"mine.fa": G0})
    assert "no folder of changes" in refused("commit", archive, folder)
    assert os.listdir(folder) == ["mine.fa"]
    assert "No such file" in refused("commit", archive, tmp_path / "missing")
    assert "the archive lies in it" in refused("commit", archive, tmp_path)


def test_a_damaged_journal_is_refused_and_a_cut_one_is_not(archive, changes):
    with overlaid(archive, changes) as folder:
        folder.unlink("g.fa")
        folder.unlink("z.fa")
    journal = changes / ".hrlzfs-changes/journal"
    sound = journal.read_bytes().rstrip(b"\0")
    journal.write_bytes(sound.replace(b'"g.fa"', b'"h.fa"'))
    with pytest.raises(hrlzfs.HrlzfsError, match="journal: line 2 is damaged"):
        hrlzfs.commit(archive, changes)
    journal.write_bytes(sound[:-5])
    with overlaid(archive, changes) as folder:
        folder.unlink("old/h.fa")
    with overlaid(archive, changes) as folder:
        assert texts(folder).keys() == {"z.fa", "old/deep/i.fa"}
