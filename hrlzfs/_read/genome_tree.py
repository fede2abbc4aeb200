"""The tree of an archive's nodes, and how its files relate to them."""

import collections
import functools
import os
from collections.abc import Callable, Iterable

from hrlzfs._archive.bundles import BundleLocation, ChunkTable
from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._codec.checks import require
from hrlzfs._read.sections import Sections

# The label of a node whose file is gone.
_REMOVED = "(removed)"


def depth_first(entries: Iterable[Entry]) -> list[Entry]:
    """Sort entries in the order of the tree, in which a file's parent has recently been read."""
    return sorted(entries, key=lambda entry: (entry.nodes[:1], entry.first_chunk))


class GenomeTree:
    """The parents, labels and stored sizes that `tree` and `ls -l` print."""

    def __init__(self, store: ArchiveStore) -> None:
        self._store, self._chunks = (
            store,
            ChunkTable(store.manifest.chunk_pages, store.read, store.cache_budget),
        )
        with store.checking("the tree"):
            forest = Sections(store).forest
        self.parents, self._node_bytes = forest.parents, forest.stored_bytes.tolist()
        self._labels = self._label_nodes()

    def label(self, node: int, printed: Callable[[bytes], str] = os.fsdecode) -> str:
        """The name of a node's file, and if that has several nodes, the node's number from 1."""
        name, number = self._labels[node]
        return (printed(name) if name else _REMOVED) + (f":{number}" if number else "")

    def stored_bytes(self, entry: Entry) -> int:
        """The bytes that a file takes. A bundle's are divided among its chunks by their lengths."""
        with self._store.checking("the tree"):
            chunks = self._chunks.range(entry.first_chunk, entry.chunks)
            text = sum(
                one.bundle_size * one.length / self._bundle_lengths[one.bundle] for one in chunks
            )
        return round(text + sum(self._node_bytes[node] for node in entry.own_nodes))

    @functools.cached_property
    def _bundle_lengths(self) -> dict[BundleLocation, int]:
        lengths: dict[BundleLocation, int] = collections.defaultdict(lambda: 1)
        for chunk in self._chunks.range(0, len(self._chunks)):
            lengths[chunk.bundle] += chunk.length
        return lengths

    def _label_nodes(self) -> list[tuple[bytes, int]]:
        labels = [(b"", 0)] * len(self.parents)
        with self._store.checking("the tree"):
            for entry in self._store.catalog:
                lacking = max(entry.nodes, default=-1) >= len(labels)
                require(
                    not lacking and (entry.nodes or entry.kind != EntryKind.FASTA),
                    "a node is missing",
                )
                for number, node in enumerate(entry.own_nodes, 1):
                    labels[node] = entry.name, number if len(entry.nodes) > 1 else 0
        return labels
