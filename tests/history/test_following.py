"""`mount --follow` shows each new snapshot, and never a mixture of two."""

import os
import subprocess
import sys
import time

import pytest

import hrlzfs
from tests.conftest import TIMEOUT
from tests.support.genomes import fasta, read_files, related_sequences, write_files
from tools.bench.web_server import serving

VERSIONS = [
    fasta([(b"v%d" % number, bases[: 150_000 + 9000 * (number % 3)])])
    for number, bases in enumerate(related_sequences(count=6, length=170_000))
]
# Reads until it meets the last version. Each edit replaces g.fa and adds a numbered pair of files.
READER = """
import os, sys
folder, *originals = sys.argv[1:]
versions, seen = [open(path, "rb").read() for path in originals], [0]
print(flush=True)
while seen[-1] < len(versions) - 1:
    names = os.listdir(folder)
    assert all(name[:-1] + "2" in names for name in names if name.endswith(".1")), names
    seen.append(versions.index(open(f"{folder}/g.fa", "rb").read()))
assert seen == sorted(seen)
"""


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def archive(make_archive):
    return make_archive({"g.fa": VERSIONS[0], "same.fa": VERSIONS[1], "run/gone.fa": b">g\nAC\n"})


def test_several_processes_see_only_whole_versions(either_way, archive, mount, tmp_path):
    folder, originals = mount(archive, "--follow"), []
    for number, text in enumerate(VERSIONS):
        files = {"g.fa": text, f"{number}.1": b">a\nA\n", f"{number}.2": b">b\nC\n"}
        originals.append(write_files(tmp_path / str(number), files) / "g.fa")
    command = [sys.executable, "-c", READER, folder, *originals]
    readers = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(3)]
    try:
        for reader in readers:
            with reader.stdout:
                reader.stdout.readline()
        for original in originals[1:]:
            hrlzfs.add(archive, sorted(original.parent.iterdir()), replace=True)
            eventually((folder / f"{original.parent.name}.1").exists)
        assert [reader.wait(TIMEOUT) for reader in readers] == [0] * 3
    finally:
        for reader in readers:
            reader.kill()


def test_an_open_file_keeps_its_bytes_even_across_a_repack(archive, mount, tmp_path):
    folder = mount(archive, "--follow")
    index, inode = (folder / "g.fa.fai").read_bytes(), (folder / "same.fa").stat().st_ino
    with open(folder / "g.fa", "rb", buffering=0) as opened:
        hrlzfs.add(archive, write_files(tmp_path / "new", {"g.fa": VERSIONS[2]}), replace=True)
        hrlzfs.rm(archive, "run")
        eventually(lambda: not (folder / "run").exists())
        assert (folder / "same.fa").stat().st_ino == inode
        hrlzfs.repack(archive)
        hrlzfs.mv(archive, "same.fa", "moved.fa")
        eventually((folder / "moved.fa").exists)
        assert opened.read() == VERSIONS[0]
    assert read_files(folder) == {"g.fa": VERSIONS[2], "moved.fa": VERSIONS[1]}
    assert (folder / "g.fa.fai").read_bytes() != index


def test_a_url_is_followed(either_way, archive, mounted):
    with serving(archive) as server, mounted(server.url, "--follow") as folder:
        assert (folder / "g.fa").read_bytes() == VERSIONS[0]
        hrlzfs.mv(archive, "g.fa", "h.fa")
        eventually(lambda: "h.fa" in os.listdir(folder))
        assert (folder / "h.fa").read_bytes() == VERSIONS[0] and not (folder / "g.fa").exists()


@pytest.mark.parametrize("flags", [["--overlay", "changes"], ["--at", "1"]])
def test_it_is_refused_with_a_flag_that_fixes_the_snapshot(archive, refused, tmp_path, flags):
    assert flags[0] in refused("mount", archive, tmp_path, "--follow", *flags, cwd=tmp_path)
