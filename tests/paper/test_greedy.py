"""The greedy parse and the LZ77 count, against naive versions."""

import random

import numpy as np
import pytest

from hrlzfs._paper import greedy
from hrlzfs._paper.greedy import ReferenceIndex
from hrlzfs._paper.lz77 import count_lz77
from hrlzfs._paper.strings import concatenate_strings
from hrlzfs._paper.suffix_arrays import suffix_array
from tests.support.genomes import ALPHABETS, mutate, random_bases
from tests.support.naive_parses import as_array, naive_greedy, naive_lz77


def awkward_strings(seed, count):
    """Relatives over some alphabet, with runs, repeats, foreign symbols and empty strings."""
    rng = random.Random(seed)
    alphabets = [*ALPHABETS, b"AC", b"\0\xff", b"ACGT" * 20 + b"\0BNa\xff", bytes(range(256))]
    first = random_bases(rng, rng.choice([1, 5, 70, 1500]), alphabets[seed % len(alphabets)])
    strings = []
    for _ in range(count):
        ingredients = [
            first,
            mutate(rng, first, 0.05),
            first[rng.randrange(len(first)) :],
            first[: rng.randint(1, 4)] * rng.randrange(40),
            b"N" * rng.randrange(30),
            random_bases(rng, 50, rng.choice(alphabets)),
        ]
        strings.append(b"".join(rng.choices(ingredients, k=rng.randrange(5))))
    return strings


def check_parse(reference, target, phrases):
    assert phrases["length"].tolist() == naive_greedy(reference, target)
    position = 0
    for start, length in phrases.tolist():
        phrase = target[position : position + length]
        if start >= 0:
            assert reference[start : start + length] == phrase
        else:
            assert phrase not in reference
        position += length


def test_the_papers_example():
    assert ReferenceIndex(as_array(b"actccta")).parse(as_array(b"ctctcc")).tolist() == [
        (1, 3),
        (2, 3),
    ]


@pytest.mark.parametrize("seed", range(90))
def test_greedy_parse_equals_the_naive_one(seed):
    text, *targets = awkward_strings(seed, 5)
    reference = ReferenceIndex(as_array(text))
    for target in targets:
        check_parse(text, target, reference.parse(as_array(target)))


@pytest.mark.parametrize("seed", range(18))
def test_counts_of_interleaved_targets_equal_the_naive_ones(seed):
    strings = awkward_strings(seed, 40)
    targets = np.random.default_rng(seed).permutation(40)[:35]
    counts = ReferenceIndex(as_array(strings[0])).count_phrases(
        concatenate_strings(list(map(as_array, strings))), targets
    )
    assert counts.tolist() == [len(naive_greedy(strings[0], strings[i])) for i in targets]


def test_parse_goes_on_across_calls_and_with_wide_positions(monkeypatch):
    monkeypatch.setattr(greedy, "_PHRASES_PER_CALL", 7)
    monkeypatch.setattr(greedy, "suffix_array", lambda text: suffix_array(text).astype(np.int64))
    rng = random.Random(0)
    text, target = random_bases(rng, 900), random_bases(rng, 500, b"ACGTN")
    check_parse(text, target, ReferenceIndex(as_array(text)).parse(as_array(target)))


@pytest.mark.parametrize("seed", range(45))
def test_lz77_equals_the_naive_count(seed):
    text = b"".join(awkward_strings(seed, 2))
    assert count_lz77(as_array(text)) == naive_lz77(text)


@pytest.mark.parametrize(
    ("text", "phrases"), [(b"", 0), (b"A", 1), (b"A" * 99, 2), (b"abaabab", 5)]
)
def test_lz77_of_known_texts(text, phrases):
    assert count_lz77(as_array(text)) == phrases
