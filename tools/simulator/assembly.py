"""Writes evolved windows as the FASTA files that a sequencing project would deliver."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.random import Generator

from hrlzfs._kernels.arrays import Bytes
from tools.simulator.ancestor import Window
from tools.simulator.kinds import Kind
from tools.simulator.letters import LOWER_CASE, pick, random_bases, reverse_complement

_NEWLINE = ord("\n")


class Assembly:
    """One genome's file, which grows by a window at a time."""

    def __init__(self, path: Path, kind: Kind) -> None:
        self._path = path
        self._kind = kind
        self._column = 0
        self._contigs = 0

    def append(self, rng: Generator, window: Window, hard_places: list[int]) -> None:
        """`hard_places` are where most assemblies of this window break."""
        letters, kind = window.letters, self._kind
        for stretch in pick(rng, len(letters), kind.novelty):
            letters[stretch] = random_bases(rng, stretch.stop - stretch.start)
        for stretch in pick(rng, len(letters), kind.remasking):
            letters[stretch] ^= LOWER_CASE
        for stretch in pick(rng, len(letters), kind.dropouts):
            letters[stretch] = ord("N")
        with self._path.open("ab", buffering=1 << 16) as file:
            if kind.contig_length:
                file.writelines(self._draft(rng, letters, hard_places))
                return
            if window.first:
                file.write(f">{self._path.stem}#{window.chromosome} simulated\n".encode())
            file.writelines(self._lines(letters, window.last))

    def _draft(
        self, rng: Generator, letters: Bytes, hard_places: list[int]
    ) -> Iterator[bytes | memoryview]:
        """Contigs on either strand, longest first, under an assembler's headers."""
        count = len(hard_places)
        usual = np.array(hard_places, np.int64) + rng.integers(-100, 100, count)
        breaks = np.where(
            rng.random(count) < 0.7, usual, rng.integers(len(letters) + 1, size=count)
        )
        contigs = np.split(letters, np.sort(breaks.clip(0, len(letters))))
        depth = rng.uniform(20, 120)
        for contig in sorted(filter(len, contigs), key=len, reverse=True):
            self._contigs += 1
            coverage = depth * rng.lognormal(0, 0.1)
            yield f">NODE_{self._contigs}_length_{len(contig)}_cov_{coverage:.6f}\n".encode()
            yield from self._lines(reverse_complement(contig) if rng.random() < 0.5 else contig)

    def _lines(self, letters: Bytes, last: bool = True) -> Iterator[bytes | memoryview]:
        """Continue the current record; `last` ends it."""
        width = self._kind.line_width
        if width and self._column + len(letters) >= width:
            head = width - self._column
            count = (len(letters) - head) // width
            lines = np.full((count, width + 1), _NEWLINE, np.uint8)
            lines[:, :width] = letters[head : head + count * width].reshape(count, width)
            yield letters[:head].tobytes() + b"\n"
            yield lines.ravel().data
            letters, self._column = letters[head + count * width :], 0
        yield np.ascontiguousarray(letters).data
        self._column += len(letters)
        if last and self._column:
            yield b"\n"
            self._column = 0
