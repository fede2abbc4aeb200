"""Runs a build's tasks on Dask distributed.

Workers read the inputs, and keep packed bases in the archive's workspace, through a filesystem
that all machines share. Tasks change nothing but new files there, so Dask may run one again.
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
_PATIENCE_SECONDS = 5
# Dask pauses a worker at 80% of its limit, and kills it at 95%.
_USABLE_SHARE = 0.75
# A default --memory that stays above this is lowered without a word.
_AMPLE_BYTES = 2 << 30
_LIMIT_ADVICE = "start the workers with a higher --memory-limit"


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install hrlzfs with its extra [cluster]"
        ) from None
    try:
        with warnings.catch_warnings():
            # A table of all packages that differ. What matters is checked below.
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
    """Dask expects a client's packages on the scheduler too, which may unpickle what it relays."""
    # Asking takes nothing but the standard library.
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


def within_workers(client: Any, budget: MemoryBudget, progress: Progress) -> MemoryBudget:
    """The budget, lowered to what the smallest worker allows each of its tasks."""
    workers = client.run(_memory_and_threads, on_error="ignore").values()
    limited = [(limit, threads) for limit, threads in workers if limit]
    if not limited:
        return budget
    limit, threads = min(limited, key=lambda worker: worker[0] / worker[1])
    whole = int(limit * _USABLE_SHARE)
    usable = max(whole // threads, min(whole, 2 * RESERVED_BYTES))
    if budget.total <= usable:
        return budget
    worker = f"{client.scheduler.address} has a worker limited to {limit >> 20:,}M"
    if usable <= RESERVED_BYTES:
        raise InputError(f"{worker}, which is too little; {_LIMIT_ADVICE}")
    if budget.chosen or usable < _AMPLE_BYTES:
        progress.note(f"{worker}, so --memory is {usable >> 20:,}M; for more, {_LIMIT_ADVICE}")
    return MemoryBudget(usable, f", as {worker}; {_LIMIT_ADVICE}")


def _memory_and_threads(dask_worker: Any) -> tuple[int | None, int]:
    return dask_worker.memory_manager.memory_limit, dask_worker.state.nthreads


class ClusterExecutor(Executor):
    def __init__(
        self, client: Any, folder: str, threads: Threads, each: int | None, progress: Progress
    ) -> None:
        """`each` is the threads per task; None means all of the worker's cores."""
        super().__init__(threads, SpillStore(folder, 0), progress)
        self._client, self._folder, self._each, self._progress = client, folder, each, progress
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
        """The task unpickles the call itself.

        If Dask did, a worker without hrlzfs would shut down, and the build would wait for ever.
        """
        from distributed.protocol.pickle import dumps
        from tlz import compose

        run = compose(operator.methodcaller("__call__"), pickle.loads)
        call = dumps(_Call(function, task, self._folder, self._each))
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
        """Dask's own timeout has the type of a task's ETIMEDOUT, so the future's state decides."""
        import distributed

        warned = False
        while not future.done():
            with contextlib.suppress(distributed.TimeoutError):
                future.exception(_PATIENCE_SECONDS)
            if not (warned or future.done() or self._client.nthreads()):
                self._progress.note(f"{self._address} has no workers; waiting for some")
                warned = True


class _Call:
    """A task, with all that a worker needs to run it."""

    def __init__(
        self,
        function: Callable[[Any, TaskResources], Any],
        task: Any,
        folder: str,
        threads: int | None,
    ) -> None:
        self._function, self._task, self._folder, self._threads = function, task, folder, threads
        self._version = __version__

    def __call__(self) -> tuple[Any, int]:
        if self._version != __version__:
            raise InputError(f"a worker runs hrlzfs {__version__}, not {self._version}")
        done: list[int] = []
        with Threads(self._threads or usable_cores()) as threads:
            result = self._function(
                self._task, TaskResources(threads, SpillStore(self._folder, 0), done.append)
            )
        return result, sum(done)
