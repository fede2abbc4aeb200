"""Builds a library: has each module's kernels compiled to object files, and links those.

numba runs in other processes. That way all cores work, its memory is given back, its environment
variables can be ignored, and it can't swallow a signal that was meant for this process. Each
module's object files are cached, so an edit compiles only the modules that it affects.
"""

import contextlib
import ctypes
import importlib.metadata
import marshal
import os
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
from hrlzfs._kernels.aot.library import Library, file_list_name, library_name, open_library
from hrlzfs._kernels.cache import PACKAGE_FOLDER, PACKAGE_NAME
from hrlzfs._kernels.fingerprints import fingerprint, module_files
from hrlzfs._kernels.targets import Target, host_target, shipped_targets
from hrlzfs._progress import compile_listeners

# The minor versions whose internals the compiler is tested with. pyproject.toml pins the same.
TESTED_VERSIONS = {"numba": "0.68", "llvmlite": "0.50"}

_COMPILER = "hrlzfs._kernels.aot.compiler"
# The compiler optimises the code for each target, so numba's own pass, which is for this
# processor, would be wasted or wrong.
_NUMBA_SETTINGS = {"NUMBA_OPT": "0", "NUMBA_LOOP_VECTORIZE": "0", "NUMBA_DISABLE_JIT": "0"}

# The contents of some object files.
Objects = list[bytes]


def untested_compiler() -> str | None:
    """The name and version of numba or llvmlite, if either is one that we can't compile with."""
    for package, tested in TESTED_VERSIONS.items():
        # If the package is missing, compiling will say so.
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            installed = importlib.metadata.version(package)
            if not installed.startswith(f"{tested}."):
                return f"{package} {installed}"
    return None


def build_library(scope: str) -> Library:
    """Build and load the library of the whole package or of one module.

    It is saved in the cache if any folder can be written. Raises HrlzfsError if compiling fails.
    """
    modules = _modules_with_kernels() if scope == PACKAGE_NAME else [scope]
    files = _input_files(modules)
    folder = cache.writable_folder()
    with cache.locked(folder):
        objects = _get_objects(modules, [host_target()], folder)
        if folder is not None:
            # Without a linker, or where files may not be run, the objects are linked in memory.
            with contextlib.suppress(OSError):
                path = os.path.join(folder, library_name(scope, files))
                cache.write(path, _link(objects, folder))
                cache.write(os.path.join(folder, file_list_name(scope)), _file_list(files))
                return open_library(path)
    return _link_in_memory(objects)


def build_for_wheel(folder: Path) -> None:
    """Write the package's library, for every target, and the list of its files into a folder.

    Raises OSError if there is no linker.
    """
    modules = _modules_with_kernels()
    files = _input_files(modules)
    # Try the linker first, since compiling takes minutes.
    _link([], str(folder))
    linked = _link(_get_objects(modules, shipped_targets(), None), str(folder))
    (folder / library_name(PACKAGE_NAME, files)).write_bytes(linked)
    (folder / file_list_name(PACKAGE_NAME)).write_bytes(_file_list(files))


def cache_every_target() -> None:
    """Put the object files for all of a wheel's targets in the cache.

    numba's share of the work is the same for every target, so this is quicker than compiling for
    this machine first and for a wheel later.
    """
    folder = cache.writable_folder()
    with cache.locked(folder):
        _get_objects(_modules_with_kernels(), shipped_targets(), folder)


def _modules_with_kernels() -> list[str]:
    """The names of the package's modules that define a kernel, found without importing any."""
    return sorted(
        ".".join((PACKAGE_NAME, *path.relative_to(PACKAGE_FOLDER).with_suffix("").parts))
        for path in Path(PACKAGE_FOLDER).rglob("*.py")
        if b"\n@kernel\n" in path.read_bytes()
    )


def _input_files(modules: list[str]) -> list[str]:
    """The files that decide some modules' machine code: their own, and the compiler's."""
    return module_files([*modules, _COMPILER, __name__])


def _file_list(files: list[str]) -> bytes:
    return os.fsencode("\n".join(files))


def _get_objects(modules: list[str], targets: list[Target], folder: str | None) -> Objects:
    """The object files of some modules for some targets, from any folder of the cache.

    Those that are missing are compiled, and saved in `folder` unless that is None.
    """
    fingerprints = {module: fingerprint(_input_files([module])) for module in modules}
    names = {
        (module, target): f"{module}.{target.name}-{fingerprints[module]}.objects"
        for module in modules
        for target in targets
    }
    found: dict[tuple[str, Target], Objects] = {}
    for cache_folder in reversed(cache.folders()):
        for key, name in names.items():
            with contextlib.suppress(OSError):
                found[key] = marshal.loads(cache.read(os.path.join(cache_folder, name)))
    if missing := sorted({module for module, _ in names.keys() - found.keys()}):
        for listener in compile_listeners:
            listener()
        for module, objects_by_target in _compile(missing, targets):
            for target, objects in zip(targets, objects_by_target, strict=True):
                found[module, target] = objects
                if folder is not None:
                    with contextlib.suppress(OSError):
                        path = os.path.join(folder, names[module, target])
                        cache.write(path, marshal.dumps(objects))
    return [body for key in names for body in found[key]]


def _compile(modules: list[str], targets: list[Target]) -> Iterator[tuple[str, list[Objects]]]:
    """Run the compiler, and yield each module's name with its object files for each target.

    If some modules fail, the others are yielded before HrlzfsError is raised.
    """
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("NUMBA_") or name == "NUMBA_BOUNDSCHECK"
    }
    paths = [os.path.dirname(PACKAGE_FOLDER), *map(os.path.abspath, sys.path)]
    script = f"import sys; sys.path[:] = {paths!r}; from {_COMPILER} import main; main()"
    request = marshal.dumps((modules, list(map(tuple, targets))))
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=environment | _NUMBA_SETTINGS,
        start_new_session=True,
    ) as compiler:
        try:
            output, error_output = compiler.communicate(request)
        except BaseException:
            os.killpg(compiler.pid, signal.SIGKILL)
            raise
    if compiler.returncode:
        report = error_output.decode(errors="replace").strip()
        cause = report.rpartition("\n")[2] or f"the compiler ended with {compiler.returncode}"
        raise HrlzfsError(f"can't compile the kernels: {cause}") from RuntimeError(report)
    errors = []
    for module, result in sorted(marshal.loads(output).items()):
        if isinstance(result, str):
            errors.append(result)
        else:
            yield module, result
    if errors:
        summary = errors[0].partition("\n")[0]
        raise HrlzfsError(f"can't compile the kernels: {summary}") from RuntimeError(errors[0])


def _link(objects: Objects, folder: str) -> bytes:
    """Link object files with the C compiler, working under `folder`, and return the library.

    Raises OSError if the compiler is missing or fails.
    """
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
    """Load object files with llvmlite's own linker, which needs no file and no C compiler."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine: Any = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    for body in objects:
        engine.add_object_file(llvm.ObjectFileRef.from_data(body))
    engine.finalize_object()
    # The code lives as long as its engine, and kernels may be called until the process ends.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(engine))
    return Library(engine.get_function_address)
