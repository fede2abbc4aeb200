"""A page of the node index, by which `add` finds relatives without reading every section.

For each node it repeats a little of the section's own index, and has a sparse sample of the k-mers
in the node's literals. No read depends on it, and sections need not be in it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hrlzfs._codec.checks import require
from hrlzfs._codec.columns import pack_strings, unpack_strings
from hrlzfs._codec.sites import NOT_SITED
from hrlzfs._kernels.arrays import Ints

# The k-mers are sampled at this level of `_tree/sketch.py`: one in 4,096, or 0.4% of the archive.
SAMPLE_LEVEL = 10
# Bytes per value of: length, distance to the parent, kind, shift, stored bytes, number of keys.
_WIDTHS = (6, 5, 1, 3, 6, 4)
_MAX_PAGE_BYTES = 1 << 30


class NodeSummaries(NamedTuple):
    """Consecutive nodes. Each array but the last has an item for each."""

    # In bases.
    lengths: Ints
    # Their numbers in the archive, or -1 for a root.
    parents: Ints
    alphabets: Ints
    cases: Ints
    # See `_codec/sites.py`.
    shifts: Ints
    # Nodes that share a block share its bytes by their lengths.
    stored_bytes: Ints
    key_counts: Ints
    # Each node's sampled k-mers in turn.
    keys: NDArray[np.uint32]


def joined(parts: Sequence[NodeSummaries]) -> NodeSummaries:
    empty = [
        np.zeros(0, np.uint32 if name == "keys" else np.int64) for name in NodeSummaries._fields
    ]
    return NodeSummaries._make(map(np.concatenate, zip(empty, *parts, strict=True)))


def encode_node_page(nodes: NodeSummaries, first_node: int) -> bytes:
    numbers, shifts = first_node + np.arange(len(nodes.parents)), nodes.shifts
    columns = [
        nodes.lengths,
        np.where(nodes.parents < 0, 0, numbers - nodes.parents),
        4 * nodes.alphabets + nodes.cases,
        np.where(shifts == NOT_SITED, 0, 1 + ((shifts << 1) ^ (shifts >> 63))),
        nodes.stored_bytes,
        nodes.key_counts,
    ]
    planes = [
        plane.tobytes() if plane.any() or not place else b""
        for column, width in zip(columns, _WIDTHS, strict=True)
        for place, plane in enumerate(
            column.astype(np.int64).view(np.uint8).reshape(-1, 8).T[:width]
        )
    ]
    return pack_strings([nodes.keys.tobytes(), *planes], quickly=True)


def decode_node_page(page: bytes, first_node: int, count: int) -> NodeSummaries:
    """Decode a page of `count` nodes. Raises MalformedError if it is impossible."""
    keys, *planes = unpack_strings(page, 1 + sum(_WIDTHS), _MAX_PAGE_BYTES)
    require({*map(len, planes)} <= {0, count}, "a page of the node index doesn't add up")
    columns, remaining = np.zeros((len(_WIDTHS), count, 8), np.uint8), iter(planes)
    for column, width in zip(columns, _WIDTHS, strict=True):
        for place, plane in zip(range(width), remaining, strict=False):
            if plane:
                column[:, place] = np.frombuffer(plane, np.uint8)
    lengths, distances, kinds, shifts, stored_bytes, key_counts = columns.view(np.int64)[:, :, 0]
    numbers = first_node + np.arange(count)
    require(
        (distances <= numbers).all() and kinds.max() <= 8 and 4 * key_counts.sum() == len(keys),
        "a page of the node index is impossible",
    )
    return NodeSummaries(
        lengths=lengths,
        parents=np.where(distances > 0, numbers - distances, -1),
        alphabets=kinds >> 2,
        cases=kinds & 3,
        shifts=np.where(shifts == 0, NOT_SITED, (shifts - 1 >> 1) ^ -(shifts - 1 & 1)),
        stored_bytes=stored_bytes,
        key_counts=key_counts,
        keys=np.frombuffer(keys, np.uint32),
    )
