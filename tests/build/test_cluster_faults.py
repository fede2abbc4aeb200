"""Clusters that can't do the work, on loopback."""

import errno
import os
import subprocess
import sys

import distributed
import pytest

import hrlzfs
from hrlzfs._build import cluster
from hrlzfs._kernels.threads import Threads
from hrlzfs._progress import Progress
from tests.remote.conftest import free_port, listening
from tests.support.genomes import write_files
from tools.bench.processes import started

# Hides hrlzfs, and numpy too, whose absence Dask's client would print a table about.
_BARE = "import sys; sys.modules.update(hrlzfs=None, numpy=None); import asyncio, distributed\n"
_SERVE = """
async def serve():
    async with distributed.{} as server:
        await server.finished()
asyncio.run(serve())
"""
_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def test_a_scheduler_without_hrlzfs_gets_one_line(refused, tmp_path):
    inputs, port = write_files(tmp_path / "in", {"a.fa": b">a\nACGT\n"}), free_port()
    code = _BARE + _SERVE.format(f"Scheduler(port={port}, **{_LOOPBACK})")
    with listening([sys.executable, "-c", code], port):
        line = refused("build", "-o", tmp_path / "a", inputs, "--scheduler", f"127.0.0.1:{port}")
    assert "the scheduler can't import hrlzfs" in line and os.listdir(tmp_path) == ["in"]


def test_a_worker_without_hrlzfs_gets_one_line(tmp_path):
    inputs = write_files(tmp_path / "in", {"a.fa": b">a\nACGT\n"})
    with distributed.LocalCluster(n_workers=0, **_LOOPBACK) as running:
        address = running.scheduler_address
        code = _BARE + _SERVE.format(f"Worker({address!r}, **{_LOOPBACK})")
        with cluster.connect(address) as client, Threads(1) as threads:
            executor = cluster.ClusterExecutor(client, str(tmp_path), threads, 1, Progress())
            with started([sys.executable, "-c", code], stderr=subprocess.DEVNULL):
                # It joins after the check at the start, and is there for the next build's.
                with pytest.raises(hrlzfs.InputError, match="a worker can't import hrlzfs"):
                    executor.run_light(time_out, [None])
                with pytest.raises(hrlzfs.InputError, match=r"worker tcp:.* can't import hrlzfs"):
                    hrlzfs.build(tmp_path / "a", inputs, scheduler=address)


def time_out(task, worker):
    raise OSError(errno.ETIMEDOUT, os.strerror(errno.ETIMEDOUT), "g.fa")


def test_a_tasks_own_timeout_ends_the_build(tmp_path):
    with (
        distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **_LOOPBACK) as one,
        cluster.connect(one.scheduler_address) as client,
        Threads(1) as threads,
        pytest.raises(hrlzfs.HrlzfsError, match=r"a task failed: g\.fa: Connection timed out"),
    ):
        executor = cluster.ClusterExecutor(client, str(tmp_path), threads, 1, Progress())
        executor.run_light(time_out, [None])
