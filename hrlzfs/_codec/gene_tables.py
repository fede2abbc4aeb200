"""Learns a section's gene tables from its literals, and keeps them if they save space.

literals.py explains gene tables, quads and modes. No annotation is used. Learning is Viterbi
training on a sample: from a rough guess at what genes look like, it alternates between choosing the
cheapest modes and recounting the codon pairs that those modes give.
"""

import threading
from typing import NamedTuple

import numpy as np

from hrlzfs._codec.block_format import CONTEXTS, MAX_LITERALS, QUAD_CONTEXTS
from hrlzfs._codec.literal_modes import COST_BITS, COST_PER_BIT, FIELDS, ModeCosts, choose_modes
from hrlzfs._codec.literals import (
    CODONS,
    MAX_GENE_TABLES,
    UNIT,
    Literals,
    put_literals,
    reverse_complement_tables,
    with_codon_tables,
)
from hrlzfs._codec.rans import (
    SYMBOLS,
    count_symbols,
    new_histogram,
    set_list_length,
    stored_bits,
    weights_of,
)
from hrlzfs._kernels.arrays import Bytes, Ints, Ints32, Table, group_bounds, scratch
from hrlzfs._kernels.kernel import kernel
from hrlzfs._kernels.threads import Threads

# A gene table takes about 1.5 kB, and saves about 1 kB for every 100,000 bases.
_FEWEST_BASES = 100_000
# A second table tells a genome's own genes from foreign ones, or one species from another.
_BASES_FOR_TWO = 2_000_000
# About how many bases the sample has, and how many a thread counts at a time.
_SAMPLE_BASES = 1 << 19
_TASK_BASES = 1 << 23
# The rounds of training for each number of gene tables.
_ROUNDS = 3
# About how many bits it takes to start a new segment.
_SWITCH_BITS = 11
# No symbol is priced higher than this. A codon table that the section lacks is priced one bit
# higher still, so that it is never chosen.
_MOST_BITS = 14
# Codons decode more slowly than quads, so they must save at least this share of the bits.
_LEAST_GAIN = 0.004
_QUAD_CONTEXTS = slice(QUAD_CONTEXTS, QUAD_CONTEXTS + 16)
_NO_GENES = np.zeros((0, CODONS, CODONS), np.uint8)

# The first guess at a gene is that it has no stop codons (TAA, TAG and TGA), and that each of a
# codon's three positions favours A, C, G and T by the factors in a row of _BIAS.
_STOPS = [0b000011, 0b100011, 0b001011]
_BIAS = np.array([[1.05, 0.9, 1.4, 0.65], [1.2, 0.95, 0.7, 1.2], [0.85, 1.05, 0.95, 1.15]])
# To start a second table, the first is tilted towards and away from G and C by these factors.
_MORE_GC = np.array([0.8, 1.25, 1.25, 0.8])


class _CostModel(NamedTuple):
    """The costs by which modes are chosen, and how many codon tables they describe."""

    costs: ModeCosts
    codon_tables: int


class LiteralPlan(NamedTuple):
    """How a section's literals will be coded."""

    literals: Literals
    # The weights of each gene table, of which there may be none.
    gene_weights: Bytes
    # The counts of the literals' symbols. The rows of the codon tables follow the usual contexts.
    histogram: Ints

    def bits(self) -> float:
        """Estimate the bits that the literals and their tables take."""
        weights = with_codon_tables(weights_of(self.histogram[:CONTEXTS]), self.gene_weights)
        return stored_bits(self.histogram, weights, weights[:CONTEXTS], self.gene_weights)


def plan_literals(literals: Literals, threads: Threads) -> LiteralPlan:
    """Choose the cheaper of coding the literals as quads alone and coding them with gene tables."""
    quads_only = _count_symbols(literals, None, threads)
    total = int(literals.counts.sum())
    if total < _FEWEST_BASES:
        return quads_only
    with_modes = literals._replace(modes=scratch(32 * len(literals.bases) // UNIT, np.uint8))
    model = _learn(with_modes, quads_only.histogram[_QUAD_CONTEXTS, :SYMBOLS], total, threads)
    if model is None:
        return quads_only
    plan = _count_symbols(with_modes, model, threads)
    return plan if plan.bits() < (1 - _LEAST_GAIN) * quads_only.bits() else quads_only


def _learn(literals: Literals, quads: Ints, total: int, threads: Threads) -> _CostModel | None:
    """Train gene tables on a sample of the `total` literals. Returns None if it shows no genes.

    `quads` has the counts of the literals' symbols when they are all coded as quads.
    """
    sample = _select_blocks(literals, slice(None, None, max(1, total // _SAMPLE_BASES)))
    shares = quads.sum(axis=0).reshape(-1, 4).sum(axis=0) + 1.0
    guess = _by_codon(shares * _BIAS)
    guess[_STOPS] /= 100
    pairs = np.tile(guess * (1e4 / guess.sum()), (1, CODONS, 1))
    # The quads start from base frequencies alone, as the codons do. With their real counts they
    # would win everywhere.
    triplets = _by_codon(np.tile(shares / shares.sum(), (3, 1)))
    quads = np.tile(np.outer(triplets, shares).ravel(), (len(quads), 1))
    for tables in range(1, 1 + (MAX_GENE_TABLES if total >= _BASES_FOR_TWO else 1)):
        if tables > 1:
            tilt = _by_codon(np.tile(_MORE_GC, (3, 1)))
            pairs = np.concatenate([pairs * tilt, pairs / tilt])
        for _ in range(_ROUNDS):
            plan = _count_symbols(sample, _cost_model(quads, pairs), threads)
            quads = plan.histogram[_QUAD_CONTEXTS, :SYMBOLS]
            pairs = _codon_pair_counts(plan.histogram)
        # A sample that can't repay a table shows too little gain to try all the literals.
        if tables == 1 and total > 4 * _SAMPLE_BASES:
            quads_only = _count_symbols(sample._replace(modes=literals.modes[:0]), None, threads)
            if plan.bits() >= quads_only.bits():
                return None
    return _cost_model(quads, pairs)


def _select_blocks(literals: Literals, blocks: slice) -> Literals:
    return literals._replace(
        firsts=literals.firsts[blocks].copy(), counts=literals.counts[blocks].copy()
    )


def _by_codon(weights: np.ndarray) -> np.ndarray:
    """Return, for each codon, the product of three factors: one from each row, by its bases."""
    return np.einsum("i,j,k->kji", *weights).ravel()


def _codon_pair_counts(histogram: Table) -> Ints:
    """Return the counts for each gene table, which add up those of its two strands."""
    strands = histogram[CONTEXTS:, :CODONS].reshape(-1, 2, CODONS, CODONS)
    return strands[:, 0] + reverse_complement_tables(strands[:, 1])


def _cost_model(quads: np.ndarray, pairs: np.ndarray) -> _CostModel:
    """Turn counts of quads, and of each gene table's codon pairs, into costs for choosing modes."""
    tables = np.stack([pairs, reverse_complement_tables(pairs)], axis=1).reshape(-1, CODONS, CODONS)
    fields = np.full((FIELDS, CODONS**2), COST_PER_BIT * (_MOST_BITS + 1))
    fields[: len(tables)] = list(map(_costs_by_hexamer, tables))
    codons = (fields << COST_BITS * np.arange(FIELDS)[:, None]).sum(axis=0)
    costs = ModeCosts(_costs_by_hexamer(quads), codons, _SWITCH_BITS * COST_PER_BIT)
    return _CostModel(costs, len(tables))


def _costs_by_hexamer(counts: np.ndarray) -> Ints:
    """Turn counts by context and symbol into costs, indexed by the six bases of both together.

    Counts are smoothed towards those of all contexts, which matters where a context is rare.
    """
    overall = counts.sum(axis=0) + 0.5
    smooth = counts + overall * (len(overall) / overall.sum())
    bits = np.log2(smooth.sum(axis=1, keepdims=True) / smooth)
    return np.rint(COST_PER_BIT * np.minimum(bits, _MOST_BITS)).astype(np.int64).T.ravel()


def _count_symbols(literals: Literals, model: _CostModel | None, threads: Threads) -> LiteralPlan:
    """Count the symbols of the literals. With a model, their modes are chosen and filled first."""
    histogram = new_histogram(CONTEXTS + (CODONS * model.codon_tables if model else 0))
    lock = threading.Lock()

    def count(blocks: tuple[int, int]) -> None:
        part, own = _select_blocks(literals, slice(*blocks)), new_histogram(len(histogram))
        if model:
            choose_modes(part, model.costs, np.empty((MAX_LITERALS // UNIT + 1, 4), np.int64))
        _count_literals(part, np.empty(MAX_LITERALS, np.int32), own)
        with lock:
            np.add(histogram, own, out=histogram)

    threads.map(count, group_bounds(literals.counts, _TASK_BASES))
    if not model:
        return LiteralPlan(literals, _NO_GENES, histogram)
    # A whole gene table has one scale, because the other strand's table reads it by columns.
    weights = weights_of(
        _codon_pair_counts(histogram).reshape(-1, CODONS * CODONS), CODONS * CODONS
    )
    return LiteralPlan(literals, weights.reshape(-1, CODONS, CODONS), histogram)


@kernel
def _count_literals(literals: Literals, symbols: Ints32, histogram: Table) -> None:
    """Add the symbols of every block's literals to the histogram. `symbols` is a buffer."""
    for block in range(len(literals.firsts)):
        set_list_length(symbols, 0)
        put_literals(symbols, literals, block)
        count_symbols(symbols, histogram)
