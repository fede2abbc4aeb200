"""Reads a kernel's annotations as its signatures, in a form that doesn't depend on numba.

An annotation may be a union of two types, such as `Ints32 | Ints`. The kernel then has two
signatures: one with the first type of every union, and one with the second.
"""

import types
import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

_UNIONS = typing.Union, types.UnionType


@dataclass(frozen=True)
class IntegerType:
    """A signed 64-bit integer. A bool is passed as one too."""

    def describe(self, name: str) -> str:
        """What an argument called `name` must be, for an error message."""
        return f"{name} as an integer"


@dataclass(frozen=True)
class ArrayType:
    """A C-contiguous array. A kernel may write to it even if numpy has it as read-only."""

    dtype: np.dtype[Any]
    axes: int

    def describe(self, name: str) -> str:
        """What an argument called `name` must be, for an error message."""
        return f"{name} as a contiguous {self.axes}-D array of {self.dtype.name}"


@dataclass(frozen=True)
class TupleType:
    """A named tuple, or a kernel's whole list of arguments, which has no class."""

    named_tuple: type | None
    names: tuple[str, ...]
    types: tuple["ArgumentType", ...]

    def describe(self, name: str) -> str:
        """What an argument called `name` must be, for an error message."""
        return f"{len(self.types)} items as {name}"

    def items(self, name: str) -> list[tuple[str, "ArgumentType"]]:
        """The full name and the type of each item, if the tuple itself is called `name`."""
        prefix = f"{name}." if self.named_tuple else ""
        return [(prefix + own, type_) for own, type_ in zip(self.names, self.types, strict=True)]


ArgumentType = IntegerType | ArrayType | TupleType

# What error messages call a kernel's whole list of arguments.
ALL_ARGUMENTS = "its arguments"


def signatures(function: Callable[..., Any]) -> list[TupleType]:
    """A kernel's one or two signatures. Raises TypeError for an annotation that it can't have."""
    hints = typing.get_type_hints(function, include_extras=True)
    code = function.__code__
    parameters = {name: hints[name] for name in code.co_varnames[: code.co_argcount]}
    first, second = (_tuple_type(None, parameters, choice) for choice in (0, 1))
    return [first] if first == second else [first, second]


def _tuple_type(named_tuple: type | None, hints: dict[str, Any], choice: int) -> TupleType:
    item_types = tuple(_argument_type(hint, choice) for hint in hints.values())
    return TupleType(named_tuple, tuple(hints), item_types)


def _argument_type(hint: Any, choice: int) -> ArgumentType:
    """The type that an annotation stands for. `choice` is 0 or 1, and picks from any union."""
    if hint in (int, bool):
        return IntegerType()
    if typing.get_origin(hint) in _UNIONS:
        return _argument_type(typing.get_args(hint)[choice], choice)
    if hasattr(hint, "_fields"):
        return _tuple_type(hint, typing.get_type_hints(hint, include_extras=True), choice)
    if typing.get_origin(hint) is Annotated:
        array_hint, row_type_or_axes = typing.get_args(hint)
        if isinstance(row_type_or_axes, np.dtype):
            return ArrayType(row_type_or_axes, axes=1)
        array = _argument_type(array_hint, choice)
        if isinstance(array, ArrayType):
            return ArrayType(array.dtype, axes=row_type_or_axes)
    elif typing.get_args(hint):
        # numpy spells NDArray[item] as an alias of its own, or as ndarray[shape, dtype[item]].
        item = hint
        while typing.get_args(item):
            item = typing.get_args(item)[-1]
        return ArrayType(np.dtype(item), axes=1)
    raise TypeError(f"a kernel can't take {hint}")
