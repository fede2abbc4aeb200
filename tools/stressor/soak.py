"""Many readers at once on one mount, for a long time."""

import concurrent.futures
import os
import random
import signal
import threading
import time
from pathlib import Path

from tools.bench.mounts import mounted
from tools.bench.originals import Originals, Region
from tools.bench.processes import Failure, memory_of
from tools.bench.report import Report

_SAMPLES = 100
_FIFTHS = 5
_HANG_SECONDS = 60
# What the daemon may gain after its first two fifths of the run, in which caches fill.
_ALLOWED_GROWTH = 1.1


def soak(
    archive: Path,
    originals: Originals,
    readers: int,
    seconds: float,
    cache_size: str,
    seed: int,
    report: Report,
) -> None:
    stop = threading.Event()

    def read_until_stopped(folder: Path, rng: random.Random) -> tuple[int, int]:
        reads = total = 0
        while not stop.is_set():
            name = rng.choice(originals.names)
            # From one byte to a megabyte, each order of magnitude as likely as the next.
            region = Region(
                name, rng.randrange(originals.sizes[name]), int(2 ** rng.uniform(0, 20))
            )
            answer = region.read(folder)
            originals.check_region(region, answer)
            _drop_from_page_cache(folder / name)
            reads, total = reads + 1, total + len(answer)
        return reads, total

    with (
        mounted(archive, "--cache-size", cache_size) as mount,
        concurrent.futures.ThreadPoolExecutor(readers) as pool,
    ):
        daemon, resident = mount.daemon(), list[int]()
        tasks = [
            pool.submit(read_until_stopped, mount.folder, random.Random(f"{seed} {number}"))
            for number in range(readers)
        ]
        try:
            while len(resident) < _SAMPLES and not any(task.done() for task in tasks):
                resident.append(memory_of(daemon, "VmRSS"))
                time.sleep(seconds / _SAMPLES)
        finally:
            stop.set()
        if concurrent.futures.wait(tasks, _HANG_SECONDS).not_done:
            # Only the daemon's end frees a reader that waits for it.
            os.kill(daemon, signal.SIGKILL)
            raise Failure("a read hangs")
        reads, total = map(sum, zip(*(task.result() for task in tasks), strict=True))

    table = report.table(f"{readers} readers for {seconds:g} s with --cache-size {cache_size}")
    row = originals.folder.name
    table.put(row, "right reads", reads)
    table.put(row, "read, MB", total)
    step = _SAMPLES // _FIFTHS
    peaks = [max(resident[first : first + step]) for first in range(0, _SAMPLES, step)]
    for number, peak in enumerate(peaks, 1):
        table.put(row, f"daemon memory in fifth {number}, MB", peak)
    growth = max(peaks[2:]) / peaks[1]
    report.at_most(row, "later daemon memory over the second fifth's", growth, _ALLOWED_GROWTH)


def _drop_from_page_cache(path: Path) -> None:
    """Otherwise the kernel would soon answer every read itself."""
    with path.open("rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
