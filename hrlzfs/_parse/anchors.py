"""Picks the same positions in any copy of a sequence, on either strand, 32 bases at a time.

An anchor is one of the pairs AC, CA, GT or TG, which are about a quarter of all pairs whatever
the GC content. Reversing turns the first two into the last two, so an anchor also tells which
strand to read. Each *level* keeps half of the anchors of the one below. The first levels test
bases around the pair, so that no position is looked at singly, let alone hashed.
"""

from hrlzfs._kernels.arrays import Ints, Packed
from hrlzfs._kernels.bits import count_ones, shift_right, trailing_zeros, unsigned
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._kernels.packed import LOW_BITS, first_bases, reverse_complement, word_at

# An anchor at position p stands for the 32 bases from p - KMER_BEFORE.
KMER_BEFORE, KMER_AFTER = 15, 17
TOP_PATTERN_LEVEL = 5
ANCHOR_LIST_BASES = 1 << 12
_UNROLLED = 3
ANCHOR_LIST_SIZE = ANCHOR_LIST_BASES + _UNROLLED + ANCHOR_LIST_BASES // 32 + 1


@inline
def anchors(text: Packed, position: int, stop: int, level: int) -> int:
    """The low bit of each base, of up to 32 from `position` (2 or more), that starts an anchor."""
    around = word_at(text, position - 2), word_at(text, position + 30)
    return first_bases(_pattern(*around, level), min(32, stop - position))


@inline
def _pattern(low: int, high: int, level: int) -> int:
    """The anchors among the 32 bases that begin at the third of these two words."""
    first = _from(low, high, 2)
    pair = first ^ _from(low, high, 3)
    # XOR of two bases at equal distances is the same from both strands.
    near, far = _from(low, high, 1) ^ _from(low, high, 4), low ^ _from(low, high, 5)
    found = pair & ~(pair >> 1) & LOW_BITS
    found &= ~first | -int(level < 1)
    found &= (near | -int(level < 2)) & (~(near >> 1) | -int(level < 3))
    return found & (~far | -int(level < 4)) & (far >> 1 | -int(level < 5))


@inline
def _from(low: int, high: int, base: int) -> int:
    return shift_right(low, 2 * base) | high << (64 - 2 * base)


@helper
def list_anchors(text: Packed, start: int, stop: int, level: int, out: Ints) -> int:
    """Write the anchors in [start, stop), and return how many. `out` has ANCHOR_LIST_SIZE items.

    The range has at most ANCHOR_LIST_BASES. Nothing here depends on a guess of the processor's.
    """
    first = (start - 2) >> 5
    words = ((stop - 3) >> 5) + 1 - first
    low, high, patterns = (
        text[first:],
        text[first + 1 :],
        out[ANCHOR_LIST_SIZE - words : ANCHOR_LIST_SIZE],
    )
    for index in range(words):
        patterns[index] = _pattern(low[index], high[index], level)
    patterns[0] &= -1 << 2 * ((start - 2) & 31)
    patterns[words - 1] = first_bases(patterns[words - 1], ((stop - 3) & 31) + 1)
    count, position = 0, 32 * first + 2
    for found in patterns:
        at, count = count, count + count_ones(found)
        while True:
            # Writing a few too many is quicker than asking after each.
            for _ in range(_UNROLLED):
                out[unsigned(at)] = position + (trailing_zeros(found) >> 1)
                found &= found - 1
                at += 1
            if not found:
                break
        position += 32
    return count


@inline
def read_anchor(text: Packed, position: int) -> tuple[int, int]:
    """An anchor's 32 bases, read so that the pair is AC or CA, and 1 if that meant reversing."""
    word = word_at(text, position - KMER_BEFORE)
    reverse = (word >> (2 * KMER_BEFORE + 1)) & 1
    flipped = reverse_complement(word)
    return word ^ ((word ^ flipped) & -reverse), reverse


@inline
def level_of_anchor(word: int, hashed: int) -> int:
    """The highest level that keeps an anchor, from its bases as read and their hash."""
    pair = (word >> 30) & 1
    near = ((word >> 28) ^ (word >> 34) ^ 1) & 3
    far = ((word >> 26) ^ (word >> 36) ^ 2) & 3
    return trailing_zeros(pair | near << 1 | far << 3 | hashed << TOP_PATTERN_LEVEL)
