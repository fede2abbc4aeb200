"""Compiles a kernel with numba into a self-contained object file.

The object's entry point takes a frame of 64-bit slots: some for the results, then one per
integer, and one per array, which holds the address of the numpy object.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model
from numba.np.numpy_support import as_dtype

from hrlzfs._kernels.instructions import INSTRUCTIONS
from hrlzfs._kernels.machine_code import (
    BOUNDS_CHECKED,
    ENTRY_SYMBOL,
    RESULT_SLOTS,
    MachineCode,
    target_machine,
)

_WORD = ir.IntType(64)
# Offsets in numpy's PyArrayObject, which are part of its stable binary interface.
_DATA_OFFSET = object.__basicsize__
_SHAPE_OFFSET = object.__basicsize__ + 16
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "boundscheck": BOUNDS_CHECKED,
}


@functools.cache
def numba_type(function: Callable[..., Any], style: str) -> Any:
    if style == "instruction":
        return cpu_target.typing_context.resolve_value_type(INSTRUCTIONS[function.__name__])
    return _Callee(numba.njit(forceinline=style == "inline", **_OPTIONS)(function))


class _Callee(types.Dispatcher):
    """Compiles a function once for all constant arguments, where numba would for each value."""

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher)
        # The base class refers to it only weakly.
        self._kept = dispatcher

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        return super().get_call_type(context, tuple(map(types.unliteral, args)), kws)


register_model(_Callee)(models.OpaqueModel)


def compile_kernel(kernel: Any, arguments: tuple[Any, ...]) -> MachineCode:
    argument_types = _type_of(arguments)
    result_counts = []

    @intrinsic
    def read_arguments(_: Any, frame: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            slots = (_load(builder, values[0], 8 * slot) for slot in itertools.count(RESULT_SLOTS))
            return _read(context, builder, argument_types, slots)

        return argument_types(frame), emit

    @intrinsic
    def write_results(_: Any, frame: Any, result: Any) -> Any:
        several = isinstance(result, types.BaseTuple)
        kinds = list(result) if several else [] if result == types.none else [result]
        result_counts.append(len(kinds))

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            for slot, kind in enumerate(kinds):
                value = builder.extract_value(values[1], slot) if several else values[1]
                word = context.cast(builder, value, kind, types.int64)
                builder.store(word, _address(builder, values[0], 8 * slot))
            return context.get_dummy_value()

        return types.none(frame, result), emit

    def entry(frame: int) -> None:
        write_results(frame, kernel(*read_arguments(frame)))  # type: ignore[call-arg]

    dispatcher: Any = numba.njit((types.int64,), **_OPTIONS)(entry)
    signature = dispatcher.signatures[0]
    module = llvm.parse_assembly(dispatcher.inspect_llvm(signature))
    module.get_function(dispatcher.overloads[signature].fndesc.mangled_name).name = ENTRY_SYMBOL
    for function in module.functions:
        if function.is_declaration and function.name.startswith(("numba", "NRT", "Py", "_Py")):
            raise TypeError(f"{kernel.function.__name__} needs numba's runtime: {function.name}")
        if not function.is_declaration and function.name != ENTRY_SYMBOL:
            function.linkage = "internal"
    # numba passes seven words per array. Once no outside caller is possible, LLVM drops the
    # unused ones, and the checks for errors that can't happen.
    machine = target_machine()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    return MachineCode(machine.emit_object(module), result_counts[-1])


def _type_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return types.Array(numba.from_dtype(value.dtype), value.ndim, "C")
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([_type_of(item) for item in value], type(value))
    return types.int64


def _read(context: Any, builder: Any, kind: Any, slots: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        members: Any = kind
        items = [_read(context, builder, item, slots) for item in members]
        return context.make_tuple(builder, kind, items)
    slot = next(slots)
    if not isinstance(kind, types.Array):
        return slot
    array = context.make_array(kind)(context, builder)
    shape_address = _load(builder, slot, _SHAPE_OFFSET)
    shape = [_load(builder, shape_address, 8 * axis) for axis in range(kind.ndim)]
    item_bytes = _WORD(as_dtype(kind.dtype).itemsize)
    strides = [item_bytes]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(_load(builder, slot, _DATA_OFFSET), array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=item_bytes, meminfo=None
    )
    return array._getvalue()


def _address(builder: Any, base: Any, offset: int) -> Any:
    return builder.inttoptr(builder.add(base, _WORD(offset)), _WORD.as_pointer())


def _load(builder: Any, base: Any, offset: int) -> Any:
    return builder.load(_address(builder, base, offset))
