"""Decodes an archive's names and blocks when it is mounted, so that first reads find them ready."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator

from hrlzfs._errors import ArchiveError

# Mounting waits this long for it. The rest is done by one thread, beside any reads.
_WAIT_SECONDS = 0.3
# Meanwhile a request waits for the GIL several times, and by default 5 ms each time.
_SWITCH_SECONDS = 0.0002


@contextlib.contextmanager
def preloading(tasks: Iterable[Callable[[], object]], threads: int) -> Iterator[None]:
    """Run short, optional tasks on so many threads, and enter the block once they are done or late.

    One thread goes on with the rest while the block runs. Whatever is left at its end is dropped.
    """
    pending, lock, ended = iter(tasks), threading.Lock(), threading.Event()
    deadline, usual_switch = time.monotonic() + _WAIT_SECONDS, sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)

    def work(goes_on: bool) -> None:
        # If the archive is overwritten meanwhile, the reads that meet that will say so.
        with contextlib.suppress(ArchiveError):
            while not ended.is_set() and (goes_on or time.monotonic() < deadline):
                with lock:
                    task = next(pending, None)
                if task is None:
                    break
                task()
        if goes_on:
            sys.setswitchinterval(usual_switch)

    workers = [threading.Thread(target=work, args=[number == 0]) for number in range(threads)]
    for worker in workers:
        worker.start()
    try:
        for worker in workers:
            worker.join(deadline - time.monotonic())
        yield
    finally:
        ended.set()
        for worker in workers:
            worker.join()
