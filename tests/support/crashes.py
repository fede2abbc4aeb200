"""Tries a piece of work with a failure, a kill or a power cut at each of its system calls in turn.

    work = Work(folder, command("rm", "a.hrlz", "g.fa"), observe)
    work.check_power_cuts(); work.check_failures(); work.check_kills()

system_calls.py stops the work at its calls, and power_cuts.py says what a disk could have kept.
"""

import contextlib
import errno
import os
import re
import shutil
import sys

from hrlzfs._cli.main import main
from tests.support.power_cuts import Disk, restore
from tests.support.system_calls import KILL, PRETEND, PROCEED, run_supervised

SYNCS = ("fsync", "syncfs")
_UNSEEN = re.compile(r"\.hrlzfs-work|/lock$")
_TAKING_ROOM = ("mkdir", "create", "write", "link")


def command(*arguments):
    """An action that runs hrlzfs as its script does, but in a process that has started already."""

    def run():
        sys.argv = ["hrlzfs", "--quiet", *map(str, arguments)]
        main()

    return run


def file_in(tree, path):
    """The bytes, mode and extended attributes of a file, or None if there is none."""
    return next(((one.data, one.mode, one.xattrs) for one in tree if one.path == path), None)


def on_disk(folder, look):
    """An `observe` that puts each tree at the folder's path, and returns `look()` of it.

    The real folder is set aside meanwhile, since a trial may still need its very files.
    """

    states = {}

    def observe(tree):
        # Trees look alike if they differ only in times, locks and an archive's work folder.
        key = tuple(one._replace(mtime_ns=0) for one in tree if not _UNSEEN.search(one.path))
        if key not in states:
            states[key] = look_at(tree)
        return states[key]

    def look_at(tree):
        os.rename(folder, aside := f"{folder}.aside")
        try:
            os.mkdir(folder)
            restore(folder, tree)
            return look()
        except Exception as error:
            raise AssertionError(f"this can't be used: {_shown(tree)}") from error
        finally:
            shutil.rmtree(folder)
            os.rename(aside, folder)

    return observe


class Work:
    """`action()` changes `folder`, and `observe(tree)` returns what a user would see of a tree.

    The folder must be in the old state. It is put back into that before each trial. A subclass may
    say otherwise which states are whole, which messages are true, and how to recover.
    """

    def __init__(self, folder, action, observe):
        self.folder, self.action, self.observe = folder, action, observe
        with contextlib.closing(Disk(folder)) as disk:
            self._start = disk.tree()
        self.old = self.observe(self._start)
        with self._trial() as trial:
            outcome = trial.run(action)
            assert outcome.status == 0, outcome.lines
        self._undisturbed = trial
        # The kind of each call that an undisturbed run makes, and what it leaves.
        self.calls, self.result = trial.calls, trial.tree
        self.new = self.observe(self.result)
        # The calls that are to meet faults. Those that another test covers may be left out.
        self.places = range(len(self.calls))

    def reset(self):
        """Put the folder back into the old state."""
        restore(self.folder, self._start)

    def is_whole(self, state):
        return state in (self.old, self.new)

    def is_true(self, line, state):
        """Whether an error's line, which has its cause, fits the state that was left."""
        return True

    def recovery(self, state):
        """The action that leads from a killed run's state to the new one, if any is needed."""
        return self.action if state != self.new else None

    def check_power_cuts(self):
        """A cut at any point leaves a whole state, and after the end, the new one."""
        self._check_cuts(self._undisturbed, True, "undisturbed")

    def check_failures(self):
        """Each call fails once with EIO. Then all fail with ENOSPC from each that takes room."""
        places = self.places
        faults = [(errno.EIO, range(index, index + 1)) for index in places]
        faults += [
            (errno.ENOSPC, range(index, sys.maxsize))
            for index in places
            if self.calls[index] in _TAKING_ROOM
        ]
        for code, failing in faults:
            with self._trial() as trial:
                status, lines = trial.run(self.action, failing, code)
            index = failing[0]
            where = f"{errno.errorcode[code]} at call {index}, {self.calls[index]}: {lines}"
            assert trial.calls[: index + 1] == self.calls[: index + 1], where
            self._check_cuts(trial, status == 0, where)
            if status:
                assert status == 1 and len(lines) == 1 and os.strerror(code) in lines[0], where
                assert self.is_true(lines[0], self.observe(trial.tree)), where

    def check_kills(self):
        """After a kill before each call, and then the recovery, nothing is lost or left over."""
        for index in self.places:
            where = f"killed at call {index}, {self.calls[index]}"
            with self._trial() as trial:
                assert trial.run(self.action, [index], KILL).status == -9, where
                state = self.observe(trial.tree)
                assert self.is_whole(state), where
                if not (recovery := self.recovery(state)):
                    continue
                # The disk still owes what the killed run didn't sync.
                status, lines = trial.run(recovery)
            assert status == 0, f"{where}: {lines}"
            self._check_cuts(trial, True, f"{where}, and run again")
            assert self.leftovers(trial.tree) == [], where

    def leftovers(self, tree):
        return sorted({item.path for item in tree} - {item.path for item in self.result})

    def needed_syncs(self):
        """Leave out each sync in turn. Returns what was synced by those that prove necessary."""
        needed = []
        for index, path in self._undisturbed.synced.items():
            if index in self.places:
                with self._trial() as trial:
                    assert trial.run(self.action, [index], PRETEND).status == 0
                try:
                    self._check_cuts(trial, True, "without a sync")
                except AssertionError:
                    needed.append(path)
        return needed

    def _check_cuts(self, trial, has_succeeded, where):
        for tree, index in trial.cuts.items():
            assert self.is_whole(self.observe(tree)), (
                f"{where}; cut before call {index}: {_shown(tree)}"
            )
        for tree in trial.last_cuts if has_succeeded else ():
            assert self.observe(tree) == self.new, f"{where}; cut after success: {_shown(tree)}"

    @contextlib.contextmanager
    def _trial(self):
        self.reset()
        with contextlib.closing(Disk(self.folder)) as disk:
            yield _Trial(self.folder, disk)


class Replacing(Work):
    """A command that replaces the file `name`, and says which side of that it failed."""

    def __init__(self, folder, action, name):
        self._name = name
        super().__init__(folder, action, lambda tree: file_in(tree, name))

    def is_true(self, line, state):
        failure = "can't write" if state == self.old else "written, but a power cut may undo it"
        return line.startswith(f"hrlzfs: {self._name}: {failure}")


class _Trial:
    """Runs on one disk. The attributes describe the last."""

    def __init__(self, folder, disk):
        self._folder, self._disk = folder, disk

    def run(self, action, places=(), answer=PROCEED):
        """The calls at `places` get `answer`."""
        disk = self._disk
        # Each tree that a power cut could leave, with the first call before which it could.
        self.cuts = {}
        # The kind of each call, and by their places, the last names of what the syncs were for.
        self.calls, self.synced = [], {}

        def look(file=None):
            disk.look(file)
            # Earlier cuts are those of an undisturbed run.
            if not places or len(self.calls) >= places[0]:
                self.last_cuts = disk.trees_after_power_cut()
                self.cuts = dict.fromkeys(self.last_cuts, len(self.calls)) | self.cuts

        def supervise(call):
            look(call.file)
            self.calls.append(call.kind)
            if len(self.calls) - 1 in places:
                if answer not in (KILL, PRETEND) and call.kind in ("fsync", "close"):
                    disk.lose_writes(call.file)
                return answer
            if call.kind == "write":
                disk.write(call.file)
            elif call.kind == "close":
                disk.flush(call.file)
            elif call.kind in SYNCS:
                disk.sync(call.file if call.kind == "fsync" else None)
                name = os.path.basename(os.readlink(call.file))
                self.synced[len(self.calls) - 1] = re.sub("-.*|#.*", "", name) or "unnamed"
                return PRETEND  # The real disk needn't be waited for.
            return PROCEED

        outcome = run_supervised(action, self._folder, supervise)
        look()
        self.tree = disk.tree()
        return outcome


def _shown(tree):
    return ", ".join(f"{item.path} ({item.mode:o}, {len(item.data)} bytes)" for item in tree)
