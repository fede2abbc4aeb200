"""How a build shares out its memory. Nothing here depends on the number of threads, because
the shares decide the shards, and so the archive's bytes."""

import contextlib
import os
import resource
from pathlib import Path

from hrlzfs._errors import InputError

# Python, the kernels, and the buffers of a few threads.
RESERVE = 128 << 20
_THREAD_BYTES = 32 << 20
_BYTES_PER_SKETCH_KEY = 48
_MOST_SKETCH_KEYS = 1 << 28
_MOST_POOL_BYTES = 1 << 29
# Of what is left after the reserve, in sixteenths.
_POOL, _SEEDS, _SHARD = 1, 3, 10


class Budget:
    def __init__(self, total: int | None) -> None:
        self.total = max(machine_memory() // 2, 2 * RESERVE) if total is None else total
        spare = max(self.total - RESERVE, 0)
        self.pool_bytes = min(spare * _POOL // 16, _MOST_POOL_BYTES)
        self.seed_bytes = spare * _SEEDS // 16
        self.shard_bytes = spare * _SHARD // 16
        self.sketch_keys = min(spare // _BYTES_PER_SKETCH_KEY, _MOST_SKETCH_KEYS)
        self.most_threads = 2 + spare // 16 // _THREAD_BYTES

    def require(self, shard_bytes: int, origin: str) -> None:
        if shard_bytes > self.shard_bytes:
            needed = -(-(RESERVE + shard_bytes * 16 // _SHARD + 16) >> 20)
            raise InputError(
                f"{origin}: holding it and its parent needs --memory {needed}M,"
                f" and the build has {self.total / (1 << 20):.0f}M"
            )


def machine_memory() -> int:
    """The machine's memory, or the lowest limit on this process and its cgroups."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space)
    with contextlib.suppress(OSError):
        limits += cgroup_limits(Path("/proc/self/cgroup").read_text(), Path("/sys/fs/cgroup"))
    return min(limits)


def cgroup_limits(membership: str, root: Path) -> list[int]:
    limits = []
    for line in membership.splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = (
            (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
        )
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((top / folder / name).read_text()))
    return limits
