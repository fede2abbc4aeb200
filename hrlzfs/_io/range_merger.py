"""Chooses what to fetch besides the slabs that are needed, to save later requests.

It is all paid for from one credit, so a read fetches little more than a fixed share of the archive
plus a multiple of what it uses.
"""

import collections
import itertools
from collections.abc import Callable, Iterable, Sequence

# Each is a share of the archive, but at least and at most so many slabs. A zone is fetched whole
# once enough requests have gone to it, and a request that goes on from another is twice as long.
_CREDIT, _ZONE, _AHEAD = (20, 32, 4096), (128, 8, 512), (32, 16, 1024)
_VISITS_TO_FILL = 2
_EARNED_BY_USE = 1
_FEW_REQUESTS = 3
_REMEMBERED = 4096


class RangeMerger:
    def __init__(self, count: int, is_absent: Callable[[int], bool]) -> None:
        """For a file of `count` slabs."""
        self._count, self._is_absent = count, is_absent
        self._most_credit, self._zone, self._ahead = (
            min(max(count // share, least), most) for share, least, most in (_CREDIT, _ZONE, _AHEAD)
        )
        self._credit = self._most_credit
        self._visits: collections.Counter[int] = collections.Counter()
        # By the slab after a request's last, how many it had.
        self._ends: dict[int, int] = {}

    def renew(self) -> None:
        self._credit = self._most_credit

    def reward(self, slabs: int) -> None:
        """For slabs that are used for the first time."""
        self._credit = min(self._credit + _EARNED_BY_USE * slabs, self._most_credit)

    def widened(
        self, needed: Sequence[int], guesses: Iterable[int], room: int, joins: bool
    ) -> list[range]:
        """With up to `room` more slabs. With `joins`, gaps are closed to make fewer requests."""
        chosen, spent = set(needed), 0
        budget = min(self._credit, room)

        def take(slabs: Iterable[int], most: int) -> None:
            nonlocal spent
            if len(new := set(slabs) - chosen) <= most:
                chosen.update(new)
                spent += len(new)

        take(itertools.islice(filter(self._is_absent, guesses), budget), budget)
        if len(self._visits) + len(self._ends) > _REMEMBERED:
            self._visits, self._ends = collections.Counter(), {}
        for run in runs_of(chosen):
            length = min(2 * self._ends.get(run.start, 0), self._ahead, self._count - run.start)
            onward = range(run.stop, min(run.start + length, run.stop + budget - spent))
            take(itertools.takewhile(self._is_absent, onward), budget - spent)
        for zone in {number // self._zone for number in needed}:
            self._visits[zone] += 1
            if self._visits[zone] >= _VISITS_TO_FILL:
                whole = range(zone * self._zone, min((zone + 1) * self._zone, self._count))
                take(filter(self._is_absent, whole), budget - spent)
        runs = runs_of(chosen)
        gaps = sorted((range(a.stop, b.start) for a, b in itertools.pairwise(runs)), key=len)
        for closed, gap in enumerate(gaps if joins else ()):
            # Half of what is left stays for the next round, and a few requests cost no time.
            limit = self._zone if len(runs) - closed > _FEW_REQUESTS else self._zone // 8
            if len(gap) <= limit:
                take(gap, (budget - spent) // 4)
        self._credit -= spent
        runs = runs_of(chosen)
        self._ends.update((run.stop, len(run)) for run in runs)
        return runs


def runs_of(numbers: Iterable[int]) -> list[range]:
    """Distinct numbers as ranges, in order."""
    groups = itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    members = ([number for _, number in group] for _, group in groups)
    return [range(own[0], own[-1] + 1) for own in members]
