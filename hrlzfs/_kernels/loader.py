"""Finds a kernel's machine code: in the wheel, in the cache, or by having it compiled.

A library comes with the list of the sources that it was made from, and is named by their
fingerprint. So it is used only while none of them has changed.
"""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from hrlzfs._kernels import cache
from hrlzfs._kernels.cache import PACKAGE
from hrlzfs._kernels.targets import BOUNDS_CHECKED, Target, own_target

# A library holds a *group* of modules: all of the package's, or a single one.
WHOLE_PACKAGE = "hrlzfs"
SHIPPED = os.path.join(PACKAGE, "_kernels", "compiled")

# Gives a symbol's address, or 0.
Library = Callable[[str], int]

_libraries: dict[str, Library] = {}
_lock = threading.Lock()
# A child forked while another thread loads a library would find the lock held for ever.
os.register_at_fork(
    before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
)
_Factory = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)


def load_kernels() -> None:
    """Load or compile them now, before a fork or before anyone waits for a read."""
    if not BOUNDS_CHECKED:
        _library(WHOLE_PACKAGE, symbol("hrlzfs._kernels.packed", "xor_copies", 0, own_target()))


def versions(function: Callable[..., Any]) -> list[Callable[..., Any]]:
    """A kernel as built-in functions, one for each set of types that it takes."""
    module = function.__module__
    named = functools.partial(symbol, module, function.__name__, target=own_target())
    # Bounds checks are for trying a few kernels, which shouldn't wait for all the others.
    together = module.startswith(f"{WHOLE_PACKAGE}.") and not BOUNDS_CHECKED
    library = _library(WHOLE_PACKAGE if together else module, named(0))
    found: list[Callable[..., Any]] = []
    while address := library(named(len(found))):
        found.append(_Factory(address)(np.ndarray))
    return found


def symbol(module: str, name: str, version: int, target: Target) -> str:
    return f"{module}.{name}.{version}.{target.name}"


def list_name(group: str) -> str:
    return f"{group}.sources"


def library_name(group: str, sources: Iterable[str]) -> str:
    return f"{group}-{fingerprint(sources)}.so"


def fingerprint(sources: Iterable[str]) -> str:
    """Of some files, by their paths from the package, and of the layout of Python's objects."""
    texts = (cache.content(os.path.join(PACKAGE, path)) for path in sources)
    return cache.digest([b"%d" % object.__basicsize__, *texts])


def open_library(path: str) -> Library:
    shared = ctypes.PyDLL(path)
    return lambda name: ctypes.cast(getattr(shared, name, 0), ctypes.c_void_p).value or 0


def _library(group: str, wanted: str) -> Library:
    with _lock:
        library = next((found for found in _candidates(group) if found(wanted)), None)
        if library is None:
            from hrlzfs._kernels.building import build_library

            library = build_library(group)
        _libraries[group] = library
        return library


def _candidates(group: str) -> Iterator[Library]:
    if group in _libraries:
        yield _libraries[group]
    if group == WHOLE_PACKAGE:
        yield from _stored(group, SHIPPED, cache.content)
    for folder in cache.folders():
        yield from _stored(group, folder, cache.read)


def _stored(group: str, folder: str, read: Callable[[str], bytes]) -> list[Library]:
    # A folder that forbids running its files gives an OSError too.
    with contextlib.suppress(OSError):
        sources = os.fsdecode(read(os.path.join(folder, list_name(group)))).splitlines()
        path = os.path.join(folder, library_name(group, sources))
        # Loading a cut-off library would kill the process.
        if read is cache.read:
            read(path)
        return [open_library(path)]
    return []
