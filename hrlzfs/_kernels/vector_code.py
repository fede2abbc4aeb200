"""LLVM code for the instructions that `hrlzfs._kernels.vectors` declares.

It names no processor's instructions, so LLVM picks the best that each target has.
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

_BYTE, _INDEX, _WORD = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_BYTES = ir.VectorType(_BYTE, VECTOR_BYTES)
_WORDS = ir.VectorType(_WORD, VECTOR_BYTES // 8)
_INT = types.int64


def pointer(context: Any, builder: Any, kind: Any, value: Any, index: Any, size: int) -> Any:
    """The address of `size` items of an array."""
    array = context.make_array(kind)(context, builder, value)
    if BOUNDS_CHECKED:
        for edge in (index, builder.add(index, _WORD(size - 1))):
            cgutils.do_boundscheck(context, builder, edge, array.nitems)
    return builder.gep(array.data, [index])


class _Code:
    """Writes one use of an instruction, in which an index follows each array."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder, self.values = builder, values
        self._context, self._kinds = context, signature.args

    def load(self, argument: int) -> Any:
        return self.builder.load(self._address(argument), align=1)

    def store(self, argument: int, vector: Any) -> Any:
        self.builder.store(vector, self._address(argument), align=1)
        return self._context.get_dummy_value()

    def bases(self, position: Any) -> Any:
        """From the first argument, as `packed.window` would give them four times."""
        builder = self.builder
        first = builder.ashr(position, _WORD(5))
        places = (
            pointer(self._context, builder, self._kinds[0], self.values[0], index, _WORDS.count)
            for index in (first, builder.add(first, _WORD(1)))
        )
        low, high = (builder.load(builder.bitcast(p, _WORDS.as_pointer()), align=8) for p in places)
        bits = builder.shl(builder.and_(position, _WORD(31)), _WORD(1))
        shift = builder.bitcast(self.spread(bits, list(range(8))), _WORDS)
        high = builder.shl(builder.shl(high, _WORDS([1] * 4)), builder.xor(shift, _WORDS([63] * 4)))
        return builder.bitcast(builder.or_(builder.lshr(low, shift), high), _BYTES)

    def spread(self, word: Any, places: list[int]) -> Any:
        """A vector of the word's bytes at these places, repeated to fill it."""
        eight = self.builder.bitcast(word, ir.VectorType(_BYTE, 8))
        chosen = ir.VectorType(_INDEX, VECTOR_BYTES)(places * (VECTOR_BYTES // len(places)))
        return self.builder.shuffle_vector(eight, eight, chosen)

    def bits(self, truths: Any) -> Any:
        return self.builder.zext(self.builder.bitcast(truths, ir.IntType(VECTOR_BYTES)), _WORD)

    def _address(self, argument: int) -> Any:
        array, index = self.values[argument : argument + 2]
        where = self._kinds[argument], array, index, VECTOR_BYTES
        address = pointer(self._context, self.builder, *where)
        return self.builder.bitcast(address, _BYTES.as_pointer())


def _copy(code: _Code) -> Any:
    return code.store(0, code.load(2))


def _between(code: _Code) -> Any:
    builder, (lowest, highest) = code.builder, code.values[2:]
    above = builder.sub(code.load(0), code.spread(lowest, [0]))
    width = code.spread(builder.sub(highest, lowest), [0])
    return code.bits(builder.icmp_unsigned("<=", above, width))


def _among(code: _Code) -> Any:
    builder, vector = code.builder, code.load(0)
    symbols = (code.spread(code.values[2], [place]) for place in range(4))
    matches = (builder.icmp_unsigned("==", vector, symbol) for symbol in symbols)
    return code.bits(functools.reduce(builder.or_, matches))


def _pack(code: _Code) -> Any:
    builder = code.builder

    def folded(vector: Any, bits: int, shift: int, join: Any, mask: int) -> Any:
        kind = ir.VectorType(ir.IntType(bits), 8 * VECTOR_BYTES // bits)
        lanes = builder.bitcast(vector, kind)
        joined = join(lanes, builder.lshr(lanes, kind([shift] * kind.count)))
        return builder.and_(joined, kind([mask] * kind.count))

    # Bits 1 and 2 of a letter, each XORed with the next, are its code.
    codes = folded(code.load(0), 16, 1, builder.xor, 0x0606)
    pairs = folded(codes, 16, 6, builder.or_, 0x1E)
    quads = folded(pairs, 32, 12, builder.or_, 0x1FE)
    quads = builder.lshr(quads, quads.type([1] * 8))
    return builder.bitcast(builder.trunc(quads, ir.VectorType(_BYTE, 8)), _WORD)


def _spell(code: _Code) -> Any:
    builder, (word, symbols, lower) = code.builder, code.values[2:]

    def has(bases: Any, bit: int) -> Any:
        quads = code.spread(bases, [place // 4 for place in range(VECTOR_BYTES)])
        mask = _BYTES([bit, bit << 2, bit << 4, bit << 6] * 8)
        return builder.icmp_unsigned("==", builder.and_(quads, mask), mask)

    low, high = has(word, 1), has(word, 2)
    first, second, third, fourth = (code.spread(symbols, [place]) for place in range(4))
    below, above = builder.select(low, second, first), builder.select(low, fourth, third)
    case = builder.select(has(lower, 1), _BYTES([0x20] * VECTOR_BYTES), _BYTES(None))
    return code.store(0, builder.or_(builder.select(high, above, below), case))


def _unlike(code: _Code) -> Any:
    return code.bits(code.builder.icmp_unsigned("!=", *map(code.bases, code.values[1:])))


def _unlike_reversed(code: _Code) -> Any:
    builder = code.builder
    own, source = map(code.bases, code.values[1:])
    backwards = ir.VectorType(_INDEX, VECTOR_BYTES)(list(reversed(range(VECTOR_BYTES))))
    source = builder.shuffle_vector(source, source, backwards)
    for bits, low in (4, 0x0F), (2, 0x33):
        shift, mask = _BYTES([bits] * VECTOR_BYTES), _BYTES([low] * VECTOR_BYTES)
        down = builder.and_(builder.lshr(source, shift), mask)
        source = builder.or_(down, builder.shl(builder.and_(source, mask), shift))
    return code.bits(builder.icmp_unsigned("!=", own, builder.not_(source)))


def _typed(write: Callable[[_Code], Any], result: Any, *arguments: Any) -> Any:
    kinds = (kind if isinstance(kind, types.Array) else _INT for kind in arguments)
    return result(*kinds), lambda *emitting: write(_Code(*emitting))


# numba wants each one's parameters spelt out.
VECTOR_INSTRUCTIONS = {
    "copy_vector": intrinsic(lambda _, a, b, c, d: _typed(_copy, types.none, a, b, c, d)),
    "bytes_between": intrinsic(lambda _, a, b, c, d: _typed(_between, _INT, a, b, c, d)),
    "bytes_among": intrinsic(lambda _, a, b, c: _typed(_among, _INT, a, b, c)),
    "compare_bases": intrinsic(lambda _, a, b, c: _typed(_unlike, _INT, a, b, c)),
    "compare_reversed_bases": intrinsic(lambda _, a, b, c: _typed(_unlike_reversed, _INT, a, b, c)),
    "pack_vector": intrinsic(lambda _, a, b: _typed(_pack, _INT, a, b)),
    "spell_vector": intrinsic(lambda _, a, b, c, d, e: _typed(_spell, types.none, a, b, c, d, e)),
}
