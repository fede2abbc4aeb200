"""The cores and memory that this process may use."""

import contextlib
import os
import resource
from collections.abc import Iterator
from pathlib import Path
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


def cgroup_limits(membership: str, root: Path) -> Limits:
    """Those of both versions of cgroups, on the process's own groups and all above them."""
    limits = Limits([], [])
    for folder in _folders(membership, root, "memory"):
        # Above memory.high a process isn't killed, but it crawls.
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            limits.memory.extend(_numbers(folder / name))
    for folder in _folders(membership, root, "cpu"):
        old = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        quota_and_period = _numbers(folder / "cpu.max") or old
        if len(quota_and_period) == 2:
            limits.cores.append(-(-quota_and_period[0] // quota_and_period[1]))
    return limits


def _own_limits() -> Limits:
    with contextlib.suppress(OSError, ValueError):
        membership = os.fsdecode(Path("/proc/self/cgroup").read_bytes())
        return cgroup_limits(membership, Path("/sys/fs/cgroup"))
    return Limits([], [])


def _folders(membership: str, root: Path, controller: str) -> Iterator[Path]:
    for line in membership.splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            tops = {root / controller, root / controllers} if controllers else {root}
            yield from (top / folder for top in tops for folder in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """No limit is spelt `max` or -1."""
    try:
        return [int(word) for word in path.read_text().split() if word.isdigit() and int(word)]
    except OSError:
        return []
