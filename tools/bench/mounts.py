"""Mounts that are gone when their block ends."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from tools.bench.processes import HRLZFS, Failure, output, started


class Mount(NamedTuple):
    folder: Path
    seconds: float  # that `hrlzfs mount` took

    def daemon(self) -> int:
        """The id of the process that serves it."""
        for path in Path("/proc").glob("[0-9]*/cmdline"):
            with contextlib.suppress(OSError):
                if {b"mount", bytes(self.folder)} <= set(path.read_bytes().split(b"\0")):
                    return int(path.parent.name)
        raise Failure(f"the daemon of {self.folder} has died")


@contextlib.contextmanager
def mounted(archive: Path, *flags: object) -> Iterator[Mount]:
    """Mount as a user does."""
    with _mount_point() as folder:
        start = time.perf_counter()
        output([HRLZFS, "mount", archive, folder, *flags])
        yield Mount(folder, time.perf_counter() - start)


@contextlib.contextmanager
def fresh_mounts(server: str, source: Path) -> Iterator[Callable[[], Path]]:
    """A function that gives a new mount at each call, which no cache knows anything about.

    `server` is a module beside this one that prints a line whenever it has mounted.
    """
    with _mount_point() as folder:
        command = [sys.executable, "-m", f"tools.bench.{server}", source, folder]
        with started(command, stdout=subprocess.PIPE) as process:

            def await_mount() -> None:
                if not process.stdout or not process.stdout.readline():
                    raise Failure(f"{server} could not mount {source}")
                # This is answered only once the server is taking requests.
                os.stat(folder)

            def remount() -> Path:
                output(["fusermount3", "-u", folder])
                await_mount()
                return folder

            await_mount()
            yield remount


@contextlib.contextmanager
def _mount_point() -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix="hrlzfs-mount-")).resolve()
    try:
        yield folder
    finally:
        subprocess.run(["fusermount3", "-uz", folder], capture_output=True)
        folder.rmdir()
