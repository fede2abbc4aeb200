"""An added section may take a context's table from an earlier one, and store what that lacks."""

from typing import NamedTuple

import numpy as np

from hrlzfs._codec.rans import SYMBOLS, coded_bits, tables_from, weights_of
from hrlzfs._kernels.arrays import Bytes, Flags, Table

# About what zstd takes for a root that stands alone among zeros.
_LONE_WEIGHT_BITS = 14


class EarlierTables(NamedTuple):
    """The section to inherit from, and the roots that it stores."""

    section: int
    weights: Bytes


NO_EARLIER_TABLES = EarlierTables(0, np.zeros((0, SYMBOLS), np.uint8))


def with_inherited(weights: Bytes, inherits: Flags, earlier_weights: Bytes) -> Bytes:
    """The roots that symbols are coded with."""
    return np.where(
        inherits[:, None] & (weights == 0), _resized(earlier_weights, len(weights)), weights
    )


def choose_weights(histogram: Table, earlier_weights: Bytes) -> tuple[Bytes, Flags]:
    """The roots to store, and which contexts inherit."""
    own, counts = weights_of(histogram), histogram[:, :SYMBOLS]
    if len(earlier_weights) == 0:
        return own, np.zeros(len(own), np.bool_)
    earlier = _resized(earlier_weights, len(own))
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
    return np.pad(weights[:contexts], ((0, max(0, contexts - len(weights))), (0, 0)))
