"""A program that compiles kernels with numba into object files that don't need numba to run.

`building.py` starts it in a process of its own. Each kernel is compiled inside an *entry* function,
whose one argument is the address of an array of 64-bit slots. The entry reads the kernel's
arguments from the slots, and writes its results to them. `wrapper.py` describes the slots, and
writes the code that fills them from Python's objects. The entry and the wrapper are then optimised
together for each target.
"""

import functools
import importlib
import itertools
import marshal
import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core import codegen
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model, typeof_impl

from hrlzfs._kernels.aot.library import symbol_name
from hrlzfs._kernels.aot.vector_instructions import VECTOR_INSTRUCTIONS
from hrlzfs._kernels.aot.word_instructions import WORD_INSTRUCTIONS
from hrlzfs._kernels.aot.wrapper import DATA_OFFSET, ENTRY, RESULT_SLOTS, SHAPE_OFFSET, wrapper_code
from hrlzfs._kernels.declarations import Declaration, Role
from hrlzfs._kernels.signatures import ArgumentType, ArrayType, IntegerType, TupleType, signatures
from hrlzfs._kernels.targets import BOUNDS_CHECKED, Target
from hrlzfs._platform import machine_memory, usable_cores

_WORD = ir.IntType(64)
_BYTES_PER_WORKER = 600 << 20
_INSTRUCTIONS = WORD_INSTRUCTIONS | VECTOR_INSTRUCTIONS
_NJIT_OPTIONS: dict[str, Any] = {
    # NRT is numba's runtime, which counts references to arrays.
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "boundscheck": BOUNDS_CHECKED,
}


def main() -> None:
    """Compile the modules that standard input names, for the targets that it names.

    Standard output gets a dict that has, for each module, either a list of object files for each
    target or an error message. Both streams use `marshal`.
    """
    modules, target_fields = marshal.load(sys.stdin.buffer)
    targets = [Target(*fields) for fields in target_fields]
    # Keep conditional moves. Where a kernel has one, as in a binary search, the processor would
    # mispredict a jump half of the time.
    if llvm.get_process_triple().startswith("x86"):
        llvm.set_option("", "-x86-cmov-converter=false")
    _disable_numbas_code_generation()
    # The modules are imported before the fork, so that the workers share them.
    sizes = {name: len(_declarations(importlib.import_module(name))) for name in modules}
    largest_first = sorted(modules, key=sizes.__getitem__, reverse=True)
    workers = max(1, min(usable_cores(), len(modules), machine_memory() // _BYTES_PER_WORKER))
    compile_one = functools.partial(_objects_or_error, targets=targets)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork")) as executor:
        results = dict(zip(largest_first, executor.map(compile_one, largest_first), strict=True))
    marshal.dump(results, sys.stdout.buffer)


def _disable_numbas_code_generation() -> None:
    """Stop numba at LLVM code.

    It would also make machine code for every helper, to run in this process, which takes a quarter
    of all the time.
    """
    methods = [(codegen.JITCodeLibrary, "_finalize_specific"), (codegen.JITCPUCodegen, "set_env")]
    for owner, method in methods:
        setattr(owner, method, lambda *_: None)


def _declarations(module: Any) -> list[Declaration]:
    """The compiled functions that a module defines or imports."""
    return [value for value in vars(module).values() if isinstance(value, Declaration)]


def _objects_or_error(module: str, targets: list[Target]) -> list[list[bytes]] | str:
    """Compile a module. An error is returned, so that the work on other modules isn't lost."""
    try:
        return _compile_module(module, targets)
    except Exception as error:
        return f"{module}: {type(error).__name__}: {error}"


def _compile_module(module: str, targets: list[Target]) -> list[list[bytes]]:
    """For each target, an object file for each signature of each kernel that a module defines."""
    objects: dict[Target, list[bytes]] = {target: [] for target in targets}
    for kernel in _declarations(sys.modules[module]):
        if kernel.role != Role.KERNEL or kernel.function.__module__ != module:
            continue
        name = kernel.function.__name__
        _mark_views_for_pasting(kernel)
        for overload, signature in enumerate(signatures(kernel.function)):
            entry, result_count = _compile_entry(kernel, signature)
            for target in targets:
                symbol = symbol_name(module, name, overload, target)
                wrapper = wrapper_code(symbol, name, signature, result_count)
                objects[target].append(_emit_object(entry.clone(), wrapper, symbol, target))
    return list(objects.values())


def _mark_views_for_pasting(kernel: Declaration) -> None:
    """Make the `@view` helpers that a kernel uses look like functions with `inline="always"`."""
    for callee in kernel.reachable():
        if callee.role == Role.VIEW:
            vars(callee).update(py_func=callee.function, targetoptions={"inline": "always"})


@typeof_impl.register(Declaration)
def _typeof_declaration(declaration: Declaration, _context: Any) -> Any:
    """numba calls this when compiled code names a declaration."""
    return _function_type(declaration)


@functools.cache
def _function_type(declaration: Declaration) -> Any:
    function = declaration.function
    if declaration.role == Role.INSTRUCTION:
        return cpu_target.typing_context.resolve_value_type(_INSTRUCTIONS[function.__name__])
    is_inlined = declaration.role in (Role.INLINE, Role.VIEW)
    return _CalleeType(numba.njit(forceinline=is_inlined, **_NJIT_OPTIONS)(function))


class _CalleeType(types.Dispatcher):
    """numba's type for a helper, which is compiled once for all constant arguments.

    The base class would compile it again for each value of a constant.
    """

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher)
        # The base class has only a weak reference.
        self._strong_reference = dispatcher

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        return super().get_call_type(context, tuple(map(types.unliteral, args)), kws)


register_model(_CalleeType)(models.OpaqueModel)


def _compile_entry(kernel: Declaration, signature: TupleType) -> tuple[Any, int]:
    """An LLVM module with the kernel's entry function, and how many results the kernel has."""
    # numba infers the kernel's result while it compiles the entry, and may try more than once.
    result_counts = []

    @intrinsic
    def read_arguments(_: Any, slots: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            words = (_load(builder, values[0], 8 * slot) for slot in itertools.count(RESULT_SLOTS))
            return _read_argument(context, builder, signature, words)

        return _numba_type(signature)(slots), emit

    @intrinsic
    def write_results(_: Any, slots: Any, result: Any) -> Any:
        is_tuple = isinstance(result, types.BaseTuple)
        result_types = list(result) if is_tuple else [result]
        if result == types.none:
            result_types = []
        result_counts.append(len(result_types))

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            slots_address, returned = values
            for slot, result_type in enumerate(result_types):
                value = builder.extract_value(returned, slot) if is_tuple else returned
                word = context.cast(builder, value, result_type, types.int64)
                builder.store(word, _word_pointer(builder, slots_address, 8 * slot))
            return context.get_dummy_value()

        return types.none(slots, result), emit

    def entry(slots: int) -> None:
        write_results(slots, kernel(*read_arguments(slots)))  # type: ignore[call-arg]

    dispatcher: Any = numba.njit((types.int64,), **_NJIT_OPTIONS)(entry)
    entry_types = dispatcher.signatures[0]
    # "nsw" lets LLVM assume that a signed sum or product doesn't overflow. Without it, all wrap.
    module = llvm.parse_assembly(dispatcher.inspect_llvm(entry_types).replace(" nsw ", " "))
    module.get_function(dispatcher.overloads[entry_types].fndesc.mangled_name).name = ENTRY
    return module, result_counts[-1]


def _emit_object(module: Any, wrapper: str, symbol: str, target: Target) -> bytes:
    """Join an entry's LLVM module to its wrapper, optimise them, and return the object file."""
    module.link_in(llvm.parse_assembly(wrapper))
    module.get_function(ENTRY).name = f"run.{symbol}"  # Profilers show this name.
    # numba passes seven words per array. Once no outside caller is possible, LLVM drops the
    # unused ones, and the checks for errors that can't happen.
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol:
            value.linkage = "internal"
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=target.cpu, opt=3, reloc="pic", codemodel="small"
    )
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    for function in module.functions:
        if function.is_declaration and function.name.startswith(("numba", "NRT")):
            raise TypeError(f"{symbol} needs numba's runtime: {function.name}")
    return machine.emit_object(module)


def _numba_type(argument: ArgumentType) -> Any:
    if isinstance(argument, IntegerType):
        return types.int64
    if isinstance(argument, ArrayType):
        return types.Array(numba.from_dtype(argument.dtype), argument.axes, "C")
    item_types = [_numba_type(item) for item in argument.types]
    return types.BaseTuple.from_types(item_types, argument.named_tuple)


def _read_argument(context: Any, builder: Any, argument: ArgumentType, slots: Iterator[Any]) -> Any:
    """Write the code that makes numba's form of an argument from the next slots' values."""
    if isinstance(argument, IntegerType):
        return next(slots)
    if isinstance(argument, TupleType):
        items = [_read_argument(context, builder, item, slots) for item in argument.types]
        return context.make_tuple(builder, _numba_type(argument), items)
    numpy_object = next(slots)
    array = context.make_array(_numba_type(argument))(context, builder)
    shape_address = _load(builder, numpy_object, SHAPE_OFFSET)
    shape = [_load(builder, shape_address, 8 * axis) for axis in range(argument.axes)]
    item_bytes = _WORD(argument.dtype.itemsize)
    strides = [item_bytes]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(_load(builder, numpy_object, DATA_OFFSET), array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=item_bytes, meminfo=None
    )
    return array._getvalue()


def _word_pointer(builder: Any, address: Any, byte_offset: int) -> Any:
    return builder.inttoptr(builder.add(address, _WORD(byte_offset)), _WORD.as_pointer())


def _load(builder: Any, address: Any, byte_offset: int) -> Any:
    return builder.load(_word_pointer(builder, address, byte_offset))
