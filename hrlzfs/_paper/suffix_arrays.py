"""Sorting and comparing the suffixes of plain text, for the greedy parse and LZ77."""

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Ints32
from hrlzfs._kernels.bits import load_word, trailing_zeros
from hrlzfs._kernels.kernel import inline

# 32 bits wide below 2^31 symbols, and 64 from there.
Positions = Ints32 | Ints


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
