"""Evolves one window of the ancestor along a random tree."""

import math
import random
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from hrlzfs._kernels.arrays import Bytes
from tools.simulator.ancestor import MobileElements
from tools.simulator.kinds import Kind
from tools.simulator.letters import (
    DELETED,
    INSERTION_FOLLOWS,
    pick,
    random_bases,
    reverse_complement,
    substitute,
)

_RELATIVES = 12
_INDEL_EXTENSION = 0.6


class Evolution:
    def __init__(self, rng: Generator, kind: Kind, elements: MobileElements) -> None:
        self._rng = rng
        self._kind = kind
        self._elements = elements
        self._tree_seed = int(rng.integers(1 << 62))
        # A mark has no room for the inserted letters, so its position chooses them from here.
        self._insertions = [
            random_bases(rng, size).tobytes() for size in rng.geometric(1 - _INDEL_EXTENSION, 997)
        ]

    def descendants(self, ancestor: Bytes, count: int) -> Iterator[Bytes]:
        """The window in each of `count` genomes. Every call follows the same tree."""
        relatives = []
        if self._kind.recombinations.share:
            relatives = list(self._leaves(ancestor, _RELATIVES, self._rng.random(), []))
        for leaf in self._leaves(ancestor, count, self._tree_seed, relatives):
            yield self._carry_out_indels(leaf)

    def _leaves(
        self, ancestor: Bytes, count: int, tree_seed: float, relatives: list[Bytes]
    ) -> Iterator[Bytes]:
        """Walk a pure-birth tree depth first, holding only the path to the current node."""
        shape = random.Random(tree_seed)
        mean_depth = max(1.0, 2 * math.fsum(1 / size for size in range(2, count + 1)))
        pending = [(ancestor.copy(), count)]
        while pending:
            letters, leaves = pending.pop()
            if leaves == 1:
                yield letters
                continue
            left = shape.randrange(1, leaves)
            for child, size in ((letters.copy(), left), (letters, leaves - left)):
                self._mutate(child, shape.gammavariate(2, 0.5) / mean_depth, relatives)
                pending.append((child, size))

    def _mutate(self, letters: Bytes, time: float, relatives: list[Bytes]) -> None:
        rng, kind = self._rng, self._kind
        if relatives:
            loci = pick(rng, len(letters), kind.recombinations, time)
            for locus, donor in zip(
                loci, rng.integers(len(relatives), size=len(loci)), strict=True
            ):
                letters[locus] = relatives[donor][locus]
        if transfers := pick(rng, len(letters), kind.transfers, time):
            self._elements.paste(rng, letters, transfers)
        for stretch in pick(rng, len(letters), kind.inversions, time):
            letters[stretch] = reverse_complement(letters[stretch])
        substitute(rng, letters, kind.substitutions * time)
        if count := rng.poisson(kind.indels * time * len(letters)):
            places = rng.integers(len(letters), size=count)
            places = places[letters[places] > 0]
            inserts = rng.random(len(places)) < 0.5
            letters[places[inserts]] |= INSERTION_FOLLOWS
            places = places[~inserts]
            while len(places):
                letters[places] = DELETED
                places = places[rng.random(len(places)) < _INDEL_EXTENSION] + 1
                places = places[places < len(letters)]

    def _carry_out_indels(self, letters: Bytes) -> Bytes:
        marked = np.flatnonzero(letters.view(np.int8) <= DELETED)
        marks = letters[marked]
        letters[marked] = marks & ~np.uint8(INSERTION_FOLLOWS)
        view, pieces, start = letters.data, list[memoryview | bytes](), 0
        for place, mark in zip(marked.tolist(), marks.tolist(), strict=True):
            if mark == DELETED:
                pieces.append(view[start:place])
            else:
                pieces += view[start : place + 1], self._insertions[place % len(self._insertions)]
            start = place + 1
        return np.frombuffer(bytearray().join([*pieces, view[start:]]), np.uint8)
