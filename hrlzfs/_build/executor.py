"""Runs a build's tasks on this machine. `cluster.py` runs the same tasks on others."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from hrlzfs._build.spill_store import SpillStore
from hrlzfs._kernels.threads import Threads
from hrlzfs._progress import Progress

Task = TypeVar("Task")
Result = TypeVar("Result")


class TaskResources(NamedTuple):
    """What a task may use, wherever it runs."""

    threads: Threads
    keeper: SpillStore
    advance: Callable[[int], None]


class _AbandonedError(Exception):
    """Ends a task whose result is no longer wanted."""


class Executor:
    def __init__(self, threads: Threads, keeper: SpillStore, progress: Progress) -> None:
        def advance(amount: int) -> None:
            if threads.failed:
                raise _AbandonedError
            progress.advance(amount)

        self.here = TaskResources(threads, keeper, advance)

    def run_light(
        self, function: Callable[[Task, TaskResources], Result], tasks: Sequence[Task]
    ) -> list[Result]:
        """For tasks that take one thread and little memory."""
        return self.here.threads.map(lambda task: function(task, self.here), tasks)

    def run_heavy(
        self, function: Callable[[Task, TaskResources], Result], tasks: Sequence[Task]
    ) -> Iterator[Result]:
        """For tasks that take all of a machine's threads and memory. Results come in order."""
        return (function(task, self.here) for task in tasks)
