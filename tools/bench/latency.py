"""The time that one cold region takes, by each way of reading it."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hrlzfs
from tools.bench.mounts import fresh_mounts, mounted
from tools.bench.originals import Locus, Originals, Region
from tools.bench.processes import ENOUGH_SECONDS, Command, Failure, output
from tools.bench.report import Table

MEDIAN, TAIL = "region median, ms", "region 99th percentile, ms"


class Latency(NamedTuple):
    median: float
    tail: float

    @classmethod
    def of(cls, seconds: Sequence[float]) -> "Latency":
        if not seconds:
            raise Failure("no region to read")
        return cls(*np.percentile(seconds, [50, 99]).tolist())

    def record(self, table: Table, row: str) -> None:
        table.put(row, MEDIAN, self.median)
        table.put(row, TAIL, self.tail)


def timed_read(region: Region, folder: Path, originals: Originals | None) -> float:
    """Open, read and close. The bytes are checked against the originals, if any."""
    start = time.perf_counter()
    answer = region.read(folder)
    seconds = time.perf_counter() - start
    if originals:
        originals.check_region(region, answer)
    return seconds


def through_mount(archive: Path, originals: Originals, regions: Sequence[Region]) -> Latency:
    """Each region is the first read on a mount of its own."""
    return _on_fresh_mounts("remounter", archive, regions, originals)


def through_idle_filesystem(originals: Originals, regions: Sequence[Region]) -> Latency:
    return _on_fresh_mounts("idle_filesystem", originals.folder, regions, None)


def _on_fresh_mounts(
    server: str, source: Path, regions: Sequence[Region], originals: Originals | None
) -> Latency:
    with fresh_mounts(server, source) as remount:
        return Latency.of([timed_read(region, remount(), originals) for region in regions])


def after_mount_command(archive: Path, originals: Originals, region: Region) -> tuple[float, float]:
    """The seconds of `hrlzfs mount`, and of the first read after it."""
    with mounted(archive) as mount:
        return mount.seconds, timed_read(region, mount.folder, originals)


def through_fetch(archive: Path, loci: Sequence[Locus]) -> Latency:
    """Each region comes from a newly opened archive."""
    seconds = []
    # The extra first one loads the kernels.
    for locus in [*loci[:1], *loci]:
        with hrlzfs.open(archive) as opened:
            seconds.append(_timed_fetch(opened, locus))
    return Latency.of(seconds[1:])


def through_open_archive(archive: Path, loci: Sequence[Locus]) -> Latency:
    """Each region is the first read from its genome, but other genomes have been read."""
    firsts = {locus.name: locus for locus in loci}
    with hrlzfs.open(archive) as opened:
        return Latency.of([_timed_fetch(opened, locus) for locus in firsts.values()])


def _timed_fetch(archive: hrlzfs.Archive, locus: Locus) -> float:
    start = time.perf_counter()
    letters = archive[locus.name].fetch(locus.record, locus.start, locus.stop)
    seconds = time.perf_counter() - start
    if letters.encode() != locus.letters:
        raise Failure(f"fetch gave wrong letters in {locus.name}, record {locus.record}")
    return seconds


def through_command(command: Callable[[Locus], Command], loci: Iterable[Locus]) -> Latency:
    """Each region is a whole process. Case is ignored, since AGC doesn't keep it."""
    seconds: list[float] = []
    for locus in loci:
        start = time.perf_counter()
        record = output(command(locus))
        seconds.append(time.perf_counter() - start)
        if b"".join(record.splitlines()[1:]).upper() != locus.letters.upper():
            raise Failure(f"wrong letters in {locus.name}, record {locus.record}")
        if sum(seconds) > ENOUGH_SECONDS:
            break
    return Latency.of(seconds)
