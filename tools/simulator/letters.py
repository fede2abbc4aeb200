"""Random DNA, and small edits to arrays of ASCII letters."""

import numpy as np
from numpy.random import Generator

from hrlzfs._kernels.arrays import Bytes
from tools.simulator.kinds import Stretches

LOWER_CASE = 0x20
# A genome in evolution keeps its ancestor's coordinates, so that relatives can swap a locus.
# Indels are therefore only marked, and are carried out when the genome is written.
DELETED = 0
INSERTION_FOLLOWS = 0x80


def _translation(targets: bytes) -> Bytes:
    """A table that maps A, C, G and T to `targets`, keeping case and marks."""
    table = np.arange(256, dtype=np.uint8)
    for bits in (0, LOWER_CASE, INSERTION_FOLLOWS, LOWER_CASE | INSERTION_FOLLOWS):
        table[np.frombuffer(b"ACGT", np.uint8) | bits] = np.frombuffer(targets, np.uint8) | bits
    return table


_COMPLEMENT = _translation(b"TGCA").tobytes()
# Transitions are twice as common as all transversions together.
_SUBSTITUTIONS = np.stack([_translation(to) for to in [b"GTAC"] * 4 + [b"TGCA", b"CATG"]])
_FOUR_BASES = np.frombuffer(
    bytes(b"ACGT"[byte >> shift & 3] for byte in range(256) for shift in (0, 2, 4, 6)), np.uint32
)


def random_bases(rng: Generator, length: int) -> Bytes:
    packed = np.frombuffer(rng.bytes(length // 4 + 1), np.uint8)
    return _FOUR_BASES.take(packed).view(np.uint8)[:length]


def reverse_complement(letters: Bytes) -> Bytes:
    return np.frombuffer(letters.tobytes().translate(_COMPLEMENT), np.uint8)[::-1]


def substitute(rng: Generator, letters: Bytes, rate: float) -> None:
    if count := rng.poisson(rate * len(letters)):
        places, choices = np.divmod(
            rng.integers(len(letters) * len(_SUBSTITUTIONS), size=count), len(_SUBSTITUTIONS)
        )
        letters[places] = _SUBSTITUTIONS[choices, letters[places]]


def pick(rng: Generator, length: int, stretches: Stretches, scale: float = 1.0) -> list[slice]:
    """Random stretches of a sequence of `length` letters, none longer than a quarter of it."""
    if not stretches.share:
        return []
    longest = length // 4 + 1
    mean = min(stretches.mean_length, longest)
    count = rng.poisson(scale * stretches.share * length / mean)
    if not count:
        return []
    sizes = np.minimum(rng.geometric(1 / mean, count), longest)
    starts = (rng.random(count) * (length - sizes + 1)).astype(np.int64)
    return list(map(slice, starts.tolist(), (starts + sizes).tolist()))
