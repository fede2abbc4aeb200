"""Compiles kernels with numba into self-contained object files, in processes of its own."""

import functools
import importlib
import itertools
import marshal
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core import codegen
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model
from numba.np.numpy_support import as_dtype

from hrlzfs._kernels.instructions import INSTRUCTIONS
from hrlzfs._kernels.kernel import Kernel
from hrlzfs._kernels.loader import symbol
from hrlzfs._kernels.signatures import argument_types
from hrlzfs._kernels.targets import BOUNDS_CHECKED, Target
from hrlzfs._kernels.wrapper import DATA_OFFSET, ENTRY, RESULT_SLOTS, SHAPE_OFFSET, wrapper_code
from hrlzfs._platform import machine_memory, usable_cores

_WORD = ir.IntType(64)
_WORKER_BYTES = 600 << 20
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "boundscheck": BOUNDS_CHECKED,
}


def serve() -> None:
    """Read modules and targets from standard input, and write each module's objects or fault."""
    modules, targets = marshal.load(sys.stdin.buffer)
    # Where a kernel selects, as in a binary search, a jump would be a coin toss.
    if llvm.get_process_triple().startswith("x86"):
        llvm.set_option("", "-x86-cmov-converter=false")
    _spare_numba_its_machine_code()
    # Imported before the fork, so that the workers share them.
    sizes = {name: _weight(importlib.import_module(name)) for name in modules}
    heaviest_first = sorted(modules, key=sizes.__getitem__, reverse=True)
    workers = max(1, min(usable_cores(), len(modules), machine_memory() // _WORKER_BYTES))
    work = functools.partial(_objects_or_fault, targets=[Target(*each) for each in targets])
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork")) as pool:
        objects = dict(zip(heaviest_first, pool.map(work, heaviest_first), strict=True))
    marshal.dump(objects, sys.stdout.buffer)


def _spare_numba_its_machine_code() -> None:
    """It would make some for every helper, to run in this process, in a quarter of all the time."""
    steps = [(codegen.JITCodeLibrary, "_finalize_specific"), (codegen.JITCPUCodegen, "set_env")]
    for owner, step in steps:
        setattr(owner, step, lambda *_: None)


def _objects_or_fault(name: str, targets: list[Target]) -> list[bytes] | str:
    """A fault in one module shouldn't cost the work on the others."""
    try:
        return _compile_module(name, targets)
    except Exception as error:
        return f"{name}: {type(error).__name__}: {error}"


def _weight(module: Any) -> int:
    return sum(hasattr(type(value), "_numba_type_") for value in vars(module).values())


def _compile_module(name: str, targets: list[Target]) -> list[bytes]:
    objects = []
    for kernel in vars(sys.modules[name]).values():
        if not isinstance(kernel, Kernel) or kernel.function.__module__ != name:
            continue
        code = kernel.function.__code__
        parameters = list(code.co_varnames[: code.co_argcount])
        for version, kinds in enumerate(argument_types(kernel.function)):
            body, results = _translate(kernel, kinds)
            for target in targets:
                exported = symbol(name, code.co_name, version, target)
                wrapper = wrapper_code(exported, code.co_name, parameters, kinds, results)
                objects.append(_emit(body.clone(), wrapper, exported, target))
    return objects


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


def _translate(kernel: Kernel, kinds: Any) -> tuple[Any, int]:
    """An LLVM module whose entry runs the kernel on a frame, and the number of results."""
    result_counts = []

    @intrinsic
    def read_arguments(_: Any, frame: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            slots = (_load(builder, values[0], 8 * slot) for slot in itertools.count(RESULT_SLOTS))
            return _read(context, builder, kinds, slots)

        return kinds(frame), emit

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
    # numba tells LLVM that no sum or product overflows, but those of hashes are meant to.
    module = llvm.parse_assembly(dispatcher.inspect_llvm(signature).replace(" nsw ", " "))
    module.get_function(dispatcher.overloads[signature].fndesc.mangled_name).name = ENTRY
    return module, result_counts[-1]


def _emit(module: Any, wrapper: str, exported: str, target: Target) -> bytes:
    module.link_in(llvm.parse_assembly(wrapper))
    module.get_function(ENTRY).name = f"run.{exported}"  # For profilers.
    # numba passes seven words per array. Once no outside caller is possible, LLVM drops the
    # unused ones, and the checks for errors that can't happen.
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != exported:
            value.linkage = "internal"
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=target.cpu, opt=3, reloc="pic", codemodel="small"
    )
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    for function in module.functions:
        if function.is_declaration and function.name.startswith(("numba", "NRT")):
            raise TypeError(f"{exported} needs numba's runtime: {function.name}")
    return machine.emit_object(module)


def _read(context: Any, builder: Any, kind: Any, slots: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        members: Any = kind
        items = [_read(context, builder, item, slots) for item in members]
        return context.make_tuple(builder, kind, items)
    slot = next(slots)
    if not isinstance(kind, types.Array):
        return slot
    array = context.make_array(kind)(context, builder)
    shape_address = _load(builder, slot, SHAPE_OFFSET)
    shape = [_load(builder, shape_address, 8 * axis) for axis in range(kind.ndim)]
    item_bytes = _WORD(as_dtype(kind.dtype).itemsize)
    strides = [item_bytes]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(_load(builder, slot, DATA_OFFSET), array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=item_bytes, meminfo=None
    )
    return array._getvalue()


def _address(builder: Any, base: Any, offset: int) -> Any:
    return builder.inttoptr(builder.add(base, _WORD(offset)), _WORD.as_pointer())


def _load(builder: Any, base: Any, offset: int) -> Any:
    return builder.load(_address(builder, base, offset))
