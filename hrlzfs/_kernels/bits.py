"""Operations on 64-bit words, which only compiled code can call.

Kernels keep every word signed, because numba turns a mix of signed and unsigned into a float. Plain
numba also lets the optimiser assume that signed arithmetic never overflows, so arithmetic that is
meant to overflow uses the wrapping functions here.
"""

from typing import Any

from hrlzfs._kernels.arrays import Bytes, Ints
from hrlzfs._kernels.kernel import inline, instruction

# The lowest bit of every byte. A byte times ONES is a word that has that byte eight times.
ONES = 0x0101010101010101
# The highest bit of every byte, as a signed word.
HIGH_BITS = ONES * 0x80 - (1 << 64)

# Odd constants with well-mixed bits, for `scramble`.
_MULTIPLIER = 0x1E3779B97F4A7C15
_SECOND_MULTIPLIER = 0x3F58476D1CE4E5B9


@instruction
def widen(value: Any) -> Any:
    """Any integer or bool as a signed word. numba's int() would leave an unsigned one unsigned."""


@instruction
def unsigned(index: int) -> Any:
    """A word as unsigned.

    It is a faster index on a hot path, since numba omits its test for a negative one.
    """


@instruction
def trailing_zeros(word: int) -> Any:
    """The number of zero bits below the lowest set bit, or 64 if the word is 0."""


@instruction
def leading_zeros(word: int) -> Any:
    """The number of zero bits above the highest set bit, or 64 if the word is 0."""


@instruction
def count_ones(word: int) -> Any:
    """The number of set bits."""


@instruction
def swap_bytes(word: int) -> Any:
    """The word with its eight bytes in reverse order."""


@instruction
def shift_right(word: int, bits: int) -> Any:
    """Shift right by 0 to 63 bits, filling with zeros where `>>` would copy the sign."""


@instruction
def load_word(array: Bytes, index: int) -> Any:
    """Read bytes [index, index + 8) as a little-endian word."""


@instruction
def store_word(array: Bytes, index: int, word: int) -> Any:
    """Write a word over bytes [index, index + 8), little-endian."""


@instruction
def prefetch(array: Any, index: int) -> Any:
    """Start fetching an item into the processor's cache. Any index is safe."""


@instruction
def fetch_and_add(array: Ints, index: int, amount: int) -> Any:
    """Add to an item atomically, and return its value from before."""


@instruction
def store_release(array: Ints, index: int, value: int) -> Any:
    """Set an item that other threads may be reading.

    A thread that gets this value from `load_acquire` also sees all that was written before it.
    """


@instruction
def load_acquire(array: Ints, index: int) -> Any:
    """Read an item that other threads may be writing with `store_release` or `fetch_and_add`."""


@instruction
def address_of(array: Any, index: int) -> Any:
    """The address of an array's item, as an argument for `call_c`."""


@instruction
def call_c(function: int, first: int, second: int, third: int, fourth: int, fifth: int) -> Any:
    """Call the C function at an address, which takes up to five integers or addresses.

    Pass 0 for the arguments that it lacks. If it returns a C int, only the result's low 32 bits
    are meaningful.
    """


@inline
def wrapping_add(first: int, second: int) -> int:
    """The low 64 bits of a sum that may overflow."""
    return widen(unsigned(first) + unsigned(second))


@inline
def wrapping_subtract(first: int, second: int) -> int:
    """The low 64 bits of a difference that may overflow."""
    return widen(unsigned(first) - unsigned(second))


@inline
def wrapping_multiply(first: int, second: int) -> int:
    """The low 64 bits of a product that may overflow."""
    return widen(unsigned(first) * unsigned(second))


@inline
def bit_length(value: int) -> int:
    """The number of bits that a value of 0 or more needs, as `int.bit_length` gives it."""
    return 64 - leading_zeros(value)


@inline
def scramble(word: int) -> int:
    """A hash of a word, in which every bit depends on all the bits of the word."""
    word = wrapping_multiply(word ^ shift_right(word, 31), _MULTIPLIER)
    word = wrapping_multiply(word ^ shift_right(word, 29), _SECOND_MULTIPLIER)
    return word ^ shift_right(word, 32)


@inline
def zigzag(value: int) -> int:
    """Map 0, -1, 1, -2... to 0, 1, 2, 3..."""
    return (value << 1) ^ (value >> 63)


@inline
def unzigzag(value: int) -> int:
    """Map 0, 1, 2, 3... back to 0, -1, 1, -2..."""
    return (value >> 1) ^ -(value & 1)


@inline
def copy_bytes(destination: Bytes, to: int, source: Bytes, start: int, count: int) -> None:
    """Copy `count` bytes from source[start:] to destination[to:]."""
    # Slicing first lets LLVM see that no index is negative, and so vectorise.
    into, out_of = destination[to : to + count], source[start : start + count]
    for index in range(count):
        into[index] = out_of[index]


@inline
def last_at_most(values: Any, first: int, stop: int, value: int) -> int:
    """Binary search in sorted values[first:stop] for the last index whose item is <= `value`.

    Returns `first` if there is none.
    """
    count = stop - first
    while count > 1:
        half = count >> 1
        first += half if values[unsigned(first + half)] <= value else 0
        count -= half
    return first
