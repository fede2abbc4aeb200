"""Reads many small files in one call.

Python gives up the GIL at each system call, and threads that pass it back and forth for every
file are slower than one. So a kernel makes the calls.
"""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hrlzfs._inputs.input_file import InputFile
from hrlzfs._kernels.arrays import Bytes, Ints, offsets
from hrlzfs._kernels.bits import address_of, call_c, load_word
from hrlzfs._kernels.kernel import helper, kernel
from hrlzfs._platform import c_function_address

_BATCH_BYTES, _BATCH_FILES = 1 << 20, 1 << 10
# A pipe that has taken a file's place must not hold the kernel up.
_READ_ONLY = os.O_RDONLY | os.O_CLOEXEC | os.O_NONBLOCK
# Unlike stat's, the constants and the layout of statx are the same on every processor.
_EMPTY_PATH, _SIZE_AND_TIME = 0x1000, 0x240
_STATUS_BYTES, _SIZE_AT, _SECONDS_AT, _NANOSECONDS_AT = 256, 40, 112, 120


class _Library(NamedTuple):
    """The addresses of C's functions, or 0."""

    open: int
    read: int
    statx: int
    close: int


# Only Linux has statx. Elsewhere every file is read in the ordinary way.
_C = _Library._make(map(c_function_address, _Library._fields))


def read_small_files(
    input_files: Sequence[InputFile], is_wanted: Callable[[InputFile], bool]
) -> Iterator[tuple[InputFile, bytes]]:
    """Yield each input file with its bytes, which are empty unless it `is_wanted`.

    They are also empty if anything went wrong. Reading the file with `read_input` then says what.
    """
    batch: list[InputFile] = []
    size = 0
    for input_file in input_files:
        wanted = all(_C) and is_wanted(input_file)
        if batch and (not wanted or size >= _BATCH_BYTES or len(batch) == _BATCH_FILES):
            yield from _read_batch(batch)
            batch, size = [], 0
        if wanted:
            batch.append(input_file)
            size += input_file.size
        else:
            yield input_file, b""
    yield from _read_batch(batch)


def _read_batch(input_files: list[InputFile]) -> Iterator[tuple[InputFile, bytes]]:
    if not input_files:
        return
    paths = os.fsencode("\0".join([input_file.path for input_file in input_files]) + "\0")
    bounds = offsets([input_file.size for input_file in input_files])
    # A time beyond 64 bits is compared by its low ones.
    times = np.array(
        [input_file.mtime_ns % (1 << 64) for input_file in input_files], np.uint64
    ).view(np.int64)
    data, is_read = np.empty(bounds[-1], np.uint8), np.zeros(len(input_files), np.uint8)
    status = np.zeros(_STATUS_BYTES + 1, np.uint8)
    _read_all(_C, np.frombuffer(paths, np.uint8), bounds, times, status, data, is_read)
    view, spans = data.data, itertools.pairwise(bounds.tolist())
    for input_file, (start, stop), was_read in zip(
        input_files, spans, is_read.tolist(), strict=True
    ):
        yield input_file, view[start:stop].tobytes() if was_read else b""


@kernel
def _read_all(
    c: _Library, paths: Bytes, bounds: Ints, times: Ints, status: Bytes, data: Bytes, is_read: Bytes
) -> None:
    """Read the files at NUL-terminated `paths` into `data`, each between its two `bounds`.

    `is_read` is set for each that still has its size and its time in `times`, in nanoseconds.
    """
    path = 0
    for file in range(len(is_read)):
        descriptor = _as_int(call_c(c.open, address_of(paths, path), _READ_ONLY, 0, 0, 0))
        if descriptor >= 0:
            size = bounds[file + 1] - bounds[file]
            got = call_c(c.read, descriptor, address_of(data, bounds[file]), size, 0, 0)
            is_read[file] = got == size and _is_unchanged(c, descriptor, size, times[file], status)
            call_c(c.close, descriptor, 0, 0, 0, 0)
        while paths[path]:
            path += 1
        path += 1


@helper
def _is_unchanged(c: _Library, descriptor: int, size: int, time: int, status: Bytes) -> bool:
    """Whether an open file has this size and time. `status` is scratch, with a last byte of 0."""
    nothing, into = address_of(status, _STATUS_BYTES), address_of(status, 0)
    if _as_int(call_c(c.statx, descriptor, nothing, _EMPTY_PATH, _SIZE_AND_TIME, into)):
        return False
    fraction = load_word(status, _NANOSECONDS_AT) & 0xFFFFFFFF
    return (
        load_word(status, 0) & _SIZE_AND_TIME == _SIZE_AND_TIME
        and load_word(status, _SIZE_AT) == size
        and load_word(status, _SECONDS_AT) * 1_000_000_000 + fraction == time
    )


@helper
def _as_int(result: int) -> int:
    """The value of a C function's int result, which leaves the top half of the word unset."""
    return result << 32 >> 32
