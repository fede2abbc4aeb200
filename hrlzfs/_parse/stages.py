"""The stages of parsing one node, as kernels that work on any range of it.

1. `search_earlier_nodes` finds copies from the node's parent and from donors.
2. `impute` chooses the bases under N and other rare letters. `index_novelty` then adds what is new
   in the node to the donors' seeds.
3. `search_repeats` looks again at what is still literal. The donors' seeds now include the node's
   own, so this finds its repeats of itself.
"""

from typing import Annotated, NamedTuple

from hrlzfs._fasta.letters import RAW
from hrlzfs._kernels.arrays import Ints, Packed, Rows, Table, row_type
from hrlzfs._kernels.bits import last_at_most
from hrlzfs._kernels.kernel import helper, kernel
from hrlzfs._kernels.packed import START, STOP, VALUE, diagonal_through, first_ending_after
from hrlzfs._parse.beam import Beam, ParseTarget
from hrlzfs._parse.beam_search import find_copies
from hrlzfs._parse.imputation import impute
from hrlzfs._parse.seed_table import SeedTable, disabled, index_genome, index_novelty, sized_for

# A row of a shard's table of nodes.
NODE_ROW = row_type(
    "start",
    "stop",
    # The parent's row, or -1.
    "parent",
    # This is 0 if a later shard copies from the node, whose bases must then stay as they were read.
    "may_impute",
    "alphabet",
)
# The build holds that table as a matrix, in which these columns follow START and STOP.
PARENT = 2
ALPHABET = 4

# These are the costs of a literal base, in eighths of a bit. In the RAW alphabet, which protein
# uses, a "base" is a quarter of a letter's byte and carries less information.
_NUCLEOTIDE_LITERAL_COST = 15
_RAW_LITERAL_COST = 9
# A RAW seed has only five letters, which recur by chance. So this many bases must match at a hit.
_RAW_CONFIRMING_BASES = 48
# Shorter runs of literals aren't searched for repeats.
_MIN_REPEAT_BASES = 48
# This diagonal would copy each position from itself, so the search rejects it.
_NO_GUESS = 0


class ParserInput(NamedTuple):
    """The genomes of a shard, and the seed tables that index them."""

    text: Packed
    # The runs of N and other rare letters, whose bases match anything.
    wildcards: Table
    nodes: Annotated[Rows, NODE_ROW]
    # The sorted positions at which a record or a node ends. No copy crosses one.
    piece_ends: Ints
    parent_seeds: SeedTable
    donor_seeds: SeedTable
    # If this is 0, every copy comes from the node's parent.
    use_donors: int


@kernel
def search_earlier_nodes(
    shard: ParserInput, beam: Beam, node: int, start: int, stop: int, out: Table
) -> int:
    """Write copies for the range [start, stop) of a node to `out`, and return their number.

    `shard.parent_seeds` must hold the seeds of the node's parent.
    """
    target = _target_for_earlier_nodes(shard, node, start, stop)
    guess = _NO_GUESS
    if shard.nodes[node].parent >= 0:
        guess = diagonal_through(shard.nodes[node].start, target.parent_start, 0)
    piece = last_at_most(shard.piece_ends, 0, len(shard.piece_ends), start)
    count = 0
    while start < stop:
        while shard.piece_ends[piece] <= start:
            piece += 1
        end = min(stop, shard.piece_ends[piece])
        count += find_copies(target, beam, start, end, guess, out[count:])
        if count:
            guess = out[count - 1, VALUE]
        start = end
    return count


@kernel
def search_repeats(
    shard: ParserInput, beam: Beam, node: int, copies: Table, start: int, stop: int, out: Table
) -> int:
    """Find more copies for the bases of [start, stop) that the sorted `copies` leave literal.

    Writes only the new copies to `out`, and returns their number.
    """
    literal_cost, confirming_bases = _alphabet_settings(shard, node)
    target = ParseTarget(
        text=shard.text,
        # The bases under wildcards are final by now, so they have to match like any others.
        wildcards=shard.wildcards[:0],
        parent_seeds=disabled(shard.donor_seeds),
        donor_seeds=shard.donor_seeds,
        parent_start=0,
        parent_stop=0,
        sources_start=0,
        sources_stop=stop,
        literal_cost=literal_cost,
        confirming_bases=confirming_bases,
    )
    count = 0
    for row in range(len(copies) + 1):
        end = copies[row, START] if row < len(copies) else stop
        if end - start >= _MIN_REPEAT_BASES:
            count += find_copies(target, beam, start, end, _NO_GUESS, out[count:])
        if row < len(copies):
            start = copies[row, STOP]
    return count


@kernel
def parse_small_nodes(
    shard: ParserInput, beam: Beam, first_node: int, stop_node: int, scratch: Table, out: Table
) -> int:
    """Run all the stages on each node of [first_node, stop_node), on one thread.

    Writes the copies to `out`, unsorted, and returns their number. Overwrites the parent's seeds.
    """
    count, indexed_parent = 0, -1
    for node in range(first_node, stop_node):
        row = shard.nodes[node]
        start, stop = row.start, row.stop
        if row.parent != indexed_parent and row.parent >= 0:
            indexed_parent, parent = row.parent, shard.nodes[row.parent]
            index_genome(shard.text, shard.parent_seeds, parent.start, parent.stop)
        found = scratch[: search_earlier_nodes(shard, beam, node, start, stop, scratch)]
        added = impute(shard.text, shard.wildcards, found, start, stop, row.may_impute, out[count:])
        copies = out[count : count + added]
        count += added
        if shard.use_donors:
            index_novelty(shard.text, shard.donor_seeds, copies, start, stop)
            count += search_repeats(shard, beam, node, copies, start, stop, out[count:])
    return count


@helper
def _alphabet_settings(shard: ParserInput, node: int) -> tuple[int, int]:
    """The cost of a node's literal bases, and how many bases must confirm a seed's hit."""
    if shard.nodes[node].alphabet == RAW:
        return _RAW_LITERAL_COST, _RAW_CONFIRMING_BASES
    return _NUCLEOTIDE_LITERAL_COST, 0


@helper
def _target_for_earlier_nodes(shard: ParserInput, node: int, start: int, stop: int) -> ParseTarget:
    # Keeping only the range's wildcards shortens the binary search at every mismatch.
    wildcards = shard.wildcards[first_ending_after(shard.wildcards, start) :]
    wildcards = wildcards[: first_ending_after(wildcards, stop) + 1]
    parent = shard.nodes[node].parent
    parent_start = parent_stop = 0
    parent_seeds = disabled(shard.parent_seeds)
    if parent >= 0:
        parent_start, parent_stop = shard.nodes[parent].start, shard.nodes[parent].stop
        parent_seeds = sized_for(shard.parent_seeds, parent_stop - parent_start)
    literal_cost, confirming_bases = _alphabet_settings(shard, node)
    return ParseTarget(
        text=shard.text,
        wildcards=wildcards,
        parent_seeds=parent_seeds,
        donor_seeds=shard.donor_seeds,
        parent_start=parent_start,
        parent_stop=parent_stop,
        sources_start=0 if shard.use_donors else parent_start,
        sources_stop=shard.nodes[node].start if shard.use_donors else parent_stop,
        literal_cost=literal_cost,
        confirming_bases=confirming_bases,
    )
