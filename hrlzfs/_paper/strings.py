"""Genomes as the paper sees them: strings with one byte for each letter.

The rest of hrlzfs packs bases at two bits each, and keeps lower case and rare letters such as N
apart as runs. In a string, those are simply different symbols.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW, Bases
from hrlzfs._fasta.render import spell
from hrlzfs._kernels.arrays import Bytes, Ints, Table, new_packed, offsets
from hrlzfs._kernels.kernel import kernel
from hrlzfs._kernels.packed import START, STOP, VALUE, first_ending_after, xor_copies
from hrlzfs._kernels.vectors import VECTOR_BYTES

_A = ord("A")
_Z = ord("Z")
_LOWER_CASE_BIT = 0x20


class StringCollection(NamedTuple):
    """Strings that lie end to end, so that one kernel call can go through many."""

    text: Bytes
    # String i is text[bounds[i] : bounds[i + 1]].
    bounds: Ints

    @property
    def size(self) -> int:
        """The number of strings."""
        return len(self.bounds) - 1

    def string(self, index: int) -> Bytes:
        return self.text[self.bounds[index] : self.bounds[index + 1]]

    def first(self, count: int) -> "StringCollection":
        """The collection of only the first `count` strings."""
        return StringCollection(self.text[: self.bounds[count]], self.bounds[: count + 1])


def concatenate_strings(strings: Sequence[Bytes]) -> StringCollection:
    text = np.concatenate([np.empty(0, np.uint8), *strings])
    return StringCollection(text, offsets([len(string) for string in strings]))


def node_letters(bases: Bases, start: int, stop: int, alphabet: int) -> Bytes:
    """Spell the bases [start, stop) as letters, with their rare letters and their case.

    No run of either may cross an end of the range, and none crosses a node's.
    """
    count = stop - start
    packed = new_packed(count)
    # A single copy moves the range to position 0.
    xor_copies(packed, bases.packed, np.array([[0, count, 2 * start]]))
    if alphabet == RAW:
        return packed.view(np.uint8)[: count // BASES_PER_RAW_LETTER]
    letters = np.empty(count + VECTOR_BYTES, np.uint8)
    spell(packed, packed, letters, count, alphabet, 0)
    letters = letters[:count]
    _apply_runs(bases.rare, bases.lower, start, letters)
    return letters


@kernel
def _apply_runs(rare: Table, lower: Table, start: int, letters: Bytes) -> None:
    """Write runs of rare letters and of lower case over the letters that begin at `start`."""
    for run in rare[first_ending_after(rare, start) :]:
        if run[START] >= start + len(letters):
            break
        letters[run[START] - start : run[STOP] - start] = run[VALUE]
    for run in lower[first_ending_after(lower, start) :]:
        if run[START] >= start + len(letters):
            break
        in_run = letters[run[START] - start : run[STOP] - start]
        for index in range(len(in_run)):
            in_run[index] |= _LOWER_CASE_BIT if _A <= in_run[index] <= _Z else 0
