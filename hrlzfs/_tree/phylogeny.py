"""Turns a phylogeny into a tree of genomes, for `build --tree FILE`.

A phylogeny has its genomes at the leaves, but every node of an archive's tree is a genome. So each
inner clade is represented by the genome nearest to it along the branches. The result is a minimum
spanning tree of the genomes under the phylogeny's distances, wherever the phylogeny was rooted.
"""

import math
import os
from collections.abc import Iterator, Sequence

import numpy as np

from hrlzfs._errors import InputError
from hrlzfs._inputs.names import record_file_name, without_compression_suffix
from hrlzfs._kernels.arrays import Ints
from hrlzfs._printable import readings
from hrlzfs._tree.newick import Clade, read_phylogeny

# This stands in place of the parent of a genome that the phylogeny doesn't name.
NOT_IN_PHYLOGENY = -2


def phylogeny_tree(path: str, names: Sequence[bytes], root: int | None) -> Ints:
    """Return each genome's parent, given a Newick file and the names of the genomes' files.

    The root has -1, and a genome that the phylogeny lacks has NOT_IN_PHYLOGENY. `root` is the
    genome that must be the root, if any, and goes on top even if the phylogeny lacks it. Raises
    InputError if the file can't be read as name tree, or names none of the genomes.
    """
    clades = read_phylogeny(path)
    genomes = _match_labels(clades, names)
    if max(genomes) < 0:
        raise InputError(f"{path}: no leaf has the name of an input file, with or without suffix")
    _assign_nearest_genomes(clades, genomes)
    parents = np.full(len(names), NOT_IN_PHYLOGENY, np.int64)
    parents[genomes[0]] = -1
    for clade, genome in zip(clades[1:], genomes[1:], strict=True):
        if genome != genomes[clade.parent]:
            parents[genome] = genomes[clade.parent]
    if root is not None:
        if parents[root] == NOT_IN_PHYLOGENY:
            parents[root] = genomes[0]
        _reroot(parents, root)
    return parents


def _reroot(parents: Ints, root: int) -> None:
    """Make a node the root, by reversing the path from it to the old root."""
    new_parent, node = -1, root
    while node >= 0:
        old_parent = parents[node]
        parents[node] = new_parent
        new_parent, node = node, old_parent


def _match_labels(clades: list[Clade], names: Sequence[bytes]) -> list[int]:
    """Return the genome that each clade's label names, or -1.

    A genome goes to only name clade: the name with the closest spelling of its name, and a leaf
    before an inner clade. A spelling that fits several genomes names none.
    """
    genomes = [-1] * len(clades)
    order = sorted(range(len(clades)), key=lambda index: not clades[index].is_leaf)
    labels = [
        (index, _possible_names(clades[index].label)) for index in order if clades[index].label
    ]
    # With -1 in here, a label that names no genome is passed over too.
    taken = {-1}
    for spellings in zip(*map(_spellings, names), strict=True):
        by_spelling: dict[bytes, int] = {}
        for genome, spelling in enumerate(spellings):
            by_spelling[spelling] = -1 if spelling in by_spelling else genome
        for index, possible in labels:
            genome = next((by_spelling[name] for name in possible if name in by_spelling), -1)
            if genomes[index] < 0 and genome not in taken:
                genomes[index] = genome
                taken.add(genome)
    return genomes


def _possible_names(label: bytes) -> list[bytes]:
    """List the file names that a label may stand for, the likeliest first.

    A label may be a name as it is or as `hrlzfs tree` prints it, with a compression suffix or
    without. It may also be the label of a file's first node, or the ID of a record that was split
    into a file of its own.
    """
    names = readings(label)
    first_nodes = [name.removesuffix(b":1") for name in names]
    return [*names, *map(without_compression_suffix, names), *first_nodes, record_file_name(label)]


def _spellings(name: bytes) -> Iterator[bytes]:
    """Yield the ways in which a label may spell a file's name, the most exact first."""
    for path in (name, os.path.basename(name)):
        for spelling in (path, os.path.splitext(path)[0]):
            yield spelling
            yield spelling.replace(b" ", b"_")


def _assign_nearest_genomes(clades: list[Clade], genomes: list[int]) -> None:
    """Fill in `genomes`, so that each clade has the genome nearest to it along the branches.

    One pass carries genomes up towards the root, and a second carries them down. In a tie, a clade
    keeps the genome from below it.
    """
    distances = [math.inf if genome < 0 else 0.0 for genome in genomes]

    def relax(origin: int, neighbour: int, length: float) -> None:
        if distances[origin] + length < distances[neighbour]:
            distances[neighbour], genomes[neighbour] = distances[origin] + length, genomes[origin]

    for index in range(len(clades) - 1, 0, -1):
        relax(index, clades[index].parent, clades[index].length)
    for index in range(1, len(clades)):
        relax(clades[index].parent, index, clades[index].length)
