"""Learns a section's gene tables from its literals, and keeps them if they pay."""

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
_SAMPLE_BASES = 1 << 19
_TASK_BASES = 1 << 23
_ROUNDS = 3
_SWITCH_BITS = 11
# No symbol costs more, and a codon table that the section lacks costs more still.
_MOST_BITS = 14
# Codons decode more slowly, so they must save at least this share.
_LEAST_GAIN = 0.004
_QUAD_CONTEXTS = slice(QUAD_CONTEXTS, QUAD_CONTEXTS + 16)
_NO_GENES = np.zeros((0, CODONS, CODONS), np.uint8)

# The first guess at a gene: no stop codon, and the bias that proteins give a codon's bases.
_STOPS = [0b000011, 0b100011, 0b001011]
_BIAS = np.array([[1.05, 0.9, 1.4, 0.65], [1.2, 0.95, 0.7, 1.2], [0.85, 1.05, 0.95, 1.15]])
_MORE_GC = np.array([0.8, 1.25, 1.25, 0.8])


class _CostModel(NamedTuple):
    costs: ModeCosts
    codon_tables: int


class LiteralPlan(NamedTuple):
    literals: Literals
    gene_weights: Bytes
    # The literals' symbols, in all contexts and then in the codon tables.
    histogram: Ints

    def bits(self) -> float:
        weights = with_codon_tables(weights_of(self.histogram[:CONTEXTS]), self.gene_weights)
        return stored_bits(self.histogram, weights, weights[:CONTEXTS], self.gene_weights)


def plan_literals(literals: Literals, threads: Threads) -> LiteralPlan:
    """The cheaper of quads alone and segments."""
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
    """Choose lanes and count what is in them, in turn, on a sample. None if it shows no genes."""
    sample = _select_blocks(literals, slice(None, None, max(1, total // _SAMPLE_BASES)))
    shares = quads.sum(axis=0).reshape(-1, 4).sum(axis=0) + 1.0
    guess = _by_codon(shares * _BIAS)
    guess[_STOPS] /= 100
    pairs = np.tile(guess * (1e4 / guess.sum()), (1, CODONS, 1))
    # Quads start as ignorant as codons, or else they would win everywhere.
    triplets = _by_codon(np.tile(shares / shares.sum(), (3, 1)))
    quads = np.tile(np.outer(triplets, shares).ravel(), (len(quads), 1))
    for tables in range(1, 1 + (MAX_GENE_TABLES if total >= _BASES_FOR_TWO else 1)):
        if tables > 1:
            tilt = _by_codon(np.tile(_MORE_GC, (3, 1)))
            pairs = np.concatenate([pairs * tilt, pairs / tilt])
        for _ in range(_ROUNDS):
            plan = _count_symbols(sample, _cost_model(quads, pairs), threads)
            quads, pairs = (
                plan.histogram[_QUAD_CONTEXTS, :SYMBOLS],
                _codon_pair_counts(plan.histogram),
            )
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
    """Each codon's product of a weight for its first, second and third base."""
    return np.einsum("i,j,k->kji", *weights).ravel()


def _codon_pair_counts(histogram: Table) -> Ints:
    strands = histogram[CONTEXTS:, :CODONS].reshape(-1, 2, CODONS, CODONS)
    return strands[:, 0] + reverse_complement_tables(strands[:, 1])


def _cost_model(quads: np.ndarray, pairs: np.ndarray) -> _CostModel:
    tables = np.stack([pairs, reverse_complement_tables(pairs)], axis=1).reshape(-1, CODONS, CODONS)
    fields = np.full((FIELDS, CODONS**2), COST_PER_BIT * (_MOST_BITS + 1))
    fields[: len(tables)] = list(map(_costs_by_hexamer, tables))
    codons = (fields << COST_BITS * np.arange(FIELDS)[:, None]).sum(axis=0)
    costs = ModeCosts(_costs_by_hexamer(quads), codons, _SWITCH_BITS * COST_PER_BIT)
    return _CostModel(costs, len(tables))


def _costs_by_hexamer(counts: np.ndarray) -> Ints:
    """The costs of a table of counts by context and symbol. A rare context leans on the rest."""
    overall = counts.sum(axis=0) + 0.5
    smooth = counts + overall * (len(overall) / overall.sum())
    bits = np.log2(smooth.sum(axis=1, keepdims=True) / smooth)
    return np.rint(COST_PER_BIT * np.minimum(bits, _MOST_BITS)).astype(np.int64).T.ravel()


def _count_symbols(literals: Literals, model: _CostModel | None, threads: Threads) -> LiteralPlan:
    """Count the literals' symbols, after choosing their lanes if there is a model."""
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
    # One scale serves a whole table, so that its columns are the other strand's rows.
    weights = weights_of(
        _codon_pair_counts(histogram).reshape(-1, CODONS * CODONS), CODONS * CODONS
    )
    return LiteralPlan(literals, weights.reshape(-1, CODONS, CODONS), histogram)


@kernel
def _count_literals(literals: Literals, symbols: Ints32, histogram: Table) -> None:
    for block in range(len(literals.firsts)):
        set_list_length(symbols, 0)
        put_literals(symbols, literals, block)
        count_symbols(symbols, histogram)
