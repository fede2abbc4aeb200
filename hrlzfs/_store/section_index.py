"""A section's index: its nodes and their parents, its pieces, its blocks and its tables."""

from typing import NamedTuple

import numpy as np

from hrlzfs._codec.columns import pack_columns, require, unpack_columns
from hrlzfs._codec.grammar import (
    ALPHABET,
    CASE,
    CONTEXTS,
    MAX_BLOCK_BASES,
    NODE_COLUMNS,
    NODE_START,
    PARENT_LENGTH,
    PARENT_START,
)
from hrlzfs._codec.rans import SYMBOLS
from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW
from hrlzfs._kernels.arrays import Bytes, Ints, offsets
from hrlzfs._store.manifest import SectionPlace

_MAX_INDEX_BYTES = 1 << 30
# Bytes per value of: kind, pieces, distance to the parent (per node); start and length (per
# parent in an earlier section); length (per piece); bases and bytes (per block).
_WIDTHS = (1, 4, 5, 7, 6, 6, 4, 2)


class SectionIndex(NamedTuple):
    """Positions and node numbers are the archive's."""

    first_node: int
    # See grammar.py for the columns.
    nodes: Ints
    parents: Ints
    # A piece is a record's bases within one node. Node n has pieces [bounds[n], bounds[n + 1]).
    piece_bounds: Ints
    piece_ends: Ints
    block_starts: Ints
    # From the section's first block.
    block_offsets: Ints
    table_roots: Bytes

    def encode(self) -> bytes:
        nodes = self.nodes[:-1]
        numbers = self.first_node + np.arange(len(nodes))
        outside = nodes[(self.parents >= 0) & (self.parents < self.first_node)]
        columns = [
            nodes[:, ALPHABET] * 4 + nodes[:, CASE],
            np.diff(self.piece_bounds),
            np.where(self.parents < 0, 0, numbers - self.parents),
            outside[:, PARENT_START],
            outside[:, PARENT_LENGTH],
            np.diff(self.piece_ends, prepend=nodes[0, NODE_START]),
            np.diff(self.block_starts),
            np.diff(self.block_offsets),
        ]
        # Each table loses its trailing zeros, and gets a byte for its length in pairs.
        used = [table.tobytes().rstrip(b"\0") for table in self.table_roots]
        pairs = [(len(table) + 1) // 2 for table in used]
        tables = [table.ljust(2 * count, b"\0") for table, count in zip(used, pairs, strict=True)]
        text = bytes(pairs) + b"".join(tables)
        return pack_columns(text, [column.tolist() for column in columns], _WIDTHS)


def decode_index(frame: bytes, place: SectionPlace, first_node: int, start: int) -> SectionIndex:
    text, columns = unpack_columns(frame, _WIDTHS, _MAX_INDEX_BYTES)
    kinds, pieces, distances, far_starts, far_lengths, lengths, block_bases, block_bytes = (
        np.frombuffer(column, np.int64) for column in columns
    )
    require(len(kinds) == len(pieces) == len(distances) == place.nodes, "its nodes don't add up")
    require(len(block_bases) == len(block_bytes) == place.blocks, "its blocks don't add up")
    piece_bounds, piece_starts = offsets(pieces), offsets(lengths, start)
    block_starts, block_offsets = offsets(block_bases, start), offsets(block_bytes)
    require(
        piece_bounds[-1] == len(lengths)
        and piece_starts[-1] == block_starts[-1] == start + place.bases
        and (piece_starts[1:] > piece_starts[:-1]).all()
        and ((block_bases > 0) & (block_bases <= MAX_BLOCK_BASES)).all()
        and block_offsets[-1] == place.block_bytes,
        "its lengths don't add up",
    )

    nodes = np.zeros((place.nodes + 1, NODE_COLUMNS), np.int64)
    starts = nodes[:, NODE_START] = piece_starts[piece_bounds]
    nodes[:-1, ALPHABET], nodes[:-1, CASE] = kinds >> 2, kinds & 3
    if kinds.max() >= 4 * RAW:
        raw_lengths = lengths[np.repeat(kinds == 4 * RAW, pieces)]
        whole_letters = not (raw_lengths % BASES_PER_RAW_LETTER).any()
        require(kinds.max() == 4 * RAW and whole_letters, "a node is of no known kind")
    local = np.arange(place.nodes) - distances
    inside, outside = np.flatnonzero((distances > 0) & (local >= 0)), np.flatnonzero(local < 0)
    require(
        len(far_starts) == len(far_lengths) == len(outside)
        and local.min() >= -first_node
        and (far_starts + far_lengths <= start).all(),
        "a parent doesn't come before its child",
    )
    nodes[inside, PARENT_START] = starts[local[inside]]
    nodes[inside, PARENT_LENGTH] = np.diff(starts)[local[inside]]
    nodes[outside, PARENT_START], nodes[outside, PARENT_LENGTH] = far_starts, far_lengths
    parents = np.where(distances > 0, first_node + local, -1)
    roots = _decode_tables(text)
    return SectionIndex(
        first_node,
        nodes,
        parents,
        piece_bounds,
        piece_starts[1:],
        block_starts,
        block_offsets,
        roots,
    )


def _decode_tables(text: bytes) -> Bytes:
    data = np.frombuffer(text, np.uint8)
    pairs = data[:CONTEXTS]
    stored = np.arange(SYMBOLS, dtype=np.uint8) // 2 < pairs[:, None]
    require(len(data) == CONTEXTS + np.count_nonzero(stored), "its tables are malformed")
    roots = np.zeros((CONTEXTS, SYMBOLS), np.uint8)
    roots[stored] = data[CONTEXTS:]
    return roots
