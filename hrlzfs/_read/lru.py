"""A least-recently-used cache that counts bytes."""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

Value = TypeVar("Value")

# What a key, a value and their Python objects take beyond the size that the caller gives.
_ENTRY_BYTES = 1500


class Lru(Generic[Value]):
    """Always keeps its two newest values, however large. Any thread may call."""

    def __init__(self, capacity: int) -> None:
        self._free = capacity
        self._entries: OrderedDict[Hashable, tuple[Value, int]] = OrderedDict()
        self._lock = threading.Lock()
        self._makers: dict[Hashable, threading.Lock] = {}

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            entry = self._entries.get(key)
            if entry is None:
                return None
            self._entries.move_to_end(key)
            return entry[0]

    def add(self, key: Hashable, value: Value, size: int) -> Value:
        with self._lock:
            self._free += self._entries.pop(key, (None, 0))[1] - size - _ENTRY_BYTES
            self._entries[key] = (value, size + _ENTRY_BYTES)
            while self._free < 0 and len(self._entries) > 2:
                self._free += self._entries.popitem(last=False)[1][1]
        return value

    @contextlib.contextmanager
    def making(self, key: Hashable) -> Iterator[None]:
        """Threads that all miss a costly value take turns here, so that only the first makes it."""
        with self._makers.setdefault(key, threading.Lock()):
            try:
                yield
            finally:
                self._makers.pop(key, None)
