"""The patch of pyfuse3's loop is for tested versions, and a mount works without it."""

import subprocess
import sys

import pyfuse3
import pytest
import trio

from hrlzfs._mount.request_polling import TESTED_VERSIONS, polling_for_requests
from tests.support.genomes import read_files, related_genomes

# The command, under a version of pyfuse3 with which the patch would fail.
UNTESTED = """
import pyfuse3
from hrlzfs._cli.main import main
from hrlzfs._mount import request_polling
pyfuse3.__version__, request_polling._Waiter = "99.0", None
main()
"""


@pytest.mark.parametrize(("version", "is_patched"), [(TESTED_VERSIONS[-1], True), ("99.0", False)])
def test_only_tested_versions_are_patched(monkeypatch, version, is_patched):
    monkeypatch.setattr(pyfuse3, "__version__", version)
    with polling_for_requests():
        assert (pyfuse3.trio is not trio) == is_patched
    assert pyfuse3.trio is trio


def test_a_mount_works_with_the_stock_loop(cli, make_archive, tmp_path):
    files, top = related_genomes(count=2, length=2000), tmp_path / "mnt"
    command = ["mount", make_archive(files), top, "--overlay", tmp_path / "changes"]
    subprocess.run([sys.executable, "-c", UNTESTED, *command], check=True)
    try:
        (top / "note").write_bytes(b"written")
        assert read_files(top) == files | {"note": b"written"}
    finally:
        cli("unmount", top)
