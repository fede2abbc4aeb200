"""A build on two Dask workers on loopback, one of which is killed at its work."""

import subprocess
import sys
import time
from contextlib import AbstractContextManager

from tools.bench.processes import Command, Failure, check, started, wait_until

_ATTEMPTS = 4


def build_on_cluster(build: Command, kill_after: float) -> float:
    """Run the build command, and return its seconds."""
    # Dask is an optional extra, which the other parts shouldn't need.
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
        _worker(cluster.scheduler_address, "first") as first,
        _worker(cluster.scheduler_address, "second") as second,
    ):
        client.wait_for_workers(2, timeout=60)
        workers = client.scheduler_info()["workers"]
        command = [*build, "--scheduler", cluster.scheduler_address]

        def kill_a_busy_worker() -> bool:
            if time.perf_counter() - start > kill_after:
                for address, tasks in client.processing().items():
                    if tasks:
                        (first if workers[address]["name"] == "first" else second).kill()
                        return True
            return False

        for _ in range(_ATTEMPTS):
            start = time.perf_counter()
            with started(command, stderr=subprocess.PIPE) as process:
                killed = wait_until(kill_a_busy_worker, process, pause=0.02)
                errors = process.communicate()[1]
            seconds = time.perf_counter() - start
            check(command, process.returncode, errors)
            if killed:
                return seconds
            kill_after = min(kill_after, seconds) / 2
    raise Failure("the build always ended before a worker could be killed at its work")


def _worker(scheduler: str, name: str) -> AbstractContextManager["subprocess.Popen[bytes]"]:
    # Without a nanny, nothing restarts the worker.
    flags = ["--no-nanny", "--no-dashboard", "--nthreads", 1, "--memory-limit", 0]
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler, *flags]
    return started([*command, "--host", "127.0.0.1", "--name", name], stderr=subprocess.DEVNULL)
