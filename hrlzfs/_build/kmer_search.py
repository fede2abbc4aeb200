"""Finds where new genomes' k-mers are novel in an archive, with work that doesn't grow with it.

A small archive's novel sequence is all scanned. Otherwise there is a budget of bytes and of
sections, which goes first to the nodes whose sampled k-mers the new genomes share, with their
ancestors. What is left goes, in rounds, to the descendants of the likeliest parents so far.
"""

import numpy as np

from hrlzfs._archive.node_index import SAMPLE_LEVEL
from hrlzfs._build.stored_nodes import StoredNodes
from hrlzfs._kernels.arrays import Flags, Ints, Table, offsets
from hrlzfs._kernels.kernel import kernel
from hrlzfs._kernels.threads import Threads
from hrlzfs._parse.anchors import KMER_AFTER, KMER_BEFORE
from hrlzfs._progress import Progress
from hrlzfs._read.novel_bases import NovelBaseScanner
from hrlzfs._read.phrases import Phrases
from hrlzfs._tree.sketch import LEVEL_BITS, LEVELS, Keys, Sketches, list_keys
from hrlzfs._tree.stored_parents import NOT_FOUND, NovelKmers, key_table, likeliest_parents

# The budget: so many stored bytes and sections of the node index, and more for more new bases.
_BUDGET_BYTES, _BASES_PER_BYTE = 8 << 20, 2
_BUDGET_SECTIONS, _BASES_PER_SECTION = 8, 100_000
_DESCENDING_ROUNDS = 2
# Nodes are scanned in groups of about this many stored bytes, and each group counts as at least so
# many, because starting a scan takes time too.
_GROUP_BYTES, _LEAST_GROUP_BYTES = 1 << 15, 1 << 13
# Nodes are chosen by rising cost, and never if they have this one.
_NEVER = 1 << 60
# A node that hasn't been scanned counts as having so many substitutions, and so is no one's parent.
_UNSCANNED_SUBSTITUTIONS = 1 << 40


def section_budget(new_bases: int) -> int:
    """How many sections an `add` of so many bases may look into."""
    return _BUDGET_SECTIONS + new_bases // _BASES_PER_SECTION


class KmerSearch:
    """One search for the k-mers of some new genomes. Damage raises MalformedError."""

    def __init__(
        self,
        stored: StoredNodes,
        scanner: NovelBaseScanner,
        new: Sketches,
        threads: Threads,
        progress: Progress,
    ) -> None:
        self._stored, self._scanner, self._new = stored, scanner, new
        self._threads, self._progress = threads, progress
        self.new_keys, self._level = key_table(new.keys), int(new.levels.min())
        self._parents = stored.forest.parents
        node_counts, sizes = np.diff(stored.first_nodes), stored.forest.stored_bytes
        self._section_of = np.repeat(np.arange(len(node_counts)), node_counts)
        starts_group = np.diff(offsets(sizes)[:-1] // _GROUP_BYTES, prepend=-1) > 0
        starts_group[stored.first_nodes[:-1]] = True
        self._group_of = starts_group.cumsum() - 1
        self._group_bytes = np.maximum(np.bincount(self._group_of, sizes), _LEAST_GROUP_BYTES)
        self._is_scanned = np.zeros(len(self._parents), np.bool_)
        self._substituted_counts = np.zeros_like(self._parents)
        # For each scanned range: the slot, position and origin (as in NovelKmers) of each find.
        self._found: list[tuple[Ints, ...]] = [(np.zeros(0, np.int64),) * 3]
        self._bytes_left = self._sections_left = 0

    def run(self, new_bases: int, count: int) -> tuple[NovelKmers, Ints]:
        """Return what was found, and for each new genome a row of its `count` likeliest parents."""
        self._bytes_left = _BUDGET_BYTES + new_bases // _BASES_PER_BYTE
        self._sections_left = section_budget(new_bases)
        is_indexed = self._stored.is_indexed
        chosen = ~is_indexed[self._section_of]
        indexed_bytes = self._stored.forest.stored_bytes[~chosen].sum()
        if indexed_bytes <= self._bytes_left and is_indexed.sum() <= self._sections_left:
            chosen[:] = True
        else:
            chosen |= self._choose(self._costs_by_samples(), rounds_left=1 + _DESCENDING_ROUNDS)
        self._scan(chosen, is_first=True)
        novel, ranked = self._rank(count)
        for rounds_left in range(_DESCENDING_ROUNDS, 0, -1):
            chosen = self._choose(self._costs_by_descent(ranked), rounds_left)
            if not chosen.any():
                break
            self._scan(chosen)
            novel, ranked = self._rank(count)
        return novel, ranked

    def _costs_by_samples(self) -> Ints:
        """The more sampled k-mers a node or a descendant shares, the lower is its cost."""
        votes, stored_count = np.zeros_like(self._parents), 0
        for keys, first_node, ends in self._stored.samples():
            shared = np.flatnonzero(self.new_keys.slots_of(keys) != NOT_FOUND)
            np.add.at(votes, first_node + ends.searchsorted(shared, "right"), 1)
            stored_count += len(keys)
        # Among very many k-mers some hashes agree by chance, so one vote is then no evidence.
        new_count = int(np.count_nonzero(self._new.keys & (LEVELS - 1) >= SAMPLE_LEVEL))
        is_crowded = stored_count * new_count > 1 << 32 - LEVEL_BITS
        costs = np.where(votes > is_crowded, -votes, _NEVER)
        _pass_up(self._parents, costs)
        return costs

    def _costs_by_descent(self, ranked: Ints) -> Ints:
        """The nearer a node lies below a likely parent, and the likelier that is, the lower."""
        costs = np.full_like(self._parents, _NEVER)
        genomes, ranks = np.nonzero(ranked != NOT_FOUND)
        np.minimum.at(costs, ranked[genomes, ranks], ranks)
        _pass_down(self._parents, costs)
        return costs

    def _choose(self, costs: Ints, rounds_left: int) -> Flags:
        """Choose the groups of the cheapest unscanned nodes, within a round's share of the budget.

        The first round always takes one cheapest node with its ancestors.
        """
        is_open = self._stored.is_indexed[self._section_of] & ~self._is_scanned & (costs < _NEVER)
        nodes = np.flatnonzero(is_open)
        is_first = rounds_left > _DESCENDING_ROUNDS
        # In a descent, the latest of equals comes first: samples of one time are often related.
        nodes = nodes[np.lexsort((nodes if is_first else -nodes, costs[nodes]))]
        nodes = nodes[np.sort(np.unique(self._group_of[nodes], return_index=True)[1])]
        sections, opens_section = self._section_of[nodes], np.zeros(len(nodes), np.bool_)
        opens_section[np.unique(sections, return_index=True)[1]] = True
        opens_section &= ~np.isin(sections, self._section_of[self._is_scanned])
        sizes, share = self._group_bytes[self._group_of[nodes]], 1 / min(rounds_left, 2)
        fits = ~opens_section | (opens_section.cumsum() <= share * self._sections_left)
        fits &= np.isin(sections, sections[opens_section & ~fits], invert=True)
        fits &= (sizes * fits).cumsum() <= share * self._bytes_left
        if is_first and len(nodes):
            fits |= self._is_ancestor_group(nodes, costs)
        self._bytes_left -= int(sizes[fits].sum())
        self._sections_left -= int(np.count_nonzero(opens_section & fits))
        return np.isin(self._group_of, self._group_of[nodes[fits]])

    def _is_ancestor_group(self, nodes: Ints, costs: Ints) -> Flags:
        """Whether each node's group holds one of the cheapest nodes, or an ancestor of that one."""
        node, groups = int(np.flatnonzero(costs == costs.min())[-1]), []
        while node >= 0:
            groups.append(self._group_of[node])
            node = self._parents.item(node)
        return np.isin(self._group_of[nodes], groups)

    def _scan(self, chosen: Flags, is_first: bool = False) -> None:
        """Scan the novel sequence of the chosen nodes.

        The first scan has every section outside the node index, and samples those that are to join.
        """
        bounds = self._stored.forest.bounds
        takes_samples = is_first and bool(self._stored.sections_to_index())
        level = min(self._level, SAMPLE_LEVEL) if takes_samples else self._level

        def visit(phrases: Phrases) -> tuple[tuple[Ints, ...], Ints, Keys, Ints]:
            """Returns the finds, the nodes of k-mers made by substitutions, and the samples."""
            # A k-mer that spans the edge of a copy says more about an assembly than a genome.
            phrases = phrases.with_copies_merged()
            listed = [(np.zeros(0, np.uint32), np.zeros(0, np.int64))]
            flank = KMER_BEFORE + KMER_AFTER - 1
            for text, spans, shifts in self._scanner.novel_bases(phrases, flank):
                listed.append(list_keys(text, spans, shifts, level))
            keys, positions = map(np.concatenate, zip(*listed, strict=True))
            is_substituted, is_literal = phrases.classify(positions, KMER_BEFORE, KMER_AFTER)
            nodes, levels = bounds.searchsorted(positions, "right") - 1, keys & (LEVELS - 1)
            is_sample = is_literal & (levels >= SAMPLE_LEVEL) & takes_samples
            is_wanted = chosen[nodes] & (levels >= self._level)
            slots = self.new_keys.slots_of(keys)
            is_found = (slots != NOT_FOUND) & (is_substituted | is_literal) & is_wanted
            finds = slots[is_found], positions[is_found], (2 * nodes + is_substituted)[is_found]
            self._progress.advance(phrases.stop - phrases.start)
            return finds, nodes[is_substituted & is_wanted], keys[is_sample], nodes[is_sample]

        ranges = _runs(chosen, bounds)
        self._progress.stage("finding relatives", int(np.diff(ranges).sum()), "bases")
        samples = [(np.zeros(0, np.uint32), np.zeros(0, np.int64))]
        for finds, substituted, keys, nodes in self._scanner.map_ranges(visit, ranges.tolist()):
            np.add.at(self._substituted_counts, substituted, 1)
            self._found.append(finds)
            samples.append((keys, nodes))
        self._is_scanned |= chosen
        if takes_samples:
            self._stored.add_samples(*map(np.concatenate, zip(*samples, strict=True)))

    def _rank(self, count: int) -> tuple[NovelKmers, Ints]:
        slots, positions, origins = map(np.concatenate, zip(*self._found, strict=True))
        order = np.argsort(positions, kind="stable")
        order = order[np.argsort(slots[order], kind="stable")]
        novel = NovelKmers(
            bounds=offsets(np.bincount(slots, minlength=len(self.new_keys.keys))),
            positions=positions[order],
            origins=origins[order],
            substituted_counts=np.where(
                self._is_scanned, self._substituted_counts, _UNSCANNED_SUBSTITUTIONS
            ),
            level=self._level,
        )
        return novel, likeliest_parents(
            self._new, self.new_keys, novel, self._parents, count, self._threads
        )


def _runs(chosen: Flags, bounds: Ints) -> Table:
    """The first position and the end of each run of chosen nodes."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    return bounds[edges].reshape(-1, 2)


@kernel
def _pass_up(parents: Ints, costs: Ints) -> None:
    """Lower each node's cost to the least of its descendants'."""
    for node in range(len(parents) - 1, -1, -1):
        if parents[node] >= 0:
            costs[parents[node]] = min(costs[parents[node]], costs[node])


@kernel
def _pass_down(parents: Ints, costs: Ints) -> None:
    """Lower each node's cost to 1 more than its parent's."""
    for node in range(len(parents)):
        if parents[node] >= 0:
            costs[node] = min(costs[node], costs[parents[node]] + 1)
