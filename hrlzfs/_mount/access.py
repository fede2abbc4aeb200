"""Who may read a mount, and who may write. The kernel enforces the owner and mode that it shows."""

import contextlib
import os
import pwd
import stat
from pathlib import Path
from typing import NamedTuple

from hrlzfs._inputs.metadata import NO_MODE
from hrlzfs._io.permissions import ACL


class ReadAccess(NamedTuple):
    uid: int
    gid: int
    mode: int

    @classmethod
    def private(cls) -> "ReadAccess":
        """Without allow_other the kernel keeps other users out, whatever the mode."""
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
        # Only root can read what it shows as someone else's.
        uid = file.st_uid if owner_in and os.geteuid() == 0 else os.geteuid()
        return cls(
            uid, file.st_gid, stat.S_IRUSR | group_in * stat.S_IRGRP | others_in * stat.S_IROTH
        )

    def shown(self, kind: int, stored: int) -> int:
        """The permission bits of a file, folder or link. Stored ones can only narrow these."""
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
    """The users who could write to a folder of changes themselves. Where in doubt, they can't."""

    def __init__(self, path: str) -> None:
        folder = Path(path).resolve()
        self._folder, self._above = folder.stat(), list(map(os.stat, folder.parents))
        self._has_acl = any(map(_has_acl, [folder, *folder.parents]))

    def is_in_charge(self, uid: int) -> bool:
        return uid in (0, os.geteuid(), self._folder.st_uid)

    def admits(self, uid: int, groups: set[int]) -> bool:
        def allows(folder: os.stat_result, rights: int) -> bool:
            shift = 6 if uid == folder.st_uid else 3 if folder.st_gid in groups else 0
            return folder.st_mode >> shift & rights == rights

        return uid in (0, os.geteuid()) or (
            not self._has_acl
            and allows(self._folder, os.W_OK | os.X_OK)
            and all(allows(folder, os.X_OK) for folder in self._above)
        )

    def admits_user(self, uid: int) -> bool:
        """With the groups that a login would have."""
        groups: list[int] = []
        with contextlib.suppress(KeyError, OSError):
            user = pwd.getpwuid(uid)
            groups = os.getgrouplist(user.pw_name, user.pw_gid)
        return self.admits(uid, set(groups))

    def bits_for(self, gid: int) -> int:
        """The write bits of group and others, for a file of this group that has no stored mode."""
        nobody = -1
        for_others = self.admits(nobody, set()) and self.admits(nobody, {self._folder.st_gid})
        return self.admits(nobody, {gid}) * stat.S_IWGRP | for_others * stat.S_IWOTH


def _has_acl(path: Path) -> bool:
    try:
        return ACL in os.listxattr(path)
    except OSError:
        return False
