"""`build --parser greedy`: the greedy parse of each node against its parent, as copies."""

from collections.abc import Callable

import numpy as np

from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW, Bases
from hrlzfs._kernels.arrays import Bytes, Ints, Table, offsets
from hrlzfs._kernels.packed import START, STOP
from hrlzfs._kernels.threads import Threads
from hrlzfs._paper.greedy import ReferenceIndex
from hrlzfs._paper.strings import node_letters
from hrlzfs._parse.imputation import impute
from hrlzfs._parse.stages import ALPHABET, PARENT


def parse_greedily(
    bases: Bases,
    nodes: Table,
    first: int,
    threads: Threads,
    advance: Callable[[int], None],
) -> Ints:
    """The copies of the nodes from `first` on. Each parent's suffixes are sorted once."""
    alphabets = nodes[:, ALPHABET]

    def letters(node: int) -> Bytes:
        return node_letters(bases, nodes[node, START], nodes[node, STOP], alphabets[node])

    def parse_family(children: Ints) -> list[Ints]:
        parent = nodes[children[0], PARENT]
        reference = ReferenceIndex(letters(parent)) if parent >= 0 else None
        return [parse_child(child, parent, reference) for child in children]

    def parse_child(child: int, parent: int, reference: ReferenceIndex | None) -> Ints:
        start, stop = nodes[child, START], nodes[child, STOP]
        copies = np.zeros((0, 3), np.int64)
        if reference is not None and (alphabets[child] == RAW) == (alphabets[parent] == RAW):
            scale = BASES_PER_RAW_LETTER if alphabets[child] == RAW else 1
            sources, lengths = (reference.parse(letters(child)) * scale).T
            bounds = offsets(lengths, start)
            diagonals = 2 * (nodes[parent, START] + sources - bounds[:-1])
            copies = np.stack([bounds[:-1], bounds[1:], diagonals], axis=1)[sources >= 0]
        runs = np.diff(bases.rare[:, START].searchsorted([start, stop]))[0]
        out = np.empty((2 * (len(copies) + runs) + 1, 3), np.int64)
        advance(int(stop - start))
        return out[: impute(bases.packed, bases.rare, copies, start, stop, 0, out)].copy()

    order = first + np.argsort(nodes[first:, PARENT], kind="stable")
    families = np.split(order, np.flatnonzero(np.diff(nodes[order, PARENT])) + 1)
    return np.concatenate(
        [rows for family in threads.map(parse_family, families) for rows in family]
    )
