"""The limits of a job."""

from hrlzfs import _machine
from hrlzfs._machine import Limits, cgroup_limits
from hrlzfs._read.reader import default_cache_size
from tests.support.genomes import write_files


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
    monkeypatch.setattr(_machine, "_own_limits", lambda: Limits([400 << 20], [1]))
    assert (_machine.usable_cores(), _machine.machine_memory()) == (1, 400 << 20)
    assert default_cache_size(2) == 50 << 20
