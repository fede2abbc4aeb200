"""What parity costs a build, and the reading of a sound archive."""

import functools
import shutil
import statistics
import sys

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._pack.trailer import PAGE_BYTES
from tools.bench.comparison import SIZE
from tools.bench.processes import HRLZFS, in_turn, output, run
from tools.bench.study import Study

# In a process of its own, so that the time includes loading the library.
_TIME_THE_TRAILER = """
import os, sys, time
from hrlzfs._pack.pack_writer import PackFile, append_trailer
from hrlzfs._pack.trailer import DEFAULT_PARITY, plan_trailer
file, start = os.open(sys.argv[1], os.O_RDWR), time.perf_counter()
append_trailer(PackFile(file), plan_trailer(int(sys.argv[2]), DEFAULT_PARITY))
print(time.perf_counter() - start)
"""


def parity(study: Study) -> None:
    table, repeats = study.report.table(f"{study.title}: parity"), study.settings.repeats
    archives = {percent: study.scratch / f"parity-{percent}.hrlz" for percent in ("1", "0")}
    folder = study.originals.folder
    commands = {
        "build, s": lambda percent: ["build", "--force", "--parity", percent, folder, "-o"],
        "cat, s": lambda _: ["cat"],
    }
    for column, words in commands.items():
        measures = {
            percent: functools.partial(run, [HRLZFS, *words(percent), archive])
            for percent, archive in archives.items()
        }
        for percent, usage in in_turn(measures, repeats).items():
            table.put(f"--parity {percent}", column, usage.seconds)
    for percent, archive in archives.items():
        table.put(f"--parity {percent}", SIZE, archive.stat().st_size)
    # Two builds differ by more than the parity takes, so it is also timed alone.
    with ArchiveStore(archives["1"]) as store:
        pages = store.last_pack.tree.file_bytes // PAGE_BYTES
    copy = shutil.copy(archives["1"], study.scratch / "copy.hrlz")
    command = [sys.executable, "-c", _TIME_THE_TRAILER, copy, pages]
    seconds = statistics.median(float(output(command)) for _ in range(repeats))
    table.put("--parity 1", "the trailer alone, ms", seconds)
    share = seconds / table.rows["--parity 0"]["build, s"]
    study.report.at_most(study.title, "parity's time over the build's", share, 0.05)
