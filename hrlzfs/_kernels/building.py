"""Has kernels compiled, and links them into a library.

numba runs in other processes. So all cores work, its memory is given back, its variables can be
ignored, and it can't swallow a signal that was meant for this one.
"""

import contextlib
import ctypes
import fcntl
import functools
import marshal
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hrlzfs._errors import HrlzfsError
from hrlzfs._kernels import cache
from hrlzfs._kernels.cache import PACKAGE
from hrlzfs._kernels.loader import (
    WHOLE_PACKAGE,
    Library,
    fingerprint,
    library_name,
    list_name,
    open_library,
)
from hrlzfs._kernels.targets import Target, own_target, shipped_targets
from hrlzfs._progress import compile_listeners

_IMPORT = re.compile(r"^from (hrlzfs\.[\w.]+) import", re.MULTILINE)
_COMPILER = "hrlzfs._kernels.compiler"
# Each target's own pass optimises the code, so numba's, for this processor, is wasted or wrong.
_NUMBA_SETTINGS = {"NUMBA_OPT": "0", "NUMBA_LOOP_VECTORIZE": "0", "NUMBA_DISABLE_JIT": "0"}

Objects = list[bytes]


def build_library(group: str) -> Library:
    """Compile what the cache lacks of a group, and keep it if any folder can be written."""
    modules = _package_modules() if group == WHOLE_PACKAGE else [group]
    sources = _sources(modules)
    folder = cache.writable_folder()
    with _locked(folder):
        objects = _cached_or_compiled(modules, [own_target()], folder)
        if folder is not None:
            # Without a linker, or where files may not be run, the objects will do.
            with contextlib.suppress(OSError):
                path = os.path.join(folder, library_name(group, sources))
                cache.write(path, _link(objects, folder))
                cache.write(os.path.join(folder, list_name(group)), _listed(sources))
                return open_library(path)
    return _link_in_memory(objects)


def build_for_wheel(folder: Path) -> None:
    """Write the library for every target, and its list. Raises OSError if there is no linker."""
    modules = _package_modules()
    sources = _sources(modules)
    _link([], str(folder))
    linked = _link(_cached_or_compiled(modules, shipped_targets(), None), str(folder))
    (folder / library_name(WHOLE_PACKAGE, sources)).write_bytes(linked)
    (folder / list_name(WHOLE_PACKAGE)).write_bytes(_listed(sources))


def cache_every_target() -> None:
    """numba's part is the same for all, so this is quicker than compiling ours and then a wheel."""
    with _locked(folder := cache.writable_folder()):
        _cached_or_compiled(_package_modules(), shipped_targets(), folder)


def _package_modules() -> list[str]:
    paths = [path for path in Path(PACKAGE).rglob("*.py") if b"\n@kernel\n" in path.read_bytes()]
    parts = [path.relative_to(PACKAGE).with_suffix("").parts for path in paths]
    return sorted(".".join((WHOLE_PACKAGE, *each)) for each in parts)


def _sources(modules: list[str]) -> list[str]:
    """The files that modules are compiled from, with their imports' kernels and constants."""
    found = set().union(*map(_with_imports, [*modules, _COMPILER, __name__]))
    return sorted(os.path.relpath(path, PACKAGE) for path in found)


@functools.cache
def _with_imports(module: str) -> set[Path]:
    top, *parts = module.split(".")
    if top == WHOLE_PACKAGE:
        path = Path(PACKAGE, *parts).with_suffix(".py")
    else:
        path = Path(sys.modules[module].__file__ or "").resolve()
    if not path.exists():
        return set()
    return {path}.union(*map(_with_imports, _IMPORT.findall(path.read_text("utf-8"))))


def _listed(sources: list[str]) -> bytes:
    return os.fsencode("\n".join(sources))


@contextlib.contextmanager
def _locked(folder: str | None) -> Iterator[None]:
    """Of the processes that start together, one compiles and the others find its work."""
    with contextlib.ExitStack() as held:
        if folder is not None:
            with contextlib.suppress(OSError):
                lock = held.enter_context(open(os.path.join(folder, "lock"), "ab"))
                fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _cached_or_compiled(modules: list[str], targets: list[Target], folder: str | None) -> Objects:
    """What is compiled is kept in `folder`."""
    marks = {module: fingerprint(_sources([module])) for module in modules}
    names = {
        (one, target): f"{one}.{target.name}-{marks[one]}.objects"
        for one in modules
        for target in targets
    }
    found: dict[tuple[str, Target], Objects] = {}
    for place in reversed(cache.folders()):
        for key, name in names.items():
            with contextlib.suppress(OSError):
                found[key] = marshal.loads(cache.read(os.path.join(place, name)))
    if missing := sorted({module for module, _ in names.keys() - found.keys()}):
        for listener in compile_listeners:
            listener()
        for module, objects in _compile(missing, targets):
            for number, target in enumerate(targets):
                found[module, target] = own = objects[number :: len(targets)]
                if folder is not None:
                    with contextlib.suppress(OSError):
                        cache.write(os.path.join(folder, names[module, target]), marshal.dumps(own))
    return [each for key in names for each in found[key]]


def _compile(modules: list[str], targets: list[Target]) -> Iterator[tuple[str, Objects]]:
    """Each module's objects: a kernel's for every target, then the next kernel's."""
    kept = ("NUMBA_BOUNDSCHECK",)
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("NUMBA_") or name in kept
    }
    paths = [os.path.dirname(PACKAGE), *map(os.path.abspath, sys.path)]
    script = f"import sys; sys.path[:] = {paths!r}; from {_COMPILER} import serve; serve()"
    order = marshal.dumps((modules, list(map(tuple, targets))))
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdin=pipe,
        stdout=pipe,
        stderr=pipe,
        env=environment | _NUMBA_SETTINGS,
        start_new_session=True,
    ) as compiler:
        try:
            output, complaints = compiler.communicate(order)
        except BaseException:
            os.killpg(compiler.pid, signal.SIGKILL)
            raise
    if compiler.returncode:
        report = complaints.decode(errors="replace").strip()
        cause = report.rpartition("\n")[2] or f"the compiler ended with {compiler.returncode}"
        raise HrlzfsError(f"can't compile the kernels: {cause}") from RuntimeError(report)
    results = sorted(marshal.loads(output).items())
    yield from ((module, result) for module, result in results if isinstance(result, list))
    for fault in (result for _, result in results if isinstance(result, str)):
        summary = fault.partition("\n")[0]
        raise HrlzfsError(f"can't compile the kernels: {summary}") from RuntimeError(fault)


def _link(objects: Objects, folder: str) -> bytes:
    with tempfile.TemporaryDirectory(dir=folder) as work:
        names = [f"{number}.o" for number in range(len(objects))]
        for name, body in zip(names, objects, strict=True):
            Path(work, name).write_bytes(body)
        linker = shlex.split(os.environ.get("CC") or "cc")
        flags = ["-shared", "-Wl,-z,noexecstack", "-o", "linked.so"]
        linking = subprocess.run(
            [*linker, *flags, *(names or ["-lc"])],
            cwd=work,
            env=os.environ | {"TMPDIR": work},
            capture_output=True,
        )
        if linking.returncode:
            raise OSError(f"{linker[0]} failed: {linking.stderr.decode(errors='replace')}")
        return Path(work, "linked.so").read_bytes()


def _link_in_memory(objects: Objects) -> Library:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine: Any = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    for body in objects:
        engine.add_object_file(llvm.ObjectFileRef.from_data(body))
    engine.finalize_object()
    # The code lives as long as its engine, and kernels may be called until the very end.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(engine))
    return engine.get_function_address
