"""Finding files that would get the same name, and other names for records that do."""

import collections
import os
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

from hrlzfs._inputs.names import folder_of, name_by_identifier, record_file_name
from hrlzfs._inputs.report import FoundFile


class StoredNames(NamedTuple):
    """The names that an archive has already, and a way to get a stored file's first header."""

    names: Collection[bytes] = ()
    first_header: Callable[[bytes], bytes | None] = lambda _: None


def clashing_names(names: Iterable[bytes]) -> dict[bytes, bytes]:
    """The names that occur twice, that are another's folder, or that lie in such a folder.

    Each maps to the name or folder that is fought over. Folders of one name just merge.
    """
    uses = collections.Counter(names)
    contested = {
        name: name for name, count in uses.items() if count > 1 and not name.endswith(b"/")
    }
    blocked = {}
    for folder in {folder_of(name) for name in uses if b"/" in name}:
        above = folder
        while above := above.rpartition(b"/")[0]:
            if above in uses:
                contested[above] = blocked[folder] = above
    if blocked:
        contested |= {name: blocked[folder_of(name)] for name in uses if folder_of(name) in blocked}
    return contested


def clash_groups(found_files: list[FoundFile]) -> list[list[FoundFile]]:
    """Group the files whose names clash with each other."""
    contested = clashing_names(one.name for one in found_files)
    groups = collections.defaultdict(list)
    for one in found_files if contested else ():
        if one.name in contested:
            groups[contested[one.name]].append(one)
    return list(groups.values())


def clash_message(clashing: list[tuple[bytes, str]]) -> str:
    """The error line for pairs of name and origin that can't all be in one tree of folders."""
    (name, first), *others = sorted(clashing, key=lambda rival: len(rival[0]))
    if len(others[-1][0]) > len(name):
        return (
            f"{first} would be stored as {os.fsdecode(name)}, "
            f"which {others[-1][1]} needs as a folder; rename one or leave it out"
        )
    return (
        f"{first} and {others[0][1]} would both be stored as {os.fsdecode(name)}; "
        "rename one or leave it out"
    )


def names_by_header(
    found_files: list[FoundFile], groups: list[list[FoundFile]], stored: StoredNames
) -> Iterator[tuple[FoundFile, bytes]]:
    """The records whose IDs don't tell them from other records, each with a name that may."""
    if all(one.header is None for one in found_files):
        return
    clashing = {group[0].name for group in groups if len({one.header for one in group}) > 1}
    clashing.update(filter(None, map(name_by_identifier, stored.names)))
    for one in found_files:
        if one.header is None or not (clashing or stored.names):
            continue
        if one.name in stored.names:
            if stored.first_header(one.name) in (one.header, None):
                continue
        elif one.name not in clashing:
            continue
        yield one, folder_of(one.name) + record_file_name(one.header)
