"""`extract` and plots, with a fault at each of their system calls."""

import contextlib
import os
import stat
import sys

import pytest

import hrlzfs
from hrlzfs._compare import plots
from tests.support.crashes import SYNCS, Replacing, Work, command
from tests.support.genomes import related_genomes, write_files
from tests.support.power_cuts import Disk

G0, G1 = related_genomes(count=2, length=3000).values()
FILES = {"g.fa": G0, "private/h.fa": G1}


def files_in(tree):
    """By path: a folder's mode, a link's target too, and a file's bytes and time too."""
    facts = {stat.S_IFDIR: 1, stat.S_IFLNK: 2, stat.S_IFREG: 3}
    return {
        item.path: (item.mode, item.data, item.mtime_ns)[: facts[stat.S_IFMT(item.mode)]]
        for item in tree
        if not item.path.endswith(".part")
    }


class Extracting(Work):
    """Each file is replaced by itself, so that some may be old and others new."""

    def is_whole(self, state):
        """Whatever was there has its old or its new bytes. New files are synced only at the end."""
        old_files = [path for path in self.old if len(self.old[path]) > 1]
        return all(state.get(path) in (self.old[path], self.new[path]) for path in old_files)

    def is_true(self, line, state):
        is_complete = self._has_only_whole_files(state)
        return line.startswith("hrlzfs: out") and (is_complete or "may be incomplete" in line)

    def recovery(self, state):
        assert self._has_only_whole_files(state)
        return extracting("--force", has_unnamed_files=True)

    def leftovers(self, tree):
        """A kill between making a temporary name and renaming it leaves that name."""
        return [path for path in super().leftovers(tree) if not path.endswith(".part")]

    def _has_only_whole_files(self, state):
        files = {path: facts for path, facts in state.items() if len(facts) > 1}
        return all(facts in (self.old.get(path), self.new[path]) for path, facts in files.items())


def extracting(*flags, has_unnamed_files):
    def run():
        if not has_unnamed_files:
            os.O_TMPFILE = (
                os.O_DIRECTORY
            )  # Opening that for writing fails, as O_TMPFILE does on NFS.
        command("extract", "../a.hrlz", "-o", "out", "--threads", 1, *flags)()

    return run


@pytest.mark.parametrize("has_unnamed_files", [True, False])
@pytest.mark.parametrize("force", [False, True])
def test_extract(tmp_path, force, has_unnamed_files):
    inputs, disk = write_files(tmp_path / "in", FILES), tmp_path / "disk"
    (inputs / "private").chmod(0o700)
    (inputs / "link").symlink_to("g.fa")
    hrlzfs.build(tmp_path / "a.hrlz", inputs, all=True)
    disk.mkdir()
    if force:
        write_files(disk, {"out/g.fa": b"old", "out/link": b"old"})
    action = extracting(*["--force"] * force, has_unnamed_files=has_unnamed_files)
    work = Extracting(disk, action, files_in)
    with contextlib.closing(Disk(disk / "out")) as got, contextlib.closing(Disk(inputs)) as wanted:
        assert files_in(got.tree()) == files_in(wanted.tree())
    work.check_power_cuts()
    assert len(work.needed_syncs()) == sum(map(work.calls.count, SYNCS)) > 0
    work.check_failures()
    work.check_kills()


def test_a_plot(tmp_path, make_archive, monkeypatch):
    # Drawing takes a tenth of a second, and writes nothing.
    monkeypatch.setitem(sys.modules, "matplotlib", sys)
    monkeypatch.setattr(plots, "plot_tree", lambda path, *_: plots._write(path, b"new"))
    disk = write_files(tmp_path / "disk", {"tree.svg": b"old"})
    action = command("tree", make_archive(FILES), "--plot", "tree.svg")
    work = Replacing(disk, action, "tree.svg")
    assert (work.old[0], work.new[0]) == (b"old", b"new")
    work.check_power_cuts()
    assert len(work.needed_syncs()) == sum(map(work.calls.count, SYNCS)) > 0
    work.check_failures()
    work.check_kills()
