"""Sharing work among forked processes.

Reading a small file is mostly Python, and threads that take turns at it are slower than one.
"""

import contextlib
import os
import signal
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, NoReturn

from hrlzfs._errors import HrlzfsError
from hrlzfs._progress import warn, warning_listeners

MAX_TASKS = 256

Send = Callable[[Any], None]
Work = Callable[[Iterator[int], Send], None]


def run_in_processes(work: Work, tasks: int, processes: int, receive: Send) -> None:
    """Fork processes that share the task numbers 0 to `tasks` - 1, at most MAX_TASKS.

    Each runs `work(task_numbers, send)`. Whatever it sends, which must not be None, is passed to
    `receive` in this process.

    An error in one process is raised here. The others then stop, by an exception, when they next
    send. So do all of them if this process is interrupted or killed. No other thread may be
    running.
    """
    if min(processes, tasks) <= 1:
        work(iter(range(tasks)), receive)
        return
    queue, filler = os.pipe()
    os.write(filler, bytes(range(tasks)))
    os.close(filler)
    children: dict[Any, int] = {}
    # Python drops a Ctrl-C that comes during its fork hooks, so signals wait until those are over.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        for _ in range(min(processes, tasks)):
            inbox, outbox = Pipe(duplex=False)
            if not (child := os.fork()):
                _serve(work, queue, outbox, [inbox, *children], mask)
            children[inbox] = child
            outbox.close()
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        _listen(list(children), receive)
    finally:
        os.close(queue)
        for inbox in children:
            inbox.close()
        for child in children.values():
            with contextlib.suppress(ChildProcessError):
                os.waitpid(child, 0)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _serve(
    work: Work, queue: int, outbox: Connection, inboxes: list[Connection], mask: set[int]
) -> NoReturn:
    try:
        for inbox in inboxes:
            inbox.close()
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        # The parent says it once for all.
        warning_listeners[:] = [lambda message: outbox.send(Warning(message))]
        work((task[0] for task in iter(lambda: os.read(queue, 1), b"")), outbox.send)
        outbox.send(None)
    except BaseException as error:
        outbox.send(error)
    finally:
        os._exit(0)


def _listen(inboxes: list[Any], receive: Send) -> None:
    while inboxes:
        inbox: Any
        for inbox in wait(inboxes):
            try:
                message = inbox.recv()
            except (EOFError, OSError):
                raise HrlzfsError("a worker process died, perhaps for lack of memory") from None
            if type(message) is Warning:
                warn(str(message))
            elif isinstance(message, BaseException):
                raise message
            elif message is None:
                inboxes.remove(inbox)
            else:
                receive(message)
