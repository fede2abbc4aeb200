"""The kernels also run under plain `numba.njit`, and give the same archive and the same bytes."""

import os
import subprocess
import sys

import hrlzfs
from tests.support.genomes import related_genomes, write_files

BUILD_AND_READ = """
import sys
import hrlzfs

hrlzfs.build("plain.hrlz", "in", threads=1)
with hrlzfs.open("plain.hrlz") as archive:
    for genome in archive.values():
        sys.stdout.buffer.write(genome.open().read())
assert "numba" in sys.modules
assert not [name for name in sys.modules if name.startswith("hrlzfs._kernels.aot")]
"""
WITH_ANOTHER_NUMBA = """
from hrlzfs._kernels.aot import building
building.TESTED_VERSIONS["numba"] = "0.1"
from adding import add
print(add(1), add(2))
"""
ADDING = """
from hrlzfs._kernels.kernel import kernel

@kernel
def add(value: int) -> int:
    return value + 40
"""


def run(script, folder, **variables):
    command, environment = [sys.executable, "-c", script], os.environ | variables
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)


def test_a_small_build_and_read(tmp_path):
    files = related_genomes(count=3, length=20_000)
    hrlzfs.build(tmp_path / "compiled.hrlz", write_files(tmp_path / "in", files))
    # Optimising the code would take far longer than running it.
    done = run(BUILD_AND_READ, tmp_path, HRLZFS_JIT="1", NUMBA_OPT="0")
    assert done.stdout == b"".join(files[name] for name in sorted(files))
    assert (tmp_path / "plain.hrlz").read_bytes() == (tmp_path / "compiled.hrlz").read_bytes()


def test_an_untested_numba_falls_back_with_one_warning(tmp_path):
    (tmp_path / "adding.py").write_text(ADDING)
    done = run(WITH_ANOTHER_NUMBA, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert done.stdout == b"41 42\n" and done.stderr.count(b"HRLZFS_JIT=1 hides this") == 1
