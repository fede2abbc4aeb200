"""The genome at the root of the tree, in windows that evolve one after another."""

import gzip
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hrlzfs._kernels.arrays import Bytes
from tools.simulator.genes import coding_bases
from tools.simulator.kinds import Kind
from tools.simulator.letters import LOWER_CASE, pick, random_bases, substitute

# Memory is a few dozen windows, whatever the size of the collection.
WINDOW_LENGTH = 6_000_000
_REPEAT_DIVERGENCE = 0.08
_NOT_LETTERS = bytes(byte for byte in range(256) if not bytes([byte]).isalpha())


class Window(NamedTuple):
    chromosome: str
    letters: Bytes
    first: bool
    last: bool


class MobileElements:
    """The sequence that repeats and transferred genes are copied from."""

    def __init__(self, rng: Generator, kind: Kind, genome_length: int) -> None:
        # Bacteria draw on a pangenome, and eukaryotes on far fewer families of transposons.
        length = genome_length // 50 if kind.repeats.share > 0.1 else 2 * genome_length
        make = coding_bases if kind.annotated else random_bases
        self._letters = make(rng, min(length, WINDOW_LENGTH) + 1)
        if kind.soft_masked:
            self._letters |= LOWER_CASE

    def paste(self, rng: Generator, letters: Bytes, stretches: list[slice]) -> None:
        # The cube makes a few elements common and most of them rare.
        starts = (rng.random(len(stretches)) ** 3 * len(self._letters)).astype(np.int64)
        for stretch, start in zip(stretches, starts.tolist(), strict=True):
            element = self._letters[start : start + stretch.stop - stretch.start]
            letters[stretch.start : stretch.start + len(element)] = element


def random_ancestor(
    rng: Generator, kind: Kind, length: int, elements: MobileElements
) -> Iterator[Window]:
    for number, size in enumerate(_even_parts(length, kind.chromosome_length), 1):
        sizes = _even_parts(size, WINDOW_LENGTH)
        for index, window_length in enumerate(sizes):
            letters = (coding_bases if kind.annotated else random_bases)(rng, window_length)
            if repeats := pick(rng, window_length, kind.repeats):
                elements.paste(rng, letters, repeats)
                substitute(rng, letters, _REPEAT_DIVERGENCE)
            for gap in pick(rng, window_length, kind.gaps):
                letters[gap] = ord("N")
            yield Window(f"chr{number}", letters, index == 0, index == len(sizes) - 1)


def given_ancestor(path: Path) -> Iterator[Window]:
    """The records of a plain or gzipped FASTA file."""
    with path.open("rb") as file:
        opener = gzip.open if file.read(2) == b"\x1f\x8b" else open
    name, pending, first, found = None, bytearray(), True, False
    with opener(path, "rb") as file:
        while True:
            line = file.readline(WINDOW_LENGTH)
            if not line or line.startswith(b">"):
                if name is not None and pending:
                    found = True
                    yield Window(name, np.frombuffer(pending, np.uint8), first, True)
                if not line:
                    break
                words = line[1:].decode("latin-1").split()
                name, pending, first = words[0] if words else "unnamed", bytearray(), True
            elif name is not None and (letters := line.translate(None, _NOT_LETTERS)):
                if len(pending) >= WINDOW_LENGTH:
                    yield Window(name, np.frombuffer(pending, np.uint8), first, False)
                    pending, first = bytearray(), False
                pending += letters
    if not found:
        raise ValueError(f"{path}: holds no FASTA sequence")


def _even_parts(total: int, longest: int) -> list[int]:
    count = -(-total // longest)
    return [(total + index) // count for index in range(count)]
