"""Random file operations, to play on an overlay and on a plain folder side by side."""

import contextlib
import errno
import itertools
import os
import shutil
import stat
from pathlib import Path

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._changes.changes_folder import ChangesFolder
from hrlzfs._changes.descriptors import os_error
from hrlzfs._lru import CacheBudget
from hrlzfs._mount.access import ReadAccess
from hrlzfs._mount.archive_view import ROOT, ArchiveView
from hrlzfs._mount.inodes import AttributeChanges
from hrlzfs._mount.overlay import Overlay
from tests.support.genomes import read_files

NAMES = ["a", "b", "c", "g.fa", "h.fa", "notes.txt", "caf\udce9 \n"]
# Links lead here, so following one is the same as meeting a missing folder.
NOWHERE = "no/where"
_XATTR = b"user.sample"
_OPEN_FLAGS = [
    os.O_RDONLY,
    os.O_RDWR,
    os.O_WRONLY | os.O_TRUNC,
    os.O_WRONLY | os.O_APPEND,
    os.O_RDWR | os.O_CREAT,
    os.O_RDWR | os.O_CREAT | os.O_TRUNC,
    os.O_WRONLY | os.O_CREAT | os.O_EXCL,
]
# Times that a game sets lie before this, and those that a clock sets after it.
_RECENT_NS = 10**18


class RealFolder:
    """A plain folder or a mount, through system calls."""

    def __init__(self, top):
        self.top = Path(top)

    def status(self, path):
        found = os.lstat(self.top / path)
        return found.st_mode, found.st_size, found.st_mtime_ns

    def names(self, path):
        return sorted(os.listdir(self.top / path))

    def target(self, path):
        return os.readlink(self.top / path)

    def open(self, path, flags):
        return os.open(self.top / path, flags | os.O_NOFOLLOW, 0o644)

    def open_status(self, handle):
        found = os.fstat(handle)
        return found.st_mode, found.st_size, found.st_mtime_ns

    read, close, sync, resize = map(staticmethod, (os.pread, os.close, os.fsync, os.ftruncate))

    def write(self, handle, data, offset):
        os.pwrite(handle, data, offset)

    def mkdir(self, path):
        os.mkdir(self.top / path, 0o755)

    def symlink(self, path):
        os.symlink(NOWHERE, self.top / path)

    def link(self, old, new):
        os.link(self.top / old, self.top / new, follow_symlinks=False)

    def links(self, path):
        found = os.lstat(self.top / path)
        return None if stat.S_ISDIR(found.st_mode) else found.st_nlink

    def set_xattr(self, path, value):
        os.setxattr(self.top / path, _XATTR, value)

    def remove_xattr(self, path):
        os.removexattr(self.top / path, _XATTR)

    def xattrs(self, path):
        names = map(os.fsencode, os.listxattr(self.top / path))
        return [os.getxattr(self.top / path, name) for name in names if name == _XATTR]

    def unlink(self, path):
        os.unlink(self.top / path)

    def rmdir(self, path):
        os.rmdir(self.top / path)

    def rename(self, old, new):
        os.rename(self.top / old, self.top / new)

    def truncate(self, path, size):
        os.truncate(self.top / path, size)

    def chmod(self, path, mode):
        os.chmod(self.top / path, mode)

    def utime(self, path, time):
        os.utime(self.top / path, ns=(time, time), follow_symlinks=False)


class OverlayFolder:
    """The same calls on an overlay, with the kernel's part played here."""

    def __init__(self, overlay):
        self.overlay, self.known = overlay, []

    def forget_all(self):
        while self.known:
            self.overlay.forget(self.known.pop(), 1)

    def find(self, path, follow=False):
        status = self.overlay.getattr(ROOT)
        for name in filter(None, os.fsencode(path).split(b"/")):
            status = None if stat.S_ISLNK(status.mode) else self.overlay.lookup(status.inode, name)
            if status is None:
                raise os_error(errno.ENOENT)
            self.known.append(status.inode)
        if follow and stat.S_ISLNK(status.mode):
            raise os_error(errno.ENOENT)
        return status

    def folder(self, path):
        status = self.find(path, follow=True)
        if not stat.S_ISDIR(status.mode):
            raise os_error(errno.ENOTDIR)
        return status.inode

    def beside(self, path):
        folder, _, name = path.rpartition("/")
        return self.folder(folder), os.fsencode(name)

    def status(self, path):
        return self.open_status((self.find(path).inode, 0))

    def names(self, path):
        return sorted(self.listing(path))

    def listing(self, path):
        """The names in the order in which a program gets them."""
        handle = self.overlay.open(self.folder(path), os.O_RDONLY)
        found = list(self.overlay.readdir(handle, 0))[2:]
        self.overlay.release(handle)
        for _, attributes, _ in found:
            self.overlay.forget(attributes.inode, 1)
        return [os.fsdecode(name) for name, _, _ in found]

    def target(self, path):
        return os.fsdecode(self.overlay.readlink(self.find(path).inode))

    def open(self, path, flags):
        place = self.beside(path)
        if flags & os.O_EXCL or (flags & os.O_CREAT and not self._has(*place)):
            handle, status = self.overlay.create(*place, 0o644)
            self.known.append(status.inode)
            return status.inode, flags, handle
        status = self.find(path)
        if stat.S_ISLNK(status.mode):
            raise os_error(errno.ELOOP)
        return status.inode, flags, self.overlay.open(status.inode, flags)

    def open_status(self, handle):
        status = self.overlay.getattr(handle[0])
        return status.mode, status.size, status.mtime_ns

    def read(self, handle, size, offset):
        return bytes(self.overlay.reader(handle[2])[0](offset, size))

    def write(self, handle, data, offset):
        inode, flags, number = handle
        end = self.overlay.getattr(inode).size
        self.overlay.write(number, end if flags & os.O_APPEND else offset, data)

    def resize(self, handle, size):
        self.overlay.setattr(handle[0], AttributeChanges(size=size))

    def sync(self, handle):
        self.overlay.syncer(handle[2])()

    def close(self, handle):
        try:
            self.overlay.flush(handle[2])
        finally:
            self.overlay.release(handle[2])

    def link(self, old, new):
        self.known.append(self.overlay.link(self.find(old).inode, *self.beside(new)).inode)

    def links(self, path):
        status = self.find(path)
        return None if stat.S_ISDIR(status.mode) else status.links

    def set_xattr(self, path, value):
        self.overlay.xattrs.set(self.find(path, follow=True).inode, _XATTR, value)

    def remove_xattr(self, path):
        self.overlay.xattrs.remove(self.find(path, follow=True).inode, _XATTR)

    def xattrs(self, path):
        inode, xattrs = self.find(path, follow=True).inode, self.overlay.xattrs
        return [xattrs.get(inode, name) for name in xattrs.names(inode) if name == _XATTR]

    def mkdir(self, path):
        self.known.append(self.overlay.make(*self.beside(path), stat.S_IFDIR | 0o755).inode)

    def symlink(self, path):
        made = self.overlay.make(*self.beside(path), stat.S_IFLNK, NOWHERE.encode())
        self.known.append(made.inode)

    def unlink(self, path):
        self.overlay.remove(*self.beside(path), is_folder=False)

    def rmdir(self, path):
        self.overlay.remove(*self.beside(path), is_folder=True)

    def rename(self, old, new):
        self.overlay.rename(*self.beside(old), *self.beside(new))

    def truncate(self, path, size):
        self.overlay.setattr(self.find(path, follow=True).inode, AttributeChanges(size=size))

    def chmod(self, path, mode):
        self.overlay.setattr(self.find(path, follow=True).inode, AttributeChanges(mode=mode))

    def utime(self, path, time):
        self.overlay.setattr(self.find(path).inode, AttributeChanges(atime_ns=time, mtime_ns=time))

    def _has(self, folder, name):
        if status := self.overlay.lookup(folder, name):
            self.known.append(status.inode)
        return status


@contextlib.contextmanager
def overlaid(archive, changes, **flags):
    Path(changes).mkdir(exist_ok=True)
    budget = CacheBudget(1 << 20)
    with (
        ArchiveStore(archive, budget) as store,
        ChangesFolder(str(changes), store, "/no/mount") as opened,
    ):
        view = ArchiveView(store, 5, **flags)
        yield OverlayFolder(Overlay(view, opened, ReadAccess.private()))


def get(folder, path):
    handle = folder.open(path, os.O_RDONLY)
    try:
        return folder.read(handle, folder.open_status(handle)[1] + 1, 0)
    finally:
        folder.close(handle)


def put(folder, path, data, flags=os.O_WRONLY | os.O_CREAT | os.O_TRUNC):
    handle = folder.open(path, flags)
    try:
        folder.write(handle, data, 0)
    finally:
        folder.close(handle)


def texts(folder):
    """By path, the bytes of each file."""
    return {path: row[3] for path, row in contents(folder).items() if stat.S_ISREG(row[0])}


def plain_files(changes):
    """What a person sees in a folder of changes."""
    return {
        name: text for name, text in read_files(changes).items() if not name.startswith(".hrlz")
    }


def contents(folder, path="", folder_details=True):
    """By path: the mode, the time if no clock has set it, and the bytes or the target."""
    found = {}
    for name in folder.names(path):
        own = f"{path}/{name}" if path else name
        mode, size, time = _comparable(folder.status(own), folder_details)
        if stat.S_ISDIR(mode):
            found |= {own: (mode, time)} | contents(folder, own, folder_details)
        else:
            data = folder.target(own) if stat.S_ISLNK(mode) else get(folder, own)
            found[own] = mode, size, time, data
    return found


def _comparable(status, folder_details=True):
    mode, size, time = status
    if stat.S_ISDIR(mode) and not folder_details:
        return stat.S_IFDIR, None, None
    return mode, None if stat.S_ISDIR(mode) else size, time if time < _RECENT_NS else "recent"


class Game:
    def __init__(self, rng, plain, texts, folder_details=True, names=NAMES):
        """`texts` are what gets written. Without --all, folders' modes and times don't last."""
        self.rng, self.plain, self.texts = rng, RealFolder(plain), texts
        self.folder_details, self.outcomes = folder_details, set()
        self.names = names

    def play(self, folder, moves):
        pair, files = (self.plain, folder), []
        for _ in range(moves):
            if files and self.rng.random() < 0.3:
                self._use_open_file(pair, files)
                continue
            action, *arguments = self._draw()
            results = [_outcome(getattr(one, action), *arguments) for one in pair]
            if action == "open" and not any(isinstance(one, str) for one in results):
                files.append((arguments[1], results))
                results = [None, None]
            self._agree(action, arguments, results)
            if self.rng.random() < 0.2 and hasattr(folder, "forget_all"):
                folder.forget_all()
        for _, handles in files:
            for one, handle in zip(pair, handles, strict=True):
                one.close(handle)
        self.check(folder)

    def check(self, folder):
        expected, found = (contents(one, "", self.folder_details) for one in (self.plain, folder))
        assert found == expected
        for action, path in itertools.product(["links", "xattrs"], expected):
            results = [_outcome(getattr(one, action), path) for one in (self.plain, folder)]
            self._agree(action, path, results)

    def drop_what_commit_does(self, changes):
        """Part the hard links and drop the attributes of all that has left `changes`."""
        for path in self.plain.top.rglob("*"):
            if os.path.lexists(changes / path.relative_to(self.plain.top)):
                continue
            if path.lstat().st_nlink > 1 and not stat.S_ISDIR(path.lstat().st_mode):
                folder, copy = path.parent.stat(), self.plain.top.with_name("copy")
                shutil.copy2(path, copy, follow_symlinks=False)
                copy.rename(path)
                os.utime(path.parent, ns=(folder.st_atime_ns, folder.st_mtime_ns))
            with contextlib.suppress(OSError):
                os.removexattr(path, _XATTR, follow_symlinks=False)

    def _agree(self, action, arguments, results):
        if action.endswith("status"):
            results = [
                one if isinstance(one, str) else _comparable(one, self.folder_details)
                for one in results
            ]
        assert results[1] == results[0], (action, arguments)
        self.outcomes.add((action, results[0] if isinstance(results[0], str) else "done"))

    def _use_open_file(self, pair, files):
        rng = self.rng
        flags, handles = chosen = rng.choice(files)
        is_file = stat.S_ISREG(self.plain.open_status(handles[0])[0])
        choices = [("close",), ("close",), ("sync",), ("open_status",)]
        if is_file and flags & os.O_ACCMODE != os.O_WRONLY:
            choices += [("read", rng.randrange(9000), rng.randrange(3000))] * 2
        if flags & os.O_ACCMODE != os.O_RDONLY:
            choices += [("write", rng.choice(self.texts), rng.choice([0, 0, 0, 7, 5000]))] * 4
            choices.append(("resize", rng.randrange(3000)))
        action, *arguments = rng.choice(choices)
        calls = zip(pair, handles, strict=True)
        results = [_outcome(getattr(one, action), handle, *arguments) for one, handle in calls]
        self._agree(action, arguments, results)
        if action == "close":
            files.remove(chosen)

    def _draw(self):
        rng, top = self.rng, self.plain.top
        existing = sorted(str(path.relative_to(top)) for path in top.rglob("*"))
        folders = ["", *(one + "/" for one in existing if (top / one).is_dir())]

        def path(new_share=0.15):
            if existing and rng.random() > new_share:
                return rng.choice(existing)
            wrong = existing and rng.random() < 0.1
            return (rng.choice(existing) + "/" if wrong else rng.choice(folders)) + rng.choice(
                self.names
            )

        flags = rng.choice(_OPEN_FLAGS)
        return rng.choice(
            [
                *[("open", path(0.6 if flags & os.O_CREAT else 0.1), flags)] * 4,
                *[("rename", path(), path(0.6))] * 4,
                ("mkdir", path(0.8)),
                ("symlink", path(0.5)),
                ("unlink", path()),
                ("rmdir", path()),
                ("truncate", path(), rng.choice([0, 1, 100, 9000]) + rng.randrange(2) * 7),
                ("chmod", path(), rng.choice([0o700, 0o750, 0o755, 0o777])),
                ("utime", path(), rng.randrange(_RECENT_NS)),
                ("link", path(), path(0.8)),
                ("set_xattr", path(), rng.randbytes(5)),
                (rng.choice(["links", "remove_xattr", "xattrs"]), path()),
                ("status", path()),
                ("names", path()),
            ]
        )


def _outcome(call, *arguments):
    try:
        return call(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]
