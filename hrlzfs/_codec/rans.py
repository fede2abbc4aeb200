"""A static rANS coder with many contexts. All blocks of a section share one set of tables.

A table is stored as a byte per symbol, the square root of its weight: that spends precision
where counts are large, and leaves rarely used contexts almost free.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hrlzfs._kernels.arrays import Bytes, Ints, Ints32, Table
from hrlzfs._kernels.bits import bit_length, load_word, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel

SYMBOLS = 256
PRECISION = 12
TOTAL = 1 << PRECISION
LOWEST_STATE = 1 << 16
MAX_BLOCK_BYTES = (1 << 16) - 1
# A column of the histogram after the symbols': raw bits that follow this context's symbols.
RAW_BITS = SYMBOLS

# More would spare the search from a group's first symbol, but crowd the processor's cache.
_GROUPS_PER_SYMBOL = 4
_LARGEST_ROOT = 96
_ROOT_STEP = 2.0

Frequencies = Annotated[NDArray[np.uint16], 2]


class RansTables(NamedTuple):
    # Per context, where each symbol's slots start, and TOTAL.
    starts: Frequencies
    # Per context and group of slots, the symbol of its first slot.
    symbols: Annotated[Bytes, 2]


def new_histogram(contexts: int) -> Ints:
    return np.zeros((contexts, RAW_BITS + 1), np.int64)


def roots_of(histogram: Table, symbols: int = SYMBOLS) -> Bytes:
    counts = histogram[:, :symbols]
    used, result = counts.any(axis=1), np.zeros(counts.shape, np.uint8)
    weights = np.sqrt(counts[used])
    step = np.maximum(_ROOT_STEP, weights.max(axis=1, keepdims=True) / _LARGEST_ROOT)
    result[used] = np.maximum(np.rint(weights / step), weights > 0)
    return result


def tables_from(weights: Bytes) -> RansTables:
    """A table may have SYMBOLS roots or fewer, but a power of two."""
    contexts, symbols = weights.shape
    starts = np.empty((contexts, symbols + 1), np.uint16)
    tables = RansTables(starts, np.empty((contexts, _GROUPS_PER_SYMBOL * symbols), np.uint8))
    _fill_tables(weights, tables)
    return tables


def coded_bits(histogram: Table, tables: RansTables) -> NDArray[np.float64]:
    """What each context's symbols and raw bits take."""
    contexts, symbols = np.nonzero(histogram[:, :SYMBOLS])
    slots = tables.starts[contexts, symbols + 1] - tables.starts[contexts, symbols]
    bits = histogram[contexts, symbols] * (PRECISION - np.log2(slots, dtype=np.float64))
    totals = np.bincount(contexts, bits, len(histogram)) + histogram[:, RAW_BITS]
    return totals.astype(np.float64)


def stored_bits(histogram: Ints, weights: Bytes, *stored: Bytes) -> float:
    """What the symbols take when coded with `roots`, plus about what the `stored` roots take."""
    tables = sum(np.log2(2.0 + 4.0 * part[part > 0]).sum() for part in stored)
    return float(coded_bits(histogram, tables_from(weights)).sum() + tables)


@inline
def _group_bits(symbols: int) -> int:
    return PRECISION - bit_length(_GROUPS_PER_SYMBOL * symbols - 1)


@kernel
def _fill_tables(weights: Annotated[Bytes, 2], tables: RansTables) -> None:
    shift = _group_bits(weights.shape[1])
    for context in range(len(weights)):
        own, starts, symbols = weights[context], tables.starts[context], tables.symbols[context]
        weight = present = 0
        for symbol in range(len(own)):
            weight += widen(own[symbol]) * widen(own[symbol])
            present += own[symbol] > 0
        # Each symbol that occurs gets a slot, and the running weight shares out the rest.
        starts[0] = running = seen = group = 0
        start = 0 if weight else TOTAL
        for symbol in range(len(own)):
            if own[symbol]:
                running += widen(own[symbol]) * widen(own[symbol])
                seen += 1
                start = seen + running * (TOTAL - present) // weight
            starts[symbol + 1] = start
            stop = (start + (1 << shift) - 1) >> shift
            if stop > group:
                symbols[group:stop] = symbol
                group = stop


@inline
def bucket(value: int, mantissa: int) -> tuple[int, int]:
    """A number's symbol, which keeps its top mantissa + 1 bits, and how many bits that leaves."""
    extra = max(0, bit_length(value) - mantissa - 1)
    return (extra << mantissa) + (value >> extra), extra


# A list of tokens holds its length in its first item. A symbol is context << 8 | symbol, and up
# to 16 raw bits are ~(count << 16 | bits).


@inline
def symbol_token(context: int, symbol: int) -> int:
    return context << 8 | symbol


@inline
def put_symbol(tokens: Ints32, context: int, symbol: int) -> None:
    tokens[0] += 1
    tokens[unsigned(widen(tokens[0]))] = symbol_token(context, symbol)


@helper
def put_bits(tokens: Ints32, value: int, count: int) -> None:
    """The low `count` bits of the value, lowest first."""
    while count > 0:
        step = min(count, 16)
        tokens[0] += 1
        tokens[tokens[0]] = ~(step << 16 | value & ((1 << step) - 1))
        value >>= step
        count -= step


@helper
def put_number(tokens: Ints32, context: int, value: int, mantissa: int) -> None:
    symbol, extra = bucket(value, mantissa)
    put_symbol(tokens, context, symbol)
    put_bits(tokens, value, extra)


@helper
def count_tokens(tokens: Ints32, histogram: Table) -> None:
    context = 0
    for token in tokens[1 : tokens[0] + 1]:
        if token >= 0:
            context = token >> 8
            histogram[unsigned(context), token & 255] += 1
        else:
            histogram[context, RAW_BITS] += ~token >> 16


@helper
def encode_tokens(tokens: Ints32, starts: Frequencies, out: Bytes) -> int:
    """Write a block at the start of `out`, which has room for any. Returns its size."""
    state, at = LOWEST_STATE, MAX_BLOCK_BYTES
    for index in range(tokens[0], 0, -1):
        token = tokens[unsigned(index)]
        # Tokens come in no order that a processor could predict, so this selects and never jumps.
        symbol, raw = max(token, 0), token < 0
        row = starts[unsigned(symbol >> 8)]
        low, high = widen(row[symbol & 255]), widen(row[(symbol & 255) + 1])
        start, size = ~token & 0xFFFF if raw else low, 1 if raw else high - low
        bits = ~token >> 16 if raw else PRECISION
        full = state >= size << (32 - bits)
        out[unsigned(at - 2)], out[unsigned(at - 1)] = state & 255, (state >> 8) & 255
        at, state = at - 2 * full, state >> 16 * full
        quotient = widen(np.uint32(state) // np.uint32(size))
        state = (quotient << bits) + state - quotient * size + start
    for index in range(4):
        out[index] = (state >> (8 * index)) & 255
    for index in range(MAX_BLOCK_BYTES - at):
        out[4 + index] = out[at + index]
    return 4 + MAX_BLOCK_BYTES - at


class RansDecoder(NamedTuple):
    # A block, in a buffer of MAX_BLOCK_BYTES + 9: a cursor that runs off wraps inside it.
    data: Bytes
    tables: RansTables
    # The coder's state, and the bytes read.
    registers: Ints


@inline
def start_decoding(decoder: RansDecoder) -> None:
    decoder.registers[0], decoder.registers[1] = load_word(decoder.data, 0) & 0xFFFFFFFF, 4


@inline
def decoded_whole(decoder: RansDecoder, size: int) -> bool:
    return decoder.registers[0] == LOWEST_STATE and decoder.registers[1] == size


@inline
def _refilled(data: Bytes, state: int, at: int) -> tuple[int, int]:
    refilled = state << 16 | load_word(data, at & MAX_BLOCK_BYTES) & 0xFFFF
    low = state < LOWEST_STATE
    return refilled if low else state, at + 2 * low


@inline
def step_symbol(decoder: RansDecoder, context: int, state: int, at: int) -> tuple[int, int, int]:
    """For a tight loop that keeps the registers itself. Returns the symbol and their new values."""
    return step_among(decoder.data, decoder.tables, SYMBOLS, context, state, at)


@inline
def step_among(
    data: Bytes, tables: RansTables, symbols: int, context: int, state: int, at: int
) -> tuple[int, int, int]:
    """`step_symbol` with other tables, which have this many symbols."""
    starts, slot = tables.starts[unsigned(context)], state & (TOTAL - 1)
    symbol = widen(tables.symbols[unsigned(context), unsigned(slot >> _group_bits(symbols))])
    while starts[unsigned(symbol + 1)] <= slot:
        symbol += 1
    start = widen(starts[unsigned(symbol)])
    size = widen(starts[unsigned(symbol + 1)]) - start
    state, at = _refilled(data, size * (state >> PRECISION) + slot - start, at)
    return symbol, state, at


@inline
def take_symbol(decoder: RansDecoder, context: int) -> int:
    registers = decoder.registers
    symbol, registers[0], registers[1] = step_symbol(decoder, context, registers[0], registers[1])
    return symbol


@inline
def _step_bits(decoder: RansDecoder, count: int, state: int, at: int) -> tuple[int, int, int]:
    value = done = 0
    while True:
        step = min(count - done, 16)
        value |= (state & ((1 << step) - 1)) << done
        state, at = _refilled(decoder.data, state >> step, at)
        done += step
        if done >= count:
            return value, state, at


@inline
def take_bits(decoder: RansDecoder, count: int) -> int:
    registers = decoder.registers
    value, registers[0], registers[1] = _step_bits(decoder, count, registers[0], registers[1])
    return value


@inline
def step_unbucket(
    decoder: RansDecoder, symbol: int, mantissa: int, state: int, at: int
) -> tuple[int, int, int]:
    """Below 2**57 whatever the symbol, so that callers can check it without overflow."""
    extra = max(0, (symbol >> mantissa) - 1)
    top = symbol - (extra << mantissa)
    extra = min(extra, 52)
    low, state, at = _step_bits(decoder, extra, state, at)
    return top << extra | low, state, at


@inline
def unbucket(decoder: RansDecoder, symbol: int, mantissa: int) -> int:
    registers = decoder.registers
    value, registers[0], registers[1] = step_unbucket(
        decoder, symbol, mantissa, registers[0], registers[1]
    )
    return value


@helper
def take_number(decoder: RansDecoder, context: int, mantissa: int) -> int:
    return unbucket(decoder, take_symbol(decoder, context), mantissa)
