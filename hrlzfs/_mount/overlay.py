"""A view that can be written to, with no FUSE in sight. The archive is never touched.

The methods are FUSE's requests, and fail with OSErrors as a folder would. Rights are the kernel's
to check. One thread calls them, and may hand the slow work that some return to another.
"""

import contextlib
import errno
import functools
import os
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hrlzfs._changes.changes import Changes
from hrlzfs._changes.files import failure, sync_and_close, write_all
from hrlzfs._changes.marks import Touch
from hrlzfs._mount.access import Access, Writers
from hrlzfs._mount.items import Item, Status
from hrlzfs._mount.layers import Layers
from hrlzfs._mount.view import View

_PRIVILEGES = stat.S_ISUID | stat.S_ISGID
_KEPT = -1

# A user and a group.
Owner = tuple[int, int]


class Settings(NamedTuple):
    """What chmod, utimens, truncate and chown set."""

    touch: Touch = Touch()
    size: int | None = None
    owner: Owner = (_KEPT, _KEPT)


class Overlay:
    def __init__(
        self, view: View, changes: Changes, access: Access, writers: Writers | None = None
    ) -> None:
        """There are `writers` if other users are let in."""
        self._view, self._changes, self._files = view, changes, changes.files
        self._layers = Layers(view, changes, access, writers)
        self._items, self._is_shared = self._layers.items, writers is not None
        self.stays_absent = self._layers.stays_absent

    # Names

    def lookup(self, folder: int, name: bytes) -> Status | None:
        """The inode stays valid until it has been forgotten as often as it was looked up."""
        item = self._layers.child(self._items[folder], name)
        return self._handed_out(item) if item else None

    def forget(self, inode: int, count: int) -> None:
        if item := self._items.get(inode):
            item.lookups -= count
            self._items.drop_if_unused(item)

    def path(self, inode: int) -> bytes:
        return self._items[inode].path

    def parent(self, inode: int) -> int:
        item = self._items[inode]
        return item.parent.inode if item.parent and not item.last else inode

    def names(self, folder: int) -> list[bytes]:
        """A name that `lookup` doesn't find has gone, and is to be passed over."""
        return self._layers.names(self._items[folder])

    def create(self, folder: int, name: bytes, mode: int, maker: Owner | None = None) -> Status:
        """A new file, open for reading and writing whatever its mode."""
        with contextlib.ExitStack() as undo:
            with self._making(folder, name, maker) as place:
                flags = os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_CLOEXEC
                descriptor = os.open(name, flags, self._permitted(mode), dir_fd=place)
                undo.callback(os.close, descriptor)
            status = self._found(folder, name)
            item = self._items[status.inode]
            item.descriptors = {os.O_RDONLY: os.dup(descriptor), os.O_WRONLY: descriptor}
            item.opens += 1
            undo.pop_all()
        return status

    def make(
        self, folder: int, name: bytes, mode: int, target: bytes = b"", maker: Owner | None = None
    ) -> Status:
        """A new folder, link, pipe or socket, by the type in `mode`."""
        if stat.S_ISBLK(mode) or stat.S_ISCHR(mode):
            raise failure(errno.EPERM)
        with self._making(folder, name, maker) as place:
            if stat.S_ISDIR(mode):
                os.mkdir(name, stat.S_IMODE(mode), dir_fd=place)
            elif stat.S_ISLNK(mode):
                os.symlink(target, name, dir_fd=place)
            else:
                os.mknod(name, stat.S_IFMT(mode) | self._permitted(mode), dir_fd=place)
        return self._found(folder, name)

    def remove(self, folder: int, name: bytes, is_folder: bool) -> None:
        parent = self._items[folder]
        item = self._existing(parent, name)
        self._check_replaceable(item, is_folder)
        self._layers.make_plain(parent)
        if not item.is_plain:
            self._layers.hide(self._layers.file_behind(item) or item)
            self._mark_changed(parent)
            return
        last = self._layers.status(item)
        self._hide_beneath(item)
        self._files.remove(item.path, is_folder)
        self._items.detach(item, last)

    def rename(self, folder: int, name: bytes, new_folder: int, new_name: bytes) -> None:
        parent, new_parent = self._items[folder], self._items[new_folder]
        self._existing(parent, name)
        self._layers.free_name(new_parent, new_name)
        item, target = self._existing(parent, name), self._layers.child(new_parent, new_name)
        old, new = item.path, new_parent.path_of(new_name)
        if new_parent.last:
            raise failure(errno.ENOENT)
        if new.startswith(old + b"/"):
            raise failure(errno.EINVAL)
        if old.startswith(new + b"/"):
            raise failure(errno.ENOTEMPTY)
        if old == new:
            return
        if target:
            self._check_replaceable(target, item.is_folder)
        self._layers.make_plain(parent)
        self._layers.make_plain(new_parent)
        replaced = target and self._layers.file_behind(target)
        if target or not self._moves_file_behind(item, new_parent, new):
            if item.is_companion:
                self._layers.make_plain(item)
            last = target and self._layers.status(target)
            self._move(item, old, new, bool(target and target.is_plain))
            if target and last:
                self._items.detach(target, last)
        if replaced:
            self._layers.hide(replaced)
        self._items.move(item, new_parent, new_name)
        self._mark_changed(parent, new_parent)

    # Attributes

    def status(self, inode: int) -> Status:
        return self._layers.status(self._items[inode])

    def set(self, inode: int, settings: Settings) -> Status:
        item = self._items[inode]
        (mode, atime_ns, mtime_ns), size, owner = settings
        if size is not None and item.is_folder:
            raise failure(errno.EISDIR)
        if mode is not None:
            mode = stat.S_IMODE(mode) if item.is_folder else self._permitted(mode)
        if item.last and (item.is_folder or (item.is_plain and not item.descriptors)):
            return item.last
        if not item.is_plain and not self.needs_copy(inode, settings) and not item.is_folder:
            if (mode, atime_ns, mtime_ns) != Touch():
                self._changes.touch(item.path, Touch(mode, atime_ns, mtime_ns))
            return self._layers.status(item)
        self._layers.make_plain(item, size)
        with self._layers.reach(item) as handle:
            if owner != (_KEPT, _KEPT):
                os.chown(handle, *owner)
            if size is not None:
                # Through an open file, its mode doesn't matter.
                os.truncate(item.descriptors.get(os.O_WRONLY, handle), size)
            if mode is not None:
                os.chmod(handle, mode)
            if atime_ns is not None or mtime_ns is not None:
                now = os.stat(handle)
                _, accessed, modified = settings.touch.over(0, now.st_atime_ns, now.st_mtime_ns)
                os.utime(handle, ns=(accessed, modified))
        return self._layers.status(item)

    def target(self, link: int) -> bytes:
        item = self._items[link]
        if item.is_plain and item.last:
            raise failure(errno.ESTALE)
        return self._files.target(item.path) if item.is_plain else bytes(self.read(link, 0, 4096))

    def space(self) -> os.statvfs_result:
        return os.statvfs(self._files.top)

    # Contents

    def needs_copy(self, inode: int, settings: Settings) -> bool:
        """Whether `set` must copy a stored file first. Modes and times need only a mark."""
        item = self._items[inode]
        if item.is_plain or item.is_folder:
            return False
        status = self._layers.status(item)
        owners = zip(settings.owner, (status.uid, status.gid), strict=True)
        is_given_away = any(new not in (_KEPT, old) for new, old in owners)
        return settings.size is not None or item.is_companion or is_given_away or bool(item.last)

    def copier(self, inode: int, size: int | None) -> Callable[[], Callable[[], None]] | None:
        """The slow part of a first write, for any thread. What that returns is for this one."""
        item = self._items[inode]
        if item.is_plain or size == 0:
            return None
        return lambda: functools.partial(self._layers.adopt, item, self._layers.copy(item, size))

    def open(self, inode: int, flags: int) -> None:
        item, access = self._items[inode], flags & os.O_ACCMODE
        if item.is_folder and access != os.O_RDONLY:
            raise failure(errno.EISDIR)
        if access != os.O_RDONLY or flags & os.O_TRUNC:
            self._layers.make_plain(item, 0 if flags & os.O_TRUNC else None)
        item.opens += 1
        if not item.is_plain or item.is_folder:
            return
        try:
            wanted = {os.O_RDONLY, os.O_WRONLY} if access == os.O_RDWR else {access}
            with self._layers.reach(item) as handle:
                for own in wanted - item.descriptors.keys():
                    item.descriptors[own] = os.open(handle, own | os.O_CLOEXEC | os.O_NONBLOCK)
                if flags & os.O_TRUNC:
                    os.close(os.open(handle, os.O_WRONLY | os.O_TRUNC | os.O_NONBLOCK))
        except BaseException:
            self.release(inode)
            raise

    def release(self, inode: int) -> None:
        item = self._items[inode]
        item.opens -= 1
        if not item.opens:
            if item.last and item.descriptors:
                item.last = self._layers.status(item)
            item.close()
            self._items.drop_if_unused(item)

    def slow_reader(self, inode: int) -> Callable[[int, int], bytes | memoryview] | None:
        """If reading it is slow, as `View.is_slow` means it: a way to read for any thread."""
        item = self._items[inode]
        if item.is_plain or not item.stored or not self._view.is_slow(item.stored.inode):
            return None
        return functools.partial(self._view.read, item.stored.inode)

    def read(self, inode: int, offset: int, size: int) -> bytes | memoryview:
        item = self._items[inode]
        if item.is_plain:
            return os.pread(item.descriptors[os.O_RDONLY], size, offset)
        assert item.stored
        return self._view.read(item.stored.inode, offset, size)

    def write(self, inode: int, offset: int, data: bytes) -> None:
        """All of it, since the kernel takes a short write of a mapped page for success."""
        write_all(self._items[inode].descriptors[os.O_WRONLY], data, offset)

    def syncer(self, inode: int) -> Callable[[], None]:
        """For any thread: syncs a file or folder, the marks, and the folders that lead to it."""
        item = self._items[inode]
        with contextlib.ExitStack() as syncs:
            for descriptor in self._to_sync(item):
                syncs.callback(sync_and_close, descriptor)
            return syncs.pop_all().close

    def _to_sync(self, item: Item) -> Iterator[int]:
        yield os.dup(self._changes.journal.fileno())
        if item.descriptors:
            yield os.dup(item.any_descriptor)
        above: Item | None = item
        while above and not item.last:
            if above.is_folder and above.is_plain:
                yield self._files.opened_folder(above.path)
            above = above.parent

    def _handed_out(self, item: Item) -> Status:
        self._items.hand_out(item)
        try:
            return self._layers.status(item)
        except BaseException:
            self.forget(item.inode, 1)
            raise

    def _found(self, folder: int, name: bytes) -> Status:
        return self._handed_out(self._existing(self._items[folder], name))

    def _existing(self, folder: Item, name: bytes) -> Item:
        if item := self._layers.child(folder, name):
            return item
        raise failure(errno.ENOENT)

    @contextlib.contextmanager
    def _making(self, folder: int, name: bytes, maker: Owner | None) -> Iterator[int]:
        """The open folder, in which the block makes the name. `maker` then owns it, if we may."""
        parent = self._items[folder]
        if self._layers.child(parent, name):
            raise failure(errno.EEXIST)
        if parent.last:
            raise failure(errno.ENOENT)
        self._layers.make_plain(parent)
        self._layers.free_name(parent, name)
        self._changes.sync_moves()
        with self._files.beside(parent.path_of(name)) as (place, _):
            yield place
            if maker and os.geteuid() == 0:
                group = _KEPT if os.fstat(place).st_mode & stat.S_ISGID else maker[1]
                with contextlib.suppress(PermissionError):  # A file server may not let root.
                    os.chown(name, maker[0], group, dir_fd=place, follow_symlinks=False)

    def _permitted(self, mode: int) -> int:
        """A file that others can write through us must not run with its owner's rights."""
        return stat.S_IMODE(mode) & ~(_PRIVILEGES * self._is_shared)

    def _check_replaceable(self, item: Item, by_folder: bool) -> None:
        if item.is_folder != by_folder:
            raise failure(errno.ENOTDIR if by_folder else errno.EISDIR)
        if by_folder and any(self._layers.child(item, name) for name in self._layers.names(item)):
            raise failure(errno.ENOTEMPTY)

    def _hide_beneath(self, item: Item) -> None:
        """Before a plain thing goes. While it is there, this changes nothing that shows."""
        if self._layers.beneath.find(item.path):
            self._changes.hide(item.path)

    def _move(self, item: Item, old: bytes, new: bytes, onto_plain: bool) -> None:
        source = self._changes.marks.source(old) if item.stored else None
        if item.is_plain and not item.is_folder:
            self._hide_beneath(item)
            self._changes.sync_moves()
            self._files.rename(old, new)
        elif item.is_plain:
            with self._changes.moving(old, new, source, goes=old):
                self._files.rename(old, new)
        elif onto_plain:
            with self._changes.moving(old, new, source, goes=new):
                self._files.remove(new, item.is_folder)
        else:
            self._changes.move(old, new, source)

    def _moves_file_behind(self, item: Item, new_parent: Item, new: bytes) -> bool:
        """Where an old name stands for its file, renaming that instead saves a copy."""
        behind = self._layers.file_behind(item)
        if not (
            behind and item.stored and self._layers.beneath.would_keep_old_name(item.stored, new)
        ):
            return False
        name = new.rpartition(b"/")[2].rpartition(b".")[0]
        if self._layers.child(new_parent, name) or self._layers.beneath.find(
            new.rpartition(b".")[0]
        ):
            return False
        self._move(behind, behind.path, new_parent.path_of(name), onto_plain=False)
        return True

    def _mark_changed(self, *folders: Item) -> None:
        for folder in folders:
            with contextlib.suppress(OSError), self._layers.reach(folder) as handle:
                os.utime(handle)
