"""Chooses and decodes the stored sequence that `add` lets new genomes copy from.

Decoding a large archive completely would take far longer than adding a few genomes should. So `add`
decodes only some ranges of it, which are called *relatives* here. They are the whole nodes that are
likely parents of the new genomes, and then ranges of other nodes that can serve as donors.

The relatives are found by looking for the new genomes' k-mers in only the *novel* sequence of
stored nodes: its literals, and the bases around its substitutions. `kmer_search.py` does that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hrlzfs._build.executor import Executor
from hrlzfs._build.kmer_search import KmerSearch, section_budget
from hrlzfs._build.nodes import NO_INPUT_FILE, BuildNodes, sketch_nodes
from hrlzfs._build.packed_genomes import PackedGenomes
from hrlzfs._build.spill_store import PackedBatch
from hrlzfs._build.stored_nodes import StoredNodes
from hrlzfs._codec.block_format import MIXED
from hrlzfs._fasta.letters import Bases
from hrlzfs._kernels.arrays import Flags, Ints, Packed, Table, among, distinct, new_packed, offsets
from hrlzfs._kernels.packed import START, STOP, VALUE
from hrlzfs._parse.soft_masking import lower_case_runs
from hrlzfs._progress import Progress
from hrlzfs._read.copy_resolution import BASES_PLANE, CASE_PLANE, MAX_BASES
from hrlzfs._read.novel_bases import NovelBaseScanner
from hrlzfs._read.resolver_cache import ResolverCache
from hrlzfs._read.sections import Forest
from hrlzfs._tree.forest import MAX_DEPTH, ancestors_at, depths
from hrlzfs._tree.sketch import BASES_PER_ANCHOR, Sketches, levels_for
from hrlzfs._tree.stored_parents import (
    NOT_FOUND,
    NovelKmers,
)

# The whole archive is decoded if it has at most this many times the new bases, or at most this
# many bases, because choosing among its nodes would then take longer.
_DECODE_ALL_RATIO = 12
_DECODE_ALL_BASES = 1 << 25
# Each new genome gets as many likely parents as fit in about this many bases in all, within the
# two limits.
_PARENT_BASES = 1 << 25
_MIN_PARENTS = 3
_MAX_PARENTS = 16
# The donors together may have this many times the new bases, or this many bases if that is more.
_DONOR_RATIO = 2
_DONOR_BASES = 1 << 23
# A k-mer that the parents lack is fetched from this many places in the archive, with at most this
# many bases on either side.
_DONORS_PER_KMER = 2
_MAX_DONOR_FLANK = 1 << 22
# One thread decodes this many bases at a time.
_BATCH_BASES = 8 * MAX_BASES
_NO_RUNS = np.zeros((0, 3), np.int64)


class Relatives(NamedTuple):
    """Decoded ranges of the existing archive. The build treats each as a node."""

    # For each range: its first position in the archive, its length in bases, and the number of the
    # stored node that it lies in.
    archive_starts: Ints
    lengths: Ints
    archive_numbers: Ints
    # This many ranges, the first ones, are complete nodes, in the archive's order. Only they can
    # become parents. The others are donors.
    complete_count: int
    # The tree of the whole existing archive.
    forest: Forest
    # The bases of the ranges end to end, and their sketches in the same order.
    batches: list[PackedBatch]
    sketches: list[Sketches]

    def as_nodes(self) -> BuildNodes:
        return _as_nodes(self.lengths, self.forest.alphabets[self.archive_numbers])

    def parents(self) -> Ints:
        """For each range, the index of the range that is its nearest decoded ancestor.

        The result is -1 for a range that has no such ancestor, and for every donor.
        """
        complete = self.complete_count
        # The extra item maps the parent -1 of a root to itself.
        index_of_node = np.full(len(self.forest.parents) + 1, -1)
        index_of_node[self.archive_numbers[:complete]] = np.arange(complete)
        ancestors = self.forest.parents[self.archive_numbers]
        ancestors[complete:] = -1
        while (not_decoded := (ancestors >= 0) & (index_of_node[ancestors] < 0)).any():
            ancestors[not_decoded] = self.forest.parents[ancestors[not_decoded]]
        return index_of_node[ancestors]


def no_relatives(forest: Forest) -> Relatives:
    empty = np.zeros(0, np.int64)
    return Relatives(
        archive_starts=empty,
        lengths=empty,
        archive_numbers=empty,
        complete_count=0,
        forest=forest,
        batches=[],
        sketches=[],
    )


class RelativeFinder:
    """Finds, decodes and sketches the relatives of new genomes in one archive."""

    def __init__(
        self,
        cache: ResolverCache,
        stored: StoredNodes,
        max_sketch_keys: int,
        executor: Executor,
        progress: Progress,
        require_room: Callable[[int], None],
    ) -> None:
        """`cache` reads the archive. `max_sketch_keys` is the budget of all sketches, new and old.

        Before decoding, `require_room` is told how many bases will then be decoded in all, and may
        raise an error.
        """
        self._stored, self._forest = stored, stored.forest
        self._scanner = NovelBaseScanner(cache, executor.local.threads, stored.forest)
        self._max_sketch_keys = max_sketch_keys
        self._executor = executor
        self._progress = progress
        self._require_room = require_room

    def find(self, new: Sketches, new_bases: int) -> Relatives:
        """Return the relatives of new nodes that have these sketches and so many bases in all.

        Raises MalformedError if the archive is damaged.
        """
        forest, threads = self._forest, self._executor.local.threads
        is_short = self._scanner.length <= max(_DECODE_ALL_RATIO * new_bases, _DECODE_ALL_BASES)
        if is_short and len(self._stored.locations) <= section_budget(new_bases):
            return self._decode_nodes(np.arange(len(forest.parents)), new)
        search = KmerSearch(self._stored, self._scanner, new, threads, self._progress)
        count = int(np.clip(_PARENT_BASES // max(new_bases, 1), _MIN_PARENTS, _MAX_PARENTS))
        new_keys, (novel, ranked) = search.new_keys, search.run(new_bases, count)
        likely = ranked[ranked != NOT_FOUND]
        # A new genome that would lie too deep under its best parent gets one of these instead.
        ancestors = ancestors_at(forest.parents, depths(forest.parents), likely, MAX_DEPTH // 2)
        parents = self._decode_nodes(distinct(np.concatenate([likely, ancestors])), new)

        # For each slot of `new_keys`: whether the archive has that k-mer, but these nodes don't.
        is_lacking = np.diff(novel.bounds) > 0
        for sketches in parents.sketches:
            slots = new_keys.slots_of(sketches.keys)
            is_lacking[slots[slots != NOT_FOUND]] = False
        starts, stops, numbers = self._donor_ranges(
            novel, is_lacking, parents.archive_numbers, new_bases
        )
        levels = np.full_like(starts, novel.level)
        return self._decode_ranges(parents, starts, stops - starts, numbers, levels)

    def _decode_nodes(self, numbers: Ints, new: Sketches) -> Relatives:
        """Decode and sketch the complete nodes with these sorted numbers."""
        starts, lengths = self._forest.bounds[numbers], np.diff(self._forest.bounds)[numbers]
        keys_left = max(self._max_sketch_keys - len(new.keys), self._max_sketch_keys // 2)
        levels = levels_for(lengths, keys_left)
        decoded = self._decode_ranges(no_relatives(self._forest), starts, lengths, numbers, levels)
        return decoded._replace(complete_count=len(numbers))

    def _donor_ranges(
        self, novel: NovelKmers, is_lacking: Flags, decoded_nodes: Ints, new_bases: int
    ) -> tuple[Ints, Ints, Ints]:
        """Choose ranges around the first places in the archive of the k-mers that parents lack.

        Returns the start, the stop and the node of each range. They are sorted, don't overlap,
        and lie outside `decoded_nodes`.
        """
        counts = np.diff(novel.bounds)
        rows = [novel.bounds[:-1][is_lacking & (counts > n)] + n for n in range(_DONORS_PER_KMER)]
        bounds, positions = self._forest.bounds, np.sort(novel.positions[np.concatenate(rows)])
        nodes = bounds.searchsorted(positions, "right") - 1
        is_undecoded = ~among(nodes, decoded_nodes)
        positions, nodes = positions[is_undecoded], nodes[is_undecoded]
        # A copy from a donor often runs on far beyond what is novel in the donor. So the flanks
        # start out long, and are halved until the ranges fit.
        max_bases = max(_DONOR_RATIO * new_bases, _DONOR_BASES)
        flank = _MAX_DONOR_FLANK
        while True:
            starts = np.maximum(positions - flank, bounds[nodes])
            stops = np.minimum(positions + flank, bounds[nodes + 1])
            # Merge each run of overlapping ranges.
            firsts = np.flatnonzero(starts >= np.append(0, stops)[:-1])
            lasts = np.append(firsts, len(stops))[1:] - 1
            starts, stops = starts[firsts], stops[lasts]
            if (stops - starts).sum() <= max_bases or flank <= BASES_PER_ANCHOR << novel.level:
                return starts, stops, nodes[firsts]
            flank //= 2

    def _decode_ranges(
        self, earlier: Relatives, starts: Ints, lengths: Ints, numbers: Ints, levels: Ints
    ) -> Relatives:
        """Decode and sketch more ranges, and return them after the `earlier` ones.

        The ranges must be sorted and must not overlap. `numbers` has the node that each lies in,
        and `levels` the level to sketch it at.
        """
        if len(starts) == 0:
            return earlier
        total, resources = int(lengths.sum()), self._executor.local
        self._require_room(int(earlier.lengths.sum()) + total)
        self._progress.stage("decoding", total, "bases")
        has_mixed_case = (self._forest.cases[numbers] >= MIXED).any()
        # The ranges, laid end to end, are described as forward copies from the archive.
        bounds = offsets(lengths)
        copies = np.stack([bounds[:-1], bounds[1:], 2 * (starts - bounds[:-1])], axis=1)

        def decode_batch(start: int) -> PackedBatch:
            length = min(_BATCH_BASES, total - start)
            packed = self._resolve(BASES_PLANE, copies, start, length)
            lower = _NO_RUNS
            if has_mixed_case:
                lower = lower_case_runs(self._resolve(CASE_PLANE, copies, start, length), 0, length)
            resources.advance(length)
            # The bases under rare letters such as N were imputed when they were stored, and copies
            # take those bases. So the runs of rare letters aren't needed.
            return resources.spill_store.put_bases(length, Bases(packed, _NO_RUNS, lower))

        batches = resources.threads.map(decode_batch, range(0, total, _BATCH_BASES))
        self._progress.stage("sketching", total, "bases")
        nodes = _as_nodes(lengths, self._forest.alphabets[numbers])
        sketches = sketch_nodes(PackedGenomes(batches), nodes, levels, self._executor)
        return earlier._replace(
            archive_starts=np.append(earlier.archive_starts, starts),
            lengths=np.append(earlier.lengths, lengths),
            archive_numbers=np.append(earlier.archive_numbers, numbers),
            batches=earlier.batches + batches,
            sketches=[*earlier.sketches, sketches],
        )

    def _resolve(self, plane: int, copies: Table, start: int, length: int) -> Packed:
        """Decode `length` positions from `start` of the sequence that the copies describe.

        `plane` chooses between the bases and their case. Either comes back at two bits a position.
        """
        packed = new_packed(length)
        # The resolver takes at most MAX_BASES at a time.
        for low in range(start, start + length, MAX_BASES):
            count = min(MAX_BASES, start + length - low)
            first = copies[:, STOP].searchsorted(low, "right")
            clipped = copies[first : copies[:, START].searchsorted(low + count)].copy()
            for column in START, STOP:
                clipped[:, column] = (clipped[:, column] - low).clip(0, count)
            clipped[:, VALUE] += 2 * low
            first_word, words = (low - start) // 32, (count + 31) // 32
            resolved = self._scanner.resolver.gather(plane, clipped, keep=True)
            packed[first_word : first_word + words] = resolved[:words]
        return packed


def _as_nodes(lengths: Ints, alphabets: Ints) -> BuildNodes:
    bounds = offsets(lengths)
    return BuildNodes(
        files=np.full_like(lengths, NO_INPUT_FILE),
        bounds=bounds,
        alphabets=alphabets,
        piece_ends=distinct(bounds)[1:],
    )
