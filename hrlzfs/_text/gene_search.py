"""Finds genes and proteins in a genome by exact matching, with no help from the annotation.

The genes or proteins are the *queries*. Seeds from them go into a hash table, and the genome
streams past that table, on both strands and for proteins in all reading frames. Each place where a
seed occurs is a *hit*. Each query is then covered with the longest matches that its hits extend to.

Seeds are taken all along each query, so that exons are found too, and the two halves of a gene that
crosses the origin. The genome isn't indexed, so memory grows only with the queries.
"""

from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Bytes, Ints, Rows, row_type, scratch
from hrlzfs._kernels.bits import shift_right, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline, kernel
from hrlzfs._text.scan import SequenceRanges
from hrlzfs._text.token_format import GENE, REVERSE, STARTS_WITH_M, TRANSLATED, UPPER_CASE
from hrlzfs._text.translation import (
    AMINO_ACIDS,
    BASE_CODES,
    METHIONINE,
    bases_per_letter,
    codon_at,
    transformed_letter,
)

# `count` letters of the queries, from `first` on, are what `transform` (see translation.py) makes
# of the genome's letters from `genome_start` on.
MATCH = row_type("first", "count", "genome_start", "transform")
Matches = Annotated[Rows, MATCH]
# A slot of the hash table: a seed's key, or 0 if it is free, and the index of the seed's latest
# hit.
_SLOT = row_type("key", "last_hit")
# `place` is twice the position of the hit's lowest base, plus 1 on the reverse strand. `earlier` is
# the index of the seed's previous hit, and `count` is the number of its hits up to this one.
_HIT = row_type("place", "earlier", "count")
# How many hits have been recorded, and how many more may be for seeds that have one already.
_HIT_COUNTS = row_type("used", "spare")

# The length of a seed. It has 40 bits either way, at 5 bits a residue or 2 bits a base.
_SEED_RESIDUES = 8
_SEED_BASES = 20
# The distance between seeds. An exon of 23 residues or of 79 bases is sure to hold a whole one.
_RESIDUE_SPACING = 16
_BASE_SPACING = 60
_KEY_MASK = (1 << 40) - 1
_OCCUPIED = 1 << 40
_LOWER_A = ord("a")
_MOST_HITS = 32
_SLOTS_PER_FILTER_WORD = 4
_MULTIPLIER = 0x1E3779B97F4A7C15


class _Seeds(NamedTuple):
    """The seeds of the queries, and their hits in the genome."""

    # A Bloom filter. It spares most of the genome a look at the slots, which don't fit in the
    # processor's cache.
    filter: Ints
    slots: Annotated[Rows, _SLOT]
    # Row 0 is unused, so that index 0 can mean no hit.
    hits: Annotated[Rows, _HIT]
    hit_counts: Annotated[Rows, _HIT_COUNTS]
    # 1 if the queries are proteins, and otherwise 0.
    translated: int


def locate(ranges: SequenceRanges, queries: Bytes, genome: Bytes, translated: bool) -> Rows:
    """Find the queries in a genome, and return rows of MATCH in the order of the queries.

    The `ranges` of kind GENE say where each query lies in `queries`. `translated` says that they
    are proteins.
    """
    if not len(queries) or not len(genome):
        return np.zeros(0, MATCH)
    count = len(queries) // (_RESIDUE_SPACING if translated else _BASE_SPACING) + 2 * len(ranges)
    slots, spare = 1 << (count * 3 // 2 + 8).bit_length(), 3 * count + 4096
    seeds = _Seeds(
        filter=np.zeros(slots // _SLOTS_PER_FILTER_WORD, np.int64),
        slots=np.zeros(slots, _SLOT),
        hits=scratch(1 + count + spare, _HIT),
        hit_counts=np.array([(0, spare)], _HIT_COUNTS),
        translated=int(translated),
    )
    matches = scratch(len(queries) // _SEED_RESIDUES + 1, MATCH)
    return matches[: _locate(ranges, queries, genome, seeds, matches)]


@kernel
def _locate(
    ranges: SequenceRanges, queries: Bytes, genome: Bytes, seeds: _Seeds, matches: Matches
) -> int:
    """Index the seeds, find their hits, and fill `matches`. Returns the number of matches."""
    for sequence_range in ranges:
        at = _next_seed(seeds, sequence_range.count, 0) if sequence_range.kind == GENE else -1
        while at >= 0:
            key = _key(seeds, queries[sequence_range.first + at :])
            word, bits = _filter_bits(seeds, key)
            seeds.filter[word] |= bits
            seeds.slots[_slot_of(seeds, key)].key = key
            at = _next_seed(seeds, sequence_range.count, at + 1)
    if seeds.translated:
        _stream_codons(genome, seeds)
    else:
        _stream_bases(genome, seeds)
    count = previous = 0
    for sequence_range in ranges:
        if sequence_range.kind == GENE:
            query = queries[sequence_range.first : sequence_range.first + sequence_range.count]
            count, previous = _match_query(
                query, sequence_range.first, genome, seeds, previous, matches, count
            )
    return count


@inline
def _seed_letters(seeds: _Seeds) -> int:
    return _SEED_RESIDUES if seeds.translated else _SEED_BASES


@inline
def _next_seed(seeds: _Seeds, length: int, at: int) -> int:
    """Return the offset of the first seed from `at` on, in a query of this length, or -1.

    No seed includes the query's first letter, which may be an M that stands for another start
    codon.
    """
    spacing = _RESIDUE_SPACING if seeds.translated else _BASE_SPACING
    last = length - _seed_letters(seeds) - 1
    return min((at + spacing - 2) // spacing * spacing + 1, last) if max(at, 1) <= last else -1


@inline
def _key(seeds: _Seeds, letters: Bytes) -> int:
    """Return the key of the seed at the start of `letters`, which is never 0."""
    key = 0
    for letter in letters[: _seed_letters(seeds)]:
        key = key << 5 | letter & 31 if seeds.translated else key << 2 | BASE_CODES[letter]
    return key | _OCCUPIED


@inline
def _filter_bits(seeds: _Seeds, key: int) -> tuple[int, int]:
    """Return the index of a key's word in the Bloom filter, and its two bits in that word."""
    hashed = key * _MULTIPLIER
    bits = 1 << shift_right(hashed, 58) | 1 << (hashed >> 52 & 63)
    return hashed >> 24 & (len(seeds.filter) - 1), bits


@inline
def _slot_of(seeds: _Seeds, key: int) -> int:
    """Return the index of a key's slot, or of the free slot where it would go."""
    slot = key * _MULTIPLIER >> 32 & (len(seeds.slots) - 1)
    while seeds.slots[slot].key != key and seeds.slots[slot].key:
        slot = (slot + 1) & (len(seeds.slots) - 1)
    return slot


@helper
def _stream_bases(genome: Bytes, seeds: _Seeds) -> None:
    """Record the hits of nucleotide seeds on both strands of the genome."""
    forward = reverse = 0
    for at in range(len(genome)):
        code = widen(BASE_CODES[genome[at]])
        forward = (forward << 2 | code) & _KEY_MASK
        reverse = reverse >> 2 | (3 - code) << 38
        _look_up(seeds, forward, 2 * (at + 1 - _SEED_BASES))
        _look_up(seeds, reverse, 2 * (at + 1 - _SEED_BASES) + REVERSE)


@helper
def _stream_codons(genome: Bytes, seeds: _Seeds) -> None:
    """Record the hits of protein seeds in all six reading frames of the genome."""
    for reading_frame in range(3):
        forward = reverse = 0
        for at in range(reading_frame, len(genome) - 2, 3):
            codon = unsigned(codon_at(genome, at))
            forward = (forward << 5 | widen(AMINO_ACIDS[0, codon]) & 31) & _KEY_MASK
            reverse = reverse >> 5 | (widen(AMINO_ACIDS[1, codon]) & 31) << 35
            _look_up(seeds, forward, 2 * (at + 3 - 3 * _SEED_RESIDUES))
            _look_up(seeds, reverse, 2 * (at + 3 - 3 * _SEED_RESIDUES) + REVERSE)


@inline
def _look_up(seeds: _Seeds, key: int, place: int) -> None:
    word, bits = _filter_bits(seeds, key | _OCCUPIED)
    if seeds.filter[unsigned(word)] & bits == bits and place >= 0:
        _note_hit(seeds, key | _OCCUPIED, place)


@helper
def _note_hit(seeds: _Seeds, key: int, place: int) -> None:
    """Record a hit, if the key is a seed's and there is room.

    Repeats in the genome may use up the spare rows, but there is always room for a seed's first
    hit.
    """
    slot, hit_counts = seeds.slots[_slot_of(seeds, key)], seeds.hit_counts[0]
    earlier = seeds.hits[slot.last_hit].count if slot.last_hit else 0
    if slot.key and (earlier == 0 or (earlier < _MOST_HITS and hit_counts.spare > 0)):
        hit_counts.used += 1
        hit_counts.spare -= int(earlier > 0)
        hit = seeds.hits[hit_counts.used]
        hit.place, hit.earlier, hit.count = place, slot.last_hit, earlier + 1
        slot.last_hit = hit_counts.used


@helper
def _match_query(
    query: Bytes,
    first: int,
    genome: Bytes,
    seeds: _Seeds,
    previous: int,
    matches: Matches,
    count: int,
) -> tuple[int, int]:
    """Cover one query, which starts at `first` among all queries, with matches, greedily.

    The matches are appended to the `count` rows of `matches`. Of equally long ones, the one nearest
    to `previous` wins, which is where the last match ended in the genome. Returns the new values of
    `count` and `previous`.
    """
    transform = TRANSLATED
    if not seeds.translated:
        has_lower_case = False
        for letter in query:
            has_lower_case |= letter >= _LOWER_A
        transform = 0 if has_lower_case else UPPER_CASE
    letter_bases, covered = bases_per_letter(transform), 0
    at = _next_seed(seeds, len(query), 0)
    while at >= 0:
        best = matches[count]
        best.count = 0
        hit = seeds.slots[_slot_of(seeds, _key(seeds, query[at:]))].last_hit
        while hit:
            place, hit = seeds.hits[hit].place, seeds.hits[hit].earlier
            hit_transform = transform | place & REVERSE
            stride = -letter_bases if place & REVERSE else letter_bases
            # Letter i of the query would come from origin + i * stride.
            origin = (
                (place >> 1)
                + (place & REVERSE) * (_seed_letters(seeds) - 1) * letter_bases
                - at * stride
            )
            start, stop = _extend(query, covered, at, genome, origin, stride, hit_transform)
            if start == 1 and covered == 0 and seeds.translated and query[0] == METHIONINE:
                start = int(not 0 <= origin <= len(genome) - letter_bases)
            low = origin + (stop - 1 if stride < 0 else start) * stride
            nearer = stop - start == best.count and abs(low - previous) < abs(
                best.genome_start - previous
            )
            if stop - start > best.count or nearer:
                best.first, best.count, best.genome_start = first + start, stop - start, low
                opens = seeds.translated and query[start] == METHIONINE
                best.transform = hit_transform | (STARTS_WITH_M if opens else 0)
        if 2 * best.count >= 3 * _seed_letters(seeds):
            covered = best.first - first + best.count
            previous = best.genome_start + best.count * letter_bases
            count += 1
        at = _next_seed(seeds, len(query), max(at + 1, covered))
    return count, previous


@inline
def _extend(
    query: Bytes, covered: int, at: int, genome: Bytes, origin: int, stride: int, transform: int
) -> tuple[int, int]:
    """Extend a hit at offset `at` of the query in both directions, but not back past `covered`.

    Letter i of the query is compared with the genome at origin + i * stride. Returns the start and
    stop, in the query, of the letters that match.
    """
    highest = len(genome) - abs(stride)
    start = stop = at
    while stop < len(query) and 0 <= origin + stop * stride <= highest:
        if transformed_letter(genome, origin + stop * stride, transform) != query[stop]:
            break
        stop += 1
    while start > covered and 0 <= origin + (start - 1) * stride <= highest:
        if transformed_letter(genome, origin + (start - 1) * stride, transform) != query[start - 1]:
            break
        start -= 1
    return start, stop
