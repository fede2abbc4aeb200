"""Turns a phylogeny into a tree of genomes.

A phylogeny's genomes are its leaves, but every node of a hierarchy is a genome. So each inner node
is stood for by the genome nearest to it along the branches. What results is a minimum spanning
tree of the genomes under the phylogeny's distances, wherever the phylogeny was rooted.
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

NOT_IN_PHYLOGENY = -2


def phylogeny_tree(path: str, names: Sequence[bytes], root: int | None) -> Ints:
    """Each genome's parent: -1 for the root, NOT_IN_PHYLOGENY for one that the file lacks."""
    clades = read_phylogeny(path)
    genomes = _match(clades, names)
    if max(genomes) < 0:
        raise InputError(f"{path}: no leaf has the name of an input file, with or without suffix")
    _spread_to_nearest(clades, genomes)
    parents = np.full(len(names), NOT_IN_PHYLOGENY, np.int64)
    parents[genomes[0]] = -1
    for clade, genome in zip(clades[1:], genomes[1:], strict=True):
        if genome != genomes[clade.parent]:
            parents[genome] = genomes[clade.parent]
    if root is not None:
        if parents[root] == NOT_IN_PHYLOGENY:
            parents[root] = genomes[0]
        above, node = -1, root
        while node >= 0:
            parents[node], above, node = above, node, parents[node]
    return parents


def _match(clades: list[Clade], names: Sequence[bytes]) -> list[int]:
    """The genome that each clade names, or -1.

    A genome goes to one clade: by its closest spelling, and to a leaf before an inner node.
    A spelling that fits several genomes names none.
    """
    genomes = [-1] * len(clades)
    order = sorted(range(len(clades)), key=lambda index: not clades[index].is_leaf)
    labels = [(index, _meanings(clades[index].label)) for index in order if clades[index].label]
    taken = {-1}
    for spellings in zip(*map(_spellings, names), strict=True):
        owners: dict[bytes, int] = {}
        for genome, spelling in enumerate(spellings):
            owners[spelling] = -1 if spelling in owners else genome
        for index, meanings in labels:
            genome = next((owners[one] for one in meanings if one in owners), -1)
            if genomes[index] < 0 and genome not in taken:
                genomes[index] = genome
                taken.add(genome)
    return genomes


def _meanings(label: bytes) -> list[bytes]:
    """A name as it is or as `tree` prints it, that of a file's first node, or a record's ID."""
    names = readings(label)
    first_nodes = [name.removesuffix(b":1") for name in names]
    return [*names, *map(without_compression_suffix, names), *first_nodes, record_file_name(label)]


def _spellings(name: bytes) -> Iterator[bytes]:
    for path in (name, os.path.basename(name)):
        for spelling in (path, os.path.splitext(path)[0]):
            yield spelling
            yield spelling.replace(b" ", b"_")


def _spread_to_nearest(clades: list[Clade], genomes: list[int]) -> None:
    """Give each clade its nearest genome: one below it, unless one via its parent is nearer."""
    distances = [math.inf if genome < 0 else 0.0 for genome in genomes]

    def offer(giver: int, taker: int, length: float) -> None:
        if distances[giver] + length < distances[taker]:
            distances[taker], genomes[taker] = distances[giver] + length, genomes[giver]

    for index in range(len(clades) - 1, 0, -1):
        offer(index, clades[index].parent, clades[index].length)
    for index in range(1, len(clades)):
        offer(clades[index].parent, index, clades[index].length)
