"""Sorts and compares the suffixes of a string, for the greedy parse and LZ77."""

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Ints32
from hrlzfs._kernels.bits import load_word, trailing_zeros
from hrlzfs._kernels.kernel import inline

# Positions in a string are 32 bits wide if it has under 2^31 symbols, and 64 otherwise. A kernel
# that takes them is compiled for both.
Positions = Ints32 | Ints


def suffix_array(text: Bytes) -> Positions:
    """Return the starts of the text's suffixes in sorted order, which libdivsufsort finds."""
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
    """Count the symbols, up to `limit`, that agree from two starts. The first `known` do agree."""
    while known + 8 <= limit:
        difference = load_word(first, first_start + known) ^ load_word(second, second_start + known)
        if difference:
            return known + (trailing_zeros(difference) >> 3)
        known += 8
    while known < limit and first[first_start + known] == second[second_start + known]:
        known += 1
    return known
