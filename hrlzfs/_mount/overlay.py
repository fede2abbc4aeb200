"""The writable filesystem of `mount --overlay`, independent of FUSE. It never touches the archive.

New and changed files go into the folder of changes, the upper layer. Renaming or removing a stored
file, or setting its mode or times, only adds a record to that folder's journal. The rules for
threads and errors are those of `filesystem.py`.
"""

import contextlib
import errno
import functools
import os
import stat
from collections.abc import Callable, Iterator

from hrlzfs._changes.changes_folder import ChangesFolder
from hrlzfs._changes.descriptors import flush, os_error, read_all, sync_and_close, write_all
from hrlzfs._changes.path_edits import NO_METADATA_EDIT, MetadataEdit
from hrlzfs._limits import MAX_NAME_PART_BYTES
from hrlzfs._mount.access import ReadAccess, WriteAccess
from hrlzfs._mount.archive_view import ArchiveView, ReadRange
from hrlzfs._mount.copy_up import copy_up, free_name, install_copy, keep_original_name, write_copy
from hrlzfs._mount.filesystem import DOTS, Filesystem, Space
from hrlzfs._mount.inodes import UNCHANGED, AttributeChanges, Attributes, Inode, OpenFile
from hrlzfs._mount.layers import Layers
from hrlzfs._mount.renaming import existing_child, remove, rename
from hrlzfs._mount.xattrs import ExtendedAttributes
from hrlzfs._read.virtual_files import may_be_virtual_file

# A user and a group.
Owner = tuple[int, int]


class Overlay(Filesystem):
    """An archive's view with a folder of changes on top."""

    def __init__(
        self,
        view: ArchiveView,
        changes: ChangesFolder,
        access: ReadAccess,
        writers: WriteAccess | None = None,
    ) -> None:
        """`writers` is None unless other users are let in."""
        super().__init__(view, access)
        self.writers = writers
        self._changes = changes
        self._layers = Layers(view, changes, self._inodes, access, writers)
        self.xattrs = ExtendedAttributes(self._layers)

    # Names

    def lookup_prefetcher(self, folder: int, name: bytes) -> Callable[[], object] | None:
        if not self.view.has_latency:
            return None
        path = self._inodes[folder].path_of(name)
        stored_name = self._changes.path_edits.stored_name(path)
        if not stored_name or self._changes.files.status(path):
            return None
        return functools.partial(self.view.find, stored_name)

    def readdir_prefetcher(self, handle: int, position: int) -> Callable[[], object] | None:
        folder = self._open_files[handle].inode.lower
        if not (self.view.has_latency and folder) or position:
            return None
        return functools.partial(list, self.view.stored_names(folder))

    def may_cache_absence(self, name: bytes) -> bool:
        # A virtual file appears when the file that it is made from is moved beside it.
        return not (self.view.original_names or may_be_virtual_file(name))

    def create(
        self, folder: int, name: bytes, mode: int, owner: Owner | None = None
    ) -> tuple[int, Attributes]:
        """Make a file, and return a handle that can read and write it whatever its mode."""
        with contextlib.ExitStack() as undo:
            with self._making(folder, name, owner) as upper_folder:
                flags = os.O_RDWR | os.O_CREAT | os.O_EXCL
                descriptor = os.open(name, flags, self._permitted(mode), dir_fd=upper_folder)
                undo.callback(os.close, descriptor)
            attributes = self._lookup_new(folder, name)
            undo.pop_all()
        file = OpenFile(self._inodes[attributes.inode], descriptor, is_writable=True)
        return self._add_handle(file), attributes

    def make(
        self, folder: int, name: bytes, mode: int, target: bytes = b"", owner: Owner | None = None
    ) -> Attributes:
        """Make a folder, a link to `target`, a pipe or a socket, by the type in `mode`."""
        if stat.S_ISBLK(mode) or stat.S_ISCHR(mode):
            raise os_error(errno.EPERM)
        with self._making(folder, name, owner) as upper_folder:
            if stat.S_ISDIR(mode):
                os.mkdir(name, stat.S_IMODE(mode), dir_fd=upper_folder)
            elif stat.S_ISLNK(mode):
                os.symlink(target, name, dir_fd=upper_folder)
            else:
                os.mknod(name, stat.S_IFMT(mode) | self._permitted(mode), dir_fd=upper_folder)
        return self._lookup_new(folder, name)

    def link(self, number: int, folder: int, name: bytes) -> Attributes:
        """Make a hard link. A stored file is copied up first."""
        inode = self._inodes[number]
        if inode.is_folder:
            is_taken = self._layers.child(self._inodes[folder], name)
            raise os_error(errno.EEXIST if is_taken else errno.EPERM)
        if inode.unlinked and not inode.unlinked.links:
            raise os_error(errno.ENOENT)
        with self._making(folder, name, None) as upper_folder:
            copy_up(self._layers, inode)
            with self._layers.safe_path(inode) as path:
                os.link(path, name, dst_dir_fd=upper_folder)
        self._inodes.add_name(inode, self._inodes[folder], name)
        return self._count_lookup(inode)

    def remove(self, folder: int, name: bytes, is_folder: bool) -> None:
        """Do what rmdir(2) does if `is_folder`, and otherwise what unlink(2) does."""
        remove(self._layers, self._inodes[folder], name, is_folder)

    def rename(self, folder: int, name: bytes, new_folder: int, new_name: bytes) -> None:
        rename(self._layers, self._inodes[folder], name, self._inodes[new_folder], new_name)

    # Attributes

    def setattr(self, number: int, wanted: AttributeChanges) -> Attributes:
        inode = self._inodes[number]
        if wanted.size is not None and inode.is_folder:
            raise os_error(errno.EISDIR)
        mode = wanted.mode
        if mode is not None:
            mode = stat.S_IMODE(mode) if inode.is_folder else self._permitted(mode)
        edit = MetadataEdit(mode, wanted.atime_ns, wanted.mtime_ns)
        is_gone = inode.is_folder or (inode.is_upper and inode.any_descriptor is None)
        if inode.unlinked and is_gone:
            return inode.unlinked
        if inode.is_upper or inode.is_folder or self.needs_copy_up(number, wanted):
            copy_up(self._layers, inode, wanted.size)
            self._set_upper_attributes(inode, wanted, edit)
        elif edit != NO_METADATA_EDIT:
            self._changes.set_metadata(inode.path, edit)
        return self._attributes(inode)

    def needs_copy_up(self, number: int, wanted: AttributeChanges) -> bool:
        """Whether `setattr` must copy up a file. A stored file's mode and times need no copy."""
        inode = self._inodes[number]
        if inode.is_upper or inode.is_folder:
            return False
        now = self._attributes(inode)
        keeps_owner = wanted.uid in (UNCHANGED, now.uid) and wanted.gid in (UNCHANGED, now.gid)
        return bool(
            wanted.size is not None or inode.is_virtual or inode.unlinked or not keeps_owner
        )

    def readlink(self, number: int) -> bytes:
        inode = self._inodes[number]
        if not inode.is_upper:
            return super().readlink(number)
        if inode.unlinked:
            raise os_error(errno.ESTALE)
        return self._changes.files.target(inode.path)

    def statfs(self) -> Space:
        """The space on the disk that the folder of changes is on."""
        disk = os.statvfs(self._changes.files.top)
        space = Space(**{field: getattr(disk, field) for field in Space._fields})
        return space._replace(f_namemax=min(disk.f_namemax, MAX_NAME_PART_BYTES))

    # Contents

    def copier(self, number: int, size: int | None) -> Callable[[], Callable[[], None]] | None:
        """If a file needs a slow copy-up of at most `size` bytes: a function that writes the copy.

        Any thread may call that. It returns a function that puts the copy in place, which must be
        called on the filesystem's own thread.
        """
        inode = self._inodes[number]
        if inode.is_upper or inode.is_folder or size == 0:
            return None

        def write() -> Callable[[], None]:
            copy = write_copy(self._layers, inode, size)
            return functools.partial(install_copy, self._layers, inode, copy)

        return write

    def open(self, number: int, flags: int) -> int:
        inode, layers = self._inodes[number], self._layers
        is_writable, truncates = flags & os.O_ACCMODE != os.O_RDONLY, flags & os.O_TRUNC
        if inode.is_folder and is_writable:
            raise os_error(errno.EISDIR)
        has_original_name = False
        if truncates and inode.parent and not inode.unlinked:
            has_original_name = keep_original_name(layers, inode.parent, inode.name)
        if is_writable or truncates:
            copy_up(layers, inode, 0 if truncates else None)
        elif inode.is_virtual and layers.is_being_overwritten(inode.path.rpartition(b".")[0]):
            # This is g.fa.gz in `zcat g.fa.gz > g.fa`, which takes them for two files.
            copy_up(layers, inode)
        if inode.is_folder or not inode.is_upper:
            return super().open(number, flags)
        with layers.safe_path(inode) as path:
            descriptor = os.open(path, flags & (os.O_ACCMODE | os.O_TRUNC) | os.O_NONBLOCK)
        if has_original_name and is_writable:
            layers.being_overwritten.add(inode)
        return self._add_handle(OpenFile(inode, descriptor, is_writable))

    def reader(self, handle: int) -> tuple[ReadRange, bool]:
        file = self._open_files[handle]
        descriptor = file.inode.descriptor if file.descriptor is None else file.descriptor
        if descriptor is None:
            return super().reader(handle)
        return functools.partial(read_all, descriptor), False

    def write(self, handle: int, offset: int, data: bytes) -> None:
        """Write all of `data`: the kernel takes a short write of a mapped page for success."""
        descriptor = self._open_files[handle].descriptor
        assert descriptor is not None
        write_all(descriptor, data, offset)

    def flush(self, handle: int) -> None:
        """Answer close(2): raise if any write through this handle has failed since it returned."""
        file = self._open_files[handle]
        if file.is_writable and file.descriptor is not None:
            with _remembering_errors(file):
                flush(file.descriptor)

    def syncer(self, handle: int) -> Callable[[], None]:
        """A function, for any thread, that answers fsync(2) of an open file or folder.

        It also syncs the journal and the folders that lead to the file.
        """
        file = self._open_files[handle]
        with contextlib.ExitStack() as undo:
            for descriptor in self._descriptors_to_sync(file):
                undo.callback(sync_and_close, descriptor)
            syncs = undo.pop_all()

        def sync() -> None:
            with _remembering_errors(file):
                syncs.close()

        return sync

    def release(self, handle: int) -> None:
        file = self._open_files[handle]
        inode = file.inode
        others = [other for other in inode.open_files if other is not file]
        if not any(other.is_writable for other in others):
            self._layers.being_overwritten.discard(inode)
        # Each of these steps must be taken, even if another fails.
        with contextlib.ExitStack() as steps:
            if file.descriptor is not None:
                steps.callback(os.close, file.descriptor)
            steps.callback(super().release, handle)
            if not others:
                steps.callback(inode.close_descriptor)
                if inode.unlinked:
                    inode.unlinked = self._attributes(inode)

    def _child(self, folder: Inode, name: bytes) -> Inode | None:
        return self._layers.child(folder, name)

    def _attributes(self, inode: Inode) -> Attributes:
        return self._layers.attributes(inode)

    def _listing(self, handle: int, position: int) -> Iterator[tuple[bytes, Attributes, int]]:
        file = self._open_files[handle]
        # Positions count through a fixed list, so that files may come and go during a listing.
        if file.names is None:
            file.names = self._layers.names(file.inode)
        for index in range(position - len(DOTS), len(file.names)):
            name = file.names[index]
            if inode := self._child(file.inode, name):
                yield name, self._count_lookup(inode), len(DOTS) + index + 1

    def _lookup_new(self, folder: int, name: bytes) -> Attributes:
        return self._count_lookup(existing_child(self._layers, self._inodes[folder], name))

    @contextlib.contextmanager
    def _making(self, folder: int, name: bytes, owner: Owner | None) -> Iterator[int]:
        """Yield the open upper folder in which the block makes `name`, and then set its owner."""
        parent = self._inodes[folder]
        if self._layers.child(parent, name):
            raise os_error(errno.EEXIST)
        if parent.unlinked:
            raise os_error(errno.ENOENT)
        copy_up(self._layers, parent)
        free_name(self._layers, parent, name)
        self._changes.sync_moves()
        with self._changes.files.open_parent(parent.path_of(name)) as (upper_folder, _):
            yield upper_folder
            if owner and os.geteuid() == 0:
                uid, gid = owner
                if os.fstat(upper_folder).st_mode & stat.S_ISGID:
                    gid = UNCHANGED
                with contextlib.suppress(PermissionError):  # A file server may not let root.
                    os.chown(name, uid, gid, dir_fd=upper_folder, follow_symlinks=False)

    def _permitted(self, mode: int) -> int:
        """A file's permission bits, less the set-ID bits if other users could write to it."""
        forbidden = stat.S_ISUID | stat.S_ISGID if self.writers else 0
        return stat.S_IMODE(mode) & ~forbidden

    def _set_upper_attributes(
        self, inode: Inode, wanted: AttributeChanges, edit: MetadataEdit
    ) -> None:
        with self._layers.safe_path(inode) as path:
            if (wanted.uid, wanted.gid) != (UNCHANGED, UNCHANGED):
                os.chown(path, wanted.uid, wanted.gid)
            if wanted.size is not None:
                # Through a file that is open for writing, its mode doesn't matter.
                writers = [file.descriptor for file in inode.open_files if file.is_writable]
                os.truncate(next(filter(None, writers), path), wanted.size)
            if edit.mode is not None:
                os.chmod(path, edit.mode)
            if edit.atime_ns is not None or edit.mtime_ns is not None:
                now = os.stat(path)
                _, atime_ns, mtime_ns = edit.applied_to(0, now.st_atime_ns, now.st_mtime_ns)
                os.utime(path, ns=(atime_ns, mtime_ns))

    def _descriptors_to_sync(self, file: OpenFile) -> Iterator[int]:
        """New descriptors of the journal, the file, and each upper folder above its names."""
        inode = file.inode
        yield os.dup(self._changes.journal.fileno())
        if (descriptor := file.descriptor or inode.any_descriptor) is not None:
            yield os.dup(descriptor)
        if inode.unlinked:
            return
        seen: set[Inode] = set()
        for above in inode, *(folder for folder, _ in inode.other_names):
            while above not in seen:
                seen.add(above)
                if above.is_folder and above.is_upper:
                    yield self._changes.files.opened_folder(above.path)
                above = above.parent or above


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
