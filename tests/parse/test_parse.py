"""The default parser: it must find what was planted, and its stages equal slow versions."""

import random
from typing import NamedTuple

import numpy as np
import pytest

from hrlzfs._build.packed_genomes import sort_rows
from hrlzfs._codec.block_format import INHERITED, LOWER, MIXED, UPPER
from hrlzfs._fasta.letters import DNA, Bases
from hrlzfs._kernels.arrays import offsets
from hrlzfs._kernels.packed import BLANK
from hrlzfs._kernels.threads import Threads
from hrlzfs._parse.copy_depth import MAX_COPY_DEPTH, limit_copy_depth
from hrlzfs._parse.imputation import SHORTEST_BLANK, impute
from hrlzfs._parse.seeded_parser import SeededParser
from hrlzfs._parse.soft_masking import case_kinds, find_flips
from tests.support.genomes import random_bases, reverse_complement
from tests.support.packed import along, codes_of, pack, runs_in, table, unpack


class Copy(NamedTuple):
    # The start and stop count from the start of the genome, and the source from that of all.
    start: int
    stop: int
    source: int
    reverse: int
    substitutions: int


def parse(sequences, parents, donors=True):
    """Parse all the sequences, and return the copies of the last one."""
    joined = b"".join(sequences)
    bounds = offsets([len(sequence) for sequence in sequences])
    wildcards = table(runs_in([letter == ord("N") for letter in joined]))
    bases = Bases(pack(codes_of(joined)), wildcards, table([]))
    may_impute, alphabets = np.full(len(parents), 1), np.full(len(parents), DNA)
    nodes = np.stack([bounds[:-1], bounds[1:], parents, may_impute, alphabets], axis=1)
    with Threads(2) as threads:
        novel_bases = len(joined) if donors else None
        parser = SeededParser(bases, nodes, bounds[1:].copy(), novel_bases, 1 << 24, threads)
        copies = sort_rows(parser.parse(0, len(nodes), lambda _: None))
    codes, first, found = unpack(bases.packed, len(joined)), int(bounds[-2]), []
    for start, stop, diagonal in copies[copies[:, 0] >= first].tolist():
        pairs = zip(along(codes, diagonal, start, stop), codes[start:stop], strict=True)
        source = (diagonal >> 1) + (-start if diagonal & 1 else start)
        substitutions = sum(a != b for a, b in pairs)
        found.append(Copy(start - first, stop - first, source, diagonal & 1, substitutions))
    return found


def substitute(sequence, positions):
    result = bytearray(sequence)
    for position in positions:
        result[position] = b"CGTA"[b"ACGT".index(result[position])]
    return bytes(result)


@pytest.fixture
def rng():
    return random.Random(11)


def test_substitutions_stay_on_one_diagonal(rng):
    parent = random_bases(rng, 20_000)
    child = substitute(parent, rng.sample(range(50, 19_950), 600))
    assert parse([parent, child], [-1, 0]) == [(0, 20_000, 0, 0, 600)]


def test_indels_an_inversion_and_new_sequence_cost_a_copy_each(rng):
    parent = random_bases(rng, 12_000)
    parts = [parent[:2000], parent[2003:4000], b"GG", parent[4000:6000]]
    parts += [reverse_complement(parent[6000:8000]), random_bases(rng, 500), parent[8000:]]
    child = b"".join(parts)
    copies = parse([parent, child], [-1, 0])
    assert [copy.reverse for copy in copies] == [0, 0, 0, 1, 0]
    assert 480 <= len(child) - sum(stop - start for start, stop, *_ in copies) <= 502
    assert sum(copy.substitutions for copy in copies) <= 2


@pytest.mark.parametrize("donors", [True, False])
def test_a_gene_from_a_cousin_is_copied_only_with_donors(rng, donors):
    root, gene = random_bases(rng, 8000), random_bases(rng, 1000)
    cousin, child = root[:2000] + gene + root[2000:], root[:6000] + gene + root[6000:]
    sources = [copy.source for copy in parse([root, cousin, child], [-1, 0, 0], donors)]
    assert [source >= 8000 for source in sources] == (
        [False, True, False] if donors else [False] * 2
    )


def test_a_recombined_region_switches_to_the_genome_that_has_it(rng):
    root = random_bases(rng, 9000)
    cousin = substitute(root, range(20, 9000, 45))
    child = root[:3000] + cousin[3000:6000] + root[6000:]
    assert [copy.substitutions for copy in parse([root, cousin, child], [-1, 0, 0])] == [0, 0, 0]


def test_a_child_does_not_pay_for_its_parents_gap(rng):
    root = random_bases(rng, 6000)
    parent = b"N" * 70 + root[70:2000] + b"N" * 900 + root[2900:]
    assert parse([root, parent, root], [-1, 0, 1]) == [(0, 6000, 6000, 0, 0)]


@pytest.mark.parametrize("length", [5000, 300_000])
def test_a_genome_copies_its_own_repeats(rng, length):
    unit = random_bases(rng, 1500)
    genome = unit + random_bases(rng, length) + reverse_complement(unit)
    ((start, stop, _, reverse, _),) = [
        copy for copy in parse([genome], [-1]) if copy.stop - copy.start > 99
    ]
    assert reverse and stop - start >= 1500


@pytest.mark.parametrize("may_impute", [0, 1])
def test_imputation_equals_a_base_by_base_version(rng, may_impute):
    for _ in range(100):
        cuts = sorted(rng.sample(range(500, 1000), 12))
        copies = table([(cuts[i], cuts[i + 1], 0) for i in (0, 4, 5, 9)])
        copies[:, 2] = [2 * (rng.randrange(500 - b + a) - a) for a, b, _ in copies]
        cuts = sorted(rng.sample(range(500, 1000), 10))
        wildcards = table([(cuts[i], cuts[i + 1], 78) for i in range(0, 10, 2)])
        is_wildcard = [any(a <= at < b for a, b, _ in wildcards) for at in range(1000)]
        codes = [0 if hidden else rng.randrange(4) for hidden in is_wildcard]
        words, out = pack(codes), np.zeros((99, 3), np.int64)
        rows = out[: impute(words, wildcards, copies, 500, 1000, may_impute, out)].tolist()

        diagonals = [None] * 1000
        for start, stop, diagonal in copies.tolist():
            for at in range(start, stop):
                diagonals[at] = diagonal
                if may_impute and is_wildcard[at]:
                    codes[at] = along(codes, diagonal, at, at + 1)[0]
        for start, stop, _ in runs_in(
            [w and (diagonals[at] or 1) for at, w in enumerate(is_wildcard)]
        ):
            if stop - start >= SHORTEST_BLANK and (diagonals[start] is None or not may_impute):
                diagonals[start:stop] = [BLANK] * (stop - start)
        assert unpack(words, 1000) == codes
        assert runs_in([diagonal or 0 for diagonal in diagonals]) == runs_in(
            [next((value for a, b, value in rows if a <= at < b), 0) for at in range(1000)]
        )


def test_a_copy_that_would_lie_too_deep_is_left_out():
    units = 500
    copies = table([(128 * unit, 128 * unit + 128, -256) for unit in range(1, units)])
    depths = [0] * units
    for start, _, _ in limit_copy_depth(copies, 0, 128 * units).tolist():
        depths[start // 128] = depths[start // 128 - 1] + 1
    assert max(depths) == MAX_COPY_DEPTH and depths.count(0) == 1 + (units - 1) // (
        MAX_COPY_DEPTH + 1
    )


def test_case_is_inherited_only_where_that_leaves_fewer_runs(rng):
    masked = [int(position % 100 < 40) for position in range(1000)]
    similar = masked[::-1]
    similar[300:305] = [1] * 5
    other = [int(200 <= position < 260) for position in range(1000)]
    cases = [masked, similar, other, [1] * 1000, [0] * 1000]
    nodes = table([(start, start + 1000, 0) for start in range(0, 5000, 1000)])
    lower = table(
        [(a + 1000 * i, b + 1000 * i, 1) for i in range(5) for a, b, _ in runs_in(cases[i])]
    )
    copies = table([(1000, 2000, 2 * 1999 + 1), (2000, 3000, -4000), (3000, 4000, -6000)])
    kinds = case_kinds(lower, nodes, 0)
    flips = find_flips(lower, nodes, kinds, 0, copies)
    assert kinds.tolist() == [MIXED, INHERITED, MIXED, LOWER, UPPER]
    differences = [a ^ b for a, b in zip(similar, masked[::-1], strict=True)]
    assert flips.tolist() == runs_in(masked + differences + other)
