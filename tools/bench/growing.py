"""What `add` costs as an archive grows: in time, and in size."""

import functools
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from tools.bench.comparison import SIZE
from tools.bench.daily_work import check_archive
from tools.bench.originals import Originals
from tools.bench.processes import HRLZFS, Usage, in_turn, remove, run
from tools.bench.report import Report
from tools.bench.study import Study


def grow(study: Study) -> None:
    ten_batches(study.title, study.originals, study.scratch, study.report)


def ten_batches(title: str, originals: Originals, scratch: Path, report: Report) -> None:
    """In the order of their names."""
    names, grown, whole = originals.names, scratch / "grown.hrlz", scratch / "whole.hrlz"
    step = -(-len(names) // 10)
    batches = [names[start : start + step] for start in range(0, len(names), step)]
    seconds = sum(_store(grown, originals, batch).seconds for batch in batches)
    check_archive(grown, originals)
    table = report.table("Grown in ten batches")
    table.put(title, "time, s", seconds)
    table.put(title, "one build, s", _store(whole, originals, names).seconds)
    table.put(title, SIZE, size := grown.stat().st_size)
    report.at_most(title, "size in ten batches over one build's", size / whole.stat().st_size, 1.03)
    remove(grown)
    remove(whole)


def add_one(title: str, originals: Originals, scratch: Path, repeats: int, report: Report) -> None:
    def timed(archive: Path) -> Usage:
        return _store(
            Path(shutil.copy(archive, scratch / "copy.hrlz")), originals, originals.names[-1:]
        )

    archives = tenth_and_all(originals, scratch, spare=1)
    measures = {row: functools.partial(timed, archive) for row, archive in archives.items()}
    tenfold(measures, "add of one genome", 2, title, repeats, report)


def tenth_and_all(originals: Originals, scratch: Path, spare: int = 0) -> dict[str, Path]:
    """Archives of every tenth file and of all, less the last few."""
    names = originals.names[: len(originals.names) - spare]
    archives = {"a tenth": scratch / "tenth.hrlz", "all": scratch / "all.hrlz"}
    for archive, own in zip(archives.values(), (names[::10], names), strict=True):
        _store(archive, originals, own)
    return archives


def tenfold(
    measures: Mapping[str, Callable[[], Usage]],
    what: str,
    limit: float,
    title: str,
    repeats: int,
    report: Report,
) -> None:
    usages = in_turn(measures, repeats)
    for row, usage in usages.items():
        report.table("Ten times the genomes").put(f"{title}: {what}", f"{row}, s", usage.seconds)
    tenth, whole = (usage.seconds for usage in usages.values())
    report.at_most(title, f"{what} over a tenth's", whole / tenth, limit)


def _store(archive: Path, originals: Originals, names: Sequence[str]) -> Usage:
    """Build the archive, or add to it if it exists."""
    listed = archive.with_suffix(".txt")
    listed.write_text("".join(f"{originals.folder / name}\n" for name in names))
    command = ["add", archive] if archive.exists() else ["build", "-o", archive]
    return run([HRLZFS, *command, "--base", originals.folder, "--from-list", listed])
