"""Nodes as the paper sees them: strings of letters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW, Bases
from hrlzfs._fasta.render import spell
from hrlzfs._kernels.arrays import Bytes, Ints, Table, new_packed, offsets
from hrlzfs._kernels.kernel import kernel
from hrlzfs._kernels.packed import START, STOP, VALUE, first_ending_after, xor_copies
from hrlzfs._kernels.vectors import VECTOR_BYTES


class StringCollection(NamedTuple):
    """Strings back to back, so that one kernel call can go through many."""

    text: Bytes
    bounds: Ints

    @property
    def size(self) -> int:
        return len(self.bounds) - 1

    def string(self, index: int) -> Bytes:
        return self.text[self.bounds[index] : self.bounds[index + 1]]

    def first(self, count: int) -> "StringCollection":
        return StringCollection(self.text[: self.bounds[count]], self.bounds[: count + 1])


def concatenate_strings(strings: Sequence[Bytes]) -> StringCollection:
    parts = list(strings)
    text = np.concatenate([np.empty(0, np.uint8), *parts])
    return StringCollection(text, offsets([len(part) for part in parts]))


def node_letters(bases: Bases, start: int, stop: int, alphabet: int) -> Bytes:
    count = stop - start
    packed = new_packed(count)
    xor_copies(packed, bases.packed, np.array([[0, count, 2 * start]]))
    if alphabet == RAW:
        return packed.view(np.uint8)[: count // BASES_PER_RAW_LETTER]
    letters = np.empty(count + VECTOR_BYTES, np.uint8)
    spell(packed, packed, letters, count, alphabet, 0)
    letters = letters[:count]
    _paint(bases.rare, bases.lower, start, letters)
    return letters


@kernel
def _paint(rare: Table, lower: Table, start: int, letters: Bytes) -> None:
    """Write the runs over the letters of a node that starts at `start`."""
    for run in rare[first_ending_after(rare, start) :]:
        if run[START] >= start + len(letters):
            break
        letters[run[START] - start : run[STOP] - start] = run[VALUE]
    for run in lower[first_ending_after(lower, start) :]:
        if run[START] >= start + len(letters):
            break
        own = letters[run[START] - start : run[STOP] - start]
        for index in range(len(own)):
            own[index] |= 0x20 if 65 <= own[index] <= 90 else 0
