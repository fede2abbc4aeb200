"""Valid checksums over bad sections of format 2. The fuzzer does the same under bounds checks."""

import collections
import copy
import random

import pytest

from tests.read.test_fuzz import faults_of
from tests.support import fuzzer, spec_reader
from tests.support.forgery import Player

BLOCK, SITES = "a block of phrases is malformed", "its sites are malformed"
NODES, TABLES = "its nodes don't add up", "its tables are malformed"


@pytest.fixture(scope="module")
def seeds():
    return list(fuzzer.fresh_seeds())


def twin_of(forgery):
    # No change touches the steps, and they are most of what there is to copy.
    return copy.deepcopy(forgery, {id(one.scripts): one.scripts for one in forgery.sections})


def test_the_fuzzer_has_seeds_with_and_without_the_codings(seeds):
    infos = [seed.sections[0].info for seed in seeds]
    assert [(one.format, one.codon_tables, any(one.sites)) for one in infos] == [
        (2, 2, True),
        (2, 0, False),
    ]


@pytest.mark.parametrize(
    ("column", "change", "reason"),
    [
        ("climb", lambda old: [1, *old[1:]], NODES),
        ("climb", lambda old: [0] + [1] * (len(old) - 1), NODES),
        ("shift", lambda old: old[1:], NODES),
        ("shift", lambda old: [0] * len(old), TABLES),
        ("shift", lambda old: [2**24 - 1] * len(old), BLOCK),
        ("short length", lambda old: [*old, 0], "its lengths don't add up"),
        ("sites", lambda old: [*old, 0], SITES),
        ("sites", lambda old: [2**24 - 1, *old[1:]], SITES),
        ("key", lambda old: [5] * len(old), SITES),
        ("key", lambda old: [key - 2**30 for key in old], BLOCK),
        ("parent", lambda old: [2, *old[1:]], "a parent doesn't come before"),
        ("parent", lambda old: [1, *old[1:]], "a parent doesn't come before"),
        ("inherits", lambda old: [1] * spec_reader.SITED_CONTEXTS, TABLES),
        ("gene weight", lambda old: old[1:], TABLES),
        ("gene weight", lambda old: old * 3, TABLES),
        ("gene weight", lambda old: [], BLOCK),
    ],
)
def test_a_bad_index_is_refused(seeds, tmp_path, column, change, reason):
    forgery = twin_of(seeds[0])
    index = forgery.sections[0].index
    index[column] = change(index[column])
    assert any(reason in fault for fault in faults_of(forgery.save(tmp_path / "forged.hrlz")))


def broken_rule(section, number, values):
    try:
        spec_reader.Block(Player(values), section.info, *section.scripts[number][:2], set())
    except spec_reader.Refused as refusal:
        return str(refusal)
    return None


def test_each_new_rule_of_blocks_is_checked(seeds, tmp_path):
    """Changes single symbols until each rule has been the first to break, twice."""
    rules = {
        "a copy's piece exists": range(219, 221),
        "a segment's table exists": range(389, 394),
        "only the last segment reaches the end": range(394, 396),
        "a sited node's events go up to 10": range(396, 461),
        "a site exists": [*range(486, 510), *range(593, 613), *range(673, 693)],
        "a repeated change exists": range(510, 512),
        "changes are in order": range(510, 512),
        "a sited run's symbols go up to 6": [*range(512, 577), *range(613, 649)],
        "a run starts within its part": range(577, 593),
        "a run that is as before is remembered": range(613, 649),
        "a run ends within its part": range(649, 673),
    }
    rng, found = random.Random(1), collections.Counter()
    for rule, contexts in rules.items():
        seed = seeds[rule == "a copy's piece exists"]
        scripts = seed.sections[0].scripts
        places = [
            (number, at)
            for number, (_, _, steps) in enumerate(scripts)
            for at, step in enumerate(steps)
            if step.context in contexts
        ]
        for number, at in rng.choices(places, k=200):
            values = [step.value for step in scripts[number][2]]
            values[at] = rng.choice([0, 3, 7, 11, 60])
            if found[rule] < 2 and broken_rule(seed.sections[0], number, values) == rule:
                found[rule] += 1
                forgery = twin_of(seed)
                forgery.sections[0].replay(number, values)
                faults = faults_of(forgery.save(tmp_path / "forged.hrlz"))
                assert any(BLOCK in fault for fault in faults), rule
    assert found == dict.fromkeys(rules, 2)
