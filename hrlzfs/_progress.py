"""How long-running work reports its progress and its warnings."""

import contextlib
import contextvars
import warnings
from collections.abc import Callable, Iterator


class Progress:
    """Receives reports and drops them; the command line overrides it. Any thread may call."""

    def stage(self, label: str, total: int | None, unit: str) -> None:
        """Begin a stage of `total` units ("bytes", "bases", "pairs"...), None if unknown."""

    def advance(self, amount: int) -> None:
        """Count finished units of the current stage."""

    def note(self, message: str) -> None:
        """Pass on one line that the user should see."""


# Called before kernels are compiled, so that the command line can explain the wait.
compile_listeners: list[Callable[[], None]] = []

# Told what a user should know of an archive that can still be read.
warning_listeners: list[Callable[[str], None]] = []
_is_suppressed = contextvars.ContextVar("is_hushed", default=False)


def announce_wait(message: str) -> None:
    """Tell the listeners why nothing seems to happen. With none, nothing is said."""
    for listener in warning_listeners:
        listener(message)


def warn(message: str) -> None:
    """Tell the listeners. With none, as in the Python API, issue a RuntimeWarning."""
    if _is_suppressed.get():
        return
    if not warning_listeners:
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    for listener in warning_listeners:
        listener(message)


@contextlib.contextmanager
def suppressing_warnings() -> Iterator[None]:
    """Drop the warnings of this thread and its forks, for work that reports damage itself."""
    token = _is_suppressed.set(True)
    try:
        yield
    finally:
        _is_suppressed.reset(token)
