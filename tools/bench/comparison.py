"""The parts that set hrlzfs beside its peers: build, extract, cat and regions."""

import functools
from collections.abc import Callable
from pathlib import Path

from tools.bench import latency
from tools.bench.archivers import ARCHIVERS
from tools.bench.mounts import fresh_mounts, mounted
from tools.bench.originals import Originals
from tools.bench.processes import Failure, Usage, remove, repeat, run, shell
from tools.bench.study import Study

SIZE = "size, bytes"
IDLE = "do-nothing filesystem"
_BUILD, _PEAK, _EXTRACT, _CAT = "build, s", "build memory, MB", "extract, s", "cold cat, MB/s"


def build(study: Study) -> None:
    table, at_most = study.table, functools.partial(study.report.at_most, study.title)

    def measure(tool: str) -> None:
        usage, row = study.build(tool), ARCHIVERS[tool].title
        table.put(row, SIZE, study.archive_bytes(tool))
        table.put(row, _BUILD, usage.seconds)
        table.put(row, _PEAK, usage.peak_bytes)

    table.put("FASTA", SIZE, study.originals.total_bytes)
    _each_tool(study, "build", measure)
    ours = study.build()
    sizes = {row: cells[SIZE] for row, cells in table.rows.items() if SIZE in cells}
    size = sizes.pop("hrlzfs")
    best = min(sizes, key=sizes.__getitem__)
    at_most(f"size against the smallest other ({best}), bytes", size, sizes[best] - 1)
    if seconds := table.get("MBGC -m3", _BUILD):
        at_most("build against twice MBGC -m3 plus one second, s", ours.seconds, 2 * seconds + 1)
    if seconds := table.get("AGC tuned", _BUILD):
        at_most("build against AGC tuned, s", ours.seconds, seconds)
    at_most(_PEAK, ours.peak_bytes, 1.2e9)


def extract(study: Study) -> None:
    folder = study.scratch / "extracted"

    def measure(tool: str) -> None:
        def once() -> Usage:
            remove(folder)
            folder.mkdir()
            return run(ARCHIVERS[tool].extract(study.archive(tool), folder))

        seconds = repeat(once, study.settings.repeats).seconds
        if tool == "hrlzfs":
            study.originals.check_copy(folder)
        study.table.put(ARCHIVERS[tool].title, _EXTRACT, seconds)

    _each_tool(study, "extract", measure)
    remove(folder)
    if zstd := study.table.get("zstd", _EXTRACT):
        claim = "extract against twice zstd plus one second, s"
        study.report.at_most(study.title, claim, study.table.rows["hrlzfs"][_EXTRACT], 2 * zstd + 1)


def cat(study: Study) -> None:
    ours, ceiling = cat_speeds(study.archive(), study.originals, study.settings.repeats)
    study.table.put("hrlzfs", _CAT, ours)
    study.table.put(IDLE, _CAT, ceiling)
    claim = f"cold cat against half the {IDLE}, MB/s"
    study.report.at_least(study.title, claim, ours, ceiling / 2)


def cat_speeds(archive: Path, originals: Originals, repeats: int) -> tuple[float, float]:
    """Bytes a second: of the archive's mount, and of the filesystem that does no work."""

    def once() -> Usage:
        with mounted(archive) as mount:
            usage = cat_all(mount.folder)
            # The page cache still holds the very bytes that were timed.
            originals.check_copy(mount.folder)
        return usage

    ours = repeat(once, repeats).seconds
    with fresh_mounts("idle_filesystem", originals.folder) as remount:
        idle = repeat(lambda: cat_all(remount()), repeats).seconds
    return originals.total_bytes / ours, originals.total_bytes / idle


def cat_all(folder: Path) -> Usage:
    """`cat folder/*`, for any number of files and sub-folders."""
    return run(shell('find "$1" -type f -print0 | LC_ALL=C sort -z | xargs -0 cat', folder))


def regions(study: Study) -> None:
    def measure(tool: str) -> None:
        if region := ARCHIVERS[tool].region:
            command = functools.partial(region, study.archive(tool))
            latency.through_command(command, study.loci).record(study.table, ARCHIVERS[tool].title)

    ours = latency.through_mount(study.archive(), study.originals, study.regions)
    ours.record(study.table, "hrlzfs")
    _each_tool(study, "regions", measure)
    latency.through_idle_filesystem(study.originals, study.regions).record(study.table, IDLE)
    study.report.at_most(study.title, latency.MEDIAN, ours.median, 0.004)
    study.report.at_most(study.title, latency.TAIL, ours.tail, 0.020)


def _each_tool(study: Study, part: str, measure: Callable[[str], None]) -> None:
    """A peer's failure is only a note."""
    measure("hrlzfs")
    for tool in study.settings.tools:
        try:
            measure(tool)
        except Failure as failure:
            study.report.notes.append(f"{study.title}, {part}, {ARCHIVERS[tool].title}: {failure}")
