"""Appends a build's results to the new archive's stream, and makes the catalog's entries.

After the old archive's data come the new sections, the layout pages, the bundles, and the pages
that list the chunks.
"""

from collections.abc import Iterable

import numpy as np

from hrlzfs._archive.bundles import PAGE_CHUNKS, Chunk, encode_chunk_page
from hrlzfs._archive.catalog_edit import CatalogEdit
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.manifest import TEXT_TOTAL, ChunkPageLocation, SectionLocation
from hrlzfs._archive.node_index import NodeSummaries
from hrlzfs._archive.writer import ArchiveWriter
from hrlzfs._build.bundling import Bundler, file_kind
from hrlzfs._build.executor import TaskResources
from hrlzfs._build.existing_archive import ExistingArchive
from hrlzfs._build.genome_encoder import EncodedGenomes
from hrlzfs._build.genome_guessing import GenomeGuesser
from hrlzfs._build.input_contents import InputContents
from hrlzfs._build.non_genome_files import NonGenomeFile
from hrlzfs._build.shard_encoder import EncodedSection
from hrlzfs._build.stored_nodes import extend_node_index
from hrlzfs._fasta.split import FileFacts
from hrlzfs._tree.forest import depths


class ResultWriter:
    """Writes the results of one build into the new archive.

    Call `add_genomes`, `add_non_genome_files` and `add_folders` in that order, leaving out those
    that have nothing to add, and then call `finish`.
    """

    def __init__(self, archive_writer: ArchiveWriter, existing: ExistingArchive) -> None:
        self._archive_writer = archive_writer
        self._existing = existing
        self._stream = archive_writer.stream
        self._totals = archive_writer.totals
        self._new_entries: dict[bytes, Entry] = {}

    def add_genomes(self, contents: InputContents, encoded: EncodedGenomes) -> None:
        """Append each shard's sections as soon as it is encoded, and then the layout pages."""
        summaries: dict[int, NodeSummaries] = {}
        for sections in encoded.shards:
            self._totals["shards"] += 1
            for section in sections:
                summaries[len(self._archive_writer.sections)] = section.summaries
                self._add_section(section)
        extend_node_index(self._archive_writer, self._existing.stored_nodes, summaries)
        self._add_layouts(contents, encoded)
        parents = np.concatenate([self._existing.forest.parents, encoded.order.new_parents()])
        node_depths = depths(parents)
        self._totals["roots"] = int(np.count_nonzero(parents < 0))
        self._totals["summed_depth"] = int(node_depths.sum())
        self._totals["max_depth"] = int(node_depths.max())

    def add_non_genome_files(
        self, files: list[NonGenomeFile], resources: TaskResources, max_bundle_bytes: int
    ) -> None:
        """Append the files' chunks in bundles, and the pages that say where each chunk is."""
        entries = [*self._existing.entries(), *self._new_entries.values()]
        genomes = {entry.name: entry for entry in entries if entry.own_nodes}
        guesser = GenomeGuesser(genomes)

        def genome_of(file: NonGenomeFile) -> Entry | None:
            # The sequence inside an annotated file is stored under that file's own name.
            genome = file.genome or file.facts.name
            return genome if isinstance(genome, Entry) else genomes.get(genome)

        def sort_key(file: NonGenomeFile) -> tuple[bytes, tuple[int, ...], bytes]:
            """Files of one kind compress best in the order of their genomes in the tree."""
            name, genome = file.facts.name, genome_of(file)
            if genome is None and file.chunks and genomes:
                genome = genomes[guesser.candidates(name)[0]]
            return file_kind(name), genome.nodes[:1] if genome else (), name

        files = sorted(files, key=sort_key)
        bundler = Bundler(self._stream, self._existing, resources, max_bundle_bytes)
        old_chunk_count = sum(page.chunks for page in self._archive_writer.chunk_pages)
        new_chunks: list[Chunk] = []
        for file, chunks in zip(files, bundler.write(files), strict=True):
            entry = _non_genome_entry(file, genome_of(file))
            first_chunk = old_chunk_count + len(new_chunks) if chunks else 0
            self._new_entries[entry.name] = entry._replace(
                first_chunk=first_chunk, chunks=len(chunks)
            )
            new_chunks += chunks
        self._totals.update(bundler.totals)
        self._add_chunk_pages(new_chunks)

    def add_folders(self, entries: Iterable[Entry]) -> None:
        """Add entries for folders. They replace those that `add_non_genome_files` has made."""
        self._new_entries.update((entry.name, entry) for entry in entries)

    def finish(self, duplicate_suffixes: dict[bytes, bytes], all_files: bool) -> None:
        """Write the catalog and the manifest, which completes the draft.

        `duplicate_suffixes` maps the name of each file that was also given compressed, as g.fa.gz
        beside g.fa, to that suffix. `all_files` says whether the archive is built with --all.
        """
        for name in duplicate_suffixes.keys() & self._new_entries.keys():
            self._new_entries[name] = self._new_entries[name]._replace(
                suffix_or_target=duplicate_suffixes[name], has_both_names=1
            )
        new, edit = self._new_entries.values(), self._existing.edit
        edit = CatalogEdit(edit.removed, [*edit.added, *new], sum(entry.size for entry in new))
        self._archive_writer.finish(edit, all_files)

    def _add_section(self, section: EncodedSection) -> None:
        offset = self._stream.size
        for blocks in section.blocks:
            self._stream.append(blocks)
        index_offset = self._stream.append(section.encoded_index)
        self._archive_writer.sections.append(
            SectionLocation(
                nodes=section.node_count,
                bases=section.base_count,
                blocks=section.block_count,
                offset=offset,
                block_bytes=index_offset - offset,
                index_bytes=len(section.encoded_index),
            )
        )
        self._totals.update(section.byte_totals)

    def _add_layouts(self, contents: InputContents, encoded: EncodedGenomes) -> None:
        """Append the layout pages, and make an entry for each file that they describe."""
        order, files = encoded.order, contents.genome_files
        # In the order of reading, the nodes of file f are [bounds[f], bounds[f + 1]).
        numbers = order.archive_numbers[np.argsort(order.read_indexes)].tolist()
        node_files = encoded.nodes.files[order.first_new :]
        bounds = (order.first_new + node_files.searchsorted(np.arange(len(files) + 1))).tolist()
        index = 0
        for page, file_count in contents.layout_pages:
            offset = self._stream.append(page)
            for slot in range(file_count):
                self._new_entries[files[index].name] = _entry(
                    files[index],
                    records=contents.record_counts[index],
                    nodes=tuple(numbers[bounds[index] : bounds[index + 1]]),
                    layout_offset=offset,
                    layout_size=len(page),
                    layout_slot=slot,
                )
                index += 1

    def _add_chunk_pages(self, chunks: list[Chunk]) -> None:
        for start in range(0, len(chunks), PAGE_CHUNKS):
            rows = chunks[start : start + PAGE_CHUNKS]
            page = encode_chunk_page(rows)
            offset = self._stream.append(page)
            self._archive_writer.chunk_pages.append(ChunkPageLocation(len(rows), offset, len(page)))
            self._totals[TEXT_TOTAL] += len(page)


def _entry(
    facts: FileFacts,
    records: int,
    nodes: tuple[int, ...],
    layout_offset: int = 0,
    layout_size: int = 0,
    layout_slot: int = 0,
) -> Entry:
    """Make the catalog entry of a FASTA file."""
    metadata = facts.metadata
    return Entry(
        name=facts.name,
        size=facts.size,
        mtime_ns=facts.mtime_ns,
        records=records,
        checksum=facts.checksum,
        layout_offset=layout_offset,
        layout_size=layout_size,
        layout_slot=layout_slot,
        nodes=nodes,
        mode=metadata.mode,
        suffix_or_target=metadata.suffix,
        has_both_names=metadata.has_both_names,
    )


def _non_genome_entry(file: NonGenomeFile, genome: Entry | None) -> Entry:
    """Make a file's catalog entry, except for the fields that locate its chunks.

    For a file of genes, `genome` is the genome that they are copied from. For an annotated file it
    is the entry that `add_genomes` made for the sequence inside that file.
    """
    facts = file.facts
    if genome and file.kind == EntryKind.ANNOTATED:
        entry = genome._replace(size=facts.size, checksum=facts.checksum, sequence_size=genome.size)
    else:
        entry = _entry(facts, file.record_count, genome.nodes if genome else ())
    return entry._replace(
        kind=file.kind, suffix_or_target=file.link_target or entry.suffix_or_target
    )
