"""The first run of each command after installing a wheel, beside its second."""

import os
import shutil
import sys
import time
from pathlib import Path

from tools.bench.processes import Command, output, remove, run, scratch_folder
from tools.bench.report import Report
from tools.simulator.collection import simulate

_ROOT = Path(__file__).parents[2]


def measure(report: Report) -> None:
    table = report.table("After installing a wheel")
    with scratch_folder() as scratch:
        pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
        began = time.perf_counter()
        output([*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", scratch, _ROOT])
        table.put("building the wheel", "first run, s", time.perf_counter() - began)
        (wheel,) = scratch.glob("*.whl")
        output([*pip, "install", "--no-deps", "--no-index", "--target", scratch / "site", wheel])
        (scratch / "mnt").mkdir()
        simulate(scratch / "bacteria", 20)
        simulate(scratch / "viruses", 200, kind_name="virus")
        # Empty caches, so that only the wheel can spare a compilation.
        places = [f"{name}={scratch / name}" for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")]
        program = ["env", "-C", scratch, *places, f"PYTHONPATH={scratch / 'site'}"]
        program += [sys.executable, "-m", "hrlzfs"]
        try:
            for command in _commands(scratch):
                first, second = (_timed(program, command, scratch) for _ in range(2))
                row = " ".join(["hrlzfs", *(word for word in command[:2] if word != "a.hrlz")])
                table.put(row, "first run, s", first)
                table.put(row, "second run, s", second)
                report.at_most(row, "first run over the second", first / second, 1.5)
        finally:
            _unmount(scratch)


def _commands(scratch: Path) -> list[list[str]]:
    name = min(path.name for path in (scratch / "bacteria").iterdir())
    record = (scratch / "bacteria" / name).read_text().split(maxsplit=1)[0][1:]
    lines = [
        "build --force -o a.hrlz bacteria",
        "build --all --force -o b.hrlz viruses",
        "add copy.hrlz viruses",
        "ls -l a.hrlz",
        "info a.hrlz",
        "tree a.hrlz",
        f"cat a.hrlz {name}",
        f"get a.hrlz {name} {record}:1-1000",
        "extract a.hrlz -o out",
        "verify a.hrlz --against bacteria",
        "mount a.hrlz mnt",
        "compare viruses",
    ]
    return [line.split() for line in lines]


def _timed(program: Command, command: list[str], scratch: Path) -> float:
    remove(scratch / "out")
    _unmount(scratch)
    if command[0] == "add":
        shutil.copy(scratch / "a.hrlz", scratch / "copy.hrlz")
    return run([*program, *command]).seconds


def _unmount(scratch: Path) -> None:
    if os.path.ismount(scratch / "mnt"):
        output(["fusermount3", "-u", scratch / "mnt"])
