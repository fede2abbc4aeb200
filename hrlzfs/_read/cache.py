"""The two byte-bounded caches that the resolver's kernels work from.

Decoded blocks go round a ring, and one that is used while near its end moves to the front.
Resolved bases are kept in tiles, four ways associative, least recently used out first.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._codec.block_reader import (
    MAX_DECODED_WORDS,
    PART_COUNT,
)
from hrlzfs._kernels.arrays import Ints, Packed, Table, scratch
from hrlzfs._kernels.kernel import helper, inline

TILE_BITS = 12
TILE_WORDS = (1 << TILE_BITS) // 32
_WAYS = 4
_TILE_BYTES = 8 * (TILE_WORDS + 2)
_WRITTEN, _CLOCK = range(2)


class Cache(NamedTuple):
    # Every block's first position. Until a section is loaded, all its blocks have the section's.
    block_starts: Ints
    # Per block, 1 + the words that had gone round the ring when it was stored; 0 if never.
    block_places: Ints
    ring: Ints
    tiles: Packed
    # Per set, its ways' keys and then their times of last use.
    tile_sets: Table
    counters: Ints


def new_cache(size: int, section_starts: list[int], section_blocks: list[int]) -> Cache:
    block_starts = np.repeat(np.array(section_starts, np.int64), section_blocks)
    ring_words = max(size // 2 // 8, MAX_DECODED_WORDS)
    sets = max(1, size // 2 // (_WAYS * _TILE_BYTES))
    return Cache(
        block_starts,
        scratch(len(block_starts)),
        scratch(ring_words),
        np.zeros(sets * _WAYS * TILE_WORDS + 2, np.int64),
        scratch(sets * _WAYS * 2).reshape(sets, 2 * _WAYS),
        np.zeros(2, np.int64),
    )


@helper
def find_block(cache: Cache, block: int) -> int:
    """Where a block is in the ring, or -1."""
    place, capacity = cache.block_places[block] - 1, len(cache.ring)
    age = cache.counters[_WRITTEN] - place
    if place < 0 or age > capacity:
        return -1
    at = place % capacity if place >= capacity else place
    words = cache.ring[at + PART_COUNT]
    if age - words < capacity - capacity // 4:
        return at
    # Where the two places overlap, the new one starts first, so copying upwards is safe.
    to = allot(cache, block, words)
    for index in range(words):
        cache.ring[to + index] = cache.ring[at + index]
    return to


@helper
def allot(cache: Cache, block: int, words: int) -> int:
    """Make room for a block, and return where in the ring."""
    place, capacity = cache.counters[_WRITTEN], len(cache.ring)
    if place % capacity + words > capacity:
        place += capacity - place % capacity
    cache.block_places[block], cache.counters[_WRITTEN] = place + 1, place + words
    return place % capacity


@inline
def find_tile(cache: Cache, tile: int, plane: int) -> int:
    """The position in `tiles` of a tile's first base, or -1."""
    sets = len(cache.tile_sets)
    number = tile % sets if tile >= sets else tile
    for way in range(_WAYS):
        if cache.tile_sets[number, way] == 2 * tile + plane + 1:
            cache.tile_sets[number, _WAYS + way] = cache.counters[_CLOCK]
            return (way * sets + number) << TILE_BITS
    return -1


@helper
def claim_tile(cache: Cache, tile: int, plane: int) -> int:
    """Make room for a tile, and return the position of its zeroed bases."""
    sets = len(cache.tile_sets)
    ways, oldest = cache.tile_sets[tile % sets], 0
    for way in range(_WAYS):
        if ways[_WAYS + way] < ways[_WAYS + oldest]:
            oldest = way
    cache.counters[_CLOCK] += 1
    ways[oldest], ways[_WAYS + oldest] = 2 * tile + plane + 1, cache.counters[_CLOCK]
    slot = oldest * sets + tile % sets
    cache.tiles[slot * TILE_WORDS : (slot + 1) * TILE_WORDS] = 0
    return slot << TILE_BITS
