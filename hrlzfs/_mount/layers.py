"""An overlay's two layers as one tree, and how a stored thing becomes a plain one.

A plain file in the folder of changes hides whatever the archive has at its path, and two folders
merge. Becoming plain changes nothing that a user can see, so a crash may come at any point of it.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator

from hrlzfs._changes.changes_folder import ChangesFolder
from hrlzfs._changes.descriptors import os_error
from hrlzfs._changes.path_edits import NO_METADATA_EDIT
from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._limits import MAX_NAME_PART_BYTES
from hrlzfs._mount.access import ReadAccess, WriteAccess
from hrlzfs._mount.archive_view import BLOCK_BYTES, ROOT, SECTOR_BYTES, ArchiveView
from hrlzfs._mount.inodes import Attributes, Inode, InodeTable
from hrlzfs._mount.lower_layer import LowerLayer
from hrlzfs._platform import descriptor_path
from hrlzfs._read.stored_indexes import INDEX_SUFFIXES
from hrlzfs._read.virtual_files import may_be_virtual_file

# Programs size their buffers by this, and each write is a request.
_UPPER_BLOCK_BYTES = 1 << 17


class Layers:
    def __init__(
        self,
        view: ArchiveView,
        changes: ChangesFolder,
        access: ReadAccess,
        writers: WriteAccess | None,
    ) -> None:
        """There are `writers` if other users are let in."""
        self._view, self._changes, self._files = view, changes, changes.files
        self._access, self._writers = access, writers
        self._shared_bits = writers.bits_for(access.gid) if writers else 0
        # Files with an old name, from their truncation until the last writer closes them.
        self.being_overwritten: set[Inode] = set()
        self.lower = LowerLayer(view, changes, self.is_being_overwritten)
        self.items = InodeTable(Inode(None, b"", view.file(ROOT), os.fstat(changes.files.top)))

    def child(self, folder: Inode, name: bytes) -> Inode | None:
        if not folder.is_folder:
            raise os_error(errno.ENOTDIR)
        if len(name) > MAX_NAME_PART_BYTES:
            raise os_error(errno.ENAMETOOLONG)
        known = folder.children.get(name)
        if folder.last or (known and self._is_cacheable(known)):
            return known
        path = folder.path_of(name)
        upper = self._files.status(path) if folder.is_upper else None
        stored = self.lower.find(path) if not upper or stat.S_ISDIR(upper.st_mode) else None
        if stored and not stored.is_folder and (upper or self.lower.listed_instead(path)):
            stored = None
        if known and known.stored == stored:
            return known
        if known:
            self.items.detach(known, folder, name, self.status(known))
        if not upper and not stored:
            return None
        if upper and (linked := self.items.hard_linked(upper)):
            self.items.add_name(linked, folder, name)
            return linked
        item = Inode(folder, name, stored, upper)
        item.is_virtual = bool(stored and self._view.virtual_file_at(stored.inode))
        return item

    def names(self, folder: Inode) -> list[bytes]:
        if folder.last:
            return []
        path = folder.path
        upper = self._files.names(path) if folder.is_upper else []
        names = list(dict.fromkeys([*self.lower.names(path, folder.stored), *upper]))
        return self.lower.as_listed(path, names)

    def free_name(self, folder: Inode, name: bytes) -> None:
        """A stored file that shows only under its old name makes way, by becoming plain."""
        old = self.lower.listed_instead(folder.path_of(name))
        if old and (item := self.child(folder, old.rpartition(b"/")[2])):
            self.copy_up(item)

    def keep_original_name(self, folder: Inode, name: bytes) -> bool:
        """Call before a file is overwritten or removed. Says whether it has a virtual old name.

        A program that has g.fa.gz open meanwhile takes it for a file of its own, as it was in the
        original folder, and so does a user who sees both listed. It then becomes one.
        """
        path = self.lower.original_name_at(folder.path_of(name))
        packed = self.child(folder, path.rpartition(b"/")[2]) if path else None
        if not (packed and packed.is_virtual):
            return False
        if packed.open_files or (self._view.original_names and not self.file_behind(packed)):
            self.copy_up(packed)
        return True

    def is_being_overwritten(self, path: bytes) -> bool:
        return any(not item.last and item.path == path for item in self.being_overwritten)

    def stays_absent(self, name: bytes) -> bool:
        """Whether a name can come to be only through a request that names it."""
        return not (self._view.original_names or may_be_virtual_file(name))

    def status(self, item: Inode) -> Attributes:
        descriptor = item.any_descriptor
        if item.last and descriptor is None:
            return item.last
        if not item.is_upper:
            return self._stored_status(item)
        if descriptor is not None:
            own = os.fstat(descriptor)
        elif found := self._files.status(item.path):
            own = found
        else:
            raise os_error(errno.ENOENT)
        mode, uid, gid = own.st_mode, own.st_uid, own.st_gid
        if item.inode == ROOT and self._writers:
            # The top decides who gets in at all, and that follows the archive.
            mode = item.type | self._shown(item, NO_MODE) | mode & stat.S_ISVTX
            uid, gid = os.geteuid() if mode & stat.S_ISVTX else self._access.uid, self._access.gid
        sizes = own.st_size, own.st_blocks, _UPPER_BLOCK_BYTES
        times = own.st_atime_ns, own.st_mtime_ns, own.st_ctime_ns
        # For a folder, one link tells find(1) that the count says nothing about sub-folders.
        links = item.last.links if item.last else 1 if item.is_folder else own.st_nlink
        return Attributes(item.inode, mode, links, uid, gid, *sizes, *times, True)

    @contextlib.contextmanager
    def safe_path(self, item: Inode) -> Iterator[bytes]:
        """A path to a plain item."""
        if (descriptor := item.any_descriptor) is not None:
            yield descriptor_path(descriptor)
        elif item.last:
            # The kernel then looks the name up again, and finds what has taken its place.
            raise os_error(errno.ESTALE)
        else:
            with self._files.safe_path(item.path) as handle:
                yield handle

    def copy_up(self, item: Inode, size: int | None = None) -> None:
        """A file keeps at most `size` of its bytes."""
        if item.is_upper:
            return
        if not item.is_folder:
            self.adopt(item, self.copy(item, size))
            return
        if item.last:
            raise os_error(errno.ENOENT)
        assert item.parent
        self.copy_up(item.parent)
        self._changes.sync_moves()
        with self._files.keeping_times(item.parent.path):
            with self._files.open_parent(item.path) as (folder, name):
                os.mkdir(name, self._real_mode(item), dir_fd=folder)
            item.is_upper = True
            with self._files.safe_path(item.path) as handle:
                self._dress(handle, item)

    def copy(self, item: Inode, size: int | None) -> str:
        """Write a stored file or link under a scratch name. Any thread may call."""
        assert item.stored
        name, own = self._changes.scratch_name(), self._changes.state_folder
        left = item.stored.size if size is None else min(size, item.stored.size)
        chunks = self._view.stream(item.stored.inode)
        if item.type == stat.S_IFLNK:
            os.symlink(b"".join(chunks), name, dir_fd=own)
            return name
        descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=own)
        try:
            with open(descriptor, "wb") as file:
                while left:
                    left -= file.write(next(chunks)[:left])
                if file.tell():
                    # Or a power cut could leave an empty file in front of the stored one.
                    file.flush()
                    os.fsync(descriptor)
        except BaseException:
            os.unlink(name, dir_fd=own)
            raise
        return name

    def adopt(self, item: Inode, copy: str) -> None:
        """Put a copy in the item's place, unless another has got there first."""
        own = self._changes.state_folder
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(self._changes.discard, copy)
            if item.is_upper:
                return
            is_link = item.type == stat.S_IFLNK
            descriptor = os.open(copy, os.O_PATH | os.O_NOFOLLOW if is_link else 0, dir_fd=own)
            cleanup.callback(os.close, descriptor)
            self._dress(descriptor_path(descriptor), item)
            if not is_link and os.fstat(descriptor).st_size:
                os.fsync(descriptor)  # Its mode and time. The bytes are on the disk already.
            behind = None if item.last else self.file_behind(item)
            if not item.last:
                assert item.parent
                self.copy_up(item.parent)
                self._changes.sync_moves()
                with (
                    self._files.keeping_times(item.parent.path),
                    self._files.open_parent(item.path) as (folder, name),
                ):
                    os.rename(copy, name, src_dir_fd=own, dst_dir_fd=folder)
            if item.open_files or item.last:
                item.descriptor = os.dup(descriptor)
            self.items.set_copy(item, os.fstat(descriptor))
        if behind:
            self._files.sync(behind.path.rpartition(b"/")[0])
            self.hide(behind)

    def file_behind(self, item: Inode) -> Inode | None:
        """See `Beneath.file_behind`."""
        if not (item.is_virtual and item.stored and item.parent):
            return None
        name = self.lower.file_behind(item.name, item.stored)
        stored = name and self.lower.find(item.parent.path_of(name))
        return Inode(item.parent, name, stored, None) if name and stored else None

    def hide(self, item: Inode) -> None:
        """Take a stored thing away."""
        assert item.parent
        last = self.status(item)
        self._changes.hide(item.path)
        self.items.detach(item, item.parent, item.name, last)

    def _is_cacheable(self, item: Inode) -> bool:
        if item.is_upper or item.is_folder:
            return True
        return not (
            item.is_virtual or self._view.original_names or item.name.endswith(INDEX_SUFFIXES)
        )

    def _stored_status(self, item: Inode) -> Attributes:
        assert item.stored
        _, kind, size, mtime_ns, mode = item.stored
        atime_ns = ctime_ns = mtime_ns
        path_edits = self._changes.path_edits
        if path_edits and (touch := path_edits.metadata_edit(item.path)) is not NO_METADATA_EDIT:
            mode, atime_ns, mtime_ns = touch.applied_to(mode, atime_ns, mtime_ns)
        owner, sizes = self._access[:2], (size, -(-size // SECTOR_BYTES), BLOCK_BYTES)
        times, is_cacheable = (atime_ns, mtime_ns, ctime_ns), self._is_cacheable(item)
        mode = kind | self._shown(item, mode)
        return Attributes(item.inode, mode, 1, *owner, *sizes, *times, is_cacheable)

    def _shown(self, item: Inode, mode: int) -> int:
        shown = self._access.shown(item.type, mode)
        return shown | self._shared_bits & shown >> 1 if mode == NO_MODE else shown

    def _real_mode(self, item: Inode) -> int:
        """What other users are kept from must not be lost when the copy is committed."""
        assert item.stored
        if item.last:
            return stat.S_IMODE(item.last.mode)
        mode = self._changes.path_edits.metadata_edit(item.path).applied_to(item.stored.mode, 0, 0)[
            0
        ]
        return self._shown(item, mode) if mode == NO_MODE else mode

    def _dress(self, handle: bytes, item: Inode) -> None:
        """Give a new plain thing the stored one's owner, mode and times."""
        status = item.last or self._stored_status(item)
        if self._writers:
            # Owning something in the folder of changes is a right to write there.
            uid = status.uid if self._writers.admits_user(status.uid) else -1
            with contextlib.suppress(PermissionError):
                os.chown(handle, uid, status.gid)
        if item.type != stat.S_IFLNK:
            os.chmod(handle, self._real_mode(item))
        os.utime(handle, ns=(status.atime_ns, status.mtime_ns))
