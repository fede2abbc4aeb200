"""The wheel holds the whole package, compiled, and asks for FUSE where that can be installed."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.support.annotations import lab_files
from tests.support.genomes import related_genomes, write_files

ROOT = Path(__file__).parent.parent
WITHOUT_COMPILER = """
import sys
sys.modules.update(numba=None, llvmlite=None)
from hrlzfs._cli.main import main
main()
"""
NO_MDWE = 77
# Forbids making memory executable, as hardened services do, and makes sure that it is forbidden.
WITHOUT_EXECUTABLE_MEMORY = f"""
import ctypes, mmap, sys
PR_SET_MDWE, REFUSE_EXEC_GAIN = 65, 1
if ctypes.CDLL(None).prctl(PR_SET_MDWE, *map(ctypes.c_ulong, (REFUSE_EXEC_GAIN, 0, 0, 0))):
    sys.exit({NO_MDWE})
try:
    mmap.mmap(-1, 4096, prot=mmap.PROT_WRITE | mmap.PROT_EXEC)
except PermissionError:
    pass
else:
    sys.exit("memory can still be made executable")
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True)
    (path,) = folder.iterdir()
    assert path.name.endswith(f"-py3-none-linux_{os.uname().machine}.whl")
    with zipfile.ZipFile(path) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


@pytest.fixture
def from_wheel(installed, tmp_path):
    def run(*arguments, prelude="", **variables):
        nowhere = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"], "/dev/null")
        environment = {**os.environ, **nowhere, "PYTHONPATH": str(installed), **variables}
        command = [sys.executable, "-B", "-c", prelude + WITHOUT_COMPILER, *map(str, arguments)]
        result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        if result.returncode == NO_MDWE:
            pytest.skip("prctl(PR_SET_MDWE) fails here; it needs Linux 6.3")
        assert result.returncode == 0 and b"compiling" not in result.stderr, result.stderr
        return result.stdout

    return run


def test_the_wheel_holds_the_modules_and_one_library(installed):
    files = {
        path.relative_to(installed) for path in installed.glob("hrlzfs/**/*") if path.is_file()
    }
    modules = {module.relative_to(ROOT) for module in ROOT.glob("hrlzfs/**/*.py")}
    assert modules < files
    assert sorted(path.suffix for path in files - modules) == [".so", ".sources", ".typed"]
    (metadata,) = installed.glob("*.dist-info/METADATA")
    assert "Requires-Dist: numba<" in metadata.read_text()


def test_no_command_compiles_and_both_targets_write_the_same_archive(from_wheel, tmp_path):
    files = lab_files() | related_genomes()
    write_files(tmp_path / "in", files)
    # numpy's variable hides AVX2 from us too.
    baseline = {"NPY_DISABLE_CPU_FEATURES": "X86_V3 AVX2 FMA3"}
    for archive, variables in ("a.hrlz", {}), ("b.hrlz", baseline):
        from_wheel("build", "--all", "-o", archive, "in", **variables)
        from_wheel("verify", archive, "--against", "in", **variables)
    assert (tmp_path / "a.hrlz").read_bytes() == (tmp_path / "b.hrlz").read_bytes()
    (tmp_path / "new.fa").write_bytes(b">new\nACGTTGCA\n")
    from_wheel("add", "a.hrlz", "new.fa")
    assert from_wheel("get", "a.hrlz", "new.fa", "new:2-3") == b">new:2-3\nCG\n"
    assert from_wheel("cat", "a.hrlz", "new.fa.fai") == b"new\t8\t5\t8\t9\n"
    from_wheel("extract", "a.hrlz", "-o", "out")
    assert all((tmp_path / "out" / name).read_bytes() == text for name, text in files.items())
    for tree in "optimal", "lsh":
        from_wheel("build", "--tree", tree, "-o", f"{tree}.hrlz", "new.fa")


def test_no_command_needs_executable_memory(from_wheel, tmp_path):
    write_files(tmp_path / "in", lab_files() | related_genomes())
    (tmp_path / "new.fa").write_bytes(b">new\nACGTTGCA\n")
    for command in (
        "build --all -o a.hrlz in",
        "verify a.hrlz --against in",
        "add a.hrlz new.fa",
        "get a.hrlz new.fa new:2-3",
        "extract a.hrlz -o out",
        "build --tree optimal -o optimal.hrlz new.fa",
    ):
        from_wheel(*command.split(), prelude=WITHOUT_EXECUTABLE_MEMORY)
    assert (tmp_path / "out" / "new.fa").read_bytes() == b">new\nACGTTGCA\n"


@pytest.mark.parametrize(
    ("variables", "with_mount"),
    [
        ({}, True),
        ({"HRLZFS_NO_MOUNT": "1"}, False),
        ({"PKG_CONFIG_LIBDIR": "/dev/null", "PKG_CONFIG_PATH": ""}, False),
        ({"CC": "no-such-compiler"}, False),
        ({"CC": "no-such-compiler", "HRLZFS_NO_MOUNT": "0"}, True),
    ],
)
def test_pyfuse3_is_asked_for_where_it_can_be_compiled(variables, with_mount):
    command = [sys.executable, "-m", "hatchling", "metadata", "dependencies"]
    dependencies = subprocess.check_output(command, cwd=ROOT, env=os.environ | variables)
    assert b"numba" in dependencies and (b"pyfuse3" in dependencies) == with_mount


def test_without_a_linker_the_wheel_is_plain_python(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, env=os.environ | {"CC": "no-such-compiler"}, check=True)
    (path,) = tmp_path.iterdir()
    assert path.name.endswith("-py3-none-any.whl")


def test_all_but_mount_works_without_pyfuse3(cli, refused, tmp_path):
    for module in ("pyfuse3", "trio"):
        (tmp_path / f"{module}.py").write_text(f"raise ModuleNotFoundError('no {module}')")
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(tmp_path)}}
    cli("build", "-o", "a.hrlz", "-", input=b">a\nACGT\n", **options)
    assert cli("get", "a.hrlz", "stdin.fa", "a:2-3", **options).stdout == b">a:2-3\nCG\n"
    assert "pip install pyfuse3" in refused("mount", "a.hrlz", "mnt", **options)
