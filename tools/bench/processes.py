"""Running and timing whole processes."""

import contextlib
import os
import shlex
import shutil
import signal
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

Command = Sequence[object]

HRLZFS = shutil.which("hrlzfs", path=sysconfig.get_path("scripts")) or "hrlzfs"
CORES = len(os.sched_getaffinity(0))
MEMORY = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
# Noise matters less to a long run, so a measurement isn't repeated once it has taken this long.
ENOUGH_SECONDS = 25
_PATIENCE_SECONDS = 600


class Failure(Exception):
    """A command failed, or gave the wrong bytes."""


class Usage(NamedTuple):
    seconds: float
    peak_bytes: int  # resident, of the largest single process


def words(command: Command) -> list[str]:
    return [str(word) for word in command]


def shell(script: str, *arguments: object) -> Command:
    """A pipeline that refers to the arguments as "$1" and so on."""
    return ["bash", "-o", "pipefail", "-c", script, "bash", *arguments]


def output(command: Command) -> bytes:
    result = subprocess.run(words(command), stdin=subprocess.DEVNULL, capture_output=True)
    check(command, result.returncode, result.stderr)
    return result.stdout


def run(command: Command) -> Usage:
    """Time a command, dropping its output. Earlier writes are flushed first."""
    os.sync()
    with tempfile.TemporaryFile() as usage:
        meter = [sys.executable, "-IS", Path(__file__).with_name("meter.py"), usage.fileno()]
        result = subprocess.run(
            words([*meter, *command]),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            pass_fds=[usage.fileno()],
        )
        check(command, result.returncode, result.stderr)
        usage.seek(0)
        seconds, peak_bytes = usage.read().split()
    return Usage(float(seconds), int(peak_bytes))


def check(command: Command, status: int, errors: bytes) -> None:
    if status:
        cause = errors.decode(errors="replace").strip().rpartition("\n")[2]
        raise Failure(f"`{shlex.join(words(command))[:200]}` failed: {cause or status}")


def repeat(measure: Callable[[], Usage], repeats: int) -> Usage:
    return in_turn({"": measure}, repeats)[""]


def in_turn(measures: Mapping[str, Callable[[], Usage]], repeats: int) -> dict[str, Usage]:
    """Each one's median time and greatest peak. They alternate, so that noise meets all alike."""
    runs: dict[str, list[Usage]] = {name: [] for name in measures}
    for _ in range(repeats):
        for name, measure in measures.items():
            if sum(usage.seconds for usage in runs[name]) < ENOUGH_SECONDS:
                runs[name].append(measure())
    return {
        name: Usage(
            statistics.median(one.seconds for one in own), max(one.peak_bytes for one in own)
        )
        for name, own in runs.items()
    }


@contextlib.contextmanager
def started(command: Command, **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """A process that doesn't outlive the block."""
    with subprocess.Popen(words(command), **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(
    ready: Callable[[], object], process: "subprocess.Popen[bytes]", pause: float = 0.001
) -> bool:
    """Poll while the process lives, and say whether `ready` came true in that time."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while process.poll() is None:
        if ready():
            return True
        if time.monotonic() > deadline:
            raise Failure(f"{process.args!r} hangs")
        time.sleep(pause)
    return False


def run_or_kill(
    command: Command, ready: Callable[[], object], delay: float | None
) -> tuple[float, bool]:
    """Kill it `delay` seconds after `ready` comes true, or with None let it end.

    Returns the seconds from then to its end, and whether the kill ended it.
    """
    with started(command, stderr=subprocess.PIPE) as process:
        wait_until(ready, process, pause=0.0002)
        start = time.perf_counter()
        if delay is not None:
            time.sleep(delay)
            process.kill()
        _, errors = process.communicate()
    killed = process.returncode == -signal.SIGKILL
    if not killed:
        check(command, process.returncode, errors)
    return time.perf_counter() - start, killed


def memory_of(process_id: int, field: str) -> int:
    """Bytes resident now ("VmRSS") or at the peak ("VmHWM")."""
    status = Path(f"/proc/{process_id}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="hrlzfs-", dir=parent) as folder:
        yield Path(folder).resolve()
