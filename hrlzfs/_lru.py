"""Least-recently-used caches that share one limit on their memory.

A `CacheBudget` is a number of bytes, such as the user's `--cache-size`. Every `LruCache` draws on
a budget. When the caches of a budget together hold too much, the value that has gone unused for
longest is evicted, whichever cache it is in. So memory goes to the kind of data that is being read.

Each cache keeps its one or two newest values even if they don't fit, because a read in progress
would otherwise make them again and again. They count against the budget, but for no more than half
of it, so that they can't crowd out everything else. That is the only way in which a budget can be
exceeded.

Any thread may use a cache, and so may a forked child. This module must not import numpy, since
`hrlzfs ls` uses it.
"""

import itertools
import os
import sys
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

from hrlzfs._platform import machine_memory

Value = TypeVar("Value")

DEFAULT_CACHE_SIZE = 256 << 20
# The memory that a cache needs to keep track of one value, including a short key.
_ENTRY_BYTES = 320
# Eviction frees up to this much more than it must, so that it needn't run for every small value.
_EVICTION_SLACK_BYTES = 64 << 10


def default_cache_size(processes: int = 1) -> int:
    """Bytes of cache for each of several processes, within a quarter of the machine's memory."""
    return min(DEFAULT_CACHE_SIZE, machine_memory() // 4 // processes)


def size_in_memory(value: Any) -> int:
    """The bytes that a value takes, with the items of its tuples, lists and dictionaries.

    An array or a memoryview counts with the bytes that it shows. Any other object is asked through
    `sys.getsizeof`, so a class whose instances are cached should define `__sizeof__`.
    """
    size = sys.getsizeof(value)
    if isinstance(value, tuple | list):
        return size + sum(map(size_in_memory, value))
    if isinstance(value, dict):
        return size + sum(map(size_in_memory, value)) + sum(map(size_in_memory, value.values()))
    # `getsizeof` includes an array's bytes only if the array owns them.
    shown: int = getattr(value, "nbytes", 0)
    return size if size > shown else size + shown


class CacheBudget:
    """A limit of `size` bytes on the memory of several caches together."""

    def __init__(self, size: int | None = None) -> None:
        self.size = default_cache_size() if size is None else size
        self._reservations: dict[str, int] = {}
        self._caches: weakref.WeakSet[LruCache[Any]] = weakref.WeakSet()
        # The bytes that can be added before the caches must be measured again.
        self._room = self.size
        # Counts the uses of all values, to tell which was used least recently.
        self._clock = 0
        # Guards the budget and its caches. It is reentrant because a finalizer may clear a cache.
        self._lock = threading.RLock()
        _budgets.add(self)

    @property
    def available(self) -> int:
        """The bytes that the LRU caches may hold together: the size, less the reservations."""
        return max(0, self.size - sum(self._reservations.values()))

    def reserve(self, purpose: str, size: int) -> None:
        """Set bytes aside for a cache that isn't an `LruCache`.

        This replaces any earlier reservation for the same purpose.
        """
        with self._lock:
            self._reservations[purpose] = size
            self._evict()

    def limit_to(self, size: int) -> None:
        """Lower the budget to `size` bytes, if it is larger."""
        with self._lock:
            self.size = min(self.size, size)
            self._evict()

    def _evict(self) -> None:
        """Evict the least recently used values until the rest fit. The caller holds the lock."""
        caches, available = [cache for cache in self._caches if cache._entries], self.available
        kept = sum(cache._kept_bytes() for cache in caches)
        evictable = sum(cache._used for cache in caches) - kept
        self._room = available - min(kept, available // 2) - evictable
        if self._room >= 0:
            return
        slack = min(available // 4, _EVICTION_SLACK_BYTES)
        shrinkable = [cache for cache in caches if len(cache._entries) > cache._keep]
        while shrinkable and self._room < slack:
            cache = min(shrinkable, key=LruCache._oldest_use)
            self._room += cache._evict_oldest()
            if len(cache._entries) <= cache._keep:
                shrinkable.remove(cache)

    def _recover_from_fork(self) -> None:
        """In a forked child, abandon whatever the parent's other threads had half done."""
        was_in_use = not self._lock.acquire(blocking=False)
        self._lock = threading.RLock()
        for cache in self._caches:
            cache._making = {}
            if was_in_use:
                cache.clear()


class _Entry(Generic[Value]):
    __slots__ = ("last_use", "size", "value")

    def __init__(self, value: Value, size: int, last_use: int) -> None:
        self.value = value
        self.size = size
        self.last_use = last_use


class LruCache(Generic[Value]):
    """Values by key, which are evicted when their budget is full.

    `size_of` gives the bytes that a value takes. The `keep` most recently used values are never
    evicted. `max_bytes` limits this cache further, for values that are seldom used twice and would
    otherwise push more useful ones out of the budget.
    """

    def __init__(
        self,
        budget: CacheBudget,
        size_of: Callable[[Value], int] = size_in_memory,
        *,
        keep: int = 1,
        max_bytes: int = sys.maxsize,
    ) -> None:
        self._budget = budget
        self._size_of = size_of
        self._keep = keep
        self._max_bytes = max_bytes
        # The least recently used comes first.
        self._entries: OrderedDict[Hashable, _Entry[Value]] = OrderedDict()
        self._used = 0
        # For each key whose value is being made, a lock that the thread which makes it holds.
        self._making: dict[Hashable, threading.Lock] = {}
        with budget._lock:
            budget._caches.add(self)

    def __contains__(self, key: Hashable) -> bool:
        """Whether the key has a value. Asking doesn't count as a use of the value."""
        return key in self._entries

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Hashable) -> Value | None:
        """The key's value, or None if it isn't cached."""
        entry = self._use(key)
        return None if entry is None else entry.value

    def get_or_make(self, key: Hashable, make: Callable[..., Value], *arguments: Any) -> Value:
        """The key's value. If it isn't cached, `make(*arguments)` is stored and returned.

        When several threads miss the same key, one calls `make` and the others wait for it. If
        `make` raises, nothing is stored, and the next thread tries for itself. `make` may use any
        cache, but must not ask for the value that it is making.
        """
        if key in self._entries and (entry := self._use(key)):
            return entry.value
        with self._making.setdefault(key, threading.Lock()):
            try:
                # Another thread may have made it in the meantime.
                entry = self._entries.get(key)
                return self.put(key, make(*arguments)) if entry is None else entry.value
            finally:
                self._making.pop(key, None)

    def put(self, key: Hashable, value: Value, size: int | None = None) -> Value:
        """Store a value and return it. A `size` in bytes is used in place of `size_of(value)`."""
        size = _ENTRY_BYTES + (self._size_of(value) if size is None else size)
        budget = self._budget
        with budget._lock:
            if key in self._entries:
                self.discard(key)
            budget._clock += 1
            self._entries[key] = _Entry(value, size, budget._clock)
            self._used += size
            budget._room -= size
            while self._used > self._max_bytes and len(self._entries) > self._keep:
                budget._room += self._evict_oldest()
            if budget._room < 0:
                budget._evict()
        return value

    def discard(self, key: Hashable) -> None:
        """Forget the key's value, if it has one."""
        with self._budget._lock:
            if entry := self._entries.pop(key, None):
                self._used -= entry.size

    def clear(self) -> None:
        with self._budget._lock:
            self._entries.clear()
            self._used = 0

    def _use(self, key: Hashable) -> _Entry[Value] | None:
        """Find a key's entry, and mark it as the most recently used."""
        entry = self._entries.get(key)
        budget = self._budget
        # A value that was the budget's last to be used needs no marking, and so no lock.
        if entry is not None and entry.last_use != budget._clock:
            with budget._lock:
                if key in self._entries:
                    self._entries.move_to_end(key)
                    entry.last_use = budget._clock = budget._clock + 1
        return entry

    def _kept_bytes(self) -> int:
        """The size of the newest values, which are never evicted."""
        if len(self._entries) <= self._keep:
            return self._used
        newest = itertools.islice(reversed(self._entries.values()), self._keep)
        return sum(entry.size for entry in newest)

    def _oldest_use(self) -> int:
        return next(iter(self._entries.values())).last_use

    def _evict_oldest(self) -> int:
        """Evict this cache's least recently used value, and return its size in bytes."""
        _, entry = self._entries.popitem(last=False)
        self._used -= entry.size
        return entry.size


def _recover_from_fork() -> None:
    for budget in _budgets:
        budget._recover_from_fork()


_budgets: weakref.WeakSet[CacheBudget] = weakref.WeakSet()
os.register_at_fork(after_in_child=_recover_from_fork)
