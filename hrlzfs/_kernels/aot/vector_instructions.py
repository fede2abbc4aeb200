"""LLVM code for the instructions that `hrlzfs._kernels.vectors` declares.

The code uses LLVM's generic vectors and names no processor's instructions, so LLVM picks the best
that each target has.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hrlzfs._kernels.targets import BOUNDS_CHECKED
from hrlzfs._kernels.vectors import VECTOR_BYTES

_BYTE = ir.IntType(8)
_WORD = ir.IntType(64)
_BYTES = ir.VectorType(_BYTE, VECTOR_BYTES)
_WORDS = ir.VectorType(_WORD, VECTOR_BYTES // 8)
# For each byte of a shuffle's result, the index of the byte that it is taken from.
_SHUFFLE = ir.VectorType(ir.IntType(32), VECTOR_BYTES)
_INT = types.int64


def item_pointer(
    context: Any, builder: Any, array_type: Any, array: Any, index: Any, count: int
) -> Any:
    """A pointer to an array's item. With bounds checks, `count` items from there must exist."""
    fields = context.make_array(array_type)(context, builder, array)
    if BOUNDS_CHECKED:
        for edge in (index, builder.add(index, _WORD(count - 1))):
            cgutils.do_boundscheck(context, builder, edge, fields.nitems)
    return builder.gep(fields.data, [index])


class _Call:
    """One call of an instruction: its arguments' LLVM values, and ways to emit code for them."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.arguments = arguments
        self._context = context
        self._types = signature.args

    def load(self, argument: int) -> Any:
        """Load 32 bytes from the array that is this argument, at the index that is the next."""
        return self.builder.load(self._vector_pointer(argument), align=1)

    def store(self, argument: int, vector: Any) -> Any:
        """Store 32 bytes in the array that is this argument, at the index that is the next.

        Returns numba's value for None.
        """
        self.builder.store(vector, self._vector_pointer(argument), align=1)
        return self._context.get_dummy_value()

    def load_bases(self, position: Any) -> Any:
        """Load 128 packed bases from the first argument, as four calls of `word_at` would."""
        builder = self.builder

        def load_words(index: Any) -> Any:
            pointer = self._item_pointer(0, index, _WORDS.count)
            return builder.load(builder.bitcast(pointer, _WORDS.as_pointer()), align=8)

        first = builder.ashr(position, _WORD(5))
        low, high = load_words(first), load_words(builder.add(first, _WORD(1)))
        bits = builder.shl(builder.and_(position, _WORD(31)), _WORD(1))
        shift = builder.bitcast(self.broadcast(bits, list(range(8))), _WORDS)
        # This shifts left by 64 - shift in two steps, since a shift by 64 is undefined.
        high = builder.shl(builder.shl(high, _WORDS([1] * 4)), builder.xor(shift, _WORDS([63] * 4)))
        return builder.bitcast(builder.or_(builder.lshr(low, shift), high), _BYTES)

    def broadcast(self, word: Any, byte_indexes: list[int]) -> Any:
        """A vector of the word's bytes at these indexes, repeated to fill it."""
        word_bytes = self.builder.bitcast(word, ir.VectorType(_BYTE, 8))
        shuffle = _SHUFFLE(byte_indexes * (VECTOR_BYTES // len(byte_indexes)))
        return self.builder.shuffle_vector(word_bytes, word_bytes, shuffle)

    def bit_mask(self, booleans: Any) -> Any:
        """A word with one bit for each of a vector's 32 booleans."""
        return self.builder.zext(self.builder.bitcast(booleans, ir.IntType(VECTOR_BYTES)), _WORD)

    def _vector_pointer(self, argument: int) -> Any:
        pointer = self._item_pointer(argument, self.arguments[argument + 1], VECTOR_BYTES)
        return self.builder.bitcast(pointer, _BYTES.as_pointer())

    def _item_pointer(self, argument: int, index: Any, count: int) -> Any:
        array_type, array = self._types[argument], self.arguments[argument]
        return item_pointer(self._context, self.builder, array_type, array, index, count)


def _copy_vector(call: _Call) -> Any:
    return call.store(0, call.load(2))


def _bytes_between(call: _Call) -> Any:
    builder = call.builder
    lowest, highest = call.arguments[2:]
    # A byte below `lowest` wraps around to a large one, so one comparison tests both ends.
    above_lowest = builder.sub(call.load(0), call.broadcast(lowest, [0]))
    width = call.broadcast(builder.sub(highest, lowest), [0])
    return call.bit_mask(builder.icmp_unsigned("<=", above_lowest, width))


def _bytes_among(call: _Call) -> Any:
    builder, vector = call.builder, call.load(0)
    symbols = (call.broadcast(call.arguments[2], [index]) for index in range(4))
    matches = (builder.icmp_unsigned("==", vector, symbol) for symbol in symbols)
    return call.bit_mask(functools.reduce(builder.or_, matches))


def _pack_vector(call: _Call) -> Any:
    builder = call.builder

    def fold(vector: Any, lane_bits: int, shift: int, join: Any, mask: int) -> Any:
        """`join(lane, lane >> shift) & mask` for each lane of the vector."""
        lanes_type = ir.VectorType(ir.IntType(lane_bits), 8 * VECTOR_BYTES // lane_bits)
        lanes = builder.bitcast(vector, lanes_type)
        joined = join(lanes, builder.lshr(lanes, lanes_type([shift] * lanes_type.count)))
        return builder.and_(joined, lanes_type([mask] * lanes_type.count))

    # Bits 1 and 2 of a letter, each XORed with the next higher bit, are its code. The codes are
    # then gathered in pairs and in fours, and the low byte of each four is kept.
    codes = fold(call.load(0), lane_bits=16, shift=1, join=builder.xor, mask=0x0606)
    pairs = fold(codes, lane_bits=16, shift=6, join=builder.or_, mask=0x1E)
    fours = fold(pairs, lane_bits=32, shift=12, join=builder.or_, mask=0x1FE)
    fours = builder.lshr(fours, fours.type([1] * 8))
    return builder.bitcast(builder.trunc(fours, ir.VectorType(_BYTE, 8)), _WORD)


def _spell_vector(call: _Call) -> Any:
    builder = call.builder
    word, symbols, lower = call.arguments[2:]

    def has_bit(bases: Any, bit: int) -> Any:
        """For each of a word's 32 bases, whether its code has `bit`, which is 1 or 2."""
        own_bytes = call.broadcast(bases, [base // 4 for base in range(VECTOR_BYTES)])
        mask = _BYTES([bit, bit << 2, bit << 4, bit << 6] * 8)
        return builder.icmp_unsigned("==", builder.and_(own_bytes, mask), mask)

    has_low, has_high = has_bit(word, 1), has_bit(word, 2)
    a, c, g, t = (call.broadcast(symbols, [index]) for index in range(4))
    a_or_c, g_or_t = builder.select(has_low, c, a), builder.select(has_low, t, g)
    case = builder.select(has_bit(lower, 1), _BYTES([0x20] * VECTOR_BYTES), _BYTES(None))
    return call.store(0, builder.or_(builder.select(has_high, g_or_t, a_or_c), case))


def _compare_bases(call: _Call) -> Any:
    own, source = map(call.load_bases, call.arguments[1:])
    return call.bit_mask(call.builder.icmp_unsigned("!=", own, source))


def _compare_reversed_bases(call: _Call) -> Any:
    builder = call.builder
    own, source = map(call.load_bases, call.arguments[1:])
    # Reverse the bytes, then the halves of each byte, and then the two bases of each half.
    source = builder.shuffle_vector(source, source, _SHUFFLE(list(reversed(range(VECTOR_BYTES)))))
    for bits, low_bits in (4, 0x0F), (2, 0x33):
        shift, mask = _BYTES([bits] * VECTOR_BYTES), _BYTES([low_bits] * VECTOR_BYTES)
        moved_down = builder.and_(builder.lshr(source, shift), mask)
        source = builder.or_(moved_down, builder.shl(builder.and_(source, mask), shift))
    return call.bit_mask(builder.icmp_unsigned("!=", own, builder.not_(source)))


def _define(emit: Callable[[_Call], Any], result: Any, *arguments: Any) -> Any:
    """An intrinsic's signature and code. Every argument that isn't an array becomes an int64."""
    parameters = (given if isinstance(given, types.Array) else _INT for given in arguments)
    return result(*parameters), lambda *state: emit(_Call(*state))


# numba reads an intrinsic's parameters from its function, so they must be spelt out.
VECTOR_INSTRUCTIONS = {
    "copy_vector": intrinsic(lambda _, a, b, c, d: _define(_copy_vector, types.none, a, b, c, d)),
    "bytes_between": intrinsic(lambda _, a, b, c, d: _define(_bytes_between, _INT, a, b, c, d)),
    "bytes_among": intrinsic(lambda _, a, b, c: _define(_bytes_among, _INT, a, b, c)),
    "compare_bases": intrinsic(lambda _, a, b, c: _define(_compare_bases, _INT, a, b, c)),
    "compare_reversed_bases": intrinsic(
        lambda _, a, b, c: _define(_compare_reversed_bases, _INT, a, b, c)
    ),
    "pack_vector": intrinsic(lambda _, a, b: _define(_pack_vector, _INT, a, b)),
    "spell_vector": intrinsic(
        lambda _, a, b, c, d, e: _define(_spell_vector, types.none, a, b, c, d, e)
    ),
}
