"""The parts of an archive that `add` decodes: likely parents, and stretches of donors.

They are chosen from what is new in each stored genome, which takes about as long as the archive is
large, and not as its genomes are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hrlzfs._build.executor import Executor
from hrlzfs._build.nodes import STORED, BuildNodes, sketch_nodes
from hrlzfs._build.packed_genomes import PackedGenomes
from hrlzfs._build.spill_store import PackedBatch
from hrlzfs._codec.block_format import MIXED
from hrlzfs._fasta.letters import Bases
from hrlzfs._kernels.arrays import Flags, Ints, Packed, Table, among, distinct, new_packed, offsets
from hrlzfs._kernels.packed import START, STOP, VALUE
from hrlzfs._parse.anchors import KMER_AFTER, KMER_BEFORE
from hrlzfs._parse.soft_masking import lower_case_runs
from hrlzfs._progress import Progress
from hrlzfs._read.copy_resolution import BASES_PLANE, CASE_PLANE, MAX_BASES
from hrlzfs._read.novel_bases import NovelBaseScanner
from hrlzfs._read.phrases import Phrases
from hrlzfs._read.resolver_cache import ResolverCache
from hrlzfs._read.sections import Forest
from hrlzfs._tree.forest import MAX_DEPTH, ancestors_at, depths
from hrlzfs._tree.sketch import BASES_PER_ANCHOR, Sketches, levels_for, list_keys
from hrlzfs._tree.stored_parents import (
    NOT_FOUND,
    KeyTable,
    NovelKmers,
    key_table,
    likeliest_parents,
)

# An archive is decoded whole if it has at most this many times the new bases, or is this small:
# choosing a part would take longer.
_WHOLE_RATIO, _WHOLE_BASES = 12, 1 << 25
# Each new genome gets as many likely parents as fit in the first, within the limits.
_PARENT_BASES, _PARENTS = 1 << 25, (3, 16)
# Donors may have this many times the new bases, or else the second number.
_DONOR_RATIO, _DONOR_BASES = 2, 1 << 23
_DONORS_PER_KMER, _FARTHEST_REACH = 2, 1 << 22
_BATCH_BASES = 8 * MAX_BASES
_NO_RUNS = np.zeros((0, 3), np.int64)


class Relatives(NamedTuple):
    """Ranges of the archive, as nodes that come before the new ones in the pool."""

    starts: Ints
    lengths: Ints
    # The node that each lies in. The first `whole` are all of theirs, and in its order.
    numbers: Ints
    whole: int
    forest: Forest
    batches: list[PackedBatch]
    sketches: list[Sketches]

    def nodes(self) -> BuildNodes:
        return _as_nodes(self.lengths, self.forest.alphabets[self.numbers])

    def parents(self) -> Ints:
        """For each, its nearest ancestor among them, or -1."""
        local = np.full(len(self.forest.parents) + 1, -1)
        local[self.numbers[: self.whole]] = np.arange(self.whole)
        above = self.forest.parents[self.numbers]
        above[self.whole :] = -1
        while (missing := (above >= 0) & (local[above] < 0)).any():
            above[missing] = self.forest.parents[above[missing]]
        return local[above]


def no_relatives(forest: Forest) -> Relatives:
    nothing = np.zeros(0, np.int64)
    return Relatives(nothing, nothing, nothing, 0, forest, [], [])


class RelativeFinder:
    """Its methods raise MalformedError on damage."""

    def __init__(
        self,
        shared: ResolverCache,
        key_budget: int,
        executor: Executor,
        progress: Progress,
        require_room: Callable[[int], None],
    ) -> None:
        """`require_room` is told how many bases are about to be held in all."""
        self._forest, self._novelty = (
            shared.sections.forest,
            NovelBaseScanner(shared, executor.here.threads),
        )
        self._key_budget, self._executor, self._progress = key_budget, executor, progress
        self._require_room = require_room

    def find(self, new: Sketches, new_bases: int) -> Relatives:
        forest, threads = self._forest, self._executor.here.threads
        if self._novelty.length <= max(_WHOLE_RATIO * new_bases, _WHOLE_BASES):
            return self._whole_nodes(np.arange(len(forest.parents)), new)
        table = key_table(new.keys)
        novel = self._find_novel(table, int(new.levels.min()))
        each = int(np.clip(_PARENT_BASES // max(new_bases, 1), *_PARENTS))
        best = likeliest_parents(new, table, novel, forest.parents, each, threads)
        chosen = best[best != NOT_FOUND]
        # A genome that would lie too deep is hung from one of these.
        halfway = ancestors_at(forest.parents, depths(forest.parents), chosen, MAX_DEPTH // 2)
        found = self._whole_nodes(distinct(np.concatenate([chosen, halfway])), new)

        lacking = np.diff(novel.bounds) > 0
        for sketches in found.sketches:
            slots = table.slots_of(sketches.keys)
            lacking[slots[slots != NOT_FOUND]] = False
        starts, stops, numbers = self._stretches(novel, lacking, found.numbers, new_bases)
        return self._with(found, starts, stops - starts, numbers, np.full_like(starts, novel.level))

    def _whole_nodes(self, numbers: Ints, new: Sketches) -> Relatives:
        starts, lengths = self._forest.bounds[numbers], np.diff(self._forest.bounds)[numbers]
        levels = levels_for(lengths, max(self._key_budget - len(new.keys), self._key_budget // 2))
        found = self._with(no_relatives(self._forest), starts, lengths, numbers, levels)
        return found._replace(whole=len(numbers))

    def _find_novel(self, table: KeyTable, level: int) -> NovelKmers:
        bounds = self._forest.bounds

        def visit(phrases: Phrases) -> tuple[Ints, Ints, Ints, Ints]:
            # What spans the edge of a copy says more of an assembly than of a genome.
            phrases, listed = phrases.with_copies_merged(), [(np.zeros(0, np.uint32), bounds[:0])]
            for text, spans, shifts in self._novelty.novel_bases(
                phrases, KMER_BEFORE + KMER_AFTER - 1
            ):
                listed.append(list_keys(text, spans, shifts, level))
            keys, positions = map(np.concatenate, zip(*listed, strict=True))
            is_edited, is_literal = phrases.classify(positions, KMER_BEFORE, KMER_AFTER)
            slots, nodes = table.slots_of(keys), bounds.searchsorted(positions, "right") - 1
            kept = (slots != NOT_FOUND) & (is_edited | is_literal)
            self._progress.advance(phrases.stop - phrases.start)
            return slots[kept], positions[kept], (2 * nodes + is_edited)[kept], nodes[is_edited]

        self._progress.stage("finding relatives", self._novelty.length, "bases")
        edited, found = np.zeros(len(bounds) - 1, np.int64), []
        for *matches, nodes in self._novelty.map_phrases(visit, self._novelty.length):
            np.add.at(edited, nodes, 1)
            found.append(matches)
        slots, positions, makers = map(np.concatenate, zip(*found, strict=True))
        order, counts = np.argsort(slots, kind="stable"), np.bincount(slots, None, len(table.keys))
        return NovelKmers(offsets(counts), positions[order], makers[order], edited, level)

    def _stretches(
        self, novel: NovelKmers, lacking: Flags, taken: Ints, new_bases: int
    ) -> tuple[Ints, Ints, Ints]:
        """Starts, stops and nodes, around the first places of the k-mers that parents lack."""
        counts = np.diff(novel.bounds)
        rows = [novel.bounds[:-1][lacking & (counts > n)] + n for n in range(_DONORS_PER_KMER)]
        bounds, positions = self._forest.bounds, np.sort(novel.positions[np.concatenate(rows)])
        nodes = bounds.searchsorted(positions, "right") - 1
        is_free = ~among(nodes, taken)
        positions, nodes = positions[is_free], nodes[is_free]
        # A copy from a donor often runs on far beyond what is new in it, so reach as far as fits.
        budget, reach = max(_DONOR_RATIO * new_bases, _DONOR_BASES), _FARTHEST_REACH
        while True:
            starts = np.maximum(positions - reach, bounds[nodes])
            stops = np.minimum(positions + reach, bounds[nodes + 1])
            firsts = np.flatnonzero(starts >= np.append(0, stops)[:-1])
            starts, stops = starts[firsts], stops[np.append(firsts, len(stops))[1:] - 1]
            if (stops - starts).sum() <= budget or reach <= BASES_PER_ANCHOR << novel.level:
                return starts, stops, nodes[firsts]
            reach //= 2

    def _with(
        self, found: Relatives, starts: Ints, lengths: Ints, numbers: Ints, levels: Ints
    ) -> Relatives:
        """Decode and sketch more, which are sorted and apart."""
        if len(starts) == 0:
            return found
        total, worker = int(lengths.sum()), self._executor.here
        self._require_room(int(found.lengths.sum()) + total)
        self._progress.stage("decoding", total, "bases")
        places, is_mixed = offsets(lengths), (self._forest.cases[numbers] >= MIXED).any()
        copies = np.stack([places[:-1], places[1:], 2 * (starts - places[:-1])], axis=1)

        def decode(start: int) -> PackedBatch:
            length = min(_BATCH_BASES, total - start)
            packed = self._plane(BASES_PLANE, copies, start, length)
            cases = self._plane(CASE_PLANE, copies, start, length) if is_mixed else None
            lower = _NO_RUNS if cases is None else lower_case_runs(cases, 0, length)
            worker.advance(length)
            # The bases under rare letters are settled, so those letters no longer matter.
            return worker.keeper.keep(length, Bases(packed, _NO_RUNS, lower))

        batches = worker.threads.map(decode, range(0, total, _BATCH_BASES))
        self._progress.stage("sketching", total, "bases")
        nodes = _as_nodes(lengths, self._forest.alphabets[numbers])
        sketches = sketch_nodes(PackedGenomes(batches), nodes, levels, self._executor)
        return found._replace(
            starts=np.append(found.starts, starts),
            lengths=np.append(found.lengths, lengths),
            numbers=np.append(found.numbers, numbers),
            batches=found.batches + batches,
            sketches=[*found.sketches, sketches],
        )

    def _plane(self, plane: int, copies: Table, start: int, length: int) -> Packed:
        """Of a part of what the copies make."""
        packed = new_packed(length)
        for low in range(start, start + length, MAX_BASES):
            count = min(MAX_BASES, start + length - low)
            first = copies[:, STOP].searchsorted(low, "right")
            own = copies[first : copies[:, START].searchsorted(low + count)].copy()
            own[:, :VALUE] = (own[:, :VALUE] - low).clip(0, count)
            own[:, VALUE] += 2 * low
            words, at = (count + 31) // 32, (low - start) // 32
            packed[at : at + words] = self._novelty.resolver.gather(plane, own, keep=True)[:words]
        return packed


def _as_nodes(lengths: Ints, alphabets: Ints) -> BuildNodes:
    bounds = offsets(lengths)
    return BuildNodes(np.full_like(lengths, STORED), bounds, alphabets, distinct(bounds)[1:])
