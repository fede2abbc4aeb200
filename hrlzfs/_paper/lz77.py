"""Counts the phrases of the LZ77 parse, which is the paper's lower baseline.

A phrase is the longest prefix of the rest of the text that also starts earlier, with overlap
allowed, or else one new symbol. Among the suffixes that start earlier, its source is one of the two
that sort next to the rest. Those neighbours are found with two arrays of positions, as in the KKP2
algorithm of Kärkkäinen, Kempa and Puglisi.
"""

from typing import Any

import numpy as np

from hrlzfs._kernels.arrays import Bytes
from hrlzfs._kernels.bits import prefetch
from hrlzfs._kernels.kernel import kernel
from hrlzfs._paper.suffix_arrays import Positions, common_prefix, suffix_array

# The loops prefetch what they will need this many turns later.
_PREFETCH_DISTANCE = 32


def count_lz77(text: Bytes) -> int:
    """Return the number of phrases in the LZ77 parse of a text."""
    suffixes = suffix_array(text)
    # The extra link, at index -1, is the head of the list that `_count_phrases` keeps.
    links: Any = np.full(len(text) + 1, -1, suffixes.dtype)
    _link_to_earlier(suffixes, links)
    return _count_phrases(text, links)


@kernel
def _link_to_earlier(suffixes: Positions, links: Positions) -> None:
    """Link each suffix to the greatest lesser suffix that starts earlier, or to -1."""
    lesser = -1
    for rank in range(len(suffixes)):
        prefetch(links, suffixes[min(rank + _PREFETCH_DISTANCE, len(suffixes) - 1)])
        position = suffixes[rank]
        while lesser > position:
            lesser = links[lesser]
        links[position] = lesser
        lesser = position


@kernel
def _count_phrases(text: Bytes, links: Positions) -> int:
    """Count the phrases, given the links that `_link_to_earlier` made.

    The links before the present position are overwritten with a linked list of those suffixes, in
    sorted order. Inserting each suffix after its lesser neighbour reveals its greater one.
    """
    phrases = phrase_start = 0
    for position in range(len(text)):
        prefetch(links, links[min(position + _PREFETCH_DISTANCE, len(text))])
        lesser = links[position]
        greater = links[lesser]
        links[lesser], links[position] = position, greater
        if position == phrase_start:
            length, rest = 1, len(text) - position
            for source in (lesser, greater):
                if source >= 0:
                    length = max(length, common_prefix(text, source, text, position, 0, rest))
            phrase_start += length
            phrases += 1
    return phrases
