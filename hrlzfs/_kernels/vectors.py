"""Operations on 32 bytes at once, for kernels only. All 32 must lie in the array's memory."""

from typing import Any

from hrlzfs._kernels.arrays import Bytes, Packed
from hrlzfs._kernels.kernel import instruction

VECTOR_BYTES = 32
VECTOR_BASES = 4 * VECTOR_BYTES
ALL_BYTES = (1 << VECTOR_BYTES) - 1


@instruction
def copy_vector(target: Bytes, to: int, source: Bytes, start: int) -> Any:
    """Reads all before it writes any."""


@instruction
def bytes_between(array: Bytes, index: int, lowest: int, highest: int) -> Any:
    """A bit for each byte, set if it is from `lowest` to `highest`."""


@instruction
def bytes_among(array: Bytes, index: int, symbols: int) -> Any:
    """A bit for each byte, set if it is one of the low four bytes of `symbols`."""


@instruction
def pack_vector(letters: Bytes, index: int) -> Any:
    """A word of bases, with 0 to 3 for A, C, G, and T or U, in either case."""


@instruction
def spell_vector(out: Bytes, index: int, word: int, symbols: int, lower: int) -> Any:
    """Write for each base of the word the byte of `symbols` that it numbers.

    It is in lower case if the base's low bit is set in `lower`.
    """


@instruction
def compare_bases(text: Packed, position: int, source: int) -> Any:
    """A bit for each four of the 128 bases from `position`, set unless `source` has the same."""


@instruction
def compare_reversed_bases(text: Packed, position: int, source: int) -> Any:
    """The same against the reverse complement of the 128 bases from `source`."""
