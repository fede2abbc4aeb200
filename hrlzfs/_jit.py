"""The decorators that compile kernels, and where the machine code is kept.

numba notices a change only in a kernel's own file. Each module's cache folder is therefore
named after the source of everything it imports, so that kernels may call across modules.
"""

import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"^from (hrlzfs\.[\w.]+) import", re.MULTILINE)
BOUNDS_CHECKED = bool(numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing. It counts no references, so calls are cheap."""
    return _compile(function, _nrt=False)


def allocating_kernel(function: Function) -> Function:
    """Compile a function that creates arrays."""
    return _compile(function, _nrt=True)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as a part of them."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def inline(function: Function) -> Function:
    """Like `helper`, for a small function on a hot path."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def _compile(function: Function, **options: Any) -> Function:
    folder = _cache_folder(function.__module__)
    config: Any = numba.config
    # numba reads this setting while decorating; other users of numba keep theirs.
    theirs, config.CACHE_DIR = config.CACHE_DIR, folder or ""
    try:
        decorate = numba.njit(cache=bool(folder), nogil=True, error_model="numpy", **options)
        return cast(Function, decorate(function))
    finally:
        config.CACHE_DIR = theirs


@functools.cache
def _cache_folder(module: str) -> str | None:
    root = _cache_root()
    if root is None or not module.startswith("hrlzfs."):
        return None
    checked = "-checked" if BOUNDS_CHECKED else ""
    return str(root / f"{module}-{_fingerprint(module)[:12]}{checked}")


@functools.cache
def _fingerprint(module: str) -> str:
    source = _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py").read_bytes()
    imported = "".join(_fingerprint(name.decode()) for name in _IMPORT.findall(source))
    return hashlib.sha256(source + imported.encode()).hexdigest()


@functools.cache
def _cache_root() -> Path | None:
    """The first folder that this user owns and can write to. The cache holds code to run."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for folder in (
        *([Path(chosen, "hrlzfs")] if chosen else []),
        _PACKAGE / "__pycache__" / "kernels",
        Path(home, "hrlzfs"),
        Path(tempfile.gettempdir(), f"hrlzfs-kernels-{os.geteuid()}"),
    ):
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if folder.lstat().st_uid == os.geteuid() and os.access(folder, os.W_OK):
                return folder
        except OSError:
            continue
    return None
