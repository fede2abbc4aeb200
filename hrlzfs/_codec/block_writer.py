"""Codes copies as blocks of phrases.

Substitutions and literals are read off the bases here, so whatever copies a parser proposes,
the blocks decode to the right bases. Blocks are cut by the work of decoding them, not by length.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._codec.grammar import (
    ANYWHERE,
    ANYWHERE_CONTEXT,
    ANYWHERE_TOP_BITS,
    AT_BLOCK,
    AT_NODE,
    AT_PIECE,
    CASE,
    CONTEXTS,
    COPY_END,
    DIAGONAL,
    END_CONTEXTS,
    EXACT,
    FINAL_RUN,
    FIRST_PHASE,
    FLIP_CONTEXTS,
    GAP_MANTISSA,
    IN_PARENT,
    INNER_RUN,
    LEFT_AT,
    LITERAL,
    MANTISSA,
    MAX_LITERALS,
    MIXED,
    NEAR,
    NO_MORE_RUNS,
    NODE_START,
    OPERATION_CONTEXTS,
    PARENT_CONTEXT,
    PARENT_LENGTH,
    PARENT_START,
    PARENT_TOP_BITS,
    RARE_CONTEXTS,
    RECENT,
    RECENT_DIAGONALS,
    RESUME,
    RUN_GAP,
    RUN_LETTER,
    RUN_MANTISSA,
    SPARSENESS,
    TO_LIMIT,
    ZEROS,
    after_phrase,
    event_context,
    first_level,
    forget_diagonals,
    gap_context,
    length_context,
    level_of,
    low_bits,
    move_context,
    next_sparseness,
    quad_context,
    run_length_context,
    use_diagonal,
)
from hrlzfs._codec.rans import (
    MAX_BLOCK_BYTES,
    RAW_BITS,
    Frequencies,
    bucket,
    count_tokens,
    encode_tokens,
    put_bits,
    put_number,
    put_symbol,
)
from hrlzfs._kernels.arrays import Bytes, Ints, Ints32, Packed, new_packed, scratch, scratch_rows
from hrlzfs._kernels.bits import bit_length, last_at_most, trailing_zeros, zigzag
from hrlzfs._kernels.kernel import helper, kernel
from hrlzfs._kernels.packed import (
    BLANK,
    START,
    STOP,
    VALUE,
    diagonal_through,
    difference,
    differing,
    first_ending_after,
    room,
    source_of,
    xor_copy,
)

# Tokens per block. Larger blocks make the archive smaller and a cold read slower.
_BLOCK_TOKENS = 3000
_BLOCK_RUNS = 300
_BLOCKS_PER_CALL = 64


class Section(NamedTuple):
    """A section's parse. Positions are those of `text`, but parents' are the archive's."""

    text: Packed
    copies: Ints
    rare: Ints
    flips: Ints
    nodes: Ints
    piece_ends: Ints
    # Rows of: start and stop in `text`, and what to add for the archive's position.
    extents: Ints
    # The archive's position of the section's end.
    archive_stop: int


class _Work(NamedTuple):
    tokens: Ints32
    literals: Packed
    recent: Ints


class _Output(NamedTuple):
    """With no tables yet, only the histogram is filled."""

    starts: Frequencies
    histogram: Ints
    data: Bytes
    # Rows of: bases, bytes.
    blocks: Ints


def count_symbols(section: Section, start: int, stop: int) -> Ints:
    return _run(section, start, stop, np.zeros((0, 0), np.uint16))[0]


def write_blocks(
    section: Section, start: int, stop: int, starts: Frequencies
) -> tuple[bytes, Ints]:
    """The blocks of bases [start, stop), and a row of bases and bytes for each."""
    return _run(section, start, stop, starts)[1:]


def _run(section: Section, start: int, stop: int, starts: Frequencies) -> tuple[Ints, bytes, Ints]:
    tokens = scratch(1 << 17, np.int32)
    work = _Work(tokens, new_packed(MAX_LITERALS), np.zeros((RECENT_DIAGONALS, 3), np.int64))
    histogram = np.zeros((CONTEXTS, RAW_BITS + 1), np.int64)
    data = scratch(_BLOCKS_PER_CALL * MAX_BLOCK_BYTES, np.uint8)
    out = _Output(starts, histogram, data, scratch_rows(_BLOCKS_PER_CALL, 2))
    written, blocks = [], []
    while start < stop:
        start, count, size = _write_some(section, start, stop, work, out)
        written.append(data[:size].tobytes())
        blocks.append(out.blocks[:count].copy())
    return histogram, b"".join(written), np.concatenate(blocks)


@kernel
def _write_some(
    section: Section, start: int, stop: int, work: _Work, out: _Output
) -> tuple[int, int, int]:
    """Returns the position reached, and the blocks and bytes written."""
    count = size = 0
    while start < stop and count < len(out.blocks):
        work.tokens[0] = 0
        end = min(_runs_end(section.rare, start, stop), _runs_end(section.flips, start, stop))
        end = _put_phrases(section, start, end, work)
        node = last_at_most(section.nodes[:, NODE_START], 0, len(section.nodes), start)
        while section.nodes[node, NODE_START] < end:
            first = max(start, section.nodes[node, NODE_START])
            last = min(end, section.nodes[node + 1, NODE_START])
            _put_runs(work.tokens, RARE_CONTEXTS, section.rare, first, last)
            if section.nodes[node, CASE] >= MIXED:
                _put_runs(work.tokens, FLIP_CONTEXTS, section.flips, first, last)
            node += 1
        block_bytes = 0
        if len(out.starts):
            block_bytes = encode_tokens(work.tokens, out.starts, out.data[size:])
        else:
            count_tokens(work.tokens, out.histogram)
        out.blocks[count, 0], out.blocks[count, 1] = end - start, block_bytes
        start, count, size = end, count + 1, size + block_bytes
    return start, count, size


@helper
def _runs_end(runs: Ints, start: int, stop: int) -> int:
    row = first_ending_after(runs, start) + _BLOCK_RUNS
    return min(stop, runs[row, START]) if row < len(runs) else stop


@helper
def _put_phrases(section: Section, position: int, stop: int, work: _Work) -> int:
    """Put phrases until `stop` or until the block is full, then their literals. Returns the end."""
    tokens, recent, copies, nodes = work.tokens, work.recent, section.copies, section.nodes
    node = last_at_most(nodes[:, NODE_START], 0, len(nodes), position)
    piece = last_at_most(section.piece_ends, 0, len(section.piece_ends), position)
    copy = first_ending_after(copies, position)
    known = forget_diagonals(recent, nodes[node], position)
    before = AT_NODE if position == nodes[node, NODE_START] else AT_BLOCK
    literals = 0
    # Counting phrases keeps a block of many tiny records within the reader's limit.
    phrases = 0
    while position < stop:
        budget = _BLOCK_TOKENS - literals // 4 - phrases
        if tokens[0] >= budget:
            break
        while section.piece_ends[piece] <= position:
            piece += 1
        while copy < len(copies) and copies[copy, STOP] <= position:
            copy += 1
        limit = min(stop, section.piece_ends[piece])
        operation, diagonal = LITERAL, BLANK
        end = min(limit, copies[copy, START]) if copy < len(copies) else limit
        if end <= position:
            end, diagonal = min(limit, copies[copy, STOP]), copies[copy, VALUE]
            operation = ZEROS if diagonal == BLANK else ANYWHERE

        if operation == ANYWHERE:
            source = source_of(diagonal, position)
            extent = section.extents[first_ending_after(section.extents, source)]
            inside = source + 1 - extent[START] if diagonal & 1 else extent[STOP] - source
            end = min(end, position + min(inside, room(diagonal, position)))
            stored = diagonal_through(position, source + extent[VALUE], diagonal & 1)
            operation, known = _put_source(section, node, work, known, before, position, stored)
            end, full = _put_edits(
                section.text, diagonal, position, end, limit, operation, budget, work
            )
        else:
            full = operation == LITERAL and end - position > 4 * (budget - tokens[0])
            if full:
                end = position + 4 * (budget - tokens[0])
            put_symbol(tokens, OPERATION_CONTEXTS + before, operation)
            length = 0 if full or end == limit else end - position
            put_number(tokens, length_context(operation, before), length, MANTISSA)
            if operation == LITERAL:
                gather = diagonal_through(literals, position, 0)
                xor_copy(work.literals, literals, literals + end - position, section.text, gather)
                literals += end - position

        before = after_phrase(operation, end - position)
        position = end
        phrases += 1
        if full:
            break
        if position == section.piece_ends[piece] and position < stop:
            before = AT_PIECE
            if position == nodes[node + 1, NODE_START]:
                while nodes[node + 1, NODE_START] == position:
                    node += 1
                before, known = AT_NODE, forget_diagonals(recent, nodes[node], position)

    quad = 0
    for index in range((literals + 3) >> 2):
        context, quad = quad_context(quad), (work.literals[index >> 3] >> (8 * (index & 7))) & 255
        put_symbol(tokens, context, quad)
    work.literals[: (literals >> 5) + 1] = 0
    return position


@helper
def _put_source(
    section: Section, node: int, work: _Work, known: int, before: int, position: int, diagonal: int
) -> tuple[int, int]:
    """Name a diagonal in the way that is likely cheapest. Returns the operation and `known`."""
    recent, tokens = work.recent, work.tokens
    source = source_of(diagonal, position)
    operation, size, place = ANYWHERE, section.archive_stop, source
    context, top_bits = ANYWHERE_CONTEXT, ANYWHERE_TOP_BITS
    in_parent = source - section.nodes[node, PARENT_START]
    if 0 <= in_parent < section.nodes[node, PARENT_LENGTH]:
        operation, size, place = IN_PARENT, section.nodes[node, PARENT_LENGTH], in_parent
        context, top_bits = PARENT_CONTEXT, PARENT_TOP_BITS
    operation += diagonal & 1
    # Costs are estimates, in half bits.
    best_cost, best_rank, best_way, best_move = 2 * bit_length(size), -1, EXACT, 0
    for rank in range(known):
        if (recent[rank, DIAGONAL] ^ diagonal) & 1:
            continue
        move = (diagonal - recent[rank, DIAGONAL]) >> 1
        move = -move if diagonal & 1 else move
        resumed = move + position - recent[rank, LEFT_AT]
        way, cost = EXACT, 0
        if move:
            way = RESUME if abs(resumed) < abs(move) else NEAR
            move = resumed if way == RESUME else move
            cost = 8 + 2 * bit_length(abs(move))
        cost += 3 * bit_length(rank)
        if cost < best_cost:
            best_cost, best_rank, best_way, best_move = cost, rank, way, move
            operation = RECENT + 3 * rank + way

    put_symbol(tokens, OPERATION_CONTEXTS + before, operation)
    if best_rank < 0:
        put_symbol(tokens, context, place >> low_bits(size, top_bits))
        put_bits(tokens, place, low_bits(size, top_bits))
    elif best_way != EXACT:
        put_number(tokens, move_context(best_way, best_rank, before), zigzag(best_move), MANTISSA)
    return operation, use_diagonal(recent, known, best_rank, best_move, diagonal)


@helper
def _put_edits(
    text: Packed,
    diagonal: int,
    start: int,
    end: int,
    limit: int,
    operation: int,
    budget: int,
    work: _Work,
) -> tuple[int, bool]:
    """Put a copy's substitutions and its end. Returns where it ended, and if the block did too."""
    tokens, sparseness = work.tokens, work.recent[0, SPARSENESS]
    level, phase, cursor = first_level(operation, sparseness), FIRST_PHASE, start
    for at in range(start, end, 32):
        word = difference(text, diagonal, at, end)
        changed = differing(word)
        while changed:
            bit = trailing_zeros(changed)
            changed &= changed - 1
            event, gap = (word >> bit) & 3, at + (bit >> 1) - cursor
            put_symbol(tokens, event_context(level, phase, cursor == start), event)
            symbol, extra = bucket(gap // 3, GAP_MANTISSA)
            put_symbol(tokens, gap_context(level, phase, event), 3 * symbol + gap % 3)
            put_bits(tokens, gap // 3, extra)
            sparseness = next_sparseness(sparseness, gap)
            level, phase, cursor = level_of(sparseness), gap % 3, cursor + gap + 1
            if tokens[0] >= budget:
                put_symbol(tokens, event_context(level, phase, cursor == start), TO_LIMIT)
                return cursor, True
    event = TO_LIMIT if end == limit else COPY_END
    put_symbol(tokens, event_context(level, phase, cursor == start), event)
    if event == COPY_END:
        put_number(tokens, END_CONTEXTS + level, end - cursor, GAP_MANTISSA)
    work.recent[0, LEFT_AT] = end
    work.recent[0, SPARSENESS] = next_sparseness(sparseness, end - cursor)
    return end, False


@helper
def _put_runs(tokens: Ints32, contexts: int, runs: Ints, start: int, stop: int) -> None:
    """Put the runs in a node's part of the block."""
    row, cursor, count = first_ending_after(runs, start), start, 0
    while cursor < stop:
        if row == len(runs) or runs[row, START] >= stop:
            put_symbol(tokens, contexts + min(count, 2), NO_MORE_RUNS)
            return
        first, last = max(runs[row, START], start), min(runs[row, STOP], stop)
        event = FINAL_RUN if last == stop else INNER_RUN
        put_symbol(tokens, contexts + min(count, 2), event)
        if event == INNER_RUN:
            put_number(tokens, contexts + RUN_GAP + min(count, 1), first - cursor, RUN_MANTISSA)
        context = run_length_context(contexts, event, first == start)
        put_number(tokens, context, last - first - 1, RUN_MANTISSA)
        if contexts == RARE_CONTEXTS:
            put_symbol(tokens, contexts + RUN_LETTER, runs[row, VALUE])
        row, cursor, count = row + 1, last, count + 1
