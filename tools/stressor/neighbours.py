"""Tools that write beside a genome: on the originals, and on an overlay."""

import re
import shutil
from pathlib import Path
from typing import NamedTuple

from tools.bench.mounts import mounted
from tools.bench.originals import Originals, sizes_below
from tools.bench.processes import HRLZFS, Failure, output, remove, shell
from tools.bench.report import Report


class Tool(NamedTuple):
    program: str
    # Run in the folder, with the genome as $1 and its first record's ID as $2.
    script: str
    # The files that it writes which hold the time, or other things that differ between runs.
    unsteady: str = "$^"


_SNAKEFILE = (
    "rule index:\\n  input: '%s'\\n  output: '%s.fai'\\n  shell: 'samtools faidx {input}'\\n"
)
TOOLS = [
    Tool("samtools", 'samtools faidx "$1" && samtools faidx "$1" "$2:11-90"'),
    Tool(
        "bwa",
        'bwa index "$1" && head -n 4 "$1" | bwa mem "$1" - | grep -v ^@PG',
    ),
    Tool(
        "makeblastdb",
        'makeblastdb -in "$1" -dbtype nucl >&2 && head -n 9 "$1" | blastn -db "$1" -outfmt 6',
        r"\.n(in|js|db|tf)$",
    ),
    Tool("mash", 'mash sketch "$1" && mash dist "$1.msh" "$1"'),
    Tool("seqkit", 'seqkit subseq -r 11:90 "$1" && seqkit subseq --chr "$2" -r 11:90 "$1"'),
    Tool(
        "pyfastx",
        'python=$(head -n 1 "$(command -v pyfastx)" | cut -c 3-); $python -c "import sys, pyfastx; '
        'f = pyfastx.Fasta(sys.argv[1]); print(len(f), f.size, f[0][10:90].seq)" "$1"',
    ),
    Tool(
        "snakemake",
        f'printf "{_SNAKEFILE}" "$1" "$1" > Snakefile && snakemake -F -c 1 && snakemake -F -c 1',
        r"^\.snakemake/",
    ),
]


def neighbour_trials(originals: Originals, scratch: Path, report: Report) -> None:
    name = originals.names[0]
    record = (originals.folder / name).read_bytes()[1:200].split()[0].decode()
    archive, table = scratch / "archive.hrlz", report.table("Tools that write beside a genome")
    output([HRLZFS, "build", "-o", archive, originals.folder])

    def results(tool: Tool, folder: Path) -> dict[str, bytes]:
        script = f'cd "$1" && shift && {{ {tool.script}; }}'
        found = {"": output(shell(script, folder, name, record))}
        for path in sizes_below(folder).keys() - originals.sizes.keys():
            if not re.search(tool.unsteady, path):
                found[path] = (folder / path).read_bytes()
        return found

    for tool in TOOLS:
        if not shutil.which(tool.program):
            report.notes.append(f"Not on PATH: {tool.program}.")
            continue
        with report.step(tool.program):
            plain, changes = scratch / "plain", scratch / tool.program
            remove(plain)
            originals.copy([name], plain)
            expected = results(tool, plain)
            with mounted(archive, "--overlay", changes) as mount:
                found = results(tool, mount.folder)
            if differing := {path for path, _ in expected.items() ^ found.items()}:
                raise Failure(f"{min(differing) or 'its output'} differs on the overlay")
            table.put(tool.program, "equal bytes of output", len(found[""]))
            table.put(tool.program, "equal files", len(found) - 1)
