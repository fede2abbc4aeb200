"""For --all: which symbolic links are kept, and which are followed."""

import os
from collections.abc import Callable

from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.sniff import has_sequence_or_annotation_suffix


def target_to_keep(link: str, top: str, is_decompressed: Callable[[str], bool]) -> str | None:
    """What to store for a link that leads to something, or None to store that instead.

    `top` is the folder that is being stored, or the one that a followed link has led to.
    `is_decompressed` says whether the file at a path is stored without its compression.
    """
    real, root = os.path.realpath(link), os.path.realpath(top)
    if os.path.commonpath([real, root]) != root:
        return None
    leaf = os.fsencode(os.path.basename(real))
    bare = without_compression_suffix(leaf)
    if bare != leaf and (has_sequence_or_annotation_suffix(bare) or is_decompressed(real)):
        return None  # The name that it leads to goes away.
    target, folder = os.readlink(link), os.path.realpath(os.path.dirname(link))
    if os.path.isabs(target) or _strays(folder, target, root):
        # As it stands, it would lead nowhere once the originals are gone.
        return os.path.relpath(real, folder)
    return target


def _strays(folder: str, target: str, root: str) -> bool:
    """Whether the way from the folder to the target ever leaves the root."""
    for part in target.split("/"):
        folder = os.path.realpath(os.path.join(folder, part))
        if os.path.commonpath([folder, root]) != root:
            return True
    return False
