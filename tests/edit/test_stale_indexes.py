"""No edit leaves a stored index beside a genome that it doesn't fit."""

import gzip
import os
import shutil
import subprocess

import pytest

import hrlzfs
from tests.support import samtools_oracle
from tests.support.archives import stored
from tests.support.folder_games import get, overlaid, plain_files, put
from tests.support.genomes import write_files
from tests.support.packing import bgzip, shell

OLD = b">c1\nAAAAAAAAAA\n>c2\nCCCCCCCCCC\n"
NEW = b">c1\nAAAAAAAAAAGGGGGGGGGGGGGGGGGGGGG\n>c2\nCCCCCCCCCC\n"
# Only the MD5 sums tell it from OLD.
MUTATED = OLD.replace(b"AAAA\n", b"AAAT\n")
FAI = samtools_oracle.fai(OLD)
DICT = samtools_oracle.dictionary(OLD).replace(b"\tM5", b"\tUR:file:s.fa\tM5")
FILES = {"s.fa": OLD, "s.fa.fai": FAI, "s.dict": DICT, "t.fa": NEW}

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture
def archive(tmp_path):
    hrlzfs.build(tmp_path / "a.hrlz", write_files(tmp_path / "in", FILES), all=True)
    return tmp_path / "a.hrlz"


@pytest.fixture
def add(archive, tmp_path):
    def add(files):
        shutil.rmtree(tmp_path / "more", ignore_errors=True)
        hrlzfs.add(archive, write_files(tmp_path / "more", files), replace=True)

    return add


def test_samtools_is_right_after_a_replacement(cli, mount, archive, tmp_path):
    # The originals still have the old indexes, and are added again every night.
    (tmp_path / "in/s.fa").write_bytes(NEW)
    for _ in range(2):
        said = cli("add", archive, "--replace", tmp_path / "in").stderr.decode()
        assert "no longer fit" in said and "s.dict, s.fa.fai" in said
        assert stored(archive) == {"s.fa": NEW, "t.fa": NEW}
    printed = subprocess.check_output(["samtools", "faidx", mount(archive) / "s.fa", "c2"])
    assert printed == b">c2\nCCCCCCCCCC\n"
    assert cli("cat", archive, "s.dict").stdout == samtools_oracle.dictionary(NEW)


@pytest.mark.parametrize("edit", ["rm and add", "rm and mv", "mv the index"])
def test_other_ways_to_bring_them_together(archive, add, edit):
    if edit == "mv the index":
        hrlzfs.mv(archive, "s.fa.fai", "t.fa.fai")
        hrlzfs.mv(archive, "s.dict", "t.fa.dict")
    else:
        hrlzfs.rm(archive, "s.fa")
        add({"s.fa": NEW}) if edit == "rm and add" else hrlzfs.mv(archive, "t.fa", "s.fa")
    assert all(name.endswith(".fa") for name in stored(archive))


def test_indexes_that_fit_stay(archive, add):
    add({"s.fa": MUTATED})
    assert stored(archive) == {"s.fa": MUTATED, "s.fa.fai": FAI, "t.fa": NEW}
    add({"u.fa.fai": FAI, "u.dict": DICT})
    add({"u.fa": OLD})
    hrlzfs.mv(archive, "u.*", "sub/")
    assert {"sub/u.fa.fai", "sub/u.dict"} <= stored(archive).keys()


def test_what_comes_together_or_is_no_index_is_kept(archive, add):
    given = {"u.fa": NEW, "u.fa.fai": FAI, "t.dict": b"aardvark\n"}
    add(given)
    hrlzfs.mv(archive, "u.*", "sub/")
    hrlzfs.mv(archive, "sub/*", ".")
    hrlzfs.repack(archive)
    assert stored(archive) == FILES | given


def test_the_index_of_a_link_or_an_original_name(tmp_path):
    top = write_files(tmp_path / "in", {"s.fa.gz": bgzip(OLD), "ref/latest.fa.fai": FAI})
    shell("samtools faidx s.fa.gz; ln -s ../s.fa ref/latest.fa", top)
    hrlzfs.build(archive := tmp_path / "a.hrlz", top, all=True)
    fix = write_files(tmp_path / "fix", {"s.fa.gz": gzip.compress(NEW)})
    hrlzfs.add(archive, fix, replace=True)
    assert not [name for name in stored(archive) if name.endswith(".fai")]


def test_indexes_that_hrlzfs_cannot_compute_are_named(archive, add):
    add({"s.fa.bwt": b"\0\1"})
    with pytest.warns(RuntimeWarning, match="may still describe a replaced file: s.fa.bwt$"):
        add({"s.fa": NEW})
    assert "s.fa.bwt" in stored(archive)


@pytest.mark.parametrize("change", ["write", "write in place", "rename over", "remove and make"])
def test_an_overlay_never_shows_one(archive, tmp_path, change):
    text, changes = MUTATED if change == "write in place" else NEW, tmp_path / "changes"
    with overlaid(archive, changes) as folder:
        assert get(folder, "s.fa.fai") == FAI and not folder.find("s.dict").is_cacheable
        if change == "rename over":
            folder.rename("t.fa", "s.fa")
            assert get(folder, "s.fa.fai") == samtools_oracle.fai(NEW)
            assert get(folder, "s.dict") == samtools_oracle.dictionary(NEW)
        else:
            if change == "remove and make":
                folder.unlink("s.fa")
            put(folder, "s.fa", text, os.O_WRONLY | os.O_CREAT)
            for name in "s.fa.fai", "s.dict":
                with pytest.raises(FileNotFoundError):
                    folder.find(name)
    hrlzfs.commit(archive, changes)
    assert stored(archive).keys() <= {"s.fa", "t.fa"} and stored(archive)["s.fa"] == text


def test_an_overlay_keeps_them_beside_the_same_bytes(archive, tmp_path):
    with overlaid(archive, tmp_path / "changes") as folder:
        put(folder, "s.fa", OLD)
        folder.link("s.fa", "hard.fa")
        assert (get(folder, "s.fa.fai"), get(folder, "s.dict")) == (FAI, DICT)
    hrlzfs.commit(archive, tmp_path / "changes")
    assert stored(archive) == FILES | {"hard.fa": OLD}


def test_the_gzi_of_an_overwritten_original_name_goes(tmp_path):
    shell("samtools faidx s.fa.gz", write_files(tmp_path / "in", {"s.fa.gz": bgzip(OLD)}))
    hrlzfs.build(archive := tmp_path / "a.hrlz", tmp_path / "in", all=True)
    with overlaid(archive, tmp_path / "changes") as folder:
        put(folder, "s.fa.gz", bgzip(NEW))
        for name in "s.fa.gz.gzi", "s.fa.gz.fai":
            with pytest.raises(FileNotFoundError):
                folder.find(name)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("edit", ["add", "commit"])
def test_an_index_written_on_the_overlay(tmp_path, whole, edit):
    archive, changes = tmp_path / "a.hrlz", tmp_path / "changes"
    hrlzfs.build(archive, write_files(tmp_path / "in", {"s.fa": OLD, "u.fa": OLD}), all=whole)
    with overlaid(archive, changes) as folder:
        put(folder, "s.fa.fai", FAI)
        put(folder, "u.fa.fai", FAI)
        if edit == "commit":
            put(folder, "s.fa", NEW)
    if edit == "commit":
        hrlzfs.commit(archive, changes)
    else:
        hrlzfs.add(archive, write_files(tmp_path / "fix", {"s.fa": NEW}), replace=True)
    with overlaid(archive, changes) as folder:
        assert get(folder, "s.fa.fai") == samtools_oracle.fai(NEW)
    assert (stored(archive) | plain_files(changes))["u.fa.fai"] == FAI
