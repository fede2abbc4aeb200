"""Simulated collections that are large in number, in length, or beside the memory allowed."""

import contextlib
import filecmp
import functools
import os
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hrlzfs._archive.statistics import archive_statistics
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._read.genome_tree import GenomeTree
from tools.bench import growing, history, latency, remote, searching
from tools.bench.cluster import build_on_cluster
from tools.bench.comparison import SIZE
from tools.bench.daily_work import check_archive
from tools.bench.editing import rename_and_remove
from tools.bench.hard import HARD_KINDS
from tools.bench.mounts import mounted
from tools.bench.originals import Originals, Region
from tools.bench.processes import HRLZFS, Failure, Usage, in_turn, run, scratch_folder
from tools.bench.report import Report, Table
from tools.bench.study import Settings
from tools.simulator.collection import simulate

_BACTERIUM, _VIRUS = 2_000_000, 30_000


class Simulated(NamedTuple):
    title: str
    originals: Originals
    scratch: Path


class Built(NamedTuple):
    title: str
    archive: Path
    usage: Usage

    @property
    def size(self) -> int:
        return self.archive.stat().st_size


@dataclass
class Scale:
    settings: Settings
    report: Report
    shrink: int  # divides each collection's size, for a trial

    def viruses(self) -> None:
        few, at_most = self._fewer(10_000), self.report.at_most
        with (
            self._simulated("virus", few, _VIRUS) as small,
            self._simulated("virus", 10 * few, _VIRUS) as large,
        ):
            tenth, whole = self._tenfold(small, large)
            at_most(whole.title, "build memory, MB", whole.usage.peak_bytes, 4e9)
            with mounted(whole.archive) as mount:
                listing = run(["ls", "-l", mount.folder]).seconds
            at_most(whole.title, "hrlzfs mount, s", mount.seconds, 2)
            at_most(whole.title, "ls -l of the mount, s", listing, 5)
            listing = run([HRLZFS, "ls", "-l", whole.archive]).seconds
            at_most(whole.title, "hrlzfs ls -l, s", listing, 5)
            base = self._cold_regions(small, tenth).median
            slowdown = self._cold_regions(large, whole).median / base
            at_most(whole.title, "cold region over a tenth's", slowdown, 2)
            name, repeats = large.originals.names[5 * few], self.settings.repeats
            rename_and_remove(whole.archive, name, whole.title, repeats, self.report)

    def bacteria(self) -> None:
        few = self._fewer(400)
        with (
            self._simulated("bacteria", few, _BACTERIUM) as small,
            self._simulated("bacteria", 10 * few, _BACTERIUM) as large,
        ):
            self._tenfold(small, large)

    def memory(self) -> None:
        with self._simulated("bacteria", self._fewer(4000), _BACTERIUM) as data:
            tight, roomy = self._build(data, "--memory", "2G"), self._build(data, "--memory", "8G")
            self.report.at_most(tight.title, "build memory, MB", tight.usage.peak_bytes, 2 << 30)
            self.report.at_most(tight.title, "size over one shard's", tight.size / roomy.size, 1.02)

    def chromosomes(self) -> None:
        with self._simulated("human", 20, self._fewer(250_000_000)) as data:
            built = self._build(data)
            speed = data.originals.total_bytes / built.usage.seconds
            self.report.at_least(built.title, "build, MB/s", speed, 50e6)
            times = self._cold_regions(data, built, _deepest_file(built.archive))
            self.report.at_most(built.title, "cold region of the deepest, ms", times.median, 0.010)

    def genomes(self) -> None:
        with self._simulated("human", 2, self._fewer(3_000_000_000)) as data:
            built = self._build(data)
            self.report.at_most(built.title, "build memory, MB", built.usage.peak_bytes, 16e9)

    def record(self) -> None:
        with self._simulated("human", 1, self._fewer(4_400_000_000), chromosomes=1) as data:
            built = self._build(data)
            self.report.at_most(built.title, "build memory, MB", built.usage.peak_bytes, 16e9)
            with mounted(built.archive) as mount:
                for boundary in 1 << 31, 1 << 32:
                    region = Region(data.originals.names[0], self._fewer(boundary) - 500)
                    data.originals.check_region(region, region.read(mount.folder))

    def cluster(self) -> None:
        flags = ["--memory", "1G"]
        with self._simulated("bacteria", self._fewer(1000), _BACTERIUM) as data:
            local = self._build(data, *flags)
            archive = data.scratch / "cluster.hrlz"
            command = [HRLZFS, "build", "--force", "-o", archive, *flags, data.originals.folder]
            seconds = build_on_cluster(command, kill_after=local.usage.seconds / 2)
            run([HRLZFS, "verify", archive, "--against", data.originals.folder])
            if not filecmp.cmp(archive, local.archive, shallow=False):
                raise Failure("the cluster's archive differs from the local one")
            row = f"{local.title}, two Dask workers, one killed"
            self._table.put(row, SIZE, archive.stat().st_size)
            self._table.put(row, "build, s", seconds)

    def search(self) -> None:
        rng, repeats = random.Random(self.settings.seed), self.settings.repeats
        with self._simulated("bacteria", self._fewer(1100), _BACTERIUM) as data:
            gene = searching.stretches(data.originals, rng, 1, 1000, 1000)[0]
            searching.race(self._build(data).archive, gene, data.title, repeats, self.report)
            searching.sensitivity(data.scratch, self.settings.seed, self.report)
        with self._simulated("clonal", 10 * self._fewer(100), 4_400_000) as data:
            genes = searching.stretches(data.originals, rng, 1, 1000, 1000)
            queries = searching.write_queries(data.scratch / "gene.fa", genes)
            measures = {
                row: functools.partial(run, [HRLZFS, "find", archive, queries])
                for row, archive in growing.tenth_and_all(data.originals, data.scratch).items()
            }
            growing.tenfold(measures, "find of one gene", 3, data.title, repeats, self.report)

    def growth(self) -> None:
        for kind, few, length in ("bacteria", 110, _BACTERIUM), ("virus", 10_300, _VIRUS):
            with self._simulated(kind, 10 * self._fewer(few) + 1, length) as data:
                growing.add_one(*data, self.settings.repeats, self.report)
                growing.ten_batches(*data, self.report)

    def history(self) -> None:
        with self._simulated("bacteria", 10 * self._fewer(110), _BACTERIUM) as data:
            history.weekly_adds(*data, self.report)
        with scratch_folder() as scratch:
            history.large_archive(scratch, self.shrink, self.settings.repeats, self.report)

    def remote(self) -> None:
        """Archives of over 100 MB: of many species, and of genomes pieced together from others."""

        def measure(data: Simulated) -> None:
            archive = self._build(data).archive
            remote.measure(data.title, archive, data.originals, self.settings, self.report)

        with scratch_folder() as scratch:
            folder, species = scratch / "species", self._fewer(160)
            for number in range(species):
                simulate(folder / str(number), 12, _BACTERIUM, self.settings.seed + number)
            measure(Simulated(f"{species} species of 12 bacteria", Originals(folder), scratch))
        with self._simulated("novel", self._fewer(230), _BACTERIUM) as data:
            measure(data)

    def hard(self) -> None:
        for kind, make in HARD_KINDS.items():
            usages = []
            for size in self._fewer(25_000_000), self._fewer(100_000_000):
                with scratch_folder() as scratch:
                    (scratch / "in").mkdir()
                    text = make(size, np.random.default_rng(self.settings.seed))
                    (scratch / "in" / "a.fa").write_bytes(text)
                    title = f"{kind}, {len(text) / 1e6:.0f} MB"
                    usages.append(
                        self._build(Simulated(title, Originals(scratch / "in"), scratch)).usage
                    )
            quarter, whole = usages
            # Four times the input; anything quadratic would take sixteen times as much.
            self.report.at_most(
                title, "build time over a quarter's", whole.seconds / quarter.seconds, 6
            )
            growth = whole.peak_bytes / quarter.peak_bytes
            self.report.at_most(title, "build memory over a quarter's", growth, 6)

    @property
    def _table(self) -> Table:
        return self.report.table("Simulated collections")

    def _fewer(self, count: int) -> int:
        return max(1, count // self.shrink)

    def _tenfold(self, small: Simulated, large: Simulated) -> tuple[Built, Built]:
        tenth, whole = self._build_in_turn([small, large])
        slowdown = whole.usage.seconds / tenth.usage.seconds
        self.report.at_most(whole.title, "build time over a tenth's", slowdown, 11)
        growth = whole.size / tenth.size / 10
        self.report.at_most(whole.title, "bytes per genome over a tenth's", growth, 1)
        return tenth, whole

    @contextlib.contextmanager
    def _simulated(
        self, kind: str, genomes: int, length: int, chromosomes: int | None = None
    ) -> Iterator[Simulated]:
        with scratch_folder() as scratch:
            simulate(scratch / kind, genomes, length, self.settings.seed, kind, None, chromosomes)
            title = f"{genomes:,} x {length / 1e6:,g} Mb, {kind}"
            yield Simulated(title, Originals(scratch / kind), scratch)

    def _build(self, data: Simulated, *flags: str) -> Built:
        return self._build_in_turn([data], *flags)[0]

    def _build_in_turn(self, collections: Sequence[Simulated], *flags: str) -> list[Built]:
        name, command = f"archive{''.join(flags)}.hrlz", [HRLZFS, "build", "--force", *flags, "-o"]
        measures = {
            title: functools.partial(run, [*command, scratch / name, originals.folder])
            for title, originals, scratch in collections
        }
        usages = in_turn(measures, self.settings.repeats)
        return [
            self._record(Built(" ".join([title, *flags]), scratch / name, usages[title]), originals)
            for title, originals, scratch in collections
        ]

    def _record(self, built: Built, originals: Originals) -> Built:
        _, archive, usage = built
        with ArchiveStore(str(archive)) as store:
            summary = archive_statistics(store)
        for column, value in {
            "FASTA, MB": originals.total_bytes,
            SIZE: built.size,
            "bytes per genome": built.size / len(originals.names),
            "build, s": usage.seconds,
            "build, MB/s": originals.total_bytes / usage.seconds,
            "build memory, MB": usage.peak_bytes,
            "shards": summary["shards"],
            "greatest depth": summary["max_depth"],
        }.items():
            self._table.put(built.title, column, value)
        check_archive(archive, originals)
        return built

    def _cold_regions(self, data: Simulated, built: Built, *names: str) -> latency.Latency:
        regions = data.originals.regions(self.settings.regions, self.settings.seed, names)
        times = latency.through_mount(built.archive, data.originals, regions)
        times.record(self._table, built.title)
        return times


PARTS = {
    "viruses": Scale.viruses,
    "bacteria": Scale.bacteria,
    "memory": Scale.memory,
    "chromosomes": Scale.chromosomes,
    "genomes": Scale.genomes,
    "record": Scale.record,
    "cluster": Scale.cluster,
    "search": Scale.search,
    "growth": Scale.growth,
    "history": Scale.history,
    "remote": Scale.remote,
    "hard": Scale.hard,
}


def _deepest_file(archive: Path) -> str:
    with ArchiveStore(str(archive)) as store:
        depths: list[int] = []
        for parent in GenomeTree(store).parents.tolist():
            depths.append(depths[parent] + 1 if parent >= 0 else 0)
        deepest = max(store.catalog, key=lambda entry: max(depths[node] for node in entry.nodes))
        return os.fsdecode(deepest.name)
