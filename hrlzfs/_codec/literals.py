"""Codes the literal bases of a block, as quads or, where they are genes, as codons.

A *quad* is four bases, coded as one symbol in the context of the two bases before them.

A section may have *gene tables*, which count how often each codon follows each other one. A gene
table gives two *codon tables*, one for each strand, with which a codon is coded in the context of
the codon before it. A block's literals are then cut into *segments*, each a whole number of *units*
of 12 bases. Each segment has a *mode*: either quads, or one codon table in one reading frame.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._codec.block_format import (
    CONTEXTS,
    MANTISSA,
    QUAD_CONTEXTS,
    SEGMENT_CONTEXTS,
    SEGMENT_LENGTH_CONTEXTS,
)
from hrlzfs._codec.rans import (
    SYMBOLS,
    RansDecoder,
    RansTables,
    decode_symbol,
    decode_symbol_with,
    list_length,
    put_bits,
    put_number,
    put_symbol,
    set_list_length,
    symbol_item,
    take_bits,
    take_number,
    take_symbol,
)
from hrlzfs._kernels.arrays import Bytes, Ints, Ints32, Packed
from hrlzfs._kernels.bits import unsigned, widen
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import word_at, xor_word

CODONS = 64
MAX_GENE_TABLES = 2
# The bases in a unit. Both quads and codons fill it exactly, and finer cuts would cost more to
# store than they save.
UNIT = 12
# A segment's table is QUADS, or the number of a codon table, counted from 1. Its mode is 3 * table
# + reading frame.
QUADS = 0

_CODES = np.arange(CODONS)
_REVERSE_COMPLEMENTS = (_CODES >> 4 | _CODES & 12 | (_CODES & 3) << 4) ^ 63


class Literals(NamedTuple):
    """The literal bases of some blocks, and the modes to code them in."""

    # Each block's bases have 32 or more zeros before and after them.
    bases: Packed
    # For each block, the position in `bases` of its first literal, and its number of literals.
    firsts: Ints
    counts: Ints
    # The mode of each unit. A block's units start at index first // UNIT. The array is empty if the
    # section has no gene tables.
    modes: Bytes


def reverse_complement_tables(pairs: np.ndarray) -> np.ndarray:
    """Return 64 by 64 tables of codon pairs as they are when read from the other strand."""
    return pairs[:, _REVERSE_COMPLEMENTS][:, :, _REVERSE_COMPLEMENTS].transpose(0, 2, 1)


def codon_weights(gene_weights: Bytes) -> Bytes:
    """Return the weights of the codon tables: for each table in turn, a row for each codon."""
    strands = np.stack([gene_weights, reverse_complement_tables(gene_weights)], axis=1)
    return np.ascontiguousarray(strands.reshape(-1, CODONS))


def with_codon_tables(weights: Bytes, gene_weights: Bytes) -> Bytes:
    """Append the rows of the codon tables to the weights of the other contexts.

    The writer needs one array, because its symbol lists number the codon tables' contexts from
    CONTEXTS on.
    """
    rows = codon_weights(gene_weights)
    result = np.zeros((len(weights) + len(rows), SYMBOLS), np.uint8)
    result[: len(weights)], result[len(weights) :, :CODONS] = weights, rows
    return result


@helper
def put_literals(symbols: Ints32, literals: Literals, block: int) -> None:
    """Append the literals of one block to a symbol list."""
    first, count = literals.firsts[block], literals.counts[block]
    if len(literals.modes) == 0:
        _put_segment(symbols, literals.bases, QUADS, first, first + count)
        return
    units = (count + UNIT - 1) // UNIT
    modes = literals.modes[first // UNIT : first // UNIT + units]
    cursor, unit, table = first, 0, QUADS
    while unit < units:
        mode, end = widen(modes[unit]), unit + 1
        while end < units and modes[end] == mode:
            end += 1
        context, table = SEGMENT_CONTEXTS + table, mode // 3
        # Up to three raw bases lead from the last symbol's end into step with the new mode.
        raw_bases = (first - cursor) % 4 if table == QUADS else (first + mode - cursor) % 3
        put_symbol(symbols, context, 4 * table + raw_bases)
        context = SEGMENT_LENGTH_CONTEXTS + int(table != QUADS)
        put_number(symbols, context, 0 if end == units else end - unit, MANTISSA)
        put_bits(symbols, word_at(literals.bases, cursor), 2 * raw_bases)
        stop = first + min(UNIT * end, count)
        cursor, unit = _put_segment(symbols, literals.bases, table, cursor + raw_bases, stop), end


@inline
def _put_segment(symbols: Ints32, bases: Packed, table: int, cursor: int, stop: int) -> int:
    """Put bases [cursor, stop). Returns where the last symbol ends, which may be after `stop`."""
    if table == QUADS:
        return _put_symbols(symbols, bases, QUAD_CONTEXTS, 4, cursor, stop)
    return _put_symbols(symbols, bases, CONTEXTS + CODONS * (table - 1), 3, cursor, stop)


@inline
def _put_symbols(
    symbols: Ints32, bases: Packed, contexts: int, symbol_bases: int, cursor: int, stop: int
) -> int:
    """Put bases [cursor, stop) as quads or as codons, and return where the last symbol ends.

    A symbol has `symbol_bases` bases, and the bases before it select its context, from the group
    that starts at `contexts`. The two are always six bases together.
    """
    count, before = list_length(symbols), 2 * (6 - symbol_bases)
    while cursor < stop:
        six = word_at(bases, cursor + symbol_bases - 6) & 0xFFF
        count, cursor = count + 1, cursor + symbol_bases
        symbols[unsigned(count)] = symbol_item(contexts + (six & (1 << before) - 1), six >> before)
    set_list_length(symbols, count)
    return cursor


@helper
def take_literals(decoder: RansDecoder, codons: RansTables, count: int, out: Packed) -> bool:
    """Decode `count` literal bases into the first count // 32 + 2 words of `out`.

    `codons` has the section's codon tables. Returns False if the block is malformed.
    """
    out[: (count >> 5) + 2] = 0
    registers, codon_tables = decoder.registers[0], len(codons.starts) // CODONS
    # `last_codon` holds the three bases before the cursor, whatever their reading frame.
    cursor = end = last_codon = 0
    table = QUADS
    while end < count:
        units = 0
        if codon_tables:
            table, raw_bases = divmod(take_symbol(decoder, SEGMENT_CONTEXTS + table), 4)
            units = take_number(decoder, SEGMENT_LENGTH_CONTEXTS + int(table != QUADS), MANTISSA)
            if table > codon_tables or units > (count - end - 1) // UNIT:
                return False
            raw_value = take_bits(decoder, 2 * raw_bases)
            xor_word(out, cursor, raw_value)
            cursor, last_codon = cursor + raw_bases, (last_codon | raw_value << 6) >> 2 * raw_bases
        end = end + UNIT * units if units else count
        state, offset = registers.state, registers.offset
        if table == QUADS:
            while cursor < end:
                quad, state, offset = decode_symbol(
                    decoder, QUAD_CONTEXTS + (last_codon >> 2), state, offset
                )
                xor_word(out, cursor, quad)
                cursor, last_codon = cursor + 4, quad >> 2
        else:
            while cursor < end:
                context = CODONS * (table - 1) + last_codon
                last_codon, state, offset = decode_symbol_with(
                    decoder.data, codons, CODONS, context, state, offset
                )
                xor_word(out, cursor, last_codon)
                cursor += 3
        registers.state, registers.offset = state, offset
    return True
