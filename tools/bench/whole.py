"""`build --all` beside tar and zstd, and reading what it has stored."""

from pathlib import Path

from tools.bench.comparison import IDLE, cat_speeds
from tools.bench.mounts import mounted
from tools.bench.originals import Originals
from tools.bench.processes import (
    CORES,
    HRLZFS,
    Usage,
    in_turn,
    output,
    repeat,
    run,
    scratch_folder,
    shell,
)
from tools.bench.report import Report

_LARGE_BYTES = 500_000


def measure(originals: Originals, report: Report, repeats: int) -> None:
    title, table = originals.folder.name, report.table("Whole folders")
    with scratch_folder() as scratch:
        archive, packed = scratch / "archive.hrlz", scratch / "folder.tar.zst"
        build = [HRLZFS, "build", "--all", "--force", "-o", archive, originals.folder]
        script = f'tar c -C "$1" . | zstd -9 --long=27 -T{CORES} > "$2"'
        tar = shell(script, originals.folder, packed)
        ours, zstd = in_turn(
            {"ours": lambda: run(build), "zstd": lambda: run(tar)}, repeats
        ).values()
        output([HRLZFS, "extract", archive, "-o", scratch / "extracted"])
        originals.check_copy(scratch / "extracted")
        speed, ceiling = cat_speeds(archive, originals, repeats)[1]
        pairs = [_cold_and_zcat(archive, originals, name, repeats) for name in _largest(originals)]
        cold, zcat = max(pairs, key=lambda pair: pair[0] / pair[1])
        figures = {
            "folder, bytes": originals.total_bytes,
            "archive, bytes": archive.stat().st_size,
            "zstd, bytes": packed.stat().st_size,
            "build, s": ours.seconds,
            "zstd, s": zstd.seconds,
            "build memory, MB": ours.peak_bytes,
            "cold cat, MB/s": speed,
            f"{IDLE}, MB/s": ceiling,
            "worst cold file, ms": cold,
            "its zcat, ms": zcat,
        }
    for column, value in figures.items():
        table.put(title, column, value)
    report.at_most(title, "build against three times zstd, s", ours.seconds, 3 * zstd.seconds)
    report.at_least(title, f"cold cat against a third of the {IDLE}, MB/s", speed, ceiling / 3)
    report.at_most(title, "a cold file against ten times zcat, ms", cold, 10 * zcat)


def _largest(originals: Originals) -> list[str]:
    """Of each suffix that has large files, or else of all."""
    ordered = sorted(originals.names, key=originals.sizes.__getitem__)
    by_suffix = {
        Path(name).suffix: name for name in ordered if originals.sizes[name] >= _LARGE_BYTES
    }
    return list(by_suffix.values()) or ordered[-1:]


def _cold_and_zcat(
    archive: Path, originals: Originals, name: str, repeats: int
) -> tuple[float, float]:
    def cold() -> Usage:
        with mounted(archive) as mount:
            return run(["cat", mount.folder / name])

    zipped = archive.with_name("file.gz")
    output(shell('gzip < "$1" > "$2"', originals.folder / name, zipped))
    return repeat(cold, repeats).seconds, repeat(lambda: run(["zcat", zipped]), repeats).seconds
