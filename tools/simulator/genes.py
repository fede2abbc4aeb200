"""Makes DNA that is full of genes, and finds the genes again once it has evolved."""

import zlib
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hrlzfs._kernels.arrays import Bytes, Ints
from tools.simulator.letters import random_bases, reverse_complement

# By codon, with the bases in the order ACGT, and then for a codon that has another letter.
_AMINO_ACIDS = np.frombuffer(
    b"KNKNTTTTRSRSIIMIQHQHPPPPRRRRLLLLEDEDAAAAGGGGVVVV*Y*YSSSS*CWCLFLFX", np.uint8
)
_BASES = np.frombuffer(b"ACGT", np.uint8)
_CODONS = _BASES[np.arange(64)[:, None] >> [4, 2, 0] & 3]
_FEWEST_CODONS, _MEAN_CODONS, _MEAN_SPACER = 90, 310, 120
_FAMILIES = ["ABC transporter", "kinase", "synthase", "reductase", "transcriptional regulator"]


class Gene(NamedTuple):
    """Its place counts from 1 and includes the end, on the forward strand."""

    first: int
    last: int
    strand: str
    bases: bytes
    protein: bytes

    @property
    def product(self) -> str:
        """Relatives mostly agree on it."""
        family, number = divmod(zlib.crc32(self.protein[:8]), 1000)
        if family % 3 == 0:
            return "hypothetical protein"
        return f"{_FAMILIES[family % len(_FAMILIES)]} of family {number}"


def coding_bases(rng: Generator, length: int) -> Bytes:
    """Genes on both strands, which favour some codons, with random bases between them."""
    usage = rng.uniform(0.2, 1, 64) ** 2 * (_AMINO_ACIDS[:64] != ord("*"))
    letters = _CODONS[rng.choice(64, length // 3 + 1, p=usage / usage.sum())].ravel()
    parts, start = [], 0
    while start < length:
        size = 3 * (_FEWEST_CODONS + rng.geometric(1 / (_MEAN_CODONS - _FEWEST_CODONS)))
        gene = np.frombuffer(b"ATG" + letters[start : start + size].tobytes() + b"TAA", np.uint8)
        parts += [gene if rng.random() < 0.5 else reverse_complement(gene)]
        parts += [random_bases(rng, rng.geometric(1 / _MEAN_SPACER))]
        start += size
    return np.concatenate(parts)[:length]


def find_genes(letters: Bytes) -> list[Gene]:
    """In order, the longest open reading frames that barely overlap."""
    length, frames = len(letters), []
    for strand, own in ("+", letters), ("-", reverse_complement(letters)):
        acids = _translate_everywhere(own)
        for start, stop in np.concatenate([_open_frames(acids, k) for k in range(3)]).tolist():
            place = (start + 1, stop) if strand == "+" else (length - stop + 1, length - start)
            texts = own[start:stop].tobytes(), acids[start : stop - 3 : 3].tobytes()
            frames.append(Gene(*place, strand, *texts))
    taken, genes = np.zeros(length + 1, np.bool_), []
    for gene in sorted(frames, key=lambda gene: -len(gene.bases)):
        if np.count_nonzero(taken[gene.first : gene.last]) < _FEWEST_CODONS:
            taken[gene.first : gene.last] = True
            genes.append(gene)
    return sorted(genes)


def _translate_everywhere(letters: Bytes) -> Bytes:
    values = np.full(256, len(_CODONS))
    values[_BASES] = range(4)
    bases = values[letters]
    return _AMINO_ACIDS[np.minimum(16 * bases[:-2] + 4 * bases[1:-1] + bases[2:], len(_CODONS))]


def _open_frames(acids: Bytes, frame: int) -> Ints:
    """Rows of start and stop, from the first M after one stop codon to the end of the next."""
    starts, stops = (np.flatnonzero(acids[frame::3] == ord(letter)) for letter in "M*")
    firsts = np.append(starts, len(acids))[starts.searchsorted(np.append(0, stops)[:-1])]
    rows = np.stack([firsts, stops + 1], axis=1)
    return 3 * rows[stops - firsts >= _FEWEST_CODONS] + frame
