"""The parts about changing an archive: the overlay, merging, `repack`, `rm` and `mv`."""

import functools
import random
import shutil
from collections.abc import Callable
from pathlib import Path

from tools.bench.comparison import SIZE, cat_all, touch_memory
from tools.bench.daily_work import check_archive
from tools.bench.mounts import fresh_mounts, mounted
from tools.bench.originals import Originals
from tools.bench.processes import HRLZFS, Failure, Usage, in_turn, remove, run, scratch_folder
from tools.bench.report import Report
from tools.bench.study import Study

_MOST_WRITTEN_BYTES = 1 << 30
_WRITE_SIZES = {"1 MiB": 1 << 20, "4 KiB": 1 << 12}


def overlay(study: Study) -> None:
    table, originals = study.report.table(f"{study.title}: the overlay"), study.originals
    changes = study.scratch / "changes"

    def cat(*flags: object) -> Usage:
        with mounted(study.archive(), *flags) as mount:
            usage = cat_all(mount.folder, originals)
            originals.check_copy(mount.folder)
        return usage

    measures: dict[str, Callable[[], Usage]]
    measures = {"read-only": cat, "overlay": functools.partial(cat, "--overlay", changes)}
    usages = in_turn(measures, study.settings.repeats)
    for row, usage in usages.items():
        table.put(row, "cold cat, MB/s", originals.total_bytes / usage.seconds)
    share = usages["read-only"].seconds / usages["overlay"].seconds
    study.report.at_least(study.title, "cold cat with an overlay over without", share, 0.9)

    def write(folder: Path, block: int, count: int) -> Usage:
        # The kernel caches the file once for the mount, and once for the folder of changes.
        touch_memory(2 * block * count)
        target = f"of={folder / originals.names[0]}"
        return run(["dd", "if=/dev/zero", target, f"bs={block}", f"count={count}"])

    def ours(block: int, count: int) -> Usage:
        with (
            scratch_folder(study.scratch) as own,
            mounted(study.archive(), "--overlay", own) as mount,
        ):
            usage = write(mount.folder, block, count)
            if (own / originals.names[0]).stat().st_size != block * count:
                raise Failure("the overlay has lost some of what was written")
        return usage

    with fresh_mounts("idle_sink", originals.folder) as remount:
        for title, block in _WRITE_SIZES.items():
            count = min(
                4 * originals.total_bytes // block + 1, _MOST_WRITTEN_BYTES // block, 50_000
            )
            measures = {
                "overlay": functools.partial(ours, block, count),
                "do-nothing filesystem": functools.partial(
                    lambda *sizes: write(remount(), *sizes), block, count
                ),
            }
            usages = in_turn(measures, study.settings.repeats)
            for row, usage in usages.items():
                table.put(row, f"writing by {title}, MB/s", block * count / usage.seconds)
            own, idle = (usage.seconds for usage in usages.values())
            claim = f"writing by {title} over the do-nothing filesystem's"
            study.report.at_least(study.title, claim, idle / own, 0.5)


def edit(study: Study) -> None:
    """Merge two random halves. Then remove a tenth, rename a few, replace a tenth, and repack."""
    originals, scratch = study.originals, study.scratch
    names = random.Random(study.settings.seed).sample(originals.names, len(originals.names))
    if len(names) < 2:
        raise Failure("merging takes at least two files")
    table = study.report.table(f"{study.title}: editing")

    def record(row: str, archive: Path, usage: Usage, files: Originals, fresh: int) -> None:
        check_archive(archive, files)
        table.put(row, SIZE, size := archive.stat().st_size)
        table.put(row, "one fresh build, bytes", fresh)
        table.put(row, "time, s", usage.seconds)
        study.report.at_most(study.title, f"size {row} over one build's", size / fresh, 1.02)

    halves = [scratch / "first.hrlz", scratch / "second.hrlz"]
    for half, own in zip(halves, (names[::2], names[1::2]), strict=True):
        with scratch_folder(scratch) as folder:
            originals.copy(own, folder)
            run([HRLZFS, "build", "-o", half, folder])
    archive = scratch / "merged.hrlz"
    usage = run([HRLZFS, "build", "-o", archive, *halves])
    record("of merged halves", archive, usage, originals, study.archive_bytes())

    with scratch_folder(scratch) as folder:
        gone, moved, replaced = names[::10], names[1::10], names[2::10]
        originals.copy(set(names) - set(gone), folder)
        run([HRLZFS, "rm", archive, *gone])
        for name in moved[:20]:
            (folder / name).rename(folder / f"{name}.old.fa")
            run([HRLZFS, "mv", archive, name, f"{name}.old.fa"])
        for name in replaced:
            text = (folder / name).read_bytes()
            (folder / name).write_bytes(text.replace(b"GATTACAG", b"GATTTCAG") + b">extra\nACGT\n")
        run([HRLZFS, "add", "--replace", archive, folder])
        usage = run([HRLZFS, "repack", archive])
        run([HRLZFS, "build", "--force", "-o", halves[0], folder])
        record(
            "after edits and repack", archive, usage, Originals(folder), halves[0].stat().st_size
        )


def rename_and_remove(archive: Path, name: str, title: str, repeats: int, report: Report) -> None:
    """Of one file, and of all at once."""
    copy, start = archive.with_name("edited.hrlz"), archive.with_name("in-folder.hrlz")
    shutil.copy(archive, start)
    run([HRLZFS, "mv", start, "*", "all/"])

    def timed(command: str, *names: str) -> Usage:
        shutil.copy(start, copy)
        return run([HRLZFS, command, copy, *names])

    cases = {
        "rm of one file": ("rm", f"all/{name}"),
        "mv of one file": ("mv", f"all/{name}", "new.fa"),
        "rm of their folder": ("rm", "all"),
        "mv of their folder": ("mv", "all", "new"),
        "rm of a tenth by a glob": ("rm", "*1.fa"),
        "mv of all by a glob": ("mv", "*.fa", "new/"),
    }
    measures = {case: functools.partial(timed, *words) for case, words in cases.items()}
    for case, usage in in_turn(measures, repeats).items():
        report.at_most(title, f"{case}, s", usage.seconds, 1)
    remove(copy)
    remove(start)
