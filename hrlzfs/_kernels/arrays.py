"""The array types that kernels take, ways to allocate them, and a few common numpy idioms."""

import ctypes
import mmap
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hrlzfs._platform import prefer_huge_pages

# A kernel's parameters are annotated with these types, which decide how it is compiled. An array
# has one axis, unless `Annotated` gives another number of axes.
Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Ints32 = NDArray[np.int32]
Flags = NDArray[np.bool_]
Table = Annotated[Ints, 2]
# Bases as 2-bit codes, 32 to a 64-bit word from the low bits up. Spare words follow the last base,
# so that kernels can read a little past it.
Packed = NDArray[np.int64]
# A table with named int64 columns, declared as `Annotated[Rows, row_type("start", "stop")]`.
# Kernels write `rows[0].start`, and Python writes `rows["start"][0]`.
Rows = Any

_BYTES_BEFORE_HUGE_PAGES = 1 << 20
# Given no string, this function of Python's makes a bytes object and leaves its content unset.
_unset_bytes = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t)(
    ("PyBytes_FromStringAndSize", ctypes.pythonapi)
)


def row_type(*fields: str) -> np.dtype[np.void]:
    """The dtype of a table's rows, with an int64 column for each name."""
    return np.dtype([(field, np.int64) for field in fields])


def offsets(lengths: NDArray[np.integer] | Sequence[int], first: int = 0) -> Ints:
    """Where each of some back-to-back items starts, from `first` on, and where the last ends."""
    result = np.empty(len(lengths) + 1, np.int64)
    result[0] = first
    result[1:] = lengths
    return result.cumsum(out=result)


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The integers of each range [start, start + length), one range after another."""
    bounds = offsets(lengths)
    return np.repeat(starts - bounds[:-1], lengths) + np.arange(bounds[-1])


def distinct(values: Ints) -> Ints:
    """The distinct values, sorted.

    np.unique and np.isin are slower than this and `among`, and take 20 ms to import what they need.
    """
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def among(values: Ints, ordered: Ints) -> Flags:
    """For each value, whether it occurs in the sorted array `ordered`."""
    return ordered.searchsorted(values, "right") > ordered.searchsorted(values)


def new_bytes(size: int) -> tuple[bytes, Bytes]:
    """A bytes object whose content is unset, and an array that shares its memory.

    A kernel must fill the array before anyone looks at the bytes. This saves copying its output.
    """
    result = _unset_bytes(None, size)
    return result, np.frombuffer(result, np.uint8)


def new_packed(bases: int) -> Packed:
    """Zeros with room for this many packed bases, and for the spare words after them."""
    return np.zeros(bases // 32 + 4, np.int64)


def scratch(count: int, dtype: DTypeLike = np.int64) -> NDArray[Any]:
    """Zeros that take memory only as each page is touched, for buffers sized for the worst case."""
    size = max(count, 1) * np.dtype(dtype).itemsize
    return np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE), dtype, count)


def growing_scratch(count: int) -> Ints:
    """A `scratch` array of int64 for a buffer that is filled from its start.

    All but its first megabyte gets huge pages, which cost far less to touch and to look things up
    in. A buffer that stays small never pays for one.
    """
    memory = mmap.mmap(-1, 8 * count + _BYTES_BEFORE_HUGE_PAGES, mmap.MAP_PRIVATE)
    prefer_huge_pages(memory, _BYTES_BEFORE_HUGE_PAGES)
    return np.frombuffer(memory, np.int64, count)


def scratch_rows(rows: int, columns: int) -> Table:
    """A table of zeros that takes memory only as each page is touched."""
    return scratch(rows * columns).reshape(rows, columns)


def group_bounds(weights: NDArray[np.integer], limit: int) -> list[tuple[int, int]]:
    """Cut items into consecutive groups whose weights add up to at most `limit`.

    An item that is heavier than that is a group by itself. Returns each group's [first, stop).
    """
    bounds = offsets(weights)
    groups = []
    first = 0
    while first < len(weights):
        stop = max(first + 1, int(bounds.searchsorted(bounds[first] + limit, "right")) - 1)
        groups.append((first, stop))
        first = stop
    return groups
