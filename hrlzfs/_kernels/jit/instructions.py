"""The instructions that `bits.py` and `vectors.py` declare, written in plain numba.

Each function has the name of an instruction, and gives the same result as that instruction's LLVM
code in `aot`. The declarations say what the instructions do.

numba turns a mix of signed and unsigned integers into a float, and assumes that signed arithmetic
doesn't overflow. So arguments are converted first, and whatever may overflow is done unsigned.
"""

import ctypes
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

# Plain numba has no atomic operations. A kernel that uses one of these instructions keeps the GIL,
# so that no other such kernel runs at the same time, and ordinary loads and stores are enough.
NEED_THE_GIL = frozenset({"fetch_and_add", "store_release", "load_acquire"})
# Code that calls back into the interpreter may hold addresses, which numba refuses to cache.
PREVENT_CACHING = frozenset({"call_c"})

_VECTOR_BYTES = 32
_EVERY_OTHER_BIT = np.uint64(0x5555555555555555)
_EVERY_OTHER_PAIR = np.uint64(0x3333333333333333)
_EVERY_OTHER_NIBBLE = np.uint64(0x0F0F0F0F0F0F0F0F)
_LOW_BIT_OF_EACH_BYTE = np.uint64(0x0101010101010101)
_CFunction = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 5)

# Lets the functions here call each other.
_shared = register_jitable(forceinline=True)


def widen(value: Any) -> Any:
    return np.int64(value)


@_shared
def unsigned(index: Any) -> Any:
    return np.uint64(np.int64(index))


def trailing_zeros(word: Any) -> Any:
    bits = unsigned(word)
    return count_ones(~bits & (bits - np.uint64(1)))


def leading_zeros(word: Any) -> Any:
    bits = unsigned(word)
    # Set every bit below the highest set bit.
    bits |= bits >> 1
    bits |= bits >> 2
    bits |= bits >> 4
    bits |= bits >> 8
    bits |= bits >> 16
    bits |= bits >> 32
    return count_ones(~bits)


@_shared
def count_ones(word: Any) -> Any:
    bits = unsigned(word)
    # Count in each pair of bits, then in each nibble and each byte, and then add up the bytes.
    bits -= (bits >> 1) & _EVERY_OTHER_BIT
    bits = (bits & _EVERY_OTHER_PAIR) + ((bits >> 2) & _EVERY_OTHER_PAIR)
    bits = (bits + (bits >> 4)) & _EVERY_OTHER_NIBBLE
    return np.int64((bits * _LOW_BIT_OF_EACH_BYTE) >> 56)


@_shared
def swap_bytes(word: Any) -> Any:
    swapped = 0
    for byte in range(8):
        swapped = (swapped << 8) | _byte_of(word, byte)
    return swapped


@_shared
def shift_right(word: Any, bits: Any) -> Any:
    return np.int64(unsigned(word) >> unsigned(bits))


@_shared
def load_word(array: Any, index: Any) -> Any:
    word = 0
    for byte in range(8):
        word |= _item(array, index, byte) << (8 * byte)
    return word


@_shared
def store_word(array: Any, index: Any, word: Any) -> None:
    for byte in range(8):
        array[unsigned(np.int64(index) + byte)] = _byte_of(word, byte)


def prefetch(array: Any, index: Any) -> None:
    """Prefetching changes only the speed, so nothing is done."""


def fetch_and_add(array: Any, index: Any, amount: Any) -> Any:
    before = _item(array, index, 0)
    array[unsigned(index)] = before + np.int64(amount)
    return before


def store_release(array: Any, index: Any, value: Any) -> None:
    array[unsigned(index)] = np.int64(value)


def load_acquire(array: Any, index: Any) -> Any:
    return _item(array, index, 0)


def address_of(array: Any, index: Any) -> Any:
    return np.int64(array.ctypes.data) + np.int64(index) * array.itemsize


def call_c(function: Any, first: Any, second: Any, third: Any, fourth: Any, fifth: Any) -> Any:
    # Compiled code can't turn an address into a function, so the interpreter makes the call.
    with numba.objmode(result="int64"):
        result = _call_through_ctypes(function, first, second, third, fourth, fifth)
    return result


def _call_through_ctypes(function: int, *arguments: int) -> int:
    return _CFunction(function)(*arguments)


def copy_vector(destination: Any, to: Any, source: Any, start: Any) -> None:
    to, start = np.int64(to), np.int64(start)
    words = (
        load_word(source, start),
        load_word(source, start + 8),
        load_word(source, start + 16),
        load_word(source, start + 24),
    )
    for number in range(4):
        store_word(destination, to + 8 * number, words[number])


def bytes_between(array: Any, index: Any, lowest: Any, highest: Any) -> Any:
    width = (np.int64(highest) - np.int64(lowest)) & 0xFF
    mask = np.int64(0)
    for byte in range(_VECTOR_BYTES):
        above_lowest = (_item(array, index, byte) - np.int64(lowest)) & 0xFF
        mask |= np.int64(above_lowest <= width) << byte
    return mask


def bytes_among(array: Any, index: Any, symbols: Any) -> Any:
    mask = np.int64(0)
    for byte in range(_VECTOR_BYTES):
        for symbol in range(4):
            mask |= np.int64(_item(array, index, byte) == _byte_of(symbols, symbol)) << byte
    return mask


def pack_vector(letters: Any, index: Any) -> Any:
    word = 0
    for base in range(_VECTOR_BYTES):
        letter = _item(letters, index, base)
        # Bits 1 and 2 of a letter, each XORed with the next higher bit, are its code.
        word |= (((letter >> 1) ^ (letter >> 2)) & 3) << (2 * base)
    return word


def spell_vector(out: Any, index: Any, word: Any, symbols: Any, lower: Any) -> None:
    for base in range(_VECTOR_BYTES):
        letter = _byte_of(symbols, (np.int64(word) >> (2 * base)) & 3)
        is_lower = (np.int64(lower) >> (2 * base)) & 1
        out[unsigned(np.int64(index) + base)] = letter | (is_lower << 5)


def compare_bases(bases: Any, position: Any, source: Any) -> Any:
    mask = 0
    for number in range(4):
        difference = _word_at(bases, position, number) ^ _word_at(bases, source, number)
        mask |= _nonzero_bytes(difference) << (8 * number)
    return mask


def compare_reversed_bases(bases: Any, position: Any, source: Any) -> Any:
    mask = 0
    for number in range(4):
        # Complement and reverse the bytes, then the nibbles of each byte and the bases of each.
        other = unsigned(swap_bytes(~_word_at(bases, source, 3 - number)))
        other = ((other >> 4) & _EVERY_OTHER_NIBBLE) | ((other & _EVERY_OTHER_NIBBLE) << 4)
        other = ((other >> 2) & _EVERY_OTHER_PAIR) | ((other & _EVERY_OTHER_PAIR) << 2)
        mask |= _nonzero_bytes(_word_at(bases, position, number) ^ np.int64(other)) << (8 * number)
    return mask


@_shared
def _item(array: Any, index: Any, offset: Any) -> Any:
    """`array[index + offset]` as an int64. A negative index doesn't count from the end."""
    return np.int64(array[unsigned(np.int64(index) + offset)])


@_shared
def _byte_of(word: Any, byte: Any) -> Any:
    return (np.int64(word) >> (8 * byte)) & 0xFF


@_shared
def _word_at(bases: Any, position: Any, words_later: Any) -> Any:
    """The 32 packed bases from `position + 32 * words_later`."""
    index, shift = (np.int64(position) >> 5) + words_later, (np.int64(position) & 31) * 2
    low, high = _item(bases, index, 0), _item(bases, index, 1)
    return shift_right(low, shift) | ((high << 1) << (63 - shift))


@_shared
def _nonzero_bytes(word: Any) -> Any:
    """A bit for each of a word's eight bytes, set if that byte isn't zero."""
    mask = np.int64(0)
    if word:
        for byte in range(8):
            mask |= np.int64(_byte_of(word, byte) != 0) << byte
    return mask
