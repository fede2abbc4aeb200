"""A static rANS entropy coder with many contexts.

Each context has a table, which shares TOTAL slots among its symbols in proportion to how often they
occur. All the blocks of a section use one set of tables.

A table is stored as one byte for each symbol, its *weight*. The symbol's share of the slots is
proportional to the square of its weight. That spends precision where counts are large, and makes
rarely used contexts almost free to store.

rANS encodes backwards, and the tables aren't known until all symbols have been counted. So a writer
first appends to a *symbol list* with the `put_...` functions, and encodes the list later. A symbol
list is an int32 array whose first item is the number of items after it. Each of those is either
`context << 8 | symbol`, or up to 16 raw bits as `~(count << 16 | bits)`.

The `take_...` functions decode, and keep the decoder's state in its registers. The `decode_...`
functions do the same for a tight loop that holds the state in local variables: they take `state`
and `offset`, and return the value followed by the new `state` and `offset`.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hrlzfs._kernels.arrays import Bytes, Ints, Ints32, Rows, Table, row_type
from hrlzfs._kernels.bits import bit_length, load_word, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel

# The size of a context's alphabet, unless its table says otherwise.
SYMBOLS = 256
PRECISION = 12
TOTAL = 1 << PRECISION
# The state is kept at or above this. A block's encoding starts, and its decoding ends, exactly
# here.
LOWEST_STATE = 1 << 16
MAX_BLOCK_BYTES = (1 << 16) - 1
# A histogram has a row for each context and a column for each symbol. This further column counts
# the raw bits that follow the context's symbols.
RAW_BITS = SYMBOLS

# The decoder looks up a group of slots, and searches on from the symbol of its first slot. More
# groups would shorten that search, but crowd the processor's cache.
_GROUPS_PER_SYMBOL = 4
# A weight is the square root of a count, divided by at least _SMALLEST_DIVISOR, and by as much more
# as keeps the table's weights within _LARGEST_WEIGHT.
_LARGEST_WEIGHT = 96
_SMALLEST_DIVISOR = 2.0

SlotStarts = Annotated[NDArray[np.uint16], 2]


class RansTables(NamedTuple):
    """The tables of all contexts, ready for coding. Each array has a row for each context."""

    # The first slot of each symbol, and then TOTAL.
    starts: SlotStarts
    # For each group of slots, the symbol that has the group's first slot.
    first_symbols: Annotated[Bytes, 2]


def new_histogram(contexts: int) -> Ints:
    return np.zeros((contexts, RAW_BITS + 1), np.int64)


def weights_of(histogram: Table, alphabet_size: int = SYMBOLS) -> Bytes:
    """Return each context's weights. Every symbol that occurs gets a weight of 1 or more."""
    counts = histogram[:, :alphabet_size]
    used, result = counts.any(axis=1), np.zeros(counts.shape, np.uint8)
    weights = np.sqrt(counts[used])
    divisor = np.maximum(_SMALLEST_DIVISOR, weights.max(axis=1, keepdims=True) / _LARGEST_WEIGHT)
    result[used] = np.maximum(np.rint(weights / divisor), weights > 0)
    return result


def tables_from(weights: Bytes) -> RansTables:
    """Build the tables from a row of weights for each context.

    The length of a row must be a power of two, and at most SYMBOLS.
    """
    contexts, alphabet_size = weights.shape
    starts = np.empty((contexts, alphabet_size + 1), np.uint16)
    tables = RansTables(starts, np.empty((contexts, _GROUPS_PER_SYMBOL * alphabet_size), np.uint8))
    _fill_tables(weights, tables)
    return tables


def coded_bits(histogram: Table, tables: RansTables) -> NDArray[np.float64]:
    """Return, for each context, the bits that its symbols and their raw bits take when coded."""
    contexts, symbols = np.nonzero(histogram[:, :SYMBOLS])
    slots = tables.starts[contexts, symbols + 1] - tables.starts[contexts, symbols]
    bits = histogram[contexts, symbols] * (PRECISION - np.log2(slots, dtype=np.float64))
    totals = np.bincount(contexts, bits, len(histogram)) + histogram[:, RAW_BITS]
    return totals.astype(np.float64)


def stored_bits(histogram: Ints, weights: Bytes, *stored: Bytes) -> float:
    """Estimate the bits of the symbols coded with `weights`, plus those of `stored` weights."""
    tables = sum(np.log2(2.0 + 4.0 * part[part > 0]).sum() for part in stored)
    return float(coded_bits(histogram, tables_from(weights)).sum() + tables)


@inline
def _group_bits(alphabet_size: int) -> int:
    """Return log2 of the number of slots in a group."""
    return PRECISION - bit_length(_GROUPS_PER_SYMBOL * alphabet_size - 1)


@kernel
def _fill_tables(weights: Annotated[Bytes, 2], tables: RansTables) -> None:
    """Share out each context's slots by its weights. With no weights, symbol 0 gets them all."""
    shift = _group_bits(weights.shape[1])
    for context in range(len(weights)):
        row = weights[context]
        starts = tables.starts[context]
        first_symbols = tables.first_symbols[context]
        total = present = 0
        for symbol in range(len(row)):
            total += widen(row[symbol]) * widen(row[symbol])
            present += row[symbol] > 0
        # Each symbol that occurs gets a slot, and the squared weights share out the rest.
        starts[0] = running = last_seen = group = 0
        start = 0 if total else TOTAL
        for symbol in range(len(row)):
            if row[symbol]:
                running += widen(row[symbol]) * widen(row[symbol])
                last_seen += 1
                start = last_seen + running * (TOTAL - present) // total
            starts[symbol + 1] = start
            stop = (start + (1 << shift) - 1) >> shift
            if stop > group:
                first_symbols[group:stop] = symbol
                group = stop


@inline
def split_number(value: int, mantissa: int) -> tuple[int, int]:
    """Return the symbol of a number, and how many of its low bits must follow as raw bits.

    The symbol tells the number's bit length and its top `mantissa` + 1 bits.
    """
    extra = max(0, bit_length(value) - mantissa - 1)
    return (extra << mantissa) + (value >> extra), extra


@inline
def list_length(symbols: Ints32) -> int:
    """Return the number of items in a symbol list."""
    return widen(symbols[0])


@inline
def set_list_length(symbols: Ints32, length: int) -> None:
    """Set the number of items in a symbol list, after filling it in bulk or to empty it."""
    symbols[0] = length


@inline
def symbol_item(context: int, symbol: int) -> int:
    """Return the item that stands for a symbol in a symbol list."""
    return context << 8 | symbol


@inline
def put_symbol(symbols: Ints32, context: int, symbol: int) -> None:
    symbols[0] += 1
    symbols[unsigned(widen(symbols[0]))] = symbol_item(context, symbol)


@helper
def put_bits(symbols: Ints32, value: int, count: int) -> None:
    """Append the low `count` bits of `value` to a symbol list as raw bits, lowest first."""
    while count > 0:
        taken = min(count, 16)
        symbols[0] += 1
        symbols[symbols[0]] = ~(taken << 16 | value & ((1 << taken) - 1))
        value >>= taken
        count -= taken


@helper
def put_number(symbols: Ints32, context: int, value: int, mantissa: int) -> None:
    """Append a non-negative number to a symbol list, as a symbol and then raw bits."""
    symbol, extra = split_number(value, mantissa)
    put_symbol(symbols, context, symbol)
    put_bits(symbols, value, extra)


@helper
def count_symbols(symbols: Ints32, histogram: Table) -> None:
    """Add the symbols and the raw bits of a symbol list to a histogram."""
    context = 0
    for item in symbols[1 : list_length(symbols) + 1]:
        if item >= 0:
            context = item >> 8
            histogram[unsigned(context), item & 255] += 1
        else:
            histogram[context, RAW_BITS] += ~item >> 16


@helper
def encode_symbols(symbols: Ints32, starts: SlotStarts, out: Bytes) -> int:
    """Encode a symbol list as a block at the start of `out`, and return its size in bytes.

    `out` must have MAX_BLOCK_BYTES bytes or more, since the block is built backwards from there.
    """
    state, offset = LOWEST_STATE, MAX_BLOCK_BYTES
    for index in range(list_length(symbols), 0, -1):
        item = symbols[unsigned(index)]
        # Symbols and raw bits alternate unpredictably, so this selects and never branches.
        symbol, raw = max(item, 0), item < 0
        row = starts[unsigned(symbol >> 8)]
        low, high = widen(row[symbol & 255]), widen(row[(symbol & 255) + 1])
        start, size = ~item & 0xFFFF if raw else low, 1 if raw else high - low
        bits = ~item >> 16 if raw else PRECISION
        full = state >= size << (32 - bits)
        out[unsigned(offset - 2)], out[unsigned(offset - 1)] = state & 255, (state >> 8) & 255
        offset, state = offset - 2 * full, state >> 16 * full
        quotient = widen(np.uint32(state) // np.uint32(size))
        state = (quotient << bits) + state - quotient * size + start
    for index in range(4):
        out[index] = (state >> (8 * index)) & 255
    for index in range(MAX_BLOCK_BYTES - offset):
        out[4 + index] = out[offset + index]
    return 4 + MAX_BLOCK_BYTES - offset


# The decoder's rANS state, and the number of the block's bytes that it has read.
_REGISTERS = row_type("state", "offset")
Registers = Annotated[Rows, _REGISTERS]


def new_registers() -> Registers:
    return np.zeros(1, _REGISTERS)


class RansDecoder(NamedTuple):
    """A block that is being decoded."""

    # The block, at the start of a buffer of MAX_BLOCK_BYTES + 9 bytes. Reads wrap around inside
    # that buffer, so a malformed block can't lead outside it.
    data: Bytes
    tables: RansTables
    registers: Registers


@inline
def start_decoding(decoder: RansDecoder) -> None:
    """Load the decoder's state from the first four bytes of its block."""
    registers = decoder.registers[0]
    registers.state, registers.offset = load_word(decoder.data, 0) & 0xFFFFFFFF, 4


@inline
def ended_cleanly(decoder: RansDecoder, size: int) -> bool:
    """Return whether the decoder has read exactly `size` bytes and ended in the right state."""
    return decoder.registers[0].state == LOWEST_STATE and decoder.registers[0].offset == size


@inline
def _refilled(data: Bytes, state: int, offset: int) -> tuple[int, int]:
    """Return the state and the offset, after shifting in 16 more bits if the state is too low."""
    refilled = state << 16 | load_word(data, offset & MAX_BLOCK_BYTES) & 0xFFFF
    low = state < LOWEST_STATE
    return refilled if low else state, offset + 2 * low


@inline
def decode_symbol(
    decoder: RansDecoder, context: int, state: int, offset: int
) -> tuple[int, int, int]:
    """Decode a symbol in a context. Returns it, the new state and the new offset."""
    return decode_symbol_with(decoder.data, decoder.tables, SYMBOLS, context, state, offset)


@inline
def decode_symbol_with(
    data: Bytes, tables: RansTables, alphabet_size: int, context: int, state: int, offset: int
) -> tuple[int, int, int]:
    """Decode a symbol from `data`, using tables that have `alphabet_size` symbols a context.

    Returns the symbol, the new state and the new offset.
    """
    starts, slot = tables.starts[unsigned(context)], state & (TOTAL - 1)
    symbol = widen(
        tables.first_symbols[unsigned(context), unsigned(slot >> _group_bits(alphabet_size))]
    )
    while starts[unsigned(symbol + 1)] <= slot:
        symbol += 1
    start = widen(starts[unsigned(symbol)])
    size = widen(starts[unsigned(symbol + 1)]) - start
    state, offset = _refilled(data, size * (state >> PRECISION) + slot - start, offset)
    return symbol, state, offset


@inline
def take_symbol(decoder: RansDecoder, context: int) -> int:
    registers = decoder.registers[0]
    symbol, registers.state, registers.offset = decode_symbol(
        decoder, context, registers.state, registers.offset
    )
    return symbol


@inline
def _decode_bits(decoder: RansDecoder, count: int, state: int, offset: int) -> tuple[int, int, int]:
    """Decode `count` raw bits. Returns their value, the new state and the new offset."""
    value = done = 0
    while True:
        taken = min(count - done, 16)
        value |= (state & ((1 << taken) - 1)) << done
        state, offset = _refilled(decoder.data, state >> taken, offset)
        done += taken
        if done >= count:
            return value, state, offset


@inline
def take_bits(decoder: RansDecoder, count: int) -> int:
    registers = decoder.registers[0]
    value, registers.state, registers.offset = _decode_bits(
        decoder, count, registers.state, registers.offset
    )
    return value


@inline
def decode_number_tail(
    decoder: RansDecoder, symbol: int, mantissa: int, state: int, offset: int
) -> tuple[int, int, int]:
    """Decode the raw bits that follow a number's symbol.

    Returns the whole number, the new state and the new offset. The number is below 2**57 whatever
    the symbol, so that callers can check it without overflow.
    """
    extra = max(0, (symbol >> mantissa) - 1)
    top = symbol - (extra << mantissa)
    extra = min(extra, 52)
    low, state, offset = _decode_bits(decoder, extra, state, offset)
    return top << extra | low, state, offset


@inline
def take_number_tail(decoder: RansDecoder, symbol: int, mantissa: int) -> int:
    """Read the raw bits that follow a number's symbol, and return the whole number."""
    registers = decoder.registers[0]
    value, registers.state, registers.offset = decode_number_tail(
        decoder, symbol, mantissa, registers.state, registers.offset
    )
    return value


@helper
def take_number(decoder: RansDecoder, context: int, mantissa: int) -> int:
    """Read a number that `put_number` wrote with the same context and mantissa."""
    return take_number_tail(decoder, take_symbol(decoder, context), mantissa)
