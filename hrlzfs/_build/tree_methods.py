"""Gives every node a parent, by the method that --tree names.

- `sketch`, the default, finds the tree in which parents lack the fewest of their children's k-mers.
- `star` makes one genome the parent of all others.
- `optimal` and `lsh` are the methods of the HRLZ paper.
- Anything else is the path of a Newick file, whose phylogeny decides the parents of the genomes
  that it names. Other nodes are attached by their sketches.

--reference chooses the root under any of them.
"""

import itertools
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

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

_METHODS = ("sketch", "optimal", "lsh", "star")
_PAPER_METHODS = ("optimal", "lsh")
# What each thread of the paper's methods takes to index a genome: a suffix array, a copy of that,
# and a table of buckets.
_INDEX_BYTES_PER_BASE = 12


class TreeInput(NamedTuple):
    """The nodes to make a tree of, and what the methods need to know about them."""

    genomes: PackedGenomes
    nodes: BuildNodes
    kmer_sets: KmerSets
    # For `add`: the decoded ranges of the existing archive, which are the first of the nodes.
    relatives: Relatives
    # The names of the files that `nodes.files` refers to.
    file_names: Sequence[bytes]


def check_tree_option(tree: str) -> None:
    """Raise InputError, before any long work, if --tree is neither a method nor a Newick file."""
    if tree not in _METHODS:
        from hrlzfs._tree.newick import read_phylogeny

        if not os.path.lexists(tree):
            raise InputError(f"{tree}: no such Newick file, nor one of {', '.join(_METHODS)}")
        read_phylogeny(tree)


def check_tree_memory(
    nodes: BuildNodes, tree: str, thread_count: int, budget: MemoryBudget
) -> None:
    """Raise InputError if one of the paper's methods is chosen and wouldn't fit in memory.

    Those methods hold every genome as text at once, and can't work in shards.
    """
    if tree not in _PAPER_METHODS:
        return
    from hrlzfs._paper import lsh_tree, optimal_tree

    count, lengths = len(nodes.files), nodes.lengths
    method = optimal_tree if tree == "optimal" else lsh_tree
    index_bytes = _INDEX_BYTES_PER_BASE * int(np.sort(lengths)[-thread_count:].sum())
    # The text is held twice while it is being joined, and its packed bases are held too.
    text_bytes = int(lengths.sum()) * 9 // 4
    needed = RESERVED_BYTES + budget.spill_store_bytes
    needed += text_bytes + index_bytes + method.graph_bytes(count)
    if needed > budget.total:
        what = f"--tree {tree}: holding {count:,} genomes as text, and their graph,"
        hint = "; the default tree needs far less"
        # The spill store would take a sixteenth of a larger budget.
        raise budget.shortage_error(what, needed + needed // 15, hint)


def choose_parents(
    tree_input: TreeInput, options: BuildOptions, threads: Threads, progress: Progress
) -> Ints:
    """Return each node's parent as an index into the nodes, or -1 for a root.

    Raises InputError if --reference names none of the files.
    """
    nodes, relatives, names = tree_input.nodes, tree_input.relatives, tree_input.file_names
    first_new = len(relatives.archive_numbers)
    first_node_of_file = first_new + nodes.files[first_new:].searchsorted(np.arange(len(names)))
    reference = _find_reference(options.reference, names)
    root = None if reference is None else int(first_node_of_file[reference])
    # The parents that are already fixed. `sketch_tree` chooses the others.
    fixed = np.full(len(nodes.files), UNDECIDED)
    fixed[:first_new] = relatives.parents()
    fixed[relatives.complete_count : first_new] = ISOLATED

    if options.tree == "star":
        if root is None:
            root = int(typicality_ranks(tree_input.kmer_sets).argmin())
        fixed[:] = root
    elif options.tree in _PAPER_METHODS:
        parents = _paper_tree(tree_input, options.tree, root, threads.count, progress)
        return _cap_chosen_depth(parents, options.tree, progress)
    elif options.tree != "sketch":
        from hrlzfs._tree.phylogeny import NOT_IN_PHYLOGENY, phylogeny_tree

        parent_files = phylogeny_tree(options.tree, names, reference)
        is_absent = parent_files == NOT_IN_PHYLOGENY
        parent_nodes = np.where(parent_files >= 0, first_node_of_file[parent_files], -1)
        fixed[first_node_of_file] = parent_nodes
        fixed[first_node_of_file[is_absent]] = UNDECIDED
        if absent := np.count_nonzero(is_absent):
            progress.note(
                f"{options.tree} lacks {absent:,} of {len(names):,} genomes: attached by similarity"
            )
    if root is not None:
        fixed[root] = -1
    parents = sketch_tree(tree_input.kmer_sets, fixed, threads)
    if options.tree != "sketch":
        return _cap_chosen_depth(parents, options.tree, progress)
    stored_depths = depths(relatives.forest.parents)[relatives.archive_numbers]
    return cap_depth(parents, stored_depths, MAX_DEPTH)


def _find_reference(reference: str | None, names: Sequence[bytes]) -> int | None:
    """Return the index of the file that --reference means, or None if it wasn't given.

    The first of the rules below that matches exactly one file decides. The text may have the
    escapes with which hrlzfs prints names. Raises InputError if no rule decides.
    """
    if reference is None:
        return None
    wanted = os.fsencode(reference)
    rules: tuple[Callable[[bytes, bytes], bool], ...] = (
        # The file's name, with or without its suffix.
        lambda name, text: name == text,
        lambda name, text: name.rpartition(b".")[0] == text,
        # A path that ends with its name, with or without a further suffix such as .gz.
        lambda name, text: (b"/" + text).endswith(b"/" + name),
        lambda name, text: (b"/" + text.rpartition(b".")[0]).endswith(b"/" + name),
        # The ID of the record that --split-records made it of.
        lambda name, text: identifier_in(name) == text,
    )
    for matches, text in itertools.product(rules, readings(wanted)):
        found = [index for index, name in enumerate(names) if matches(name, text)]
        if len(found) == 1:
            return found[0]
    closest = closest_name(wanted, sorted(names))
    hint = f"; did you mean {escaped(closest, set(names).__contains__)}?" if closest else ""
    raise InputError(f"{printable(wanted)}: the reference is not among the inputs{hint}")


def _cap_chosen_depth(parents: Ints, tree: str, progress: Progress) -> Ints:
    """Limit the depth of a tree that isn't the default one, and tell the user if that alters it."""
    no_stored_depths = parents[:0]
    capped = cap_depth(parents, no_stored_depths, MAX_CHOSEN_DEPTH)
    if moved := np.count_nonzero(capped != parents):
        progress.note(
            f"--tree {tree} is over {MAX_CHOSEN_DEPTH:,} deep, so to keep reads quick, "
            f"genomes were hung nearer the root: {moved:,}"
        )
    return capped


def _paper_tree(
    tree_input: TreeInput, method: str, root: int | None, thread_count: int, progress: Progress
) -> Ints:
    from hrlzfs._paper.lsh_tree import lsh_tree
    from hrlzfs._paper.optimal_tree import optimal_tree
    from hrlzfs._paper.strings import node_letters

    nodes = tree_input.nodes
    starts, stops = nodes.bounds[:-1], nodes.bounds[1:]
    bases = tree_input.genomes.select(starts, nodes.lengths).load()
    strings = [
        node_letters(bases, start, stop, alphabet)
        for start, stop, alphabet in zip(starts, stops, nodes.alphabets, strict=True)
    ]
    make_tree = optimal_tree if method == "optimal" else lsh_tree
    return make_tree(strings, root, thread_count, progress)
