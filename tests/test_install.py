"""The wheel holds the whole package, and asks for FUSE unless told not to."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("no_mount", ["", "1"])
def test_wheel(tmp_path, no_mount):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, env={**os.environ, "HRLZFS_NO_MOUNT": no_mount}, check=True)
    (path,) = tmp_path.iterdir()
    with zipfile.ZipFile(path) as wheel:
        names = wheel.namelist()
        metadata = wheel.read(next(name for name in names if name.endswith("/METADATA")))
    modules = {str(module.relative_to(ROOT)) for module in ROOT.glob("hrlzfs/**/*.py")}
    assert {name for name in names if ".dist-info/" not in name} == {*modules, "hrlzfs/py.typed"}
    assert b"Requires-Dist: numba" in metadata
    assert (b"Requires-Dist: pyfuse3" in metadata) == (not no_mount)


def test_all_but_mount_works_without_pyfuse3(cli, refused, tmp_path):
    for module in ("pyfuse3", "trio"):
        (tmp_path / f"{module}.py").write_text(f"raise ModuleNotFoundError('no {module}')")
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(tmp_path)}}
    cli("build", "-o", "a.hrlz", "-", input=b">a\nACGT\n", **options)
    assert cli("get", "a.hrlz", "stdin.fa", "a:2-3", **options).stdout == b">a:2-3\nCG\n"
    assert "pip install pyfuse3" in refused("mount", "a.hrlz", "mnt", **options)
