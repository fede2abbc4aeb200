"""Long waits that end when the command is told to stop.

Python raises a signal's exception in the main thread only, which then waits for other threads
and for forked workers. So those look at a flag, in memory that forks share.
"""

import mmap
import time

_POLL_SECONDS = 0.1
_is_stopping = mmap.mmap(-1, 1)


def request_stop() -> None:
    """End every `sleep`, now and later, in this process and in its forks."""
    _is_stopping[0] = 1


def sleep(seconds: float) -> bool:
    """Wait for so long. Returns False if a stop was requested before the time was over."""
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        if _is_stopping[0]:
            return False
        time.sleep(min(left, _POLL_SECONDS))
    return True
