"""Sequence that is hard on a compressor, at any size."""

from collections.abc import Callable

import numpy as np

_LETTERS = np.frombuffer(b"ACGT", np.uint8)
_RECORD_LETTERS = 20


def _record(letters: bytes) -> bytes:
    return b">a\n" + letters + b"\n"


def _tandem(size: int, unit: int, rng: np.random.Generator) -> bytes:
    """One base in a hundred differs from the repeated unit."""
    codes = np.resize(rng.integers(4, size=unit, dtype=np.uint8), size)
    codes[rng.integers(size, size=size // 100)] ^= 2
    return _record(_LETTERS[codes].tobytes())


def _alternating(size: int, rng: np.random.Generator) -> bytes:
    letters = _LETTERS[rng.integers(4, size=size, dtype=np.uint8)]
    letters[::2] |= 0x20
    return _record(letters.tobytes())


def _tiny_records(size: int, rng: np.random.Generator) -> bytes:
    letters = _LETTERS[rng.integers(4, size=(size // 100, _RECORD_LETTERS))]
    return b"".join(b">r%d\n%s\n" % (number, row.tobytes()) for number, row in enumerate(letters))


# Each takes a size in bases, or for tiny records a hundred times their number.
HARD_KINDS: dict[str, Callable[[int, np.random.Generator], bytes]] = {
    "one letter": lambda size, _: _record(b"A" * size),
    "tandem repeat of 5": lambda size, rng: _tandem(size, 5, rng),
    "tandem repeat of 171": lambda size, rng: _tandem(size, 171, rng),
    "alternating case": _alternating,
    "tiny records": _tiny_records,
}
