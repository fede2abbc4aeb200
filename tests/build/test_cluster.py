"""Builds on a real Dask scheduler and worker processes, on loopback."""

import os
import signal
import socket
import threading
import types

import distributed
import pytest

import hrlzfs
from hrlzfs._archive.statistics import archive_statistics
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._build.cluster import fit_budget_to_workers
from hrlzfs._build.memory import RESERVED_BYTES, MemoryBudget
from hrlzfs._progress import Progress
from tests.support.annotations import lab_files
from tests.support.genomes import related_genomes, write_files

MEMORY = RESERVED_BYTES + 150_000


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as running:
        yield running


@pytest.fixture(scope="module")
def local(make_archive):
    archive = make_archive(related_genomes(120), memory=MEMORY)
    with ArchiveStore(archive) as store:
        assert archive_statistics(store)["shards"] > 10
    return archive


def test_the_cluster_writes_what_a_local_build_does(cli, cluster, local, tmp_path):
    inputs, address = local.parent / "inputs", cluster.scheduler_address
    cli("build", "-o", tmp_path / "a.hrlz", inputs, "--memory", MEMORY, "--scheduler", address)
    assert (tmp_path / "a.hrlz").read_bytes() == local.read_bytes()
    assert os.listdir(tmp_path) == ["a.hrlz"]


def test_a_killed_worker_costs_only_its_tasks(cluster, local, tmp_path):
    killed = threading.Event()

    class Killer(distributed.SchedulerPlugin):
        def transition(self, key, start, finish, *_, **details):
            if key.startswith("encode_shard") and finish == "memory" and not killed.is_set():
                killed.set()
                os.kill(cluster.scheduler.workers[details["worker"]].pid, signal.SIGKILL)

    cluster.scheduler.add_plugin(Killer())
    inputs, address = local.parent / "inputs", cluster.scheduler_address
    hrlzfs.build(tmp_path / "a.hrlz", inputs, memory=MEMORY, scheduler=address)
    assert killed.is_set() and (tmp_path / "a.hrlz").read_bytes() == local.read_bytes()


def test_workers_read_an_archive_that_is_an_input(cluster, local, tmp_path, monkeypatch):
    monkeypatch.chdir(local.parent)
    hrlzfs.build(tmp_path / "a", local.name, memory=MEMORY, scheduler=cluster.scheduler_address)
    hrlzfs.build(tmp_path / "b", local.name, memory=MEMORY)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_standard_input_is_read_here(cli, cluster, tmp_path):
    text = related_genomes(1)["g0.fa"]
    cli(
        "build",
        "-o",
        tmp_path / "a.hrlz",
        "-",
        "--scheduler",
        cluster.scheduler_address,
        input=text,
    )
    assert cli("cat", tmp_path / "a.hrlz").stdout == text


def test_a_workers_refusal_reaches_the_user(refused, cluster, tmp_path):
    reads = write_files(tmp_path, {"reads.fq": b"@r\nACGT\n+\nIIII\n"}) / "reads.fq"
    line = refused(
        "build", "-o", tmp_path / "a.hrlz", reads, "--scheduler", cluster.scheduler_address
    )
    assert "reads.fq" in line and "FASTQ" in line and os.listdir(tmp_path) == ["reads.fq"]


def test_an_unreachable_scheduler_is_named(refused, local, tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        line = refused(
            "build", "-o", tmp_path / "a.hrlz", local.parent / "inputs", "--scheduler", address
        )
    assert address in line and os.listdir(tmp_path) == []


class _Workers:
    """Stands for a client whose workers have these limits and threads."""

    scheduler = types.SimpleNamespace(address="tcp://127.0.0.1:1")

    def __init__(self, *workers):
        self.run = lambda *_, **__: dict(enumerate(workers))


def test_the_budget_stays_within_the_smallest_worker():
    budget, quiet = MemoryBudget(4 << 30), Progress()
    assert fit_budget_to_workers(_Workers((None, 1), (8 << 30, 1)), budget, quiet) is budget
    assert (
        fit_budget_to_workers(_Workers((2 << 30, 1), (8 << 30, 8)), budget, quiet).total
        == 768 << 20
    )
    with pytest.raises(hrlzfs.InputError, match=r"limited to 100M.*--memory-limit"):
        fit_budget_to_workers(_Workers((100 << 20, 1)), budget, quiet)


def test_a_build_asks_the_workers_for_their_limits(cli, cluster, local, tmp_path):
    inputs, address = os.path.relpath(local.parent / "inputs", tmp_path), cluster.scheduler_address
    result = cli(
        "build", "-o", "a.hrlz", inputs, "--memory", "9T", "--scheduler", address, cwd=tmp_path
    )
    assert b"--memory-limit" in result.stderr
    cli("verify", "a.hrlz", "--against", inputs, cwd=tmp_path)


def test_the_cluster_stores_whole_folders_as_a_local_build_does(cluster, make_archive, tmp_path):
    here = make_archive(lab_files(), all=True, memory=1 << 30)
    options = {"all": True, "memory": 1 << 30, "scheduler": cluster.scheduler_address}
    hrlzfs.build(tmp_path / "a.hrlz", here.parent / "inputs", **options)
    assert (tmp_path / "a.hrlz").read_bytes() == here.read_bytes()
