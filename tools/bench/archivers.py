"""How each archiver builds, extracts and reads a region."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tools.bench.originals import Locus
from tools.bench.processes import CORES, HRLZFS, Command, shell


class Inputs(NamedTuple):
    folder: Path
    listing: Path  # the files' paths, one a line


class Archiver(NamedTuple):
    title: str
    programs: list[str]
    build: Callable[[Inputs, Path], Command]
    extract: Callable[[Path, Path], Command]  # an archive, into an empty folder
    region: Callable[[Path, Locus], Command] | None = None  # prints one FASTA record

    def installed(self) -> bool:
        return all(map(shutil.which, self.programs))


def _agc(title: str, flags: str) -> Archiver:
    create = f'agc create {flags} -t {CORES} -o "$2" -i <(tail -n +2 "$1") "$(head -n 1 "$1")"'
    return Archiver(
        title,
        ["agc"],
        lambda inputs, archive: shell(create, inputs.listing, archive),
        lambda archive, folder: ["agc", "getcol", "-t", CORES, "-o", folder, archive],
        lambda archive, locus: [
            *["agc", "getctg", "-p", archive],
            f"{locus.record}@{Path(locus.name).stem}:{locus.start}-{locus.stop - 1}",
        ],
    )


def _mbgc(mode: str) -> Archiver:
    # Without -L it refuses blank lines and mixed widths, and it extracts reliably on one thread.
    return Archiver(
        f"MBGC {mode}",
        ["mbgc"],
        lambda inputs, archive: ["mbgc", "c", mode, "-L", "-I", inputs.listing, archive],
        lambda archive, folder: ["mbgc", "d", "-t", 1, archive, folder],
    )


# On DNA, level 4 is as small as the default level and five times as fast.
_BGZIP_EACH = 'for f; do bgzip -l4 -c "$f" > "$0/$f.gz" && samtools faidx "$0/$f.gz" || exit; done'

ARCHIVERS = {
    "hrlzfs": Archiver(
        "hrlzfs",
        [HRLZFS],
        lambda inputs, archive: [HRLZFS, "build", "-o", archive, inputs.folder],
        lambda archive, folder: [HRLZFS, "extract", archive, "-o", folder],
    ),
    "zstd": Archiver(
        "zstd",
        ["zstd"],
        lambda inputs, archive: shell(
            f'xargs -d "\\n" cat < "$1" | zstd -3 --long=31 -T{CORES} > "$2"',
            inputs.listing,
            archive,
        ),
        lambda archive, folder: ["zstd", "-d", "--long=31", archive, "-o", folder / "all.fa"],
    ),
    "bgzip": Archiver(
        "bgzip + samtools",
        ["bgzip", "samtools"],
        lambda inputs, archive: shell(
            'cd "$1" && find . -type d -exec mkdir -p "$2/{}" ";" && find -L . -type f -print0 | '
            f'xargs -0 -n 4 -P {CORES} sh -c "$3" "$2"',
            inputs.folder,
            archive,
            _BGZIP_EACH,
        ),
        lambda archive, folder: shell(
            f'find "$1" -name "*.gz" -exec cat {{}} + | bgzip -d -@ {CORES} > "$2/all.fa"',
            archive,
            folder,
        ),
        lambda archive, locus: [
            *["samtools", "faidx", archive / f"{locus.name}.gz"],
            f"{locus.record}:{locus.start + 1}-{locus.stop}",
        ],
    ),
    "agc": _agc("AGC default", ""),
    "agc-tuned": _agc("AGC tuned", "-a -k 21 -l 15 -s 10000 -b 500 -f 0.01"),
    "mbgc-m1": _mbgc("-m1"),
    "mbgc-m3": _mbgc("-m3"),
}
