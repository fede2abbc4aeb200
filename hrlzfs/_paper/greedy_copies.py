"""`build --parser greedy`: parses each node greedily against its parent, and gives the copies."""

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
    """Return the copies of the nodes from `first` on, as unsorted rows of start, stop, diagonal.

    `nodes` is a shard's table of nodes. Siblings are parsed together, so that each parent is
    indexed once. `advance` is called with each number of bases done.
    """
    alphabets = nodes[:, ALPHABET]

    def letters(node: int) -> Bytes:
        return node_letters(bases, nodes[node, START], nodes[node, STOP], alphabets[node])

    def parse_siblings(children: Ints) -> list[Ints]:
        parent = nodes[children[0], PARENT]
        reference = ReferenceIndex(letters(parent)) if parent >= 0 else None
        return [parse_child(child, parent, reference) for child in children]

    def parse_child(child: int, parent: int, reference: ReferenceIndex | None) -> Ints:
        start, stop = nodes[child, START], nodes[child, STOP]
        copies = np.zeros((0, 3), np.int64)
        # A RAW letter is several bases and a nucleotide is one, so neither can copy the other.
        if reference is not None and (alphabets[child] == RAW) == (alphabets[parent] == RAW):
            bases_per_letter = BASES_PER_RAW_LETTER if alphabets[child] == RAW else 1
            phrases = reference.parse(letters(child))
            bounds = offsets(phrases["length"] * bases_per_letter, start)
            sources = nodes[parent, START] + phrases["source"] * bases_per_letter
            diagonals = 2 * (sources - bounds[:-1])
            copies = np.stack([bounds[:-1], bounds[1:], diagonals], axis=1)[phrases["source"] >= 0]
        advance(int(stop - start))
        return _with_blanks(bases, copies, start, stop)

    order = first + np.argsort(nodes[first:, PARENT], kind="stable")
    families = np.split(order, np.flatnonzero(np.diff(nodes[order, PARENT])) + 1)
    return np.concatenate(
        [copies for family in threads.map(parse_siblings, families) for copies in family]
    )


def _with_blanks(bases: Bases, copies: Table, start: int, stop: int) -> Ints:
    """The copies of the node at [start, stop), with phrases of zeros under long runs such as N."""
    first_run, stop_run = bases.rare[:, START].searchsorted([start, stop])
    out = np.empty((2 * (len(copies) + stop_run - first_run) + 1, 3), np.int64)
    # Only the phrases of zeros are wanted. The bases stay as they are.
    may_impute = 0
    return out[: impute(bases.packed, bases.rare, copies, start, stop, may_impute, out)].copy()
