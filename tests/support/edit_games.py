"""Random edits of an archive that has uncommitted changes, mirrored in a game's plain folder.

The plain folder gets each edit after all that was done on the mount, as it would if the two were
one folder. A stored file is recognised there by its inode.
"""

import contextlib
import os
import shutil
import stat

import pytest

import hrlzfs
from hrlzfs._archive.store import ArchiveStore
from tests.support.folder_games import contents, overlaid
from tests.support.genomes import write_files


class Editor(contextlib.ExitStack):
    def __init__(self, game, archive, changes, genomes):
        super().__init__()
        self.game, self.archive, self.changes, self.genomes = game, archive, changes, genomes
        self.top, self.scratch = game.plain.top, archive.with_name("scratch")
        self.note_stored_files()

    def note_stored_files(self):
        """Call whenever the plain folder has all that the archive has, under the same names."""
        self.inodes = {}
        for name in self._stored_files():
            self._note(name)

    def edit(self, command, wanted):
        """Run a command, if possible on a file that the mount has left in the state `wanted`.

        Returns the command, and the state of the file that it met.
        """
        rng, stored = self.game.rng, self._stored_files()
        self._paths_by_inode = {}
        for path in self.top.rglob("*"):
            self._paths_by_inode.setdefault(path.lstat().st_ino, []).append(path)
        old = rng.choice([name for name in stored if self._state(name) == wanted] or stored)
        folders = [path for path in sorted(self.top.rglob("*")) if path.is_dir()]
        folder = rng.choice(
            [os.path.dirname(old), *(str(f.relative_to(self.top)) for f in folders)]
        )
        new = old if command == "replace" else os.path.join(folder, f"n{rng.randrange(99)}.fa")
        if command == "repack" or (command != "replace" and new in stored):
            hrlzfs.repack(self.archive)
            state = "free"
        else:
            try:
                self._run(command, old, new)
            except hrlzfs.InputError:  # The new name's folder is a file in the archive.
                return command, "impossible"
            state = self._mirror(command, old, new)
        self._check()
        return command, state

    def _run(self, command, old, new):
        if command == "rm":
            hrlzfs.rm(self.archive, old)
        elif command == "mv":
            hrlzfs.mv(self.archive, old, new)
        else:
            text = self.game.rng.choice(self.genomes) + b">%d\nACGT\n" % self.game.rng.getrandbits(
                40
            )
            shutil.rmtree(self.scratch, ignore_errors=True)
            path = write_files(self.scratch, {new: text}) / new
            os.utime(path, ns=(0, self.game.rng.getrandbits(40)))
            hrlzfs.add(self.archive, path, base=self.scratch, replace=True)

    def _mirror(self, command, old, new):
        state = "free" if command == "add" else self._state(old)
        leaving = self.top.with_name("leaving")
        if state == "in place":
            (self.top / old).rename(leaving)
        if command == "rm":
            return state
        if self._is_taken(new):
            with pytest.raises(hrlzfs.HrlzfsError, match="would hide"):
                hrlzfs.commit(self.archive, self.changes)
            self._remove_from_archive(new)
            return "refused"
        (self.top / new).parent.mkdir(parents=True, exist_ok=True)
        if command == "mv" and state == "in place":
            leaving.rename(self.top / new)
        else:
            self._extract(new)
        self._note(new)
        return state

    def _check(self):
        """Files must agree. Folders come and go with them, so the plain folder follows there."""
        with overlaid(self.archive, self.changes) as folder:
            found, expected = contents(folder), contents(self.game.plain)
            files, folders = _files_and_folders(found)
            expected_files, expected_folders = _files_and_folders(expected)
            assert files == expected_files
            for path in sorted(expected_folders.keys() - folders.keys(), reverse=True):
                assert not self.game.folder_details
                (self.top / path).rmdir()
            for path in sorted(folders, reverse=True):
                mode, _, time = folder.status(path)
                (self.top / path).mkdir(parents=True, exist_ok=True)
                (self.top / path).chmod(stat.S_IMODE(mode))
                os.utime(self.top / path, ns=(time, time))

    def _state(self, name):
        paths = self._paths_by_inode.get(self.inodes.get(name))
        if not paths:
            return "removed"
        if os.path.lexists(self.changes / paths[0].relative_to(self.top)):
            return "copied"
        return "in place" if paths == [self.top / name] else "moved"

    def _is_taken(self, name):
        above = [path for path in (self.top / name).parents if os.path.lexists(path)]
        return os.path.lexists(self.top / name) or not stat.S_ISDIR(above[0].lstat().st_mode)

    def _remove_from_archive(self, name):
        """With any new folder of it that is in the way too."""
        hrlzfs.rm(self.archive, name)
        while name := os.path.dirname(name):
            try:
                with overlaid(self.archive, self.changes):
                    return
            except hrlzfs.HrlzfsError:
                hrlzfs.rm(self.archive, name)

    def _extract(self, name):
        with ArchiveStore(self.archive) as store, hrlzfs.open(self.archive) as opened:
            entry, path = store.catalog[store.catalog.find(os.fsencode(name))], self.top / name
            path.write_bytes(opened[name].open().read())
        path.chmod(0o644 if entry.mode < 0 else entry.mode)
        os.utime(path, ns=(entry.mtime_ns, entry.mtime_ns))

    def _note(self, name):
        # While it is open, no other file can get its inode.
        descriptor = os.open(self.top / name, os.O_PATH | os.O_NOFOLLOW)
        self.callback(os.close, descriptor)
        self.inodes[name] = os.fstat(descriptor).st_ino

    def _stored_files(self):
        with ArchiveStore(self.archive) as store:
            return [os.fsdecode(entry.name) for entry in store.catalog if entry.is_file]


def _files_and_folders(rows):
    folders = {path: row for path, row in rows.items() if stat.S_ISDIR(row[0])}
    return {path: row for path, row in rows.items() if path not in folders}, folders
