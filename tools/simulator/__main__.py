"""Write a simulated collection: a FASTA file or a folder per genome, the same for the same seed."""

import argparse
import sys
import time
from pathlib import Path

from tools.simulator.collection import simulate
from tools.simulator.kinds import KINDS

_SUFFIXES = {"k": "e3", "m": "e6", "g": "e9"}


def count(text: str) -> int:
    """A positive number such as 30000, 30k, 4.6M or 3G."""
    number = round(float(text[:-1] + _SUFFIXES.get(text[-1:].lower(), text[-1:])))
    if number < 1:
        raise ValueError(text)
    return number


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/simulate", description=__doc__)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    add("--genomes", type=count, default=20, metavar="N", help="default: 20")
    add("--seed", type=int, default=1, metavar="S", help="default: 1")
    add("--kind", choices=KINDS, default="bacteria", help="default: bacteria")
    add("--chromosomes", type=count, metavar="N", help="of a random ancestor; default: by kind")
    origin = parser.add_mutually_exclusive_group().add_argument
    origin("--length", type=count, metavar="BASES", help="such as 30k or 3G; default: by kind")
    origin("--from", type=Path, dest="ancestor", metavar="FASTA", help="evolve this genome")
    args = parser.parse_args()
    start = time.perf_counter()
    try:
        paths = simulate(
            args.output,
            args.genomes,
            args.length,
            args.seed,
            args.kind,
            args.ancestor,
            args.chromosomes,
        )
    except (OSError, EOFError, ValueError) as error:
        sys.exit(f"simulate: {error}")
    size = sum(path.stat().st_size for path in args.output.rglob("*") if path.is_file())
    seconds = time.perf_counter() - start
    print(f"Simulated {len(paths):,} genomes, {size:,} bytes, in {seconds:.1f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
