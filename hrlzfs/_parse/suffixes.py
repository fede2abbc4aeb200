"""Sorting and comparing the suffixes of plain text, for the greedy parse and LZ77."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Ints32, offsets
from hrlzfs._kernels.bits import load_word, trailing_zeros
from hrlzfs._kernels.kernel import inline

# 32 bits wide below 2^31 symbols, and 64 from there.
Positions = Ints32 | Ints


class Joined(NamedTuple):
    """Strings back to back, so that one kernel call can go through many."""

    text: Bytes
    bounds: Ints

    @property
    def size(self) -> int:
        return len(self.bounds) - 1

    def string(self, index: int) -> Bytes:
        return self.text[self.bounds[index] : self.bounds[index + 1]]

    def first(self, count: int) -> "Joined":
        return Joined(self.text[: self.bounds[count]], self.bounds[: count + 1])


def join(strings: Sequence[Bytes]) -> Joined:
    parts = list(strings)
    text = np.concatenate([np.empty(0, np.uint8), *parts])
    return Joined(text, offsets([len(part) for part in parts]))


def suffix_array(text: Bytes) -> Positions:
    from pydivsufsort import divsufsort, dll

    if not len(text):
        return np.empty(0, np.int32)
    # OpenMP's threads gain nothing beside ours, and would hang a child forked afterwards.
    # The setting holds for the calling thread only.
    for library in (dll.libdivsufsort, dll.libdivsufsort64):
        if hasattr(library, "omp_set_num_threads"):
            library.omp_set_num_threads(1)
    return divsufsort(np.require(text, requirements=["C", "W"]))


@inline
def common_prefix(
    first: Bytes, first_start: int, second: Bytes, second_start: int, known: int, limit: int
) -> int:
    """How many symbols agree, up to `limit`, given that the first `known` do."""
    while known + 8 <= limit:
        difference = load_word(first, first_start + known) ^ load_word(second, second_start + known)
        if difference:
            return known + (trailing_zeros(difference) >> 3)
        known += 8
    while known < limit and first[first_start + known] == second[second_start + known]:
        known += 1
    return known
