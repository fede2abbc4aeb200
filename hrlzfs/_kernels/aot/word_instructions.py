"""LLVM code for the instructions that `hrlzfs._kernels.bits` declares.

Each is a numba intrinsic. That is a function which takes a typing context and the types of the
arguments, and returns a signature and a function that emits the code.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hrlzfs._kernels.aot.vector_instructions import item_pointer

_WORD = ir.IntType(64)
# Tells LLVM that counting the zeros of 0 must give 64, and not an undefined value.
_ZERO_IS_DEFINED = ir.IntType(1)(0)
_INT = types.int64


def _unary(operation: Callable[[Any, Any], Any]) -> Any:
    """An intrinsic on one word, whose code is `operation(builder, word)`."""

    def define(_: Any, value: Any) -> Any:
        return _INT(_INT), lambda context, builder, _, values: operation(builder, values[0])

    return intrinsic(define)


def _shift_right(_: Any, word: Any, bits: Any) -> Any:
    return _INT(_INT, _INT), lambda context, builder, _, values: builder.lshr(*values)


def _unsigned(_: Any, value: Any) -> Any:
    return types.uint64(_INT), lambda context, builder, _, values: values[0]


def _word_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """A pointer to the eight bytes that the first two arguments, an array and an index, name."""
    address = item_pointer(context, builder, signature.args[0], values[0], values[1], count=8)
    return builder.bitcast(address, _WORD.as_pointer())


def _load_word(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_word_pointer(context, builder, signature, values), align=1)

    return _INT(array, _INT), emit


def _store_word(_: Any, array: Any, index: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _word_pointer(context, builder, signature, values), align=1)
        return context.get_dummy_value()

    return types.none(array, _INT, _INT), emit


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        flag = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        # The flags say: for reading, into every level of the cache, and as data.
        builder.call(function, [address, flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.none(array, _INT), emit


def _on_item(signature: Any, operation: Callable[..., Any]) -> Any:
    """Define an instruction whose first arguments are an array and an index.

    Its code is `operation(builder, pointer to that item, *other arguments)`.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        item = item_pointer(context, builder, signature.args[0], values[0], values[1], count=1)
        value = operation(builder, item, *values[2:])
        return context.get_dummy_value() if signature.return_type is types.none else value

    return signature, emit


def _fetch_and_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    return _on_item(
        _INT(array, _INT, _INT),
        lambda builder, item, word: builder.atomic_rmw("add", item, word, "monotonic"),
    )


def _store_release(_: Any, array: Any, index: Any, value: Any) -> Any:
    return _on_item(
        types.none(array, _INT, _INT),
        lambda builder, item, word: builder.store_atomic(word, item, "release", 8),
    )


def _load_acquire(_: Any, array: Any, index: Any) -> Any:
    return _on_item(
        _INT(array, _INT), lambda builder, item: builder.load_atomic(item, "acquire", 8)
    )


def _address_of(_: Any, array: Any, index: Any) -> Any:
    return _on_item(_INT(array, _INT), lambda builder, item: builder.ptrtoint(item, _WORD))


def _call_c(_: Any, function: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address, *arguments = values
        function_type = ir.FunctionType(_WORD, [_WORD] * len(arguments))
        return builder.call(builder.inttoptr(address, function_type.as_pointer()), arguments)

    return _INT(_INT, _INT, _INT, _INT, _INT, _INT), emit


WORD_INSTRUCTIONS = {
    "unsigned": intrinsic(_unsigned),
    # The signature alone makes numba convert the argument.
    "widen": _unary(lambda builder, value: value),
    "trailing_zeros": _unary(lambda builder, value: builder.cttz(value, _ZERO_IS_DEFINED)),
    "leading_zeros": _unary(lambda builder, value: builder.ctlz(value, _ZERO_IS_DEFINED)),
    "count_ones": _unary(lambda builder, value: builder.ctpop(value)),
    "swap_bytes": _unary(lambda builder, value: builder.bswap(value)),
    "shift_right": intrinsic(_shift_right),
    "load_word": intrinsic(_load_word),
    "store_word": intrinsic(_store_word),
    "prefetch": intrinsic(_prefetch),
    "fetch_and_add": intrinsic(_fetch_and_add),
    "address_of": intrinsic(_address_of),
    "call_c": intrinsic(_call_c),
    "store_release": intrinsic(_store_release),
    "load_acquire": intrinsic(_load_acquire),
}
