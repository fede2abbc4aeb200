"""The cores and memory that this process may use."""

import contextlib
import os
import resource
from collections.abc import Iterator
from typing import NamedTuple


class Limits(NamedTuple):
    memory: list[int]
    cores: list[int]


def usable_cores() -> int:
    return min([len(os.sched_getaffinity(0)), *_own_limits().cores])


def machine_memory() -> int:
    """The machine's memory, or the lowest limit on this process and its cgroups."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_own_limits().memory]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(limits if address_space == resource.RLIM_INFINITY else [*limits, address_space])


def cgroup_limits(membership: str, root: str) -> Limits:
    """Those of both versions of cgroups, on the process's own groups and all above them."""
    limits = Limits([], [])
    for folder in _folders(membership, root, "memory"):
        # Above memory.high a process isn't killed, but it crawls.
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            limits.memory.extend(_numbers(folder, name))
    for folder in _folders(membership, root, "cpu"):
        old = _numbers(folder, "cpu.cfs_quota_us") + _numbers(folder, "cpu.cfs_period_us")
        quota_and_period = _numbers(folder, "cpu.max") or old
        if len(quota_and_period) == 2:
            limits.cores.append(-(-quota_and_period[0] // quota_and_period[1]))
    return limits


def _own_limits() -> Limits:
    with contextlib.suppress(OSError, ValueError):
        return cgroup_limits(_text("/proc/self/cgroup"), "/sys/fs/cgroup")
    return Limits([], [])


def _folders(membership: str, root: str, controller: str) -> Iterator[str]:
    for line in membership.splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            parts = [part for part in group.split("/") if part]
            for top in {controller, controllers} if controllers else {""}:
                for depth in range(len(parts), -1, -1):
                    yield os.path.join(root, top, *parts[:depth])


def _numbers(folder: str, name: str) -> list[int]:
    """No limit is spelt `max` or -1."""
    try:
        words = _text(os.path.join(folder, name)).split()
    except OSError:
        return []
    return [int(word) for word in words if word.isdigit() and int(word)]


def _text(path: str) -> str:
    with open(path, "rb") as file:
        return os.fsdecode(file.read())
