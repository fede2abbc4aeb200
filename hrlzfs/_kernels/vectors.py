"""SIMD operations on 32 bytes at once, which only compiled code can call.

All 32 bytes from the index must lie in the array's memory. Where the result is a mask, its lowest
bit stands for the first byte.
"""

from typing import Any

from hrlzfs._kernels.arrays import Bytes, Packed
from hrlzfs._kernels.kernel import instruction

VECTOR_BYTES = 32
VECTOR_BASES = 4 * VECTOR_BYTES
# The result of `bytes_between` or `bytes_among` when all 32 bytes pass.
ALL_BYTES = (1 << VECTOR_BYTES) - 1


@instruction
def copy_vector(destination: Bytes, to: int, source: Bytes, start: int) -> Any:
    """Copy 32 bytes from source[start:] to destination[to:]. The two ranges may overlap."""


@instruction
def bytes_between(array: Bytes, index: int, lowest: int, highest: int) -> Any:
    """A mask with a bit for each byte, set if it is from `lowest` to `highest` inclusive."""


@instruction
def bytes_among(array: Bytes, index: int, symbols: int) -> Any:
    """A mask with a bit for each byte, set if it equals one of the low four bytes of `symbols`."""


@instruction
def pack_vector(letters: Bytes, index: int) -> Any:
    """Pack 32 letters into a word of bases: 0 to 3 for A, C, G, and T or U, in either case."""


@instruction
def spell_vector(out: Bytes, index: int, word: int, symbols: int, lower: int) -> Any:
    """Write a word of 32 packed bases as letters.

    The low four bytes of `symbols` are the letters for the bases 0 to 3. `lower` has two bits for
    each base, as `word` does, and the letter is in lower case if the lower of those is set.
    """


@instruction
def compare_bases(bases: Packed, position: int, source: int) -> Any:
    """Compare the 128 bases from `position` with the 128 from `source`.

    Returns a mask with a bit for each four bases, set if any of the four differs.
    """


@instruction
def compare_reversed_bases(bases: Packed, position: int, source: int) -> Any:
    """Compare the 128 bases from `position` with the reverse complement of the 128 from `source`.

    Returns a mask with a bit for each four bases from `position`, set if any of the four differs.
    """
