"""What only the kernel can show of an overlay."""

import errno
import fcntl
import mmap
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.mount.test_mount_lifecycle import IS_ROOT, NOBODY, in_namespace
from tests.overlay.conftest import FILES, G0, G1
from tests.support import samtools_oracle
from tests.support.folder_games import plain_files
from tests.support.genomes import read_files, related_genomes, write_files
from tests.support.tool_runner import report_of

LAB = 4242


def test_maps_locks_and_files_that_lose_their_names(mount, archive, changes):
    top = mount(archive, "--overlay", changes)
    with open(top / "g.fa", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[1:4] = b"new"
        mapped.flush()
        assert plain_files(changes) == {"g.fa": b">new" + G0[4:]}
        fcntl.flock(file, fcntl.LOCK_EX)
        fcntl.lockf(file, fcntl.LOCK_EX)
        for call in "flock", "lockf":
            script = (
                f"import fcntl; fcntl.{call}(open('g.fa', 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
            )
            other = subprocess.run([sys.executable, "-Sc", script], cwd=top, capture_output=True)
            assert b"BlockingIOError" in other.stderr
    with open(top / "old/h.fa", "rb") as stored, open(top / "new", "w+b", buffering=0) as plain:
        for name in "old/h.fa", "new":
            (top / name).unlink()
        plain.write(b"still here")
        os.fchmod(stored.fileno(), 0o600)
        assert (stored.read(), os.pread(plain.fileno(), 99, 0)) == (G1, b"still here")
        assert os.fstat(plain.fileno()).st_nlink == 0 and os.listdir(top / "old") == ["deep"]
    os.mkfifo(top / "pipe")
    assert (top / "pipe").is_fifo() and os.statvfs(top).f_blocks == os.statvfs(changes).f_blocks


def test_the_kernel_keeps_no_stale_index(mount, archive, changes):
    top = mount(archive, "--overlay", changes)
    assert (top / "g.fa.fai").read_bytes() == samtools_oracle.fai(G0)
    assert not (top / "k.fa.fai").exists()
    (top / "g.fa").rename(top / "k.fa")
    assert not (top / "g.fa.fai").exists() and (top / "k.fa.fai").exists()
    (top / "old/h.fa").rename(top / "k.fa")
    assert (top / "k.fa.fai").read_bytes() == samtools_oracle.fai(G1)
    (top / "k.fa").write_bytes(b">r\nACGT\n")
    assert not (top / "k.fa.fai").exists()


def test_a_folder_can_be_emptied_while_it_is_listed(mount, make_archive, changes):
    records = b"".join(b">r%d\nACGT\n" % number for number in range(1500))
    top = mount(make_archive({"sub/many.fa": records}, split_records=True), "--overlay", changes)
    assert sum(os.unlink(entry) is None for entry in os.scandir(top / "sub")) == 1500
    (top / "sub").rmdir()
    assert not os.listdir(top)


def test_one_user_at_a_time(mount, refused, archive, whole, changes, tmp_path):
    top, other = mount(archive, "--overlay", changes), tmp_path / "other"
    assert f"the mount on {top}" in refused("mount", archive, other, "--overlay", changes)
    assert f"the mount on {top}" in refused("commit", archive, changes)
    assert "must lie apart" in refused("mount", archive, other, "--overlay", other / "inside")
    subprocess.run(["fusermount3", "-u", top], check=True)
    assert "belongs to" in refused("mount", whole, other, "--overlay", changes)
    assert not other.exists()


def test_a_full_disk_gives_enospc_and_can_be_cleared(program, make_archive, tmp_path):
    files = related_genomes(count=2, length=400_000)
    archive = make_archive(files)
    (tmp_path / "disk").mkdir()
    script = f"""
        cd {shlex.quote(str(tmp_path))}; mount -t tmpfs -o size=600k tmpfs disk
        {program} -q mount {archive} mnt --overlay disk/changes; trap 'umount mnt' EXIT
        printf x >> mnt/g0.fa
        if sh -c 'printf x >> mnt/g1.fa' || cat mnt/g0.fa > mnt/copy; then exit 1; fi
        cp mnt/g1.fa intact; mv mnt/g1.fa mnt/moved.fa; rm mnt/g0.fa mnt/copy
        printf x >> mnt/moved.fa; cp -r mnt after
    """
    result = in_namespace(script)
    assert result.returncode == 0 and result.stderr.count(os.strerror(errno.ENOSPC)) == 2
    assert (tmp_path / "intact").read_bytes() == files["g1.fa"]
    assert read_files(tmp_path / "after") == {"moved.fa": files["g1.fa"] + b"x"}


@pytest.mark.skipif(not IS_ROOT, reason="only root can become another user")
@pytest.mark.parametrize(
    ("mode", "groups", "may_write"),
    [(0o755, LAB, False), (0o2775, NOBODY, False), (0o2775, LAB, True), (0o777, NOBODY, True)],
)
def test_others_write_only_if_they_could_to_the_changes(cli, archive, mode, groups, may_write):
    home = Path(tempfile.mkdtemp(dir="/tmp"))
    home.chmod(0o755)
    top, changes, shared = home / "mnt", home / "changes", shutil.copy(archive, home)
    changes.mkdir()
    os.chown(changes, 0, LAB)
    changes.chmod(mode)
    # Owning the archive must give no right either.
    os.chown(shared, 0 if may_write else NOBODY, LAB)
    user = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", f"--groups={groups}", "sh", "-c"]
    scripts = ["echo >> g.fa", "echo > new; chmod 4755 new", "mv z.fa y.fa", "rm -f old/h.fa"]
    scripts += ["mkdir old/made", "touch old/deep/i.fa", "ln -s a b"]
    try:
        cli("mount", shared, top, "--overlay", changes, "--allow-other")
        assert subprocess.check_output([*user, "cat g.fa"], cwd=top) == G0
        for script in scripts:
            status = subprocess.run([*user, script], cwd=top, capture_output=True).returncode
            assert (status == 0) == may_write, script
        if may_write:
            assert ((top / "new").stat().st_uid, (changes / "new").stat().st_mode) == (
                NOBODY,
                0o100755,
            )
        else:
            assert read_files(top) == FILES
            (top / "old/roots").touch()
            assert (changes / "old").stat().st_uid == 0
    finally:
        subprocess.run(["fusermount3", "-uz", top], capture_output=True)
        shutil.rmtree(home)


def test_tools_that_write_beside_a_genome(tmp_path):
    (rows,) = report_of("stressor", "beside", write_files(tmp_path, FILES))["tables"].values()
    assert all(rows[tool]["equal files"] for tool in ("samtools", "bwa", "seqkit"))
