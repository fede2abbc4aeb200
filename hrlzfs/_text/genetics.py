"""Spelling a stretch of a genome as a gene or as its protein."""

import itertools

import numpy as np

from hrlzfs._kernels.arrays import Bytes
from hrlzfs._kernels.bits import unsigned, widen
from hrlzfs._kernels.kernel import inline
from hrlzfs._text.grammar import REVERSE, TRANSLATED, UPPER_CASE

# By codon, in the order ACGT. No protein has a stop inside, so those give what they mean in
# the commonest other codes: W for TGA (code 4), and Q for TAA and TAG (code 6).
_CODE = b"KNKNTTTTRSRSIIMIQHQHPPPPRRRRLLLLEDEDAAAAGGGGVVVVQYQYSSSSWCWCLFLF"
UNKNOWN_BASE = 4

BASE_CODES = np.full(256, UNKNOWN_BASE, np.uint8)
BASE_CODES[list(b"ACGTUacgtu")] = [0, 1, 2, 3, 3] * 2

# By strand, and by three base codes of three bits each, in the genome's order.
AMINO_ACIDS = np.full((2, 512), ord("X"), np.uint8)
for _one, _two, _three in itertools.product(range(4), repeat=3):
    AMINO_ACIDS[0, _one << 6 | _two << 3 | _three] = _CODE[16 * _one + 4 * _two + _three]
    AMINO_ACIDS[1, _one << 6 | _two << 3 | _three] = _CODE[63 - 16 * _three - 4 * _two - _one]

_SAME = bytes(range(256))
_COMPLEMENT = bytes.maketrans(b"ACGTRYKMBVDHacgtrykmbvdh", b"TGCAYRMKVBHDtgcayrmkvbhd")
# By strand + 2 * (whether to raise the case).
_LETTERS = np.array(
    [list(table) for table in (_SAME, _COMPLEMENT, _SAME.upper(), _COMPLEMENT.upper())], np.uint8
)


@inline
def bases_per_letter(spelling: int) -> int:
    return 3 if spelling & TRANSLATED else 1


@inline
def spelt(genome: Bytes, at: int, spelling: int) -> int:
    """The letter that the base at `at` gives, or the codon whose lowest base that is."""
    if not spelling & TRANSLATED:
        table = (spelling & REVERSE) + 2 * int(spelling & UPPER_CASE != 0)
        return widen(_LETTERS[unsigned(table), genome[unsigned(at)]])
    return widen(AMINO_ACIDS[unsigned(spelling & REVERSE), unsigned(codon_at(genome, at))])


@inline
def codon_at(genome: Bytes, at: int) -> int:
    codon = widen(BASE_CODES[genome[unsigned(at)]]) << 6
    codon |= widen(BASE_CODES[genome[unsigned(at + 1)]]) << 3
    return codon | widen(BASE_CODES[genome[unsigned(at + 2)]])
