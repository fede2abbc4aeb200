"""Gives every node a parent, by the method that the user chose."""

import itertools
import os
from collections.abc import Callable, Sequence

import numpy as np

from hrlzfs._build.memory import RESERVED_BYTES, MemoryBudget
from hrlzfs._build.nodes import BuildNodes
from hrlzfs._build.options import BuildOptions
from hrlzfs._build.packed_genomes import PackedGenomes
from hrlzfs._build.relatives import Relatives
from hrlzfs._errors import InputError
from hrlzfs._inputs.names import identifier_in
from hrlzfs._kernels.arrays import Ints
from hrlzfs._kernels.threads import Threads
from hrlzfs._printable import escaped, printable, readings
from hrlzfs._progress import Progress
from hrlzfs._read.lookup import closest_name
from hrlzfs._tree.forest import MAX_CHOSEN_DEPTH, MAX_DEPTH, cap_depth, depths
from hrlzfs._tree.kmer_sets import KmerSets
from hrlzfs._tree.neighbours import typicality_ranks
from hrlzfs._tree.sketch_tree import ISOLATED, UNDECIDED, sketch_tree

METHODS = ("sketch", "optimal", "lsh", "star")
_PAPER_METHODS = ("optimal", "lsh")
# A suffix array, its copy, and the table of buckets.
_INDEX_BYTES_PER_BASE = 12


def check_tree_option(tree: str) -> None:
    """Refuse a bad phylogeny before any long work."""
    if tree not in METHODS:
        from hrlzfs._tree.newick import read_phylogeny

        if not os.path.lexists(tree):
            raise InputError(f"{tree}: no such Newick file, nor one of {', '.join(METHODS)}")
        read_phylogeny(tree)


def check_tree_memory(nodes: BuildNodes, tree: str, threads: int, budget: MemoryBudget) -> None:
    """The paper's trees hold every genome as text, and can't be sharded."""
    if tree not in _PAPER_METHODS:
        return
    from hrlzfs._paper import lsh_tree, optimal_tree

    count, lengths = len(nodes.files), nodes.lengths
    graph = (optimal_tree if tree == "optimal" else lsh_tree).graph_bytes(count)
    indexes = _INDEX_BYTES_PER_BASE * int(np.sort(lengths)[-threads:].sum())
    # The strings are held twice while they are joined, beside their packed bases.
    needed = RESERVED_BYTES + budget.pool_bytes + int(lengths.sum()) * 9 // 4 + indexes + graph
    if needed > budget.total:
        what = f"--tree {tree}: holding {count:,} genomes as text, and their graph,"
        raise budget.refusal(what, needed + needed // 15, "; the default tree needs far less")


def find_reference(reference: str | None, names: Sequence[bytes]) -> int | None:
    """The index of the file meant, by its name, that less its suffix, its path or its record's ID.

    Each may be as the commands print it.
    """
    if reference is None:
        return None
    wanted = os.fsencode(reference)
    rules: tuple[Callable[[bytes, bytes], bool], ...] = (
        lambda name, text: name == text,
        lambda name, text: name.rpartition(b".")[0] == text,
        lambda name, text: (b"/" + text).endswith(b"/" + name),
        lambda name, text: (b"/" + text.rpartition(b".")[0]).endswith(b"/" + name),
        lambda name, text: identifier_in(name) == text,
    )
    for matches, text in itertools.product(rules, readings(wanted)):
        found = [index for index, name in enumerate(names) if matches(name, text)]
        if len(found) == 1:
            return found[0]
    closest = closest_name(wanted, sorted(names))
    hint = f"; did you mean {escaped(closest, set(names).__contains__)}?" if closest else ""
    raise InputError(f"{printable(wanted)}: the reference is not among the inputs{hint}")


def choose_parents(
    pool: PackedGenomes,
    nodes: BuildNodes,
    sets: KmerSets,
    excerpts: Relatives,
    names: Sequence[bytes],
    options: BuildOptions,
    threads: Threads,
    progress: Progress,
) -> Ints:
    stored = len(excerpts.numbers)
    first_nodes = stored + nodes.files[stored:].searchsorted(np.arange(len(names)))
    reference = find_reference(options.reference, names)
    root = None if reference is None else int(first_nodes[reference])
    decided = np.full(len(nodes.files), UNDECIDED)
    decided[:stored] = excerpts.parents()
    decided[excerpts.whole : stored] = ISOLATED

    if options.tree == "star":
        root = int(typicality_ranks(sets).argmin()) if root is None else root
        decided[:] = root
    elif options.tree in _PAPER_METHODS:
        parents = _tree_of_the_paper(pool, nodes, options.tree, root, threads.count, progress)
        return _readable(parents, options.tree, progress)
    elif options.tree != "sketch":
        from hrlzfs._tree.phylogeny import NOT_IN_PHYLOGENY, phylogeny_tree

        parents = phylogeny_tree(options.tree, names, reference)
        decided[first_nodes] = np.where(parents >= 0, first_nodes[parents], -1)
        decided[first_nodes[parents == NOT_IN_PHYLOGENY]] = UNDECIDED
        if absent := np.count_nonzero(parents == NOT_IN_PHYLOGENY):
            progress.note(
                f"{options.tree} lacks {absent:,} of {len(names):,} genomes: attached by similarity"
            )
    if root is not None:
        decided[root] = -1
    parents = sketch_tree(sets, decided, threads)
    if options.tree != "sketch":
        return _readable(parents, options.tree, progress)
    return cap_depth(parents, depths(excerpts.forest.parents)[excerpts.numbers], MAX_DEPTH)


def _readable(parents: Ints, tree: str, progress: Progress) -> Ints:
    capped = cap_depth(parents, parents[:0], MAX_CHOSEN_DEPTH)
    if moved := np.count_nonzero(capped != parents):
        progress.note(
            f"--tree {tree} is over {MAX_CHOSEN_DEPTH:,} deep, so to keep reads quick, "
            f"genomes were hung nearer the root: {moved:,}"
        )
    return capped


def _tree_of_the_paper(
    pool: PackedGenomes,
    nodes: BuildNodes,
    method: str,
    root: int | None,
    threads: int,
    progress: Progress,
) -> Ints:
    from hrlzfs._paper.lsh_tree import lsh_tree
    from hrlzfs._paper.optimal_tree import optimal_tree
    from hrlzfs._paper.strings import node_letters

    bases = pool.select(nodes.bounds[:-1], nodes.lengths).load()
    spans = zip(nodes.bounds[:-1], nodes.bounds[1:], nodes.alphabets, strict=True)
    strings = [node_letters(bases, *span) for span in spans]
    return (optimal_tree if method == "optimal" else lsh_tree)(strings, root, threads, progress)
