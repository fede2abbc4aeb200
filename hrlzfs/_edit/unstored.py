"""What an archive doesn't keep of the files that `commit` stores."""

import os
import stat
from collections.abc import Iterator

from hrlzfs._changes.upper_files import StatsByPath, UpperFiles
from hrlzfs._inputs.modes import ACCESS_ACL, DEFAULT_ACL, attribute_names


def unstored_properties(
    files: UpperFiles, committed: StatsByPath, all_files: bool
) -> dict[str, list[bytes]]:
    """By property, such as "hard links": the paths of the files and folders that will lose it.

    `all_files` says that the archive stores folders. Raises OSError.
    """
    top, found = os.fstat(files.top), dict[str, list[bytes]]()
    for path, status in sorted(committed.items()):
        with files.safe_path(path) as handle:
            xattrs = set(attribute_names(os.fsdecode(handle)))
        for name in _properties(status, xattrs, top, all_files):
            found.setdefault(name, []).append(path)
    return found


def _properties(
    status: os.stat_result, xattrs: set[str], top: os.stat_result, all_files: bool
) -> Iterator[str]:
    is_folder = stat.S_ISDIR(status.st_mode)
    if status.st_nlink > 1 and not is_folder:
        yield "hard links, which become separate files"
    if xattrs - {ACCESS_ACL, DEFAULT_ACL}:
        yield "extended attributes"
    if xattrs & {ACCESS_ACL, DEFAULT_ACL}:
        yield "access control lists"
    if status.st_mode & (stat.S_ISUID | stat.S_ISGID * (not is_folder)):
        yield "set-user-ID and set-group-ID bits"
    if status.st_uid not in (top.st_uid, os.geteuid()):
        yield "owners"
    if is_folder and not all_files and top.st_mode & ~status.st_mode & 0o055:
        yield "the modes of private folders"
