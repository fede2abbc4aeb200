"""Lets a section that is added to an archive reuse the rANS tables of an earlier section.

A small section can't repay tables of its own. So each of its contexts may inherit the earlier
section's weights, and store only those of the symbols that the earlier table lacks.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._codec.rans import SYMBOLS, coded_bits, tables_from, weights_of
from hrlzfs._kernels.arrays import Bytes, Flags, Table

# About how many bits zstd spends on a weight that stands alone among zeros.
_LONE_WEIGHT_BITS = 14


class EarlierTables(NamedTuple):
    """The number of the section to inherit from, and the weights that its index stores."""

    section: int
    weights: Bytes


NO_EARLIER_TABLES = EarlierTables(0, np.zeros((0, SYMBOLS), np.uint8))


def with_inherited(weights: Bytes, inherits: Flags, earlier_weights: Bytes) -> Bytes:
    """Return the weights to code with, which are the stored ones with some zeros filled in.

    In each context for which `inherits` is true, a weight of 0 takes the earlier section's value.
    """
    return np.where(
        inherits[:, None] & (weights == 0), _resized(earlier_weights, len(weights)), weights
    )


def choose_weights(histogram: Table, earlier_weights: Bytes) -> tuple[Bytes, Flags]:
    """Return the weights to store, and for each context whether inheriting is cheaper."""
    own, counts = weights_of(histogram), histogram[:, :SYMBOLS]
    if len(earlier_weights) == 0:
        return own, np.zeros(len(own), np.bool_)
    earlier = _resized(earlier_weights, len(own))
    # A symbol that the earlier table lacks gets a weight on that table's scale.
    scales = np.square(earlier, dtype=np.int64).sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    fitting = np.sqrt(counts * scales[:, None]).clip(1, 255).astype(np.uint8)
    lacking = fitting * ((counts > 0) & (earlier == 0))
    inherited = coded_bits(histogram, tables_from(earlier + lacking))
    inherited += _LONE_WEIGHT_BITS * np.count_nonzero(lacking, axis=1)
    alone = coded_bits(histogram, tables_from(own)) + (np.log2(2.0 + 4.0 * own) * (own > 0)).sum(1)
    alone += np.minimum(np.count_nonzero(own, axis=1), 3) * _LONE_WEIGHT_BITS / 2
    inherits = inherited < alone
    return np.where(inherits[:, None], lacking, own), inherits


def _resized(weights: Bytes, contexts: int) -> Bytes:
    """Return the weights with rows dropped, or rows of zeros added, to make `contexts` rows."""
    return np.pad(weights[:contexts], ((0, max(0, contexts - len(weights))), (0, 0)))
