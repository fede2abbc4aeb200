"""The LRU caches, and the budget that they share."""

import os
import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hrlzfs._lru import CacheBudget, LruCache, size_in_memory

VALUE = bytes(1_000_000)


def budget_for(values):
    return CacheBudget(values * len(VALUE) + 100_000)


def test_the_least_recently_used_value_of_any_cache_is_evicted():
    budget = budget_for(3)
    first, second = LruCache(budget, keep=0), LruCache(budget, keep=0)
    first.put("a", VALUE)
    second.put("b", VALUE)
    first.put("c", VALUE)
    assert first.get("a") is VALUE
    first.put("d", VALUE)
    assert "b" not in second and len(first) == 3
    second.put("e", VALUE)
    assert [key in first for key in "acd"] == [True, False, True]


def test_the_newest_values_stay_however_small_the_budget():
    cache = LruCache(CacheBudget(0), keep=2)
    for key in "abc":
        cache.put(key, VALUE)
    assert [key in cache for key in "abc"] == [False, True, True]


def test_a_value_that_is_too_large_leaves_half_the_budget_to_the_others():
    budget = budget_for(4)
    other, large = LruCache(budget, keep=0), LruCache(budget)
    large.put("large", VALUE * 10)
    for key in range(10):
        other.put(key, bytes(900_000))
    assert "large" in large and len(other) == 2


def test_a_cache_with_a_limit_of_its_own_leaves_the_others_alone():
    budget = budget_for(5)
    other, limited = LruCache(budget, keep=0), LruCache(budget, max_bytes=2_500_000)
    other.put("old", VALUE)
    for key in range(20):
        limited.put(key, VALUE)
    assert len(limited) == 2 and "old" in other


def test_a_reservation_evicts_and_replaces_the_one_before():
    budget = budget_for(4)
    cache = LruCache(budget)
    for key in range(4):
        cache.put(key, VALUE)
    for _ in range(2):
        budget.reserve("buffers", 2 * len(VALUE))
        assert len(cache) == 2


def test_replaced_values_and_dropped_caches_give_their_memory_back():
    budget = budget_for(2)
    cache = LruCache(budget, keep=0)
    cache.put("a", VALUE)
    LruCache(budget).put("dropped", VALUE)
    for _ in range(3):
        cache.put("b", VALUE)
    assert len(cache) == 2


@pytest.mark.parametrize("value", [VALUE, None], ids=["bytes", "None"])
def test_threads_that_miss_together_make_a_value_once(value):
    cache, calls = LruCache(budget_for(2)), []

    def make(argument):
        calls.append(argument)
        time.sleep(0.05)
        return value

    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda _: cache.get_or_make("key", make, 7), range(8)))
    assert calls == [7] and found == [value] * 8


def test_a_failure_is_not_cached():
    cache = LruCache(budget_for(2))
    with pytest.raises(ValueError):
        cache.get_or_make("key", int, "no number")
    assert cache.get_or_make("key", int, "5") == 5


def test_a_forked_child_does_not_wait_for_its_parents_threads():
    budget = budget_for(2)
    cache, started, finish = LruCache(budget), threading.Event(), threading.Event()

    def make():
        with budget._lock:
            started.set()
            finish.wait()

    thread = threading.Thread(target=cache.get_or_make, args=("key", make))
    thread.start()
    started.wait()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if child == 0:
        signal.alarm(20)
        os._exit(cache.get_or_make("key", int, "5"))
    finish.set()
    thread.join()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 5


def test_sizes_include_items_and_the_bytes_that_views_show():
    array = np.zeros(1_000_000, np.uint8)
    value = (array, [array[:500_000], memoryview(VALUE)], {"key": VALUE})
    assert 3_500_000 < size_in_memory(value) < 3_502_000
