"""The limits of a job, and doing without what only Linux has."""

import os
import re
import subprocess
import sys
from pathlib import Path

import hrlzfs
from hrlzfs import _platform
from hrlzfs._lru import default_cache_size
from hrlzfs._platform import Limits, cgroup_limits
from tests.support.archives import stored
from tests.support.folder_games import overlaid, put
from tests.support.genomes import read_files, related_genomes, write_files

LINUX_ONLY = [
    *("O_PATH", "O_TMPFILE", "memfd_create", "posix_fallocate", "sched_getaffinity"),
    "posix_fadvise",
    *("listxattr", "getxattr", "setxattr", "removexattr"),
]
WITHOUT_LINUX = f"""
import errno, fcntl, mmap, os, sys, tempfile
import numpy
for name in {LINUX_ONLY}:
    delattr(os, name)
del mmap.MADV_HUGEPAGE
tempfile._O_TMPFILE_WORKS = False
def flock(*_):
    raise OSError(errno.ENOSYS, "none")
fcntl.flock = flock
from hrlzfs import _platform
_platform._PROC = "/no/proc"
_platform._syncfs = lambda _: errno.ENOSYS
_platform.c_function_address = lambda _: 0
_platform.sys = type("sys", (), {{"platform": "darwin"}})
os.sync = lambda: print("synced everything")

import hrlzfs
hrlzfs.build("b.hrlz", "in", all=True)
hrlzfs.commit("a.hrlz", "changes")
hrlzfs.repack("a.hrlz")
with hrlzfs.open("a.hrlz") as archive, archive["new.fa"].open() as file:
    assert open(file, "rb").read() == file.read() != b""
    assert list(archive.find({{"q": archive["new.fa"].fetch(*archive["new.fa"].records)[:200]}}))
from hrlzfs._cli.main import main
sys.argv[1:] = "extract", "b.hrlz", "-o", "out"
main()
"""


def test_limits_of_the_unified_hierarchy_come_from_every_level(tmp_path):
    files = {
        "memory.max": b"max\n",
        "cpu.max": b"max 100000\n",
        "jobs/memory.high": b"7000\n",
        "jobs/cpu.max": b"250000 100000\n",
        "jobs/one/memory.max": b"9000\n",
        "jobs/two/cpu.max": b"1000 100000\n",
    }
    write_files(tmp_path, files)
    assert cgroup_limits("0::/jobs/one\n", tmp_path) == Limits([9000, 7000], [3])
    assert cgroup_limits("0::/jobs/two\n", tmp_path) == Limits([7000], [1, 3])


def test_limits_of_the_old_hierarchies(tmp_path):
    files = {
        "memory/old/memory.limit_in_bytes": b"5000\n",
        "cpu,cpuacct/cpu.cfs_quota_us": b"-1\n",
        "cpu,cpuacct/cpu.cfs_period_us": b"100000\n",
        "cpu,cpuacct/old/cpu.cfs_quota_us": b"200000\n",
        "cpu,cpuacct/old/cpu.cfs_period_us": b"100000\n",
    }
    membership = "2:cpuset:/\n3:cpu,cpuacct:/old\n4:memory:/old\n"
    assert cgroup_limits(membership, write_files(tmp_path, files)) == Limits([5000], [2])


def test_threads_and_caches_follow_the_limits(monkeypatch):
    monkeypatch.setattr(_platform, "_own_limits", lambda: Limits([400 << 20], [1]))
    assert (_platform.usable_cores(), _platform.machine_memory()) == (1, 400 << 20)
    assert default_cache_size(2) == 50 << 20


def test_linux_is_named_only_in_one_module_and_in_the_mount():
    package = Path(hrlzfs.__file__).parent
    pattern = re.compile(rf"os\.({'|'.join(LINUX_ONLY)})\b|/proc/|/sys/|MADV_|\.syncfs|prctl")
    naming = {path for path in package.rglob("*.py") if pattern.search(path.read_text())}
    assert {path for path in naming if path.parent.name != "_mount"} == {package / "_platform.py"}


def test_everything_but_the_mount_works_with_the_fallbacks(tmp_path):
    g0, g1 = related_genomes(count=2, length=2000).values()
    files = {"g.fa": g0, "sub/h.fa": g1, "notes.txt": b"a note\n"}
    hrlzfs.build(archive := tmp_path / "a.hrlz", write_files(tmp_path / "in", files), all=True)
    with overlaid(archive, tmp_path / "changes") as folder:
        put(folder, "new.fa", b">r\n" + b"".join(g1.split(b"\n")[1:6]) + b"\n")
        folder.rename("sub", "moved")
    hrlzfs.rm(archive, "sub")
    said = subprocess.check_output([sys.executable, "-c", WITHOUT_LINUX], cwd=tmp_path)
    assert said == b"synced everything\n" and read_files(tmp_path / "out") == files
    assert stored(archive).keys() == {"g.fa", "moved/h.fa", "new.fa", "notes.txt"}
    assert not os.listdir(tmp_path / "changes")
