"""Encodes one shard: parses its nodes into copies, and codes them as sections of the archive.

A shard is a range of consecutive nodes that fit in memory together with their *external nodes*,
the earlier nodes that they may copy from. Its task holds everything that is needed, so it can run
on any machine. A shard becomes one section, or several if it has very many nodes or records.
"""

import collections
from typing import NamedTuple

import numpy as np

from hrlzfs._archive.manifest import MAX_SECTION_NODES, PART_PREFIX
from hrlzfs._archive.node_index import SAMPLE_LEVEL, NodeSummaries
from hrlzfs._archive.section_index import SectionIndex
from hrlzfs._build.executor import TaskResources
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.packed_genomes import SelectedRanges, sort_rows
from hrlzfs._build.stored_nodes import summarize_section
from hrlzfs._codec.block_format import NODE_ROW
from hrlzfs._codec.block_writer import ParsedSection
from hrlzfs._codec.section_writer import CodedSection, code_section
from hrlzfs._codec.site_choice import choose_shifts
from hrlzfs._codec.table_inheritance import EarlierTables
from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW, Bases
from hrlzfs._kernels.arrays import Ints, Rows, Table, among, group_bounds, offsets, ranges
from hrlzfs._kernels.packed import START, STOP, VALUE
from hrlzfs._parse.anchors import KMER_AFTER, KMER_BEFORE
from hrlzfs._parse.seeded_parser import SeededParser
from hrlzfs._parse.soft_masking import case_kinds, find_flips
from hrlzfs._parse.stages import ALPHABET, PARENT
from hrlzfs._tree.sketch import list_keys

# A section has about this many pieces at most, because its index lists them all and is decoded
# whole on the first read from it. A piece is the bases that one record has in one node.
_SECTION_PIECES = 4 * MAX_SECTION_NODES
_SAMPLING_STEP_BASES = 1 << 21


class ShardTask(NamedTuple):
    """A shard to encode.

    Its nodes are the external ones, and then the shard's own. Unless a field's name starts with
    `archive`, positions count from the start of the selection, and nodes from the first of these.
    """

    # The bases of all the nodes, end to end.
    selection: SelectedRanges
    # The parser's table of nodes. `_parse/stages.py` describes its columns.
    nodes: Ints
    # For each node: its number in the archive, and the position there of its first base.
    archive_numbers: Ints
    archive_starts: Ints
    # The sorted positions at which a record or a node ends.
    piece_ends: Ints
    # For each node, what lines it up with the sites; see `_codec/sites.py`. Only the nodes before
    # `first_new` have theirs yet.
    shifts: Ints
    # The nodes before this one were decoded from the archive that `add` extends.
    first_new: int
    # The nodes before this one are external.
    first_own: int
    # The copies in the external nodes. They are known only if those nodes are the whole existing
    # archive, and let the parser index just the bases that are novel there.
    external_copies: Ints | None
    # The rANS tables of a stored section, which the new sections may inherit.
    earlier_tables: EarlierTables
    # An estimate of how many bases the parser will index as donors, and the memory for that index.
    novel_bases: int
    seed_bytes: int
    options: BuildOptions


class EncodedSection(NamedTuple):
    """A section's bytes, ready to be appended to the archive's stream."""

    node_count: int
    base_count: int
    block_count: int
    # Each item holds some consecutive blocks.
    blocks: list[bytes]
    # The compressed section index, which follows the blocks.
    encoded_index: bytes
    # How many of the bytes went to each kind of data, under the manifest's keys for those totals.
    byte_totals: collections.Counter[str]
    # Its nodes, for the node index.
    summaries: NodeSummaries


def encode_shard(task: ShardTask, resources: TaskResources) -> list[EncodedSection]:
    """Parse and encode a shard's own nodes. Reports their bases as progress."""
    bases = task.selection.load(resources.threads)
    starts, stops, parents = task.nodes[:, START], task.nodes[:, STOP], task.nodes[:, PARENT]
    copies = _join_adjacent(sort_rows(_parse(task, bases, resources)), barriers=starts)
    copies = _trim_to_whole_letters(copies, task.nodes)
    cases = case_kinds(bases.lower, task.nodes, task.first_new)
    flips = find_flips(bases.lower, task.nodes, cases, task.first_own, copies)
    shifts = choose_shifts(starts, stops, copies, task.shifts)
    node_rows = _codec_node_rows(task, cases)

    # Each extent is a range of local positions, and what to add to them for the archive's.
    extents = np.stack([starts, stops, task.archive_starts - starts], axis=1)
    extents = _join_adjacent(extents[stops > starts], barriers=np.zeros(0, np.int64))
    # Node n has the pieces [piece_bounds[n], piece_bounds[n + 1]).
    piece_bounds = task.piece_ends.searchsorted(np.append(starts, stops[-1]), "right")
    # The least weight keeps a section within the format's limit on its nodes.
    weights = np.maximum(np.diff(piece_bounds), _SECTION_PIECES // MAX_SECTION_NODES)

    sections = []
    for low, high in group_bounds(weights[task.first_own :], _SECTION_PIECES):
        first, stop = task.first_own + low, task.first_own + high
        # The codec wants one more row, whose start is the end of the section.
        nodes = np.zeros(stop - first + 1, NODE_ROW)
        nodes[:-1] = node_rows[first:stop]
        nodes["start"][-1] = stops[stop - 1]
        parsed = ParsedSection(
            bases=bases.packed,
            copies=copies,
            rare=bases.rare,
            flips=flips,
            nodes=nodes,
            piece_ends=task.piece_ends[piece_bounds[first] : piece_bounds[stop]],
            extents=extents,
            archive_stop=int(task.archive_starts[first] + stops[stop - 1] - starts[first]),
        )
        # The parser's seeds have been freed by now, so the codec can use their memory.
        coded = code_section(
            parsed,
            shifts[first:stop],
            task.earlier_tables.weights,
            task.seed_bytes,
            resources.threads,
        )
        section = _add_index(
            parsed,
            coded,
            first_number=int(task.archive_numbers[first]),
            parent_numbers=np.append(task.archive_numbers, -1)[parents[first:stop]],
            piece_bounds=piece_bounds[first : stop + 1],
            inherited_section=task.earlier_tables.section,
        )
        sections.append(section)
    return sections


def _parse(task: ShardTask, bases: Bases, resources: TaskResources) -> Ints:
    """Find copies for the shard's own nodes, with the parser that the options name."""
    threads, advance = resources.threads, resources.advance
    if task.options.parser == "greedy":
        from hrlzfs._paper.greedy_copies import parse_greedily

        return parse_greedily(bases, task.nodes, task.first_own, threads, advance)
    novel_bases = task.novel_bases if task.options.donors else None
    parser = SeededParser(bases, task.nodes, task.piece_ends, novel_bases, task.seed_bytes, threads)
    known = np.zeros((0, 3), np.int64) if task.external_copies is None else task.external_copies
    parser.add_donors(known, 0, int(task.nodes[task.first_own, START]))
    return parser.parse(task.first_own, len(task.nodes), advance)


def _codec_node_rows(task: ShardTask, cases: Ints) -> Rows:
    """Describe each node as the codec wants it. A root's parent has start and length 0."""
    starts, stops, parents = task.nodes[:, START], task.nodes[:, STOP], task.nodes[:, PARENT]
    rows = np.zeros(len(starts), NODE_ROW)
    rows["start"] = starts
    rows["parent_start"] = np.append(task.archive_starts, 0)[parents]
    rows["parent_length"] = np.append(stops - starts, 0)[parents]
    rows["alphabet"] = task.nodes[:, ALPHABET]
    rows["case"] = cases
    return rows


def _join_adjacent(rows: Table, barriers: Ints) -> Ints:
    """Join each row to the one before if it starts where that stops, and has the same value.

    The parser's threads leave such copies where their ranges meet. Rows aren't joined across the
    sorted positions in `barriers`.
    """
    if len(rows) == 0:
        return rows
    continues = (rows[1:, START] == rows[:-1, STOP]) & (rows[1:, VALUE] == rows[:-1, VALUE])
    continues[continues] = ~among(rows[1:, START][continues], barriers)
    joined = rows[np.append(True, ~continues)]
    joined[:, STOP] = rows[np.append(~continues, True), STOP]
    return joined


def _trim_to_whole_letters(copies: Table, nodes: Table) -> Ints:
    """Shorten the copies in RAW nodes, such as protein, to start and stop between letters.

    A RAW letter takes four bases. The literals between the copies are then whole letters too, and
    each letter is one symbol for the entropy coder.
    """
    if not (nodes[:, ALPHABET] == RAW).any():
        return copies
    node_of_copy = nodes[nodes[:, START].searchsorted(copies[:, START], "right") - 1]
    letter_size = np.where(node_of_copy[:, ALPHABET] == RAW, BASES_PER_RAW_LETTER, 1)
    copies[:, START] += (node_of_copy[:, START] - copies[:, START]) % letter_size
    copies[:, STOP] -= (copies[:, STOP] - node_of_copy[:, START]) % letter_size
    return copies[copies[:, START] < copies[:, STOP]]


def _add_index(
    parsed: ParsedSection,
    coded: CodedSection,
    first_number: int,
    parent_numbers: Ints,
    piece_bounds: Ints,
    inherited_section: int,
) -> EncodedSection:
    """Complete a coded section with its index.

    `first_number` and `parent_numbers` are numbers of nodes in the archive. `inherited_section` is
    the number of the section that any inherited rANS tables come from.
    """
    start, stop = parsed.nodes["start"][[0, -1]].tolist()
    shifts, site_keys, site_bounds = coded.sites
    index = SectionIndex(
        first_node=first_number,
        nodes=parsed.nodes,
        parents=parent_numbers,
        piece_bounds=piece_bounds,
        piece_ends=parsed.piece_ends,
        block_starts=offsets(coded.block_bases, start),
        block_offsets=offsets(coded.block_bytes),
        table_weights=coded.table_weights,
        inherits=coded.inherits * (1 + inherited_section),
        gene_weights=coded.gene_weights,
        shifts=shifts,
        site_keys=site_keys,
        site_bounds=site_bounds,
    )
    byte_totals = {PART_PREFIX + kind: size for kind, size in coded.part_bytes.items()}
    return EncodedSection(
        node_count=len(parent_numbers),
        base_count=stop - start,
        block_count=len(coded.block_bases),
        blocks=coded.blocks,
        encoded_index=index.encode(),
        byte_totals=collections.Counter(byte_totals),
        summaries=_with_samples(summarize_section(index), parsed),
    )


def _with_samples(nodes: NodeSummaries, parsed: ParsedSection) -> NodeSummaries:
    """Add a sparse sample of the k-mers in each node's literals."""
    bounds, copies = parsed.nodes["start"], parsed.copies
    copies = copies[slice(*copies[:, START].searchsorted(bounds[[0, -1]]))]
    starts, stops = np.append(bounds[0], copies[:, STOP]), np.append(copies[:, START], bounds[-1])
    is_long = stops - starts >= KMER_BEFORE + KMER_AFTER
    # Long runs of literals are cut up, which bounds the memory of each step.
    counts = -((starts - stops)[is_long] // _SAMPLING_STEP_BASES)
    starts = np.repeat(starts[is_long], counts) + _SAMPLING_STEP_BASES * ranges(0 * counts, counts)
    stops = np.minimum(np.repeat(stops[is_long], counts), starts + _SAMPLING_STEP_BASES)
    literals, no_shifts = np.stack([starts, stops], axis=1), np.zeros_like(starts)
    listed = [(nodes.keys, no_shifts[:0])]
    for first, stop in group_bounds(stops - starts, _SAMPLING_STEP_BASES):
        listed.append(list_keys(parsed.bases, literals[first:stop], no_shifts, SAMPLE_LEVEL))
    keys, positions = map(np.concatenate, zip(*listed, strict=True))
    return nodes._replace(key_counts=np.diff(positions.searchsorted(bounds)), keys=keys)
