"""A pool of threads for kernels, which run without the GIL."""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Threads:
    """Runs tasks on up to `count` threads, of which the caller's is one.

    Having the caller work too keeps a short parallel job cheap. After a task has raised, no more
    are started, in that call or any later one.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(max(1, count - 1))
        # Long tasks watch this, so that an error or Ctrl-C elsewhere ends them soon.
        self.failed = False

    def __enter__(self) -> "Threads":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()

    def run(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """Call each task, and return their results in order. Raises the first error of any task."""
        return self.map(lambda task: task(), tasks)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Call a function on each item, and return the results in order.

        If a call raises, the first such error is raised here once the running calls have ended.
        """
        results: list[Any] = [None] * len(items)
        indexes = itertools.count()
        errors: list[BaseException] = []

        def work() -> None:
            try:
                while not self.failed and (index := next(indexes)) < len(items):
                    results[index] = function(items[index])
            except BaseException as error:
                errors.append(error)
                self.failed = True

        futures = [self._pool.submit(work) for _ in range(min(self.count, len(items)) - 1)]
        work()
        try:
            for future in futures:
                if not future.cancel():
                    future.result()
        except BaseException:
            self.failed = True
            raise
        if errors:
            raise errors[0]
        return results
