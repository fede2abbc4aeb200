"""The queries on both strands, and hash tables of their seeds.

Alleles share most of their seeds, and the flanks of those too. Such identical seeds are *twins*. A
table lists only the first of them, so a database of alleles is scanned for as quickly as one allele
of each gene.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._fasta.regions import other_strand
from hrlzfs._kernels.arrays import Bytes, Ints, Ints32, Packed, Rows, Table, offsets, row_type
from hrlzfs._kernels.bits import scramble, shift_right, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._kernels.packed import reverse_complement, word_at
from hrlzfs._kernels.vectors import ALL_BYTES, bytes_among, pack_vector
from hrlzfs._search.queries import Query
from hrlzfs._search.rules import LONGEST_SEED_HIT, MOST_DIFFERENCES, Criteria, seed_rule

# The padding before the first letter and after the last, so that kernels can look around any.
MARGIN = 64
MOST_QUERY_BASES = 1 << 29
# A strand's row. `slack` is how many differences a hit may have, and `rule` indexes `needs`. Seeds
# start every `stride` bases in [first, last].
STRAND = row_type("start", "stop", "slack", "rule", "first", "last", "stride")
_ACGT = int.from_bytes(b"ACGT", "little")
_A, _C, _G, _T = b"ACGT"
_BITS_PER_SEED = 256
_NEVER = 99
# Ends a list of seeds. No seed has this position, since the text starts with a margin.
LAST = 1


class QueryStrands(NamedTuple):
    """All queries in one text. Strand 2q is query q, and 2q + 1 its reverse complement.

    Each strand starts at a multiple of 32 bases, so that a word of `text` belongs to one strand.
    """

    letters: Bytes
    text: Packed
    rows: Annotated[Rows, STRAND]
    # For each word of the text: its strand, and the range of the text that a hit through it or
    # through a twin may cover.
    owners: Ints32
    extents: Table
    # By rule and number of differences: how many bases a seed hit must span.
    needs: Table
    # By the position of a seed in a table: the next seed in its slot, or LAST. It is 0 at any other
    # position.
    others: Ints32
    # By the position of any seed: its next twin, or 0.
    twins: Ints32


class SeedTable(NamedTuple):
    """A hash table of the seeds that have one length and strictness."""

    length: int
    is_strict: int
    # Both are indexed by a seed's first bases: a bit filter, and the position of the first seed in
    # each slot, or 0.
    present: Ints
    slots: Ints32


def index_queries(
    queries: Sequence[Query], criteria: Criteria
) -> tuple[QueryStrands, list[SeedTable]]:
    """Lay out the queries' strands, and build a table for each length and strictness of seed."""
    texts = [text for query in queries for text in (query.letters, other_strand(query.letters))]
    lengths = np.array(list(map(len, texts)), np.int64)
    unambiguous = np.array([query.longest_unambiguous() for query in queries], np.int64)
    total = int(lengths.sum()) // 2
    own_rules = [
        seed_rule(criteria, len(query.letters), stop - start, total)
        for query, (start, stop) in zip(queries, unambiguous.tolist(), strict=True)
    ]
    rules = {rule: number for number, rule in enumerate(dict.fromkeys(own_rules))}
    words = lengths // 32 + 1
    rows = np.zeros(len(texts), STRAND)
    rows["start"] = rows["first"] = offsets(32 * words, MARGIN)[:-1]
    rows["stop"] = rows["start"] + lengths
    rows["slack"] = list(map(criteria.most_differences, lengths.tolist()))
    rows["rule"] = np.repeat([rules[rule] for rule in own_rules], 2)
    kinds = np.repeat([2 * rule.seed + rule.is_strict for rule in own_rules], 2)
    # The other strand's seeds must be the mirror images, since a copy may reverse a seed hit.
    strides = np.array([rule.stride for rule in own_rules])
    room, skipped = lengths[::2] - kinds[::2] // 2, unambiguous[:, 0] * (strides == 0)
    spread = room // np.maximum(strides, 1) * strides
    rows["first"] += np.stack([skipped, room - skipped - spread], axis=1).ravel()
    rows["last"] = rows["first"] + np.repeat(spread, 2)
    rows["stride"] = np.repeat(np.maximum(strides, 1), 2)

    letters, text = packed_letters(b"".join(one.ljust(len(one) // 32 * 32 + 32) for one in texts))
    owners = np.pad(np.repeat(np.arange(len(texts), dtype=np.int32), words), MARGIN // 32)
    extents = np.stack([rows["start"] - rows["slack"], rows["stop"] + rows["slack"]], axis=1)
    needs = np.array([(*rule.needs, *[_NEVER] * MOST_DIFFERENCES)[:5] for rule in rules], np.int64)
    others, twins = np.zeros((2, len(letters)), np.int32)
    strands = QueryStrands(letters, text, rows, owners, extents[owners], needs, others, twins)
    return strands, [
        _build_table(strands, np.flatnonzero(kinds == kind), *divmod(kind, 2))
        for kind in sorted(set(kinds.tolist()))
    ]


def packed_letters(letters: bytes) -> tuple[Bytes, Packed]:
    """Pad letters with MARGIN on each side, and return them as bytes and as packed bases.

    Letters other than A, C, G and T become pseudo-random bases, which seldom match a seed.
    """
    padded = np.frombuffer(bytes(MARGIN) + letters + bytes(MARGIN + -len(letters) % 32), np.uint8)
    text = np.empty(len(padded) // 32, np.int64)
    _pack(padded, text)
    return padded, text


@kernel
def _pack(letters: Bytes, text: Packed) -> None:
    for index in range(len(text)):
        word = pack_vector(letters, 32 * index)
        unambiguous = bytes_among(letters, 32 * index, _ACGT)
        if unambiguous != ALL_BYTES:
            noise = scramble(index + 1)
            for base in range(32):
                word ^= noise & (0 if unambiguous >> base & 1 else 3) << 2 * base
        text[index] = word


def _build_table(strands: QueryStrands, members: Ints, length: int, is_strict: int) -> SeedTable:
    rows = strands.rows[members]
    count = int(((rows["last"] - rows["first"]) // rows["stride"] + 1).sum())
    present_bits = min(2 * length, (_BITS_PER_SEED * count).bit_length())
    slot_bits = min(2 * length, max(count, 64).bit_length())
    present, slots = np.zeros(1 << present_bits - 6, np.int64), np.zeros(1 << slot_bits, np.int32)
    seeds = SeedTable(length, is_strict, present, slots)
    _insert(strands, seeds, members, np.zeros(1 << count.bit_length(), np.int32))
    return seeds


@inline
def sides(text: Packed, position: int, length: int) -> tuple[int, int]:
    """The 32 bases on each side of a seed, each read outwards."""
    return reverse_complement(word_at(text, position - 32)), word_at(text, position + length)


@inline
def flank_limits(strands: QueryStrands, position: int, length: int) -> tuple[int, int]:
    """How many of its query's bases a seed hit may use on each side of a seed."""
    row, most = strands.rows[strands.owners[position >> 5]], LONGEST_SEED_HIT - length
    return min(most, position - row.start), min(most, row.stop - position - length)


@inline
def _context(strands: QueryStrands, position: int, length: int) -> tuple[int, int, int]:
    """A seed with its flanks and rule. Seeds for which these are equal are twins."""
    left, right = flank_limits(strands, position, length)
    rule = strands.rows[strands.owners[position >> 5]].rule
    return (
        word_at(strands.text, position - left) & ((1 << 2 * left) - 1),
        word_at(strands.text, position) & shift_right(-1, 64 - 2 * (length + right)),
        rule << 12 | left << 6 | right,
    )


@kernel
def _insert(strands: QueryStrands, seeds: SeedTable, members: Ints, known: Ints32) -> None:
    """Insert the seeds of the strands in `members` into a table.

    `known` is a scratch hash table of the latest position of each context, which finds most twins.
    """
    length = seeds.length
    for strand in members:
        row, unambiguous, guess, due = strands.rows[strand], 0, 0, strands.rows[strand].first
        for end in range(row.first, row.last + length):
            letter, position = strands.letters[unsigned(end)], end + 1 - length
            is_unambiguous = (letter == _A) | (letter == _C) | (letter == _G) | (letter == _T)
            unambiguous = unambiguous + 1 if is_unambiguous else 0
            if position < due:
                continue
            due += row.stride
            if unambiguous < length:
                continue
            context = _context(strands, position, length)
            # The likeliest twin is the seed that follows the previous seed's twin.
            if not (strands.others[guess] and _context(strands, guess, length) == context):
                slot = scramble(scramble(context[0] + context[2]) ^ context[1]) & (len(known) - 1)
                guess = widen(known[slot])
                if not (guess and _context(strands, guess, length) == context):
                    known[slot], guess = position, 0
                    _insert_first(strands, seeds, position)
                    continue
            _insert_duplicate(strands, guess, position)
            guess += row.stride


@inline
def _insert_first(strands: QueryStrands, seeds: SeedTable, position: int) -> None:
    word = word_at(strands.text, position)
    bit, slot = word & (64 * len(seeds.present) - 1), unsigned(word & (len(seeds.slots) - 1))
    seeds.present[unsigned(bit >> 6)] |= 1 << (bit & 63)
    strands.others[position], seeds.slots[slot] = max(seeds.slots[slot], LAST), position


@helper
def _insert_duplicate(strands: QueryStrands, first: int, position: int) -> None:
    strands.twins[position], strands.twins[first] = strands.twins[first], position
    row, extent = strands.rows[strands.owners[position >> 5]], strands.extents[first >> 5]
    extent[0] = min(extent[0], row.start - row.slack + first - position)
    extent[1] = max(extent[1], row.stop + row.slack + first - position)
