"""The folder that names start below."""

import os
from collections.abc import Iterable

from hrlzfs._errors import InputError
from hrlzfs._inputs.finder import identity_of
from hrlzfs._inputs.modes import mode_without_acl
from hrlzfs._inputs.paths import folders_of
from hrlzfs._inputs.report import InputFolder


def root_of_input(given: str) -> str:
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
    """The path from `base` to an input's `root`, with a closing slash. `given` is for the error."""
    wanted = identity_of(base)
    for spelling in root, os.path.realpath(root):
        parts = spelling.rstrip("/").split("/")
        for count in range(1, len(parts) + 1):
            if identity_of("/".join(parts[:count]) + "/") == wanted:
                return os.fsencode("".join(part + "/" for part in parts[count:]))
    raise InputError(f"{given}: it lies outside --base {base}")


def folders_below(base: str, prefixes: Iterable[bytes]) -> list[InputFolder]:
    """Every folder on the way from the base to the end of a prefix."""
    folders = []
    for name in sorted(folders_of(prefixes)):
        path = os.path.join(base, os.fsdecode(name), "")
        status = os.stat(path)
        mode = mode_without_acl(path, status.st_mode) & 0o3777
        folders.append(InputFolder(name + b"/", path, status.st_mtime_ns, mode))
    return folders
