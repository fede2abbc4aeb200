"""Everything that the command line writes to standard error."""

import contextlib
import functools
import os
import sys
import threading
import time

from hrlzfs._cli.units import duration, scaled
from hrlzfs._errors import HrlzfsError
from hrlzfs._printable import printable
from hrlzfs._progress import Progress, compile_listeners, warning_listeners
from hrlzfs._urls import shown

_REDRAW_SECONDS = 0.1
_CLEAR_LINE = "\r\x1b[K"


class Terminal(Progress):
    """Messages, and below them one progress line, which is drawn on a terminal only."""

    def __init__(self) -> None:
        self.quiet = False
        self._lock = threading.RLock()
        self._line = ""
        self._label = self._unit = ""
        self._total: int | None = None
        self._done = 0
        self._started = self._drawn = 0.0

    def stage(self, label: str, total: int | None, unit: str) -> None:
        with self._lock:
            self._label, self._total, self._unit, self._done = label, total, unit, 0
            self._started = time.monotonic()
            self._draw()

    def advance(self, amount: int) -> None:
        with self._lock:
            self._done += amount
            if time.monotonic() - self._drawn >= _REDRAW_SECONDS:
                self._draw()

    def note(self, message: str) -> None:
        if not self.quiet:
            self._print(message)

    def error(self, message: str) -> None:
        """Shown even with --quiet."""
        self._print(f"hrlzfs: {message}")

    def clear(self) -> None:
        """Remove the progress line, before anything is printed to standard output."""
        with self._lock:
            if self._line:
                self._line = ""
                _write(_CLEAR_LINE)

    def _print(self, message: str) -> None:
        with self._lock:
            self.clear()
            _write(printable(shown(message)) + "\n")

    def _draw(self) -> None:
        self._drawn = time.monotonic()
        if self.quiet or not os.isatty(2) or os.environ.get("TERM") == "dumb":
            return
        seconds = self._drawn - self._started
        line = progress_line(self._label, self._done, self._total, self._unit, seconds)
        self._line = printable(line)[: (os.get_terminal_size(2).columns or 80) - 1]
        _write(_CLEAR_LINE + self._line)


def progress_line(label: str, done: int, total: int | None, unit: str, seconds: float) -> str:
    parts = [f"{min(done * 100 // total, 100)}% of {scaled(total, unit)}"] if total else []
    if done and not total:
        parts.append(scaled(done, unit))
    if done and seconds > 0:
        parts.append(f"{scaled(done / seconds, unit)}/s")
        if total and done < total:
            parts.append(f"{duration((total - done) * seconds / done)} left")
    return f"{label}: {', '.join(parts)}" if parts else label


def _write(text: str) -> None:
    # A closed terminal is no reason to abandon a build.
    with contextlib.suppress(OSError, AttributeError):
        sys.stderr.write(text)
        sys.stderr.flush()


terminal = Terminal()


def fail_if_any_faults(faults: list[str], conclusion: str) -> None:
    """If there are faults, list them and end the command with the conclusion."""
    for fault in faults:
        terminal.error(fault)
    if faults:
        raise HrlzfsError(conclusion)


def listen() -> None:
    """Show the library's warnings on the terminal, each once, and say when kernels are compiled."""
    warning_listeners[:] = [functools.cache(terminal.note)]
    message = "compiling kernels for this machine, which can take a minute; later runs reuse them"
    compile_listeners[:] = [functools.cache(lambda: terminal.note(message))]
