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
from hrlzfs._inputs.names import record_file_name, without_compression_suffix
from hrlzfs._kernels.arrays import Ints
from hrlzfs._printable import readings

ABSENT = -2
_HEAD_LENGTH = 1 << 16
# Older writers put a backslash before a quote, where the standard doubles it.
_QUOTED = r"'(?:[^']|''|(?<=\\)'(?![\s,:;)]))*'"
_COMMENT_OR_QUOTED = re.compile(rf"\[[^\]]*\]|({_QUOTED})")
# A tree of one genome has no parentheses.
_OPENING = re.compile(rf"\s*(\[[^\]]*\]\s*)*(\(|({_QUOTED}|[\w./+-]+);\s*\Z)")
# Not the underscore, which strict readers take for a blank unless it is quoted.
_PLAIN_LABEL = re.compile(r"[A-Za-z0-9./+-]+")
# On an inner node, this would be taken for a support value.
_NUMBER = re.compile(r"[0-9.e+-]+|[+-]?(nan|inf|infinity)", re.IGNORECASE)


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
    root, quoted = _parse(path)
    pending = [(-1, root)]
    while pending:
        parent, node = pending.pop()
        # Without lengths, distance counts branches. Neighbour joining can give negative ones.
        length = 1.0 if node.branch_length is None else min(max(node.branch_length, 0.0), 1e100)
        label = os.fsencode(quoted.get(node.name, node.name or ""))
        clades.append(Clade(parent, length, label, not node.clades))
        pending += [(len(clades) - 1, child) for child in reversed(node.clades)]
    return clades


def _parse(path: str) -> tuple[Any, dict[str, str]]:
    """Biopython's root clade, and the quoted label that each of its names stands in for.

    Its parser loses quoted labels that are numbers, start with a quote or end in a backslash.
    """
    # Its parser does not recurse, so depth is no limit. Its tree walks and its writer do.
    from Bio.Phylo import NewickIO

    quoted: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        key = f"\0{len(quoted)}"
        quoted[key] = found[1][1:-1].replace("''", "'")
        return key

    try:
        with open(path, "rb") as file:
            head = file.read(_HEAD_LENGTH).removeprefix(b"\xef\xbb\xbf")
            if not _OPENING.match(os.fsdecode(head)):
                raise InputError(f"{path}: not a Newick tree, which would begin with '('")
            text = _COMMENT_OR_QUOTED.sub(stand_in, os.fsdecode(head + file.read()))
            trees = list(NewickIO.parse(io.StringIO(text)))
    except OSError as error:
        raise InputError(f"{path}: can't read the Newick tree: {error.strerror}") from error
    except NewickIO.NewickError as error:
        raise InputError(f"{path}: not a valid Newick tree: {str(error)[:100]}") from error
    if len(trees) > 1:
        raise InputError(f"{path}: holds {len(trees):,} Newick trees; give a file with one")
    return trees[0].root, quoted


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
    is_plain = _PLAIN_LABEL.fullmatch(label) and not _NUMBER.fullmatch(label)
    return label if is_plain else "'" + label.replace("'", "''") + "'"
