"""Encodes one shard, from its own genomes and its context alone, into sections."""

import collections
from typing import NamedTuple

import numpy as np

from hrlzfs._archive.manifest import MAX_SECTION_NODES
from hrlzfs._archive.section_index import SectionIndex
from hrlzfs._archive.store import PART_PREFIX
from hrlzfs._build.executor import TaskResources
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.packed_genomes import SelectedRanges, sort_rows
from hrlzfs._codec.block_format import NODE_ROW
from hrlzfs._codec.block_writer import ParsedSection
from hrlzfs._codec.section_writer import CodedSection, code_section
from hrlzfs._codec.site_choice import choose_shifts
from hrlzfs._codec.table_inheritance import EarlierTables
from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW, Bases
from hrlzfs._kernels.arrays import Ints, Table, among, group_bounds, offsets
from hrlzfs._kernels.packed import START, STOP, VALUE
from hrlzfs._parse.seeded_parser import SeededParser
from hrlzfs._parse.soft_masking import case_kinds, find_flips
from hrlzfs._parse.stages import ALPHABET, PARENT

# A section's index is decoded whole on the first read from it.
_SECTION_PIECES = 4 * MAX_SECTION_NODES


class ShardTask(NamedTuple):
    """The context's nodes come first. Positions and parents are local to the selection."""

    selection: SelectedRanges
    # See _parse/stages.py for the columns.
    nodes: Ints
    numbers: Ints
    archive_starts: Ints
    piece_ends: Ints
    # See sites.py. Those of excerpts count, and they come first.
    shifts: Ints
    first_new: int
    first_own: int
    # If the context is the whole archive so far, its stored copies.
    context_copies: Ints | None
    earlier_tables: EarlierTables
    novel_bases: int
    seed_bytes: int
    options: BuildOptions


class EncodedSection(NamedTuple):
    nodes: int
    bases: int
    block_count: int
    blocks: list[bytes]
    index_frame: bytes
    part_bytes: collections.Counter[str]


def encode_shard(task: ShardTask, worker: TaskResources) -> list[EncodedSection]:
    bases = task.selection.load(worker.threads)
    copies = _join_copies(sort_rows(_parse(task, bases, worker)), task.nodes[:, START])
    copies = _trim_to_letters(copies, task.nodes)
    cases = case_kinds(bases.lower, task.nodes, task.first_new)
    flips = find_flips(bases.lower, task.nodes, cases, task.first_own, copies)

    starts, stops, parents = task.nodes[:, START], task.nodes[:, STOP], task.nodes[:, PARENT]
    parent_starts = np.append(task.archive_starts, 0)[parents]
    parent_lengths = np.append(stops - starts, 0)[parents]
    rows = np.zeros(len(starts), NODE_ROW)
    rows["start"], rows["alphabet"], rows["case"] = starts, task.nodes[:, ALPHABET], cases
    rows["parent_start"], rows["parent_length"] = parent_starts, parent_lengths
    extents = np.stack([starts, stops, task.archive_starts - starts], axis=1)
    extents = _join_copies(extents[stops > starts], np.zeros(0, np.int64))
    piece_bounds = task.piece_ends.searchsorted(np.append(starts, stops[-1]), "right")
    weights = np.maximum(np.diff(piece_bounds), _SECTION_PIECES // MAX_SECTION_NODES)
    shifts = choose_shifts(starts, stops, copies, task.shifts)

    sections = []
    for low, high in group_bounds(weights[task.first_own :], _SECTION_PIECES):
        first, stop = task.first_own + low, task.first_own + high
        nodes = np.zeros(stop - first + 1, NODE_ROW)
        nodes[:-1], nodes["start"][-1] = rows[first:stop], stops[stop - 1]
        piece_ends = task.piece_ends[piece_bounds[first] : piece_bounds[stop]]
        shift = int(task.archive_starts[first] - starts[first])
        end = int(stops[stop - 1]) + shift
        section = ParsedSection(
            bases.packed, copies, bases.rare, flips, nodes, piece_ends, extents, end
        )
        parent_numbers = np.append(task.numbers, -1)[parents[first:stop]]
        bounds = piece_bounds[first : stop + 1]
        # The parser's seeds are gone by now, which leaves their memory for the drafts.
        coded = code_section(
            section,
            shifts[first:stop],
            task.earlier_tables.weights,
            task.seed_bytes,
            worker.threads,
        )
        sections.append(
            _indexed(
                section,
                coded,
                int(task.numbers[first]),
                parent_numbers,
                bounds,
                task.earlier_tables.section,
            )
        )
    return sections


def _parse(task: ShardTask, bases: Bases, worker: TaskResources) -> Ints:
    if task.options.parser == "greedy":
        from hrlzfs._paper.greedy_copies import parse_greedily

        return parse_greedily(bases, task.nodes, task.first_own, worker.threads, worker.advance)
    novel = task.novel_bases if task.options.donors else None
    parser = SeededParser(
        bases, task.nodes, task.piece_ends, novel, task.seed_bytes, worker.threads
    )
    known = np.zeros((0, 3), np.int64) if task.context_copies is None else task.context_copies
    parser.add_donors(known, 0, int(task.nodes[task.first_own, START]))
    return parser.parse(task.first_own, len(task.nodes), worker.advance)


def _join_copies(rows: Table, barriers: Ints) -> Ints:
    """Join rows that continue each other, as those of neighbouring chunks do."""
    if len(rows) == 0:
        return rows
    continues = (rows[1:, START] == rows[:-1, STOP]) & (rows[1:, VALUE] == rows[:-1, VALUE])
    continues[continues] = ~among(rows[1:, START][continues], barriers)
    joined = rows[np.append(True, ~continues)]
    joined[:, STOP] = rows[np.append(~continues, True), STOP]
    return joined


def _trim_to_letters(copies: Table, nodes: Table) -> Ints:
    """In a RAW node, keep literals whole letters, so that each is one symbol for the coder."""
    if not (nodes[:, ALPHABET] == RAW).any():
        return copies
    owners = nodes[nodes[:, START].searchsorted(copies[:, START], "right") - 1]
    size = np.where(owners[:, ALPHABET] == RAW, BASES_PER_RAW_LETTER, 1)
    copies[:, START] += (owners[:, START] - copies[:, START]) % size
    copies[:, STOP] -= (copies[:, STOP] - owners[:, START]) % size
    return copies[copies[:, START] < copies[:, STOP]]


def _indexed(
    section: ParsedSection,
    coded: CodedSection,
    first_node: int,
    parents: Ints,
    piece_bounds: Ints,
    earlier_section: int,
) -> EncodedSection:
    start, stop = section.nodes["start"][[0, -1]].tolist()
    index = SectionIndex(
        first_node,
        section.nodes,
        parents,
        piece_bounds,
        section.piece_ends,
        offsets(coded.block_bases, start),
        offsets(coded.block_bytes),
        coded.table_weights,
        coded.inherits * (1 + earlier_section),
        coded.gene_weights,
        *coded.sites,
    )
    parts = collections.Counter({PART_PREFIX + k: size for k, size in coded.part_bytes.items()})
    return EncodedSection(
        len(parents), stop - start, len(coded.block_bases), coded.blocks, index.encode(), parts
    )
