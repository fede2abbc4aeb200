"""Compiled kernels: where they are kept, and loading them into the process."""

import contextlib
import ctypes
import functools
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

BOUNDS_CHECKED = os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0")
ENTRY_SYMBOL = "hrlzfs_entry"
RESULT_SLOTS = 8

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from (hrlzfs\.[\w.]+) import", re.MULTILINE)
_DIGEST_BYTES = 32
# numba's calling convention: status = function(&result, &exception, arguments...).
_Entry = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_UNREAD = (ctypes.c_int64 * 2)()


class MachineCode:
    """An object file, linked into this process. `run(frame)` returns 0 on success."""

    def __init__(self, object_file: bytes, results: int) -> None:
        import llvmlite.binding as llvm

        self.object_file = object_file
        self.results = results
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
        self._engine.finalize_object()
        entry = _Entry(self._engine.get_function_address(ENTRY_SYMBOL))
        self.run = functools.partial(entry, _UNREAD, _UNREAD)


def target_machine() -> Any:
    import llvmlite.binding as llvm

    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=3, jit=True)


@functools.cache
def _processor() -> tuple[str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def load(function: Callable[..., Any], kinds: tuple[Any, ...]) -> MachineCode | None:
    name = _file_name(function, kinds)
    for folder in _folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if _trusted(folder) and hashlib.sha256(content).digest() == digest:
                return MachineCode(content[1:], content[0])
    return None


def save(function: Callable[..., Any], kinds: tuple[Any, ...], code: MachineCode) -> None:
    """Keep the code in the first folder that takes it. With none, the next run compiles again."""
    name = _file_name(function, kinds)
    content = bytes([code.results]) + code.object_file
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(0o755, parents=True, exist_ok=True)
            if _trusted(folder):
                # A reader that meets half a file finds its digest wrong and compiles for itself.
                (folder / name).write_bytes(hashlib.sha256(content).digest() + content)
                return


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        first = Path(chosen, "hrlzfs")
    else:
        first = _PACKAGE / "__pycache__" / "kernels"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    # tempfile would insist on a folder that it can write to.
    last = Path(os.environ.get("TMPDIR") or "/tmp", f"hrlzfs-kernels-{os.geteuid()}")
    return [first, Path(home, "hrlzfs"), last]


def _trusted(folder: Path) -> bool:
    """The cache holds code to run, so it must be ours or the installer's."""
    return folder.lstat().st_uid in (os.geteuid(), _PACKAGE.stat().st_uid)


def _file_name(function: Callable[..., Any], kinds: tuple[Any, ...]) -> str:
    source = _fingerprint(function.__module__, Path(function.__code__.co_filename))
    toolchain = _module_fingerprint("hrlzfs._kernels.compiler")
    key = repr((source, toolchain, kinds, _processor(), BOUNDS_CHECKED, object.__basicsize__))
    return f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.o"


def _module_fingerprint(module: str) -> str:
    return _fingerprint(module, _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py"))


@functools.cache
def _fingerprint(module: str, path: Path) -> str:
    """Covers the module's imports too: their kernels and constants are compiled in."""
    source = path.read_bytes()
    imported = "".join(_module_fingerprint(name.decode()) for name in _IMPORT.findall(source))
    return hashlib.sha256(source + (module + imported).encode()).hexdigest()
