"""Turns a range of a genome's letters into a gene or its protein.

A *transform* says how. It is a sum of the flags REVERSE, TRANSLATED, STARTS_WITH_M and UPPER_CASE.
"""

import itertools

import numpy as np

from hrlzfs._kernels.arrays import Bytes
from hrlzfs._kernels.bits import load_word, unsigned, widen
from hrlzfs._kernels.kernel import helper, inline
from hrlzfs._text.token_format import REVERSE, STARTS_WITH_M, TRANSLATED, UPPER_CASE

# The standard genetic code, with the codons in the order AAA, AAC, AAG, AAT, ACA and so on. No
# protein has a stop inside it, so the stop codons give what they mean in the commonest other codes:
# W for TGA (code 4), and Q for TAA and TAG (code 6).
_CODE = b"KNKNTTTTRSRSIIMIQHQHPPPPRRRRLLLLEDEDAAAAGGGGVVVVQYQYSSSSWCWCLFLF"
METHIONINE = ord("M")

BASE_CODES = np.zeros(256, np.uint8)
BASE_CODES[list(b"ACGTUacgtu")] = [0, 1, 2, 3, 3] * 2

# Indexed by the strand and then by the result of `codon_at`. A codon with any other letter gives X.
AMINO_ACIDS = np.full((2, 1 << 15), ord("X"), np.uint8)
for _codon in itertools.product(b"ACGTU", repeat=3):
    _index = sum((letter & 31) << 5 * place for place, letter in enumerate(_codon))
    _one, _two, _three = BASE_CODES[list(_codon)]
    AMINO_ACIDS[0, _index] = _CODE[16 * _one + 4 * _two + _three]
    AMINO_ACIDS[1, _index] = _CODE[63 - 16 * _three - 4 * _two - _one]

_SAME = bytes(range(256))
_COMPLEMENT = bytes.maketrans(b"ACGTRYKMBVDHacgtrykmbvdh", b"TGCAYRMKVBHDtgcayrmkvbhd")
# Tables that map a byte to a byte. The index is the strand, plus 2 to put letters in upper case.
_LETTERS = np.array(
    [list(table) for table in (_SAME, _COMPLEMENT, _SAME.upper(), _COMPLEMENT.upper())], np.uint8
)


@inline
def bases_per_letter(transform: int) -> int:
    return 3 if transform & TRANSLATED else 1


@inline
def transformed_letter(genome: Bytes, at: int, transform: int) -> int:
    """Return the letter that a transform makes of genome[at], or of the codon at [at, at + 3)."""
    if not transform & TRANSLATED:
        table = (transform & REVERSE) + 2 * int(transform & UPPER_CASE != 0)
        return widen(_LETTERS[unsigned(table), genome[unsigned(at)]])
    return widen(AMINO_ACIDS[unsigned(transform & REVERSE), unsigned(codon_at(genome, at))])


@inline
def codon_at(genome: Bytes, at: int) -> int:
    """Return the low five bits of each of three letters, which identify a letter in either case."""
    codon = widen(genome[unsigned(at)]) & 31 | (widen(genome[unsigned(at + 1)]) & 31) << 5
    return codon | (widen(genome[unsigned(at + 2)]) & 31) << 10


@helper
def transform_bases(bases: Bytes, transform: int, out: Bytes) -> None:
    """Fill `out` with the gene or the protein that a transform makes of the start of `bases`.

    `bases` must have 8 spare bytes after those that are used.
    """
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
