"""The vector instructions, each beside a byte-by-byte twin."""

import random

import numpy as np
import pytest

from hrlzfs._kernels.arrays import Bytes, Ints, Packed
from hrlzfs._kernels.kernel import kernel
from hrlzfs._kernels.packed import skip_equal
from hrlzfs._kernels.vectors import (
    bytes_among,
    bytes_between,
    copy_vector,
    pack_vector,
    spell_vector,
)
from hrlzfs._parse.anchors import ANCHOR_LIST_BASES, ANCHOR_LIST_SIZE, list_anchors
from tests.support.genomes import random_bases
from tests.support.packed import along, codes_of, pack


@kernel
def classify(data: Bytes, at: int, low: int, high: int, symbols: int) -> tuple[int, int]:
    return bytes_between(data, at, low, high), bytes_among(data, at, symbols)


@kernel
def respell(letters: Bytes, at: int, out: Bytes, symbols: int, lower: int) -> int:
    word = pack_vector(letters, at)
    spell_vector(out, 1, word, symbols, lower)
    copy_vector(out, 33, out, 1)
    return word


@kernel
def skip(text: Packed, diagonal: int, start: int, stop: int) -> int:
    return skip_equal(text, diagonal, start, stop)


@kernel
def anchors_of(text: Packed, start: int, stop: int, level: int, out: Ints) -> int:
    return list_anchors(text, start, stop, level, out)


def as_bits(truths):
    return sum(int(truth) << place for place, truth in enumerate(truths))


def test_bytes_are_classified():
    rng = random.Random(1)
    for _ in range(300):
        data, at = rng.randbytes(40), rng.randrange(9)
        (low, high), symbols = sorted(rng.randbytes(2)), bytes(rng.choices(data, k=4))
        own = data[at : at + 32]
        word = int.from_bytes(symbols, "little")
        assert classify(np.frombuffer(data, np.uint8), at, low, high, word) == (
            as_bits(low <= byte <= high for byte in own),
            as_bits(byte in symbols for byte in own),
        )


@pytest.mark.parametrize("alphabet", [b"ACGT", b"ACGU"])
def test_letters_are_packed_and_spelt(alphabet):
    rng = random.Random(2)
    for _ in range(200):
        letters, at = random_bases(rng, 40, alphabet + alphabet.lower()), rng.randrange(9)
        own, out = letters[at : at + 32], np.zeros(66, np.uint8)
        lower = int(pack([int(letter > ord("Z")) for letter in own])[0])
        symbols = int.from_bytes(alphabet, "little")
        word = respell(np.frombuffer(letters, np.uint8), at, out, symbols, lower)
        assert word == pack([alphabet.index(letter) for letter in own.upper()])[0]
        assert out.tobytes() == b"\0" + 2 * own + b"\0"


@pytest.mark.parametrize("reverse", [0, 1])
def test_skipping_stops_at_most_three_bases_before_a_difference(reverse):
    rng = random.Random(reverse)
    for _ in range(200):
        codes = rng.choices(range(4), k=rng.randrange(700, 764))
        start, length, low = len(codes), rng.randrange(600), rng.randrange(100)
        diagonal = 2 * (low + length - 1 + start) + 1 if reverse else 2 * (low - start)
        codes += along(codes, diagonal, start, start + length)
        changed = start + rng.randrange(length + 200)
        if changed < len(codes):
            codes[changed] ^= rng.randrange(1, 4)
        whole = start + length // 128 * 128
        expected = start + (changed - start) // 4 * 4 if changed < whole else whole
        assert skip(pack(codes), diagonal, start, start + length) == expected


@pytest.mark.parametrize("level", range(6))
def test_anchors_are_listed_in_order(level):
    rng = random.Random(level)
    codes = codes_of(random_bases(rng, 3000) + b"AC" * 2500 + random_bases(rng, 1000))

    def is_anchor(at):
        near, far = codes[at - 1] ^ codes[at + 2], codes[at - 2] ^ codes[at + 3]
        tests = [not codes[at] & 1, near & 1, not near & 2, not far & 1, far & 2]
        return codes[at] ^ codes[at + 1] == 1 and all(tests[:level])

    out = np.zeros(ANCHOR_LIST_SIZE, np.int64)
    for _ in range(40):
        start = rng.randrange(2, 4500)
        stop = start + rng.choice([1, 31, 32, 33, rng.randrange(1, 500), ANCHOR_LIST_BASES])
        count = anchors_of(pack(codes), start, stop, level, out)
        assert out[:count].tolist() == list(filter(is_anchor, range(start, stop)))
