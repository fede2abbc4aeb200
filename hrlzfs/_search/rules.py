"""What a user asks of a hit, and the witness that the search asks of it first.

A *witness* is a seed, which is some bases of the query matched exactly, and enough around it:
up to 32 bases in all, with a few differences. docs/search.md says which hits must have one.
"""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from hrlzfs._errors import InputError

SHORTEST_SEED, LONGEST_SEED = 6, 12
MOST_DIFFERENCES = 4
LONGEST_WITNESS = 32
# In the genome, where each difference may add a base.
WITNESS_REACH = LONGEST_WITNESS + MOST_DIFFERENCES - 1
# Shares are passed to kernels as parts of this.
WHOLE = 10**6
_EXACT_WITNESS, _BASES_PER_DIFFERENCE = 24, 2
# Hits this long have witnesses to spare: some, and many.
_AMPLE_SPAN, _LONG_SPAN = 64, 150
_LONG_NEEDS = (_EXACT_WITNESS, *[LONGEST_WITNESS] * 3)
# By a seed's length. Each stride divides it, so the seeds include disjoint ones with no gap.
_LONG_STRIDES = {9: 3, 10: 2, 11: 1, 12: 4}


@dataclass(frozen=True)
class Criteria:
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
        """Of WHOLE."""
        return WHOLE if self.exact else max(1, round(self.min_identity * WHOLE / 100))

    def shortest_span(self, length: int) -> int:
        """How many of a query's bases a hit must cover."""
        coverage = WHOLE if self.exact else round(self.min_coverage * WHOLE / 100)
        return max(min(length, LONGEST_SEED), -(-length * coverage // WHOLE))

    def most_differences(self, length: int) -> int:
        return min(length, length * (WHOLE - self.identity) // self.identity)


class Rule(NamedTuple):
    seed: int
    # Whether a seed must have 8 bases with at most one difference on one side, as a first test.
    is_strict: bool
    # By the number of its differences, how many of the query's bases a witness needs.
    needs: tuple[int, ...]
    # From each seed to the next, or 0 if one will do.
    stride: int


@functools.lru_cache(4096)
def rule_for(criteria: Criteria, length: int, plain: int, all_bases: int) -> Rule:
    """For a query whose longest stretch of A, C, G and T is `plain`, among so many bases."""
    span = criteria.shortest_span(length)
    if criteria.exact:
        return Rule(min(plain, LONGEST_SEED), False, (min(plain, _EXACT_WITNESS),), 0)
    allowed = range(min(criteria.most_differences(length), MOST_DIFFERENCES) + 1)
    needs = tuple(
        min(_EXACT_WITNESS + _BASES_PER_DIFFERENCE * count, max(span, _matches(criteria, count)))
        for count in allowed
    )
    # With many queries a short seed matches everywhere, so a long query gives up certainty.
    selective = min(math.ceil(math.log(8 * all_bases, 4)), 7 + span // 30)
    seed = min(max(_certain_run(criteria, length), selective, SHORTEST_SEED), plain, LONGEST_SEED)
    if span >= _LONG_SPAN and seed in _LONG_STRIDES:
        return Rule(seed, True, _LONG_NEEDS, _LONG_STRIDES[seed] if span >= 2 * _LONG_SPAN else 1)
    return Rule(seed, span >= _AMPLE_SPAN, needs, 1)


def _matches(criteria: Criteria, differences: int) -> int:
    """The fewest that make up for so many differences."""
    odds = Fraction(criteria.identity, max(WHOLE - criteria.identity, 1))
    return math.ceil(differences * odds)


def _certain_run(criteria: Criteria, length: int) -> int:
    """Every hit has this many matches in a row. The worst is as short as allowed."""
    span = criteria.shortest_span(length)
    worst = span * (WHOLE - criteria.identity) // WHOLE
    counts = range(worst, min(worst + 1, criteria.most_differences(length)) + 1)
    return min(-(-max(span - n, _matches(criteria, n)) // (n + 1)) for n in counts)
