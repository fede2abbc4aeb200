"""Spelling a stretch of a genome as a gene or as its protein."""

import itertools

import numpy as np

from hrlzfs._kernels.arrays import Bytes
from hrlzfs._kernels.bits import load_word, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._text.token_format import REVERSE, STARTS_WITH_M, TRANSLATED, UPPER_CASE

# By codon, in the order ACGT. No protein has a stop inside, so those give what they mean in
# the commonest other codes: W for TGA (code 4), and Q for TAA and TAG (code 6).
_CODE = b"KNKNTTTTRSRSIIMIQHQHPPPPRRRRLLLLEDEDAAAAGGGGVVVVQYQYSSSSWCWCLFLF"
METHIONINE = ord("M")

BASE_CODES = np.zeros(256, np.uint8)
BASE_CODES[list(b"ACGTUacgtu")] = [0, 1, 2, 3, 3] * 2

# By strand, and by `codon_at`.
AMINO_ACIDS = np.full((2, 1 << 15), ord("X"), np.uint8)
for _codon in itertools.product(b"ACGTU", repeat=3):
    _index = sum((letter & 31) << 5 * place for place, letter in enumerate(_codon))
    _one, _two, _three = BASE_CODES[list(_codon)]
    AMINO_ACIDS[0, _index] = _CODE[16 * _one + 4 * _two + _three]
    AMINO_ACIDS[1, _index] = _CODE[63 - 16 * _three - 4 * _two - _one]

_SAME = bytes(range(256))
_COMPLEMENT = bytes.maketrans(b"ACGTRYKMBVDHacgtrykmbvdh", b"TGCAYRMKVBHDtgcayrmkvbhd")
# By strand + 2 * (whether to raise the case).
_LETTERS = np.array(
    [list(table) for table in (_SAME, _COMPLEMENT, _SAME.upper(), _COMPLEMENT.upper())], np.uint8
)


@inline
def bases_per_letter(transform: int) -> int:
    return 3 if transform & TRANSLATED else 1


@inline
def transformed_letter(genome: Bytes, at: int, transform: int) -> int:
    """The letter that the base at `at` gives, or the codon whose lowest base that is."""
    if not transform & TRANSLATED:
        table = (transform & REVERSE) + 2 * int(transform & UPPER_CASE != 0)
        return widen(_LETTERS[unsigned(table), genome[unsigned(at)]])
    return widen(AMINO_ACIDS[unsigned(transform & REVERSE), unsigned(codon_at(genome, at))])


@inline
def codon_at(genome: Bytes, at: int) -> int:
    """The low five bits of three letters, which tell them apart in either case."""
    codon = widen(genome[unsigned(at)]) & 31 | (widen(genome[unsigned(at + 1)]) & 31) << 5
    return codon | (widen(genome[unsigned(at + 2)]) & 31) << 10


@helper
def transform_bases(bases: Bytes, transform: int, out: Bytes) -> None:
    """Fill `out` with the gene or protein. `bases` may be read 8 bytes past its end."""
    count = len(out)
    if transform & TRANSLATED:
        table = AMINO_ACIDS[unsigned(transform & REVERSE)]
        at, stride = (3 * count - 3, -3) if transform & REVERSE else (0, 3)
        for index in range(count):
            word = load_word(bases, at + index * stride)
            out[index] = table[unsigned(word & 31 | word >> 3 & 0x3E0 | word >> 6 & 0x7C00)]
    elif transform & REVERSE:
        table = _LETTERS[3 if transform & UPPER_CASE else 1]
        for index in range(count):
            out[index] = table[bases[unsigned(count - 1 - index)]]
    else:
        raised = np.uint8(32 if transform & UPPER_CASE else 0)
        for index in range(count):
            out[index] = bases[index] - (raised if 97 <= bases[index] <= 122 else np.uint8(0))
    if transform & STARTS_WITH_M:
        out[0] = METHIONINE
