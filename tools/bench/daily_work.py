"""The parts about an archive that grows, and about the same genomes in other dress."""

import random
import re
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

from isal import igzip

from tools.bench.comparison import SIZE
from tools.bench.originals import Originals
from tools.bench.processes import HRLZFS, Failure, Usage, remove, repeat, run, scratch_folder
from tools.bench.study import Study

_ADDS = 10


def check_archive(archive: Path, originals: Originals) -> None:
    with scratch_folder(archive.parent) as folder:
        run([HRLZFS, "extract", archive, "-o", folder])
        originals.check_copy(folder)


def add(study: Study) -> None:
    """Build from a random half, add the rest in ten batches, then add one genome to all others."""
    names = random.Random(study.settings.seed).sample(
        study.originals.names, len(study.originals.names)
    )
    if len(names) < 2:
        raise Failure("adding takes at least two files")
    table, whole = study.report.table(f"{study.title}: growing"), study.build()
    archive, copy = study.scratch / "growing.hrlz", study.scratch / "copy.hrlz"

    def write(command: Sequence[object], batch: Sequence[str]) -> Usage:
        with scratch_folder(study.scratch) as folder:
            study.originals.copy(batch, folder)
            return run([HRLZFS, *command, folder])

    def record(row: str, path: Path, seconds: float) -> None:
        check_archive(path, study.originals)
        table.put(row, SIZE, path.stat().st_size)
        table.put(row, "time, s", seconds)

    def add_one() -> Usage:
        shutil.copy(archive, copy)
        return write(["add", copy], names[-1:])

    record("one build", study.archive(), whole.seconds)
    half = len(names) // 2
    write(["build", "-o", archive], names[:half])
    batches = [batch for first in range(_ADDS) if (batch := names[half + first :: _ADDS])]
    seconds = sum(write(["add", archive], batch).seconds for batch in batches)
    record(f"{len(batches)} adds to a build of {half}", archive, seconds)
    growth = archive.stat().st_size / study.archive_bytes()
    study.report.at_most(study.title, "size after the adds over one build's", growth, 1.1)

    write(["build", "--force", "-o", archive], names[:-1])
    seconds = repeat(add_one, study.settings.repeats).seconds
    record(f"one add to a build of {len(names) - 1}", copy, seconds)
    study.report.at_most(study.title, "one add against half a build, s", seconds, whole.seconds / 2)


def _on_sequences(change: Callable[[bytes], bytes]) -> Callable[[bytes], bytes]:
    def convert(text: bytes) -> bytes:
        records = (record.partition(b"\n") for record in text[1:].split(b"\n>"))
        return b"".join(b">%s\n%s\n" % (head, change(lines.strip())) for head, _, lines in records)

    return convert


def _rewrap(lines: bytes) -> bytes:
    # A width that nobody uses, so that it differs from the collection's.
    return b"\n".join(re.findall(b".{1,97}", lines.translate(None, b"\r\n")))


_VARIANTS: dict[str, Callable[[bytes], bytes]] = {
    "with CRLF": lambda text: text.replace(b"\n", b"\r\n"),
    "in lower case": _on_sequences(bytes.lower),
    "rewrapped": _on_sequences(_rewrap),
    "gzipped": lambda text: igzip.compress(text, 1),
}


def variants(study: Study) -> None:
    table = study.report.table(f"{study.title}: the same genomes, written differently")
    archive, clean = study.scratch / "variant.hrlz", study.archive_bytes()
    table.put("unchanged", SIZE, clean)
    for label, convert in _VARIANTS.items():
        packed = label == "gzipped"
        with scratch_folder(study.scratch) as folder:
            for name in study.originals.names:
                source, target = study.originals.folder / name, folder / (name + ".gz" * packed)
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(convert(source.read_bytes()))
                # Times are stored too, and new ones would cost bytes of their own.
                shutil.copystat(source, target)
            run([HRLZFS, "build", "-o", archive, folder])
            check_archive(archive, study.originals if packed else Originals(folder))
        size = archive.stat().st_size
        table.put(label, SIZE, size)
        study.report.at_most(study.title, f"size {label} over unchanged", size / clean, 1.03)
        remove(archive)
