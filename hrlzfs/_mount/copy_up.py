"""Copying a file or folder from the archive into the folder of changes, before it is changed.

A copy-up alters nothing that the mount shows, so a crash may interrupt it anywhere. A file is
written under a temporary name, synced, and then renamed into place. Failures are OSErrors, or
DamagedArchiveError if the file can't be read.
"""

import contextlib
import errno
import os
import stat

from hrlzfs._changes.descriptors import os_error
from hrlzfs._mount.inodes import UNCHANGED, Inode
from hrlzfs._mount.layers import Layers
from hrlzfs._platform import descriptor_path


def copy_up(layers: Layers, inode: Inode, size: int | None = None) -> None:
    """Copy up a file or folder unless that has been done. A file keeps at most `size` bytes."""
    if inode.is_upper:
        return
    if not inode.is_folder:
        install_copy(layers, inode, write_copy(layers, inode, size))
        return
    if inode.unlinked:
        raise os_error(errno.ENOENT)
    assert inode.parent
    files = layers.changes.files
    copy_up(layers, inode.parent)
    layers.changes.sync_moves()
    with files.keeping_times(inode.parent.path):
        with files.open_parent(inode.path) as (folder, name):
            os.mkdir(name, layers.mode_for_copy(inode), dir_fd=folder)
        inode.is_upper = True
        with files.safe_path(inode.path) as path:
            _copy_attributes(layers, inode, path)


def write_copy(layers: Layers, inode: Inode, size: int | None) -> str:
    """Write a file or link of the archive to a temporary file, and return that file's name.

    This is the slow half of a copy-up, and any thread may do it.
    """
    assert inode.lower
    name, state_folder = layers.changes.scratch_name(), layers.changes.state_folder
    left = inode.lower.size if size is None else min(size, inode.lower.size)
    chunks = layers.view.stream(inode.lower)
    if inode.type == stat.S_IFLNK:
        os.symlink(b"".join(chunks), name, dir_fd=state_folder)
        return name
    descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=state_folder)
    try:
        with open(descriptor, "wb") as file:
            while left:
                left -= file.write(next(chunks)[:left])
            if file.tell():
                # Otherwise a power cut could leave an empty file covering the stored one.
                file.flush()
                os.fsync(descriptor)
    except BaseException:
        os.unlink(name, dir_fd=state_folder)
        raise
    return name


def install_copy(layers: Layers, inode: Inode, copy: str) -> None:
    """Move the result of `write_copy` into place, or delete it if another request was quicker."""
    changes, state_folder = layers.changes, layers.changes.state_folder
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(changes.discard, copy)
        if inode.is_upper:
            return
        is_link = inode.type == stat.S_IFLNK
        flags = os.O_PATH | os.O_NOFOLLOW if is_link else os.O_RDONLY
        descriptor = os.open(copy, flags, dir_fd=state_folder)
        cleanup.callback(os.close, descriptor)
        _copy_attributes(layers, inode, descriptor_path(descriptor))
        if not is_link and os.fstat(descriptor).st_size:
            os.fsync(descriptor)  # For its mode and time. The bytes are on the disk already.
        owner = None if inode.unlinked else layers.unlisted_owner(inode)
        if not inode.unlinked:
            assert inode.parent
            copy_up(layers, inode.parent)
            changes.sync_moves()
            with (
                changes.files.keeping_times(inode.parent.path),
                changes.files.open_parent(inode.path) as (folder, name),
            ):
                os.rename(copy, name, src_dir_fd=state_folder, dst_dir_fd=folder)
        if inode.open_files or inode.unlinked:
            inode.descriptor = os.dup(descriptor)
        layers.inodes.set_upper(inode, os.fstat(descriptor))
    if owner:
        # The copy of g.fa.gz now holds the genome, and g.fa mustn't appear beside it.
        changes.files.sync(owner.path.rpartition(b"/")[0])
        layers.hide(owner)


def free_name(layers: Layers, folder: Inode, name: bytes) -> None:
    """Prepare for making a name, such as g.fa, whose stored file is listed only as g.fa.gz.

    That listed name is copied up, so that it stays when the new file covers the stored one.
    """
    original = layers.lower.sole_original_name(folder.path_of(name))
    if original and (inode := layers.child(folder, original.rpartition(b"/")[2])):
        copy_up(layers, inode)


def keep_original_name(layers: Layers, folder: Inode, name: bytes) -> bool:
    """Prepare for overwriting or removing a file, and say whether it has a virtual original name.

    A program that has g.fa.gz open while g.fa changes takes them for two files, as they were in the
    original folder. So does a user who sees both listed. In those cases g.fa.gz is copied up.
    """
    path = layers.lower.original_name_at(folder.path_of(name))
    original = layers.child(folder, path.rpartition(b"/")[2]) if path else None
    if not (original and original.is_virtual):
        return False
    are_both_listed = layers.view.original_names and not layers.unlisted_owner(original)
    if original.open_files or are_both_listed:
        copy_up(layers, original)
    return True


def _copy_attributes(layers: Layers, inode: Inode, path: bytes) -> None:
    """Give the new upper file or folder at `path` the stored one's owner, mode and times."""
    attributes = inode.unlinked or layers.lower_attributes(inode)
    if layers.writers:
        # Owning something in the folder of changes is a right to write there.
        uid = attributes.uid if layers.writers.admits_user(attributes.uid) else UNCHANGED
        with contextlib.suppress(PermissionError):
            os.chown(path, uid, attributes.gid)
    if inode.type != stat.S_IFLNK:
        os.chmod(path, layers.mode_for_copy(inode))
    os.utime(path, ns=(attributes.atime_ns, attributes.mtime_ns))
