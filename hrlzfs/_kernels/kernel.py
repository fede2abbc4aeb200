"""The decorators for compiled code, and the rules that it must follow.

A *kernel* is a function that numba compiles and Python calls. Starting numba costs most of a second
and over 100 MB, which is more than most commands need for their work. So kernels are normally
compiled ahead of time into a shared library, and their annotations serve as their signatures.

- A kernel's arguments are integers, the C-contiguous arrays of `arrays.py`, and named tuples of
  those. An argument of another type raises TypeError.
- It returns nothing, an integer or a tuple of integers.
- It allocates nothing: the caller passes output and scratch arrays.
- It gets helpers and constants from other modules with `from hrlzfs.package.module import name`.
  Only such imports are followed to see whether it must be compiled again.
- A sum or a product that is meant to overflow, as in a hash, uses the wrapping functions of
  `bits.py`.

Kernels run without the GIL. NUMBA_BOUNDSCHECK=1 makes a bad index raise IndexError.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

from hrlzfs._kernels import loader
from hrlzfs._kernels.declarations import Declaration, Role

Function = TypeVar("Function", bound=Callable[..., Any])


class Kernel(Declaration):
    """A compiled function that Python can call too. The first call loads its machine code."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, Role.KERNEL)
        self._run: Callable[..., Any] = self._load_and_run

    def __call__(self, *arguments: Any) -> Any:
        return self._run(*arguments)

    def _load_and_run(self, *arguments: Any) -> Any:
        *others, last = loader.load_overloads(self)

        def run_first_that_fits(*arguments: Any) -> Any:
            for overload in others:
                with contextlib.suppress(TypeError):
                    return overload(*arguments)
            return last(*arguments)

        self._run = run_first_that_fits if others else last
        return self._run(*arguments)


def kernel(function: Function) -> Function:
    """Declare a function that Python and other kernels call."""
    return cast(Function, Kernel(function))


def helper(function: Function) -> Function:
    """Declare a function that only compiled code calls. Its annotations are just for the reader."""
    return cast(Function, Declaration(function, Role.HELPER))


def inline(function: Function) -> Function:
    """Declare a small helper on a hot path, which is always inlined into its callers."""
    return cast(Function, Declaration(function, Role.INLINE))


def view(function: Function) -> Function:
    """Declare a helper that returns a slice of an array.

    Without its memory manager, numba allows that only if it pastes the helper into its caller.
    """
    return cast(Function, Declaration(function, Role.VIEW))


def instruction(function: Function) -> Function:
    """Declare a machine operation that Python lacks. The function has only a docstring.

    Each instruction is implemented twice, under its name: as LLVM code in `aot`, and in plain numba
    in `jit/instructions.py`.
    """
    return cast(Function, Declaration(function, Role.INSTRUCTION))
