"""A view that can be written to, with no FUSE in sight. The archive is never touched.

The methods are FUSE's requests, and fail with OSErrors as a folder would. Rights are the kernel's
to check. One thread calls them, and may hand the slow work that some return to another.
"""

import contextlib
import errno
import functools
import itertools
import os
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hrlzfs._changes.changes_folder import ChangesFolder
from hrlzfs._changes.descriptors import flush, os_error, read_all, sync_and_close, write_all
from hrlzfs._changes.path_edits import MetadataEdit
from hrlzfs._mount.access import ReadAccess, WriteAccess
from hrlzfs._mount.archive_view import ArchiveView
from hrlzfs._mount.inodes import Attributes, Inode, OpenFile
from hrlzfs._mount.layers import Layers
from hrlzfs._mount.xattrs import ExtendedAttributes

_PRIVILEGES = stat.S_ISUID | stat.S_ISGID
_KEPT = -1

# A user and a group.
Owner = tuple[int, int]


class AttributeChanges(NamedTuple):
    """What chmod, utimens, truncate and chown set."""

    touch: MetadataEdit = MetadataEdit()
    size: int | None = None
    owner: Owner = (_KEPT, _KEPT)


class Overlay:
    def __init__(
        self,
        view: ArchiveView,
        changes: ChangesFolder,
        access: ReadAccess,
        writers: WriteAccess | None = None,
    ) -> None:
        """There are `writers` if other users are let in."""
        self._view, self._changes, self._files = view, changes, changes.files
        self._layers = Layers(view, changes, access, writers)
        self._items, self._is_shared = self._layers.items, writers is not None
        self.stays_absent = self._layers.stays_absent
        self.xattrs = ExtendedAttributes(self._layers, self._is_shared)
        self._open_files: dict[int, OpenFile] = {}
        self._handles = itertools.count()

    # Names

    def lookup(self, folder: int, name: bytes) -> Attributes | None:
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

    def create(
        self, folder: int, name: bytes, mode: int, maker: Owner | None = None
    ) -> tuple[int, Attributes]:
        """A new file and its handle, which is open for reading and writing whatever the mode."""
        with contextlib.ExitStack() as undo:
            with self._making(folder, name, maker) as place:
                flags = os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_CLOEXEC
                descriptor = os.open(name, flags, self._permitted(mode), dir_fd=place)
                undo.callback(os.close, descriptor)
            status = self._found(folder, name)
            undo.pop_all()
        return self._new_handle(OpenFile(self._items[status.inode], descriptor, True)), status

    def make(
        self, folder: int, name: bytes, mode: int, target: bytes = b"", maker: Owner | None = None
    ) -> Attributes:
        """A new folder, link, pipe or socket, by the type in `mode`."""
        if stat.S_ISBLK(mode) or stat.S_ISCHR(mode):
            raise os_error(errno.EPERM)
        with self._making(folder, name, maker) as place:
            if stat.S_ISDIR(mode):
                os.mkdir(name, stat.S_IMODE(mode), dir_fd=place)
            elif stat.S_ISLNK(mode):
                os.symlink(target, name, dir_fd=place)
            else:
                os.mknod(name, stat.S_IFMT(mode) | self._permitted(mode), dir_fd=place)
        return self._found(folder, name)

    def link(self, inode: int, folder: int, name: bytes) -> Attributes:
        """A hard link. A stored file becomes a plain one first."""
        item = self._items[inode]
        if item.is_folder:
            is_taken = self._layers.child(self._items[folder], name)
            raise os_error(errno.EEXIST if is_taken else errno.EPERM)
        if item.last and not item.last.links:
            raise os_error(errno.ENOENT)
        with self._making(folder, name, None) as place:
            self._layers.copy_up(item)
            with self._layers.safe_path(item) as handle:
                os.link(handle, name, dst_dir_fd=place)
        self._items.add_name(item, self._items[folder], name)
        return self._handed_out(item)

    def remove(self, folder: int, name: bytes, is_folder: bool) -> None:
        parent = self._items[folder]
        item = self._existing(parent, name)
        self._check_replaceable(item, is_folder)
        self._layers.copy_up(parent)
        self._layers.keep_original_name(parent, name)
        if not item.is_upper:
            self._layers.hide(self._layers.file_behind(item) or item)
            self._mark_changed(parent)
            return
        last, path = self._layers.status(item), parent.path_of(name)
        self._vacate(path)
        self._files.remove(path, is_folder)
        self._items.detach(item, parent, name, last)

    def rename(self, folder: int, name: bytes, new_folder: int, new_name: bytes) -> None:
        parent, new_parent = self._items[folder], self._items[new_folder]
        self._existing(parent, name)
        self._layers.free_name(new_parent, new_name)
        item, target = self._existing(parent, name), self._layers.child(new_parent, new_name)
        old, new = parent.path_of(name), new_parent.path_of(new_name)
        if new_parent.last:
            raise os_error(errno.ENOENT)
        if new.startswith(old + b"/"):
            raise os_error(errno.EINVAL)
        if old.startswith(new + b"/"):
            raise os_error(errno.ENOTEMPTY)
        if old == new or (target and self._are_hard_links(item, target)):
            return
        if target:
            self._check_replaceable(target, item.is_folder)
        self._layers.copy_up(parent)
        self._layers.copy_up(new_parent)
        if target and not item.is_virtual:
            self._layers.keep_original_name(new_parent, new_name)
        replaced = target and self._layers.file_behind(target)
        if target or not self._moves_file_behind(item, new_parent, new):
            if item.is_virtual:
                self._layers.copy_up(item)
            last = target and self._layers.status(target)
            self._move(item, old, new, bool(target and target.is_upper))
            if target and last:
                self._items.detach(target, new_parent, new_name, last)
        if replaced:
            self._layers.hide(replaced)
        self._items.move(item, (parent, name), (new_parent, new_name))
        self._mark_changed(parent, new_parent)

    # Attributes

    def status(self, inode: int) -> Attributes:
        return self._layers.status(self._items[inode])

    def set(self, inode: int, settings: AttributeChanges) -> Attributes:
        item = self._items[inode]
        (mode, atime_ns, mtime_ns), size, owner = settings
        if size is not None and item.is_folder:
            raise os_error(errno.EISDIR)
        if mode is not None:
            mode = stat.S_IMODE(mode) if item.is_folder else self._permitted(mode)
        if item.last and (item.is_folder or (item.is_upper and item.any_descriptor is None)):
            return item.last
        if not item.is_upper and not self.needs_copy(inode, settings) and not item.is_folder:
            if (mode, atime_ns, mtime_ns) != MetadataEdit():
                self._changes.set_metadata(item.path, MetadataEdit(mode, atime_ns, mtime_ns))
            return self._layers.status(item)
        self._layers.copy_up(item, size)
        with self._layers.safe_path(item) as handle:
            if owner != (_KEPT, _KEPT):
                os.chown(handle, *owner)
            if size is not None:
                # Through an open file, its mode doesn't matter.
                writers = [file.descriptor for file in item.open_files if file.is_writable]
                os.truncate(next(filter(None, writers), handle), size)
            if mode is not None:
                os.chmod(handle, mode)
            if atime_ns is not None or mtime_ns is not None:
                now = os.stat(handle)
                _, accessed, modified = settings.touch.applied_to(
                    0, now.st_atime_ns, now.st_mtime_ns
                )
                os.utime(handle, ns=(accessed, modified))
        return self._layers.status(item)

    def target(self, link: int) -> bytes:
        item = self._items[link]
        if item.is_upper and item.last:
            raise os_error(errno.ESTALE)
        if item.is_upper:
            return self._files.target(item.path)
        assert item.stored
        return b"".join(self._view.stream(item.stored.inode))

    def space(self) -> os.statvfs_result:
        return os.statvfs(self._files.top)

    # Contents

    def needs_copy(self, inode: int, settings: AttributeChanges) -> bool:
        """Whether `set` must copy a stored file first. Modes and times need only a mark."""
        item = self._items[inode]
        if item.is_upper or item.is_folder:
            return False
        status = self._layers.status(item)
        owners = zip(settings.owner, (status.uid, status.gid), strict=True)
        is_given_away = any(new not in (_KEPT, old) for new, old in owners)
        return settings.size is not None or item.is_virtual or is_given_away or bool(item.last)

    def copier(self, inode: int, size: int | None) -> Callable[[], Callable[[], None]] | None:
        """The slow part of a first write, for any thread. What that returns is for this one."""
        item = self._items[inode]
        if item.is_upper or item.is_folder or size == 0:
            return None
        return lambda: functools.partial(self._layers.adopt, item, self._layers.copy(item, size))

    def open(self, inode: int, flags: int) -> int:
        """A handle, which is valid until `release`."""
        item, access = self._items[inode], flags & os.O_ACCMODE
        if item.is_folder and access != os.O_RDONLY:
            raise os_error(errno.EISDIR)
        has_original_name = False
        if flags & os.O_TRUNC and item.parent and not item.last:
            has_original_name = self._layers.keep_original_name(item.parent, item.name)
        if access != os.O_RDONLY or flags & os.O_TRUNC:
            self._layers.copy_up(item, 0 if flags & os.O_TRUNC else None)
        elif item.is_virtual and self._layers.is_being_overwritten(item.path.rpartition(b".")[0]):
            self._layers.copy_up(item)  # See `keep_original_name`.
        descriptor = None
        if item.is_upper and not item.is_folder:
            with self._layers.safe_path(item) as path:
                descriptor = os.open(path, access | flags & os.O_TRUNC | os.O_NONBLOCK)
        if has_original_name and access != os.O_RDONLY:
            self._layers.being_overwritten.add(item)
        return self._new_handle(OpenFile(item, descriptor, access != os.O_RDONLY))

    def inode_of(self, handle: int) -> int:
        return self._open_files[handle].item.inode

    def flush(self, handle: int) -> None:
        """Answer close(2): raise if any write through this handle has failed since it returned."""
        file = self._open_files[handle]
        if file.is_writable and file.descriptor is not None:
            with _remembering_errors(file):
                flush(file.descriptor)

    def release(self, handle: int) -> None:
        file = self._open_files.pop(handle)
        item = file.item
        if not any(other.is_writable for other in item.open_files if other is not file):
            self._layers.being_overwritten.discard(item)
        with contextlib.ExitStack() as ending:
            ending.callback(self._items.drop_if_unused, item)
            if file.descriptor is not None:
                ending.callback(os.close, file.descriptor)
            ending.callback(item.open_files.remove, file)
            if item.open_files == [file]:
                ending.callback(item.close)
                if item.last:
                    item.last = self._layers.status(item)

    def slow_reader(self, handle: int) -> Callable[[int, int], bytes | memoryview] | None:
        """If reading it is slow, as `View.is_slow` means it: a way to read for any thread."""
        item = self._open_files[handle].item
        if item.is_upper or not item.stored or not self._view.is_slow(item.stored.inode):
            return None
        return functools.partial(self._view.read, item.stored.inode)

    def read(self, handle: int, offset: int, size: int) -> bytes | memoryview:
        file = self._open_files[handle]
        descriptor = file.item.descriptor if file.descriptor is None else file.descriptor
        if descriptor is not None:
            return read_all(descriptor, offset, size)
        assert file.item.stored
        return self._view.read(file.item.stored.inode, offset, size)

    def write(self, handle: int, offset: int, data: bytes) -> None:
        """All of it, since the kernel takes a short write of a mapped page for success."""
        descriptor = self._open_files[handle].descriptor
        assert descriptor is not None
        write_all(descriptor, data, offset)

    def syncer(self, handle: int) -> Callable[[], None]:
        """For any thread: syncs a file or folder, the marks, and the folders that lead to it."""
        file = self._open_files[handle]
        with contextlib.ExitStack() as undo:
            for descriptor in self._to_sync(file):
                undo.callback(sync_and_close, descriptor)
            syncs = undo.pop_all()

        def sync() -> None:
            with _remembering_errors(file):
                syncs.close()

        return sync

    def _to_sync(self, file: OpenFile) -> Iterator[int]:
        item = file.item
        yield os.dup(self._changes.journal.fileno())
        if (descriptor := file.descriptor or item.any_descriptor) is not None:
            yield os.dup(descriptor)
        folders: set[Inode] = set()
        for above in [] if item.last else [item, *(folder for folder, _ in item.other_names)]:
            while above not in folders:
                folders.add(above)
                if above.is_folder and above.is_upper:
                    yield self._files.opened_folder(above.path)
                above = above.parent or above

    def _new_handle(self, file: OpenFile) -> int:
        file.item.open_files.append(file)
        self._open_files[handle := next(self._handles)] = file
        return handle

    def _are_hard_links(self, one: Inode, other: Inode) -> bool:
        is_same = one.disk_id is not None and one.disk_id == other.disk_id
        return is_same and self._layers.status(one).links > 1

    def _handed_out(self, item: Inode) -> Attributes:
        self._items.hand_out(item)
        try:
            return self._layers.status(item)
        except BaseException:
            self.forget(item.inode, 1)
            raise

    def _found(self, folder: int, name: bytes) -> Attributes:
        return self._handed_out(self._existing(self._items[folder], name))

    def _existing(self, folder: Inode, name: bytes) -> Inode:
        if item := self._layers.child(folder, name):
            return item
        raise os_error(errno.ENOENT)

    @contextlib.contextmanager
    def _making(self, folder: int, name: bytes, maker: Owner | None) -> Iterator[int]:
        """The open folder, in which the block makes the name. `maker` then owns it, if we may."""
        parent = self._items[folder]
        if self._layers.child(parent, name):
            raise os_error(errno.EEXIST)
        if parent.last:
            raise os_error(errno.ENOENT)
        self._layers.copy_up(parent)
        self._layers.free_name(parent, name)
        self._changes.sync_moves()
        with self._files.open_parent(parent.path_of(name)) as (place, _):
            yield place
            if maker and os.geteuid() == 0:
                group = _KEPT if os.fstat(place).st_mode & stat.S_ISGID else maker[1]
                with contextlib.suppress(PermissionError):  # A file server may not let root.
                    os.chown(name, maker[0], group, dir_fd=place, follow_symlinks=False)

    def _permitted(self, mode: int) -> int:
        """A file that others can write through us must not run with its owner's rights."""
        return stat.S_IMODE(mode) & ~(_PRIVILEGES * self._is_shared)

    def _check_replaceable(self, item: Inode, by_folder: bool) -> None:
        if item.is_folder != by_folder:
            raise os_error(errno.ENOTDIR if by_folder else errno.EISDIR)
        if by_folder and any(self._layers.child(item, name) for name in self._layers.names(item)):
            raise os_error(errno.ENOTEMPTY)

    def _vacate(self, path: bytes) -> None:
        self._changes.vacate(path, covers_stored=bool(self._layers.lower.find(path)))

    def _move(self, item: Inode, old: bytes, new: bytes, onto_upper: bool) -> None:
        stored_name = self._changes.path_edits.stored_name(old) if item.stored else None
        if item.is_upper and not item.is_folder:
            self._vacate(old)
            self._changes.sync_moves()
            self._files.rename(old, new)
        elif item.is_upper:
            with self._changes.moving(old, new, stored_name, removed_path=old):
                self._files.rename(old, new)
        elif onto_upper:
            with self._changes.moving(old, new, stored_name, removed_path=new):
                self._files.remove(new, item.is_folder)
        else:
            self._changes.move(old, new, stored_name)

    def _moves_file_behind(self, item: Inode, new_parent: Inode, new: bytes) -> bool:
        """Where an old name stands for its file, renaming that instead saves a copy."""
        behind = self._layers.file_behind(item)
        if not (
            behind and item.stored and self._layers.lower.would_keep_original_name(item.stored, new)
        ):
            return False
        name = new.rpartition(b"/")[2].rpartition(b".")[0]
        if self._layers.child(new_parent, name) or self._layers.lower.find(new.rpartition(b".")[0]):
            return False
        self._move(behind, behind.path, new_parent.path_of(name), onto_upper=False)
        return True

    def _mark_changed(self, *folders: Inode) -> None:
        for folder in folders:
            with contextlib.suppress(OSError), self._layers.safe_path(folder) as handle:
                os.utime(handle)


@contextlib.contextmanager
def _remembering_errors(file: OpenFile) -> Iterator[None]:
    """Raise the block's OSError, now and at each later use with this file.

    The disk tells of lost writes only once, perhaps to a child process that closes a copy of the
    descriptor and doesn't check. The program that wrote must still hear of it.
    """
    try:
        yield
    except OSError as error:
        file.error = error.errno or errno.EIO
        raise
    if file.error:
        raise os_error(file.error)
