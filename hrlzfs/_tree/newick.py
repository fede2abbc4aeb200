"""Reads and writes trees in the Newick format."""

import io
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hrlzfs._errors import InputError
from hrlzfs._kernels.arrays import Ints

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
