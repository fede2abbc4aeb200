"""Everyday tools do on an overlay what they do in a folder, and hear of every failed write."""

import errno
import gzip
import os
import subprocess
import sys

import pytest

import hrlzfs
from tests.archive.test_format import GOLDEN
from tests.overlay.conftest import FILES, G0, G1, G3
from tests.support.archives import stored
from tests.support.folder_games import get, overlaid, plain_files, texts
from tests.support.genomes import write_files
from tests.support.packing import shell

QUOTA = 1 << 20
# hrlzfs with its files on a stand-in for NFS: a write beyond the quota succeeds, and its bytes are
# lost, with one error, when the file is next closed or synced.
WITH_A_QUOTA = f"""
import errno, os, stat
from hrlzfs._cli.main import main

def late(call):
    def failing(descriptor):
        status = os.fstat(descriptor)
        is_over = stat.S_ISREG(status.st_mode) and status.st_size > {QUOTA}
        if is_over:
            os.truncate(f"/proc/self/fd/{{descriptor}}", {QUOTA})
        call(descriptor)
        if is_over:
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
    return failing

os.close, os.fsync = late(os.close), late(os.fsync)
main()
"""


@pytest.fixture
def source(tmp_path):
    top = write_files(tmp_path / "source", {"a.fa": G0, "sub/private.fa": G1})
    shell("ln a.fa sub/b.fa; ln -s a.fa soft; setfacl -m u:4242:rw,g::-,o::- sub/private.fa", top)
    os.setxattr(top / "a.fa", "user.sample", b"42")
    return top


@pytest.mark.parametrize(
    "copy",
    [
        "cp -a source/. {}/new",
        "rsync -aHAX source/ {}/new",
        "mkdir {0}/new; tar -c --xattrs --acls -C source . | tar -x --xattrs --acls -C {0}/new",
    ],
    ids=["cp", "rsync", "tar"],
)
def test_copies_keep_links_and_attributes(cli, mounted, whole, changes, source, copy):
    with mounted(whole, "--overlay", changes) as top:
        shell(copy.format(top), source.parent)
    with mounted(whole, "--overlay", changes) as top:
        differences = ["rsync", "-naHAXic", "--delete", f"{source}/", top / "new"]
        assert subprocess.check_output(differences) == b""
        assert (top / "new/a.fa").samefile(top / "new/sub/b.fa")
    said = cli("commit", whole, changes).stderr.decode()
    assert "hard links, which become separate files: new/a.fa, new/sub/b.fa\n" in said
    assert "extended attributes: new/a.fa, new/sub/b.fa\n" in said
    assert "access control lists: new/sub/private.fa\n" in said
    assert stored(whole).items() >= {("new/a.fa", G0), ("new/sub/b.fa", G0)}
    with overlaid(whole, changes) as folder:
        # Its group bits were the list's mask, and the group itself had no rights.
        assert folder.status("new/sub/private.fa")[0] == 0o100600


def test_hard_links_are_one_file_in_the_kernels_cache(mounted, archive, changes):
    with mounted(archive, "--overlay", changes) as top:
        os.link(top / "g.fa", top / "old/hard.fa")
        assert (top / "g.fa").stat().st_nlink == 2
    with mounted(archive, "--overlay", changes) as top, open(top / "g.fa", "ab", 0) as file:
        (top / "g.fa").unlink()
        assert os.fstat(file.fileno()).st_nlink == 1
        assert (top / "old/hard.fa").read_bytes() == G0
        file.write(b"ACGT\n")
        assert (top / "old/hard.fa").read_bytes() == G0 + b"ACGT\n"
        assert not (top / "g.fa").exists()


def test_commit_names_a_private_folder_that_it_opens(archive, changes):
    with overlaid(archive, changes) as folder:
        folder.chmod("old", 0o700)
    with pytest.warns(RuntimeWarning, match="doesn't store the modes of private folders: old$"):
        hrlzfs.commit(archive, changes)


def test_late_errors_reach_the_writer_and_the_log(archive, changes, state_home, tmp_path):
    top, large = tmp_path / "mnt", os.urandom(3 * QUOTA)
    (tmp_path / "large").write_bytes(large)
    command = [sys.executable, "-c", WITH_A_QUOTA, "mount", archive, top, "--overlay", changes]
    subprocess.run(command, check=True, capture_output=True)
    try:
        copied = subprocess.run(["cp", "large", "mnt/copy"], cwd=tmp_path, capture_output=True)
        assert copied.returncode and os.strerror(errno.EDQUOT).encode() in copied.stderr
        assert (top / "copy").read_bytes() == large[:QUOTA]
        for last_call in os.close, os.fsync:
            descriptor = os.open(top / "other", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
            os.write(descriptor, large)
            # A child that closes its copy of the descriptor is told first, and doesn't listen.
            subprocess.run(["true"], pass_fds=[descriptor])
            with pytest.raises(OSError, match=os.strerror(errno.EDQUOT)):
                last_call(descriptor)
        with pytest.raises(OSError):
            os.close(descriptor)
        (top / "other").write_bytes(b"fits")
    finally:
        subprocess.run(["fusermount3", "-uz", top], check=True)
    log = (state_home / "hrlzfs/mount.log").read_text()
    assert f"can't close copy: {os.strerror(errno.EDQUOT)}" in log


def test_a_late_error_of_standard_output_is_reported(make_archive, tmp_path):
    archive = make_archive({"large": bytes(2 * QUOTA)}, all=True)
    with open(tmp_path / "out", "wb") as out:
        command = [sys.executable, "-c", WITH_A_QUOTA, "cat", archive]
        result = subprocess.run(command, stdout=out, stderr=subprocess.PIPE, text=True)
    assert result.returncode == 1
    assert result.stderr == f"hrlzfs: standard output: {os.strerror(errno.EDQUOT)}\n"


def test_a_record_that_fails_late_fails_its_request(archive, changes, monkeypatch):
    def fail_once(descriptor, close=os.close):
        is_journal = os.readlink(f"/proc/self/fd/{descriptor}").endswith("/journal")
        close(descriptor)
        if is_journal:
            monkeypatch.undo()
            raise OSError(errno.EDQUOT, "full")

    with overlaid(archive, changes) as folder:
        monkeypatch.setattr(os, "close", fail_once)
        with pytest.raises(OSError, match="full"):
            folder.rename("g.fa", "moved.fa")
        assert texts(folder) == FILES
    with overlaid(archive, changes) as folder:
        assert texts(folder) == FILES


@pytest.mark.parametrize("kind", ["archive", "whole"])
@pytest.mark.parametrize(
    "script",
    [
        "gzip -cd z.fa.gz > z.fa",
        "cat z.fa.gz | gunzip > z.fa",
        "gunzip -kf z.fa.gz",
        "zcat z.fa.gz > tmp; mv tmp z.fa",
        "touch z.fa",
        "zcat z.fa.gz > z.fa; rm z.fa",
    ],
)
def test_unzipping_an_original_name_keeps_both(request, mounted, changes, kind, script):
    archive = request.getfixturevalue(kind)
    with mounted(archive, "--overlay", changes) as top:
        shell(script, top)
        assert gzip.decompress((top / "z.fa.gz").read_bytes()) == G3
        assert "rm" in script or (top / "z.fa").read_bytes() == G3
    hrlzfs.commit(archive, changes)
    assert stored(archive) == FILES and not plain_files(changes)
    with overlaid(archive, changes) as folder:
        assert gzip.decompress(get(folder, "z.fa.gz")) == G3


def test_an_original_name_goes_once_other_bytes_are_written(mount, archive, changes):
    top = mount(archive, "--overlay", changes)
    assert gzip.decompress((top / "z.fa.gz").read_bytes()) == G3
    shell("cp g.fa z.fa; test ! -e z.fa.gz", top)


def test_listed_twins_are_two_files(changes, tmp_path):
    twins = write_files(tmp_path / "in", {"g.fa": G0, "g.fa.gz": gzip.compress(G0)})
    hrlzfs.build(archive := tmp_path / "a.hrlz", twins)
    with overlaid(archive, changes, original_names=True) as folder:
        packed = get(folder, "g.fa.gz")
        folder.unlink("g.fa")
        assert texts(folder) == {"g.fa.gz": packed}
    hrlzfs.commit(archive, changes)
    assert stored(archive) == {"g.fa": G0}


@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.filterwarnings("ignore:.*its own copy")
def test_changes_that_release_2_left(mounted, changes, tmp_path, edited):
    """Release 2 wrote the folder of changes in the tar file, so it is never made again."""
    golden = GOLDEN[0].with_name("format2-folder.hrlz")
    (archive := tmp_path / "a.hrlz").write_bytes(golden.read_bytes())
    changes.mkdir()
    tar = golden.with_name("release2-changes.tar.gz")
    subprocess.run(["tar", "-xf", tar, "-C", changes, "--no-same-owner"], check=True)
    expected = {name.replace("s1/", "moved/"): text for name, text in stored(archive).items()}
    expected |= {"moved/first.fa": expected.pop("renamed.fa"), "new.fa": b">n\nACGT\n"}
    expected["s0/s0.log"] += b"more\n"
    del expected["binary"]
    if edited:
        hrlzfs.rm(archive, ["s1", "renamed.fa"])
    with mounted(archive, "--overlay", changes) as top:
        assert {name: (top / name).read_bytes() for name in expected} == expected
        assert (top / "long.gff").stat().st_mode == 0o100600 and not (top / "binary").exists()
    hrlzfs.commit(archive, changes)
    assert stored(archive) == expected and not os.listdir(changes)
