"""An overlay's two layers, merged into one tree of inodes.

An upper file, in the folder of changes, covers whatever the archive has at its path. Two folders at
one path merge. Failures are OSErrors.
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
from hrlzfs._mount.archive_view import ROOT, ArchiveView
from hrlzfs._mount.filesystem import lower_attributes
from hrlzfs._mount.inodes import Attributes, Inode, InodeTable
from hrlzfs._mount.lower_layer import LowerLayer
from hrlzfs._platform import descriptor_path
from hrlzfs._read.stored_indexes import INDEX_SUFFIXES

# Programs size their buffers by this, and each write is a request.
_UPPER_BLOCK_BYTES = 1 << 17


class Layers:
    """Finds, lists and describes what an overlay shows."""

    def __init__(
        self,
        view: ArchiveView,
        changes: ChangesFolder,
        inodes: InodeTable,
        access: ReadAccess,
        writers: WriteAccess | None,
    ) -> None:
        """`writers` is None unless other users are let in."""
        self.view = view
        self.changes = changes
        self.inodes = inodes
        self.writers = writers
        self._access = access
        self._shared_write_bits = writers.write_bits(access.gid) if writers else 0
        # Files that have an original name, from their truncation until the last writer closes them.
        self.being_overwritten: set[Inode] = set()
        self.lower = LowerLayer(view, changes, self.is_being_overwritten)
        inodes[ROOT].is_upper = True

    def child(self, folder: Inode, name: bytes) -> Inode | None:
        """The inode that a name in a folder leads to. A new one isn't yet in the table."""
        if not folder.is_folder:
            raise os_error(errno.ENOTDIR)
        if len(name) > MAX_NAME_PART_BYTES:
            raise os_error(errno.ENAMETOOLONG)
        known = folder.children.get(name)
        if folder.unlinked or (known and self._is_cacheable(known)):
            return known
        path = folder.path_of(name)
        upper = self.changes.files.status(path) if folder.is_upper else None
        lower = self.lower.find(path) if not upper or stat.S_ISDIR(upper.st_mode) else None
        if lower and not lower.is_folder and (upper or self.lower.sole_original_name(path)):
            lower = None
        if known and known.lower == lower:
            return known
        if known:
            self.inodes.unlink(known, folder, name, self.attributes(known))
        if not upper and not lower:
            return None
        if upper and (linked := self.inodes.hard_linked(upper)):
            self.inodes.add_name(linked, folder, name)
            return linked
        inode = Inode(folder, name, lower, upper)
        inode.is_virtual = bool(lower and self.view.as_virtual(lower))
        return inode

    def names(self, folder: Inode) -> list[bytes]:
        """The names to list. One for which `child` finds nothing has gone, and is to be skipped."""
        if folder.unlinked:
            return []
        path = folder.path
        upper = self.changes.files.names(path) if folder.is_upper else []
        names = list(dict.fromkeys([*self.lower.stored_names(path, folder.lower), *upper]))
        return self.lower.as_listed(path, names)

    def is_being_overwritten(self, path: bytes) -> bool:
        return any(not inode.unlinked and inode.path == path for inode in self.being_overwritten)

    def attributes(self, inode: Inode) -> Attributes:
        descriptor = inode.any_descriptor
        if inode.unlinked and descriptor is None:
            return inode.unlinked
        if not inode.is_upper:
            return self.lower_attributes(inode)
        status = (
            self.changes.files.status(inode.path) if descriptor is None else os.fstat(descriptor)
        )
        if status is None:
            raise os_error(errno.ENOENT)
        attributes = Attributes(
            inode=inode.number,
            mode=status.st_mode,
            links=1 if inode.is_folder else status.st_nlink,
            uid=status.st_uid,
            gid=status.st_gid,
            size=status.st_size,
            blocks=status.st_blocks,
            block_size=_UPPER_BLOCK_BYTES,
            atime_ns=status.st_atime_ns,
            mtime_ns=status.st_mtime_ns,
            ctime_ns=status.st_ctime_ns,
            is_cacheable=True,
        )
        if inode.unlinked:
            return attributes._replace(links=inode.unlinked.links)
        if inode.number == ROOT and self.writers:
            # The top folder decides who gets in at all, and that follows the archive's permissions.
            sticky = status.st_mode & stat.S_ISVTX
            return attributes._replace(
                mode=inode.type | self._shown_mode(inode, NO_MODE) | sticky,
                uid=os.geteuid() if sticky else self._access.uid,
                gid=self._access.gid,
            )
        return attributes

    def lower_attributes(self, inode: Inode) -> Attributes:
        """The attributes of a file or folder of the archive, with any mode or times set on it."""
        assert inode.lower
        attributes = lower_attributes(inode, self._access)
        path_edits = self.changes.path_edits
        edit = path_edits.metadata_edit(inode.path) if path_edits else NO_METADATA_EDIT
        is_cacheable = self._is_cacheable(inode)
        if is_cacheable and edit is NO_METADATA_EDIT and not self._shared_write_bits:
            return attributes
        stored_time = inode.lower.mtime_ns
        mode, atime_ns, mtime_ns = edit.applied_to(inode.lower.mode, stored_time, stored_time)
        return attributes._replace(
            mode=inode.type | self._shown_mode(inode, mode),
            atime_ns=atime_ns,
            mtime_ns=mtime_ns,
            is_cacheable=is_cacheable,
        )

    def mode_for_copy(self, inode: Inode) -> int:
        """The permission bits for a stored file's upper copy.

        These are the stored ones, where the mount may show fewer, since `commit` will store them.
        """
        assert inode.lower
        if inode.unlinked:
            return stat.S_IMODE(inode.unlinked.mode)
        edited = self.changes.path_edits.metadata_edit(inode.path).mode
        mode = inode.lower.mode if edited is None else edited
        return self._shown_mode(inode, mode) if mode == NO_MODE else mode

    @contextlib.contextmanager
    def safe_path(self, inode: Inode) -> Iterator[bytes]:
        """A system path to an upper file itself, for use with calls that would follow links."""
        if (descriptor := inode.any_descriptor) is not None:
            yield descriptor_path(descriptor)
        elif inode.unlinked:
            # The kernel then looks the name up again, and finds what has taken its place.
            raise os_error(errno.ESTALE)
        else:
            with self.changes.files.safe_path(inode.path) as path:
                yield path

    def unlisted_owner(self, inode: Inode) -> Inode | None:
        """If only a file's original name is listed, and this is that name: the stored file."""
        if not (inode.is_virtual and inode.lower and inode.parent):
            return None
        if not self.lower.is_sole_original_name(inode.lower):
            return None
        name = inode.name.rpartition(b".")[0]
        owner = self.lower.find(inode.parent.path_of(name))
        return Inode(inode.parent, name, owner) if owner else None

    def hide(self, inode: Inode) -> None:
        """Remove a file or folder of the archive from the mount."""
        assert inode.parent
        before = self.attributes(inode)
        self.changes.hide(inode.path)
        self.inodes.unlink(inode, inode.parent, inode.name, before)

    def _is_cacheable(self, inode: Inode) -> bool:
        """Whether only a request that names the file can change what its name leads to."""
        if inode.is_upper or inode.is_folder:
            return True
        if inode.is_virtual or self.view.original_names:
            return False
        return not inode.name.endswith(INDEX_SUFFIXES)

    def _shown_mode(self, inode: Inode, stored_mode: int) -> int:
        shown = self._access.shown_mode(inode.type, stored_mode)
        if stored_mode != NO_MODE:
            return shown
        # Those who may write to the folder of changes may write whatever they can read.
        return shown | self._shared_write_bits & shown >> 1
