"""Warnings for files that `add` names from another folder level than the stored ones."""

import collections
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_ADVICE = "if that is a slip, --base sets the folder that names start below"


class Fingerprint(NamedTuple):
    name: bytes
    size: int
    checksum: int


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
