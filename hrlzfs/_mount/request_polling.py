"""Lets pyfuse3 take a request that is ready without going round trio's scheduler.

Those rounds cost more than most requests. pyfuse3 reaches trio through one module attribute, which
its own asyncio mode replaces too.
"""

import contextlib
import select
import time
from collections.abc import Iterator
from types import SimpleNamespace

import pyfuse3
import trio

from hrlzfs._platform import usable_cores

# A busy reader's next request comes sooner than a sleeping core wakes. So we watch for it a
# moment, then sleep here, and only then leave the waiting to trio.
_SPIN_SECONDS, _PATIENCE_MS = 0.0002, 1
# How often trio gets a turn all the same, for signals and for threads that have ended.
_TURN_SECONDS = 0.01


class _Waiter:
    def __init__(self, cores: int) -> None:
        self._polls: dict[int, select.poll] = {}
        self._lock, self._closing = trio.Lock(), False
        self._next_turn = 0.0
        self._spin = _SPIN_SECONDS if cores > 1 else 0.0

    async def wait_readable(self, descriptor: int) -> None:
        """Returns with no turn for other tasks after the check, so the request is still there."""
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
def eager_requests() -> Iterator[None]:
    waiter = _Waiter(usable_cores())
    lowlevel = {"wait_readable": waiter.wait_readable, "notify_closing": waiter.notify_closing}
    # The waiter has the lock that pyfuse3 would take, and takes it only to wait.
    own = {
        "lowlevel": SimpleNamespace(**vars(trio.lowlevel) | lowlevel),
        "Lock": contextlib.nullcontext,
    }
    vars(pyfuse3)["trio"] = SimpleNamespace(**vars(trio) | own)
    try:
        yield
    finally:
        vars(pyfuse3)["trio"] = trio
