"""Runs a build's tasks on Dask distributed.

All machines must share a filesystem. Through it the workers read the inputs, and spill the packed
bases to the archive's work folder. A task changes nothing but new files in that folder, so Dask may
safely run it again. Every failure of the cluster becomes an error of one line that names the
scheduler's address.
"""

import contextlib
import operator
import os
import pickle
import pkgutil
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from hrlzfs._build.executor import Executor, Result, Task, TaskResources
from hrlzfs._build.memory import RESERVED_BYTES, MemoryBudget
from hrlzfs._build.spill_store import SpillStore
from hrlzfs._errors import HrlzfsError, InputError
from hrlzfs._kernels.threads import Threads
from hrlzfs._platform import usable_cores
from hrlzfs._progress import Progress
from hrlzfs._version import __version__

_CONNECT_SECONDS = 4
# While a task is awaited, the cluster is checked for workers this often.
_POLL_SECONDS = 5
# Dask pauses a worker at 80% of its limit, and kills it at 95%.
_USABLE_SHARE = 0.75
# The user is told when --memory is lowered, unless it was the default and stays at least this.
_AMPLE_BYTES = 2 << 30
_LIMIT_ADVICE = "start the workers with a higher --memory-limit"


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """Open a Dask client. Raises InputError if Dask, the scheduler or hrlzfs there is missing."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install hrlzfs with its extra [cluster]"
        ) from None
    try:
        with warnings.catch_warnings():
            # Dask would print a table of all packages that differ. What matters is checked below.
            warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{address}: no Dask scheduler answers there") from error
    try:
        _require_hrlzfs(client, address)
        yield client
    finally:
        client.close()


def _require_hrlzfs(client: Any, address: str) -> None:
    """Raise InputError unless the scheduler and every worker can import hrlzfs.

    Dask expects a client's packages on the scheduler too, which may unpickle what it relays.
    """
    # A function of the standard library can be unpickled even where hrlzfs is missing.
    question = pkgutil.resolve_name, f"{__name__}:__version__"
    try:
        client.run_on_scheduler(*question)
    except ImportError as error:
        raise _not_installed(address, "the scheduler", error) from error
    except Exception as error:
        raise InputError(f"{address}: can't use the scheduler ({_one_line(error)})") from error
    for worker, answer in client.run(*question, on_error="return").items():
        if isinstance(answer, ImportError):
            raise _not_installed(address, f"the worker {worker}", answer)


def _not_installed(address: str, who: str, error: ImportError) -> InputError:
    return InputError(
        f"{address}: {who} can't import hrlzfs ({_one_line(error)}); "
        f"install hrlzfs {__version__} there"
    )


def _one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        has_name = isinstance(error.filename, str | bytes)
        return f"{os.fsdecode(error.filename)}: {error.strerror}" if has_name else error.strerror
    return str(error).strip().partition("\n")[0] or type(error).__name__


def fit_budget_to_workers(client: Any, budget: MemoryBudget, progress: Progress) -> MemoryBudget:
    """Return the budget, lowered to what the smallest worker allows each of its tasks.

    Raises InputError if that is too little for any build.
    """
    workers = client.run(_memory_and_threads, on_error="ignore").values()
    limited = [(limit, threads) for limit, threads in workers if limit]
    if not limited:
        return budget
    limit, threads = min(limited, key=lambda worker: worker[0] / worker[1])
    per_worker = int(limit * _USABLE_SHARE)
    per_task = max(per_worker // threads, min(per_worker, 2 * RESERVED_BYTES))
    if budget.total <= per_task:
        return budget
    worker = f"{client.scheduler.address} has a worker limited to {limit >> 20:,}M"
    if per_task <= RESERVED_BYTES:
        raise InputError(f"{worker}, which is too little; {_LIMIT_ADVICE}")
    if not budget.is_default or per_task < _AMPLE_BYTES:
        progress.note(f"{worker}, so --memory is {per_task >> 20:,}M; for more, {_LIMIT_ADVICE}")
    return MemoryBudget(per_task, f", as {worker}; {_LIMIT_ADVICE}")


def _memory_and_threads(dask_worker: Any) -> tuple[int | None, int]:
    return dask_worker.memory_manager.memory_limit, dask_worker.state.nthreads


class ClusterExecutor(Executor):
    """Submits all tasks of a stage to Dask at once, and collects their results in order."""

    def __init__(
        self,
        client: Any,
        folder: str,
        threads: Threads,
        threads_per_task: int | None,
        progress: Progress,
    ) -> None:
        """`folder` is the absolute path of the shared work folder. `threads` run in this process.

        If `threads_per_task` is None, a task uses all the cores of its worker.
        """
        super().__init__(threads, SpillStore(folder, 0), progress)
        self._client = client
        self._folder = folder
        self._threads_per_task = threads_per_task
        self._progress = progress
        self._address = client.scheduler.address

    def run_light(
        self, function: Callable[[Task, TaskResources], Result], tasks: Sequence[Task]
    ) -> list[Result]:
        return list(self.run_heavy(function, tasks))

    def run_heavy(
        self, function: Callable[[Task, TaskResources], Result], tasks: Sequence[Task]
    ) -> Iterator[Result]:
        futures = [self._submit(function, task) for task in tasks]
        futures.reverse()
        while futures:
            result, done = self._wait(futures.pop())
            self._progress.advance(done)
            yield result

    def _submit(self, function: Callable[[Task, TaskResources], Result], task: Task) -> Any:
        """Submit a task as bytes that it unpickles itself, and return its future.

        If Dask unpickled the call, a worker without hrlzfs would shut down, and the build would
        wait for ever.
        """
        from distributed.protocol.pickle import dumps
        from tlz import compose

        run = compose(operator.methodcaller("__call__"), pickle.loads)
        call = dumps(_Call(function, task, self._folder, self._threads_per_task))
        return self._client.submit(run, call, key=f"{function.__name__}-{uuid.uuid4()}")

    def _wait(self, future: Any) -> Any:
        import distributed

        try:
            self._wait_until_done(future)
            return future.result()
        except distributed.KilledWorker as error:
            raise HrlzfsError(
                f"{self._address}: workers keep dying on one task; "
                f"{_LIMIT_ADVICE}, or lower --memory"
            ) from error
        except (distributed.CancelledError, distributed.comm.CommClosedError) as error:
            raise HrlzfsError(f"{self._address}: lost the Dask scheduler") from error
        except ImportError as error:
            raise _not_installed(self._address, "a worker", error) from error
        except (TimeoutError, ConnectionError) as error:
            raise HrlzfsError(f"{self._address}: a task failed: {_one_line(error)}") from error

    def _wait_until_done(self, future: Any) -> None:
        """Wait for a future, and tell the user once if the cluster has no workers.

        Dask's own timeout raises the same type as a task that failed with ETIMEDOUT. So it is the
        future's state that ends the wait, and not the exception.
        """
        import distributed

        warned = False
        while not future.done():
            with contextlib.suppress(distributed.TimeoutError):
                future.exception(_POLL_SECONDS)
            if not (warned or future.done() or self._client.nthreads()):
                self._progress.note(f"{self._address} has no workers; waiting for some")
                warned = True


class _Call:
    """A task, with all that a worker needs to run it.

    Calling it returns the task's result, and the total of the progress that the task reported.
    """

    def __init__(
        self,
        function: Callable[[Any, TaskResources], Any],
        task: Any,
        folder: str,
        thread_count: int | None,
    ) -> None:
        self._function = function
        self._task = task
        self._folder = folder
        self._thread_count = thread_count
        self._version = __version__

    def __call__(self) -> tuple[Any, int]:
        if self._version != __version__:
            raise InputError(f"a worker runs hrlzfs {__version__}, not {self._version}")
        done: list[int] = []
        with Threads(self._thread_count or usable_cores()) as threads:
            resources = TaskResources(threads, SpillStore(self._folder, 0), done.append)
            result = self._function(self._task, resources)
        return result, sum(done)
