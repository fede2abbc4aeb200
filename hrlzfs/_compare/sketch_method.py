"""The `sketch` method of `compare`: the default tree of a build, made from plain strings."""

from collections.abc import Sequence

import numpy as np

from hrlzfs._fasta.letters import pack_letters
from hrlzfs._kernels.arrays import Bytes, Ints
from hrlzfs._kernels.threads import Threads
from hrlzfs._tree.kmer_sets import number_kmers
from hrlzfs._tree.sketch import MAX_SKETCH_KEYS, Sketches, concatenate_sketches, levels_for, sketch
from hrlzfs._tree.sketch_tree import UNDECIDED, sketch_tree


def sketch_tree_of_strings(strings: Sequence[Bytes], threads: int) -> Ints:
    """Return each string's parent, or -1 for the root.

    The experiment needs a single root, so any further roots become children of the first. Unlike in
    a build, the depth isn't limited.
    """
    levels = levels_for(
        np.array([len(string) for string in strings]), MAX_SKETCH_KEYS * len(strings)
    )

    def sketch_one(index: int) -> Sketches:
        # Packing reads up to 8 bytes beyond the letters.
        padded = np.concatenate([strings[index], np.zeros(8, np.uint8)])
        bases, _, lengths = pack_letters(padded, np.array([len(strings[index])]))
        return sketch(bases.packed, bases.rare, lengths, levels[index : index + 1])

    with Threads(threads) as pool:
        sets = number_kmers(concatenate_sketches(pool.map(sketch_one, range(len(strings)))))
        parents = sketch_tree(sets, np.full(len(strings), UNDECIDED), pool)
    roots = np.flatnonzero(parents < 0)
    parents[roots[1:]] = roots[0]
    return parents
