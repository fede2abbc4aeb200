"""Array types and the few numpy idioms that every layer uses."""

import ctypes
import mmap
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hrlzfs._platform import prefer_huge_pages

# Kernels are compiled by these. An array has one axis, unless it is annotated with their number.
Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Ints32 = NDArray[np.int32]
Flags = NDArray[np.bool_]
Table = Annotated[Ints, 2]
# Bases as 2-bit codes, 32 to a word from the low bits up, with spare words at the end.
Packed = NDArray[np.int64]
# An array whose items have named fields, each an int64. Kernels write `rows[0].start`.
# It is annotated with its `row_type`.
Rows = Any

_SMALL_PAGED_BYTES = 1 << 20
_unset_bytes = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t)(
    ("PyBytes_FromStringAndSize", ctypes.pythonapi)
)


def row_type(*fields: str) -> np.dtype[np.void]:
    return np.dtype([(field, np.int64) for field in fields])


def offsets(lengths: NDArray[np.integer] | Sequence[int], first: int = 0) -> Ints:
    """Where each of some back-to-back items starts, then where the last one ends."""
    result = np.empty(len(lengths) + 1, np.int64)
    result[0] = first
    result[1:] = lengths
    return result.cumsum(out=result)


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The integers of each range [start, start + length), one range after another."""
    bounds = offsets(lengths)
    return np.repeat(starts - bounds[:-1], lengths) + np.arange(bounds[-1])


def distinct(values: Ints) -> Ints:
    """Sorted. np.unique and np.isin are slower, and take 20 ms to import what they need."""
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def among(values: Ints, ordered: Ints) -> Flags:
    return ordered.searchsorted(values, "right") > ordered.searchsorted(values)


def new_bytes(size: int) -> tuple[bytes, Bytes]:
    """Unset bytes, and an array through which a kernel must fill them before anyone looks."""
    result = _unset_bytes(None, size)
    return result, np.frombuffer(result, np.uint8)


def new_packed(bases: int) -> Packed:
    return np.zeros(bases // 32 + 4, np.int64)


def scratch(count: int, dtype: DTypeLike = np.int64) -> NDArray[Any]:
    """Zeros that take memory a small page at a time, for buffers sized for the worst case."""
    size = max(count, 1) * np.dtype(dtype).itemsize
    return np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE), dtype, count)


def growing_scratch(count: int) -> Ints:
    """Zeros that are filled from the start. All but the first megabyte get huge pages, which cost
    far less to touch and to look things up in."""
    memory = mmap.mmap(-1, 8 * count + _SMALL_PAGED_BYTES, mmap.MAP_PRIVATE)
    prefer_huge_pages(memory, _SMALL_PAGED_BYTES)
    return np.frombuffer(memory, np.int64, count)


def scratch_rows(rows: int, columns: int) -> Table:
    return scratch(rows * columns).reshape(rows, columns)


def group_bounds(weights: NDArray[np.integer], limit: int) -> list[tuple[int, int]]:
    """Cut items into consecutive groups of at most `limit` weight; a heavier item goes alone."""
    bounds = offsets(weights)
    groups = []
    first = 0
    while first < len(weights):
        stop = max(first + 1, int(bounds.searchsorted(bounds[first] + limit, "right")) - 1)
        groups.append((first, stop))
        first = stop
    return groups
