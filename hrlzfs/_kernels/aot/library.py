"""Finds and opens a shared library of kernels, in the wheel or in the cache.

A library's *scope* is the name of what it holds: the whole package, or a single module. Beside it
lies a list of the files that it was compiled from, and its name includes their fingerprint. So it
is found only while none of those files has changed.
"""

import contextlib
import ctypes
import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from hrlzfs._kernels import cache
from hrlzfs._kernels.cache import PACKAGE_FOLDER, PACKAGE_NAME
from hrlzfs._kernels.fingerprints import fingerprint
from hrlzfs._kernels.targets import Target, host_target

# Where a wheel keeps its library.
SHIPPED_FOLDER = os.path.join(PACKAGE_FOLDER, "_kernels", "compiled")

# What a library exports for a kernel: it takes numpy's array type, and returns a built-in function.
_Factory = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)


class Library:
    """Machine code that is loaded. `symbol_address` gives a symbol's address, or 0 for none."""

    def __init__(self, symbol_address: Callable[[str], int]) -> None:
        self._symbol_address = symbol_address

    def has_kernel(self, module: str, name: str) -> bool:
        """Whether this library holds a kernel, compiled for this machine's processor."""
        return bool(self._factory_address(module, name, 0))

    def overloads(self, module: str, name: str) -> list[Callable[..., Any]]:
        """A kernel as built-in functions, one for each of its signatures."""
        found: list[Callable[..., Any]] = []
        while address := self._factory_address(module, name, len(found)):
            found.append(_Factory(address)(np.ndarray))
        return found

    def _factory_address(self, module: str, name: str, overload: int) -> int:
        return self._symbol_address(symbol_name(module, name, overload, host_target()))


def symbol_name(module: str, name: str, overload: int, target: Target) -> str:
    """The symbol that is exported for a kernel. `overload` numbers its signatures from 0."""
    return f"{module}.{name}.{overload}.{target.name}"


def file_list_name(scope: str) -> str:
    """The name of the list of the files that a library was compiled from."""
    return f"{scope}.sources"


def library_name(scope: str, files: Iterable[str]) -> str:
    """The name of the library that is compiled from these files as they are now."""
    return f"{scope}-{fingerprint(files)}.so"


def open_library(path: str) -> Library:
    """Raises OSError if it can't be loaded, as in a folder that forbids running its files."""
    shared = ctypes.PyDLL(path)
    return Library(lambda name: ctypes.cast(getattr(shared, name, 0), ctypes.c_void_p).value or 0)


def find_library(scope: str, module: str, name: str) -> Library | None:
    """Open the first library of a scope that is up to date and holds a given kernel, if any."""
    if scope == PACKAGE_NAME:
        with contextlib.suppress(OSError):
            library = open_library(_library_path(scope, SHIPPED_FOLDER, cache.file_content))
            if library.has_kernel(module, name):
                return library
    for folder in cache.folders():
        with contextlib.suppress(OSError):
            path = _library_path(scope, folder, cache.read)
            # Check the file first, since loading a cut-off library would kill the process.
            cache.read(path)
            library = open_library(path)
            if library.has_kernel(module, name):
                return library
    return None


def _library_path(scope: str, folder: str, read: Callable[[str], bytes]) -> str:
    """Where a folder has the library if it is up to date. `read` reads the list of files."""
    files = os.fsdecode(read(os.path.join(folder, file_list_name(scope)))).splitlines()
    return os.path.join(folder, library_name(scope, files))
