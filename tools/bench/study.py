"""One collection under measurement, and its archives."""

import functools
import random
from dataclasses import dataclass, field
from pathlib import Path

from tools.bench.archivers import ARCHIVERS, Inputs
from tools.bench.originals import Locus, Originals, Region, sizes_below
from tools.bench.processes import Usage, in_turn, remove, run
from tools.bench.report import Report, Table


@dataclass(frozen=True)
class Settings:
    tools: list[str]
    repeats: int
    regions: int
    seed: int


@dataclass
class Study:
    originals: Originals
    scratch: Path
    settings: Settings
    report: Report
    _builds: dict[str, Usage] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return self.originals.folder.name

    @property
    def table(self) -> Table:
        """The comparison of the archivers."""
        return self.report.table(self.title)

    @functools.cached_property
    def regions(self) -> list[Region]:
        return self.originals.regions(self.settings.regions, self.settings.seed)

    @functools.cached_property
    def loci(self) -> list[Locus]:
        loci = list(self.originals.loci(self.regions))
        random.Random(self.settings.seed).shuffle(loci)
        return loci

    def archive(self, tool: str = "hrlzfs") -> Path:
        self.build(tool)
        return self.scratch / f"archive.{tool}"

    def archive_bytes(self, tool: str = "hrlzfs") -> int:
        archive = self.archive(tool)
        return sum(sizes_below(archive).values()) if archive.is_dir() else archive.stat().st_size

    def build(self, tool: str = "hrlzfs") -> Usage:
        """Build and time the archive, unless that has been done."""
        if tool not in self._builds:
            self.build_in_turn([tool])
        return self._builds[tool]

    def build_in_turn(self, tools: list[str]) -> None:
        def once(tool: str) -> Usage:
            archive = self.scratch / f"archive.{tool}"
            remove(archive)
            return run(ARCHIVERS[tool].build(self._inputs, archive))

        measures = {tool: functools.partial(once, tool) for tool in tools}
        self._builds |= in_turn(measures, self.settings.repeats)

    @functools.cached_property
    def _inputs(self) -> Inputs:
        listing = self.scratch / "files.txt"
        listing.write_bytes(b"".join(bytes(path) + b"\n" for path in self.originals.paths()))
        # Every archiver then finds the files in the page cache.
        run(["xargs", "-d", "\n", "-a", listing, "cat"])
        return Inputs(self.originals.folder, listing)
