"""Runs a build's tasks on this machine. `cluster.py` has a subclass that runs them on Dask.

A task is a picklable description of some work. The function that does the work gets the task and a
`TaskResources`, and uses nothing else, so it behaves the same on any machine.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from hrlzfs._build.spill_store import SpillStore
from hrlzfs._kernels.threads import Threads
from hrlzfs._progress import Progress

Task = TypeVar("Task")
Result = TypeVar("Result")


class TaskResources(NamedTuple):
    """What a task may use on the machine where it runs."""

    threads: Threads
    spill_store: SpillStore
    # Reports that this many more bytes or bases are done. It raises once another task has failed.
    advance: Callable[[int], None]


class _CancelledError(Exception):
    """Ends a task early, because another has failed and the result is no longer wanted."""


class Executor:
    """Runs tasks on this process's threads. `local` serves work that must stay in this process."""

    def __init__(self, threads: Threads, spill_store: SpillStore, progress: Progress) -> None:
        def advance(amount: int) -> None:
            if threads.failed:
                raise _CancelledError
            progress.advance(amount)

        self.local = TaskResources(threads, spill_store, advance)

    def run_light(
        self, function: Callable[[Task, TaskResources], Result], tasks: Sequence[Task]
    ) -> list[Result]:
        """Run in parallel tasks that each take one thread and little memory.

        Returns their results in order.
        """
        return self.local.threads.map(lambda task: function(task, self.local), tasks)

    def run_heavy(
        self, function: Callable[[Task, TaskResources], Result], tasks: Sequence[Task]
    ) -> Iterator[Result]:
        """Run tasks that each take all of a machine's threads and memory, one after another.

        Yields their results in order. A task runs only when its result is asked for.
        """
        return (function(task, self.local) for task in tasks)
