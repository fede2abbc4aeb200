"""The folder that names start below."""

import collections
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._inputs.account import Folder
from hrlzfs._inputs.modes import mode_without_acl
from hrlzfs._inputs.paths import folders_of
from hrlzfs._inputs.sources import identity_of

_ADVICE = "if that is a slip, --base sets the folder that names start below"


class Fingerprint(NamedTuple):
    name: bytes
    size: int
    checksum: int


def own_root(given: str) -> str:
    """The absolute path of an input that is a folder, or else of the folder that it is in.

    Symbolic links keep their names, since a link `s9` to a folder elsewhere means the sample s9.
    """
    folder = given if os.path.isdir(given) else os.path.dirname(given)
    parts = os.path.join(os.getcwd() if not os.path.isabs(folder) else "", folder).split("/")
    if ".." in parts:
        # Only the kernel knows where `link/..` leads.
        climbed = len(parts) - parts[::-1].index("..")
        parts[:climbed] = [os.path.realpath("/".join(parts[:climbed]))]
    return "/" + os.path.normpath("/".join(parts) + "/").lstrip("/")


def prefix_below(base: str, root: str, given: str) -> bytes:
    """What leads from the base to an input's own root, with a closing slash."""
    wanted = identity_of(base)
    for spelling in root, os.path.realpath(root):
        parts = spelling.rstrip("/").split("/")
        for count in range(1, len(parts) + 1):
            if identity_of("/".join(parts[:count]) + "/") == wanted:
                return os.fsencode("".join(part + "/" for part in parts[count:]))
    raise InputError(f"{given}: it lies outside --base {base}")


def folders_below(base: str, prefixes: Iterable[bytes]) -> list[Folder]:
    """Every folder on the way from the base to the end of a prefix."""
    folders = []
    for name in sorted(folders_of(prefixes)):
        path = os.path.join(base, os.fsdecode(name), "")
        status = os.stat(path)
        mode = mode_without_acl(path, status.st_mode) & 0o3777
        folders.append(Folder(name + b"/", path, status.st_mtime_ns, mode))
    return folders


def doubts(new: Sequence[Fingerprint], stored: Sequence[Fingerprint], based: bool) -> Iterator[str]:
    """Warnings, if added files seem to be named from another folder level than the stored ones."""
    twins = collections.defaultdict(list)
    depths = collections.defaultdict(set)
    for name, size, checksum in stored:
        twins[_leaf(name), size, checksum].append(name)
        depths[_leaf(name)].add(name.count(b"/"))
    again = [
        (name, twin)
        for name, size, checksum in new
        for twin in twins.get((_leaf(name), size, checksum), [])[:100]
        if size and all(one == other for one, other in _last_two_parts(name, twin))
    ]
    if again:
        first, second = map(os.fsdecode, again[0])
        yield f"{first}{_others(len(dict(again)))} is stored already, as {second}; {_ADVICE}"
        return
    shallowest = min((min(own) for own in depths.values()), default=0)
    odd = [
        name
        for name, _, _ in new
        if (depth := name.count(b"/")) < shallowest or depth not in depths.get(_leaf(name), [depth])
    ]
    if odd and not based:
        like = next(
            (one.name for one in stored if _leaf(one.name) == _leaf(odd[0])), stored[0].name
        )
        first, second = os.fsdecode(odd[0]), os.fsdecode(like)
        yield f"{first}{_others(len(odd))} lies at another depth than {second}; {_ADVICE}"


def _leaf(name: bytes) -> bytes:
    return name.rpartition(b"/")[2]


def _last_two_parts(name: bytes, other: bytes) -> Iterator[tuple[bytes, bytes]]:
    return zip(name.split(b"/")[:-3:-1], other.split(b"/")[:-3:-1], strict=False)


def _others(count: int) -> str:
    return f", like {count - 1:,} more," if count > 1 else ""
