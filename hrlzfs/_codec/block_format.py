"""The symbols, rANS contexts and state that the writer and the reader of blocks share.

A block codes consecutive bases of a section as phrases, then the bases of its literal phrases, and
then its runs. "Blocks" in docs/format.md specifies the encoding. It relies on these ideas:

- A *piece* is the part of one FASTA record that lies in one node. No phrase crosses the end of a
  piece or of a block, and whichever comes first is the phrase's *limit*.
- A phrase starts with its *operation*, which says whether it is literals, zeros or a copy, and how
  a copy's diagonal is given. A copy that doesn't start from a recently used diagonal is a *jump*.
- A copy goes on with *events*: its substitutions, and then its end. A substitution's *gap* is the
  number of unchanged bases before it.
- *Rare runs* are runs of a letter that two bits can't hold, such as N. *Flips* are runs in which
  the case of the letters is inverted.

Any change to a value here changes the stored format.
"""

import itertools
from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, Rows, row_type
from hrlzfs._kernels.bits import bit_length, last_at_most, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import diagonal_through

# The most that one block may hold. MAX_RUNS applies to rare runs and to flips separately.
MAX_BLOCK_BASES = 1 << 28
MAX_PHRASES = 4096
MAX_SUBSTITUTIONS = 4096
MAX_LITERALS = 1 << 16
MAX_RUNS = 2048
# What a decoding kernel returns, in place of a count or a position, when a block breaks a rule.
MALFORMED = -1

# A node of a section: its first position, its parent's first position and length in bases (both 0
# for a root), its alphabet (see _fasta/letters.py) and how its case is stored (see below). A
# section's table of nodes ends with an extra row, whose `start` is the section's end.
NODE_ROW = row_type("start", "parent_start", "parent_length", "alphabet", "case")
NodeRows = Annotated[Rows, NODE_ROW]
# How a node's case is stored. UPPER and LOWER apply to the whole node. With MIXED, the flips are
# the lower-case runs. With INHERITED, a copy takes the case of its source, and the flips correct
# that.
UPPER = 0
LOWER = 1
MIXED = 2
INHERITED = 3

# A phrase's operation. IN_PARENT and ANYWHERE are jumps on the forward strand, and adding 1 to
# either gives the reverse strand.
LITERAL = 0
ZEROS = 1
IN_PARENT = 2
ANYWHERE = 4
RECENT = 6
# A copy from a recent diagonal has the operation RECENT + 3 * rank + way. These are the ways: on
# that very diagonal, near it (after an indel), or near the source at which that diagonal's last
# copy ended (after a longer insertion).
EXACT = 0
NEAR = 1
RESUME = 2
RECENT_DIAGONALS = 32
# Added to the operation of a jump whose source is the first base of a piece, or on the reverse
# strand the last. Such a source is given by the number of its piece.
AT_PIECE_EDGE = RECENT + 3 * RECENT_DIAGONALS - IN_PARENT
# A diagonal that lies fewer bases than this from the recent one that it was derived from is taken
# for an indel, and replaces that one in the list.
SMALL_MOVE = 64

# The events of a copy. Events 1 to 3 are substitutions, given as the XOR of the base with its
# source, and 2 (A with G, or C with T) is a transition. TO_LIMIT ends the copy at its limit, and
# COPY_END ends it earlier.
TO_LIMIT = 0
TRANSITION = 2
COPY_END = 4
# The symbol before each run of a node. A FINAL_RUN reaches the end of the node or of the block.
NO_MORE_RUNS = 0
INNER_RUN = 1
FINAL_RUN = 2

# How many bits after its leading 1 a number keeps in its symbol (see `rans.split_number`): for
# gaps, for runs, and for all other numbers.
GAP_MANTISSA = 1
MANTISSA = 2
RUN_MANTISSA = 3
# How many high bits of a jump's source are coded as a symbol. The rest are raw bits.
PARENT_TOP_BITS = 6
ANYWHERE_TOP_BITS = 8

# What came before a phrase, which selects the context of its operation. A variable that holds one
# of these values is named `before`.
AT_BLOCK = 0
AT_NODE = 1
AT_PIECE = 2
AFTER_SHORT_LITERAL = 3
AFTER_LITERAL = 4
AFTER_RECENT = 5
AFTER_JUMP = 6
# A phrase of literals or zeros is short if it has fewer bases than this.
SHORT_LITERAL = 16

# A diagonal's *sparseness* tells how far apart its substitutions have been. It is 16 times a
# running mean of the bit lengths of the gaps. The *level*, which selects the contexts of the next
# event, is that mean rounded down. The first event after a jump has one of two levels of its own.
FIRST_SPARSENESS = 7 * 16
TOP_LEVEL = 13
PARENT_LEVEL = 14
ANYWHERE_LEVEL = 15
LEVELS = 16

# The rANS contexts are numbered in groups. Each constant is the first context of its group, except
# that FORMAT_1_CONTEXTS, UNSITED_CONTEXTS and CONTEXTS count all the contexts before them.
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

# Format 2 adds these groups.
PIECE_CONTEXTS = FORMAT_1_CONTEXTS
TRUSTED_GAP_CONTEXTS = PIECE_CONTEXTS + 2
SEGMENT_CONTEXTS = TRUSTED_GAP_CONTEXTS + 12 * (TOP_LEVEL + 1)
SEGMENT_LENGTH_CONTEXTS = SEGMENT_CONTEXTS + 5
UNSITED_CONTEXTS = SEGMENT_LENGTH_CONTEXTS + 2

# Only a section with sited nodes has these groups. The functions of sites.py select among them.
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

# Offsets within the group of RARE_CONTEXTS or of FLIP_CONTEXTS. The first three contexts of either
# group are for the symbol before each run.
RUN_GAP = 3
RUN_LENGTH = 5
RUN_LETTER = 8

# For each line of the breakdown that `hrlzfs info` prints, the ranges of contexts that it adds up.
# The contexts of codon tables are numbered from CONTEXTS on.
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

# In genes, most substitutions fall on the third base of a codon. A copy's *phase* tracks where
# those bases are. It is 3 * trust + the gap, modulo 3, that would hit such a base next. The trust,
# from 0 to 2, rises with each gap that fits and falls with each that doesn't. In format 1 the phase
# is just the last gap modulo 3.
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
    """Return the phase after a gap of `rest` modulo 3, when `expected` was predicted."""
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
    """Empty the list of recent diagonals, as at the start of a block or of a node.

    The list then gets the diagonal that lines `node` up with its parent. Returns the length of the
    list, which is 0 if the node has no parent or an empty one.
    """
    recent[0].diagonal = diagonal_through(node.start, node.parent_start, 0)
    recent[0].left_at, recent[0].sparseness = position, FIRST_SPARSENESS
    return 1 if node.parent_length else 0


@helper
def use_diagonal(recent: RecentDiagonals, known: int, rank: int, move: int, diagonal: int) -> int:
    """Put a copy's diagonal first among the recent ones, and return the list's new length.

    The list has `known` diagonals. The new one was derived from the one at `rank`, moved by `move`
    bases. For a jump, `rank` is -1.
    """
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
    """Return the diagonal whose source is `move` bases on, in the direction of reading."""
    return diagonal - 2 * move if diagonal & 1 else diagonal + 2 * move


@inline
def low_bits(size: int, top_bits: int) -> int:
    """Return how many raw bits follow the symbol with the top bits of a value below `size`."""
    return max(0, bit_length(size - 1) - top_bits)


@inline
def pieces_before(piece_ends: Ints, position: int) -> int:
    """Return how many pieces end at or before a position."""
    piece = last_at_most(piece_ends, 0, len(piece_ends), position)
    return piece + 1 if piece_ends[piece] <= position else piece


@inline
def move_context(way: int, rank: int, before: int) -> int:
    """Return the context for the move from a recent diagonal, whose way is NEAR or RESUME."""
    after_literal = AFTER_SHORT_LITERAL <= before <= AFTER_LITERAL
    return MOVE_CONTEXTS + 4 * (way - NEAR) + 2 * int(rank > 0) + int(after_literal)


@inline
def length_context(operation: int, before: int) -> int:
    """Return the context for the length of a phrase of literals or zeros."""
    return LENGTH_CONTEXTS + (7 if operation == ZEROS else before)


@inline
def first_level(operation: int, sparseness: int) -> int:
    """Return the level of a copy's first event."""
    if operation >= RECENT:
        return level_of(sparseness)
    return ANYWHERE_LEVEL if operation >= ANYWHERE else PARENT_LEVEL


@inline
def level_of(sparseness: int) -> int:
    return min(sparseness >> 4, TOP_LEVEL)


@inline
def next_sparseness(sparseness: int, gap: int) -> int:
    """Return a diagonal's sparseness after a gap of this many bases."""
    return (3 * sparseness + 16 * bit_length(gap)) >> 2


@inline
def event_context(level: int, phase: int, first: bool) -> int:
    """Return the context for a copy's next event. `first` says that it has had none yet."""
    return EVENT_CONTEXTS + 3 * level + (2 if first else int(phase == CODON_PHASE))


@inline
def gap_context(level: int, phase: int, event: int) -> int:
    """Return the context for the gap before a substitution."""
    # A phase with some trust has its contexts in another group. This selects it by arithmetic,
    # because a branch on the phase would often be mispredicted.
    trusted = int(phase >= 3) * (TRUSTED_GAP_CONTEXTS - GAP_CONTEXTS + 6 * level - 6)
    return GAP_CONTEXTS + trusted + 6 * level + 2 * phase + int(event == TRANSITION)


@inline
def next_phase(phase: int, rest: int) -> int:
    """Return the phase after a gap that is `rest` modulo 3, by the rule of format 2."""
    return widen(_NEXT_PHASES[unsigned(3 * phase + rest)])


@inline
def after_phrase(operation: int, length: int) -> int:
    """Return the value of `before` for the phrase after one of this operation and length."""
    if operation >= IN_PARENT:
        return AFTER_RECENT if operation >= RECENT else AFTER_JUMP
    return AFTER_SHORT_LITERAL if length < SHORT_LITERAL else AFTER_LITERAL


@inline
def run_length_context(contexts: int, event: int, at_start: bool) -> int:
    """Return the context for a run's length, within the group that starts at `contexts`.

    `at_start` says that the run starts where its node or its block does.
    """
    return contexts + RUN_LENGTH + (2 if event == FINAL_RUN else int(at_start))
