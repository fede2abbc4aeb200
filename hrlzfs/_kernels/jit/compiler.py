"""Compiles a kernel with `numba.njit` at its first call, and saves the result in our cache.

numba's own cache isn't safe by itself. It doesn't notice a change to a helper in another file,
doesn't check who wrote its files, and doesn't detect damage. So numba is given an empty private
folder for each kernel. What it writes there is saved as one file of our cache, which covers all
three cases, and is unpacked into such a folder again by later runs.
"""

import contextlib
import functools
import marshal
import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from hrlzfs._errors import HrlzfsError
from hrlzfs._kernels import cache
from hrlzfs._kernels.declarations import Declaration, Role
from hrlzfs._kernels.fingerprints import fingerprint, module_files
from hrlzfs._kernels.jit import instructions
from hrlzfs._kernels.jit.arguments import convert
from hrlzfs._kernels.signatures import ALL_ARGUMENTS, TupleType, signatures
from hrlzfs._progress import compile_listeners

# As in the ahead-of-time library, dividing by zero doesn't raise.
_ERROR_MODEL = "numpy"

# The files in a folder that numba has used as its cache, by their relative paths.
_NumbaFiles = dict[str, bytes]


def lazy_overloads(
    kernel: Declaration, lock: AbstractContextManager[Any]
) -> list[Callable[..., Any]]:
    """A function for each of a kernel's signatures, which compiles it when it is first needed.

    `lock` is held while numba compiles. It must be one that a fork waits for.
    """
    return [
        _LazyOverload(kernel, signature, number, lock)
        for number, signature in enumerate(signatures(kernel.function))
    ]


class _LazyOverload:
    """One signature of a kernel. Like a compiled wrapper, it returns only Python's own integers."""

    def __init__(
        self,
        kernel: Declaration,
        signature: TupleType,
        number: int,
        lock: AbstractContextManager[Any],
    ) -> None:
        self._kernel = kernel
        self._signature = signature
        self._name = kernel.function.__name__
        self._cache_name = f"{kernel.function.__module__}.{self._name}.{number}"
        self._lock = lock
        self._compiled: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        arguments = convert(arguments, self._signature, ALL_ARGUMENTS, self._name)
        compiled = self._compiled or self._compile(arguments)
        result = compiled(*arguments)
        if isinstance(result, tuple):
            return tuple(map(int, result))
        return None if result is None else int(result)

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        # numba runs on another thread, since Python handles signals only on the main one, and numba
        # could swallow the exception that one raises. A signal takes effect when numba has ended.
        with self._lock, ThreadPoolExecutor(1) as thread:
            if self._compiled is None:
                types = tuple(map(numba.typeof, arguments))
                work = thread.submit(_load_or_compile, self._kernel, types, self._cache_name)
                try:
                    self._compiled = work.result()
                except numba.NumbaError as error:
                    summary = f"{self._cache_name}: {type(error).__name__}"
                    raise HrlzfsError(f"can't compile the kernels: {summary}") from error
            return self._compiled


def _load_or_compile(kernel: Declaration, types: tuple[Any, ...], name: str) -> Any:
    """numba's compiled function for these types. `name` names its file in the cache."""
    reachable = kernel.reachable()
    for callee in reachable:
        _register(callee)
    used = {callee.function.__name__ for callee in reachable if callee.role == Role.INSTRUCTION}
    releases_gil = used.isdisjoint(instructions.NEED_THE_GIL)
    njit = functools.partial(numba.njit, nogil=releases_gil, error_model=_ERROR_MODEL)
    # NUMBA_DISABLE_JIT would leave the kernel to the interpreter, whose integers don't wrap.
    with _numba_setting("DISABLE_JIT", 0):
        if not used.isdisjoint(instructions.PREVENT_CACHING):
            return njit([types])(kernel.function)
        if folder := cache.writable_folder():
            path = os.path.join(folder, f"{name}-{_fingerprint(kernel.function.__module__)}.jit")
            with contextlib.suppress(OSError), cache.locked(folder, f"{name}.lock"):
                return _compile_through_cache(njit(cache=True), kernel.function, types, path)
        _announce_compiling()
        return njit([types])(kernel.function)


@functools.cache
def _register(declaration: Declaration) -> None:
    """Tell numba, once, which function to compile when a kernel calls this declaration."""
    function = declaration.function
    if declaration.role == Role.INSTRUCTION:
        function = getattr(instructions, function.__name__)
    is_inlined = declaration.role not in (Role.KERNEL, Role.HELPER)
    options = {"forceinline": is_inlined, "error_model": _ERROR_MODEL}

    @overload(declaration, jit_options=options, strict=False)
    def implementation(*arguments: Any, **keywords: Any) -> Any:
        return function


def _compile_through_cache(
    caching_njit: Any, function: Callable[..., Any], types: tuple[Any, ...], path: str
) -> Any:
    """Compile a function, or have numba load it from the files that are saved at `path`.

    Raises OSError if numba can't be given a private folder.
    """
    try:
        saved: _NumbaFiles = marshal.loads(cache.read(path))
    except OSError:
        saved = {}
        _announce_compiling()
    with tempfile.TemporaryDirectory(dir=os.path.dirname(path)) as private:
        _write_files(Path(private), saved)
        with _numba_setting("CACHE_DIR", private):
            dispatcher = caching_njit(function)
        if not dispatcher.stats.cache_path.startswith(private):
            raise OSError("numba chose another folder for its cache")
        dispatcher.compile(types)
        dispatcher.disable_compile()
        with contextlib.suppress(OSError):
            if (files := _read_files(Path(private))) != saved:
                cache.write(path, marshal.dumps(files))
    return dispatcher


def _write_files(folder: Path, files: _NumbaFiles) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def _read_files(folder: Path) -> _NumbaFiles:
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


@functools.cache
def _fingerprint(module: str) -> str:
    """A digest of what decides a module's machine code, besides what numba checks by itself."""
    files = module_files([module, __name__, instructions.__name__])
    settings = sorted(
        f"{name}={value}"
        for name, value in os.environ.items()
        if name.startswith("NUMBA_") and name != "NUMBA_CACHE_DIR"
    )
    return cache.digest(map(os.fsencode, [fingerprint(files), *settings]))


@contextlib.contextmanager
def _numba_setting(name: str, value: Any) -> Iterator[None]:
    """Change one of numba's settings for a while. The calling program may use numba too."""
    before = getattr(numba.config, name)
    setattr(numba.config, name, value)
    try:
        yield
    finally:
        setattr(numba.config, name, before)


def _announce_compiling() -> None:
    for listener in compile_listeners:
        listener()
