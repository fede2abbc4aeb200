"""The decorators for compiled code.

Starting numba costs most of a second and over 100 MB, which is more than most commands need for
their work. So kernels are compiled ahead of time, by their annotations, into a shared library.
That puts three rules on a kernel:

- Its arguments are integers, the C-contiguous arrays of `arrays.py`, and named tuples of those.
- It returns nothing, an integer or a tuple of integers.
- It allocates nothing: the caller passes output and scratch arrays.

Kernels run without the GIL. NUMBA_BOUNDSCHECK=1 makes a bad index raise IndexError.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

from hrlzfs._kernels import loader

Function = TypeVar("Function", bound=Callable[..., Any])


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
        self._run: Callable[..., Any] = self._load_and_run

    def __call__(self, *arguments: Any) -> Any:
        return self._run(*arguments)

    def _load_and_run(self, *arguments: Any) -> Any:
        *others, last = loader.versions(self.function)

        def first_that_fits(*arguments: Any) -> Any:
            for version in others:
                with contextlib.suppress(TypeError):
                    return version(*arguments)
            return last(*arguments)

        self._run = first_that_fits if others else last
        return self._run(*arguments)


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
