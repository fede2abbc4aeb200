"""LLVM code for the machine instructions that `hrlzfs._kernels.bits` declares."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hrlzfs._kernels.vector_code import VECTOR_INSTRUCTIONS, pointer

_WORD = ir.IntType(64)
_FALSE = ir.IntType(1)(0)
_INT = types.int64


def _unary(operation: Callable[[Any, Any], Any]) -> Any:
    def typer(_: Any, value: Any) -> Any:
        return _INT(_INT), lambda context, builder, _, values: operation(builder, values[0])

    return intrinsic(typer)


def _binary(operation: Callable[[Any, Any, Any], Any]) -> Any:
    def typer(_: Any, first: Any, second: Any) -> Any:
        return _INT(_INT, _INT), lambda context, builder, _, values: operation(builder, *values)

    return intrinsic(typer)


def _unsigned(_: Any, value: Any) -> Any:
    return types.uint64(_INT), lambda context, builder, _, values: values[0]


def _word_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = pointer(context, builder, signature.args[0], values[0], values[1], 8)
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
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.none(array, _INT), emit


def _on_item(result: Any, array: Any, integers: int, operation: Callable[..., Any]) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        item = pointer(context, builder, array, values[0], values[1], 1)
        value = operation(builder, item, *values[2:])
        return context.get_dummy_value() if result is types.none else value

    return result(array, *[_INT] * integers), emit


def _fetch_and_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    return _on_item(
        _INT, array, 2, lambda b, item, value: b.atomic_rmw("add", item, value, "monotonic")
    )


def _store_release(_: Any, array: Any, index: Any, value: Any) -> Any:
    return _on_item(
        types.none, array, 2, lambda b, item, word: b.store_atomic(word, item, "release", 8)
    )


def _load_acquire(_: Any, array: Any, index: Any) -> Any:
    return _on_item(_INT, array, 1, lambda builder, item: builder.load_atomic(item, "acquire", 8))


def _address_of(_: Any, array: Any, index: Any) -> Any:
    return _on_item(_INT, array, 1, lambda builder, item: builder.ptrtoint(item, _WORD))


def _call_c(_: Any, function: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.FunctionType(_WORD, [_WORD] * 5)
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return _INT(*[_INT] * 6), emit


INSTRUCTIONS = {
    **VECTOR_INSTRUCTIONS,
    "unsigned": intrinsic(_unsigned),
    "widen": _unary(lambda builder, value: value),
    "trailing_zeros": _unary(lambda builder, value: builder.cttz(value, _FALSE)),
    "leading_zeros": _unary(lambda builder, value: builder.ctlz(value, _FALSE)),
    "count_ones": _unary(lambda builder, value: builder.ctpop(value)),
    "swap_bytes": _unary(lambda builder, value: builder.bswap(value)),
    "shift_right": _binary(ir.IRBuilder.lshr),
    "load_word": intrinsic(_load_word),
    "store_word": intrinsic(_store_word),
    "prefetch": intrinsic(_prefetch),
    "fetch_and_add": intrinsic(_fetch_and_add),
    "address_of": intrinsic(_address_of),
    "call_c": intrinsic(_call_c),
    "store_release": intrinsic(_store_release),
    "load_acquire": intrinsic(_load_acquire),
}
