"""Edits that append a pack, with a fault at each of their system calls."""

import os

import pytest

import hrlzfs
from tests.support.archives import stored
from tests.support.crashes import Work, command, on_disk
from tests.support.genomes import related_genomes, write_files
from tools.stressor.damage import is_sound

G0, G1, G2 = related_genomes(count=3, length=2000).values()
OLD = {"g0.fa": G0, "g1.fa": G1}
EDITS = {"add a.hrlz ../new": OLD | {"g2.fa": G2}, "rm a.hrlz g0.fa": {"g1.fa": G1}}


class Appending(Work):
    def recovery(self, state):
        """Any edit makes a killed one's snapshot durable, and clears up after it."""
        return self.action if state != self.new else command("tag", "a.hrlz", "later")

    def is_true(self, line, state):
        return "may not have been" in line or ("can't write" in line) == (state == self.old)


@pytest.fixture(scope="module", params=EDITS)
def work(request, tmp_path_factory):
    top = write_files(tmp_path_factory.mktemp("crash"), {"new/g2.fa": G2})
    archive = top / "home" / "a.hrlz"
    archive.parent.mkdir()
    hrlzfs.build(archive, write_files(top / "old", OLD))

    def look():
        files = stored(archive)
        assert is_sound(archive, files) and stored(archive, at=1) == OLD
        return files

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(os.environ, "HRLZFS_APPEND_ABOVE", "0")
        patch.setitem(os.environ, "SOURCE_DATE_EPOCH", "1")
        work = Appending(
            archive.parent, command(*request.param.split()), on_disk(archive.parent, look)
        )
        assert (work.old, work.new) == (OLD, EDITS[request.param]) and "rename" not in work.calls
        yield work


def test_power_cuts(work):
    work.check_power_cuts()


def test_failures(work):
    work.check_failures()


def test_kills(work):
    work.check_kills()


def test_the_pack_is_synced_before_a_slot_names_it_and_each_slot_after_that(work):
    calls = [call for call in work.calls if call in ("write", "fsync")]
    assert calls[-7:] == ["write", "fsync", "fsync", "write", "fsync", "write", "fsync"]
