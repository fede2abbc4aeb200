"""The kernel machinery, and the operations on packed bases."""

import os
import random
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from hrlzfs._kernels.bits import (
    count_ones,
    last_at_most,
    leading_zeros,
    trailing_zeros,
    wrapping_add,
)
from hrlzfs._kernels.kernel import bind, kernel
from hrlzfs._kernels.packed import xor_copies
from tests.support.packed import along, pack, table, unpack


class Pair(NamedTuple):
    grid: np.ndarray
    row: int


@kernel
def probe(pair, word):
    place = last_at_most(pair.grid[pair.row], 0, pair.grid.shape[1], word)
    top_bit = wrapping_add(word & (2**63 - 1), 2**62) < 0
    return place, count_ones(word), trailing_zeros(word), leading_zeros(word), top_bit


def test_arguments_and_results_cross_intact():
    grid = np.array([[0, 0, 0], [1, 2**20, 2**40]])
    bound = bind(probe, Pair(grid, 1), integers=1)
    for word in [1, 5, 2**20, 2**62, 2**63 - 1]:
        digits = f"{word:064b}"
        place = max(index for index in range(3) if grid[1, index] <= word)
        zeros = 63 - digits.rindex("1"), digits.index("1")
        expected = (place, digits.count("1"), *zeros, word >= 2**62)
        assert probe(Pair(grid, 1), word) == bound(word) == expected


def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypeError, match="contiguous"):
        probe(Pair(np.zeros((4, 4), np.int64)[:, ::2], 0), 1)


def test_the_cache_follows_the_source_and_survives_damage(tmp_path):
    script = tmp_path / "script.py"
    source = (
        "import sys\nfrom hrlzfs._kernels.kernel import kernel\n"
        "@kernel\ndef add(value):\n    return value + %d\n"
        "print(add(1), 'numba' in sys.modules)\n"
    )

    def run():
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, script], env=environment).split()

    script.write_text(source % 1)
    assert run() == [b"2", b"True"]
    assert run() == [b"2", b"False"]
    (cached,) = (tmp_path / "cache").rglob("*.o")
    cached.write_bytes(cached.read_bytes()[:-100])
    assert run() == [b"2", b"True"]
    script.write_text(source % 5)
    assert run() == [b"6", b"True"]


def test_copies_on_either_strand_equal_a_base_by_base_copy():
    rng = random.Random(1)
    source = [rng.randrange(4) for _ in range(600)]
    for _ in range(400):
        before = [rng.randrange(4) for _ in range(600)]
        length = rng.choice([0, 1, 31, 32, 33, rng.randrange(500)])
        start, low = rng.randrange(600 - length), rng.choice([0, 5, rng.randrange(600 - length)])
        diagonal = rng.choice([2 * (low - start), 2 * (low + length - 1 + start) + 1])
        words = pack(before)
        xor_copies(words, pack(source), table([start, start + length, diagonal]))
        for index, code in enumerate(along(source, diagonal, start, start + length)):
            before[start + index] ^= code
        assert unpack(words, 600) == before
