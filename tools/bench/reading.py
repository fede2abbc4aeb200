"""The parts about reading that have no peer: memory, start-up, the API and samtools."""

import functools
import itertools
import random
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import hrlzfs
from hrlzfs._lru import DEFAULT_CACHE_SIZE
from tools.bench import latency
from tools.bench.comparison import cat_all
from tools.bench.mounts import mounted
from tools.bench.originals import REGION_BYTES
from tools.bench.processes import (
    HRLZFS,
    Command,
    Failure,
    Usage,
    in_turn,
    memory_of,
    output,
    repeat,
    run,
)
from tools.bench.study import Study

_SAMTOOLS_REGIONS = 1000
_CAT_BYTES = 1 << 17


def cache(study: Study) -> None:
    """Read the whole archive with the default cache and with smaller ones."""
    table = study.report.table(f"{study.title}: the whole archive through one mount")
    for size in DEFAULT_CACHE_SIZE, 16 << 20, 1 << 20:
        with mounted(study.archive(), "--cache-size", size) as mount:
            seconds = cat_all(mount.folder, study.originals).seconds
            study.originals.check_copy(mount.folder)
            peak = memory_of(mount.daemon(), "VmHWM")
        row = f"--cache-size {size >> 20}M"
        table.put(row, "cold cat, MB/s", study.originals.total_bytes / seconds)
        table.put(row, "daemon memory, MB", peak)
        study.report.at_most(study.title, f"daemon memory with {row}, MB", peak, size + 300e6)


def startup(study: Study) -> None:
    table = study.report.table(f"{study.title}: start-up")
    archive, repeats = study.archive(), study.settings.repeats
    for name in "ls", "info":
        command = [HRLZFS, name, archive]
        seconds = repeat(functools.partial(run, command), repeats).seconds
        table.put(f"hrlzfs {name}", "time, ms", seconds)
        study.report.at_most(study.title, f"hrlzfs {name}, s", seconds, 0.3)
    locus = study.loci[0]
    region = f"{{{locus.record}}}:{locus.start + 1}-{locus.stop}"
    commands: dict[str, Command] = {
        "hrlzfs get": [HRLZFS, "get", archive, locus.name, region],
        "importing numpy": [sys.executable, "-c", "import numpy"],
    }
    usages = in_turn(
        {row: functools.partial(run, one) for row, one in commands.items()}, 5 * repeats
    )
    for row, usage in usages.items():
        table.put(row, "time, ms", usage.seconds)
    get, numpy = (usage.seconds for usage in usages.values())
    study.report.at_most(study.title, "get against 1.5 x importing numpy, ms", get, 1.5 * numpy)
    times = [
        latency.after_mount_command(archive, study.originals, region)
        for region in study.regions[:repeats]
    ]
    mounts, reads = zip(*times, strict=True)
    table.put("hrlzfs mount", "time, ms", statistics.median(mounts))
    table.put("first read after it", "time, ms", statistics.median(reads))
    names = random.Random(study.settings.seed).choices(study.originals.names, k=repeats)
    speeds = [study.originals.sizes[name] / _first_read_seconds(archive, name) for name in names]
    table.put("first file after it", "speed, MB/s", statistics.median(speeds))


def _first_read_seconds(archive: Path, name: str) -> float:
    with mounted(archive) as mount, open(mount.folder / name, "rb", buffering=0) as file:
        began = time.perf_counter()
        while file.read(_CAT_BYTES):
            pass
        return time.perf_counter() - began


def threads(study: Study) -> None:
    """Whole files through one newly opened `Archive`."""

    def once(count: int) -> Usage:
        with hrlzfs.open(study.archive()) as archive, ThreadPoolExecutor(count) as pool:
            genomes, began = list(archive.values()), time.perf_counter()
            total = sum(pool.map(lambda genome: len(genome.open().read()), genomes))
            if total != study.originals.total_bytes:
                raise Failure(f"{count} threads read {total:,} bytes")
            return Usage(time.perf_counter() - began, 0)

    measures = {"one thread": functools.partial(once, 1), "two threads": functools.partial(once, 2)}
    usages = in_turn(measures, study.settings.repeats)
    for column, usage in usages.items():
        speed = study.originals.total_bytes / usage.seconds
        study.report.table("Threads on one Archive").put(study.title, f"{column}, MB/s", speed)
    one, two = usages.values()
    study.report.at_least(study.title, "two threads over one", one.seconds / two.seconds, 1.7)


def fetch(study: Study) -> None:
    times = latency.through_fetch(study.archive(), study.loci)
    times.record(study.table, "hrlzfs, genome.fetch")
    study.report.at_most(study.title, "genome.fetch median, ms", times.median, 0.001)
    times = latency.through_open_archive(study.archive(), study.loci)
    times.record(study.table, "hrlzfs, genome.fetch, archive kept open")


def samtools(study: Study) -> None:
    """Random regions through `samtools faidx` on the mount, against the originals' letters."""
    regions = study.originals.regions(_SAMTOOLS_REGIONS, study.settings.seed)
    loci = list(study.originals.loci(regions))
    with mounted(study.archive()) as mount:
        for name, group in itertools.groupby(loci, lambda locus: locus.name):
            asked = list(group)
            places = [f"{{{locus.record}}}:{locus.start + 1}-{locus.stop}" for locus in asked]
            command = ["samtools", "faidx", "-n", 2 * REGION_BYTES, mount.folder / name, *places]
            if output(command).splitlines()[1::2] != [locus.letters for locus in asked]:
                raise Failure(f"samtools faidx gave wrong letters in {name}")
    study.report.table("samtools faidx on the mount").put(study.title, "regions right", len(loci))
