"""Finds the hits in one locus, from its letters alone."""

import bisect
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import edlib

from hrlzfs._lru import CacheBudget, LruCache
from hrlzfs._search.chains import find_chains
from hrlzfs._search.queries import Query
from hrlzfs._search.rules import WHOLE, Criteria
from hrlzfs._search.seeds import index_queries, packed_letters
from hrlzfs._search.trimming import UNKNOWN, Span, trim

# How far a hit may end beyond where its chain of seed hits predicts.
END_SLACK = 16
# Up to this length a query is aligned anywhere near its chain. A longer one is aligned end to end,
# which keeps edlib to a narrow band.
_SHORT_QUERY = 128
# Aligning a long query to a short match takes long. So its seed hits must span half of the required
# length beyond this.
_LONG_SPAN = 2000
_UNGAPPED_IDENTITY = WHOLE * 98 // 100
_CACHE_BYTES = 64 << 20
_COMPARABLE = bytes(range(256)).upper().translate(bytes.maketrans(b"UN", b"T" + UNKNOWN))


class Alignment(NamedTuple):
    # Counted in the locus's letters.
    start: int
    stop: int
    strand: int
    # Per cent.
    identity: float
    coverage: float
    # Higher is better: the share of the query that is matched, then the matches.
    rank: tuple[float, int]


def comparable(letters: bytes) -> bytes:
    """A genome's letters as they are compared with a query's."""
    return letters.translate(_COMPARABLE)


class Aligner:
    """Aligns a set of queries to any letters. Any thread may call."""

    def __init__(self, queries: Sequence[Query], criteria: Criteria) -> None:
        self.strands, self.tables = index_queries(queries, criteria)
        self._criteria = criteria
        letters, rows = self.strands.letters.tobytes(), self.strands.rows
        self._texts = [letters[start:stop] for start, stop in rows[["start", "stop"]].tolist()]
        self._shortest_spans = [criteria.shortest_span(len(text)) for text in self._texts]
        self._spans_by_target: LruCache[Span] = LruCache(CacheBudget(_CACHE_BYTES))

    def hits(self, letters: bytes) -> list[Alignment]:
        """The hits in a locus, by position. The letters must have been through `comparable`."""
        chains = find_chains(self.strands, self.tables, packed_letters(letters)[1], len(letters))
        found = [hit for chain in chains.tolist() if (hit := self._align(letters, *chain))]
        if self._criteria.best:
            found = _without_overlaps(found, lambda _: 0)
        elif not self._criteria.exact:
            found = _without_overlaps(found, lambda hit: hit.strand)
        return sorted(found)

    def _align(
        self, letters: bytes, strand: int, _: int, first: int, last: int, start: int, end: int
    ) -> Alignment | None:
        """Align a query strand where a chain places it. The arguments are the fields of CHAIN."""
        query, needed = self._texts[strand], self._shortest_spans[strand]
        length, stop = len(query), end + len(query)
        if self._criteria.exact:
            is_there = start >= 0 and letters.startswith(query, start)
            return Alignment(start, stop, strand, 100, 100, (1, length)) if is_there else None
        # The query's bases that would lie beyond the record.
        before, after = max(0, -start), max(0, stop - len(letters))
        if length - before - after + END_SLACK < needed or 2 * (last - first) < needed - _LONG_SPAN:
            return None
        low = max(0, start - END_SLACK)
        target = letters[low : max(low, stop + END_SLACK)]
        # With so few seed hits there is probably no hit, and a limit lets edlib give up early.
        is_weak = 2 * (last - first) < needed
        limit = length - needed + 2 * self._criteria.most_differences(length) if is_weak else -1
        key = strand, before, after, start - low, stop - low, target, limit
        span = self._spans_by_target.get(key)
        if span is None:
            span = self._spans_by_target.put(key, self._span(*key), len(target) + 1000)
        if span.query_bases < needed:
            return None
        shares = 100 * span.matches / span.columns, 100 * span.query_bases / length
        rank = span.matches / (span.columns + length - span.query_bases), span.matches
        return Alignment(low + span.start, low + span.stop, strand, *shares, rank)

    def _span(
        self, strand: int, before: int, after: int, start: int, stop: int, target: bytes, limit: int
    ) -> Span:
        """Align a strand, less `before` and `after` bases at its ends, near target[start:stop].

        edlib gives up beyond `limit` differences, unless that is -1.
        """
        query, least = self._texts[strand], self._criteria.identity
        part, start = query[before : len(query) - after], start + before
        if limit < 0 and stop - after - start == len(part):
            # Most alleles differ by a few substitutions, and need no aligning.
            span = trim(b"", query, before, target, start, _UNGAPPED_IDENTITY)
            if span.query_bases == len(part) and span.matches * WHOLE >= least * span.columns:
                return span
        if len(query) <= _SHORT_QUERY:
            found = edlib.align(part, target, "HW", "path")
            start = found["locations"][0][0] or 0
        else:
            found = edlib.align(part, target[start : stop - after], "NW", "path", limit)
        if not found["cigar"]:
            return Span(0, 0, 0, 0, 0)
        return trim(found["cigar"].encode(), query, before, target, start, least)


def _without_overlaps(
    hits: Iterable[Alignment], group_of: Callable[[Alignment], int]
) -> list[Alignment]:
    """Of two hits in one group that share more than half of the shorter, keep the better.

    Ties go to the earlier query.
    """
    kept: dict[int, list[Alignment]] = {}
    for hit in sorted(hits, key=lambda hit: (-hit.rank[0], -hit.rank[1], hit.strand, hit.start)):
        # None of those kept lies inside another, so the nearest on each side overlap most.
        others = kept.setdefault(group_of(hit), [])
        at = bisect.bisect(others, hit)
        if not any(_mostly_overlap(hit, other) for other in others[max(0, at - 2) : at + 2]):
            others.insert(at, hit)
    return [hit for others in kept.values() for hit in others]


def _mostly_overlap(one: Alignment, other: Alignment) -> bool:
    shared = min(one.stop, other.stop) - max(one.start, other.start)
    return 2 * shared > min(one.stop - one.start, other.stop - other.start)
