"""Reads and writes trees in the Newick format."""

import io
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._kernels.arrays import Ints

# This much of a file is checked before the rest is read, in case it is a genome and not a tree.
_HEAD_BYTES = 1 << 16
# Older writers put a backslash before a quote, where the standard doubles it.
_QUOTED = r"'(?:[^']|''|(?<=\\)'(?![\s,:;)]))*'"
_COMMENT_OR_QUOTED = re.compile(rf"\[[^\]]*\]|({_QUOTED})")
# After any comments, a tree opens with a parenthesis. A tree of one genome is only a label.
_OPENING = re.compile(rf"\s*(\[[^\]]*\]\s*)*(\(|({_QUOTED}|[\w./+-]+);\s*\Z)")
# Such a label needs no quotes. An underscore does, since strict readers take it for a space.
_PLAIN_LABEL = re.compile(r"[A-Za-z0-9./+-]+")
# A label like this is quoted, since on an inner node it would be taken for a support value.
_NUMBER = re.compile(r"[0-9.e+-]+|[+-]?(nan|inf|infinity)", re.IGNORECASE)


class Clade(NamedTuple):
    """A leaf or a branching point of a phylogeny, in a list where parents precede children."""

    # The parent's index in the list, or -1, and the length of the branch to it.
    parent: int
    length: float
    label: bytes
    is_leaf: bool


def read_phylogeny(path: str) -> list[Clade]:
    """Read a Newick file. Raises InputError unless it can be read and holds exactly one tree."""
    clades = []
    root, quoted = _parse(path)
    pending = [(-1, root)]
    while pending:
        parent, node = pending.pop()
        # A branch with no length counts as 1. Neighbour joining can give negative lengths.
        length = 1.0 if node.branch_length is None else min(max(node.branch_length, 0.0), 1e100)
        label = os.fsencode(quoted.get(node.name, node.name or ""))
        clades.append(Clade(parent=parent, length=length, label=label, is_leaf=not node.clades))
        pending += [(len(clades) - 1, child) for child in reversed(node.clades)]
    return clades


def _parse(path: str) -> tuple[Any, dict[str, str]]:
    """Parse a file with Biopython. Returns the root clade, and the quoted labels by placeholder.

    Biopython loses quoted labels that are numbers, start with a quote or end in a backslash. So
    each quoted label is replaced by a placeholder before it sees the text.
    """
    # Biopython's parser doesn't recurse, so any depth works. Its tree walks and its writer do
    # recurse, which is why they aren't used.
    from Bio.Phylo import NewickIO

    quoted: dict[str, str] = {}

    def to_placeholder(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        key = f"\0{len(quoted)}"
        quoted[key] = found[1][1:-1].replace("''", "'")
        return key

    try:
        with open(path, "rb") as file:
            head = file.read(_HEAD_BYTES).removeprefix(b"\xef\xbb\xbf")
            if not _OPENING.match(os.fsdecode(head)):
                raise InputError(f"{path}: not a Newick tree, which would begin with '('")
            text = _COMMENT_OR_QUOTED.sub(to_placeholder, os.fsdecode(head + file.read()))
            trees = list(NewickIO.parse(io.StringIO(text)))
    except OSError as error:
        raise InputError(f"{path}: can't read the Newick tree: {error.strerror}") from error
    except NewickIO.NewickError as error:
        raise InputError(f"{path}: not a valid Newick tree: {str(error)[:100]}") from error
    if len(trees) > 1:
        raise InputError(f"{path}: holds {len(trees):,} Newick trees; give a file with one")
    return trees[0].root, quoted


def format_newick(parents: Ints, labels: Sequence[str]) -> str:
    """Write a forest as one Newick tree, with a label on every node and no branch lengths.

    `parents` has -1 for a root. Several roots become the children of a node without a label.
    """
    # The roots go into the last list, at index -1.
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    for node, parent in enumerate(parents.tolist()):
        children[parent].append(node)
    roots = children[-1]
    texts = []
    # This is a stack of nodes still to expand and of text to write, which avoids recursion.
    pending: list[int | str] = [";", roots[0] if len(roots) == 1 else -1]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            texts.append(item)
            continue
        pending.append(_quote_if_needed(labels[item]) if item >= 0 else "")
        if children[item]:
            pending.append(")")
            for child in reversed(children[item]):
                pending += [child, ","]
            pending[-1] = "("
    return "".join(texts)


def _quote_if_needed(label: str) -> str:
    is_plain = _PLAIN_LABEL.fullmatch(label) and not _NUMBER.fullmatch(label)
    return label if is_plain else "'" + label.replace("'", "''") + "'"
