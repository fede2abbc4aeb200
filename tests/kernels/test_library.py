"""Compiling on demand, and which machine code may be run."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from hrlzfs._kernels import cache

MODULE = """
from hrlzfs._kernels.kernel import kernel

@kernel
def add(value: int) -> int:
    return value + %s
"""
SCRIPT = """
import sys
from hrlzfs._progress import compile_listeners
compile_listeners.append(lambda: print("compiled", flush=True))
from adding import add
print(add(1), *{"numba", "llvmlite"} & set(sys.modules))
"""


@pytest.fixture
def project(tmp_path):
    (tmp_path / "adding.py").write_text(MODULE % 1)
    return tmp_path


def start(project, **variables):
    # The other two folders can't be made, so all depends on the first.
    places = {"NUMBA_CACHE_DIR": str(project / "cache"), "XDG_CACHE_HOME": "/dev/null"}
    environment = {**os.environ, **places, "TMPDIR": "/dev/null", **variables}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-B", "-c", SCRIPT], cwd=project, env=environment, **pipes
    )


def run(project, **variables):
    output, complaints = start(project, **variables).communicate()
    assert not complaints
    return output.split()


def stored(project):
    return [path for path in project.glob("cache/hrlzfs/*/*") if path.name != "lock"]


def test_the_cache_follows_the_source_and_survives_damage(project):
    assert run(project) == ["compiled", "2"]
    assert run(project) == ["2"]
    for path in stored(project):
        path.write_bytes(path.read_bytes()[:-100])
    assert run(project) == ["compiled", "2"]
    (project / "adding.py").write_text(MODULE % 5)
    assert run(project) == ["compiled", "6"]


def test_code_that_others_could_have_changed_is_not_run(project):
    run(project)
    for path in stored(project):
        path.chmod(0o666)
    assert run(project) == ["compiled", "2"]
    (project / "cache").chmod(0o777)
    assert run(project) == ["compiled", "2", "llvmlite"]


@pytest.mark.parametrize("mode", [0o775, 0o757])
def test_each_folder_on_the_way_to_a_file_counts(tmp_path, mode):
    path = tmp_path / "a" / "b" / "file"
    path.parent.mkdir(parents=True)
    cache.write(str(path), b"code")
    for step in path.parent, path.parent.parent:
        step.chmod(0o755)
    for step in path, path.parent, path.parent.parent:
        assert cache.read(str(path)) == b"code"
        step.chmod(mode)
        with pytest.raises(PermissionError):
            cache.read(str(path))
        step.chmod(0o755)
    if os.geteuid() == 0:
        os.chown(path.parent.parent, 54321, -1)
        with pytest.raises(PermissionError):
            cache.read(str(path))


@pytest.mark.parametrize("package", ["numba", "llvmlite"])
def test_another_version_of_the_compiler_has_another_cache(tmp_path, package):
    def folder():
        script = "from hrlzfs._kernels import cache; print(cache.folders()[0])"
        return subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)

    usual = folder()
    (tmp_path / package).mkdir()
    for name in "__init__.py", "_version.py":
        (tmp_path / package / name).write_text("version = '99'")
    assert folder() != usual


def test_without_a_linker_the_objects_are_kept(project):
    assert run(project, CC="no-such-compiler") == ["compiled", "2", "llvmlite"]
    assert run(project, CC="no-such-compiler") == ["2", "llvmlite"]


def test_numbas_variables_do_no_harm(project):
    variables = {"NUMBA_DISABLE_JIT": "1", "NUMBA_DUMP_BYTECODE": "1", "NUMBA_CPU_NAME": "none"}
    assert run(project, **variables) == ["compiled", "2"]


def test_processes_that_start_together_compile_once(project):
    outputs = [process.communicate()[0] for process in [start(project) for _ in range(3)]]
    assert sorted(outputs) == ["2\n", "2\n", "compiled\n2\n"]


def test_a_fault_in_a_kernel_is_reported(project):
    (project / "adding.py").write_text(MODULE % "undefined")
    complaints = start(project).communicate()[1]
    assert "can't compile the kernels" in complaints and "undefined" in complaints


def parents():
    """Of every living process."""
    found = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            state, parent = path.read_text().rpartition(")")[2].split()[:2]
            if state != "Z":
                found[int(path.parent.name)] = int(parent)
    return found


def grandchildren(process):
    table = parents()
    return {child for child, parent in table.items() if table.get(parent) == process}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_command_that_is_compiling(program, tmp_path, number):
    (tmp_path / "a.fa").write_text(">a\nACGT\n")
    places = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"], str(tmp_path / "cache"))
    (tmp_path / "cache").mkdir()
    command = subprocess.Popen(
        [program, "build", "-o", "a.hrlz", "a.fa"],
        cwd=tmp_path,
        env=os.environ | places,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert command.stderr.readline().startswith(b"compiling kernels")
    while not (workers := grandchildren(command.pid)):
        assert command.poll() is None
        time.sleep(0.05)
    command.send_signal(number)
    assert command.communicate()[1].decode() == f"hrlzfs: stopped by {number.name}\n"
    assert command.returncode == 128 + number
    for _ in range(200):
        time.sleep(0.05 * bool(workers := workers & parents().keys()))
    assert not workers
    assert not list(tmp_path.glob("cache/**/*.objects")) and not list(tmp_path.glob("*hrlz*"))
