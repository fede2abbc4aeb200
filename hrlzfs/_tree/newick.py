"""Newick in and out: a phylogeny as the hierarchy, and a hierarchy as text.

A phylogeny's genomes are its leaves, but every node of a hierarchy is a genome. So each inner node
is stood for by the genome nearest to it along the branches. What results is a minimum spanning
tree of the genomes under the phylogeny's distances, wherever the phylogeny was rooted.
"""

import io
import math
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hrlzfs._errors import InputError
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._kernels.arrays import Ints

ABSENT = -2
_HEAD_LENGTH = 1 << 16
_OPENING = re.compile(r"\s*(\[[^\]]*\]\s*)*\(")
# Not the underscore, which strict readers take for a blank unless it is quoted.
_PLAIN_LABEL = re.compile(r"[A-Za-z0-9./+-]+")


class Clade(NamedTuple):
    """A node of a phylogeny. In a list of them, a parent comes before its children."""

    parent: int
    length: float
    label: bytes
    is_leaf: bool


def phylogeny_tree(path: str, names: Sequence[bytes], root: int | None) -> Ints:
    """Each genome's parent: -1 for the root, ABSENT for another genome that the file lacks."""
    clades = read_phylogeny(path)
    genomes = _match(clades, names)
    if max(genomes) < 0:
        raise InputError(f"{path}: no leaf has the name of an input file, with or without suffix")
    _spread_to_nearest(clades, genomes)
    parents = np.full(len(names), ABSENT, np.int64)
    parents[genomes[0]] = -1
    for clade, genome in zip(clades[1:], genomes[1:], strict=True):
        if genome != genomes[clade.parent]:
            parents[genome] = genomes[clade.parent]
    if root is not None:
        if parents[root] == ABSENT:
            parents[root] = genomes[0]
        above, node = -1, root
        while node >= 0:
            parents[node], above, node = above, node, parents[node]
    return parents


def read_phylogeny(path: str) -> list[Clade]:
    clades = []
    pending = [(-1, _parse(path))]
    while pending:
        parent, node = pending.pop()
        # Without lengths, distance counts branches. Neighbour joining can give negative ones.
        length = 1.0 if node.branch_length is None else min(max(node.branch_length, 0.0), 1e100)
        clades.append(Clade(parent, length, os.fsencode(node.name or ""), not node.clades))
        pending += [(len(clades) - 1, child) for child in reversed(node.clades)]
    return clades


def _parse(path: str) -> Any:
    # Its parser does not recurse, so depth is no limit. Its tree walks and its writer do.
    from Bio.Phylo import NewickIO

    try:
        with open(path, "rb") as file:
            head = file.read(_HEAD_LENGTH).removeprefix(b"\xef\xbb\xbf")
            if not _OPENING.match(os.fsdecode(head)):
                raise InputError(f"{path}: not a Newick tree, which would begin with '('")
            trees = list(NewickIO.parse(io.StringIO(os.fsdecode(head + file.read()))))
    except OSError as error:
        raise InputError(f"{path}: can't read the Newick tree: {error.strerror}") from error
    except NewickIO.NewickError as error:
        raise InputError(f"{path}: not a valid Newick tree: {str(error)[:100]}") from error
    if len(trees) > 1:
        raise InputError(f"{path}: holds {len(trees):,} Newick trees; give a file with one")
    return trees[0].root


def _match(clades: list[Clade], names: Sequence[bytes]) -> list[int]:
    """The genome that each clade names, or -1.

    A genome goes to one clade: by its closest spelling, and to a leaf before an inner node.
    A spelling that fits several genomes names none.
    """
    genomes = [-1] * len(clades)
    order = sorted(range(len(clades)), key=lambda index: not clades[index].is_leaf)
    labels = [(index, clades[index].label) for index in order if clades[index].label]
    taken = {-1}
    for spellings in zip(*map(_spellings, names), strict=True):
        owners: dict[bytes, int] = {}
        for genome, spelling in enumerate(spellings):
            owners[spelling] = -1 if spelling in owners else genome
        for index, label in labels:
            genome = owners.get(label, owners.get(without_compression_suffix(label), -1))
            if genomes[index] < 0 and genome not in taken:
                genomes[index] = genome
                taken.add(genome)
    return genomes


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


def format_newick(parents: Ints, labels: Sequence[str]) -> str:
    """One tree with every node labelled. Several roots hang from a node without a label."""
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    for node, parent in enumerate(parents.tolist()):
        children[parent].append(node)
    roots = children[-1]
    parts = []
    pending: list[int | str] = [";", roots[0] if len(roots) == 1 else -1]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            parts.append(item)
            continue
        pending.append(_quoted(labels[item]) if item >= 0 else "")
        if children[item]:
            pending.append(")")
            for child in reversed(children[item]):
                pending += [child, ","]
            pending[-1] = "("
    return "".join(parts)


def _quoted(label: str) -> str:
    return label if _PLAIN_LABEL.fullmatch(label) else "'" + label.replace("'", "''") + "'"
