"""A section's index: its nodes and their parents, its pieces, its blocks and its tables."""

import itertools
from typing import NamedTuple

import numpy as np

from hrlzfs._archive.manifest import SectionLocation
from hrlzfs._codec.block_format import (
    CONTEXTS,
    FORMAT_1_CONTEXTS,
    MAX_BLOCK_BASES,
    NODE_ROW,
    UNSITED_CONTEXTS,
    NodeRows,
)
from hrlzfs._codec.checks import require
from hrlzfs._codec.columns import count_strings, pack_columns, unpack_columns
from hrlzfs._codec.literals import CODONS, MAX_GENE_TABLES
from hrlzfs._codec.rans import SYMBOLS
from hrlzfs._codec.sites import NOT_SITED, SITE_LISTS, Sites, no_sites
from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW
from hrlzfs._kernels.arrays import Bytes, Ints, offsets

_MAX_INDEX_BYTES = 1 << 30
_LATE_PARENT = "a parent doesn't come before its child"
# Bytes per value of: kind, pieces, distance to the parent (per node); start and length (per
# parent in an earlier section); length (per piece); bases and bytes (per block).
_FORMAT_1_WIDTHS = (1, 4, 5, 7, 6, 6, 4, 2)
# Format 2 has only the parents that no climb gives and the lengths that aren't short. It adds:
# climb (per node); short length (per piece); shift (per node); sites (per list); step (per
# site); root (per pair of codons); inherits (per context, or none).
_WIDTHS = (*_FORMAT_1_WIDTHS, 2, 1, 3, 3, 4, 1, 3)
# Up to this length, nodes are taken to be as long as their neighbours.
_MOST_GUESSED_BASES = 1 << 19


class SectionIndex(NamedTuple):
    """Positions and node numbers are the archive's."""

    first_node: int
    nodes: NodeRows
    parents: Ints
    # A piece is a record's bases within one node. Node n has pieces [bounds[n], bounds[n + 1]).
    piece_bounds: Ints
    piece_ends: Ints
    block_starts: Ints
    # From the section's first block.
    block_offsets: Ints
    table_weights: Bytes
    # Per context: 0, or 1 more than the section that it inherits from. See table_inheritance.py.
    inherits: Ints
    # See literals.py.
    gene_weights: Bytes
    # See sites.py.
    shifts: Ints
    site_keys: Ints
    site_bounds: Ints

    def node_bytes(self) -> Ints:
        """The stored bytes of each node. Those that share a block share its bytes by length."""
        ends = np.interp(self.nodes["start"], self.block_starts, self.block_offsets)
        return np.diff(ends.round().astype(np.int64))

    def encode(self) -> bytes:
        nodes = self.nodes[:-1]
        is_outside = (self.parents >= 0) & (self.parents < self.first_node)
        far_starts = nodes["parent_start"][is_outside]
        far_lengths = nodes["parent_length"][is_outside]
        climbs, tops = _climbs(self.parents - self.first_node)
        lengths = np.diff(self.piece_ends, prepend=nodes["start"][0])
        short = lengths < 256
        columns = [
            nodes["alphabet"] * 4 + nodes["case"],
            np.diff(self.piece_bounds),
            _to_deltas(self.parents[tops] + 1),
            _to_deltas(far_starts - _guessed_starts(self.parents[is_outside], far_lengths)),
            _to_deltas(far_lengths),
            lengths[~short],
            np.diff(self.block_starts),
            np.diff(self.block_offsets),
            climbs,
            lengths * short,
            np.where(self.shifts == NOT_SITED, 0, 1 + _zigzag(self.shifts)),
            np.diff(self.site_bounds),
            _to_deltas(self.site_keys),
            self.gene_weights.ravel(),
            self.inherits[: len(self.inherits) * self.inherits.any()],
        ]
        # Each table loses its trailing zeros, and gets a byte for its length in pairs.
        used = [table.tobytes().rstrip(b"\0") for table in self.table_weights]
        pairs = [(len(table) + 1) // 2 for table in used]
        tables = [table.ljust(2 * count, b"\0") for table, count in zip(used, pairs, strict=True)]
        text = bytes(pairs) + b"".join(tables)
        return pack_columns(text, [column.tolist() for column in columns], _WIDTHS)


def decode_index(
    frame: bytes, location: SectionLocation, first_node: int, start: int
) -> SectionIndex:
    """Decode and check the index of a section whose first node and first position are given."""
    old = count_strings(frame) == 1 + sum(_FORMAT_1_WIDTHS)
    text, stored = unpack_columns(frame, _FORMAT_1_WIDTHS if old else _WIDTHS, _MAX_INDEX_BYTES)
    kinds, pieces, distances, far_starts, far_lengths, lengths, block_bases, block_bytes, *added = (
        np.frombuffer(column, np.int64) for column in stored
    )
    sites, genes, contexts = no_sites(location.nodes), np.zeros(0, np.int64), FORMAT_1_CONTEXTS
    inherits = np.zeros(0, np.int64)
    if added:
        climbs, short_lengths, shifts, list_sizes, site_steps, genes, inherits = added
        require(len(climbs) == len(shifts) == location.nodes, "its nodes don't add up")
        distances = _all_distances(
            climbs, _from_deltas(distances) - 1 - first_node, -1 - first_node
        )
        lengths = _all_lengths(short_lengths, lengths)
        sites = _decode_sites(shifts, list_sizes, site_steps)
        contexts = CONTEXTS if shifts.any() else UNSITED_CONTEXTS
    require(len(kinds) == len(pieces) == len(distances) == location.nodes, "its nodes don't add up")
    require(len(block_bases) == len(block_bytes) == location.blocks, "its blocks don't add up")
    piece_bounds, piece_starts = offsets(pieces), offsets(lengths, start)
    block_starts, block_offsets = offsets(block_bases, start), offsets(block_bytes)
    require(
        piece_bounds[-1] == len(lengths)
        and piece_starts[-1] == block_starts[-1] == start + location.bases
        and (piece_starts[1:] > piece_starts[:-1]).all()
        and ((block_bases > 0) & (block_bases <= MAX_BLOCK_BASES)).all()
        and block_offsets[-1] == location.block_bytes,
        "its lengths don't add up",
    )

    nodes = np.zeros(location.nodes + 1, NODE_ROW)
    starts = nodes["start"] = piece_starts[piece_bounds]
    nodes["alphabet"][:-1], nodes["case"][:-1] = kinds >> 2, kinds & 3
    if kinds.max() >= 4 * RAW:
        raw_lengths = lengths[np.repeat(kinds == 4 * RAW, pieces)]
        whole_letters = not (raw_lengths % BASES_PER_RAW_LETTER).any()
        require(kinds.max() == 4 * RAW and whole_letters, "a node is of no known kind")
    local = np.arange(location.nodes) - distances
    inside, outside = np.flatnonzero((distances > 0) & (local >= 0)), np.flatnonzero(local < 0)
    require(len(far_starts) == len(far_lengths) == len(outside), _LATE_PARENT)
    if added:
        far_lengths = _from_deltas(far_lengths)
        far_starts = _from_deltas(far_starts) + _guessed_starts(
            first_node + local[outside], far_lengths
        )
    is_before = (far_starts >= 0) & (far_lengths >= 0) & (far_starts <= start - far_lengths)
    require(local.min() >= -first_node and is_before.all(), _LATE_PARENT)
    nodes["parent_start"][inside] = starts[local[inside]]
    nodes["parent_length"][inside] = np.diff(starts)[local[inside]]
    nodes["parent_start"][outside], nodes["parent_length"][outside] = far_starts, far_lengths
    parents = np.where(distances > 0, first_node + local, -1)
    whole_tables = range(0, (MAX_GENE_TABLES + 1) * CODONS**2, CODONS**2)
    may_inherit = len(inherits) == contexts and len(set(inherits.tolist()) - {0}) == 1
    require(
        len(genes) in whole_tables and (may_inherit or not len(inherits)),
        "its tables are malformed",
    )
    return SectionIndex(
        first_node,
        nodes,
        parents,
        piece_bounds,
        piece_starts[1:],
        block_starts,
        block_offsets,
        _decode_tables(text, contexts),
        inherits,
        genes.astype(np.uint8).reshape(-1, CODONS, CODONS),
        *sites,
    )


def _climbs(parents: Ints) -> tuple[Ints, list[int]]:
    """How far up from the node before each node's parent is, and the nodes where it isn't there.

    Nodes are numbered depth first, so this is mostly 0 or 1 where a distance would be large.
    """
    path: list[int] = []
    climbs, tops = [], []
    for node, parent in enumerate(parents.tolist()):
        height = len(path)
        while path and path[-1] != parent:
            path.pop()
        climbs.append(height - len(path))
        if not path:
            tops.append(node)
        path.append(node)
    return np.array(climbs, np.int64), tops


def _guessed_starts(parents: Ints, lengths: Ints) -> Ints:
    """Predict where distant parents start, as if the nodes before each were as long as it is."""
    return (np.diff(parents, prepend=0) * np.minimum(lengths, _MOST_GUESSED_BASES)).cumsum()


def _all_distances(climbs: Ints, listed: Ints, no_parent: int) -> Ints:
    """How many nodes before each node its parent is, or 0 for a root.

    `listed` has the parents that no climb reaches, counted from the section's first node.
    """
    depths, numbers = np.cumsum(1 - climbs) - 1, np.arange(len(climbs))
    require(
        depths.min() >= 0 and np.count_nonzero(depths == 0) == len(listed), "its nodes don't add up"
    )
    # In this order, a parent comes just before where its child would be, one level up.
    keys = depths * len(climbs) + numbers
    order = np.argsort(keys)
    distances = numbers - order[keys[order].searchsorted(keys - len(climbs)) - 1]
    require((listed < numbers[depths == 0]).all(), _LATE_PARENT)
    distances[depths == 0] = np.where(listed == no_parent, 0, numbers[depths == 0] - listed)
    return distances


def _all_lengths(short: Ints, long: Ints) -> Ints:
    require(np.count_nonzero(short == 0) == len(long), "its lengths don't add up")
    lengths = short.copy()
    lengths[short == 0] = long
    return lengths


def _decode_sites(shifts: Ints, list_sizes: Ints, steps: Ints) -> Sites:
    bounds, moves = offsets(list_sizes), _unzigzag(steps)
    require(len(list_sizes) == SITE_LISTS and bounds[-1] == len(moves), "its sites are malformed")
    rising = all((moves[first + 1 : stop] > 0).all() for first, stop in itertools.pairwise(bounds))
    require(rising, "its sites are malformed")
    return Sites(np.where(shifts == 0, NOT_SITED, _unzigzag(shifts - 1)), moves.cumsum(), bounds)


def _to_deltas(values: Ints) -> Ints:
    return _zigzag(np.diff(values, prepend=0))


def _from_deltas(stored: Ints) -> Ints:
    return _unzigzag(stored).cumsum()


def _zigzag(values: Ints) -> Ints:
    return (values << 1) ^ (values >> 63)


def _unzigzag(values: Ints) -> Ints:
    return (values >> 1) ^ -(values & 1)


def _decode_tables(text: bytes, contexts: int) -> Bytes:
    data = np.frombuffer(text, np.uint8)
    pairs = data[:contexts]
    stored = np.arange(SYMBOLS, dtype=np.uint8) // 2 < pairs[:, None]
    require(len(data) == contexts + np.count_nonzero(stored), "its tables are malformed")
    roots = np.zeros((contexts, SYMBOLS), np.uint8)
    roots[stored] = data[contexts:]
    return roots
