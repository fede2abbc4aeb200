"""The parts about reading that have no peer: memory, start-up, the API and samtools."""

import functools
import itertools
import statistics

from hrlzfs._read.reader import DEFAULT_CACHE_SIZE
from tools.bench import latency
from tools.bench.comparison import cat_all
from tools.bench.mounts import mounted
from tools.bench.originals import REGION_BYTES
from tools.bench.processes import HRLZFS, Failure, memory_of, output, repeat, run
from tools.bench.study import Study

_SAMTOOLS_REGIONS = 1000


def cache(study: Study) -> None:
    """Read the whole archive with the default cache and with one of 1 MB."""
    table = study.report.table(f"{study.title}: the whole archive through one mount")
    for size in DEFAULT_CACHE_SIZE, 1 << 20:
        with mounted(study.archive(), "--cache-size", size) as mount:
            seconds = cat_all(mount.folder).seconds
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
    times = [
        latency.after_mount_command(archive, study.originals, region)
        for region in study.regions[:repeats]
    ]
    mounts, reads = zip(*times, strict=True)
    table.put("hrlzfs mount", "time, ms", statistics.median(mounts))
    table.put("first read after it", "time, ms", statistics.median(reads))
    # Compiling takes seconds, so a read that is as quick as any cold one can't have waited.
    study.report.at_most(study.title, "first read after mount, ms", statistics.median(reads), 0.020)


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
