"""What the writer and the reader of phrase blocks agree on: symbols, contexts and state."""

import itertools

from hrlzfs._kernels.arrays import Ints
from hrlzfs._kernels.bits import bit_length
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import diagonal_through

MAX_BLOCK_BASES = 1 << 28
MAX_PHRASES = MAX_SUBSTITUTIONS = 4096
MAX_LITERALS = 1 << 16
MAX_RUNS = 2048

# Columns of a section's nodes, which end with a row that holds the section's end.
NODE_START, PARENT_START, PARENT_LENGTH, ALPHABET, CASE = range(5)
NODE_COLUMNS = 5
# How a node's case is stored. With INHERITED, copies bring their source's case along.
UPPER, LOWER, MIXED, INHERITED = range(4)

# A phrase's operation. IN_PARENT and ANYWHERE have their reverse strand at + 1.
LITERAL, ZEROS, IN_PARENT, ANYWHERE, RECENT = 0, 1, 2, 4, 6
# RECENT + 3 * rank + way: on that diagonal, near it, or near the source at which it was left.
EXACT, NEAR, RESUME = range(3)
RECENT_DIAGONALS = 32
# A smaller move is an indel, and replaces the diagonal that it started from.
SMALL_MOVE = 64

# What comes next in a copy. 1 to 3 are substitutions, as XOR with the source's base.
TO_LIMIT, TRANSITION, COPY_END = 0, 2, 4
# What comes next in a node's runs.
NO_MORE_RUNS, INNER_RUN, FINAL_RUN = range(3)

# Mantissa bits of the numbers.
GAP_MANTISSA, MANTISSA, RUN_MANTISSA = 1, 2, 3
PARENT_TOP_BITS, ANYWHERE_TOP_BITS = 6, 8

# What came before a phrase.
AT_BLOCK, AT_NODE, AT_PIECE, AFTER_SHORT_LITERAL, AFTER_LITERAL, AFTER_RECENT, AFTER_JUMP = range(7)
SHORT_LITERAL = 16

# A diagonal's sparseness is 16 times a running mean of its gaps' bit lengths. Its level is the
# whole part, or one of two more levels for the first event after a jump.
FIRST_SPARSENESS = 7 * 16
TOP_LEVEL, PARENT_LEVEL, ANYWHERE_LEVEL, LEVELS = 13, 14, 15, 16
LITERAL_CONTEXT_BITS = 4

(
    OPERATION_CONTEXTS,
    MOVE_CONTEXTS,
    PARENT_CONTEXT,
    ANYWHERE_CONTEXT,
    LENGTH_CONTEXTS,
    END_CONTEXTS,
    EVENT_CONTEXTS,
    GAP_CONTEXTS,
    QUAD_CONTEXTS,
    RARE_CONTEXTS,
    FLIP_CONTEXTS,
    CONTEXTS,
) = itertools.accumulate(
    [7, 8, 1, 1, 8, LEVELS, 3 * LEVELS, 6 * LEVELS, 1 << LITERAL_CONTEXT_BITS, 9, 9], initial=0
)
# Within the contexts of runs, after three for what comes next.
RUN_GAP, RUN_LENGTH, RUN_LETTER = 3, 5, 8

# The first context of each part that `info` reports.
PARTS = {
    "copy sources and lengths": OPERATION_CONTEXTS,
    "substitutions": EVENT_CONTEXTS,
    "novel bases": QUAD_CONTEXTS,
    "N runs and rare letters": RARE_CONTEXTS,
    "lower case": FLIP_CONTEXTS,
}

# Columns of the recent diagonals, most recent first.
DIAGONAL, LEFT_AT, SPARSENESS = range(3)
# The phase of an event is its gap modulo 3, which follows codons, or this at a copy's start.
FIRST_PHASE = 0
CODON_PHASE = 2


@inline
def forget_diagonals(recent: Ints, node: Ints, position: int) -> int:
    """Start a node or a block knowing only the parent's diagonal. Returns how many are known."""
    recent[0, DIAGONAL] = diagonal_through(node[NODE_START], node[PARENT_START], 0)
    recent[0, LEFT_AT], recent[0, SPARSENESS] = position, FIRST_SPARSENESS
    return 1 if node[PARENT_LENGTH] else 0


@helper
def use_diagonal(recent: Ints, known: int, rank: int, move: int, diagonal: int) -> int:
    """Put a diagonal first. `rank` is the one it came from, or -1. Returns how many are known."""
    sparseness = recent[rank, SPARSENESS] if rank >= 0 else FIRST_SPARSENESS
    if rank < 0 or abs(move) >= SMALL_MOVE:
        known = min(known + 1, RECENT_DIAGONALS)
        rank = known - 1
    for row in range(rank, 0, -1):
        for column in range(3):
            recent[row, column] = recent[row - 1, column]
    recent[0, DIAGONAL], recent[0, SPARSENESS] = diagonal, sparseness
    return known


@inline
def moved(diagonal: int, move: int) -> int:
    """The diagonal whose source is `move` bases further on, in the direction of reading."""
    return diagonal - 2 * move if diagonal & 1 else diagonal + 2 * move


@inline
def low_bits(size: int, top_bits: int) -> int:
    """How many raw bits follow the symbol of a position below `size`."""
    return max(0, bit_length(size - 1) - top_bits)


@inline
def move_context(way: int, rank: int, before: int) -> int:
    after_literal = AFTER_SHORT_LITERAL <= before <= AFTER_LITERAL
    return MOVE_CONTEXTS + 4 * (way - NEAR) + 2 * int(rank > 0) + int(after_literal)


@inline
def length_context(operation: int, before: int) -> int:
    return LENGTH_CONTEXTS + (7 if operation == ZEROS else before)


@inline
def first_level(operation: int, sparseness: int) -> int:
    if operation >= RECENT:
        return level_of(sparseness)
    return ANYWHERE_LEVEL if operation >= ANYWHERE else PARENT_LEVEL


@inline
def level_of(sparseness: int) -> int:
    return min(sparseness >> 4, TOP_LEVEL)


@inline
def next_sparseness(sparseness: int, gap: int) -> int:
    return (3 * sparseness + 16 * bit_length(gap)) >> 2


@inline
def event_context(level: int, phase: int, first: bool) -> int:
    return EVENT_CONTEXTS + 3 * level + (2 if first else int(phase == CODON_PHASE))


@inline
def gap_context(level: int, phase: int, event: int) -> int:
    return GAP_CONTEXTS + 6 * level + 2 * phase + int(event == TRANSITION)


@inline
def quad_context(previous_quad: int) -> int:
    return QUAD_CONTEXTS + (previous_quad >> (8 - LITERAL_CONTEXT_BITS))


@inline
def after_phrase(operation: int, length: int) -> int:
    if operation >= IN_PARENT:
        return AFTER_RECENT if operation >= RECENT else AFTER_JUMP
    return AFTER_SHORT_LITERAL if length < SHORT_LITERAL else AFTER_LITERAL


@inline
def run_length_context(contexts: int, event: int, at_start: bool) -> int:
    return contexts + RUN_LENGTH + (2 if event == FINAL_RUN else int(at_start))
