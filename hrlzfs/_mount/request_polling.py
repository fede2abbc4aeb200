"""A patch of pyfuse3's loop that takes a waiting request without going through trio's scheduler.

A round of that scheduler costs more than answering most requests. pyfuse3 reaches trio through one
module attribute, which its own asyncio mode replaces too, and so does this patch. That relies on
how pyfuse3 is written, so any version that hasn't been tested keeps its stock loop.
"""

import contextlib
import select
import time
from collections.abc import Iterator
from types import SimpleNamespace

import pyfuse3
import trio

from hrlzfs._platform import usable_cores

# The mount's tests must pass with a version before it is added.
TESTED_VERSIONS = ("3.5.0",)

# A busy reader's next request comes sooner than a sleeping core wakes. So we watch for it a
# moment, then sleep here, and only then leave the waiting to trio.
_SPIN_SECONDS = 0.0002
_PATIENCE_MS = 1
# How often trio gets a turn all the same, for signals and for threads that have ended.
_TURN_SECONDS = 0.01


class _Waiter:
    """Stands in for the two functions of trio with which pyfuse3 waits for requests."""

    def __init__(self, cores: int) -> None:
        self._polls: dict[int, select.poll] = {}
        self._lock, self._closing = trio.Lock(), False
        self._next_turn = 0.0
        self._spin = _SPIN_SECONDS if cores > 1 else 0.0

    async def wait_readable(self, descriptor: int) -> None:
        """Wait for a request. No other task runs after one is seen, so it is still there."""
        if (now := time.monotonic()) > self._next_turn:
            self._next_turn = now + _TURN_SECONDS
            await trio.lowlevel.checkpoint()
        if (poll := self._polls.get(descriptor)) is None:
            poll = self._polls[descriptor] = select.poll()
            poll.register(descriptor, select.POLLIN)
        while time.monotonic() < now + self._spin:
            if poll.poll(0) and not self._closing:
                return
        patience = _PATIENCE_MS
        while self._closing or not poll.poll(patience):
            async with self._lock:
                if self._closing:
                    raise trio.ClosedResourceError
                await trio.lowlevel.wait_readable(descriptor)
            patience = 0

    def notify_closing(self, descriptor: int) -> None:
        self._closing = True
        trio.lowlevel.notify_closing(descriptor)


@contextlib.contextmanager
def polling_for_requests() -> Iterator[None]:
    """Patch pyfuse3 while the block runs, if its version is one of TESTED_VERSIONS."""
    if pyfuse3.__version__ not in TESTED_VERSIONS:
        yield
        return
    waiter = _Waiter(usable_cores())
    lowlevel = {"wait_readable": waiter.wait_readable, "notify_closing": waiter.notify_closing}
    # The waiter has the lock that pyfuse3 would take, and takes it only to wait.
    replacements = {
        "lowlevel": SimpleNamespace(**vars(trio.lowlevel) | lowlevel),
        "Lock": contextlib.nullcontext,
    }
    vars(pyfuse3)["trio"] = SimpleNamespace(**vars(trio) | replacements)
    try:
        yield
    finally:
        vars(pyfuse3)["trio"] = trio
