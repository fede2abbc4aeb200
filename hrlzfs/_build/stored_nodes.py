"""The nodes of the archive that `add` extends, from its node index, and the upkeep of that index.

A section is in the index if it was added later, or if the archive is large. For any other section,
its own index is decoded.
"""

import itertools

import numpy as np

from hrlzfs._archive.manifest import PageLocation, SectionLocation
from hrlzfs._archive.node_index import NodeSummaries, decode_node_page, encode_node_page, joined
from hrlzfs._archive.section_index import SectionIndex
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.writer import ArchiveWriter
from hrlzfs._codec.checks import require
from hrlzfs._kernels.arrays import Ints, offsets
from hrlzfs._read.sections import Forest, Sections
from hrlzfs._tree.sketch import Keys

# Sections outside the index are all scanned by every `add`. Beyond either limit, they join it.
_MOST_UNINDEXED_BYTES, _MOST_UNINDEXED_SECTIONS = 16 << 20, 16
# A section of very many short genomes stays outside, as a node takes about this many bytes in the
# index, and the index may cost a section only this share of its size. A few nodes may always join.
_BYTES_PER_NODE, _MOST_SHARE, _FEW_NODES = 6, 0.005, 256
# An edit writes the last page again if it is smaller than this, and otherwise starts a new one.
_PAGE_BYTES = 1 << 16


class StoredNodes:
    """The tree of the stored nodes and their sampled k-mers. Damage raises MalformedError."""

    def __init__(self, store: ArchiveStore, sections: Sections) -> None:
        self.locations, self.first_nodes = sections.locations, np.array(sections.first_nodes)
        # For each section, whether it is in the node index.
        self.is_indexed = np.zeros(len(self.locations), np.bool_)
        # By their first sections: the nodes of each page, and of each section outside the index.
        self._parts: dict[int, NodeSummaries] = {}
        for first, count, page in store.manifest.node_pages:
            covered = self.is_indexed[first : first + count]
            require(len(covered) == count > 0 and not covered.any(), "the node index is impossible")
            covered[:] = True
            first_node, stop = sections.first_nodes[first], sections.first_nodes[first + count]
            stored = store.stream.read_page(page)
            self._parts[first] = decode_node_page(stored, first_node, stop - first_node)
        for number in np.flatnonzero(~self.is_indexed).tolist():
            self._parts[number] = summarize_section(sections.index(number))
        no_keys = np.zeros(0, np.uint32)
        nodes = joined([self._parts[first]._replace(keys=no_keys) for first in sorted(self._parts)])
        bounds = offsets(nodes.lengths)
        require(bounds[self.first_nodes].tolist() == sections.starts, "the node index is wrong")
        self.forest = Forest(
            bounds, nodes.parents, nodes.alphabets, nodes.cases, nodes.shifts, nodes.stored_bytes
        )
        # By section: the summaries that a scan has made, to bring it into the index.
        self.newly_sampled: dict[int, NodeSummaries] = {}

    def samples(self) -> list[tuple[Keys, int, Ints]]:
        """For each page: its sampled k-mers, its first node, and where each node's k-mers end."""
        return [
            (part.keys, int(self.first_nodes[first]), part.key_counts.cumsum())
            for first, part in self._parts.items()
            if len(part.keys)
        ]

    def sections_to_index(self) -> list[int]:
        """The sections that should now join the index."""
        outside = np.flatnonzero(~self.is_indexed).tolist()
        return _worth_indexing({number: self.locations[number] for number in outside})

    def add_samples(self, keys: Keys, nodes: Ints) -> None:
        """Take the sampled k-mers of those sections, each with its node, in the nodes' order."""
        for number in self.sections_to_index():
            first, stop = self.first_nodes[number : number + 2]
            low, high = nodes.searchsorted([first, stop])
            counts = np.bincount(nodes[low:high] - first, minlength=stop - first)
            self.newly_sampled[number] = self._parts[number]._replace(
                key_counts=counts, keys=keys[low:high]
            )

    def page_of(self, first_section: int) -> NodeSummaries:
        return self._parts[first_section]


def summarize_section(index: SectionIndex) -> NodeSummaries:
    """A section's nodes, as yet with no sampled k-mers."""
    return NodeSummaries(
        lengths=np.diff(index.nodes["start"]),
        parents=index.parents,
        alphabets=index.nodes["alphabet"][:-1].copy(),
        cases=index.nodes["case"][:-1].copy(),
        shifts=index.shifts,
        stored_bytes=index.node_bytes(),
        key_counts=np.zeros_like(index.parents),
        keys=np.zeros(0, np.uint32),
    )


def extend_node_index(
    writer: ArchiveWriter, stored: StoredNodes | None, new: dict[int, NodeSummaries]
) -> None:
    """Put into a draft's node index those of its new sections, by number, that belong there."""
    locations = {number: writer.sections[number] for number in new}
    if stored and len(stored.locations):
        wanted = [number for number, location in locations.items() if _is_affordable(location)]
    else:
        wanted = _worth_indexing(locations)
    parts = {number: (1, new[number]) for number in wanted}
    if stored:
        parts |= {number: (1, nodes) for number, nodes in stored.newly_sampled.items()}
    if stored and parts and writer.node_pages:
        first, count, page = writer.node_pages[-1]
        if isinstance(page, PageLocation) and page.size < _PAGE_BYTES and first + count in parts:
            parts[first] = count, stored.page_of(first)
            writer.node_pages.pop()
    first_nodes = list(itertools.accumulate((one.nodes for one in writer.sections), initial=0))
    for first, stop, summaries in _pages(parts):
        page_bytes = encode_node_page(joined(summaries), first_nodes[first])
        writer.node_pages.append((first, stop - first, page_bytes))
    writer.node_pages.sort(key=lambda page: page[0])


def _pages(
    parts: dict[int, tuple[int, NodeSummaries]],
) -> list[tuple[int, int, list[NodeSummaries]]]:
    """Join neighbours among runs of sections, which are given by their first, with their number."""
    pages: list[tuple[int, int, list[NodeSummaries]]] = []
    size = 0
    for first, (count, nodes) in sorted(parts.items(), key=lambda item: item[0]):
        if pages and pages[-1][1] == first and size < 2 * _PAGE_BYTES:
            pages[-1] = pages[-1][0], first + count, [*pages[-1][2], nodes]
        else:
            pages.append((first, first + count, [nodes]))
            size = 0
        size += nodes.keys.nbytes + _BYTES_PER_NODE * len(nodes.parents)
    return pages


def _worth_indexing(sections: dict[int, SectionLocation]) -> list[int]:
    """Of sections outside the index: none if scanning all is quick, else the affordable ones."""
    affordable = [number for number, location in sections.items() if _is_affordable(location)]
    size = sum(sections[number].block_bytes for number in affordable)
    is_slow = size > _MOST_UNINDEXED_BYTES or len(affordable) > _MOST_UNINDEXED_SECTIONS
    return affordable if is_slow else []


def _is_affordable(section: SectionLocation) -> bool:
    size = section.block_bytes + section.index_bytes
    return section.nodes <= _FEW_NODES or _BYTES_PER_NODE * section.nodes <= _MOST_SHARE * size
