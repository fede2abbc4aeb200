import numpy as np
import pytest

from hrlzfs._tree import two_level_heap


def check_against_sorted_lists(module, seed):
    """Drive a heap module with random operations, beside one sorted list per queue."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 40))
    queue_numbers = rng.integers(0, count, rng.integers(0, 300))
    keys = rng.integers(-3, [4, 1000][seed % 2], len(queue_numbers))
    tags = rng.integers(0, 5, len(queue_numbers))
    queues = module.new_queues(count, queue_numbers, keys, tags)
    lists = {queue: [] for queue in range(count)}
    for queue, key, tag in zip(queue_numbers.tolist(), keys.tolist(), tags.tolist(), strict=True):
        lists[queue].append((key, tag << 32 | queue))

    while len(lists) > 1 or any(lists.values()):
        queue, other = rng.choice(list(lists), 2).tolist()
        action = rng.integers(4)
        if action == 0 and queue != other:
            joined = lists.pop(queue) + lists.pop(other)
            lists[module.meld(queues, queue, other)] = joined
        elif action == 1:
            amount = int(rng.integers(-50, 50))
            module.add_constant(queues, queue, amount)
            lists[queue] = [(key + amount, item) for key, item in lists[queue]]
        elif lists[queue]:
            lists[queue].sort()
            leader = 5 if len(lists) > 1 else int(rng.integers(5))
            outside = [entry for entry in lists[queue] if entry[1] >> 32 != leader]
            if not outside:
                break
            assert module.extract_min_outside(queues, queue, np.arange(6), leader) == outside[0]
            # Entries inside the set may or may not have been discarded. So only the last queue
            # has such entries, and it is asked only once.
            lists[queue] = outside[1:] if len(lists) > 1 else []


@pytest.mark.parametrize("seed", range(20))
def test_two_level_heap_behaves_as_sorted_lists_do(seed):
    check_against_sorted_lists(two_level_heap, seed)


@pytest.mark.parametrize("group", [2, 3, 5])
def test_balanced_melds_fit_the_rows_set_aside(group):
    count = 1215
    numbers = np.arange(count)
    queues = two_level_heap.new_queues(count, numbers, -numbers, numbers)
    live = list(range(count))
    while len(live) > 1:
        for start in range(0, len(live), group):
            for other in live[start + 1 : start + group]:
                live[start] = two_level_heap.meld(queues, live[start], other)
        live = live[::group]
    assert queues.top_rows_used[0] <= len(queues.top_entries)
    assert [
        two_level_heap.extract_min_outside(queues, live[0], numbers, -1)[0] for _ in numbers
    ] == sorted(-numbers)
