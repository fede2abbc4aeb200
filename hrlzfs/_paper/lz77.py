"""The size of the LZ77 parse, which is the paper's lower baseline.

A phrase is the longest prefix of the rest that also starts earlier, overlap allowed, or else one
new symbol. Its source is a neighbour among the earlier suffixes in sorted order. Those neighbours
come from two arrays of positions, as in the KKP2 algorithm of Kärkkäinen, Kempa and Puglisi.
"""

from typing import Any

import numpy as np

from hrlzfs._kernels.arrays import Bytes
from hrlzfs._kernels.bits import prefetch
from hrlzfs._kernels.kernel import kernel
from hrlzfs._paper.suffix_arrays import Positions, common_prefix, suffix_array

_LOOK_AHEAD = 32


def count_lz77(text: Bytes) -> int:
    suffixes = suffix_array(text)
    # The extra link, at index -1, is the head of the list that `_count` keeps.
    links: Any = np.full(len(text) + 1, -1, suffixes.dtype)
    _link_to_earlier(suffixes, links)
    return _count(text, links)


@kernel
def _link_to_earlier(suffixes: Positions, links: Positions) -> None:
    """Link each suffix to the greatest lesser one that starts earlier, or to -1."""
    lesser = -1
    for rank in range(len(suffixes)):
        prefetch(links, suffixes[min(rank + _LOOK_AHEAD, len(suffixes) - 1)])
        position = suffixes[rank]
        while lesser > position:
            lesser = links[lesser]
        links[position] = lesser
        lesser = position


@kernel
def _count(text: Bytes, links: Positions) -> int:
    """Behind `position`, the links are turned into a sorted list of the suffixes passed."""
    phrases = phrase_start = 0
    for position in range(len(text)):
        prefetch(links, links[min(position + _LOOK_AHEAD, len(text))])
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
