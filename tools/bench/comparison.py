"""The parts that set hrlzfs beside its peers: build, extract, cat and regions."""

import functools
import mmap
from collections.abc import Callable, Sequence
from pathlib import Path

from tools.bench import latency
from tools.bench.archivers import ARCHIVERS
from tools.bench.mounts import fresh_mounts, mounted
from tools.bench.originals import Originals
from tools.bench.processes import MEMORY, Failure, Usage, in_turn, remove, run, shell
from tools.bench.study import Study

SIZE = "size, bytes"
IDLE = "do-nothing filesystem"
_BUILD, _PEAK, _EXTRACT, _CAT = "build, s", "build memory, MB", "extract, s", "cold cat, MB/s"
# The targets are set against this one.
_RIVAL = "mbgc-m1"


def build(study: Study) -> None:
    table, at_most = study.table, functools.partial(study.report.at_most, study.title)

    def measure(tool: str) -> None:
        usage, row = study.build(tool), ARCHIVERS[tool].title
        table.put(row, SIZE, study.archive_bytes(tool))
        table.put(row, _BUILD, usage.seconds)
        table.put(row, _PEAK, usage.peak_bytes)

    table.put("FASTA", SIZE, study.originals.total_bytes)
    study.build_in_turn(_with_rival(study))
    _each_tool(study, "build", measure)
    ours = study.build()
    sizes = {row: cells[SIZE] for row, cells in table.rows.items() if SIZE in cells}
    size = sizes.pop("hrlzfs")
    best = min(sizes, key=sizes.__getitem__)
    at_most(f"size against the smallest other ({best}), bytes", size, sizes[best] - 1)
    if _RIVAL in study.settings.tools:
        rival = study.build(_RIVAL)
        at_most(
            "build against 1.25 x MBGC -m1 + 0.3 s, s", ours.seconds, 1.25 * rival.seconds + 0.3
        )
        at_most("memory against MBGC -m1 + 200 MB, MB", ours.peak_bytes, rival.peak_bytes + 200e6)


def extract(study: Study) -> None:
    folder = study.scratch / "extracted"

    def once(tool: str) -> Usage:
        remove(folder)
        folder.mkdir()
        return run(ARCHIVERS[tool].extract(study.archive(tool), folder))

    def measure(*tools: str) -> None:
        measures = {tool: functools.partial(once, tool) for tool in tools}
        for tool, usage in in_turn(measures, study.settings.repeats).items():
            study.table.put(ARCHIVERS[tool].title, _EXTRACT, usage.seconds)

    once("hrlzfs")
    study.originals.check_copy(folder)
    measure(*(rivals := _with_rival(study)))
    _each_tool(study, "extract", lambda tool: None if tool in rivals else measure(tool))
    remove(folder)
    if seconds := study.table.get(ARCHIVERS[_RIVAL].title, _EXTRACT):
        claim, ours = "extract against MBGC + 0.3 s, s", study.table.rows["hrlzfs"][_EXTRACT]
        study.report.at_most(study.title, claim, ours, seconds + 0.3)


def cat(study: Study) -> None:
    at_least = functools.partial(study.report.at_least, study.title)
    speeds = cat_speeds(study.archive(), study.originals, study.settings.repeats, [1, 2])
    for readers, column in (1, _CAT), (2, "two readers, MB/s"):
        study.table.put("hrlzfs", column, speeds[readers][0])
        study.table.put(IDLE, column, speeds[readers][1])
    one, ceiling = speeds[1]
    at_least(f"cold cat against 0.75 of the {IDLE}, MB/s", one, 0.75 * ceiling)
    if one < ceiling:
        at_least("two readers over one", speeds[2][0] / one, 1.7)


def cat_speeds(
    archive: Path, originals: Originals, repeats: int, readers: Sequence[int] = (1,)
) -> dict[int, tuple[float, float]]:
    """Bytes a second, by the number of readers: of the mount, and of the one that does no work."""
    checked = set()

    def ours(count: int) -> Usage:
        with mounted(archive) as mount:
            usage = cat_all(mount.folder, originals, count)
            # The page cache still holds the very bytes that were timed.
            if count not in checked:
                originals.check_copy(mount.folder)
                checked.add(count)
        return usage

    speeds = {}
    with fresh_mounts("idle_filesystem", originals.folder) as remount:
        for count in readers:
            measures = {
                "ours": functools.partial(ours, count),
                "idle": functools.partial(
                    lambda count: cat_all(remount(), originals, count), count
                ),
            }
            own, idle = in_turn(measures, repeats).values()
            speeds[count] = (
                originals.total_bytes / own.seconds,
                originals.total_bytes / idle.seconds,
            )
    return speeds


def cat_all(folder: Path, originals: Originals, readers: int = 1) -> Usage:
    """`cat folder/*`, for any number of files and sub-folders. Each reader gets a run of them."""
    script = """mapfile -d "" files < <(find "$1" -type f -print0 | LC_ALL=C sort -z)
        each=$(( (${#files[@]} + $2 - 1) / $2 ))
        printf "%s\\0" "${files[@]}" | xargs -0 -P "$2" -n "$each" cat"""
    touch_memory(originals.total_bytes)
    return run(shell(script, folder, readers))


def touch_memory(size: int) -> None:
    # A virtual machine hands free memory back to its host, and the first touch of it then costs
    # more than the work. That would fall on whichever filesystem found none just freed.
    size = min(size, MEMORY // 4) + mmap.PAGESIZE
    mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


def regions(study: Study) -> None:
    def measure(tool: str) -> None:
        if region := ARCHIVERS[tool].region:
            command = functools.partial(region, study.archive(tool))
            latency.through_command(command, study.loci).record(study.table, ARCHIVERS[tool].title)

    ours = latency.through_mount(study.archive(), study.originals, study.regions)
    idle = latency.through_idle_filesystem(study.originals, study.regions)
    ours.record(study.table, "hrlzfs")
    _each_tool(study, "regions", measure)
    idle.record(study.table, IDLE)
    claim = f"first region against five times the {IDLE}, ms"
    study.report.at_most(study.title, claim, ours.median, 5 * idle.median)


def _with_rival(study: Study) -> list[str]:
    return ["hrlzfs", *({_RIVAL} & set(study.settings.tools))]


def _each_tool(study: Study, part: str, measure: Callable[[str], None]) -> None:
    """A peer's failure is only a note."""
    measure("hrlzfs")
    for tool in study.settings.tools:
        try:
            measure(tool)
        except Failure as failure:
            study.report.notes.append(f"{study.title}, {part}, {ARCHIVERS[tool].title}: {failure}")
