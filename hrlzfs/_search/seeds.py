"""The queries on both strands, and tables of their seeds.

Alleles share most of their seeds and the bases around those. Of such *twins* a table lists only
the first, so a database of alleles is scanned for as quickly as one of each gene.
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
from hrlzfs._search.rules import LONGEST_WITNESS, MOST_DIFFERENCES, Criteria, rule_for

# Before the first letter and after the last, so that kernels can look around any.
MARGIN = 64
MOST_QUERY_BASES = 1 << 29
# `slack` is how many differences a hit may have. Seeds start every `stride` in [first, last].
STRAND = row_type("start", "stop", "slack", "rule", "first", "last", "stride")
_PLAIN = int.from_bytes(b"ACGT", "little")
_A, _C, _G, _T = b"ACGT"
_BITS_PER_SEED = 256
_NEVER = 99
LAST = 1


class Strands(NamedTuple):
    """Strand 2q is query q, and the next is its reverse complement. Each starts a word."""

    letters: Bytes
    text: Packed
    rows: Annotated[Rows, STRAND]
    # Per word of the text: its strand, and the places that a hit through it or a twin may reach.
    owners: Ints32
    extents: Table
    # By rule and number of differences.
    needs: Table
    # By a listed seed's place: the next in its slot, or LAST. It is 0 for any other place.
    others: Ints32
    # By any seed's place: its next twin, or 0.
    twins: Ints32


class Seeds(NamedTuple):
    length: int
    is_strict: int
    # Both go by a seed's first bases: a bit, and the first place in a list or 0.
    present: Ints
    slots: Ints32


def index_queries(queries: Sequence[Query], criteria: Criteria) -> tuple[Strands, list[Seeds]]:
    """A table for each length and strictness of seed."""
    texts = [text for query in queries for text in (query.letters, other_strand(query.letters))]
    lengths = np.array(list(map(len, texts)), np.int64)
    plain = np.array([query.longest_plain() for query in queries], np.int64)
    total = int(lengths.sum()) // 2
    own_rules = [
        rule_for(criteria, len(query.letters), stop - start, total)
        for query, (start, stop) in zip(queries, plain.tolist(), strict=True)
    ]
    rules = {rule: number for number, rule in enumerate(dict.fromkeys(own_rules))}
    words = lengths // 32 + 1
    rows = np.zeros(len(texts), STRAND)
    rows["start"] = rows["first"] = offsets(32 * words, MARGIN)[:-1]
    rows["stop"] = rows["start"] + lengths
    rows["slack"] = list(map(criteria.most_differences, lengths.tolist()))
    rows["rule"] = np.repeat([rules[rule] for rule in own_rules], 2)
    kinds = np.repeat([2 * rule.seed + rule.is_strict for rule in own_rules], 2)
    # The other strand's seeds must be the mirror images, since a copy may turn a witness round.
    strides = np.array([rule.stride for rule in own_rules])
    room, skipped = lengths[::2] - kinds[::2] // 2, plain[:, 0] * (strides == 0)
    spread = room // np.maximum(strides, 1) * strides
    rows["first"] += np.stack([skipped, room - skipped - spread], axis=1).ravel()
    rows["last"] = rows["first"] + np.repeat(spread, 2)
    rows["stride"] = np.repeat(np.maximum(strides, 1), 2)

    letters, text = packed_letters(b"".join(one.ljust(len(one) // 32 * 32 + 32) for one in texts))
    owners = np.pad(np.repeat(np.arange(len(texts), dtype=np.int32), words), MARGIN // 32)
    extents = np.stack([rows["start"] - rows["slack"], rows["stop"] + rows["slack"]], axis=1)
    needs = np.array([(*rule.needs, *[_NEVER] * MOST_DIFFERENCES)[:5] for rule in rules], np.int64)
    others, twins = np.zeros((2, len(letters)), np.int32)
    strands = Strands(letters, text, rows, owners, extents[owners], needs, others, twins)
    return strands, [
        _table(strands, np.flatnonzero(kinds == kind), *divmod(kind, 2))
        for kind in sorted(set(kinds.tolist()))
    ]


def packed_letters(letters: bytes) -> tuple[Bytes, Packed]:
    """Both from MARGIN on. Under all but A, C, G and T the bases are noise, which seeds little."""
    padded = np.frombuffer(bytes(MARGIN) + letters + bytes(MARGIN + -len(letters) % 32), np.uint8)
    text = np.empty(len(padded) // 32, np.int64)
    _pack(padded, text)
    return padded, text


@kernel
def _pack(letters: Bytes, text: Packed) -> None:
    for index in range(len(text)):
        word = pack_vector(letters, 32 * index)
        plain = bytes_among(letters, 32 * index, _PLAIN)
        if plain != ALL_BYTES:
            noise = scramble(index + 1)
            for base in range(32):
                word ^= noise & (0 if plain >> base & 1 else 3) << 2 * base
        text[index] = word


def _table(strands: Strands, members: Ints, length: int, is_strict: int) -> Seeds:
    rows = strands.rows[members]
    count = int(((rows["last"] - rows["first"]) // rows["stride"] + 1).sum())
    present_bits = min(2 * length, (_BITS_PER_SEED * count).bit_length())
    slot_bits = min(2 * length, max(count, 64).bit_length())
    present, slots = np.zeros(1 << present_bits - 6, np.int64), np.zeros(1 << slot_bits, np.int32)
    seeds = Seeds(length, is_strict, present, slots)
    _insert(strands, seeds, members, np.zeros(1 << count.bit_length(), np.int32))
    return seeds


@inline
def sides(text: Packed, place: int, length: int) -> tuple[int, int]:
    """The 32 bases on each side of a seed, each read outwards."""
    return reverse_complement(word_at(text, place - 32)), word_at(text, place + length)


@inline
def rooms(strands: Strands, place: int, length: int) -> tuple[int, int]:
    """How many of its query's bases a witness may have on each side of a seed."""
    row, most = strands.rows[strands.owners[place >> 5]], LONGEST_WITNESS - length
    return min(most, place - row.start), min(most, row.stop - place - length)


@inline
def _context(strands: Strands, place: int, length: int) -> tuple[int, int, int]:
    """All that decides where a seed has a witness."""
    left, right = rooms(strands, place, length)
    rule = strands.rows[strands.owners[place >> 5]].rule
    return (
        word_at(strands.text, place - left) & ((1 << 2 * left) - 1),
        word_at(strands.text, place) & shift_right(-1, 64 - 2 * (length + right)),
        rule << 12 | left << 6 | right,
    )


@kernel
def _insert(strands: Strands, seeds: Seeds, members: Ints, known: Ints32) -> None:
    """`known` remembers the latest place of each hash of a context, which finds most twins."""
    length = seeds.length
    for strand in members:
        row, plain, guess, due = strands.rows[strand], 0, 0, strands.rows[strand].first
        for end in range(row.first, row.last + length):
            letter, place = strands.letters[unsigned(end)], end + 1 - length
            is_plain = (letter == _A) | (letter == _C) | (letter == _G) | (letter == _T)
            plain = plain + 1 if is_plain else 0
            if place < due:
                continue
            due += row.stride
            if plain < length:
                continue
            context = _context(strands, place, length)
            # The place after the last twin's first is the likeliest.
            if not (strands.others[guess] and _context(strands, guess, length) == context):
                slot = scramble(scramble(context[0] + context[2]) ^ context[1]) & (len(known) - 1)
                guess = widen(known[slot])
                if not (guess and _context(strands, guess, length) == context):
                    known[slot], guess = place, 0
                    _insert_first(strands, seeds, place)
                    continue
            _insert_twin(strands, guess, place)
            guess += row.stride


@inline
def _insert_first(strands: Strands, seeds: Seeds, place: int) -> None:
    word = word_at(strands.text, place)
    bit, slot = word & (64 * len(seeds.present) - 1), unsigned(word & (len(seeds.slots) - 1))
    seeds.present[unsigned(bit >> 6)] |= 1 << (bit & 63)
    strands.others[place], seeds.slots[slot] = max(seeds.slots[slot], LAST), place


@helper
def _insert_twin(strands: Strands, first: int, place: int) -> None:
    strands.twins[place], strands.twins[first] = strands.twins[first], place
    row, extent = strands.rows[strands.owners[place >> 5]], strands.extents[first >> 5]
    extent[0] = min(extent[0], row.start - row.slack + first - place)
    extent[1] = max(extent[1], row.stop + row.slack + first - place)
