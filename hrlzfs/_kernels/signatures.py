"""A kernel's annotations as numba's types."""

import types as python_types
import typing
from collections.abc import Callable
from typing import Annotated, Any

import numba
import numpy as np
from numba import types

_UNIONS = typing.Union, python_types.UnionType


def argument_types(function: Callable[..., Any]) -> list[Any]:
    """A tuple type for each version: with the first of every pair of choices, and the second."""
    hints = typing.get_type_hints(function, include_extras=True)
    code = function.__code__
    wanted = [hints[name] for name in code.co_varnames[: code.co_argcount]]
    versions = (types.Tuple([_numba_type(hint, member) for hint in wanted]) for member in (0, 1))
    return list(dict.fromkeys(versions))


def _numba_type(hint: Any, member: int) -> Any:
    if hint in (int, bool):
        return types.int64
    if typing.get_origin(hint) in _UNIONS:
        return _numba_type(typing.get_args(hint)[member], member)
    if hasattr(hint, "_fields"):
        fields = typing.get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(field, member) for field in fields], hint)
    if typing.get_origin(hint) is Annotated:
        plain, detail = typing.get_args(hint)
        if isinstance(detail, np.dtype):
            return types.Array(numba.from_dtype(detail), 1, "C")
        return _numba_type(plain, member).copy(ndim=detail)
    # numpy spells NDArray[item] as an alias of its own, or as ndarray[shape, dtype[item]].
    item = hint
    while typing.get_args(item):
        item = typing.get_args(item)[-1]
    if item is hint:
        raise TypeError(f"a kernel can't take {hint}")
    return types.Array(numba.from_dtype(np.dtype(item)), 1, "C")
