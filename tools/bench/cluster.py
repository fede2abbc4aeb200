"""A build on two Dask workers on loopback, one of which is killed at its work."""

import subprocess
import sys
import time
from contextlib import AbstractContextManager

from tools.bench.processes import Command, Failure, check, started, wait_until


def build_on_cluster(build: Command, kill_after: float) -> float:
    """Run the build command, and return its seconds."""
    # Dask is an optional extra, which the other parts shouldn't need.
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
        _worker(cluster.scheduler_address, "victim") as victim,
        _worker(cluster.scheduler_address, "survivor"),
    ):
        client.wait_for_workers(2, timeout=60)
        workers = client.scheduler_info()["workers"]
        address = next(key for key in workers if workers[key]["name"] == "victim")
        command = [*build, "--scheduler", cluster.scheduler_address]
        start = time.perf_counter()

        def midway() -> bool:
            return time.perf_counter() - start > kill_after and bool(client.processing()[address])

        with started(command, stderr=subprocess.PIPE) as process:
            caught = wait_until(midway, process, pause=0.02)
            victim.kill()
            _, errors = process.communicate()
        seconds = time.perf_counter() - start
    check(command, process.returncode, errors)
    if not caught:
        raise Failure("the build ended before a worker could be killed at its work")
    return seconds


def _worker(scheduler: str, name: str) -> AbstractContextManager["subprocess.Popen[bytes]"]:
    # Without a nanny, nothing restarts the worker.
    flags = ["--no-nanny", "--no-dashboard", "--nthreads", 1, "--memory-limit", 0]
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler, *flags]
    return started([*command, "--host", "127.0.0.1", "--name", name], stderr=subprocess.DEVNULL)
