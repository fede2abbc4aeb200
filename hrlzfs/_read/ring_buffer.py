"""A cache of arrays, limited in bytes, which the kernels of many threads use at once.

Each record is a key, a size and some words. Records are appended to a ring buffer, and kernels
never remove one. Python evicts the oldest while no kernel runs, so no record changes under a
reader. A record that is used when it is old is appended again, which approximates
least-recently-used eviction.

A record's *address* is the number of words that had been appended before it.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, growing_scratch, scratch
from hrlzfs._kernels.bits import fetch_and_add, load_acquire, store_release, unsigned
from hrlzfs._kernels.kernel import helper, inline

ABSENT = -1
# Items of `counters`, on separate cache lines: the words appended so far, and the address below
# which records are evicted.
_WRITTEN, _EVICTED = 0, 8
_KEY, _SIZE, _HEAD = range(3)
_SLOTS_PER_RECORD = 4
# Packed bases are read a few words past their end.
_SPARE_WORDS = 8


class RingBuffer(NamedTuple):
    words: Ints
    capacity: int
    # Indexed by a key's low bits: 1 + the address of the newest record with such a key.
    addresses: Ints
    counters: Ints

    def is_crowded(self) -> bool:
        return self._used() > self.capacity - self.capacity // 8

    def make_room(self) -> None:
        """Evict records until a quarter is free. No kernel may be using the buffer."""
        self.counters[_EVICTED] += max(0, self._used() - (self.capacity - self.capacity // 4))

    def _used(self) -> int:
        return self.counters.item(_WRITTEN) - self.counters.item(_EVICTED)


def new_ring_buffer(size: int, keys: int, usual_words: int) -> RingBuffer:
    """Make a buffer of `size` bytes, for keys in [0, keys) and records of about `usual_words`."""
    capacity = size // 8 * usual_words // (usual_words + 2 * _SLOTS_PER_RECORD)
    slots = 1 << min(keys, _SLOTS_PER_RECORD * capacity // usual_words).bit_length()
    words = growing_scratch(capacity + _SPARE_WORDS)
    return RingBuffer(words, capacity, scratch(slots), np.zeros(2 * _EVICTED, np.int64))


@inline
def find(ring: RingBuffer, key: int) -> int:
    """The index in `ring.words` at which a key's record starts, or ABSENT."""
    address, evicted = load_acquire(ring.addresses, _slot(ring, key)) - 1, ring.counters[_EVICTED]
    if address < evicted:
        return ABSENT
    at = address % ring.capacity if evicted else address
    if ring.words[unsigned(at + _KEY)] != key:
        return ABSENT
    if load_acquire(ring.counters, _WRITTEN) - address > ring.capacity * 5 // 8:
        add(ring, key, ring.words[at + _HEAD : at + _HEAD + ring.words[at + _SIZE]])
    return at + _HEAD


@helper
def add(ring: RingBuffer, key: int, words: Ints) -> None:
    """Store a record under a key, unless the buffer is full."""
    size, limit = _HEAD + len(words), ring.counters[_EVICTED] + ring.capacity
    while load_acquire(ring.counters, _WRITTEN) + size <= limit:
        address = fetch_and_add(ring.counters, _WRITTEN, size)
        at = address % ring.capacity
        if address + size <= limit and at + size <= ring.capacity:
            ring.words[at + _KEY], ring.words[at + _SIZE] = key, len(words)
            into = ring.words[at + _HEAD :]
            for index in range(len(words)):
                into[index] = words[index]
            store_release(ring.addresses, _slot(ring, key), address + 1)
            return


@inline
def _slot(ring: RingBuffer, key: int) -> int:
    return key & (len(ring.addresses) - 1)
