"""What the writer and the reader of phrase blocks agree on: symbols, contexts and state."""

import itertools
from typing import Annotated

import numpy as np

from hrlzfs._kernels.arrays import Ints, Rows, Table, row_type
from hrlzfs._kernels.bits import bit_length, last_at_most, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import diagonal_through

MAX_BLOCK_BASES = 1 << 28
MAX_PHRASES = MAX_SUBSTITUTIONS = 4096
MAX_LITERALS = 1 << 16
MAX_RUNS = 2048
MALFORMED = -1

# A node of a section: its first position, its parent's first position and length in bases (both 0
# for a root), its alphabet (see _fasta/letters.py) and how its case is stored (see below). A
# section's table of nodes ends with an extra row, whose `start` is the section's end.
NODE_ROW = row_type("start", "parent_start", "parent_length", "alphabet", "case")
NodeRows = Annotated[Rows, NODE_ROW]
# How a node's case is stored. With INHERITED, copies bring their source's case along.
UPPER, LOWER, MIXED, INHERITED = range(4)

# A phrase's operation. IN_PARENT and ANYWHERE have their reverse strand at + 1.
LITERAL, ZEROS, IN_PARENT, ANYWHERE, RECENT = 0, 1, 2, 4, 6
# RECENT + 3 * rank + way: on that diagonal, near it, or near the source at which it was left.
EXACT, NEAR, RESUME = range(3)
RECENT_DIAGONALS = 32
# A copy from the edge of a piece: AT_PIECE_EDGE + the operation that it otherwise acts as.
AT_PIECE_EDGE = RECENT + 3 * RECENT_DIAGONALS - IN_PARENT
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
    FORMAT_1_CONTEXTS,
) = itertools.accumulate([7, 8, 1, 1, 8, LEVELS, 3 * LEVELS, 6 * LEVELS, 16, 9, 9], initial=0)
(
    PIECE_CONTEXTS,
    TRUSTED_GAP_CONTEXTS,
    SEGMENT_CONTEXTS,
    SEGMENT_LENGTH_CONTEXTS,
    UNSITED_CONTEXTS,
) = itertools.accumulate([2, 12 * (TOP_LEVEL + 1), 5, 2], initial=FORMAT_1_CONTEXTS)
# Only a section with sited nodes has these. sites.py picks among them.
(
    CHANGE_CONTEXTS,
    CHANGE_GAP_CONTEXTS,
    CHANGE_SKIP_CONTEXTS,
    REPEAT_CONTEXTS,
    RUN_START_CONTEXTS,
    RUN_GAP_CONTEXTS,
    RUN_START_SKIP_CONTEXTS,
    RUN_END_CONTEXTS,
    RUN_LENGTH_CONTEXTS,
    RUN_END_SKIP_CONTEXTS,
    RUN_LETTER_CONTEXTS,
    CONTEXTS,
) = itertools.accumulate([65, 25, 24, 2, 65, 16, 20, 36, 24, 20, 6], initial=UNSITED_CONTEXTS)
# Within the contexts of runs, after three for what comes next.
RUN_GAP, RUN_LENGTH, RUN_LETTER = 3, 5, 8

# The ranges of contexts in each part that `info` reports. Codon tables follow the last context.
PARTS: dict[str, list[tuple[int, int | None]]] = {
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

# Columns of the recent diagonals, most recent first.
DIAGONAL, LEFT_AT, SPARSENESS = range(3)
# In genes most substitutions fall on a codon's third base. A copy's phase is 3 * trust + the gap,
# modulo 3, that would hit such a base next. In format 1 it is just the last gap modulo 3.
FIRST_PHASE = 0
CODON_PHASE = 2


def _phase_after(trust: int, expected: int, rest: int) -> int:
    if rest == expected:
        return 3 * min(trust + 1, 2) + CODON_PHASE
    return 3 * (trust - 1) + (expected - rest - 1) % 3 if trust else CODON_PHASE


_NEXT_PHASES = np.array(
    [_phase_after(*case) for case in itertools.product(range(3), repeat=3)], np.uint8
)


@inline
def reset_diagonals(recent: Table, node: Rows, position: int) -> int:
    """Start a node or a block knowing only the parent's diagonal. Returns how many are known."""
    recent[0, DIAGONAL] = diagonal_through(node.start, node.parent_start, 0)
    recent[0, LEFT_AT], recent[0, SPARSENESS] = position, FIRST_SPARSENESS
    return 1 if node.parent_length else 0


@helper
def use_diagonal(recent: Table, known: int, rank: int, move: int, diagonal: int) -> int:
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
