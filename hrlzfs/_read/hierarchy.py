"""The tree of an archive's nodes, and how its files relate to them."""

from collections.abc import Iterable

import numpy as np

from hrlzfs._codec.columns import require
from hrlzfs._codec.grammar import NODE_START
from hrlzfs._read.sections import Sections
from hrlzfs._store.catalog import Entry
from hrlzfs._store.store import Store


def depth_first(entries: Iterable[Entry]) -> list[Entry]:
    """The order in which what a file copies from has just been read."""
    return sorted(entries, key=lambda entry: entry.nodes[:1])


class Hierarchy:
    def __init__(self, store: Store) -> None:
        self._store = store
        parents, shares = [np.zeros(0, np.int64)], [np.zeros(0)]
        with store.checking("the tree"):
            for index in Sections(store):
                parents.append(index.parents)
                # Nodes that share a block share its bytes by their lengths.
                starts = index.nodes[:, NODE_START]
                shares.append(np.diff(np.interp(starts, index.block_starts, index.block_offsets)))
        self.parents = np.concatenate(parents)
        self._shares = np.concatenate(shares).tolist()
        self._labels = self._label_nodes()

    def label(self, node: int) -> bytes:
        """The file's name, with the node's number in it, from 1, if it has several."""
        return self._labels[node]

    def stored_bytes(self, entry: Entry) -> int:
        return round(sum(self._shares[node] for node in entry.nodes))

    def _label_nodes(self) -> list[bytes]:
        labels = [b""] * len(self.parents)
        with self._store.checking("the tree"):
            for entry in self._store.catalog:
                require(entry.nodes and max(entry.nodes) < len(labels), "a node is missing")
                for number, node in enumerate(entry.nodes, 1):
                    labels[node] = entry.name + (b":%d" % number if len(entry.nodes) > 1 else b"")
        return labels
