"""Chooses the shifts that line short nodes up with each other, and the sites that recur.

sites.py explains shifts, sites, tiers and changes.
"""

import numpy as np

from hrlzfs._codec.site_writer import NEAREST_SITE
from hrlzfs._codec.sites import NOT_SITED, TIERS, Sites
from hrlzfs._kernels.arrays import Ints, Table, distinct, offsets
from hrlzfs._kernels.packed import BLANK, START, STOP, VALUE

# One shift can't line up longer genomes, which have many indels and rearrangements.
LONGEST_SITED = 1 << 19
_LARGEST_SHIFT = 1 << 21
# The shortest copy that may decide a node's shift. A shorter one is often a ragged end or a repeat.
_MIN_GUIDE_BASES = 500
# How often a place must be used to enter each tier. A site takes about a byte to list.
_CHANGE_USES = (4, 10, 32, 128)
_RUN_USES = (4, 12, 48, 192)
# A change that recurs within this many changes can be coded as a repeat, and needs no site.
_REPEATED_WITHIN = 64
# With fewer recurrences than this, sites can't repay the tables of their contexts.
_FEWEST_RECURRENCES = 500


def choose_shifts(starts: Ints, stops: Ints, copies: Table, given: Ints) -> Ints:
    """Return the shift of each node, or NOT_SITED for a node that is too long.

    Node n is positions [starts[n], stops[n]). Its shift gives its first long forward copy the same
    coordinates as that copy's source. A node with no such copy has its shift from `given`.
    """
    short = stops - starts <= LONGEST_SITED
    diagonals = copies[:, VALUE]
    forward = (diagonals != BLANK) & (diagonals & 1 == 0)
    guides = copies[forward & (copies[:, STOP] - copies[:, START] >= _MIN_GUIDE_BASES)]
    owners, firsts = np.unique(stops.searchsorted(guides[:, START], "right"), return_index=True)
    moves = guides[firsts, VALUE] >> 1
    sources = stops.searchsorted(guides[firsts, START] + moves, "right")
    moves += starts[owners] - starts[sources]
    sound = short[sources] & (sources < owners)
    links, shifts = np.arange(len(starts)), np.zeros(len(starts), np.int64)
    links[owners[sound]], shifts[owners[sound]] = sources[sound], moves[sound]
    # Each node links to its source's node. Sum the shifts along those chains by pointer doubling.
    while (links[links] != links).any():
        links, shifts = links[links], shifts + shifts[links]
    shifts += given[links]
    return np.where(short, shifts.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT), NOT_SITED)


def choose_sites(bounds: Ints, shifts: Ints, changes: Ints, rare: Table) -> Sites | None:
    """Choose a section's sites, or return None if too few places recur.

    Node n is positions [bounds[n], bounds[n + 1]). Each of `changes` is position << 2 | XOR, and
    `rare` has the rare runs.
    """
    origins = bounds[:-1] - shifts
    owners = bounds.searchsorted(changes >> 2, "right") - 1
    keys = changes - 4 * origins[owners]
    order = np.argsort(keys, kind="stable")
    repeats = (np.diff(keys[order]) == 0) & (np.diff(order) <= _REPEATED_WITHIN)
    lists = _in_tiers(np.delete(keys, order[1:][repeats]), None, _CHANGE_USES)

    runs = rare[slice(*rare[:, START].searchsorted(bounds[[0, -1]]))]
    owners = bounds.searchsorted(runs[:, START], "right") - 1
    runs, owners = runs[shifts[owners] != NOT_SITED], owners[shifts[owners] != NOT_SITED]
    gaps = runs[:, START] - np.maximum(np.append(0, runs[:, STOP])[:-1], bounds[owners])
    lengths = np.where(runs[:, STOP] < bounds[owners + 1], runs[:, STOP] - runs[:, START], 0)
    starts = runs[:, START] - origins[owners]
    lists += _in_tiers(starts, _use_value(gaps), _RUN_USES)
    lists += _in_tiers(runs[:, STOP] - origins[owners], _use_value(lengths), _RUN_USES)

    recurrences = np.count_nonzero(np.diff(keys[order]) == 0) + len(starts) - len(distinct(starts))
    if recurrences < _FEWEST_RECURRENCES:
        return None
    return Sites(shifts, np.concatenate(lists), offsets(list(map(len, lists))))


def _use_value(distances: Ints) -> np.ndarray:
    """Return the fraction of a use that each place counts for, given its distance in bases.

    A site saves less where the distance that it replaces is short.
    """
    return np.where(distances < NEAREST_SITE, 0, np.minimum(np.frexp(distances)[1] - 2, 8) / 8)


def _in_tiers(keys: Ints, worth: np.ndarray | None, needed: tuple[int, ...]) -> list[Ints]:
    """Return the sorted keys of each tier, which is the highest whose `needed` uses they reach.

    Each occurrence of a key is one use, or as much of one as `worth` says.
    """
    sites, which = np.unique(keys, return_inverse=True)
    tiers = np.searchsorted(needed, np.bincount(which, worth), "right") - 1
    return [sites[tiers == tier] for tier in range(TIERS)]
