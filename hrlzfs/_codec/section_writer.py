"""Codes a parsed section as blocks, and chooses the tables that they are coded with.

The section is cut into batches, which threads turn into symbols. The sites, the gene tables and the
rANS tables are chosen from those symbols, and then each batch is encoded. Batches are cut by
position, so the number of threads doesn't change the result.
"""

import itertools
import threading
from typing import NamedTuple

import numpy as np

from hrlzfs._codec.block_format import CONTEXTS, CONTEXTS_BY_PURPOSE, UNSITED_CONTEXTS
from hrlzfs._codec.block_writer import BlockSymbols, ParsedSection, make_block_symbols, write_blocks
from hrlzfs._codec.gene_tables import plan_literals
from hrlzfs._codec.literals import Literals, with_codon_tables
from hrlzfs._codec.rans import coded_bits, new_histogram, stored_bits, tables_from, weights_of
from hrlzfs._codec.site_choice import choose_sites
from hrlzfs._codec.sites import NOT_SITED, Sites, no_sites
from hrlzfs._codec.table_inheritance import choose_weights, with_inherited
from hrlzfs._kernels.arrays import Bytes, Flags, Ints, offsets
from hrlzfs._kernels.threads import Threads

_BATCH_BASES = 1 << 25
# Sites are chosen from at most this many substitutions and ends of copies.
_SAMPLED_CHANGES = 1 << 20
# About how many bits the index spends on a site, and on a shift that differs from the one before.
_SITE_BITS = 8
_SHIFT_BITS = 5

_Range = tuple[int, int]


class CodedSection(NamedTuple):
    """A section's encoded blocks, and what its index must say about them."""

    # One string for each batch, which holds its blocks end to end.
    blocks: list[bytes]
    # The number of bases and of bytes in each block.
    block_bases: Ints
    block_bytes: Ints
    # For each context, the weights to store, and whether it inherits the rest from an earlier
    # section.
    table_weights: Bytes
    inherits: Flags
    gene_weights: Bytes
    sites: Sites
    # The bytes spent on each purpose, for `hrlzfs info`.
    part_bytes: dict[str, int]


class _SectionSymbols(NamedTuple):
    """The symbols of a whole section under one choice of sites, and their histogram."""

    sites: Sites
    batches: list[BlockSymbols]
    histogram: Ints

    def bits(self) -> float:
        """Estimate the bits that these symbols, their tables and their sites would take."""
        weights, shifts = weights_of(self.histogram), np.count_nonzero(np.diff(self.sites.shifts))
        listed = _SITE_BITS * len(self.sites.keys) + _SHIFT_BITS * int(shifts)
        return stored_bits(self.histogram, weights, weights) + listed


def code_section(
    section: ParsedSection,
    shifts: Ints,
    earlier_weights: Bytes,
    memory_bytes: int,
    threads: Threads,
) -> CodedSection:
    """Encode a section.

    `shifts` has the shift that each node gets if sites are used, or NOT_SITED (see sites.py).
    `earlier_weights` are those of the section whose tables this one may inherit, and may be empty.

    Up to `memory_bytes` of symbols are kept from the first pass to the second. The rest are made
    again, which gives the same result.
    """
    start, stop = section.nodes["start"][[0, -1]].tolist()
    ranges = list(itertools.pairwise([*range(start, stop, _BATCH_BASES), stop]))
    sites, batches, histogram = _cheapest_symbols(section, shifts, ranges, memory_bytes, threads)
    plan = plan_literals(_move_literals(batches), threads)
    histogram = plan.histogram + np.pad(histogram, ((0, len(plan.histogram) - CONTEXTS), (0, 0)))
    weights, inherits = choose_weights(histogram[:CONTEXTS], earlier_weights)
    coding_weights = with_inherited(weights, inherits, earlier_weights)
    tables = tables_from(with_codon_tables(coding_weights, plan.gene_weights))
    contexts = CONTEXTS if (sites.shifts != NOT_SITED).any() else UNSITED_CONTEXTS
    first_blocks = offsets([len(batch.blocks) for batch in batches]).tolist()

    def write(number: int) -> tuple[bytes, Ints]:
        batch = batches[number]
        if len(batch.symbols) == 0:
            batch, _ = make_block_symbols(section, sites, *ranges[number])
        return write_blocks(batch, plan.literals, first_blocks[number], tables.starts)

    written = threads.map(write, range(len(ranges)))
    bits = coded_bits(histogram, tables)
    part_bytes = {
        name: int(sum(bits[first:stop].sum() for first, stop in context_ranges) / 8)
        for name, context_ranges in CONTEXTS_BY_PURPOSE.items()
    }
    return CodedSection(
        blocks=[data for data, _ in written],
        block_bases=_joined([batch.blocks["bases"] for batch in batches]),
        block_bytes=_joined([sizes for _, sizes in written]),
        table_weights=weights[:contexts],
        inherits=inherits[:contexts],
        gene_weights=plan.gene_weights,
        sites=sites,
        part_bytes=part_bytes,
    )


def _cheapest_symbols(
    section: ParsedSection, shifts: Ints, ranges: list[_Range], memory_bytes: int, threads: Threads
) -> _SectionSymbols:
    """Make the symbols without sites and, if enough places recur, with them. Keep the smaller."""
    unsited = _make_section_symbols(
        section, no_sites(len(shifts)), shifts != NOT_SITED, ranges, memory_bytes // 2, threads
    )
    changes = _joined([batch.changes for batch in unsited.batches])
    sites = choose_sites(section.nodes["start"], shifts, changes, section.rare)
    if sites is None:
        return unsited
    sited = _make_section_symbols(
        section, sites, np.zeros(len(shifts), bool), ranges, memory_bytes // 2, threads
    )
    return min(unsited, sited, key=_SectionSymbols.bits)


def _make_section_symbols(
    section: ParsedSection,
    sites: Sites,
    sampled: np.ndarray,
    ranges: list[_Range],
    memory_bytes: int,
    threads: Threads,
) -> _SectionSymbols:
    """Make the symbols of each range, as one batch.

    A batch that doesn't fit in `memory_bytes` is counted, and then has its `symbols` emptied. Each
    batch keeps only a sample of its changes, from the nodes for which `sampled` is true.
    """
    histogram, lock = new_histogram(CONTEXTS), threading.Lock()
    starts = section.nodes["start"]

    def make_batch(bounds: _Range) -> BlockSymbols:
        nonlocal memory_bytes
        batch, counts = make_block_symbols(section, sites, *bounds, bool(sampled.any()))
        with lock:
            np.add(histogram, counts, out=histogram)
            memory_bytes -= batch.symbols.nbytes + batch.literals.nbytes
            symbols = batch.symbols if memory_bytes >= 0 else batch.symbols[:0].copy()
        changes = batch.changes[sampled[starts.searchsorted(batch.changes >> 2, "right") - 1]]
        return batch._replace(
            symbols=symbols, changes=changes[: _SAMPLED_CHANGES // len(ranges)].copy()
        )

    return _SectionSymbols(sites, threads.map(make_batch, ranges), histogram)


def _move_literals(batches: list[BlockSymbols]) -> Literals:
    """Gather the literals of all batches into one array, of which each batch keeps a view.

    Each batch's own array is freed as it is copied, since literals may be most of the section.
    """
    counts = _joined([batch.blocks["literals"] for batch in batches])
    bounds = offsets([len(batch.literals) for batch in batches]).tolist()
    bases = np.zeros(bounds[-1] + 2, np.int64)
    for number, (first, stop) in enumerate(itertools.pairwise(bounds)):
        bases[first:stop] = batches[number].literals
        batches[number] = batches[number]._replace(literals=bases[first:stop])
    firsts = 32 * offsets(counts // 32 + 2, 1)[:-1]
    return Literals(bases=bases, firsts=firsts, counts=counts, modes=np.zeros(0, np.uint8))


def _joined(arrays: list[Ints]) -> Ints:
    """Concatenate integer arrays, of which there may be none."""
    return np.concatenate([np.zeros(0, np.int64), *arrays])
