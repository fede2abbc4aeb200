"""Writers that are killed at random moments."""

import collections
import contextlib
import os
import random
import shutil
from pathlib import Path

from tools.bench.originals import Originals
from tools.bench.processes import HRLZFS, Command, Failure, output, remove, run_or_kill
from tools.bench.report import Report
from tools.stressor.damage import Damage, is_sound
from tools.stressor.overlay_kills import overlay_trials

_STATES = ["no archive", "old archive", "new archive"]


class Writer:
    """A command that makes the archive `archive`, alone in its folder, from `old` or nothing."""

    def __init__(
        self, words: Command, archive: Path, old: Path | None, contents: dict[str, bytes]
    ) -> None:
        """`contents` are those of the new archive."""
        self._command, self._archive = [HRLZFS, *words], archive
        self.old, self.contents = old, contents

    def reset(self) -> None:
        """Put the archive back as it was, and leave any temporary files."""
        remove(self._archive)
        if self.old:
            shutil.copy(self.old, self._archive)

    def leftovers(self) -> list[Path]:
        return [path for path in self._archive.parent.rglob("*") if path != self._archive]

    def run(self, delay: float | None, aimed: bool) -> tuple[float, bool]:
        """As `run_or_kill`, from its start or, if `aimed`, from when it starts on its draft."""
        self.reset()
        stale = self._drafts()
        return run_or_kill(self._command, lambda: not aimed or self._drafts() - stale, delay)

    def _drafts(self) -> set[tuple[Path, int]]:
        """The drafts that have been written to."""
        drafts = set()
        with contextlib.suppress(OSError):
            for path in self._archive.parent.glob(".*/draft*"):
                if (status := path.stat()).st_size:
                    drafts.add((path, status.st_mtime_ns))
        return drafts


def kill_trials(originals: Originals, scratch: Path, kills: int, seed: int, report: Report) -> None:
    """Half of the kills fall anywhere in the run, and half in the short time of writing."""
    os.environ["SOURCE_DATE_EPOCH"] = "1"  # So that every run writes the same bytes.
    rng = random.Random(seed)
    contents = originals.contents()
    first_half, old = scratch / "first-half", scratch / "old.hrlz"
    originals.copy(originals.names[: (len(contents) + 1) // 2], first_half)
    output([HRLZFS, "build", "-o", old, first_half])
    archive = scratch / "target" / "archive.hrlz"
    archive.parent.mkdir()
    first, folder = originals.names[0], originals.folder
    full, edited, newer = scratch / "full.hrlz", scratch / "edited.hrlz", scratch / "newer"
    output([HRLZFS, "build", "-o", full, folder])
    output([HRLZFS, "rm", shutil.copy(full, edited), first])
    originals.copy([first], newer)
    (newer / first).write_bytes(longer := contents[first] + b">extra\nACGT\n")
    rest = {name: text for name, text in contents.items() if name != first}
    moved = rest | {"moved.fa": contents[first]}
    damaged = scratch / "damaged.hrlz"
    flip = Damage("a flipped bit", True, full.stat().st_size // 2, b"\1")
    damaged.write_bytes(flip.apply(full.read_bytes()))
    writers = {
        "build": Writer(["build", "-o", archive, folder], archive, None, contents),
        "build --force": Writer(
            ["build", "--force", "-o", archive, folder], archive, old, contents
        ),
        "add": Writer(["add", archive, folder], archive, old, contents),
        "add --replace": Writer(
            ["add", "--replace", archive, newer], archive, full, rest | {first: longer}
        ),
        "rm": Writer(["rm", archive, first], archive, full, rest),
        "mv": Writer(["mv", archive, first, "moved.fa"], archive, full, moved),
        "repack": Writer(["repack", archive], archive, edited, rest),
        "repair": Writer(["repair", archive], archive, damaged, contents),
    }
    table = report.table("What kill -9 left")
    for label, writer in writers.items():
        # The first run may compile kernels, and so isn't the one to time.
        seconds = {aimed: writer.run(None, aimed)[0] for aimed in (True, False)}
        if not is_sound(archive, writer.contents):
            raise Failure(f"{label} made a wrong archive with no kill at all")
        # Runs are deterministic, so equal bytes are a stricter test than a second reading.
        before = (writer.old.read_bytes(), "old archive") if writer.old else (None, "no archive")
        states = dict([before, (archive.read_bytes(), "new archive")])
        tally: collections.Counter[str] = collections.Counter()
        most_left = 0
        while tally.total() < kills:
            aimed = tally.total() % 2 == 1
            delay = rng.uniform(0, seconds[aimed])
            if not writer.run(delay, aimed)[1]:
                seconds[aimed] *= 0.9
                continue
            state = states.get(archive.read_bytes() if archive.exists() else None, "lost")
            tally[state] += 1
            most_left = max(most_left, len(writer.leftovers()))
            if state == "lost":
                report.failures.append(f"{label}: a kill after {delay:.4f} s lost the archive")
        writer.run(None, aimed=False)
        table.put(label, "kills", tally.total())
        for state in *_STATES, "lost":
            table.put(label, state, tally[state])
        table.put(label, "most temporary files and folders", most_left)
        if left := writer.leftovers():
            report.failures.append(f"{label}: {left[0]} outlived a whole run")
    overlay_trials(originals, scratch, kills, seed, table, report)
