"""The files that an archive is made from, and that every read is compared with."""

import filecmp
import os
import random
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tools.bench.processes import Failure

# A little over 1,000 bases, with their line ends.
REGION_BYTES = 1024
_BLANKS = bytes(range(33))


class Region(NamedTuple):
    name: str
    offset: int
    size: int = REGION_BYTES

    def read(self, folder: Path) -> bytes:
        descriptor = os.open(os.path.join(folder, self.name), os.O_RDONLY)
        try:
            return os.pread(descriptor, self.size, self.offset)
        finally:
            os.close(descriptor)


class Locus(NamedTuple):
    """A region as a bioinformatician names it."""

    name: str
    record: str
    start: int
    letters: bytes

    @property
    def stop(self) -> int:
        return self.start + len(self.letters)


class Originals:
    def __init__(self, folder: Path, only_fasta: bool = True) -> None:
        self.folder = folder.resolve()
        self.sizes = sizes_below(self.folder)
        self.names = list(self.sizes)
        self.total_bytes = sum(self.sizes.values())
        if not self.names:
            raise Failure(f"{folder}: is not a folder of FASTA files")
        for name in self.names if only_fasta else ():
            if Region(name, 0, 1).read(self.folder) != b">":
                raise Failure(f"{folder / name}: every file must be uncompressed FASTA")

    def paths(self) -> list[Path]:
        return [self.folder / name for name in self.names]

    def contents(self) -> dict[str, bytes]:
        return {name: (self.folder / name).read_bytes() for name in self.names}

    def copy(self, names: Iterable[str], folder: Path) -> None:
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(self.folder / name, folder / name)

    def regions(self, count: int, seed: int, names: Sequence[str] = ()) -> list[Region]:
        """Each is at a random place in a random file."""
        rng = random.Random(seed)
        return [
            Region(name, rng.randint(0, max(0, self.sizes[name] - REGION_BYTES)))
            for name in rng.choices(names or self.names, k=count)
        ]

    def loci(self, regions: Iterable[Region]) -> Iterator[Locus]:
        """Each region, cut to the record that it starts in, if that has a name of its own."""
        name, text = None, b""
        for region in sorted(regions):
            if region.name != name:
                name, text = region.name, (self.folder / region.name).read_bytes()
            header = text.rfind(b"\n>", 0, region.offset) + 1
            body = text.find(b"\n", header) + 1
            record = re.split(rb"\s", text[header + 1 : body])[0]
            first = max(body, region.offset)
            letters = text[first : first + region.size].partition(b">")[0].translate(None, _BLANKS)
            repeated = re.compile(b">" + re.escape(record) + rb"\s").search(text, 0, header)
            if record and letters and not repeated:
                start = np.count_nonzero(np.frombuffer(text, np.uint8)[body:first] > ord(" "))
                yield Locus(region.name, os.fsdecode(record), int(start), letters)

    def check_region(self, region: Region, answer: bytes) -> None:
        if answer != region.read(self.folder):
            raise Failure(f"wrong bytes in {region.name} from byte {region.offset}")

    def check_copy(self, folder: Path) -> None:
        if sizes_below(folder) != self.sizes:
            raise Failure(f"{folder} doesn't list the names and sizes of {self.folder}")
        filecmp.clear_cache()
        for name in self.names:
            if not filecmp.cmp(self.folder / name, folder / name, shallow=False):
                raise Failure(f"wrong bytes in {folder / name}")


def sizes_below(folder: Path) -> dict[str, int]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return dict(sorted((str(path.relative_to(folder)), path.stat().st_size) for path in files))
