"""Decodes a block into arrays in which a range of positions can be looked up.

No bases are resolved here: the result only says what each phrase copies and changes. The stored
bytes are untrusted, so every value is checked before it is used. block_format.py explains the
terms.

A decoded block is stored as one array of 64-bit words, so that a cache can hold it. It starts with
ARRAY_COUNT + 1 offsets, and array number `a` is `block[block[a] : block[a + 1]]`.
"""

from typing import NamedTuple

from hrlzfs._codec.block_format import (
    ANYWHERE,
    ANYWHERE_CONTEXT,
    ANYWHERE_TOP_BITS,
    AT_BLOCK,
    AT_NODE,
    AT_PIECE,
    AT_PIECE_EDGE,
    COPY_END,
    END_CONTEXTS,
    EXACT,
    FINAL_RUN,
    FIRST_PHASE,
    FLIP_CONTEXTS,
    FORMAT_1_CONTEXTS,
    GAP_MANTISSA,
    IN_PARENT,
    INHERITED,
    LITERAL,
    MALFORMED,
    MANTISSA,
    MAX_LITERALS,
    MAX_PHRASES,
    MAX_RUNS,
    MAX_SUBSTITUTIONS,
    MIXED,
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
    moved,
    next_phase,
    next_sparseness,
    pieces_before,
    reset_diagonals,
    run_length_context,
    use_diagonal,
)
from hrlzfs._codec.literals import take_literals
from hrlzfs._codec.rans import (
    RansDecoder,
    RansTables,
    decode_number_tail,
    decode_symbol,
    ended_cleanly,
    start_decoding,
    take_bits,
    take_number,
    take_symbol,
)
from hrlzfs._codec.site_reader import take_changes, take_sited_runs
from hrlzfs._codec.sites import (
    NOT_SITED,
    SiteHistory,
    Sites,
    new_site_history,
    reset_history,
    sited_node,
)
from hrlzfs._kernels.arrays import Ints, Packed, scratch, scratch_rows
from hrlzfs._kernels.bits import last_at_most, unsigned, unzigzag
from hrlzfs._kernels.kernel import helper, inline, view
from hrlzfs._kernels.packed import START, STOP, VALUE, diagonal_through, max_copy_length

# The first position of each phrase, and then the block's end.
PHRASE_STARTS = 0
# For each phrase, diagonal << 2 | kind. The diagonal of a literal phrase leads into LITERALS.
PHRASE_SOURCES = 1
# For each phrase, the index of its first substitution; and then the number of substitutions.
FIRST_SUBSTITUTIONS = 2
# For each substitution, position << 2 | the XOR of the base with its source.
SUBSTITUTIONS = 3
# The bases of all the literal phrases, packed.
LITERALS = 4
# Three words for each run: its start, its stop, and its letter (for a flip, 1).
RARE_RUNS = 5
CASE_FLIPS = 6
ARRAY_COUNT = 7
# The kinds of phrase. IS_COPY_WITH_CASE copies the case of the letters too.
IS_ZEROS = 0
IS_LITERAL = 1
IS_COPY = 2
IS_COPY_WITH_CASE = 3
MAX_DECODED_WORDS = 16 + 3 * MAX_PHRASES + MAX_SUBSTITUTIONS + MAX_LITERALS // 32 + 6 * MAX_RUNS


class SectionInfo(NamedTuple):
    """What decoding needs from a section's index, apart from the tables of the usual contexts."""

    nodes: NodeRows
    # The position after the last base of each piece.
    piece_ends: Ints
    sites: Sites
    # The codon tables, which are empty if the section has no gene tables.
    codons: RansTables


class DecodeBuffers(NamedTuple):
    """One thread's buffers for decoding. The first seven are the arrays of a decoded block."""

    starts: Ints
    sources: Ints
    first_substitutions: Ints
    substitutions: Ints
    literals: Packed
    rare: Ints
    flips: Ints
    # How many words of each of those arrays are filled.
    sizes: Ints
    recent: RecentDiagonals
    history: SiteHistory


def new_decode_buffers() -> DecodeBuffers:
    per_phrase = scratch_rows(3, MAX_PHRASES + 1)
    return DecodeBuffers(
        starts=per_phrase[0],
        sources=per_phrase[1],
        first_substitutions=per_phrase[2],
        substitutions=scratch(MAX_SUBSTITUTIONS),
        literals=scratch(MAX_LITERALS // 32 + 2),
        rare=scratch(3 * MAX_RUNS),
        flips=scratch(3 * MAX_RUNS),
        sizes=scratch(ARRAY_COUNT),
        recent=scratch(RECENT_DIAGONALS, RECENT_DIAGONAL),
        history=new_site_history(),
    )


@helper
def decode_block(
    decoder: RansDecoder, size: int, info: SectionInfo, start: int, stop: int, out: DecodeBuffers
) -> int:
    """Decode into `out` a block of `size` bytes, which covers positions [start, stop).

    Returns the number of words that `store_block` will write, or MALFORMED.
    """
    start_decoding(decoder)
    reset_history(out.history)
    nodes, sites = info.nodes, info.sites
    node = last_at_most(nodes["start"], 0, len(nodes), start)
    literals = _take_phrases(decoder, info, node, start, stop, out)
    if literals < 0 or not take_literals(decoder, info.codons, literals, out.literals):
        return MALFORMED
    out.sizes[LITERALS] = (literals >> 5) + 2

    rare = flips = 0
    while nodes[node].start < stop:
        first, last = max(start, nodes[node].start), min(stop, nodes[node + 1].start)
        if sites.shifts[node] == NOT_SITED:
            rare = _take_runs(decoder, RARE_CONTEXTS, out.rare, rare, first, last)
        else:
            sited = sited_node(nodes, node, sites, out.history)
            rare = take_sited_runs(decoder, sited, out.rare, rare, first, last)
        if nodes[node].case >= MIXED:
            flips = _take_runs(decoder, FLIP_CONTEXTS, out.flips, flips, first, last)
        if min(rare, flips) == MALFORMED:
            return MALFORMED
        node += 1
    out.sizes[RARE_RUNS], out.sizes[CASE_FLIPS] = rare, flips
    return ARRAY_COUNT + 1 + out.sizes.sum() if ended_cleanly(decoder, size) else MALFORMED


@helper
def store_block(decoded: DecodeBuffers, block: Ints) -> None:
    """Join the arrays that `decode_block` has filled into one decoded block."""
    block[0] = ARRAY_COUNT + 1
    for array, words in enumerate(decoded[:ARRAY_COUNT]):
        into = block[block[array] :]
        for index in range(decoded.sizes[array]):
            into[index] = words[index]
        block[array + 1] = block[array] + decoded.sizes[array]


@view
def block_array(block: Ints, array: int) -> Ints:
    """Return a view of one array of a decoded block, such as PHRASE_STARTS."""
    return block[block[array] : block[array + 1]]


@inline
def _is_format_1(decoder: RansDecoder) -> bool:
    return len(decoder.tables.starts) == FORMAT_1_CONTEXTS


@helper
def _take_phrases(
    decoder: RansDecoder, info: SectionInfo, node: int, position: int, stop: int, out: DecodeBuffers
) -> int:
    """Decode the phrases of [position, stop), the first of which is in `node`, into `out`.

    Returns the number of literal bases that they need, or MALFORMED.
    """
    nodes, piece_ends, sites = info.nodes, info.piece_ends, info.sites
    piece = last_at_most(piece_ends, 0, len(piece_ends), position)
    known = reset_diagonals(out.recent, nodes[node], position)
    before = AT_NODE if position == nodes[node].start else AT_BLOCK
    phrases = literals = 0
    out.sizes[SUBSTITUTIONS] = 0
    while position < stop:
        while piece_ends[piece] <= position:
            piece += 1
        limit = min(stop, piece_ends[piece])
        if phrases == MAX_PHRASES:
            return MALFORMED
        out.starts[phrases], out.first_substitutions[phrases] = position, out.sizes[SUBSTITUTIONS]
        operation = take_symbol(decoder, OPERATION_CONTEXTS + before)
        if operation <= ZEROS:
            length = take_number(decoder, length_context(operation, before), MANTISSA)
            end = position + length if length else limit
            out.sources[phrases] = IS_ZEROS
            if operation == LITERAL:
                out.sources[phrases] = diagonal_through(position, literals, 0) << 2 | IS_LITERAL
                literals += end - position
        else:
            if operation >= AT_PIECE_EDGE + IN_PARENT:
                operation -= AT_PIECE_EDGE
                known = _take_edge(decoder, info, node, out.recent, known, operation, position)
            elif operation >= RECENT:
                known = _take_recent(decoder, out.recent, known, operation, before, position)
            else:
                known = _take_jump(decoder, nodes, node, out.recent, known, operation, position)
            if known == MALFORMED:
                return MALFORMED
            diagonal = out.recent[0].diagonal
            level = first_level(operation, out.recent[0].sparseness)
            if sites.shifts[node] == NOT_SITED:
                end = _take_substitutions(decoder, level, position, limit, out)
            else:
                sited = sited_node(nodes, node, sites, out.history)
                free = out.substitutions[out.sizes[SUBSTITUTIONS] :]
                end, count = take_changes(
                    decoder, sited, out.recent[0], level, position, limit, free
                )
                out.sizes[SUBSTITUTIONS] += count
            # Sources lie wholly before their phrase, which rules out cycles.
            if end - position > max_copy_length(diagonal, position):
                return MALFORMED
            kind = IS_COPY_WITH_CASE if nodes[node].case == INHERITED else IS_COPY
            out.sources[phrases] = diagonal << 2 | kind
        if not position < end <= limit or literals > MAX_LITERALS:
            return MALFORMED

        before = after_phrase(operation, end - position)
        position = end
        phrases += 1
        if position == piece_ends[piece] and position < stop:
            before = AT_PIECE
            if position == nodes[node + 1].start:
                node = last_at_most(nodes["start"], node, len(nodes), position)
                before, known = AT_NODE, reset_diagonals(out.recent, nodes[node], position)
    out.starts[phrases], out.first_substitutions[phrases] = position, out.sizes[SUBSTITUTIONS]
    out.sizes[PHRASE_SOURCES] = phrases
    out.sizes[PHRASE_STARTS] = out.sizes[FIRST_SUBSTITUTIONS] = phrases + 1
    return literals


@inline
def _take_recent(
    decoder: RansDecoder,
    recent: RecentDiagonals,
    known: int,
    operation: int,
    before: int,
    position: int,
) -> int:
    """Decode a diagonal that is derived from one of the `known` recent ones, and put it first.

    Returns the new number of recent diagonals, or MALFORMED.
    """
    rank, way = divmod(operation - RECENT, 3)
    if rank >= known:
        return MALFORMED
    move = 0
    if way != EXACT:
        move = unzigzag(take_number(decoder, move_context(way, rank, before), MANTISSA))
    away = position - recent[rank].left_at if way == RESUME else 0
    return use_diagonal(recent, known, rank, move, moved(recent[rank].diagonal, move - away))


@helper
def _take_jump(
    decoder: RansDecoder,
    nodes: NodeRows,
    node: int,
    recent: RecentDiagonals,
    known: int,
    operation: int,
    position: int,
) -> int:
    """Decode the source of a jump, and put its diagonal first among the `known` recent ones.

    Returns the new number of recent diagonals, or MALFORMED.
    """
    first, context = 0, ANYWHERE_CONTEXT
    bits = low_bits(nodes[-1].start, ANYWHERE_TOP_BITS)
    if operation < ANYWHERE:
        if nodes[node].parent_length == 0:
            return MALFORMED
        first, context = nodes[node].parent_start, PARENT_CONTEXT
        bits = low_bits(nodes[node].parent_length, PARENT_TOP_BITS)
    top = take_symbol(decoder, context)
    source = first + (top << bits | take_bits(decoder, bits))
    return use_diagonal(recent, known, -1, 0, diagonal_through(position, source, operation & 1))


@helper
def _take_edge(
    decoder: RansDecoder,
    info: SectionInfo,
    node: int,
    recent: RecentDiagonals,
    known: int,
    operation: int,
    position: int,
) -> int:
    """Decode a jump to the edge of a piece, and put its diagonal first among the recent ones.

    `operation` has had AT_PIECE_EDGE taken off. Returns the new number of recent diagonals, or
    MALFORMED.
    """
    nodes, ends = info.nodes, info.piece_ends
    if operation >= RECENT or _is_format_1(decoder):
        return MALFORMED
    piece = take_number(decoder, PIECE_CONTEXTS + int(operation >= ANYWHERE), MANTISSA)
    if operation < ANYWHERE:
        piece += pieces_before(ends, nodes[node].parent_start)
    if piece >= len(ends) or (operation < ANYWHERE and nodes[node].parent_length == 0):
        return MALFORMED
    source = ends[piece] - 1
    if not operation & 1:
        source = ends[piece - 1] if piece else nodes[0].start
    return use_diagonal(recent, known, -1, 0, diagonal_through(position, source, operation & 1))


@helper
def _take_substitutions(
    decoder: RansDecoder, level: int, start: int, limit: int, out: DecodeBuffers
) -> int:
    """Decode the events of a copy from `start`, in a node that isn't sited, into `out`.

    Returns the position at which the copy ends, or MALFORMED. The caller checks it against `limit`.
    """
    sparseness, count = out.recent[0].sparseness, out.sizes[SUBSTITUTIONS]
    phase, cursor = FIRST_PHASE, start
    registers, is_format_1 = decoder.registers[0], _is_format_1(decoder)
    state, offset = registers.state, registers.offset
    while True:
        context = event_context(level, phase, cursor == start)
        event, state, offset = decode_symbol(decoder, context, state, offset)
        if not TO_LIMIT < event < COPY_END:
            break
        symbol, state, offset = decode_symbol(
            decoder, gap_context(level, phase, event), state, offset
        )
        # This is symbol // 3 for any byte, without the sign tests of a division.
        third = symbol * 171 >> 9
        codons, state, offset = decode_number_tail(decoder, third, GAP_MANTISSA, state, offset)
        rest = symbol - 3 * third
        gap = 3 * codons + rest
        phase = rest if is_format_1 else next_phase(phase, rest)
        cursor += gap + 1
        if cursor > limit or count == MAX_SUBSTITUTIONS:
            return MALFORMED
        out.substitutions[unsigned(count)] = (cursor - 1) << 2 | event
        count += 1
        sparseness = next_sparseness(sparseness, gap)
        level = level_of(sparseness)
    registers.state, registers.offset = state, offset
    end = limit if event == TO_LIMIT else MALFORMED
    if event == COPY_END:
        end = cursor + take_number(decoder, END_CONTEXTS + level, GAP_MANTISSA)
    out.sizes[SUBSTITUTIONS] = count
    out.recent[0].left_at = end
    out.recent[0].sparseness = next_sparseness(sparseness, end - cursor)
    return end


@helper
def _take_runs(
    decoder: RansDecoder, contexts: int, runs: Ints, used: int, start: int, stop: int
) -> int:
    """Decode the runs of [start, stop), which is a node's part of the block.

    `contexts` is RARE_CONTEXTS or FLIP_CONTEXTS. The runs are appended to `runs`, of which `used`
    words are filled. Returns the new number of filled words, or MALFORMED.
    """
    cursor, count = start, 0
    while cursor < stop:
        event = take_symbol(decoder, contexts + min(count, 2))
        if event == NO_MORE_RUNS:
            break
        first = cursor
        if event != FINAL_RUN:
            first += take_number(decoder, contexts + RUN_GAP + min(count, 1), RUN_MANTISSA)
        context = run_length_context(contexts, event, first == start)
        length = 1 + take_number(decoder, context, RUN_MANTISSA)
        if event == FINAL_RUN:
            first = stop - length
        if event > FINAL_RUN or first < cursor or first + length > stop or used == len(runs):
            return MALFORMED
        cursor, count = first + length, count + 1
        runs[used + START], runs[used + STOP], runs[used + VALUE] = first, cursor, 1
        if contexts == RARE_CONTEXTS:
            runs[used + VALUE] = take_symbol(decoder, contexts + RUN_LETTER)
        used += 3
    return used
