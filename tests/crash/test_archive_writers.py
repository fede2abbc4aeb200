"""Every command that makes or replaces an archive, with a fault at each of its system calls."""

import os

import pytest

import hrlzfs
from hrlzfs._build import memory
from tests.support import samtools_oracle
from tests.support.crashes import Replacing, command
from tests.support.genomes import related_genomes, write_files
from tools.stressor.damage import is_sound

G0, G1, G2 = related_genomes(count=3, length=2000).values()
OLD = {"g0.fa": G0, "g1.fa": G1}
INPUTS = {"new/g2.fa": G2, "newer/g1.fa": G2 + b">more\nACGT\n"}
# Each command, and the files that the archive has afterwards.
WRITERS = {
    "build": ("build -o a.hrlz ../new", {"g2.fa": G2}),
    "build --force": ("build --force -o a.hrlz ../new", {"g2.fa": G2}),
    "add": ("add a.hrlz ../new", OLD | {"g2.fa": G2}),
    "add --replace": ("add --replace a.hrlz ../newer", OLD | {"g1.fa": INPUTS["newer/g1.fa"]}),
    "rm": ("rm a.hrlz g0.fa", {"g1.fa": G1}),
    "mv": ("mv a.hrlz g0.fa h.fa", {"h.fa": G0, "g1.fa": G1}),
    "repack": ("repack a.hrlz", OLD),
    "repair": ("repair a.hrlz", OLD),
    "restore": ("restore a.hrlz --at 1", OLD),
    "tag": ("tag a.hrlz paper", OLD),
}


class Adding(Replacing):
    def recovery(self, state):
        """It succeeds even if the killed run got as far as the rename."""
        return self.action


@pytest.fixture(scope="module", params=WRITERS)
def work(request, tmp_path_factory):
    words, files = WRITERS[request.param]
    top = write_files(tmp_path_factory.mktemp("crash"), INPUTS)
    archive = top / "home" / "a.hrlz"
    archive.parent.mkdir()
    if request.param != "build":
        # Dropping an index that no longer fits takes a second draft.
        index = {"g1.fa.fai": samtools_oracle.fai(G1)} if "--replace" in words else {}
        hrlzfs.build(archive, write_files(top / "old", OLD | index), all=bool(index))
        archive.chmod(0o640)
        os.setxattr(archive, "user.note", b"kept")
    if request.param == "restore":
        hrlzfs.rm(archive, "g0.fa")
    if request.param == "repair":
        archive.write_bytes(archive.read_bytes() + b"damage")
    kind = Adding if words.startswith("add") else Replacing

    def action():
        os.environ["SOURCE_DATE_EPOCH"] = "1"  # So that every run writes the same bytes.
        if "--force" in words:
            memory._MAX_SPILL_STORE_BYTES = 0  # The bases then go through a temporary file.
        command(*words.split())()

    work = kind(archive.parent, action, "a.hrlz")
    # The lock and the draft, and then any temporary files.
    assert (work.calls.count("create") > 2) == ("--force" in words or "--replace" in words)
    assert is_sound(archive, files) and os.listdir(archive.parent) == ["a.hrlz"]
    assert work.new != work.old and (not work.old or work.new[1:] == work.old[1:])
    assert {"mkdir", "create", "write", "close", "fsync", "rename", "unlink"} <= set(work.calls)
    return work


def test_power_cuts(work):
    work.check_power_cuts()


def test_the_power_cuts_would_show_any_sync_to_be_missing(work):
    assert work.calls.count("fsync") == 2 and work.needed_syncs() == ["draft", "home"]


def test_failures(work):
    work.check_failures()


def test_kills(work):
    work.check_kills()
