"""Measure hrlzfs beside its peers on folders of FASTA files, or alone on simulated large ones.

The report goes to standard output as Markdown. The exit status is 1 if hrlzfs failed or gave a
wrong byte; a missed target is only marked. Scratch files go below $TMPDIR.
"""

import argparse
import compileall
import sys
from pathlib import Path

import hrlzfs
from hrlzfs._kernels.loader import load_kernels
from tools.bench import (
    comparison,
    daily_work,
    editing,
    growing,
    heaps,
    history,
    parity,
    reading,
    scale,
    searching,
    wheel,
    whole,
)
from tools.bench.archivers import ARCHIVERS
from tools.bench.originals import Originals
from tools.bench.processes import Failure, scratch_folder
from tools.bench.report import Report
from tools.bench.study import Settings, Study
from tools.simulator.__main__ import count

_PARTS = {
    "build": comparison.build,
    "extract": comparison.extract,
    "cat": comparison.cat,
    "regions": comparison.regions,
    "fetch": reading.fetch,
    "threads": reading.threads,
    "cache": reading.cache,
    "startup": reading.startup,
    "samtools": reading.samtools,
    "add": daily_work.add,
    "grow": growing.grow,
    "history": history.history,
    "find": searching.find,
    "reference": searching.reference,
    "parity": parity.parity,
    "overlay": editing.overlay,
    "edit": editing.edit,
    "variants": daily_work.variants,
}
_PEERS = [tool for tool in ARCHIVERS if tool != "hrlzfs"]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tools/benchmark", description=__doc__)

    def choice(flag: str, names: list[str], what: str, default: list[str] | None) -> None:
        text = f"{what}: {', '.join(names)}"
        add(flag, nargs="*", choices=names, default=default, metavar="NAME", help=text)

    add = parser.add_argument
    add("folders", nargs="*", type=Path, metavar="FOLDER")
    choice("--parts", list(_PARTS), "what to measure on each folder (default: all)", list(_PARTS))
    choice("--tools", _PEERS, "peers (default: those on PATH; no name: none)", _PEERS)
    choice(
        "--scale", list(scale.PARTS), "simulated parts (no name: all; needs 20 GB of disk)", None
    )
    add("--all", nargs="+", type=Path, default=[], metavar="FOLDER", help="measure build --all")
    add("--shrink", type=count, default=1, metavar="N", help="make those N times smaller")
    add("--wheel", action="store_true", help="build a wheel, and time first runs from it")
    add("--heaps", action="store_true", help="time the two-level heap against a pairing heap")
    add("--repeats", type=count, default=3, metavar="N", help="of short commands (default: 3)")
    add("--regions", type=count, default=200, metavar="N", help="cold reads (default: 200)")
    add("--seed", type=int, default=1)
    add("--json", type=Path, metavar="FILE", help="also write the report here, part by part")
    add("--plot", type=Path, metavar="FILE", help="draw size against read latency")
    args = parser.parse_args()
    if not (args.heaps or _needs_report(args)):
        parser.error("give a FOLDER, --all, --wheel, --scale or --heaps")
    if args.plot and not (args.folders and {"build", "regions"} <= set(args.parts)):
        parser.error("--plot needs a FOLDER and the parts build and regions")
    return args


def _needs_report(args: argparse.Namespace) -> bool:
    return bool(args.folders or args.all or args.wheel or args.scale is not None)


def _compile_kernels() -> None:
    """So that no measurement includes a compilation."""
    # pip does this on installing, but not for an editable install.
    compileall.compile_dir(Path(hrlzfs.__file__).parent, quiet=2)
    load_kernels()


def _measure(args: argparse.Namespace) -> Report:
    collections = [Originals(folder) for folder in args.folders]
    peers = [tool for tool in args.tools if ARCHIVERS[tool].installed()]
    settings, report = Settings(peers, args.repeats, args.regions, args.seed), Report(args.json)
    if collections and (absent := [tool for tool in args.tools if tool not in peers]):
        report.notes.append(f"Not on PATH: {', '.join(absent)}.")
    with report.step("compiling"):
        _compile_kernels()
    for originals in collections:
        with scratch_folder() as scratch:
            study = Study(originals, scratch, settings, report)
            for part in args.parts:
                with report.step(f"{study.title}, {part}"):
                    _PARTS[part](study)
    if args.wheel:
        with report.step("wheel"):
            wheel.measure(report)
    for folder in args.all:
        with report.step(f"{folder.name}, whole"):
            whole.measure(Originals(folder, only_fasta=False), report, args.repeats)
    for part in scale.PARTS if args.scale == [] else args.scale or []:
        with report.step(part):
            scale.PARTS[part](scale.Scale(settings, report, args.shrink))
    report.finish()
    if args.plot:
        # matplotlib is an optional extra.
        from tools.bench.plot import plot

        plot([report.table(originals.folder.name) for originals in collections], args.plot)
    return report


def main() -> None:
    args = _arguments()
    if args.heaps:
        heaps.main()
    try:
        if _needs_report(args) and _measure(args).failures:
            sys.exit(1)
    except (Failure, OSError) as error:
        sys.exit(f"benchmark: {error}")


if __name__ == "__main__":
    main()
