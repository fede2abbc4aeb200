"""Checks a kernel's arguments, and converts them so that numba sees exactly their declared types.

The wrappers of the ahead-of-time compiler accept the same values and raise the same errors. Without
the conversion, numba would compile a kernel again for a bool in place of an int, and would refuse
to write to a read-only array.
"""

import operator
from typing import Any

import numpy as np

from hrlzfs._kernels.signatures import ArgumentType, ArrayType, IntegerType, TupleType

_INT64_RANGE = range(-(1 << 63), 1 << 63)


def convert(value: Any, expected: ArgumentType, name: str, kernel_name: str) -> Any:
    """The argument `name` as numba must get it. Raises TypeError if it doesn't fit."""
    if isinstance(expected, IntegerType):
        if hasattr(value, "__index__") and operator.index(value) in _INT64_RANGE:
            return np.int64(value)
    elif isinstance(expected, ArrayType):
        if _array_fits(value, expected):
            array = np.asarray(value if value.flags.writeable else _WritableMemory(value))
            return array.view(expected.dtype)
    elif isinstance(value, tuple) and len(value) == len(expected.types):
        return _convert_tuple(value, expected, name, kernel_name)
    raise TypeError(f"kernel {kernel_name} needs {expected.describe(name)}")


def _convert_tuple(value: tuple[Any, ...], expected: TupleType, name: str, kernel_name: str) -> Any:
    items = [
        convert(item, item_type, item_name, kernel_name)
        for item, (item_name, item_type) in zip(value, expected.items(name), strict=True)
    ]
    return expected.named_tuple(*items) if expected.named_tuple else tuple(items)


def _array_fits(value: Any, expected: ArrayType) -> bool:
    return (
        isinstance(value, np.ndarray)
        and value.flags.c_contiguous
        and value.ndim == expected.axes
        and value.dtype.kind == expected.dtype.kind
        and value.dtype.itemsize == expected.dtype.itemsize
        and value.dtype.isnative
    )


class _WritableMemory:
    """Offers a read-only array's memory to numpy as writable, and keeps the array alive."""

    def __init__(self, array: np.ndarray[Any, Any]) -> None:
        self._array = array
        is_read_only = False
        interface = array.__array_interface__
        self.__array_interface__ = interface | {"data": (interface["data"][0], is_read_only)}
