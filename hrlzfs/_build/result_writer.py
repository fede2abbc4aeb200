"""Lays a build's results out in the archive's stream, after what `add` keeps."""

from collections.abc import Iterable, Sequence

import numpy as np

from hrlzfs._archive.bundles import PAGE_CHUNKS, Chunk, encode_chunk_page
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.manifest import ChunkPageLocation, SectionLocation
from hrlzfs._archive.store import TEXT_TOTAL
from hrlzfs._archive.writer import ArchiveWriter, CatalogEdit
from hrlzfs._build.bundling import Bundler, kind_of
from hrlzfs._build.executor import TaskResources
from hrlzfs._build.existing_archive import ExistingArchive
from hrlzfs._build.genome_guessing import GenomeGuesser
from hrlzfs._build.input_contents import InputContents
from hrlzfs._build.node_order import NodeOrder
from hrlzfs._build.nodes import BuildNodes
from hrlzfs._build.non_genome_files import NonGenomeFile
from hrlzfs._build.shard_encoder import EncodedSection
from hrlzfs._fasta.split import FileFacts
from hrlzfs._tree.forest import depths


class ResultWriter:
    """Call `add_genomes` if there are any, `add_others`, and `finish`."""

    def __init__(self, revision: ArchiveWriter, stored: ExistingArchive) -> None:
        self._revision, self._stored = revision, stored
        self._writer, self._totals = revision.writer, revision.totals
        self._new: dict[bytes, Entry] = {}

    def add_genomes(
        self,
        found: InputContents,
        nodes: BuildNodes,
        plan: NodeOrder,
        shards: Iterable[list[EncodedSection]],
    ) -> None:
        for shard in shards:
            self._totals["shards"] += 1
            for section in shard:
                self._add_section(section)
        self._add_layouts(found, nodes, plan)
        parents = np.concatenate([self._stored.forest.parents, plan.new_parents()])
        depth = depths(parents)
        self._totals["roots"] = int(np.count_nonzero(parents < 0))
        self._totals["summed_depth"], self._totals["max_depth"] = int(depth.sum()), int(depth.max())

    def add_others(
        self, others: list[NonGenomeFile], worker: TaskResources, most_bytes: int
    ) -> None:
        genomes = {
            one.name: one for one in [*self._stored.entries(), *self._new.values()] if one.own_nodes
        }
        samples = GenomeGuesser(genomes)

        def genome_of(other: NonGenomeFile) -> Entry | None:
            own = other.genome or other.facts.name
            return own if isinstance(own, Entry) else genomes.get(own)

        def order(other: NonGenomeFile) -> tuple[bytes, tuple[int, ...], bytes]:
            name, genome = other.facts.name, genome_of(other)
            if genome is None and other.pieces and genomes:
                genome = genomes[samples.candidates(name)[0]]
            return kind_of(name), genome.nodes[:1] if genome else (), name

        others = sorted(others, key=order)
        bundler = Bundler(self._writer, self._stored, worker, most_bytes)
        first = sum(page.chunks for page in self._revision.chunk_pages)
        chunks: list[Chunk] = []
        for other, own in zip(others, bundler.write(others), strict=True):
            entry = _other_entry(other, genome_of(other))
            self._new[entry.name] = entry._replace(
                first_chunk=first + len(chunks) if own else 0, chunks=len(own)
            )
            chunks += own
        self._totals.update(bundler.totals)
        for start in range(0, len(chunks), PAGE_CHUNKS):
            page = encode_chunk_page(rows := chunks[start : start + PAGE_CHUNKS])
            self._revision.chunk_pages.append(
                ChunkPageLocation(len(rows), self._writer.append(page), len(page))
            )
            self._totals[TEXT_TOTAL] += len(page)

    def add_folders(self, entries: Iterable[Entry]) -> None:
        """They take the place of any of their names that `add_others` was given."""
        self._new.update((entry.name, entry) for entry in entries)

    def finish(self, twins: dict[bytes, bytes], whole: bool, history: Sequence[str]) -> None:
        """`twins` has the suffix of each file that had an identical compressed one beside it."""
        for name in twins.keys() & self._new.keys():
            self._new[name] = self._new[name]._replace(
                suffix_or_target=twins[name], has_both_names=1
            )
        new, edit = self._new.values(), self._stored.edit
        edit = CatalogEdit(edit.removed, [*edit.added, *new], sum(entry.size for entry in new))
        self._revision.finish(edit, whole, history)

    def _add_section(self, section: EncodedSection) -> None:
        offset = self._writer.size
        for blocks in section.blocks:
            self._writer.append(blocks)
        block_bytes = self._writer.append(section.index_frame) - offset
        counts = section.nodes, section.bases, section.block_count
        self._revision.sections.append(
            SectionLocation(*counts, offset, block_bytes, len(section.index_frame))
        )
        self._totals.update(section.part_bytes)

    def _add_layouts(self, found: InputContents, nodes: BuildNodes, plan: NodeOrder) -> None:
        numbers = plan.numbers[np.argsort(plan.order)].tolist()
        files = np.arange(len(found.files) + 1)
        bounds = (plan.stored + nodes.files[plan.stored :].searchsorted(files)).tolist()
        index = 0
        for page, count in found.pages:
            offset = self._writer.append(page)
            for slot in range(count):
                facts, own = found.files[index], tuple(numbers[bounds[index] : bounds[index + 1]])
                self._new[facts.name] = _entry(
                    facts, found.records[index], offset, len(page), slot, own
                )
                index += 1


def _entry(
    facts: FileFacts,
    records: int,
    offset: int = 0,
    size: int = 0,
    slot: int = 0,
    nodes: tuple[int, ...] = (),
) -> Entry:
    summary = facts.name, facts.size, facts.mtime_ns, records, facts.checksum
    _, mode, suffix, has_both_names = facts.metadata
    return Entry(
        *summary, offset, size, slot, nodes, EntryKind.FASTA, mode, 0, 0, 0, suffix, has_both_names
    )


def _other_entry(other: NonGenomeFile, genome: Entry | None) -> Entry:
    """An annotated file's `genome` is the entry of its own sequence."""
    facts = other.facts
    if genome and other.kind == EntryKind.ANNOTATED:
        own = genome._replace(size=facts.size, checksum=facts.checksum, sequence_size=genome.size)
    else:
        own = _entry(facts, other.records, nodes=genome.nodes if genome else ())
    return own._replace(kind=other.kind, suffix_or_target=other.target or own.suffix_or_target)
