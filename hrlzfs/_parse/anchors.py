"""Picks the same positions in any copy of a sequence, on either strand, 32 bases at a time.

An anchor is one of the pairs AC, CA, GT or TG, which are about a quarter of all pairs whatever
the GC content. Reversing turns the first two into the last two, so an anchor also tells which
strand to read. Each *level* keeps half of the anchors of the one below. The first levels test
bases around the pair, so that no position is looked at singly, let alone hashed.
"""

from hrlzfs._kernels.arrays import Packed
from hrlzfs._kernels.bits import trailing_zeros
from hrlzfs._kernels.kernel import inline
from hrlzfs._kernels.packed import LOW_BITS, first_bases, reverse_complement, window

# An anchor at position p stands for the 32 bases from p - BEFORE.
BEFORE, AFTER = 15, 17
TOP_PATTERN_LEVEL = 5


@inline
def anchors(text: Packed, position: int, stop: int, level: int) -> int:
    """The low bit of each base, of up to 32 from `position` (2 or more), that starts an anchor."""
    first, second = window(text, position), window(text, position + 1)
    pair = first ^ second
    found = pair & ~(pair >> 1)
    if level >= 1:
        found &= ~first
    if level >= 2:
        # XOR of two bases at equal distances is the same from both strands.
        near = window(text, position - 1) ^ window(text, position + 2)
        found &= near if level == 2 else near & ~(near >> 1)
    if level >= 4:
        far = window(text, position - 2) ^ window(text, position + 3)
        found &= ~far if level == 4 else ~far & (far >> 1)
    return first_bases(found & LOW_BITS, min(32, stop - position))


@inline
def read_anchor(text: Packed, position: int) -> tuple[int, int]:
    """An anchor's 32 bases, read so that the pair is AC or CA, and 1 if that meant reversing."""
    word = window(text, position - BEFORE)
    reverse = (word >> (2 * BEFORE + 1)) & 1
    flipped = reverse_complement(word)
    return (flipped if reverse else word), reverse


@inline
def level_of_anchor(word: int, hashed: int) -> int:
    """The highest level that keeps an anchor, from its bases as read and their hash."""
    pair = (word >> 30) & 1
    near = ((word >> 28) ^ (word >> 34) ^ 1) & 3
    far = ((word >> 26) ^ (word >> 36) ^ 2) & 3
    return trailing_zeros(pair | near << 1 | far << 3 | hashed << TOP_PATTERN_LEVEL)
