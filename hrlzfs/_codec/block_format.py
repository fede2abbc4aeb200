"""What the writer and the reader of phrase blocks agree on: symbols, contexts and state."""

import itertools
from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Rows, row_type
from hrlzfs._kernels.bits import bit_length, last_at_most, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import diagonal_through

MAX_BLOCK_BASES = 1 << 28
MAX_PHRASES = 4096
MAX_SUBSTITUTIONS = 4096
MAX_LITERALS = 1 << 16
MAX_RUNS = 2048
MALFORMED = -1

# A node of a section: its first position, its parent's first position and length in bases (both 0
# for a root), its alphabet (see _fasta/letters.py) and how its case is stored (see below). A
# section's table of nodes ends with an extra row, whose `start` is the section's end.
NODE_ROW = row_type("start", "parent_start", "parent_length", "alphabet", "case")
NodeRows = Annotated[Rows, NODE_ROW]
# How a node's case is stored. With INHERITED, copies bring their source's case along.
UPPER = 0
LOWER = 1
MIXED = 2
INHERITED = 3

# A phrase's operation. IN_PARENT and ANYWHERE have their reverse strand at + 1.
LITERAL = 0
ZEROS = 1
IN_PARENT = 2
ANYWHERE = 4
RECENT = 6
# RECENT + 3 * rank + way: on that diagonal, near it, or near the source at which it was left.
EXACT = 0
NEAR = 1
RESUME = 2
RECENT_DIAGONALS = 32
# A copy from the edge of a piece: AT_PIECE_EDGE + the operation that it otherwise acts as.
AT_PIECE_EDGE = RECENT + 3 * RECENT_DIAGONALS - IN_PARENT
# A smaller move is an indel, and replaces the diagonal that it started from.
SMALL_MOVE = 64

# What comes next in a copy. 1 to 3 are substitutions, as XOR with the source's base.
TO_LIMIT = 0
TRANSITION = 2
COPY_END = 4
# What comes next in a node's runs.
NO_MORE_RUNS = 0
INNER_RUN = 1
FINAL_RUN = 2

# Mantissa bits of the numbers.
GAP_MANTISSA = 1
MANTISSA = 2
RUN_MANTISSA = 3
PARENT_TOP_BITS = 6
ANYWHERE_TOP_BITS = 8

# What came before a phrase.
AT_BLOCK = 0
AT_NODE = 1
AT_PIECE = 2
AFTER_SHORT_LITERAL = 3
AFTER_LITERAL = 4
AFTER_RECENT = 5
AFTER_JUMP = 6
SHORT_LITERAL = 16

# A diagonal's sparseness is 16 times a running mean of its gaps' bit lengths. Its level is the
# whole part, or one of two more levels for the first event after a jump.
FIRST_SPARSENESS = 7 * 16
TOP_LEVEL = 13
PARENT_LEVEL = 14
ANYWHERE_LEVEL = 15
LEVELS = 16

OPERATION_CONTEXTS = 0
MOVE_CONTEXTS = OPERATION_CONTEXTS + 7
PARENT_CONTEXT = MOVE_CONTEXTS + 8
ANYWHERE_CONTEXT = PARENT_CONTEXT + 1
LENGTH_CONTEXTS = ANYWHERE_CONTEXT + 1
END_CONTEXTS = LENGTH_CONTEXTS + 8
EVENT_CONTEXTS = END_CONTEXTS + LEVELS
GAP_CONTEXTS = EVENT_CONTEXTS + 3 * LEVELS
QUAD_CONTEXTS = GAP_CONTEXTS + 6 * LEVELS
RARE_CONTEXTS = QUAD_CONTEXTS + 16
FLIP_CONTEXTS = RARE_CONTEXTS + 9
FORMAT_1_CONTEXTS = FLIP_CONTEXTS + 9

PIECE_CONTEXTS = FORMAT_1_CONTEXTS
TRUSTED_GAP_CONTEXTS = PIECE_CONTEXTS + 2
SEGMENT_CONTEXTS = TRUSTED_GAP_CONTEXTS + 12 * (TOP_LEVEL + 1)
SEGMENT_LENGTH_CONTEXTS = SEGMENT_CONTEXTS + 5
UNSITED_CONTEXTS = SEGMENT_LENGTH_CONTEXTS + 2

CHANGE_CONTEXTS = UNSITED_CONTEXTS
CHANGE_GAP_CONTEXTS = CHANGE_CONTEXTS + 65
CHANGE_SKIP_CONTEXTS = CHANGE_GAP_CONTEXTS + 25
REPEAT_CONTEXTS = CHANGE_SKIP_CONTEXTS + 24
RUN_START_CONTEXTS = REPEAT_CONTEXTS + 2
RUN_GAP_CONTEXTS = RUN_START_CONTEXTS + 65
RUN_START_SKIP_CONTEXTS = RUN_GAP_CONTEXTS + 16
RUN_END_CONTEXTS = RUN_START_SKIP_CONTEXTS + 20
RUN_LENGTH_CONTEXTS = RUN_END_CONTEXTS + 36
RUN_END_SKIP_CONTEXTS = RUN_LENGTH_CONTEXTS + 24
RUN_LETTER_CONTEXTS = RUN_END_SKIP_CONTEXTS + 20
CONTEXTS = RUN_LETTER_CONTEXTS + 6

# Within the contexts of runs, after three for what comes next.
RUN_GAP = 3
RUN_LENGTH = 5
RUN_LETTER = 8

# The ranges of contexts in each part that `info` reports. Codon tables follow the last context.
CONTEXTS_BY_PURPOSE: dict[str, list[tuple[int, int | None]]] = {
    "copy sources and lengths": [(0, EVENT_CONTEXTS), (PIECE_CONTEXTS, TRUSTED_GAP_CONTEXTS)],
    "substitutions": [
        (EVENT_CONTEXTS, QUAD_CONTEXTS),
        (TRUSTED_GAP_CONTEXTS, SEGMENT_CONTEXTS),
        (CHANGE_CONTEXTS, RUN_START_CONTEXTS),
    ],
    "novel bases": [
        (QUAD_CONTEXTS, RARE_CONTEXTS),
        (SEGMENT_CONTEXTS, UNSITED_CONTEXTS),
        (CONTEXTS, None),
    ],
    "N runs and rare letters": [(RARE_CONTEXTS, FLIP_CONTEXTS), (RUN_START_CONTEXTS, CONTEXTS)],
    "lower case": [(FLIP_CONTEXTS, FORMAT_1_CONTEXTS)],
}

# A diagonal that was used lately, the position at which its last copy ended, and its sparseness. A
# list of them has the most recent first, and a diagonal's index in it is its rank.
RECENT_DIAGONAL = row_type("diagonal", "left_at", "sparseness")
RecentDiagonals = Annotated[Rows, RECENT_DIAGONAL]

# In genes most substitutions fall on a codon's third base. A copy's phase is 3 * trust + the gap,
# modulo 3, that would hit such a base next. In format 1 it is just the last gap modulo 3.
FIRST_PHASE = 0
CODON_PHASE = 2


class CopyToWrite(NamedTuple):
    """A copy whose source has been written, and whose substitutions and end come next."""

    diagonal: int
    # The copy covers positions [start, stop).
    start: int
    stop: int
    # The end of its piece or of the block, whichever is first. A copy that stops here needs no
    # length.
    limit: int
    # The level that selects the context of its first event.
    level: int


def _phase_after(trust: int, expected: int, rest: int) -> int:
    if rest == expected:
        return 3 * min(trust + 1, 2) + CODON_PHASE
    if trust == 0:
        return CODON_PHASE
    return 3 * (trust - 1) + (expected - rest - 1) % 3


_NEXT_PHASES = np.array(
    [_phase_after(*case) for case in itertools.product(range(3), repeat=3)], np.uint8
)


@inline
def reset_diagonals(recent: RecentDiagonals, node: Rows, position: int) -> int:
    """Start a node or a block knowing only the parent's diagonal. Returns how many are known."""
    recent[0].diagonal = diagonal_through(node.start, node.parent_start, 0)
    recent[0].left_at, recent[0].sparseness = position, FIRST_SPARSENESS
    return 1 if node.parent_length else 0


@helper
def use_diagonal(recent: RecentDiagonals, known: int, rank: int, move: int, diagonal: int) -> int:
    """Put a diagonal first. `rank` is the one it came from, or -1. Returns how many are known."""
    sparseness = recent[rank].sparseness if rank >= 0 else FIRST_SPARSENESS
    if rank < 0 or abs(move) >= SMALL_MOVE:
        known = min(known + 1, RECENT_DIAGONALS)
        rank = known - 1
    for row in range(rank, 0, -1):
        recent[row] = recent[row - 1]
    recent[0].diagonal, recent[0].sparseness = diagonal, sparseness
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
def pieces_before(piece_ends: Ints, position: int) -> int:
    """How many pieces end by a position."""
    piece = last_at_most(piece_ends, 0, len(piece_ends), position)
    return piece + 1 if piece_ends[piece] <= position else piece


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
    # Arithmetic, because a jump on the phase would often be mispredicted.
    trusted = int(phase >= 3) * (TRUSTED_GAP_CONTEXTS - GAP_CONTEXTS + 6 * level - 6)
    return GAP_CONTEXTS + trusted + 6 * level + 2 * phase + int(event == TRANSITION)


@inline
def next_phase(phase: int, rest: int) -> int:
    """After a gap that is `rest` modulo 3."""
    return widen(_NEXT_PHASES[unsigned(3 * phase + rest)])


@inline
def after_phrase(operation: int, length: int) -> int:
    if operation >= IN_PARENT:
        return AFTER_RECENT if operation >= RECENT else AFTER_JUMP
    return AFTER_SHORT_LITERAL if length < SHORT_LITERAL else AFTER_LITERAL


@inline
def run_length_context(contexts: int, event: int, at_start: bool) -> int:
    return contexts + RUN_LENGTH + (2 if event == FINAL_RUN else int(at_start))
