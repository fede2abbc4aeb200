"""What a user asks of a hit, and the seed hit that the search looks for first.

A *seed hit* is a seed, which is some bases of the query matched exactly, and enough around it: up
to 32 bases in all, with a few differences. docs/search.md says which hits are sure to have one.
"""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from hrlzfs._errors import InputError

SHORTEST_SEED, LONGEST_SEED = 6, 12
MOST_DIFFERENCES = 4
LONGEST_SEED_HIT = 32
# How far a seed hit can reach in the genome, where each difference may add a base.
SEED_HIT_REACH = LONGEST_SEED_HIT + MOST_DIFFERENCES - 1
# Shares are passed to kernels as parts of this.
WHOLE = 10**6
_EXACT_SEED_HIT, _BASES_PER_DIFFERENCE = 24, 2
# A hit as long as the first has several seed hits, and one as long as the second has many.
_AMPLE_SPAN, _LONG_SPAN = 64, 150
_LONG_NEEDS = (_EXACT_SEED_HIT, *[LONGEST_SEED_HIT] * 3)
# The stride between a long query's seeds, by their length. Each stride divides the length, so the
# seeds include disjoint ones with no gap.
_LONG_STRIDES = {9: 3, 10: 2, 11: 1, 12: 4}


@dataclass(frozen=True)
class Criteria:
    """The flags of `find` that decide what counts as a hit."""

    exact: bool = False
    # Per cent.
    min_identity: float = 90
    min_coverage: float = 80
    best: bool = False

    def __post_init__(self) -> None:
        for name, share in ("identity", self.min_identity), ("coverage", self.min_coverage):
            if not 0 <= share <= 100:
                raise InputError(f"the least {name} is {share}, but must be from 0 to 100 per cent")

    @property
    def identity(self) -> int:
        """The least identity, in parts of WHOLE."""
        return WHOLE if self.exact else max(1, round(self.min_identity * WHOLE / 100))

    def shortest_span(self, length: int) -> int:
        """How many of a query's bases a hit must cover."""
        coverage = WHOLE if self.exact else round(self.min_coverage * WHOLE / 100)
        return max(min(length, LONGEST_SEED), -(-length * coverage // WHOLE))

    def most_differences(self, length: int) -> int:
        """The most differences that a hit of a query of this length can have."""
        return min(length, length * (WHOLE - self.identity) // self.identity)


class SeedRule(NamedTuple):
    """Which seeds of a query are indexed, and what their flanks must match."""

    # The length of a seed.
    seed: int
    # Whether a seed must have 8 bases with at most one difference on one side, as a first test.
    is_strict: bool
    # Indexed by the number of differences: how many of the query's bases a seed hit must span.
    needs: tuple[int, ...]
    # The distance from each seed to the next, or 0 if one seed will do.
    stride: int


@functools.lru_cache(4096)
def seed_rule(criteria: Criteria, length: int, unambiguous: int, all_bases: int) -> SeedRule:
    """Choose the rule for a query of `length` bases, when all the queries have `all_bases`.

    `unambiguous` is the length of its longest run of A, C, G and T.
    """
    span = criteria.shortest_span(length)
    if criteria.exact:
        return SeedRule(
            min(unambiguous, LONGEST_SEED), False, (min(unambiguous, _EXACT_SEED_HIT),), 0
        )
    allowed = range(min(criteria.most_differences(length), MOST_DIFFERENCES) + 1)
    needs = tuple(
        min(
            _EXACT_SEED_HIT + _BASES_PER_DIFFERENCE * count,
            max(span, _fewest_matches(criteria, count)),
        )
        for count in allowed
    )
    # With many queries a short seed matches everywhere, so a long query gives up certainty.
    selective = min(math.ceil(math.log(8 * all_bases, 4)), 7 + span // 30)
    seed = min(
        max(_guaranteed_run(criteria, length), selective, SHORTEST_SEED), unambiguous, LONGEST_SEED
    )
    if span >= _LONG_SPAN and seed in _LONG_STRIDES:
        return SeedRule(
            seed, True, _LONG_NEEDS, _LONG_STRIDES[seed] if span >= 2 * _LONG_SPAN else 1
        )
    return SeedRule(seed, span >= _AMPLE_SPAN, needs, 1)


def _fewest_matches(criteria: Criteria, differences: int) -> int:
    """The fewest matches that keep the identity with this many differences."""
    odds = Fraction(criteria.identity, max(WHOLE - criteria.identity, 1))
    return math.ceil(differences * odds)


def _guaranteed_run(criteria: Criteria, length: int) -> int:
    """The length of the run of matches that every hit has. The shortest hits are the worst."""
    span = criteria.shortest_span(length)
    worst = span * (WHOLE - criteria.identity) // WHOLE
    counts = range(worst, min(worst + 1, criteria.most_differences(length)) + 1)
    return min(-(-max(span - n, _fewest_matches(criteria, n)) // (n + 1)) for n in counts)
