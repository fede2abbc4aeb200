"""Renaming and removing on an overlay, in the upper layer, the journal or both.

No stored file is copied for this. Each operation is done wholly or not at all, even after a crash,
and raises the OSError that a folder would.
"""

import contextlib
import errno
import os

from hrlzfs._changes.descriptors import os_error
from hrlzfs._mount.copy_up import copy_up, free_name, keep_original_name
from hrlzfs._mount.inodes import Inode
from hrlzfs._mount.layers import Layers


def existing_child(layers: Layers, folder: Inode, name: bytes) -> Inode:
    if inode := layers.child(folder, name):
        return inode
    raise os_error(errno.ENOENT)


def remove(layers: Layers, folder: Inode, name: bytes, is_folder: bool) -> None:
    """Remove an empty folder if `is_folder`, and otherwise a file."""
    inode = existing_child(layers, folder, name)
    _check_replaceable(layers, inode, by_folder=is_folder)
    copy_up(layers, folder)
    keep_original_name(layers, folder, name)
    if not inode.is_upper:
        layers.hide(layers.unlisted_owner(inode) or inode)
        _update_times(layers, folder)
        return
    before, path = layers.attributes(inode), folder.path_of(name)
    _vacate(layers, path)
    layers.changes.files.remove(path, is_folder)
    layers.inodes.unlink(inode, folder, name, before)


def rename(layers: Layers, folder: Inode, name: bytes, new_folder: Inode, new_name: bytes) -> None:
    """Rename a file or folder, replacing whatever has the new name."""
    existing_child(layers, folder, name)
    free_name(layers, new_folder, new_name)
    inode, replaced = existing_child(layers, folder, name), layers.child(new_folder, new_name)
    old, new = folder.path_of(name), new_folder.path_of(new_name)
    if new_folder.unlinked:
        raise os_error(errno.ENOENT)
    if new.startswith(old + b"/"):
        raise os_error(errno.EINVAL)
    if old.startswith(new + b"/"):
        raise os_error(errno.ENOTEMPTY)
    if old == new or (replaced and _are_hard_links(layers, inode, replaced)):
        return
    if replaced:
        _check_replaceable(layers, replaced, by_folder=inode.is_folder)
    copy_up(layers, folder)
    copy_up(layers, new_folder)
    if replaced and not inode.is_virtual:
        keep_original_name(layers, new_folder, new_name)
    replaced_owner = layers.unlisted_owner(replaced) if replaced else None
    if replaced or not _move_owner_instead(layers, inode, new_folder, new):
        if inode.is_virtual:
            copy_up(layers, inode)
        before = layers.attributes(replaced) if replaced else None
        _move(layers, inode, old, new, onto_upper=bool(replaced and replaced.is_upper))
        if replaced and before:
            layers.inodes.unlink(replaced, new_folder, new_name, before)
    if replaced_owner:
        layers.hide(replaced_owner)
    layers.inodes.rename(inode, (folder, name), (new_folder, new_name))
    _update_times(layers, folder, new_folder)


def _check_replaceable(layers: Layers, inode: Inode, by_folder: bool) -> None:
    """Only a file can take a file's place, and only a folder that of an empty folder."""
    if inode.is_folder != by_folder:
        raise os_error(errno.ENOTDIR if by_folder else errno.EISDIR)
    if by_folder and any(layers.child(inode, name) for name in layers.names(inode)):
        raise os_error(errno.ENOTEMPTY)


def _are_hard_links(layers: Layers, one: Inode, other: Inode) -> bool:
    is_same = one.disk_id is not None and one.disk_id == other.disk_id
    return is_same and layers.attributes(one).links > 1


def _vacate(layers: Layers, path: bytes) -> None:
    layers.changes.vacate(path, covers_stored=bool(layers.lower.find(path)))


def _move(layers: Layers, inode: Inode, old: bytes, new: bytes, onto_upper: bool) -> None:
    """Change the disk and the journal. `onto_upper` says that an upper file is being replaced."""
    changes = layers.changes
    stored_name = changes.path_edits.stored_name(old) if inode.lower else None
    if inode.is_upper and not inode.is_folder:
        _vacate(layers, old)
        changes.sync_moves()
        changes.files.rename(old, new)
    elif inode.is_upper:
        with changes.moving(old, new, stored_name, removed_path=old):
            changes.files.rename(old, new)
    elif onto_upper:
        with changes.moving(old, new, stored_name, removed_path=new):
            changes.files.remove(new, inode.is_folder)
    else:
        changes.move(old, new, stored_name)


def _move_owner_instead(layers: Layers, inode: Inode, new_folder: Inode, new: bytes) -> bool:
    """Rename the virtual g.fa.gz to h.fa.gz by renaming the stored g.fa, which saves a copy.

    Returns False, having done nothing, if that wouldn't give the wanted name.
    """
    owner = layers.unlisted_owner(inode)
    if not (owner and inode.lower and layers.lower.could_be_original_name(inode.lower, new)):
        return False
    owner_path = new.rpartition(b".")[0]
    if layers.child(new_folder, owner_path.rpartition(b"/")[2]) or layers.lower.find(owner_path):
        return False
    _move(layers, owner, owner.path, owner_path, onto_upper=False)
    return True


def _update_times(layers: Layers, *folders: Inode) -> None:
    """Set folders' times to now, as the disk does by itself only for a change of upper names."""
    for folder in folders:
        with contextlib.suppress(OSError), layers.safe_path(folder) as path:
            os.utime(path)
