"""Takes the genomes that have been read through the stages that compress them.

1. The genomes are divided into nodes, and each node is sketched.
2. For `add`, the stored sequence that the new nodes are likely to copy from is decoded. These
   *relatives* become nodes too, and go before the new ones.
3. Each new node gets a parent, and the nodes are put in depth-first order.
4. That order is cut into shards that fit in memory, and a task encodes each shard.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hrlzfs._build.executor import Executor
from hrlzfs._build.existing_archive import ExistingArchive
from hrlzfs._build.input_contents import InputContents
from hrlzfs._build.memory import MemoryBudget
from hrlzfs._build.node_order import NodeOrder, order_nodes
from hrlzfs._build.nodes import BuildNodes, make_nodes, sketch_nodes, split_repetitive_nodes
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.packed_genomes import PackedGenomes
from hrlzfs._build.relatives import RelativeFinder, Relatives, no_relatives
from hrlzfs._build.shard_encoder import EncodedSection, ShardTask, encode_shard
from hrlzfs._build.sharding import ShardPlanner, worst_case_bytes
from hrlzfs._build.tree_methods import TreeInput, check_tree_memory, choose_parents
from hrlzfs._progress import Progress
from hrlzfs._tree.kmer_sets import novel_bases, number_kmers
from hrlzfs._tree.sketch import Sketches, concatenate_sketches, levels_for


class EncodedGenomes(NamedTuple):
    """The result of `GenomeEncoder.encode`."""

    # The relatives, and then the new nodes, in the order in which they were read.
    nodes: BuildNodes
    order: NodeOrder
    # The sections of each shard, in the archive's order. The encoding happens during iteration.
    shards: Iterator[list[EncodedSection]]


class GenomeEncoder:
    """Encodes the genomes of one `build` or `add`."""

    def __init__(
        self,
        existing: ExistingArchive,
        options: BuildOptions,
        budget: MemoryBudget,
        executor: Executor,
        progress: Progress,
        require_disk_space: Callable[[int], None],
    ) -> None:
        """`require_disk_space` must raise unless that many bytes can be spilled to disk."""
        self._existing = existing
        self._options = options
        self._budget = budget
        self._executor = executor
        self._progress = progress
        self._require_disk_space = require_disk_space

    def encode(self, contents: InputContents) -> EncodedGenomes:
        """Raises InputError if a node and its parent don't fit in the memory budget."""
        genomes = PackedGenomes(contents.batches)
        nodes = make_nodes(contents.alphabet_runs, contents.record_ends)
        self._check_longest_record(genomes, nodes, contents)
        nodes, sketches = self._sketch(genomes, nodes)
        new_bases = nodes.bounds.item(-1)

        relatives = self._find_relatives(sketches[0], new_bases)
        genomes = PackedGenomes(relatives.batches + contents.batches)
        nodes = relatives.as_nodes().followed_by(nodes)

        self._progress.stage("choosing the tree", None, "genomes")
        # Only this list may refer to the sketches, so that emptying it frees their memory.
        sketches[:0] = relatives.sketches
        relatives.sketches.clear()
        order, tasks = self._plan_shards(genomes, nodes, sketches, relatives, contents)

        self._progress.stage("encoding", new_bases, "bases")
        return EncodedGenomes(nodes, order, self._executor.run_heavy(encode_shard, tasks))

    def _check_longest_record(
        self, genomes: PackedGenomes, nodes: BuildNodes, contents: InputContents
    ) -> None:
        """Refuse, before any long work, a record whose packed bases alone overfill a shard."""
        longest_record = int(np.diff(contents.record_ends, prepend=0).max(initial=0))
        if longest_record // 4 >= self._budget.shard_bytes:
            runs = contents.alphabet_runs
            longest_run = runs[runs["bases"].argmax()]
            origin = contents.genome_files[longest_run["file"]].origin
            self._budget.require_shard(worst_case_bytes(genomes, nodes, self._options), origin)

    def _sketch(
        self, genomes: PackedGenomes, nodes: BuildNodes
    ) -> tuple[BuildNodes, list[Sketches]]:
        """Sketch the nodes. If some turn out to repeat themselves, split those and sketch again.

        Returns the final nodes, and their sketches as the only item of a list, so that the
        sketches can later be freed by emptying the list.
        """
        thread_count = self._executor.local.threads.count

        def sketch(nodes: BuildNodes, stage: str) -> Sketches:
            check_tree_memory(nodes, self._options.tree, thread_count, self._budget)
            self._progress.stage(stage, int(nodes.bounds[-1]), "bases")
            levels = levels_for(nodes.lengths, self._budget.sketch_keys)
            return sketch_nodes(genomes, nodes, levels, self._executor)

        sketches = sketch(nodes, "sketching")
        if split_nodes := split_repetitive_nodes(nodes, sketches):
            return split_nodes, [sketch(split_nodes, "sketching records")]
        return nodes, [sketches]

    def _find_relatives(self, new_sketches: Sketches, new_bases: int) -> Relatives:
        existing, budget = self._existing, self._budget
        if not existing.stored_nodes or existing.forest.bounds[-1] == 0:
            return no_relatives(existing.forest)

        def require_room(bases: int) -> None:
            self._require_disk_space(bases // 4 - budget.spill_store_bytes)

        with existing.checking():
            cache = existing.new_cache(budget.cache_bytes)
            finder = RelativeFinder(
                cache,
                existing.stored_nodes,
                budget.sketch_keys,
                self._executor,
                self._progress,
                require_room,
            )
            return finder.find(new_sketches, new_bases)

    def _plan_shards(
        self,
        genomes: PackedGenomes,
        nodes: BuildNodes,
        sketches: list[Sketches],
        relatives: Relatives,
        contents: InputContents,
    ) -> tuple[NodeOrder, list[ShardTask]]:
        """Choose the tree, order the nodes by it, and make a task for each shard.

        This empties `sketches`.
        """
        kmer_sets = number_kmers(concatenate_sketches(sketches))
        file_names = [file.name for file in contents.genome_files]
        parents = choose_parents(
            TreeInput(genomes, nodes, kmer_sets, relatives, file_names),
            self._options,
            self._executor.local.threads,
            self._progress,
        )
        order = order_nodes(nodes, parents, novel_bases(kmer_sets, parents), relatives)

        def origin_of(node: int) -> str:
            return contents.genome_files[nodes.files[node]].origin

        planner = ShardPlanner(genomes, nodes, order, self._budget, self._options)
        shards = planner.cut(kmer_sets, origin_of)
        distinct_bases = kmer_sets.distinct_bases
        del kmer_sets  # The sets are large, and making the tasks may need their memory.
        return order, planner.tasks(shards, distinct_bases, self._existing)
