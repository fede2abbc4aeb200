"""Extended attributes and access control lists on an overlay.

They are those of the plain files in the folder of changes. An archive stores none, so a stored
file has none, and becomes a plain one when it gets its first. Failures are OSErrors.
"""

import errno
import os

from hrlzfs._changes.descriptors import os_error
from hrlzfs._inputs.modes import ACCESS_ACL, DEFAULT_ACL
from hrlzfs._mount.archive_view import ROOT
from hrlzfs._mount.inodes import Inode
from hrlzfs._mount.layers import Layers

_ACCESS_ACL, _DEFAULT_ACL = os.fsencode(ACCESS_ACL), os.fsencode(DEFAULT_ACL)


class ExtendedAttributes:
    def __init__(self, layers: Layers, is_shared: bool) -> None:
        """`is_shared` says that other users are let in."""
        self._layers, self._is_shared = layers, is_shared

    def names(self, inode: int) -> list[bytes]:
        item = self._layers.items[inode]
        if not _is_on_disk(item):
            return []
        try:
            with self._layers.safe_path(item) as path:
                names = map(os.fsencode, os.listxattr(path))
        except OSError as error:
            if error.errno != errno.ENOTSUP:
                raise
            return []
        return [name for name in names if not self._is_ignored(inode, name)]

    def get(self, inode: int, name: bytes) -> bytes:
        item = self._layers.items[inode]
        if not _is_on_disk(item) or self._is_ignored(inode, name):
            raise os_error(errno.ENODATA)
        try:
            # The kernel asks before every write, so the open file's descriptor is worth using.
            if item.open_files and (descriptor := item.open_files[0].descriptor) is not None:
                return os.getxattr(descriptor, name)
            with self._layers.safe_path(item) as path:
                return os.getxattr(path, name)
        except OSError as error:
            # The kernel denies all access to a file whose list gives any other error.
            if error.errno == errno.ENOTSUP:
                raise os_error(errno.ENODATA) from None
            raise

    def set(self, inode: int, name: bytes, value: bytes) -> None:
        item = self._layers.items[inode]
        self._layers.copy_up(item)
        with self._layers.safe_path(item) as path:
            os.setxattr(path, name, value)

    def remove(self, inode: int, name: bytes) -> None:
        item = self._layers.items[inode]
        if _is_on_disk(item):
            with self._layers.safe_path(item) as path:
                os.removexattr(path, name)
        elif name not in (_ACCESS_ACL, _DEFAULT_ACL):  # Removing an absent list is no error.
            raise os_error(errno.ENODATA)

    def _is_ignored(self, inode: int, name: bytes) -> bool:
        """The archive's permissions decide who gets into the top folder, and nothing else may."""
        return self._is_shared and inode == ROOT and name == _ACCESS_ACL


def _is_on_disk(item: Inode) -> bool:
    return item.is_upper and not (item.last and item.any_descriptor is None)
