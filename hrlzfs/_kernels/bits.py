"""Operations on 64-bit words, for kernels only.

Kernels keep every word signed, because numba turns a mix of signed and unsigned into a float.
Sums and products wrap around.
"""

from typing import Any

from hrlzfs._kernels.arrays import Bytes, Ints
from hrlzfs._kernels.kernel import inline, instruction

# The lowest and the highest bit of every byte.
ONES = 0x0101010101010101
HIGH_BITS = ONES * 0x80 - (1 << 64)

_MULTIPLIER = 0x1E3779B97F4A7C15
_SECOND_MULTIPLIER = 0x3F58476D1CE4E5B9


@instruction
def widen(value: Any) -> Any:
    """An array's item as a signed word. numba's int() would leave it unsigned."""


@instruction
def unsigned(index: int) -> Any:
    """For an index on a hot path: numba then leaves out its test for a negative one."""


@instruction
def trailing_zeros(word: int) -> Any:
    """64 for zero."""


@instruction
def leading_zeros(word: int) -> Any:
    """64 for zero."""


@instruction
def count_ones(word: int) -> Any:
    """The number of set bits."""


@instruction
def swap_bytes(word: int) -> Any:
    """The word with its eight bytes in reverse order."""


@instruction
def shift_right(word: int, bits: int) -> Any:
    """Shift by 0 to 63 bits, filling with zeros."""


@instruction
def load_word(array: Bytes, index: int) -> Any:
    """Bytes [index, index + 8), little-endian."""


@instruction
def store_word(array: Bytes, index: int, word: int) -> Any:
    """Overwrite bytes [index, index + 8), little-endian."""


@instruction
def prefetch(array: Any, index: int) -> Any:
    """Start fetching an item into the processor's cache. Any index is safe."""


@instruction
def fetch_and_add(array: Ints, index: int, amount: int) -> Any:
    """Add to an item in one step that no other thread can split. Returns what it was."""


@instruction
def store_release(array: Ints, index: int, value: int) -> Any:
    """A thread that gets this value from `load_acquire` also sees all that was written before."""


@instruction
def load_acquire(array: Ints, index: int) -> Any:
    """An item that other threads may be writing."""


@instruction
def address_of(array: Any, index: int) -> Any:
    """For `call_c`."""


@instruction
def call_c(function: int, first: int, second: int, third: int, fourth: int, fifth: int) -> Any:
    """Call the C function at an address, which takes up to five integers and addresses."""


@inline
def bit_length(value: int) -> int:
    return 64 - leading_zeros(value)


@inline
def scramble(word: int) -> int:
    """A hash in which every bit depends on the whole word."""
    word = (word ^ shift_right(word, 31)) * _MULTIPLIER
    word = (word ^ shift_right(word, 29)) * _SECOND_MULTIPLIER
    return word ^ shift_right(word, 32)


@inline
def zigzag(value: int) -> int:
    """Map 0, -1, 1, -2... to 0, 1, 2, 3..."""
    return (value << 1) ^ (value >> 63)


@inline
def unzigzag(value: int) -> int:
    return (value >> 1) ^ -(value & 1)


@inline
def copy_bytes(target: Bytes, to: int, source: Bytes, start: int, count: int) -> None:
    # Slicing first lets LLVM see that no index is negative, and so vectorise.
    into, out_of = target[to : to + count], source[start : start + count]
    for index in range(count):
        into[index] = out_of[index]


@inline
def last_at_most(values: Any, first: int, stop: int, value: int) -> int:
    """The last index in [first, stop) of sorted `values` that is <= value, else `first`."""
    count = stop - first
    while count > 1:
        half = count >> 1
        first += half if values[unsigned(first + half)] <= value else 0
        count -= half
    return first
