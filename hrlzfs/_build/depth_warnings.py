"""Warns when `add` seems to name its files from another folder level than the stored ones.

An archive built from `run/` holds `s1/contigs.fa`. Adding `run/s9/` without --base would store
plain `contigs.fa`, where the user almost certainly wanted `s9/contigs.fa`.
"""

import collections
import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

from hrlzfs._archive.catalog_page import CHECKSUM_MASKS
from hrlzfs._inputs.names import base_name

_ADVICE = "if that is a slip, --base sets the folder that names start below"
# A new file is compared with at most this many stored files of the same base name and content.
_MAX_TRIES = 100


class _File(Protocol):
    """An input file or a catalog entry."""

    @property
    def name(self) -> bytes: ...
    @property
    def size(self) -> int: ...
    @property
    def checksum(self) -> int: ...


class _Fingerprint(NamedTuple):
    name: bytes
    size: int
    checksum: int


def depth_warnings(
    new_files: Iterable[_File], stored_files: Iterable[_File], has_base: bool
) -> Iterator[str]:
    """Yield at most one warning. `has_base` says whether the user gave --base.

    The strongest sign is a new file that is stored already under more or fewer folders. Without
    --base, it is also suspicious if a new file lies nearer the top than any stored file, or at
    another depth than the stored files of the same base name.
    """
    new, stored = _fingerprints(new_files), _fingerprints(stored_files)
    names_by_content = collections.defaultdict(list)
    depths_by_base_name = collections.defaultdict(set)
    for name, size, checksum in stored:
        names_by_content[base_name(name), size, checksum].append(name)
        depths_by_base_name[base_name(name)].add(name.count(b"/"))

    duplicates = []
    for name, size, checksum in new:
        for stored_name in names_by_content.get((base_name(name), size, checksum), [])[:_MAX_TRIES]:
            if size and _end_alike(name, stored_name):
                duplicates.append((name, stored_name))
    if duplicates:
        first, second = map(os.fsdecode, duplicates[0])
        more = _like_more(len({name for name, _ in duplicates}))
        yield f"{first}{more} is stored already, as {second}; {_ADVICE}"
        return

    least_depth = min(map(min, depths_by_base_name.values()), default=0)

    def has_odd_depth(name: bytes) -> bool:
        depth = name.count(b"/")
        return depth < least_depth or depth not in depths_by_base_name.get(base_name(name), [depth])

    odd = [file.name for file in new if has_odd_depth(file.name)]
    if odd and not has_base:
        namesakes = (file.name for file in stored if base_name(file.name) == base_name(odd[0]))
        first, second = os.fsdecode(odd[0]), os.fsdecode(next(namesakes, stored[0].name))
        yield f"{first}{_like_more(len(odd))} lies at another depth than {second}; {_ADVICE}"


def _fingerprints(files: Iterable[_File]) -> list[_Fingerprint]:
    """Leaves out folders, and keeps only the bits of a checksum that every format stores."""
    return [
        _Fingerprint(file.name, file.size, file.checksum & CHECKSUM_MASKS[2])
        for file in files
        if not file.name.endswith(b"/")
    ]


def _end_alike(name: bytes, other: bytes) -> bool:
    """Whether two names agree in their base names and, if both have one, their last folders."""
    components, other_components = name.split(b"/"), other.split(b"/")
    count = min(2, len(components), len(other_components))
    return components[-count:] == other_components[-count:]


def _like_more(count: int) -> str:
    return f", like {count - 1:,} more," if count > 1 else ""
