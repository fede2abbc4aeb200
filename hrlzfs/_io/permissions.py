"""Giving a rewritten archive the owner, group, mode and access control list of the old one."""

import contextlib
import errno
import os
import stat
import struct
from collections.abc import Iterable, Iterator

from hrlzfs._inputs.modes import mask_for_readers
from hrlzfs._platform import getxattr, listxattr, removexattr, setxattr

ACL = "system.posix_acl_access"
_ACL_ENTRY = struct.Struct("<HHI")
_ACL_HEADER_BYTES = 4
_OWNING_GROUP, _NAMED_GROUP, _MASK, _OTHERS = 4, 8, 16, 32
# The user may not, the filesystem can't, or an ID or attribute doesn't exist here.
_REFUSALS = (errno.EPERM, errno.EACCES, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL, errno.ENODATA)


def restrict_like(path: str, others: Iterable[str]) -> None:
    """Take all rights to a file from group and others, unless they can read all the `others`."""
    for other in others:
        status = os.stat(path)
        mode = stat.S_IMODE(status.st_mode) & mask_for_readers(other, status.st_gid)
        with _unless_refused():
            os.chmod(path, mode)


def copy_permissions(old: str, new: str) -> None:
    """Give the file `new` the owner, group, mode and extended attributes of the file `old`.

    Where this user can't set the owner or group, the mode is narrowed, so that nobody gains a
    right. Raises OSError if the disk fails or is full.
    """
    status = os.stat(old)
    attributes = _attributes(old)
    with _unless_refused():
        os.chown(new, -1, status.st_gid)
    mode, acl = stat.S_IMODE(status.st_mode) & 0o777, attributes.pop(ACL, None)
    if os.stat(new).st_gid != status.st_gid:
        mode, acl = _for_another_group(mode, acl)
    for name, value in attributes.items():
        with _unless_refused():
            setxattr(new, name, value)
    try:
        if acl is not None:
            setxattr(new, ACL, acl)
        elif ACL in _attributes(new):
            removexattr(new, ACL)  # It came from the folder's default list.
    except OSError as error:
        if error.errno not in _REFUSALS:
            raise
        # A list can shut single users out, so without it only the owner is safe.
        mode &= stat.S_IRWXU
    # Filesystems that have no modes, such as FAT and some shares, refuse this.
    with _unless_refused():
        os.chmod(new, mode)
    with _unless_refused():
        os.chown(new, status.st_uid, -1)


@contextlib.contextmanager
def _unless_refused() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _REFUSALS:
            raise


def _attributes(path: str) -> dict[str, bytes]:
    found = {}
    with _unless_refused():
        for name in listxattr(path):
            # The others vouch for the old content, or grant rights to it.
            if name.startswith(("user.", "system.")) or name == "security.selinux":
                with _unless_refused():
                    found[name] = getxattr(path, name)
    return found


def _for_another_group(mode: int, acl: bytes | None) -> tuple[int, bytes | None]:
    """Narrow a mode and an ACL for a file whose group changes.

    The old group's members become others, and others join the group, so each gets only what both
    had.
    """
    if acl is None:
        both = mode >> 3 & mode & 7
        return mode & stat.S_IRWXU | both << 3 | both, None
    entries = list(_ACL_ENTRY.iter_unpack(acl[_ACL_HEADER_BYTES:]))
    both = 7
    for kind, rights, _ in entries:
        if kind in (_OWNING_GROUP, _NAMED_GROUP, _MASK, _OTHERS):
            both &= rights
    narrowed = (
        _ACL_ENTRY.pack(kind, both if kind in (_OWNING_GROUP, _OTHERS) else rights, who)
        for kind, rights, who in entries
    )
    return mode & 0o770 | both, acl[:_ACL_HEADER_BYTES] + b"".join(narrowed)
