"""What history costs: an edit of a large archive, many small edits, and reads after them."""

import contextlib
import functools
import os
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

import hrlzfs
from tools.bench.comparison import SIZE
from tools.bench.daily_work import check_archive
from tools.bench.mounts import mounted
from tools.bench.originals import Originals
from tools.bench.processes import HRLZFS, Usage, in_turn, remove, run, scratch_folder
from tools.bench.report import Report
from tools.bench.study import Study
from tools.bench.web_server import serving

_WEEKS, _SINGLE_ADDS, _SNAPSHOTS = 52, 301, 1000
_SMALL_BYTES, _LARGE_BYTES = 20_000_000, 2_000_000_000
_GENOME_BASES = 4_000_000
_LETTERS = np.frombuffer(b"ACGT", np.uint8)


def history(study: Study) -> None:
    with scratch_folder(study.scratch) as scratch:
        weekly_adds(study.title, study.originals, scratch, study.report)
        _single_adds(study, scratch)


def weekly_adds(title: str, originals: Originals, scratch: Path, report: Report) -> None:
    """A collection is added in 52 parts, in the order of its names."""
    grown, whole, count = scratch / "weekly.hrlz", scratch / "whole.hrlz", len(originals.names)
    for week in range(_WEEKS):
        if names := originals.names[week * count // _WEEKS : (week + 1) * count // _WEEKS]:
            _store(grown, originals, names)
    check_archive(grown, originals)
    _store(whole, originals, originals.names)
    report.table("History").put(title, f"52 adds: {SIZE}", size := grown.stat().st_size)
    report.at_most(title, "size after 52 adds over one build's", size / whole.stat().st_size, 1.1)
    remove(grown)
    remove(whole)


def _single_adds(study: Study, scratch: Path) -> None:
    """The same genome is timed as the first add, and after up to 300 others."""
    originals, (*names, timed) = study.originals, study.originals.names
    first, last = scratch / "first.hrlz", scratch / "last.hrlz"
    built = max(len(names) - (_SINGLE_ADDS - 1), len(names) // 4, 1)
    _store(first, originals, names[:built])
    shutil.copy(first, last)
    for name in names[built:]:
        _store(last, originals, [name])

    def add(archive: Path) -> Usage:
        copy = shutil.copy(archive, scratch / "copy.hrlz")
        return run([HRLZFS, "add", copy, "--base", originals.folder, originals.folder / timed])

    later = f"add number {len(names) - built + 1}"
    measures = {"the first add": lambda: add(first), later: lambda: add(last)}
    usages = in_turn(measures, study.settings.repeats)
    for column, usage in usages.items():
        study.report.table("History").put(study.title, f"{column}, s", usage.seconds)
    slowdown = usages[later].seconds / usages["the first add"].seconds
    study.report.at_most(study.title, f"{later} over the first", slowdown, 1.5)


def large_archive(scratch: Path, shrink: int, repeats: int, report: Report) -> None:
    """Edits of 2 GB and of 20 MB of unrelated genomes, and reads after 1,000 snapshots."""
    bases = _GENOME_BASES // shrink
    archives = {"20 MB": scratch / "small.hrlz", "2 GB": scratch / "large.hrlz"}
    for archive, size in zip(archives.values(), (_SMALL_BYTES, _LARGE_BYTES), strict=True):
        _build_unrelated(archive, 4 * size // _GENOME_BASES, bases)
    times: dict[tuple[str, str], list[float]] = {}
    written = dict.fromkeys(["add", "mv", "rm", "commit"], 0)
    for repeat in range(repeats):
        for title, archive in archives.items():
            for command, (seconds, size) in _edits(archive, bases, repeat).items():
                times.setdefault((command, title), []).append(seconds)
                written[command] = max(written[command], size * (title == "2 GB"))
    for command, size in written.items():
        small, large = (float(np.median(times[command, title])) for title in archives)
        for column, value in {"20 MB, s": small, "2 GB, s": large, "written, bytes": size}.items():
            report.table("One file's edit").put(command, column, value)
        report.at_most(command, "time on 2 GB over on 20 MB", large / small, 1.5)
        change = bases // 4 * (command in ("add", "commit"))
        report.at_most(command, "written beyond the change, bytes", size - change, 1e6)
    for title, archive in archives.items():
        _after_many_snapshots(title, archive, max(_SNAPSHOTS // shrink, 2), repeats, report)


def _edits(archive: Path, bases: int, repeat: int) -> dict[str, tuple[float, int]]:
    """Each edit's seconds, and the bytes that it wrote. Every run stores a genome that is new."""
    changes, genome = archive.with_name("changes"), archive.with_name("new.fa")
    _write_genome(genome, np.random.default_rng([1, repeat]), bases)
    with mounted(archive, "--overlay", changes) as mount:
        _write_genome(mount.folder / f"{repeat}.fa", np.random.default_rng([2, repeat]), bases)
    results = {}
    for command, *words in (
        ["commit", changes],
        ["add", genome],
        ["mv", genome.name, "moved.fa"],
        ["rm", "moved.fa"],
    ):
        before = archive.stat()
        seconds, after = run([HRLZFS, command, archive, *words]).seconds, archive.stat()
        kept = before.st_size if os.path.samestat(before, after) else 0
        results[str(command)] = seconds, after.st_size - kept
    return results


def _after_many_snapshots(
    title: str, archive: Path, snapshots: int, repeats: int, report: Report
) -> None:
    before = Path(shutil.copy(archive, archive.with_name("before.hrlz")))
    old, new = "g0.fa", "moved.fa"
    for _ in range(snapshots):
        hrlzfs.mv(archive, old, new)
        old, new = new, old
    measures: dict[str, Callable[[], Usage]] = {}
    requests = []
    for path in before, archive:
        command = [HRLZFS, "get", path, "g1.fa", "r:1-1000"]
        measures[path.name] = functools.partial(run, command)
        with serving(path) as server, contextlib.closing(hrlzfs.open(server.url)):
            requests.append(len(server.asked))
    first, last = (usage.seconds for usage in in_turn(measures, 3 * repeats).values())
    claim = f"after {snapshots:,} snapshots over before"
    report.at_most(title, f"a cold read {claim}", last / first, 1.5)
    report.at_most(title, f"requests to open a URL {claim}", requests[1] / requests[0], 1.5)
    growth = (archive.stat().st_size - before.stat().st_size) / snapshots
    report.table("A snapshot's cost").put(title, SIZE, growth)
    before.unlink()


def _build_unrelated(archive: Path, count: int, bases: int) -> None:
    folder, rng = archive.with_name("genomes"), np.random.default_rng(count)
    folder.mkdir()
    for number in range(count):
        _write_genome(folder / f"g{number}.fa", rng, bases)
    run([HRLZFS, "build", "-o", archive, folder])
    remove(folder)


def _write_genome(path: Path, rng: np.random.Generator, bases: int) -> None:
    letters = _LETTERS[np.frombuffer(rng.bytes(bases), np.uint8) & 3]
    path.write_bytes(b">r\n" + letters.tobytes() + b"\n")


def _store(archive: Path, originals: Originals, names: Sequence[str]) -> None:
    """Build the archive, or add to it if it exists."""
    store = hrlzfs.add if archive.exists() else hrlzfs.build
    store(archive, [originals.folder / name for name in names], base=originals.folder)
