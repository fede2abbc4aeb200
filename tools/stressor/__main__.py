"""Build an archive from a folder of FASTA files, and treat it badly.

The report goes to standard output as Markdown. The exit status is 1 after any wrong byte, loss,
crash, hang or growth in memory. Scratch files go below $TMPDIR.
"""

import argparse
import random
import sys
from pathlib import Path

from tools.bench.originals import Originals
from tools.bench.processes import HRLZFS, output, scratch_folder
from tools.bench.report import Report
from tools.simulator.__main__ import count
from tools.stressor.damage import damage_trials, random_damage
from tools.stressor.kills import kill_trials
from tools.stressor.neighbours import neighbour_trials
from tools.stressor.soak import soak


def _arguments() -> argparse.Namespace:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("folder", type=Path, metavar="FOLDER")
    common.add_argument("--files", type=count, metavar="N", help="use a random N of the files")
    common.add_argument("--seed", type=int, default=1)
    common.add_argument("--json", type=Path, metavar="FILE", help="also write the report here")
    parser = argparse.ArgumentParser(prog="tools/stress", description=__doc__)
    trials = parser.add_subparsers(dest="trial", required=True)

    def trial(name: str, text: str, *options: tuple[str, int | str, str]) -> None:
        add = trials.add_parser(name, parents=[common], help=text, description=text).add_argument
        for flag, default, meaning in options:
            add(flag, type=type(default), default=default, help=f"{meaning} (default: {default})")

    trial(
        "flips",
        "read, verify and repair damaged copies",
        ("--flips", 1000, "copies with one bit flipped anywhere"),
        ("--aimed", 200, "copies with one bit flipped in LMDB's own structure"),
        ("--stretches", 200, "copies with 4 kB overwritten"),
        ("--tails", 50, "copies that have lost up to 4 kB at the end"),
        ("--bursts", 50, "copies with as much overwritten as the parity covers, and with more"),
        ("--truncations", 100, "copies cut anywhere"),
    )
    trial(
        "kills",
        "kill each command that writes, and an overlay's daemon",
        ("--kills", 50, "of each command"),
    )
    trial("beside", "run tools that write beside a genome, on the originals and on an overlay")
    trial(
        "soak",
        "read a mount at random, from many threads",
        ("--readers", 8, "at once"),
        ("--seconds", 300, "to go on for"),
        ("--cache-size", "4M", "of the mount"),
    )
    return parser.parse_args()


def _run(args: argparse.Namespace, scratch: Path, report: Report) -> None:
    originals = Originals(args.folder)
    if args.files and args.files < len(originals.names):
        chosen = scratch / "inputs" / originals.folder.name
        originals.copy(random.Random(args.seed).sample(originals.names, args.files), chosen)
        originals = Originals(chosen)
    if args.trial == "kills":
        kill_trials(originals, scratch, args.kills, args.seed, report)
        return
    if args.trial == "beside":
        neighbour_trials(originals, scratch, report)
        return
    archive = scratch / "archive.hrlz"
    output([HRLZFS, "build", "-o", archive, originals.folder])
    if args.trial == "soak":
        soak(archive, originals, args.readers, args.seconds, args.cache_size, args.seed, report)
        return
    damage = random_damage(archive, vars(args), args.seed)
    damage_trials(archive, originals.contents(), damage, report)


def main() -> None:
    args = _arguments()
    report = Report(args.json)
    with report.step(args.trial), scratch_folder() as scratch:
        _run(args, scratch, report)
    report.finish()
    sys.exit(bool(report.failures) or not all(target.met for target in report.targets))


if __name__ == "__main__":
    main()
