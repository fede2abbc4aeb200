"""The writer's choices of lanes and shifts, against slow twins."""

import itertools
import random

import numpy as np
import pytest

from hrlzfs._codec.literal_modes import COST_BITS, FIELDS, ModeCosts, choose_modes
from hrlzfs._codec.literals import UNIT, Literals
from hrlzfs._codec.site_choice import LONGEST_SITED, choose_shifts
from hrlzfs._codec.sites import NOT_SITED
from hrlzfs._kernels.packed import BLANK


def unit_cost(number, start, mode, quads, codons):
    """`number` holds all the bases, two bits each."""
    table, reading_frame = divmod(mode, 3)
    if table == 0:
        return sum(quads[number >> 2 * (start + k - 2) & 4095] for k in (0, 4, 8))
    own, start = codons[table - 1], start + reading_frame
    return sum(own[number >> 2 * (start + k - 3) & 4095] for k in (0, 3, 6, 9))


@pytest.mark.parametrize("switch", [0, 300, 700, 9000])
def test_modes_are_the_cheapest(switch):
    rng = np.random.default_rng(switch)
    bases = rng.integers(-(2**63), 2**63, 80)
    quads, codons = rng.integers(900, size=4096), rng.integers(700, size=(FIELDS, 4096))
    firsts, counts = np.array([32, 96, 160, 256]), np.array([0, 1, 24, 2000])
    literals = Literals(bases, firsts, counts, np.full(32 * 80 // UNIT, 255, np.uint8))
    costs = ModeCosts(quads, sum(codons[k] << COST_BITS * k for k in range(FIELDS)), switch)
    choose_modes(literals, costs, np.empty((200, 4), np.int64))

    number, modes = int.from_bytes(bases.tobytes(), "little"), [0, *range(3, 3 + 3 * FIELDS)]
    for first, count in zip(firsts.tolist(), counts.tolist(), strict=True):
        units = [
            {mode: unit_cost(number, start, mode, quads, codons) for mode in modes}
            for start in range(first, first + count, UNIT)
        ]
        best = dict.fromkeys(modes, 0)
        for unit in units:
            best = {a: unit[a] + min(best[b] + switch * (a != b) for b in modes) for a in modes}
        chosen = literals.modes[first // UNIT :][: len(units)].tolist()
        switches = sum(a != b for a, b in itertools.pairwise(chosen))
        paid = sum(unit[mode] for unit, mode in zip(units, chosen, strict=True))
        assert paid + switch * switches == min(best.values())


def test_shifts_follow_the_first_long_forward_copy():
    rng = random.Random(1)
    lengths = [3000, 0, LONGEST_SITED + 1, *(rng.choice([0, 3000, 3000]) for _ in range(200))]
    bounds = list(itertools.accumulate(lengths, initial=0))
    copies, expected = [], [0, 0, NOT_SITED]
    for node in range(3, len(lengths)):
        start, shift = bounds[node], 0
        if lengths[node]:
            source = rng.choice([k for k in range(node) if lengths[k]][-3:])
            offset = rng.randrange(1000)
            diagonal = 2 * (bounds[source] + offset - (start + 1300))
            # Too short, reversed, blank, the guide, and too late.
            copies += [(start, start + 100, -2 * start), (start + 100, start + 700, 2 * start + 1)]
            copies += [(start + 700, start + 1300, BLANK), (start + 1300, start + 2000, diagonal)]
            copies += [(start + 2000, start + 3000, -2 * start)]
            shift = 0 if expected[source] == NOT_SITED else expected[source] + offset - 1300
        expected.append(shift)
    found = choose_shifts(
        np.array(bounds[:-1]),
        np.array(bounds[1:]),
        np.array(copies),
        np.zeros(len(bounds) - 1, int),
    )
    assert found.tolist() == expected
    assert min(expected[3:]) < -10_000
