"""How a build shares out its memory. Nothing here depends on the number of threads, because
the shares decide the shards, and so the archive's bytes."""

from hrlzfs._errors import InputError
from hrlzfs._limits import MAX_SEGMENT_BYTES
from hrlzfs._platform import address_space_limit, machine_memory

# Python, the kernels, and the buffers of a few threads.
RESERVED_BYTES = 128 << 20
_THREAD_BYTES = 32 << 20
# A thread reserves up to half of this for its stack, its heap and buffers sized for the worst
# case. Little of that becomes memory, but `ulimit -v` counts it all. The other half is for data.
_THREAD_ADDRESS_SPACE = 768 << 20
_BYTES_PER_SKETCH_KEY = 48
_MOST_SKETCH_KEYS = 1 << 28
_LEAST_SEGMENT_BYTES = 4 << 20
# A shard holds the same bases again, and the page cache keeps the rest of the pool near at hand.
_MOST_POOL_BYTES = 1 << 27
_MOST_CACHE_BYTES = 1 << 28
# Of what is left after the reserve, in sixteenths.
_POOL, _SEEDS, _SHARD = 1, 3, 10


class MemoryBudget:
    def __init__(self, total: int | None, bound: str = "") -> None:
        """`bound` says what has set the total, if --memory hasn't."""
        self._bound, self.chosen = bound, total is not None
        self.total = max(machine_memory() // 2, 2 * RESERVED_BYTES) if total is None else total
        spare = max(self.total - RESERVED_BYTES, 0)
        self.pool_bytes = min(spare * _POOL // 16, _MOST_POOL_BYTES)
        self.seed_bytes = spare * _SEEDS // 16
        self.shard_bytes = spare * _SHARD // 16
        self.sketch_keys = min(spare // _BYTES_PER_SKETCH_KEY, _MOST_SKETCH_KEYS)
        # Modelling text takes about six times its size, on each of a few threads.
        self.segment_bytes = min(max(spare // 32, _LEAST_SEGMENT_BYTES), MAX_SEGMENT_BYTES)
        # For archives that are inputs, which are read before any shard is held.
        self.cache_bytes = min(spare // 4, _MOST_CACHE_BYTES)
        self.most_threads = 2 + spare // 16 // _THREAD_BYTES
        if (address_space := address_space_limit()) is not None:
            affordable = max(1, address_space // _THREAD_ADDRESS_SPACE)
            self.most_threads = min(self.most_threads, affordable)

    def require(self, shard_bytes: int, origin: str) -> None:
        if shard_bytes > self.shard_bytes:
            needed = RESERVED_BYTES + shard_bytes * 16 // _SHARD + 16
            raise self.refusal(f"{origin}: holding it and its parent", needed)

    def refusal(self, what: str, needed: int, hint: str = "") -> InputError:
        return InputError(
            f"{what} needs --memory {-(-needed >> 20)}M,"
            f" and the build has {self.total / (1 << 20):.0f}M{self._bound}{hint}"
        )
