"""The steps of parsing one node, as kernels that work on any range of it.

1. `search` finds copies from the parent and from donors.
2. `impute` and `index_novelty` fix the node's bases and offer what is new in them as donors.
3. `search_gaps` finds the node's own repeats among what is still literal.
"""

from typing import NamedTuple

from hrlzfs._fasta.letters import RAW
from hrlzfs._kernels.arrays import Ints, Packed, Table
from hrlzfs._kernels.bits import last_at_most
from hrlzfs._kernels.kernel import helper, kernel
from hrlzfs._kernels.packed import START, STOP, VALUE, diagonal_through, first_ending_after
from hrlzfs._parse.beam import Beam, Target
from hrlzfs._parse.beam_search import find_copies
from hrlzfs._parse.imputation import impute
from hrlzfs._parse.seed_table import SeedTable, index_novelty, index_whole, sized_for

# Columns of the nodes, after START and STOP. MAY_IMPUTE is 0 if other shards copy from the node.
PARENT, MAY_IMPUTE, ALPHABET = 2, 3, 4
# A RAW base is a quarter of a letter, so it says less, and a seed's few letters recur by chance.
_NUCLEOTIDE_TERMS, _RAW_TERMS = (15, 0), (9, 48)
_SHORTEST_GAP = 48


class ParserInput(NamedTuple):
    text: Packed
    wild: Table
    nodes: Table
    piece_ends: Ints
    parent_seeds: SeedTable
    donor_seeds: SeedTable
    # 0 keeps every copy within the parent.
    donors: int


@kernel
def search(genomes: ParserInput, beam: Beam, node: int, start: int, stop: int, out: Table) -> int:
    """Write copies for part of a node whose parent is indexed. Returns how many."""
    target = _target(genomes, node, start, stop)
    # A position can't copy from itself, so 0 is no guess at all.
    guess = 0
    if genomes.nodes[node, PARENT] >= 0:
        guess = diagonal_through(genomes.nodes[node, START], target.parent_start, 0)
    piece = last_at_most(genomes.piece_ends, 0, len(genomes.piece_ends), start)
    count = 0
    while start < stop:
        while genomes.piece_ends[piece] <= start:
            piece += 1
        end = min(stop, genomes.piece_ends[piece])
        count += find_copies(target, beam, start, end, guess, out[count:])
        guess, start = out[count - 1, VALUE] if count else guess, end
    return count


@kernel
def search_gaps(
    genomes: ParserInput, beam: Beam, node: int, copies: Table, start: int, stop: int, out: Table
) -> int:
    """Write more copies for what `copies` leaves literal of [start, stop). Returns how many."""
    # The rare runs are settled, and from here on count as the zeros that they are.
    seeds = genomes.donor_seeds
    target = Target(
        genomes.text, genomes.wild[:0], _unused(seeds), seeds, 0, 0, 0, stop, *_terms(genomes, node)
    )
    count = 0
    for row in range(len(copies) + 1):
        end = copies[row, START] if row < len(copies) else stop
        if end - start >= _SHORTEST_GAP:
            count += find_copies(target, beam, start, end, 0, out[count:])
        if row < len(copies):
            start = copies[row, STOP]
    return count


@kernel
def parse_small_nodes(
    genomes: ParserInput, beam: Beam, first: int, stop: int, found: Table, out: Table
) -> int:
    """All the steps, for nodes too small to share between threads. Returns how many copies."""
    count, indexed = 0, -1
    for node in range(first, stop):
        start, end = genomes.nodes[node, START], genomes.nodes[node, STOP]
        parent = genomes.nodes[node, PARENT]
        if parent != indexed and parent >= 0:
            indexed, bounds = parent, genomes.nodes[parent]
            index_whole(genomes.text, genomes.parent_seeds, bounds[START], bounds[STOP])
        copies = found[: search(genomes, beam, node, start, end, found)]
        fills, own = genomes.nodes[node, MAY_IMPUTE], out[count:]
        own = own[: impute(genomes.text, genomes.wild, copies, start, end, fills, own)]
        count += len(own)
        if genomes.donors:
            index_novelty(genomes.text, genomes.donor_seeds, own, start, end)
            count += search_gaps(genomes, beam, node, own, start, end, out[count:])
    return count


@helper
def _terms(genomes: ParserInput, node: int) -> tuple[int, int]:
    """The last two fields of a Target."""
    cost, confirming = _RAW_TERMS if genomes.nodes[node, ALPHABET] == RAW else _NUCLEOTIDE_TERMS
    return cost, confirming


@helper
def _unused(seeds: SeedTable) -> SeedTable:
    """A table of so high a level that nothing is looked up in it."""
    return SeedTable(seeds.entries, 99, seeds.repeats, seeds.queue)


@helper
def _target(genomes: ParserInput, node: int, start: int, stop: int) -> Target:
    wild = genomes.wild[first_ending_after(genomes.wild, start) :]
    wild = wild[: first_ending_after(wild, stop) + 1]
    parent = genomes.nodes[node, PARENT]
    low = high = 0
    parent_seeds = _unused(genomes.parent_seeds)
    if parent >= 0:
        low, high = genomes.nodes[parent, START], genomes.nodes[parent, STOP]
        parent_seeds = sized_for(genomes.parent_seeds, high - low)
    lowest, highest = (0, genomes.nodes[node, START]) if genomes.donors else (low, high)
    return Target(
        genomes.text,
        wild,
        parent_seeds,
        genomes.donor_seeds,
        low,
        high,
        lowest,
        highest,
        *_terms(genomes, node),
    )
