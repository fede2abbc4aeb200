"""The search's kernels beside their slow twins."""

import itertools
import random

import numpy as np
import pytest

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._kernels.packed import BLANK
from hrlzfs._kernels.threads import Threads
from hrlzfs._read import novel_bases
from hrlzfs._read.copy_resolution import BASES_PLANE
from hrlzfs._read.reader import Reader
from hrlzfs._search.queries import Query
from hrlzfs._search.rules import WHOLE, Criteria
from hrlzfs._search.seed_hits import find_seed_hits
from hrlzfs._search.seeds import MARGIN, index_queries, packed_letters
from hrlzfs._search.trimming import trim
from tests.support.genomes import random_bases, reverse_complement
from tests.support.packed import unpack
from tests.support.searching import as_texts, drifting_records, prefix_distances, with_differences


def reaches(own, other):
    """By differences, the most of `own` that aligns to a start of the other."""
    least = [min(row) for row in prefix_distances(own, other[: len(own) + 4])]
    return [max(k for k, distance in enumerate(least) if distance <= d) for d in range(5)]


def has_witness(strand, base, text, place, length, needs):
    room = 32 - length
    left = reaches(strand[:base][::-1][:room], text[:place][::-1])
    right = reaches(strand[base + length :][:room], text[place + length :])
    pairs = ((a, b) for a in range(5) for b in range(5 - a))
    return any(left[a] + length + right[b] >= needs[a + b] for a, b in pairs)


@pytest.mark.parametrize(("size", "identity"), [(20, 90), (30, 85), (55, 90), (70, 95)])
def test_witnesses_are_the_seeds_with_enough_around_them(size, identity):
    rng = random.Random(size)
    query = random_bases(rng, size)
    allele = with_differences(rng, query, [3])
    parts = [with_differences(rng, query, rng.sample(range(size), k % 6), "sid") for k in range(12)]
    text = b"".join(random_bases(rng, 40) + part for part in parts)
    text = text + random_bases(rng, 40) + reverse_complement(text[:300])
    strands, (seeds,) = index_queries(
        [Query(b"q", query), Query(b"a", allele)], Criteria(False, identity)
    )
    spans = np.array([[MARGIN, MARGIN + len(text)]])
    found = set()
    for rows in find_seed_hits(strands, seeds, packed_letters(text)[1], spans):
        for place, seed in rows.tolist():
            while seed:
                found.add((place - MARGIN, seed))
                seed = int(strands.twins[seed])
    expected = set()
    for start, stop, rule in strands.rows[["start", "stop", "rule"]].tolist():
        strand = strands.letters[start:stop].tobytes()
        for base, place in itertools.product(range(size - seeds.length + 1), range(len(text))):
            if text.startswith(strand[base : base + seeds.length], place) and has_witness(
                strand, base, text, place, seeds.length, strands.needs[rule]
            ):
                expected.add((place, start + base))
    assert found == expected and len(found) > 50


@pytest.mark.parametrize("seed", range(40))
def test_trimming_gives_the_longest_part_of_the_best_that_has_the_identity(seed):
    rng = random.Random(seed)
    query = random_bases(rng, 90)
    target = with_differences(rng, query, rng.sample(range(90), rng.randrange(25)))
    same = [a == b for a, b in zip(query, target, strict=True)]
    parts = list(itertools.combinations(range(91), 2))

    def score(part):
        matches = sum(same[slice(*part)])
        return 6 * matches - 4 * (part[1] - part[0]) + 10 * (part[0] == 0) + 10 * (part[1] == 90)

    cigar = b"".join(b"1=" if one else b"1X" for one in same)
    low, high, *_ = trim(cigar, query, 0, target, 0, 1)
    assert score((low, high)) == max(map(score, parts))
    span = trim(cigar, query, 0, target, 0, WHOLE * 9 // 10)
    passing = [
        b - a
        for a, b in parts
        if low <= a < b <= high
        and 10 * sum(same[a:b]) >= 9 * (b - a)
        and ((a, b) == (low, high) or (same[a] and same[b - 1]))
    ]
    assert span.columns == span.stop - span.start == span.query_bases == max(passing)
    assert span.matches == sum(same[span.start : span.stop])


@pytest.mark.parametrize("cache_size", [0, 1 << 24])
def test_all_outside_the_novel_ranges_has_occurred_before(make_archive, monkeypatch, cache_size):
    monkeypatch.setattr(novel_bases, "_LONGEST_RANGE", 3000)
    reach = 20
    with (
        ArchiveStore(make_archive(as_texts(drifting_records(1, 5, 9000)))) as store,
        Threads(2) as threads,
    ):
        walker = novel_bases.NovelBaseScanner(Reader(store, cache_size).resolver_cache, threads)
        whole = bytes(
            unpack(walker.resolver.read_plane(BASES_PLANE, 0, walker.length), walker.length)
        )

        def visit(phrases):
            assert (phrases.copies[:, 2] == BLANK).any()
            starts = set()
            for text, spans, shifts in walker.novel_bases(phrases.without_blanks(), reach):
                bases = bytes(unpack(text, int(spans[-1, 1])))
                for (start, stop), shift in zip(spans.tolist(), shifts.tolist(), strict=True):
                    assert bases[start:stop] == whole[start + shift : stop + shift]
                    starts.update(range(start + shift, stop + shift - reach))
            return starts

        novel = set().union(*walker.map_phrases(visit, walker.length))
    seen, complement = set(), bytes.maketrans(bytes(range(4)), bytes(range(4))[::-1])
    for start in range(len(whole) - reach):
        word = whole[start : start + reach + 1]
        assert start in novel or word in seen
        seen |= {word, word.translate(complement)[::-1]}
    assert len(novel) < len(whole) * 0.7
