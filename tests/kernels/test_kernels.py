"""The kernel machinery, and the operations on packed bases."""

import random
from typing import NamedTuple

import numpy as np
import pytest

from hrlzfs._kernels.arrays import Ints, Ints32, Table
from hrlzfs._kernels.bits import (
    count_ones,
    last_at_most,
    leading_zeros,
    trailing_zeros,
)
from hrlzfs._kernels.kernel import kernel
from hrlzfs._kernels.packed import xor_copies
from tests.support.packed import along, pack, table, unpack


class Pair(NamedTuple):
    grid: Table
    row: int


@kernel
def probe(pair: Pair, word: int):
    place = last_at_most(pair.grid[pair.row], 0, pair.grid.shape[1], word)
    top_bit = ((word & (2**63 - 1)) + 2**62) < 0
    return place, count_ones(word), trailing_zeros(word), leading_zeros(word), top_bit


def test_arguments_and_results_cross_intact():
    grid = np.array([[0, 0, 0], [1, 2**20, 2**40]])
    for word in [1, 5, 2**20, 2**62, 2**63 - 1]:
        digits = f"{word:064b}"
        place = max(index for index in range(3) if grid[1, index] <= word)
        zeros = 63 - digits.rindex("1"), digits.index("1")
        expected = (place, digits.count("1"), *zeros, word >= 2**62)
        assert probe(Pair(grid, 1), word) == probe((grid, True), np.int64(word)) == expected


@pytest.mark.parametrize(
    ("arguments", "wanted"),
    [
        ((Pair(np.zeros((4, 4), np.int64)[:, ::2], 0), 1), "pair.grid as a contiguous 2-D"),
        ((Pair(np.zeros(4, np.int64), 0), 1), "pair.grid as a contiguous 2-D"),
        ((Pair(np.zeros((4, 4), np.int32), 0), 1), "array of int64"),
        ((Pair(np.zeros((4, 4), np.uint64), 0), 1), "array of int64"),
        ((Pair(np.zeros((4, 4), ">i8"), 0), 1), "array of int64"),
        ((Pair([[1]], 0), 1), "pair.grid as"),
        ((Pair(np.zeros((4, 4), np.int64), 0.5), 1), "pair.row as an integer"),
        ((Pair(np.zeros((4, 4), np.int64), 0), 2**63), "word as an integer"),
        ((3, 1), "2 items as pair"),
        ((1,), "2 items as its arguments"),
    ],
)
def test_an_argument_of_another_type_is_refused(arguments, wanted):
    with pytest.raises(TypeError, match=f"kernel probe needs .*{wanted}"):
        probe(*arguments)


@kernel
def total(values: Ints32 | Ints) -> int:
    result = 0
    for value in values:
        result += value
    return result


def test_a_choice_of_types_gives_a_version_for_each():
    assert total(np.array([1, 2], np.int32)) == 3
    assert total(np.array([2**40, 2])) == 2**40 + 2
    with pytest.raises(TypeError):
        total(np.array([1, 2], np.int16))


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
