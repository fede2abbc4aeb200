"""Codes a section: drafts its blocks, settles on its sites and tables, and writes the blocks."""

import itertools
import threading
from typing import NamedTuple

import numpy as np

from hrlzfs._codec.block_format import CONTEXTS, PARTS, UNSITED_CONTEXTS
from hrlzfs._codec.block_writer import Draft, ParsedSection, draft_blocks, write_blocks
from hrlzfs._codec.gene_tables import plan_literals
from hrlzfs._codec.literals import Literals, with_codon_tables
from hrlzfs._codec.rans import coded_bits, new_histogram, roots_of, stored_bits, tables_from
from hrlzfs._codec.site_choice import choose_sites
from hrlzfs._codec.sites import NOT_SITED, Sites, no_sites
from hrlzfs._codec.table_inheritance import choose_roots, with_inherited
from hrlzfs._kernels.arrays import Bytes, Flags, Ints, offsets
from hrlzfs._kernels.threads import Threads

_SPAN_BASES = 1 << 25
# Sites are chosen from at most this many changes.
_SAMPLED_CHANGES = 1 << 20
# About what it takes to list a site, and a shift that differs from the one before.
_SITE_BITS, _SHIFT_BITS = 8, 5

_Span = tuple[int, int]


class CodedSection(NamedTuple):
    blocks: list[bytes]
    # Per block.
    block_bases: Ints
    block_bytes: Ints
    table_weights: Bytes
    inherits: Flags
    gene_weights: Bytes
    sites: Sites
    # For `info`.
    part_bytes: dict[str, int]


class _Drafts(NamedTuple):
    sites: Sites
    # Per span.
    drafts: list[Draft]
    histogram: Ints

    def bits(self) -> float:
        weights, shifts = roots_of(self.histogram), np.count_nonzero(np.diff(self.sites.shifts))
        listed = _SITE_BITS * len(self.sites.keys) + _SHIFT_BITS * int(shifts)
        return stored_bits(self.histogram, weights, weights) + listed


def code_section(
    section: ParsedSection, shifts: Ints, earlier_weights: Bytes, spare: int, threads: Threads
) -> CodedSection:
    """`shifts` are those that its nodes would have if sited. It may inherit `base_roots`.

    Drafts are kept in up to `spare` bytes, and the rest are made again, which gives the same.
    """
    start, stop = section.nodes["start"][[0, -1]].tolist()
    spans = list(itertools.pairwise([*range(start, stop, _SPAN_BASES), stop]))
    sites, drafts, histogram = _best_drafts(section, shifts, spans, spare, threads)
    plan = plan_literals(_move_literals(drafts), threads)
    histogram = plan.histogram + np.pad(histogram, ((0, len(plan.histogram) - CONTEXTS), (0, 0)))
    weights, inherits = choose_roots(histogram[:CONTEXTS], earlier_weights)
    whole = with_inherited(weights, inherits, earlier_weights)
    tables = tables_from(with_codon_tables(whole, plan.gene_weights))
    contexts = CONTEXTS if (sites.shifts != NOT_SITED).any() else UNSITED_CONTEXTS
    first_blocks = offsets([len(draft.blocks) for draft in drafts]).tolist()

    def write(number: int) -> tuple[bytes, Ints]:
        draft = drafts[number]
        if len(draft.tokens) == 0:
            draft, _ = draft_blocks(section, sites, *spans[number])
        return write_blocks(draft, plan.literals, first_blocks[number], tables.starts)

    written = threads.map(write, range(len(spans)))
    bits, parts = coded_bits(histogram, tables), {}
    for name, ranges in PARTS.items():
        parts[name] = int(sum(bits[first:stop].sum() for first, stop in ranges) / 8)
    return CodedSection(
        [data for data, _ in written],
        _joined([draft.blocks["bases"] for draft in drafts]),
        _joined([sizes for _, sizes in written]),
        weights[:contexts],
        inherits[:contexts],
        plan.gene_weights,
        sites,
        parts,
    )


def _best_drafts(
    section: ParsedSection, shifts: Ints, spans: list[_Span], spare: int, threads: Threads
) -> _Drafts:
    plain = _draft(section, no_sites(len(shifts)), shifts != NOT_SITED, spans, spare // 2, threads)
    changes = _joined([draft.changes for draft in plain.drafts])
    sites = choose_sites(section.nodes["start"], shifts, changes, section.rare)
    if sites is None:
        return plain
    sited = _draft(section, sites, np.zeros(len(shifts), bool), spans, spare // 2, threads)
    return min(plain, sited, key=_Drafts.bits)


def _draft(
    section: ParsedSection,
    sites: Sites,
    sampled: np.ndarray,
    spans: list[_Span],
    spare: int,
    threads: Threads,
) -> _Drafts:
    """The drafts keep only a sample of their changes, from the nodes where `sampled` is true."""
    histogram, lock = new_histogram(CONTEXTS), threading.Lock()
    starts = section.nodes["start"]

    def draft_span(span: _Span) -> Draft:
        nonlocal spare
        draft, counts = draft_blocks(section, sites, *span, bool(sampled.any()))
        with lock:
            np.add(histogram, counts, out=histogram)
            spare -= draft.tokens.nbytes + draft.literals.nbytes
            tokens = draft.tokens if spare >= 0 else draft.tokens[:0].copy()
        changes = draft.changes[sampled[starts.searchsorted(draft.changes >> 2, "right") - 1]]
        return draft._replace(
            tokens=tokens, changes=changes[: _SAMPLED_CHANGES // len(spans)].copy()
        )

    return _Drafts(sites, threads.map(draft_span, spans), histogram)


def _move_literals(drafts: list[Draft]) -> Literals:
    """Takes them out of the drafts one by one, as they may be most of the section's bases."""
    counts = _joined([draft.blocks["literals"] for draft in drafts])
    bounds = offsets([len(draft.literals) for draft in drafts]).tolist()
    bases = np.zeros(bounds[-1] + 2, np.int64)
    for number, (first, stop) in enumerate(itertools.pairwise(bounds)):
        bases[first:stop] = drafts[number].literals
        drafts[number] = drafts[number]._replace(literals=bases[first:stop])
    firsts = 32 * offsets(counts // 32 + 2, 1)[:-1]
    return Literals(bases, firsts, counts, np.zeros(0, np.uint8))


def _joined(arrays: list[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, np.int64), *arrays])
