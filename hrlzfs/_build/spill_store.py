"""Holds what a build has read until it is encoded: in memory up to a limit, and then on disk.

The store hands back a small handle for each thing that it is given, and the handle's `load` returns
the data from wherever it is. Handles can be pickled. On a Dask cluster the limit is zero and the
folder is shared, so any machine can load what another has stored.
"""

import mmap
import os
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import zstandard

from hrlzfs._fasta.letters import Bases
from hrlzfs._kernels.arrays import Packed

# Memory for packed bases is allocated this much at a time.
_ARENA_BYTES = 1 << 25


class _FileRange(NamedTuple):
    """Where spilled data lies on disk."""

    path: str
    offset: int
    size: int


class _SpilledBases(NamedTuple):
    """Bases on disk, as int64: the packed words, the runs of rare letters (such as N), and then
    the runs of lower case."""

    file_range: _FileRange
    word_count: int
    rare_run_count: int

    def load(self) -> Bases:
        path, offset, size = self.file_range
        # The file is mapped, because a shard may want only a few of the many genomes in a batch.
        skipped = offset % mmap.ALLOCATIONGRANULARITY
        with open(path, "rb", buffering=0) as file:
            mapped = mmap.mmap(
                file.fileno(), skipped + size, offset=offset - skipped, access=mmap.ACCESS_READ
            )
        data = np.frombuffer(mapped, np.int64, offset=skipped)
        runs = data[self.word_count :].reshape(-1, 3)
        return Bases(
            data[: self.word_count], runs[: self.rare_run_count], runs[self.rare_run_count :]
        )


class PackedBatch(NamedTuple):
    """A handle on the bases that were packed in one go: several small files, or part of a large
    one. `length` counts them."""

    length: int
    bases: Bases | _SpilledBases

    def load(self) -> Bases:
        return self.bases.load() if isinstance(self.bases, _SpilledBases) else self.bases


class SpillableBytes(NamedTuple):
    """A handle on some bytes, which it either holds or can read back from disk."""

    data: bytes | _FileRange
    # Whether the store has compressed the bytes on disk with zstd.
    needs_decompression: bool = False

    def load(self) -> bytes:
        if not isinstance(self.data, _FileRange):
            return self.data
        path, offset, size = self.data
        with open(path, "rb") as file:
            data = os.pread(file.fileno(), size, offset)
        return zstandard.decompress(data) if self.needs_decompression else data


class SpillStore:
    """Keeps up to `limit` bytes in memory, and appends the rest to files in `folder`.

    Any thread may call it. It never deletes its files, which go when the folder is removed.
    """

    def __init__(self, folder: str, limit: int) -> None:
        self._limit = limit
        self._free_bytes = limit
        self._lock = threading.Lock()
        self._arena = np.empty(0, np.int64)
        self._path_prefix = os.path.join(folder, os.urandom(16).hex())

    def put_bytes(self, data: bytes, is_compressed: bool = False) -> SpillableBytes:
        """Keep some bytes. If they are spilled, they are compressed unless they are already."""
        with self._lock:
            # Half of the memory is left for bases, which are read many times over.
            if self._free_bytes - len(data) >= self._limit // 2:
                self._free_bytes -= len(data)
                return SpillableBytes(data)
        written = data if is_compressed else zstandard.compress(data, 1)
        return SpillableBytes(self._spill([written]), needs_decompression=not is_compressed)

    def put_bases(self, length: int, bases: Bases) -> PackedBatch:
        """Keep `length` packed bases, with their runs of rare letters and of lower case."""
        with self._lock:
            self._free_bytes -= sum(array.nbytes for array in bases)
            words = self._allocate(len(bases.packed)) if self._free_bytes >= 0 else None
        if words is None:
            spilled = _SpilledBases(self._spill(bases), len(bases.packed), len(bases.rare))
            return PackedBatch(length, spilled)
        words[:] = bases.packed
        return PackedBatch(length, bases._replace(packed=words))

    def _allocate(self, word_count: int) -> Packed:
        # numpy gives a large array huge pages, which cost far less to touch than small ones.
        if len(self._arena) < word_count:
            arena_words = min(_ARENA_BYTES, self._free_bytes) // 8
            self._arena = np.empty(max(word_count, arena_words), np.int64)
        words, self._arena = self._arena[:word_count], self._arena[word_count:]
        return words

    def _spill(self, buffers: Iterable[Any]) -> _FileRange:
        """Append the buffers to this thread's own file. Writers of one file would take turns."""
        path = f"{self._path_prefix}-{threading.get_native_id()}"
        with open(path, "ab") as file:
            # The padding keeps 64-bit words aligned.
            file.write(bytes(-file.tell() % 8))
            offset = file.tell()
            return _FileRange(path, offset, size=sum(map(file.write, buffers)))
