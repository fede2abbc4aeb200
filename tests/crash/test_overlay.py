"""An overlay's operations and `commit`, with a fault at each of their system calls. No FUSE."""

import contextlib
import gzip
import os
import sys
import zlib

import pytest

import hrlzfs
from tests.support import samtools_oracle
from tests.support.archives import stored
from tests.support.crashes import Work, command, on_disk
from tests.support.folder_games import contents, overlaid, plain_files, put
from tests.support.genomes import related_genomes, write_files
from tests.support.system_calls import KILL, PROCEED, run_supervised

G0, G1, G2 = related_genomes(count=3, length=600).values()
INPUTS = {"g.fa": G0, "old/h.fa": G1, "old/deep/i.fa": G2, "z.fa.gz": gzip.compress(G1)}
# The calls of an OverlayFolder, the path that is synced afterwards, and the syncs that are needed.
OPERATIONS = {
    "rename a plain file that hides a stored one": (
        [("rename", "g.fa", "old/h.fa")],
        "old/h.fa",
        "journal",
    ),
    "rename a stored file onto a plain one": (
        [("rename", "old/deep/i.fa", "g.fa")],
        "",
        "journal changes",
    ),
    "rename a folder of both kinds": ([("rename", "old", "newer")], "newer", "journal changes"),
    "remove a plain file that hides a stored one": ([("unlink", "g.fa")], "", "journal changes"),
    "truncate a stored file": ([("truncate", "old/deep/i.fa", 99)], "old/deep/i.fa", "copy deep"),
    "link to a stored file": ([("link", "z.fa", "y.fa")], "y.fa", "copy changes"),
    "take a stored file's name": (
        [("rename", "z.fa", "y.fa"), ("mkdir", "z.fa")],
        "",
        "journal changes",
    ),
    "take a plain file's name": (
        [("unlink", "old/note"), ("rename", "z.fa", "old/note")],
        "old",
        "old journal",
    ),
}


@pytest.fixture
def disk(tmp_path):
    """The archive and the folder of changes are in folders that must be synced apart."""
    (tmp_path / "disk" / "home").mkdir(parents=True)
    hrlzfs.build(tmp_path / "disk/home/a.hrlz", write_files(tmp_path / "in", INPUTS))
    return tmp_path / "disk"


def mounted(disk):
    return overlaid(disk / "home/a.hrlz", disk / "changes")


def shown(folder):
    """By path, the mode and any bytes. Times depend on when a trial ran."""
    return {path: (row[0], *row[3:]) for path, row in contents(folder, "", False).items()}


def next_mount(disk):
    with mounted(disk) as folder:
        return shown(folder)


def digest(state):
    return str(zlib.crc32(repr(state).encode()))


def sync(folder, path):
    with contextlib.ExitStack() as stack:
        stack.callback(folder.close, handle := folder.open(path, os.O_RDONLY))
        folder.sync(handle)


def check(work):
    work.check_power_cuts()
    work.check_failures()
    work.check_kills()


class Operating(Work):
    """Mounts, does some operations and syncs. A failure's line says what the mount then shows."""

    def __init__(self, disk, steps, synced):
        self._between = []

        def action():
            afterwards = "unmounted"
            try:
                with mounted(disk) as folder:
                    try:
                        for name, *arguments in steps:
                            getattr(folder, name)(*arguments)
                        sync(folder, synced)
                    except OSError:
                        afterwards = digest(shown(folder))
                        raise
            except (OSError, hrlzfs.HrlzfsError) as error:
                print(error, afterwards, file=sys.stderr)
                sys.exit(1)

        super().__init__(disk, action, on_disk(disk, lambda: next_mount(disk)))
        if len(steps) > 1:
            self.reset()
            self._between = [Operating(disk, steps[:1], "").new]

    def is_whole(self, state):
        return state in (self.old, *self._between, self.new)

    def is_true(self, line, state):
        """The daemon carries on after a failure, and must show what the next mount will."""
        return line.split()[-1] in ("unmounted", digest(state))

    def recovery(self, state):
        return self.action if state == self.old else None


@pytest.mark.parametrize("operation", OPERATIONS)
def test_an_operation_is_done_or_undone(disk, operation):
    with mounted(disk) as folder:
        put(folder, "g.fa", b"changed")
        put(folder, "old/note", b"new")
    steps, synced, needed = OPERATIONS[operation]
    work = Operating(disk, steps, synced)
    assert work.old != work.new
    # Other tests cover mounting and unmounting.
    work.places = range(work.calls.index("fsync") + 3, len(work.calls) - 3)
    assert work.needed_syncs() == needed.split()
    check(work)


def test_what_the_first_mount_has_synced_survives(disk):
    work = Operating(disk, [("mkdir", "new")], "new")
    assert work.needed_syncs() == ["copy", ".hrlzfs", "changes"]
    check(work)


@pytest.mark.filterwarnings("ignore:.*now has its own copy")
def test_changes_survive_being_carried_over_an_edit(disk):
    with mounted(disk) as folder:
        folder.rename("g.fa", "kept.fa")
        folder.unlink("z.fa")
    hrlzfs.rm(disk / "home/a.hrlz", "g.fa")
    hrlzfs.mv(disk / "home/a.hrlz", "z.fa", "y.fa")
    work = Operating(disk, [], "")
    assert work.new["kept.fa"][1] == G0
    work.places = range(work.calls.index("fsync") + 3, len(work.calls) - 3)
    check(work)


class Committing(Work):
    """A state is what a mount shows, whether that is committed, and whether CHANGES has let go."""

    def __init__(self, disk):
        def look():
            state = next_mount(disk)
            return state, stored(disk / "home/a.hrlz"), plain_files(disk / "changes")

        super().__init__(disk, command("commit", "home/a.hrlz", "changes"), on_disk(disk, look))

    def is_whole(self, state):
        """A stale index may go at any time, as a mount then shows a right one."""
        return state in (self.old, self.new) or (
            state[0] == self.new[0] and state[1] == self.old[1]
        )

    def is_true(self, line, state):
        is_published = state[1] == self.new[1]
        return line.startswith(
            (
                "hrlzfs: changes: ",
                "hrlzfs: home/a.hrlz: " + ("written" if is_published else "can't"),
            )
        )

    def recovery(self, state):
        return self.action


@pytest.mark.filterwarnings("ignore:removed indexes")
@pytest.mark.parametrize("stays", [False, True])
def test_commit_loses_nothing_and_applies_nothing_twice(disk, stays):
    with mounted(disk) as folder:
        for old, new in ("g.fa", "t"), ("z.fa", "g.fa"), ("t", "z.fa"), ("old", "newer"):
            folder.rename(old, new)
        put(folder, "newer/h.fa", G0 + b">more\nACGT\n")
        if stays:
            put(folder, "note", b"no FASTA")
            put(folder, "newer/h.fa.fai", samtools_oracle.fai(G1))
    work = Committing(disk)
    shows, files, plain = work.new
    assert plain == ({"note": b"no FASTA"} if stays else {})
    assert files | plain == {path: row[1] for path, row in shows.items() if len(row) > 1}
    assert (files["z.fa"], files["g.fa"]) == (G0, G1)
    # Other tests cover the writing of the draft, and one of these cases covers its publishing.
    calls, published = work.calls, work.calls.index("rename")
    drafting = calls.index("write", calls.index("fsync"))
    drafted = next(place for place in range(drafting, published) if calls[place] != "write")
    work.places = range(drafted, published) if stays else range(published - 1, len(calls))
    needed = "newer journal draft" if stays else "draft home copy journal"
    assert work.needed_syncs() == needed.split()
    check(work)


def test_the_archive_may_be_edited_before_a_killed_commit_is_concluded(disk):
    with mounted(disk) as folder:
        for old, new in ("g.fa", "t"), ("z.fa", "g.fa"), ("t", "z.fa"):
            folder.rename(old, new)
        put(folder, "new.fa", G2)
    archive, expected = disk / "home/a.hrlz", next_mount(disk)
    before = archive.read_bytes()

    def kill_once_published(_):
        return PROCEED if archive.read_bytes() == before else KILL

    assert run_supervised(command("commit", archive, "changes"), disk, kill_once_published).status
    hrlzfs.mv(archive, "g.fa", "moved.fa")
    expected["moved.fa"] = expected.pop("g.fa")
    assert next_mount(disk) == expected and plain_files(disk / "changes") == {}
