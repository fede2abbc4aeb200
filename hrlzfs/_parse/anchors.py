"""Samples positions by the bases around them, so that every copy of a sequence has the same ones.

The sampled positions are *anchors*. They do the job of minimizers, but are found 32 positions at a
time by bit operations, with no hashing. An anchor is the start of one of the pairs AC, CA, GT and
TG, which make up about a quarter of all pairs whatever the GC content. The reverse complement
turns the first two pairs into the last two, so both strands have the same anchors, and the pair
also says which strand is the canonical one.

The *level* sets the density. Level 0 has all anchors, and each higher level keeps about half of the
level below. Levels 1 to 5 test the pair and the two bases on each side of it. Higher levels also
test bits of a hash, which the caller computes.
"""

from hrlzfs._kernels.arrays import Ints, Packed
from hrlzfs._kernels.bits import count_ones, shift_right, trailing_zeros, unsigned
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import LOW_BITS, first_bases, reverse_complement, word_at

# The k-mer of an anchor at p is the 32 bases [p - KMER_BEFORE, p + KMER_AFTER).
KMER_BEFORE = 15
KMER_AFTER = 17
# The highest level that needs no hash.
MAX_UNHASHED_LEVEL = 5
# The most bases that one call of `list_anchors` may cover.
ANCHOR_LIST_BASES = 1 << 12
# `list_anchors` writes this many positions at a time, even if fewer remain.
_UNROLLED = 3
# The output of `list_anchors` has space for every position, for the surplus that it writes, and
# for a word of scratch for every 32 bases.
ANCHOR_LIST_SIZE = ANCHOR_LIST_BASES + _UNROLLED + ANCHOR_LIST_BASES // 32 + 1


@inline
def anchor_mask(text: Packed, position: int, stop: int, level: int) -> int:
    """Find the anchors among up to 32 bases from `position` and before `stop`.

    Bit 2i of the result is set if position + i is an anchor. `position` must be 2 or more.
    """
    low, high = word_at(text, position - 2), word_at(text, position + 30)
    return first_bases(_mask_of_words(low, high, level), min(32, stop - position))


@inline
def _mask_of_words(low: int, high: int, level: int) -> int:
    """Set bit 2i if base i + 2 of two consecutive words is an anchor, for i from 0 to 31."""
    first = _bases_from(low, high, 2)
    pair = first ^ _bases_from(low, high, 3)
    # The XOR of two bases at equal distances from the pair is the same on both strands.
    near = _bases_from(low, high, 1) ^ _bases_from(low, high, 4)
    far = low ^ _bases_from(low, high, 5)
    # The four pairs are those whose XOR is 1.
    found = pair & ~(pair >> 1) & LOW_BITS
    # Below level n, `-int(level < n)` is all ones. That turns test n off without a branch.
    found &= ~first | -int(level < 1)
    found &= (near | -int(level < 2)) & (~(near >> 1) | -int(level < 3))
    return found & (~far | -int(level < 4)) & (far >> 1 | -int(level < 5))


@inline
def _bases_from(low: int, high: int, base: int) -> int:
    """The 32 bases of two consecutive words that start at `base`, which is from 1 to 31."""
    return shift_right(low, 2 * base) | high << (64 - 2 * base)


@helper
def list_anchors(text: Packed, start: int, stop: int, level: int, out: Ints) -> int:
    """Write the positions of the anchors in [start, stop) to `out`, and return their number.

    The range has from 1 to ANCHOR_LIST_BASES bases and starts at 2 or later. `out` needs
    ANCHOR_LIST_SIZE items. Above MAX_UNHASHED_LEVEL the result is that level's anchors, which the
    caller must thin out with `level_of_anchor`. The loops avoid branches that are hard to predict.
    """
    first_word = (start - 2) >> 5
    words = ((stop - 3) >> 5) + 1 - first_word
    low, high = text[first_word:], text[first_word + 1 :]
    masks = out[ANCHOR_LIST_SIZE - words : ANCHOR_LIST_SIZE]
    for index in range(words):
        masks[index] = _mask_of_words(low[index], high[index], level)
    masks[0] &= -1 << 2 * ((start - 2) & 31)
    masks[words - 1] = first_bases(masks[words - 1], ((stop - 3) & 31) + 1)
    count, position = 0, 32 * first_word + 2
    for mask in masks:
        at, count = count, count + count_ones(mask)
        while True:
            # Writing a few positions too many is quicker than testing the mask after each.
            for _ in range(_UNROLLED):
                out[unsigned(at)] = position + (trailing_zeros(mask) >> 1)
                mask &= mask - 1
                at += 1
            if not mask:
                break
        position += 32
    return count


@inline
def canonical_kmer(text: Packed, position: int) -> tuple[int, int]:
    """Read an anchor's 32 bases on the strand where its pair is AC or CA.

    Returns the bases as a word, and 1 if that strand is the reverse one or else 0.
    """
    word = word_at(text, position - KMER_BEFORE)
    reverse = (word >> (2 * KMER_BEFORE + 1)) & 1
    reversed_word = reverse_complement(word)
    # This chooses between the two words without a branch.
    return word ^ ((word ^ reversed_word) & -reverse), reverse


@inline
def level_of_anchor(kmer: int, hashed: int) -> int:
    """The highest level that keeps an anchor, given its canonical k-mer and a hash of it.

    Each level's test gives a bit that is 0 if the anchor passes. The low bits of `hashed` are the
    tests of the levels above MAX_UNHASHED_LEVEL.
    """
    pair = (kmer >> 30) & 1
    near = ((kmer >> 28) ^ (kmer >> 34) ^ 1) & 3
    far = ((kmer >> 26) ^ (kmer >> 36) ^ 2) & 3
    return trailing_zeros(pair | near << 1 | far << 3 | hashed << MAX_UNHASHED_LEVEL)
