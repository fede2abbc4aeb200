"""Codes the copies that a parser has chosen as blocks of phrases.

Substitutions and literals are read off the bases here, so whatever copies a parser proposes, the
blocks decode to the right bases. A block ends when it has enough symbols, however many bases that
is, so that all blocks take about as long to decode. block_format.py explains the terms.

Writing takes two passes, because the rANS tables depend on all the blocks of a section.
`make_block_symbols` turns the copies into symbols and counts them. Once the tables have been made
from the counts, `write_blocks` encodes the symbols.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._codec.block_format import (
    ANYWHERE,
    ANYWHERE_CONTEXT,
    ANYWHERE_TOP_BITS,
    AT_BLOCK,
    AT_NODE,
    AT_PIECE,
    AT_PIECE_EDGE,
    CONTEXTS,
    COPY_END,
    END_CONTEXTS,
    EXACT,
    FINAL_RUN,
    FIRST_PHASE,
    FLIP_CONTEXTS,
    GAP_MANTISSA,
    IN_PARENT,
    INNER_RUN,
    LITERAL,
    MANTISSA,
    MAX_LITERALS,
    MAX_PHRASES,
    MAX_SUBSTITUTIONS,
    MIXED,
    NEAR,
    NO_MORE_RUNS,
    OPERATION_CONTEXTS,
    PARENT_CONTEXT,
    PARENT_TOP_BITS,
    PIECE_CONTEXTS,
    RARE_CONTEXTS,
    RECENT,
    RECENT_DIAGONAL,
    RECENT_DIAGONALS,
    RESUME,
    RUN_GAP,
    RUN_LETTER,
    RUN_MANTISSA,
    TO_LIMIT,
    ZEROS,
    CopyToWrite,
    NodeRows,
    RecentDiagonals,
    after_phrase,
    event_context,
    first_level,
    gap_context,
    length_context,
    level_of,
    low_bits,
    move_context,
    next_phase,
    next_sparseness,
    pieces_before,
    reset_diagonals,
    run_length_context,
    use_diagonal,
)
from hrlzfs._codec.literals import Literals, put_literals
from hrlzfs._codec.rans import (
    MAX_BLOCK_BYTES,
    SlotStarts,
    count_symbols,
    encode_symbols,
    list_length,
    new_histogram,
    put_bits,
    put_number,
    put_symbol,
    set_list_length,
    split_number,
)
from hrlzfs._codec.site_writer import LAST_SEEN_SLOTS, ChangeWriter, put_changes, put_sited_runs
from hrlzfs._codec.sites import (
    NOT_SITED,
    SiteHistory,
    Sites,
    new_site_history,
    reset_history,
    sited_node,
)
from hrlzfs._kernels.arrays import (
    Bytes,
    Ints,
    Ints32,
    Packed,
    Rows,
    Table,
    new_packed,
    row_type,
    scratch,
)
from hrlzfs._kernels.bits import bit_length, last_at_most, trailing_zeros, zigzag
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import (
    BLANK,
    START,
    STOP,
    VALUE,
    diagonal_through,
    first_ending_after,
    max_copy_length,
    nonzero_bases,
    skip_equal,
    source_of,
    xor_copy,
    xor_with_source,
)

# A block ends at about this many symbols, or at this many runs of one kind. Larger blocks make the
# archive smaller and a cold read slower.
_BLOCK_SYMBOLS = 3000
_BLOCK_RUNS = 500
_BLOCKS_PER_CALL = 16
# The size of the buffer for one block's symbol list.
_MAX_SYMBOLS = 1 << 17
# A block's numbers of bases, of list items for its phrases and for its runs, and of literal bases.
_BLOCK = row_type("bases", "phrase_symbols", "run_symbols", "literals")


class ParsedSection(NamedTuple):
    """A section's bases, and the copies that a parser has chosen for them.

    Positions are indexes into `bases`, which holds only the genomes that are in memory. The
    exceptions are the nodes' `parent_start` and `archive_stop`, which are positions in the archive.
    """

    bases: Packed
    # Sorted rows of START, STOP and VALUE (see _kernels/packed.py). The value is a diagonal for a
    # copy, a letter for a rare run, and 1 for a flip.
    copies: Table
    rare: Table
    flips: Table
    nodes: NodeRows
    piece_ends: Ints
    # The ranges of `bases` that are contiguous in the archive too. Each row has a START, a STOP,
    # and as its VALUE what to add to a position to get the archive's.
    extents: Table
    # The position in the archive at which the section ends.
    archive_stop: int


class BlockSymbols(NamedTuple):
    """Consecutive blocks that aren't encoded yet. Each array holds each block's share in turn."""

    blocks: Annotated[Rows, _BLOCK]
    # The symbol list items of a block's phrases, and then those of its runs.
    symbols: Ints32
    # A block's literal bases take literals // 32 + 2 words, of which the first is zero.
    literals: Packed
    # For choosing sites, from the nodes that aren't sited: position << 2 | XOR for a substitution,
    # and position << 2 for the end of a copy.
    changes: Ints


class _BlockBuffers(NamedTuple):
    """The block in hand. `symbols` and `changes` each hold their length in their first item."""

    symbols: Ints32
    literals: Packed
    changes: Ints
    recent: RecentDiagonals
    history: SiteHistory
    last_seen: Ints


class _WriteBuffers(NamedTuple):
    """The arrays that `_write_some_blocks` fills."""

    # The whole symbol list of the block in hand.
    symbols: Ints32
    # The coded blocks of one call, end to end.
    data: Bytes
    # The size in bytes of every block of the batch.
    sizes: Ints


def make_block_symbols(
    section: ParsedSection, sites: Sites, start: int, stop: int, with_changes: bool = False
) -> tuple[BlockSymbols, Ints]:
    """Cut positions [start, stop) into blocks. Returns their symbols, and a histogram of those.

    The histogram leaves out the literals, whose coding is chosen later. The result's `changes` is
    empty unless `with_changes` is true.
    """
    buffers = _BlockBuffers(
        symbols=scratch(_MAX_SYMBOLS, np.int32),
        literals=new_packed(MAX_LITERALS),
        changes=scratch(MAX_PHRASES + MAX_SUBSTITUTIONS),
        recent=np.zeros(RECENT_DIAGONALS, RECENT_DIAGONAL),
        history=new_site_history(),
        last_seen=scratch(LAST_SEEN_SLOTS),
    )
    out = BlockSymbols(
        blocks=np.zeros(_BLOCKS_PER_CALL, _BLOCK),
        symbols=scratch(_BLOCKS_PER_CALL * len(buffers.symbols), np.int32),
        literals=scratch(_BLOCKS_PER_CALL * len(buffers.literals)),
        changes=scratch(_BLOCKS_PER_CALL * len(buffers.changes)),
    )
    histogram, results = new_histogram(CONTEXTS), []
    while start < stop:
        start, blocks, symbols, words, changes = _make_some_blocks(
            section, sites, start, stop, buffers, out, histogram
        )
        results.append(
            BlockSymbols(
                blocks=out.blocks[:blocks].copy(),
                symbols=out.symbols[:symbols].copy(),
                literals=out.literals[:words].copy(),
                changes=out.changes[: changes if with_changes else 0].copy(),
            )
        )
    return BlockSymbols(*map(np.concatenate, zip(*results, strict=True))), histogram


def write_blocks(
    batch: BlockSymbols, literals: Literals, first_block: int, starts: SlotStarts
) -> tuple[bytes, Ints]:
    """Encode a batch of blocks. Returns them end to end, and the size of each in bytes.

    `literals` has the literals of the whole section, in which this batch starts at block number
    `first_block`. `starts` is from the section's rANS tables.
    """
    out = _WriteBuffers(
        symbols=scratch(_MAX_SYMBOLS, np.int32),
        data=scratch(4 * MAX_BLOCK_BYTES, np.uint8),
        sizes=np.zeros(len(batch.blocks), np.int64),
    )
    written = []
    block = first_symbol = 0
    while block < len(batch.blocks):
        block, first_symbol, size = _write_some_blocks(
            batch, literals, first_block, starts, block, first_symbol, out
        )
        written.append(out.data[:size].tobytes())
    return b"".join(written), out.sizes


@kernel
def _write_some_blocks(
    batch: BlockSymbols,
    literals: Literals,
    first_block: int,
    starts: SlotStarts,
    block: int,
    first_symbol: int,
    out: _WriteBuffers,
) -> tuple[int, int, int]:
    """Encode blocks until `out.data` is full, from `block`, whose symbols start at `first_symbol`.

    Returns the next block, its first symbol, and the number of bytes written.
    """
    size = 0
    while block < len(out.sizes) and size + MAX_BLOCK_BYTES <= len(out.data):
        middle = first_symbol + batch.blocks[block].phrase_symbols
        stop = middle + batch.blocks[block].run_symbols
        set_list_length(out.symbols, 0)
        _extend_list(out.symbols, batch.symbols[first_symbol:middle])
        put_literals(out.symbols, literals, first_block + block)
        _extend_list(out.symbols, batch.symbols[middle:stop])
        out.sizes[block] = encode_symbols(out.symbols, starts, out.data[size:])
        size += out.sizes[block]
        block, first_symbol = block + 1, stop
    return block, first_symbol, size


@inline
def _extend_list(symbols: Ints32, items: Ints32) -> None:
    set_list_length(symbols, _append(symbols[1:], list_length(symbols), items))


@kernel
def _make_some_blocks(
    section: ParsedSection,
    sites: Sites,
    start: int,
    stop: int,
    buffers: _BlockBuffers,
    out: BlockSymbols,
    histogram: Table,
) -> tuple[int, int, int, int, int]:
    """Make blocks from `start` until `stop` is reached or `out` is full, and count their symbols.

    Returns the position reached, and then how many items of each array of `out` are filled.
    """
    blocks = symbols = words = changes = 0
    while start < stop and blocks < len(out.blocks):
        set_list_length(buffers.symbols, 0)
        buffers.changes[0] = 0
        reset_history(buffers.history)
        end = min(_runs_end(section.rare, start, stop), _runs_end(section.flips, start, stop))
        end, literals = _put_phrases(section, sites, start, end, buffers)
        block = out.blocks[blocks]
        block.bases, block.literals = end - start, literals
        block.phrase_symbols = list_length(buffers.symbols)
        _put_all_runs(section, sites, start, end, buffers)
        block.run_symbols = list_length(buffers.symbols) - block.phrase_symbols
        count_symbols(buffers.symbols, histogram)

        symbols = _append(
            out.symbols, symbols, buffers.symbols[1 : list_length(buffers.symbols) + 1]
        )
        changes = _append(out.changes, changes, buffers.changes[1 : buffers.changes[0] + 1])
        out.literals[words] = 0
        words = _append(out.literals, words + 1, buffers.literals[: (literals >> 5) + 1])
        buffers.literals[: (literals >> 5) + 1] = 0
        start, blocks = end, blocks + 1
    return start, blocks, symbols, words, changes


@helper
def _append(array: np.ndarray, used: int, items: np.ndarray) -> int:
    """Copy `items` into `array` after its first `used` items, and return how many are used then."""
    into = array[used:]
    for index in range(len(items)):
        into[index] = items[index]
    return used + len(items)


@helper
def _put_all_runs(
    section: ParsedSection, sites: Sites, start: int, stop: int, buffers: _BlockBuffers
) -> None:
    """Put the rare runs and the flips of each node of the block that covers [start, stop)."""
    nodes, symbols = section.nodes, buffers.symbols
    node = last_at_most(nodes["start"], 0, len(nodes), start)
    while nodes[node].start < stop:
        first, last = max(start, nodes[node].start), min(stop, nodes[node + 1].start)
        if sites.shifts[node] == NOT_SITED:
            _put_runs(symbols, RARE_CONTEXTS, section.rare, first, last)
        else:
            sited = sited_node(nodes, node, sites, buffers.history)
            put_sited_runs(symbols, sited, section.rare, first, last)
        if nodes[node].case >= MIXED:
            _put_runs(symbols, FLIP_CONTEXTS, section.flips, first, last)
        node += 1


@helper
def _runs_end(runs: Table, start: int, stop: int) -> int:
    """Return where a block from `start` must end to hold at most _BLOCK_RUNS of these runs."""
    row = first_ending_after(runs, start) + _BLOCK_RUNS
    return min(stop, runs[row, START]) if row < len(runs) else stop


@helper
def _put_phrases(
    section: ParsedSection, sites: Sites, position: int, stop: int, buffers: _BlockBuffers
) -> tuple[int, int]:
    """Put phrases from `position` until `stop` is reached or the block is full.

    Returns the position at which the block ends, and its number of literal bases.
    """
    symbols, recent, copies, nodes = buffers.symbols, buffers.recent, section.copies, section.nodes
    node = last_at_most(nodes["start"], 0, len(nodes), position)
    piece = last_at_most(section.piece_ends, 0, len(section.piece_ends), position)
    copy_row = first_ending_after(copies, position)
    known = reset_diagonals(recent, nodes[node], position)
    before = AT_NODE if position == nodes[node].start else AT_BLOCK
    literals = 0
    # Counting phrases keeps a block of many tiny records within the reader's limit.
    phrases = 0
    while position < stop:
        max_symbols = _BLOCK_SYMBOLS - literals // 4 - phrases
        if list_length(symbols) >= max_symbols:
            break
        while section.piece_ends[piece] <= position:
            piece += 1
        while copy_row < len(copies) and copies[copy_row, STOP] <= position:
            copy_row += 1
        limit = min(stop, section.piece_ends[piece])
        operation, diagonal = LITERAL, BLANK
        end = min(limit, copies[copy_row, START]) if copy_row < len(copies) else limit
        if end <= position:
            end, diagonal = min(limit, copies[copy_row, STOP]), copies[copy_row, VALUE]
            operation = ZEROS if diagonal == BLANK else ANYWHERE

        if operation == ANYWHERE:
            # The copy stops where its source would leave the extent, or reach the copy itself.
            source = source_of(diagonal, position)
            extent = section.extents[first_ending_after(section.extents, source)]
            inside = source + 1 - extent[START] if diagonal & 1 else extent[STOP] - source
            end = min(end, position + min(inside, max_copy_length(diagonal, position)))
            stored = diagonal_through(position, source + extent[VALUE], diagonal & 1)
            operation, known = _put_source(section, node, buffers, known, before, position, stored)
            level = first_level(operation, recent[0].sparseness)
            copy = CopyToWrite(diagonal, position, end, limit, level)
            if sites.shifts[node] == NOT_SITED:
                end, full = _put_substitutions(section.bases, copy, max_symbols, buffers)
            else:
                sited = sited_node(nodes, node, sites, buffers.history)
                writer = ChangeWriter(symbols, sited, buffers.last_seen)
                end, full = put_changes(writer, section.bases, copy, recent[0], max_symbols)
        else:
            full = operation == LITERAL and end - position > 4 * (
                max_symbols - list_length(symbols)
            )
            if full:
                end = position + 4 * (max_symbols - list_length(symbols))
            put_symbol(symbols, OPERATION_CONTEXTS + before, operation)
            length = 0 if full or end == limit else end - position
            put_number(symbols, length_context(operation, before), length, MANTISSA)
            if operation == LITERAL:
                gather = diagonal_through(literals, position, 0)
                xor_copy(
                    buffers.literals, literals, literals + end - position, section.bases, gather
                )
                literals += end - position

        before = after_phrase(operation, end - position)
        position = end
        phrases += 1
        if full:
            break
        if position == section.piece_ends[piece] and position < stop:
            before = AT_PIECE
            if position == nodes[node + 1].start:
                while nodes[node + 1].start == position:
                    node += 1
                before, known = AT_NODE, reset_diagonals(recent, nodes[node], position)
    return position, literals


@helper
def _put_source(
    section: ParsedSection,
    node: int,
    buffers: _BlockBuffers,
    known: int,
    before: int,
    position: int,
    diagonal: int,
) -> tuple[int, int]:
    """Put a copy's operation and its diagonal, in the way that is likely to be cheapest.

    `diagonal` leads from `position` to the source's position in the archive. Returns the operation,
    without any AT_PIECE_EDGE, and the new number of recent diagonals, of which there were `known`.
    """
    recent, symbols = buffers.recent, buffers.symbols
    source = source_of(diagonal, position)
    operation, size, place = ANYWHERE, section.archive_stop, source
    context, top_bits = ANYWHERE_CONTEXT, ANYWHERE_TOP_BITS
    in_parent = source - section.nodes[node].parent_start
    if 0 <= in_parent < section.nodes[node].parent_length:
        operation, size, place = IN_PARENT, section.nodes[node].parent_length, in_parent
        context, top_bits = PARENT_CONTEXT, PARENT_TOP_BITS
    operation += diagonal & 1
    # Costs are estimates, in half bits.
    best_cost, best_rank, best_way, best_move = 2 * bit_length(size), -1, EXACT, 0
    piece = _piece_with_edge(section, node, operation, source)
    if piece >= 0:
        best_cost = min(best_cost, 6 + 2 * bit_length(piece))
    for rank in range(known):
        if (recent[rank].diagonal ^ diagonal) & 1:
            continue
        move = (diagonal - recent[rank].diagonal) >> 1
        move = -move if diagonal & 1 else move
        resumed = move + position - recent[rank].left_at
        way, cost = EXACT, 0
        if move:
            way = RESUME if abs(resumed) < abs(move) else NEAR
            move = resumed if way == RESUME else move
            cost = 8 + 2 * bit_length(abs(move))
        cost += 3 * bit_length(rank)
        if cost < best_cost:
            best_cost, best_rank, best_way, best_move = cost, rank, way, move
            operation = RECENT + 3 * rank + way

    at_edge = best_rank < 0 and piece >= 0
    stored_operation = operation + AT_PIECE_EDGE if at_edge else operation
    put_symbol(symbols, OPERATION_CONTEXTS + before, stored_operation)

    if at_edge:
        put_number(symbols, PIECE_CONTEXTS + int(operation >= ANYWHERE), piece, MANTISSA)
    elif best_rank < 0:
        put_symbol(symbols, context, place >> low_bits(size, top_bits))
        put_bits(symbols, place, low_bits(size, top_bits))
    elif best_way != EXACT:
        put_number(symbols, move_context(best_way, best_rank, before), zigzag(best_move), MANTISSA)
    return operation, use_diagonal(recent, known, best_rank, best_move, diagonal)


@helper
def _piece_with_edge(section: ParsedSection, node: int, operation: int, source: int) -> int:
    """Return the number of the piece at whose edge a jump's source lies, or else -1.

    For a jump into the parent, pieces are counted from the parent's start. Assemblies of one
    species break at the same repeats, so a contig often starts where another one does.
    """
    nodes, ends = section.nodes, section.piece_ends
    shift = section.archive_stop - nodes[-1].start
    piece = pieces_before(ends, source - shift)
    edge = ends[piece - 1] if piece else nodes[0].start
    if source - shift != (ends[piece] - 1 if operation & 1 else edge):
        return -1
    if operation >= ANYWHERE:
        return piece
    return piece - pieces_before(ends, nodes[node].parent_start - shift)


@helper
def _put_substitutions(
    bases: Packed, copy: CopyToWrite, max_symbols: int, buffers: _BlockBuffers
) -> tuple[int, bool]:
    """Put the substitutions and the end of a copy in a node that isn't sited.

    If the block reaches `max_symbols`, the copy and the block both end after that substitution.
    Returns the position at which the copy ended, and whether the block is full.
    """
    symbols, sparseness = buffers.symbols, buffers.recent[0].sparseness
    diagonal, start, end = copy.diagonal, copy.start, copy.stop
    level, phase = copy.level, FIRST_PHASE
    cursor = at = start
    while at < end:
        word = xor_with_source(bases, diagonal, at, end)
        changed = nonzero_bases(word)
        while changed:
            bit = trailing_zeros(changed)
            changed &= changed - 1
            event, gap = (word >> bit) & 3, at + (bit >> 1) - cursor
            put_symbol(symbols, event_context(level, phase, cursor == start), event)
            symbol, extra = split_number(gap // 3, GAP_MANTISSA)
            put_symbol(symbols, gap_context(level, phase, event), 3 * symbol + gap % 3)
            put_bits(symbols, gap // 3, extra)
            _note_change(buffers.changes, cursor + gap, event)
            sparseness = next_sparseness(sparseness, gap)
            level, phase = level_of(sparseness), next_phase(phase, gap % 3)
            cursor += gap + 1
            if list_length(symbols) >= max_symbols:
                put_symbol(symbols, event_context(level, phase, cursor == start), TO_LIMIT)
                return cursor, True
        at = skip_equal(bases, diagonal, at + 32, end)
    event = TO_LIMIT if end == copy.limit else COPY_END
    put_symbol(symbols, event_context(level, phase, cursor == start), event)
    if event == COPY_END:
        put_number(symbols, END_CONTEXTS + level, end - cursor, GAP_MANTISSA)
        _note_change(buffers.changes, end, 0)
    buffers.recent[0].left_at = end
    buffers.recent[0].sparseness = next_sparseness(sparseness, end - cursor)
    return end, False


@inline
def _note_change(changes: Ints, position: int, xor: int) -> None:
    """Append a substitution, or with an XOR of 0 the end of a copy, to the block's changes."""
    changes[0] += 1
    changes[changes[0]] = position << 2 | xor


@helper
def _put_runs(symbols: Ints32, contexts: int, runs: Table, start: int, stop: int) -> None:
    """Put the runs of [start, stop), which is a node's part of the block.

    `contexts` is RARE_CONTEXTS or FLIP_CONTEXTS.
    """
    row, cursor, count = first_ending_after(runs, start), start, 0
    while cursor < stop:
        if row == len(runs) or runs[row, START] >= stop:
            put_symbol(symbols, contexts + min(count, 2), NO_MORE_RUNS)
            return
        first, last = max(runs[row, START], start), min(runs[row, STOP], stop)
        event = FINAL_RUN if last == stop else INNER_RUN
        put_symbol(symbols, contexts + min(count, 2), event)
        if event == INNER_RUN:
            put_number(symbols, contexts + RUN_GAP + min(count, 1), first - cursor, RUN_MANTISSA)
        context = run_length_context(contexts, event, first == start)
        put_number(symbols, context, last - first - 1, RUN_MANTISSA)
        if contexts == RARE_CONTEXTS:
            put_symbol(symbols, contexts + RUN_LETTER, runs[row, VALUE])
        row, cursor, count = row + 1, last, count + 1
