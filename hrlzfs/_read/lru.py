"""A least-recently-used cache that counts bytes."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")

# What a key, a value and their Python objects take beyond the size that the caller gives.
_ENTRY_BYTES = 1500


class Lru(Generic[Value]):
    """Always keeps its two newest values, however large."""

    def __init__(self, capacity: int) -> None:
        self._free = capacity
        self._entries: OrderedDict[Hashable, tuple[Value, int]] = OrderedDict()

    def get(self, key: Hashable) -> Value | None:
        entry = self._entries.get(key)
        if entry is None:
            return None
        self._entries.move_to_end(key)
        return entry[0]

    def add(self, key: Hashable, value: Value, size: int) -> Value:
        self._entries[key] = (value, size + _ENTRY_BYTES)
        self._free -= size + _ENTRY_BYTES
        while self._free < 0 and len(self._entries) > 2:
            self._free += self._entries.popitem(last=False)[1][1]
        return value
