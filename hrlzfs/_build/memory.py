"""How a build divides --memory among its stages.

No share depends on the number of threads. The shares decide where shards are cut, and so the bytes
of the archive, which must be the same for any number of threads.
"""

from hrlzfs._errors import InputError
from hrlzfs._limits import MAX_SEGMENT_BYTES
from hrlzfs._platform import address_space_limit, machine_memory

# Set aside for Python, the kernels, and the buffers of a few threads.
RESERVED_BYTES = 128 << 20

# The shares of the memory that is left after the reserve, in sixteenths.
_SPILL_STORE_SIXTEENTHS = 1
_SEED_SIXTEENTHS = 3
_SHARD_SIXTEENTHS = 10

# The memory that each further thread takes.
_THREAD_BYTES = 32 << 20
# A thread reserves up to half of this for its stack, its heap and buffers sized for the worst
# case. Little of that becomes memory, but `ulimit -v` counts it all. The other half is for data.
_THREAD_ADDRESS_SPACE = 768 << 20
_BYTES_PER_SKETCH_KEY = 48
_MAX_SKETCH_KEYS = 1 << 28
_MIN_TEXT_BYTES = 4 << 20
# More would gain little: a shard holds its own copy of the bases, and spilled bases stay close at
# hand in the page cache.
_MAX_SPILL_STORE_BYTES = 1 << 27
_MAX_CACHE_BYTES = 1 << 28


class MemoryBudget:
    """The limits that each stage of a build keeps to. They are in bytes unless named otherwise."""

    def __init__(self, total: int | None, limit_reason: str = "") -> None:
        """`total` is --memory, or None for half of the machine's memory.

        If something else than --memory has set the total, `limit_reason` says what. It is appended
        to the message of any error for lack of memory.
        """
        self._limit_reason = limit_reason
        self.is_default = total is None
        self.total = max(machine_memory() // 2, 2 * RESERVED_BYTES) if total is None else total
        available = max(self.total - RESERVED_BYTES, 0)
        # For data that has been read and waits to be encoded. Any more is spilled to disk.
        self.spill_store_bytes = min(
            available * _SPILL_STORE_SIXTEENTHS // 16, _MAX_SPILL_STORE_BYTES
        )
        # For the parser's tables of seeds.
        self.seed_bytes = available * _SEED_SIXTEENTHS // 16
        # For the bases, copies and encoded blocks of one shard.
        self.shard_bytes = available * _SHARD_SIXTEENTHS // 16
        # How many k-mers all sketches together may sample.
        self.sketch_keys = min(available // _BYTES_PER_SKETCH_KEY, _MAX_SKETCH_KEYS)
        # How much text a thread may work on at once. Tokenizing takes about six times the text's
        # size, on each of a few threads.
        self.text_bytes = min(max(available // 32, _MIN_TEXT_BYTES), MAX_SEGMENT_BYTES)
        # For the caches of archives that are read, which is over before any shard is loaded.
        self.cache_bytes = min(available // 4, _MAX_CACHE_BYTES)
        self.most_threads = 2 + available // 16 // _THREAD_BYTES
        if (address_space := address_space_limit()) is not None:
            affordable = max(1, address_space // _THREAD_ADDRESS_SPACE)
            self.most_threads = min(self.most_threads, affordable)

    def require_shard(self, shard_bytes: int, origin: str) -> None:
        """Raise InputError unless a shard of this size fits. `origin` is the input to blame."""
        if shard_bytes > self.shard_bytes:
            needed = RESERVED_BYTES + shard_bytes * 16 // _SHARD_SIXTEENTHS + 16
            raise self.shortage_error(f"{origin}: holding it and its parent", needed)

    def shortage_error(self, what: str, needed: int, hint: str = "") -> InputError:
        """Make the error which says that `what` needs a --memory of `needed` bytes."""
        return InputError(
            f"{what} needs --memory {-(-needed >> 20)}M,"
            f" and the build has {self.total / (1 << 20):.0f}M{self._limit_reason}{hint}"
        )
