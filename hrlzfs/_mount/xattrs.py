"""Extended attributes and access control lists on an overlay.

They are those of the upper files, in the folder of changes. An archive stores none, so a stored
file has none, and is copied up when it gets its first. Failures are OSErrors.
"""

import errno
import os

from hrlzfs._changes.descriptors import os_error
from hrlzfs._inputs.modes import ACCESS_ACL, DEFAULT_ACL
from hrlzfs._mount.archive_view import ROOT
from hrlzfs._mount.copy_up import copy_up
from hrlzfs._mount.inodes import Inode
from hrlzfs._mount.layers import Layers

_ACCESS_ACL, _DEFAULT_ACL = os.fsencode(ACCESS_ACL), os.fsencode(DEFAULT_ACL)


class ExtendedAttributes:
    """The xattr requests of an overlay, for inodes that are given by number."""

    def __init__(self, layers: Layers) -> None:
        self._layers = layers

    def names(self, number: int) -> list[bytes]:
        inode = self._layers.inodes[number]
        if not _is_on_disk(inode):
            return []
        try:
            with self._layers.safe_path(inode) as path:
                names = map(os.fsencode, os.listxattr(path))
        except OSError as error:
            if error.errno != errno.ENOTSUP:
                raise
            return []
        return [name for name in names if not self._is_ignored(number, name)]

    def get(self, number: int, name: bytes) -> bytes:
        inode = self._layers.inodes[number]
        if not _is_on_disk(inode) or self._is_ignored(number, name):
            raise os_error(errno.ENODATA)
        try:
            # The kernel asks before every write, so the open file's descriptor is worth using.
            if inode.open_files and (descriptor := inode.open_files[0].descriptor) is not None:
                return os.getxattr(descriptor, name)
            with self._layers.safe_path(inode) as path:
                return os.getxattr(path, name)
        except OSError as error:
            # The kernel denies all access to a file whose list gives any other error.
            if error.errno == errno.ENOTSUP:
                raise os_error(errno.ENODATA) from None
            raise

    def set(self, number: int, name: bytes, value: bytes) -> None:
        inode = self._layers.inodes[number]
        copy_up(self._layers, inode)
        with self._layers.safe_path(inode) as path:
            os.setxattr(path, name, value)

    def remove(self, number: int, name: bytes) -> None:
        inode = self._layers.inodes[number]
        if _is_on_disk(inode):
            with self._layers.safe_path(inode) as path:
                os.removexattr(path, name)
        elif name not in (_ACCESS_ACL, _DEFAULT_ACL):  # Removing an absent list is no error.
            raise os_error(errno.ENODATA)

    def _is_ignored(self, number: int, name: bytes) -> bool:
        """Whether this is the top folder's ACL, which could admit more users than the archive."""
        return bool(self._layers.writers) and number == ROOT and name == _ACCESS_ACL


def _is_on_disk(inode: Inode) -> bool:
    return inode.is_upper and not (inode.unlinked and inode.any_descriptor is None)
