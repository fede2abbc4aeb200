"""A model of what a power cut could leave of a folder.

It looks at the real folder between system calls, and takes whatever differs as one change. Until it
is synced, any change may be lost while later ones survive. The model promises only this:

- `fsync` of a file saves its bytes and attributes, but not its name. `fsync` of a folder saves the
  names in it. `syncfs` saves everything.
- One call's change survives whole or not at all, so a rename never loses both names.
- Changes to one name, to one file's bytes or to its attributes reach the disk in order.
- A rename doesn't reach the disk before the folders that it moves between.
"""

import os
import shutil
import stat
from typing import NamedTuple

# A disk is a dict. Its keys are an inode's number with one of these, or with a name in that folder.
_DATA, _ATTRIBUTES = 0, 1


class Item(NamedTuple):
    """A file, link or folder. A tree is a tuple of these, with each folder before its contents."""

    path: str
    # With the bits of its kind.
    mode: int
    xattrs: tuple[tuple[str, bytes], ...]
    # A file's bytes or a link's target.
    data: bytes
    mtime_ns: int
    # For a hard link, the file's first path.
    same_as: str | None


class _Change(NamedTuple):
    values: dict
    # The numbers of the changes without which it can't survive, and its own.
    needs: frozenset[int]


class Disk:
    """Follows a folder, all of which counts as synced at the start. Close it afterwards."""

    def __init__(self, folder):
        # By inode. Holding them open keeps a removed file's number from going to a new one.
        self._handles = {}
        self._now = {}
        self._top = self._track(folder, os.O_DIRECTORY)
        self._now = self._scan()
        self._synced = dict(self._now)
        self._unsynced = {}
        self._change_count = 0
        self._trees = {}
        # Of each file that has been written to since it was last closed or synced: its bytes then.
        self._flushed = {}

    def close(self):
        for handle in self._handles.values():
            os.close(handle)

    def look(self, file=None):
        """Record what has changed. `file` leads to an open file, which may have no name."""
        if file:
            self._track(file)
        before, self._now = self._now, self._scan()
        values = {}
        for key in before.keys() | self._now.keys():
            if key not in before and key[1] == _ATTRIBUTES:
                self._synced[key] = self._now[key]  # An inode is born with these.
            elif key not in before and key[1] == _DATA and stat.S_ISLNK(self._mode(key[0])):
                self._synced[key] = self._now[key]
            elif before.get(key) != self._now.get(key):
                values[key] = self._now.get(key)
        names = {key: value for key, value in values.items() if isinstance(key[1], str)}
        for part in names, *({key: values[key]} for key in values.keys() - names.keys()):
            if part:
                self._record(part)

    def sync(self, file=None):
        """As `fsync` of the open file or folder, or with none, as `syncfs`."""
        inode = file and self._track(file)
        touched = [
            change.needs
            for change in self._unsynced.values()
            if file is None or any(key[0] == inode for key in change.values)
        ]
        for number in sorted(self._unsynced.keys() & set().union(*touched)):
            self._synced.update(self._unsynced.pop(number).values)
        if file:
            self.flush(file)

    def write(self, file):
        """The open file is about to be written to."""
        inode = self._track(file)
        self._flushed.setdefault(inode, self._now[inode, _DATA][0])

    def flush(self, file):
        """The open file is closed without an error."""
        self._flushed.pop(self._track(file), None)

    def lose_writes(self, file):
        """Closing or syncing the open file fails, and as on NFS, its latest writes are lost."""
        if (flushed := self._flushed.pop(self._track(file), None)) is not None:
            with open(file, "wb") as opened:
                opened.write(flushed)

    def tree(self):
        """The folder as it is."""
        return self._tree(self._now)

    def trees_after_power_cut(self):
        """With none of the unsynced changes, with all, with each alone, and with all but each."""
        changes = self._unsynced
        choices = {frozenset(), frozenset(changes)}
        for number, change in changes.items():
            choices.add(change.needs.intersection(changes))
            choices.add(frozenset(one for one in changes if number not in changes[one].needs))
        return {self._tree_without(frozenset(changes.keys() - survivors)) for survivors in choices}

    def _tree_without(self, lost):
        # Most choices were there at the call before, and give what they gave then.
        survivors = frozenset(range(1, self._change_count + 1)) - lost
        if survivors not in self._trees:
            disk = dict(self._synced)
            for number in sorted(survivors & self._unsynced.keys()):
                disk.update(self._unsynced[number].values)
            self._trees[survivors] = self._tree(disk)
        return self._trees[survivors]

    def _record(self, values):
        keys = set(values)
        if len(values) > 1:
            names = {self._now[key]: key for key in self._now if isinstance(key[1], str)}
            for folder, _ in values:
                while folder in names:
                    keys.add(names[folder])
                    folder = names[folder][0]
        earlier = [one.needs for one in self._unsynced.values() if keys & one.values.keys()]
        self._change_count += 1
        needs = frozenset([self._change_count]).union(*earlier)
        self._unsynced[self._change_count] = _Change(values, needs)

    def _track(self, path, flags=0):
        """The inode's number."""
        handle = os.open(path, os.O_PATH | flags)
        inode = os.fstat(handle).st_ino
        if self._handles.setdefault(inode, handle) != handle:
            os.close(handle)
        return inode

    def _mode(self, inode):
        return self._now[inode, _ATTRIBUTES][0]

    def _scan(self):
        found, waiting = {}, list(self._handles)
        while waiting:
            handle = self._handles[inode := waiting.pop()]
            status, path = os.fstat(handle), f"/proc/self/fd/{handle}"
            if stat.S_ISLNK(status.st_mode):
                found[inode, _ATTRIBUTES] = status.st_mode, ()
                found[inode, _DATA] = os.readlink(b"", dir_fd=handle), status.st_mtime_ns
                continue
            xattrs = tuple((name, os.getxattr(path, name)) for name in sorted(os.listxattr(path)))
            found[inode, _ATTRIBUTES] = status.st_mode, xattrs
            if stat.S_ISREG(status.st_mode):
                with open(path, "rb", buffering=0) as file:
                    found[inode, _DATA] = file.read(), status.st_mtime_ns
            elif stat.S_ISDIR(status.st_mode) and status.st_nlink:
                for name in os.listdir(path):
                    child = found[inode, name] = os.lstat(f"{path}/{name}").st_ino
                    if child not in self._handles:
                        waiting.append(self._track(f"{path}/{name}", os.O_NOFOLLOW))
        return found

    def _tree(self, disk):
        contents, first_paths, items = {}, {}, []
        for (folder, name), inode in disk.items():
            if isinstance(name, str) and inode:
                contents.setdefault(folder, []).append((name, inode))

        def walk(folder, prefix):
            for name, inode in sorted(contents.get(folder, ())):
                path, data = prefix + name, disk.get((inode, _DATA), (b"", 0))
                items.append(Item(path, *disk[inode, _ATTRIBUTES], *data, first_paths.get(inode)))
                first_paths.setdefault(inode, path)
                walk(inode, f"{path}/")

        walk(self._top, "")
        return tuple(items)


def restore(folder, tree):
    """Make a folder hold just this tree."""
    shutil.rmtree(folder)
    os.mkdir(folder)
    for item in tree:
        path = os.path.join(folder, item.path)
        if item.same_as:
            os.link(os.path.join(folder, item.same_as), path, follow_symlinks=False)
        elif stat.S_ISDIR(item.mode):
            os.mkdir(path)
        elif stat.S_ISLNK(item.mode):
            os.symlink(item.data, path)
        else:
            with open(path, "wb") as file:
                file.write(item.data)
    for item in reversed(tree):
        path = os.path.join(folder, item.path)
        os.utime(path, ns=(item.mtime_ns, item.mtime_ns), follow_symlinks=False)
        if not stat.S_ISLNK(item.mode):
            for name, value in item.xattrs:
                os.setxattr(path, name, value)
            os.chmod(path, stat.S_IMODE(item.mode))
