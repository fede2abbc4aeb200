"""Chooses which pages of a remote file to fetch besides the needed ones, to save later requests.

There are four kinds: the caller's guesses, the pages after a request that continues an earlier one,
the rest of a zone that has been visited twice, and short gaps between requests. All come out of one
budget, which grows again as fetched pages are used. So a read fetches little more than a fixed
share of the archive, plus a multiple of what it uses.
"""

import collections
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple


class _Share(NamedTuple):
    """One in so many of a file's pages, within limits."""

    one_in: int
    least: int
    most: int

    def of(self, pages: int) -> int:
        return min(max(pages // self.one_in, self.least), self.most)


_PREFETCH_BUDGET = _Share(one_in=20, least=32, most=4096)
# A zone is fetched whole once enough requests have gone to it.
_ZONE = _Share(one_in=128, least=8, most=512)
# A request that continues another is twice as long, up to this.
_READ_AHEAD = _Share(one_in=32, least=16, most=1024)
_VISITS_TO_FILL = 2
_FEW_REQUESTS = 3
_REMEMBERED = 4096


class RangeMerger:
    def __init__(self, count: int, is_absent: Callable[[int], bool]) -> None:
        """The file has `count` pages. A page `is_absent` if it is neither cached nor requested."""
        self._count, self._is_absent = count, is_absent
        self._full_budget = _PREFETCH_BUDGET.of(count)
        self._zone_pages, self._most_read_ahead = _ZONE.of(count), _READ_AHEAD.of(count)
        self._budget = self._full_budget
        self._visits: collections.Counter[int] = collections.Counter()
        # The length of each request, by the number of the page that follows it.
        self._ends: dict[int, int] = {}

    def renew_budget(self) -> None:
        self._budget = self._full_budget

    def reward(self, pages: int) -> None:
        """Add to the budget, because this many fetched pages have been used for the first time."""
        self._budget = min(self._budget + pages, self._full_budget)

    def widened(
        self, needed: Sequence[int], guesses: Iterable[int], room: int, closes_gaps: bool
    ) -> list[range]:
        """Return the runs of pages to fetch: the needed ones, and up to `room` more.

        `closes_gaps` is for a server that needs a request for each run.
        """
        chosen, spent = set(needed), 0
        allowance = min(self._budget, room)

        def take(pages: Iterable[int], most: int) -> None:
            nonlocal spent
            if len(new := set(pages) - chosen) <= most:
                chosen.update(new)
                spent += len(new)

        take(itertools.islice(filter(self._is_absent, guesses), allowance), allowance)
        if len(self._visits) + len(self._ends) > _REMEMBERED:
            self._visits, self._ends = collections.Counter(), {}
        for run in runs_of(chosen):
            length = min(
                2 * self._ends.get(run.start, 0), self._most_read_ahead, self._count - run.start
            )
            onward = range(run.stop, min(run.start + length, run.stop + allowance - spent))
            take(itertools.takewhile(self._is_absent, onward), allowance - spent)
        for zone in {number // self._zone_pages for number in needed}:
            self._visits[zone] += 1
            if self._visits[zone] >= _VISITS_TO_FILL:
                whole = range(
                    zone * self._zone_pages, min((zone + 1) * self._zone_pages, self._count)
                )
                take(filter(self._is_absent, whole), allowance - spent)
        runs = runs_of(chosen)
        gaps = sorted((range(a.stop, b.start) for a, b in itertools.pairwise(runs)), key=len)
        for closed, gap in enumerate(gaps if closes_gaps else ()):
            # Half of what is left stays for the next round, and a few requests cost no time.
            limit = (
                self._zone_pages if len(runs) - closed > _FEW_REQUESTS else self._zone_pages // 8
            )
            if len(gap) <= limit:
                take(gap, (allowance - spent) // 4)
        self._budget -= spent
        runs = runs_of(chosen)
        self._ends.update((run.stop, len(run)) for run in runs)
        return runs


def runs_of(numbers: Iterable[int]) -> list[range]:
    """Group distinct numbers into ranges of consecutive ones, in order."""
    groups = itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    members = ([number for _, number in group] for _, group in groups)
    return [range(own[0], own[-1] + 1) for own in members]
