"""Chooses how kernels run, and loads them.

A kernel's machine code comes from the first of these that applies:

1. Plain `numba.njit`, if the variable HRLZFS_JIT is set to anything but 0.
2. A shared library in the wheel or in the cache. This needs no numba, of any version.
3. A shared library that is compiled now, if the compiler was tested with the installed numba.
4. Plain `numba.njit`, with a warning.
"""

import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from hrlzfs._kernels.cache import PACKAGE_NAME
from hrlzfs._kernels.declarations import Declaration
from hrlzfs._kernels.targets import BOUNDS_CHECKED
from hrlzfs._progress import warn

if TYPE_CHECKING:
    from hrlzfs._kernels.aot.library import Library

_uses_jit = os.environ.get("HRLZFS_JIT", "0") not in ("", "0")
# The libraries that are loaded, by the name of the package or module that each one holds.
_libraries: dict[str, "Library"] = {}
_lock = threading.Lock()
# A child that was forked while another thread held the lock would find it held for ever.
os.register_at_fork(
    before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
)


def load_kernels() -> None:
    """Load or compile the package's library now, before a fork or before anyone waits for a read.

    Under plain numba this only chooses that mode, and each kernel is compiled at its first call.
    """
    if not BOUNDS_CHECKED:
        with _lock:
            _library_with("hrlzfs._kernels.packed", "xor_copies")


def load_overloads(kernel: Declaration) -> list[Callable[..., Any]]:
    """A kernel as functions that Python can call, one for each of its signatures.

    Each raises TypeError for arguments that don't fit it.
    """
    module, name = kernel.function.__module__, kernel.function.__name__
    with _lock:
        if library := _library_with(module, name):
            return library.overloads(module, name)
        from hrlzfs._kernels.jit.compiler import lazy_overloads

    return lazy_overloads(kernel, _lock)


def _library_with(module: str, name: str) -> "Library | None":
    """The library that holds a kernel, or None if kernels are to run under plain numba."""
    global _uses_jit
    if _uses_jit:
        return None
    from hrlzfs._kernels.aot.library import find_library

    # Bounds checks are for trying a few kernels, which shouldn't wait for all the others.
    is_in_package_library = module.startswith(f"{PACKAGE_NAME}.") and not BOUNDS_CHECKED
    scope = PACKAGE_NAME if is_in_package_library else module
    library = _libraries.get(scope)
    if library is None or not library.has_kernel(module, name):
        library = find_library(scope, module, name)
    if library is None:
        from hrlzfs._kernels.aot.building import build_library, untested_compiler

        if untested := untested_compiler():
            warn(
                f"{untested} is not a version that hrlzfs can compile with ahead of time, "
                "so it runs more slowly; HRLZFS_JIT=1 hides this line"
            )
            _uses_jit = True
            return None
        library = build_library(scope)
    _libraries[scope] = library
    return library
