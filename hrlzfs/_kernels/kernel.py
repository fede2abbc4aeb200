"""The decorators for compiled code.

Starting numba costs most of a second and over 100 MB, which is more than most commands need for
their work. So numba is imported only to compile; the machine code is saved, and later runs load
it directly. That puts three rules on a kernel:

- Its arguments are integers, C-contiguous arrays, and tuples or named tuples of those.
- It returns nothing, an integer or a tuple of integers.
- It allocates nothing: the caller passes output and scratch arrays.

Kernels run without the GIL. NUMBA_BOUNDSCHECK=1 makes a bad index raise IndexError.
"""

import ctypes
import operator
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from hrlzfs._kernels.machine_code import RESULT_SLOTS, MachineCode, load, save

Function = TypeVar("Function", bound=Callable[..., Any])

# Called before each compilation, so that the command line can explain the wait.
compile_listeners: list[Callable[[], None]] = []
_lock = threading.Lock()
# A child forked while another thread loads a kernel would find the lock held for ever.
os.register_at_fork(
    before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
)


class Compiled:
    """A function that compiled code can call. numba sees it through `_numba_type_`."""

    def __init__(self, function: Callable[..., Any], style: str) -> None:
        self.function = function
        self.style = style
        self.__doc__ = function.__doc__

    @property
    def _numba_type_(self) -> Any:
        from hrlzfs._kernels.compiler import numba_type

        return numba_type(self.function, self.style)


class Kernel(Compiled):
    """A compiled function that Python can call too."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, "call")
        self._versions: dict[tuple[Any, ...], MachineCode] = {}

    def __call__(self, *arguments: Any) -> Any:
        code, frame = self.link(arguments)
        return self.run(code, frame)

    def link(self, arguments: tuple[Any, ...]) -> tuple[MachineCode, Any]:
        """The code for such arguments, and a frame that holds them."""
        slots = [0] * RESULT_SLOTS
        kinds: list[Any] = []
        _flatten(arguments, slots, kinds)
        code = self._versions.get(tuple(kinds)) or self._prepare(tuple(kinds), arguments)
        frame: Any = (ctypes.c_int64 * len(slots))()
        frame[:] = slots
        return code, frame

    def run(self, code: MachineCode, frame: Any) -> Any:
        if code.run(frame):
            raise IndexError(f"kernel {self.function.__name__} failed a bounds check")
        if code.results > 1:
            return tuple(frame[: code.results])
        return frame[0] if code.results else None

    def _prepare(self, kinds: tuple[Any, ...], arguments: tuple[Any, ...]) -> MachineCode:
        with _lock:
            code = self._versions.get(kinds) or load(self.function, kinds)
            if code is None:
                for listener in compile_listeners:
                    listener()
                from hrlzfs._kernels.compiler import compile_kernel

                code = compile_kernel(self, arguments)
                save(self.function, kinds, code)
            self._versions[kinds] = code
            return code


def _flatten(values: tuple[Any, ...], slots: list[int], kinds: list[Any]) -> None:
    for value in values:
        if type(value) is int:
            slots.append(value)
            kinds.append(int)
        elif isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise TypeError("kernels take only C-contiguous arrays")
            slots.append(id(value))
            kinds += value.dtype, value.ndim
        elif isinstance(value, tuple):
            kinds += type(value), len(value)
            _flatten(value, slots, kinds)
        else:
            slots.append(operator.index(value))
            kinds.append(int)


def bind(function: Callable[..., Any], *leading: Any, integers: int) -> Callable[..., Any]:
    """Fix all of a kernel's arguments but its last `integers`, so that calls cost a microsecond.

    One thread at a time may call the result.
    """
    bound = cast(Kernel, function)
    code, frame = bound.link((*leading, *[0] * integers))
    first = len(frame) - integers

    def call(*values: int, _keep_alive: Any = leading) -> Any:
        frame[first:] = values
        return bound.run(code, frame)

    return call


def kernel(function: Function) -> Function:
    """A function that Python and other kernels call."""
    return cast(Function, Kernel(function))


def helper(function: Function) -> Function:
    """A function that only compiled code calls."""
    return cast(Function, Compiled(function, "call"))


def inline(function: Function) -> Function:
    """A small helper on a hot path."""
    return cast(Function, Compiled(function, "inline"))


def view(function: Function) -> Function:
    """A helper that returns part of an array, which numba allows only by pasting it in."""
    compiled: Any = Compiled(function, "inline")
    compiled.py_func, compiled.targetoptions = function, {"inline": "always"}
    return cast(Function, compiled)


def instruction(function: Function) -> Function:
    """A machine instruction that Python lacks. `instructions.py` has its code, by name."""
    return cast(Function, Compiled(function, "instruction"))
