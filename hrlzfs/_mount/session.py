"""A FUSE session: mounting, answering requests until told to stop, and unmounting."""

import os
import signal
from collections.abc import AsyncIterator
from typing import Any

import pyfuse3
import trio

from hrlzfs._mount.mountpoint import SUBTYPE
from hrlzfs._mount.request_polling import polling_for_requests
from hrlzfs._stopping import request_stop


def attach(operations: pyfuse3.Operations, device: str, folder: str, flags: set[str]) -> None:
    """Mount with these options. On failure libfuse prints the cause, and RuntimeError follows."""
    options = {
        *flags,
        "default_permissions",
        f"subtype={SUBTYPE}",
        f"fsname={device}",
    }
    # pyfuse3 would misread `link/..`, and fusermount3 refuses a link.
    point = os.path.realpath(folder)
    pyfuse3.init(operations, point, options)


class StopSignals:
    """The signals that end a mount, and whether one came before requests were being served.

    Make this before mounting, so that no signal can end the process and leave a dead mount.
    """

    def __init__(self) -> None:
        self.numbers = [signal.SIGTERM, signal.SIGINT]
        # nohup asks that a hang-up be ignored.
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            self.numbers.append(signal.SIGHUP)
        self.came_early = False
        for number in self.numbers:
            signal.signal(number, self._remember)

    def _remember(self, *_: object) -> None:
        self.came_early = True


def serve(stop: StopSignals) -> None:
    """Answer requests until someone unmounts or a signal comes."""

    async def stop_on_signal(signals: AsyncIterator[int]) -> None:
        if not stop.came_early:
            await anext(signals)
        request_stop()
        pyfuse3.terminate()

    async def main() -> None:
        with trio.open_signal_receiver(*stop.numbers) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(stop_on_signal, signals)
                await until_unmounted()
                nursery.cancel_scope.cancel()

    with polling_for_requests():
        trio.run(main)


async def until_unmounted() -> None:
    """Run pyfuse3's loop. An unmount that overtakes a request may abort the connection."""
    try:
        await pyfuse3.main()
    except Exception as error:
        group: Any = error
        if not hasattr(group, "split") or group.split(ConnectionAbortedError)[1] is not None:
            raise


def detach(unmount: bool) -> None:
    """Close this process's end of the connection to the kernel, and unmount if asked."""
    pyfuse3.close(unmount)
