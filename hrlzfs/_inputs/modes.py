"""Permission bits that stand in for a file's own, and let nobody in whom that file keeps out.

A *mask* is ANDed with a mode. It never takes away the owner's bits or the special ones.
"""

import os
import re
import stat
import struct
from collections.abc import Iterable

from hrlzfs._platform import getxattr, listxattr

ACCESS_ACL, DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"
OWNER_ONLY, EVERYONE = 0o7700, 0o7777

_ACL_HEADER_BYTES = 4
_ACL_ENTRY = struct.Struct("<HH4x")
_NAMED_USER, _OWNING_GROUP, _NAMED_GROUP, _ACL_MASK = 2, 4, 8, 16
_ACL_TEXT_ENTRY = re.compile(r"(user|group|mask):([^:,\n]*):([r-])([w-])([x-])")
_ACL_TEXT_TAGS = {
    ("user", True): _NAMED_USER,
    ("group", False): _OWNING_GROUP,
    ("group", True): _NAMED_GROUP,
    ("mask", False): _ACL_MASK,
}


def attribute_names(path: str) -> tuple[str, ...]:
    """A file's extended attributes and ACLs, less the labels that the system gives every file."""
    try:
        names = listxattr(path)
    except OSError:
        return ()  # The filesystem has none, or else reading the file will fail too.
    return tuple(sorted(filter(is_own_attribute, names))) if names else ()


def is_own_attribute(name: str) -> bool:
    """Whether someone set this extended attribute, as opposed to the system or the filesystem."""
    return name.startswith("user.") or name in (ACCESS_ACL, DEFAULT_ACL, "security.capability")


def mode_without_acl(path: str, mode: int) -> int:
    """The mode for a copy of a file that won't have the file's access control list.

    With such a list the group bits are its upper bound, and not what the file's group may do.
    """
    try:
        acl = getxattr(path, ACCESS_ACL)
    except OSError:
        return mode
    return mode_without_acl_bytes(acl, mode)


def mode_without_acl_bytes(acl: bytes, mode: int) -> int:
    """The mode for a copy of a file whose access control list, as Linux keeps it, is dropped."""
    entries = acl[_ACL_HEADER_BYTES:]
    whole_entries = entries[: len(entries) - len(entries) % _ACL_ENTRY.size]
    return _within_acl(mode, _ACL_ENTRY.iter_unpack(whole_entries))


def mode_without_acl_text(text: str, mode: int) -> int:
    """The mode for a copy of a file whose access control list, as tar writes it, is dropped."""
    entries = [
        (_ACL_TEXT_TAGS.get((tag, bool(who)), 0), 4 * (r == "r") + 2 * (w == "w") + (x == "x"))
        for tag, who, r, w, x in _ACL_TEXT_ENTRY.findall(text)
    ]
    return _within_acl(mode, entries)


def _within_acl(mode: int, entries: Iterable[tuple[int, int]]) -> int:
    """Each entry is a tag and its rights. A named user or group may have fewer than the rest."""
    entries = list(entries)
    bound = dict(entries).get(_ACL_MASK, 7)
    group = others = 7
    for tag, rights in entries:
        if tag in (_OWNING_GROUP, _NAMED_USER):
            group &= rights & bound
        if tag in (_NAMED_GROUP, _NAMED_USER):
            others &= rights & bound
    return mode & ~0o77 | mode & (group << 3 | others)


def mask_like(path: str, status: os.stat_result, gid: int) -> int:
    """The mask for a file of the group `gid` that is to be no more open than the one at `path`."""
    mode = mode_without_acl(path, status.st_mode)
    group, others = mode >> 3 & 7, mode & 7
    if gid != status.st_gid:
        # Members of either group may be mere others to the other file.
        group = others = group & others
    return OWNER_ONLY | group << 3 | others


def mask_for_readers(path: str, gid: int) -> int:
    """The mask for a file of the group `gid` that only those who can read `path` are to use."""
    return _classes_with(mask_like(path, os.stat(path), gid), stat.S_IROTH)


def mask_within(folder_mode: int) -> int:
    """The mask for a file that only those who can enter a folder of this mode are to use."""
    return _classes_with(folder_mode, stat.S_IXOTH)


def _classes_with(mode: int, right: int) -> int:
    return OWNER_ONLY | stat.S_IRWXG * bool(mode >> 3 & right) | stat.S_IRWXO * bool(mode & right)


def merged_folder_mode(mode: int, other: int) -> int:
    """`mode`, for a folder that also holds the files of one whose mode was `other`."""
    return mode & (other | OWNER_ONLY) | other & stat.S_ISVTX
