"""A byte-bounded cache of records, which the kernels of many threads use at once.

Records go round a ring, and kernels only ever add to it. What is oldest is dropped by raising the
*floor*, which Python does while no kernel runs, so no record changes under a reader. One that is
used when it is old is copied to the front.
"""

from typing import NamedTuple

import numpy as np

from hrlzfs._kernels.arrays import Ints, growing_scratch, scratch
from hrlzfs._kernels.bits import fetch_and_add, load_acquire, store_release, unsigned
from hrlzfs._kernels.kernel import helper, inline

ABSENT = -1
# Both count words that have gone round the ring, as does a record's *place*.
_WRITTEN, _FLOOR = 0, 8
_KEY, _SIZE, _HEAD = range(3)
_SLOTS_PER_RECORD = 4
# Packed bases are read a few words past their end.
_SPARE_WORDS = 8


class Ring(NamedTuple):
    words: Ints
    capacity: int
    # By the low bits of a key, 1 + the place of the last record with such a key.
    places: Ints
    counters: Ints

    def is_crowded(self) -> bool:
        return self._used() > self.capacity - self.capacity // 8

    def make_room(self) -> None:
        """No kernel may be using the ring."""
        self.counters[_FLOOR] += max(0, self._used() - (self.capacity - self.capacity // 4))

    def _used(self) -> int:
        return self.counters.item(_WRITTEN) - self.counters.item(_FLOOR)


def new_ring(size: int, keys: int, usual_words: int) -> Ring:
    """Keys lie in [0, keys)."""
    capacity = size // 8 * usual_words // (usual_words + 2 * _SLOTS_PER_RECORD)
    slots = 1 << min(keys, _SLOTS_PER_RECORD * capacity // usual_words).bit_length()
    words = growing_scratch(capacity + _SPARE_WORDS)
    return Ring(words, capacity, scratch(slots), np.zeros(2 * _FLOOR, np.int64))


@inline
def find(ring: Ring, key: int) -> int:
    """Where a record's words start, or ABSENT."""
    place, floor = load_acquire(ring.places, _slot(ring, key)) - 1, ring.counters[_FLOOR]
    if place < floor:
        return ABSENT
    at = place % ring.capacity if floor else place
    if ring.words[unsigned(at + _KEY)] != key:
        return ABSENT
    if load_acquire(ring.counters, _WRITTEN) - place > ring.capacity * 5 // 8:
        add(ring, key, ring.words[at + _HEAD : at + _HEAD + ring.words[at + _SIZE]])
    return at + _HEAD


@helper
def add(ring: Ring, key: int, words: Ints) -> None:
    """Does nothing if the ring is full."""
    size, limit = _HEAD + len(words), ring.counters[_FLOOR] + ring.capacity
    while load_acquire(ring.counters, _WRITTEN) + size <= limit:
        place = fetch_and_add(ring.counters, _WRITTEN, size)
        at = place % ring.capacity
        if place + size <= limit and at + size <= ring.capacity:
            ring.words[at + _KEY], ring.words[at + _SIZE] = key, len(words)
            into = ring.words[at + _HEAD :]
            for index in range(len(words)):
                into[index] = words[index]
            store_release(ring.places, _slot(ring, key), place + 1)
            return


@inline
def _slot(ring: Ring, key: int) -> int:
    return key & (len(ring.places) - 1)
