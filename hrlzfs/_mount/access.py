"""Who may read a mount, and who may write to it, when other users are let in.

The kernel enforces whatever owner and mode the mount shows, so these are chosen to give nobody a
right that they lack on the archive file or the folder of changes.
"""

import contextlib
import os
import pwd
import stat
from pathlib import Path
from typing import NamedTuple

from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._io.permissions import ACL


class ReadAccess(NamedTuple):
    """The owner and group that a mount's files show, and the read bits that they may have."""

    uid: int
    gid: int
    mode: int

    @classmethod
    def private(cls) -> "ReadAccess":
        """For a mount without allow_other, where the kernel keeps other users out anyway."""
        return cls(os.geteuid(), os.getegid(), 0o444)

    @classmethod
    def of_archive(cls, path: str) -> "ReadAccess":
        """Admit only users who could read the archive file, its folders considered.

        One owner, group and mode can't say everything that a path of them can, let alone access
        control lists. Where in doubt, this errs towards refusal.
        """
        archive = Path(path).resolve()
        file = archive.stat()
        if any(map(_has_acl, [archive, *archive.parents])):
            return cls(os.geteuid(), file.st_gid, stat.S_IRUSR)
        owner_in, group_in, others_in = (
            bool(file.st_mode & bit) for bit in (stat.S_IRUSR, stat.S_IRGRP, stat.S_IROTH)
        )
        for folder in map(os.stat, archive.parents):
            for_owner, for_group, for_others = (
                bool(folder.st_mode & bit) for bit in (stat.S_IXUSR, stat.S_IXGRP, stat.S_IXOTH)
            )
            for_all = for_group and for_others
            same_group = folder.st_gid == file.st_gid
            owner_in &= for_owner if folder.st_uid == file.st_uid else for_all
            group_in &= for_group if same_group else for_all
            others_in &= for_others if same_group else for_all
        mode = stat.S_IRUSR | (stat.S_IRGRP if group_in else 0) | (stat.S_IROTH if others_in else 0)
        # Only root can read what it shows as someone else's.
        uid = file.st_uid if owner_in and os.geteuid() == 0 else os.geteuid()
        return cls(uid, file.st_gid, mode)

    def shown_mode(self, kind: int, stored: int) -> int:
        """The permission bits to show for a file, folder or link whose stored ones are `stored`.

        `kind` is its type as in stat. The stored bits are narrowed to the users who may read the
        archive.
        """
        if kind == stat.S_IFLNK:
            return 0o777
        if stored == NO_MODE:
            # The mount option refuses writes. Without this bit, copies would be read-only too.
            return self.mode | stat.S_IWUSR | (self.mode >> 2 if kind == stat.S_IFDIR else 0)
        special = 0o3000 if kind == stat.S_IFDIR else 0o1000
        return stored & (self.mode | self.mode >> 1 | self.mode >> 2 | special)

    def admits_only_the_mounter(self) -> bool:
        return self.uid == os.geteuid() and self.mode == stat.S_IRUSR


class WriteAccess:
    """Tells which users could write to a folder of changes themselves. In doubt, they can't."""

    def __init__(self, path: str) -> None:
        folder = Path(path).resolve()
        self._folder, self._above = folder.stat(), list(map(os.stat, folder.parents))
        self._has_acl = any(map(_has_acl, [folder, *folder.parents]))

    def is_in_charge(self, uid: int) -> bool:
        """Whether a user may change the folder's own mode, owner and attributes."""
        return uid in (0, os.geteuid(), self._folder.st_uid)

    def admits(self, uid: int, groups: set[int]) -> bool:
        """Whether a user who is in these groups may write."""

        def allows(folder: os.stat_result, rights: int) -> bool:
            shift = 6 if uid == folder.st_uid else 3 if folder.st_gid in groups else 0
            return folder.st_mode >> shift & rights == rights

        return uid in (0, os.geteuid()) or (
            not self._has_acl
            and allows(self._folder, os.W_OK | os.X_OK)
            and all(allows(folder, os.X_OK) for folder in self._above)
        )

    def admits_user(self, uid: int) -> bool:
        """Whether a user may write, with the groups that a login would give them."""
        groups: list[int] = []
        with contextlib.suppress(KeyError, OSError):
            user = pwd.getpwuid(uid)
            groups = os.getgrouplist(user.pw_name, user.pw_gid)
        return self.admits(uid, set(groups))

    def write_bits(self, gid: int) -> int:
        """The write bits of group and others for a file of this group that has no stored mode."""
        nobody = -1
        for_others = self.admits(nobody, set()) and self.admits(nobody, {self._folder.st_gid})
        for_group = self.admits(nobody, {gid})
        return (stat.S_IWGRP if for_group else 0) | (stat.S_IWOTH if for_others else 0)


def _has_acl(path: Path) -> bool:
    try:
        return ACL in os.listxattr(path)
    except OSError:
        return False
