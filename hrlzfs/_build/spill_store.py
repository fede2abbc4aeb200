"""Keeps data in memory up to a limit, and on disk beyond it."""

import mmap
import os
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import zstandard

from hrlzfs._fasta.letters import Bases
from hrlzfs._kernels.arrays import Packed

_SLAB_BYTES = 1 << 25


class SpilledBases(NamedTuple):
    """Bases in part of a file: the packed words, then the rare runs, then the lower-case runs."""

    path: str
    offset: int
    size: int
    words: int
    rare_runs: int

    def load(self) -> Bases:
        # Mapped, because a shard may want only a few genomes of the many in a batch.
        skipped = self.offset % mmap.ALLOCATIONGRANULARITY
        with open(self.path, "rb", buffering=0) as file:
            place = {"offset": self.offset - skipped, "access": mmap.ACCESS_READ}
            mapped = mmap.mmap(file.fileno(), skipped + self.size, **place)
        data = np.frombuffer(mapped, np.int64, offset=skipped)
        runs = data[self.words :].reshape(-1, 3)
        return Bases(data[: self.words], runs[: self.rare_runs], runs[self.rare_runs :])


class PackedBatch(NamedTuple):
    length: int
    bases: Bases | SpilledBases

    def load(self) -> Bases:
        return self.bases.load() if isinstance(self.bases, SpilledBases) else self.bases


class SpillableBytes(NamedTuple):
    """Bytes in memory, or else in a part of a file."""

    data: bytes | None
    path: str = ""
    offset: int = 0
    size: int = 0
    squeezed: bool = False

    def load(self) -> bytes:
        if self.data is not None:
            return self.data
        with open(self.path, "rb") as file:
            data = os.pread(file.fileno(), self.size, self.offset)
        return zstandard.decompress(data) if self.squeezed else data


class SpillStore:
    """Keeps batches and blobs in memory up to a limit, and writes the rest to a folder."""

    def __init__(self, folder: str, limit: int) -> None:
        self._limit = self._free = limit
        self._lock = threading.Lock()
        self._slab = np.empty(0, np.int64)
        self._stem = os.path.join(folder, os.urandom(16).hex())

    def stash(self, data: bytes, is_compressed: bool = False) -> SpillableBytes:
        with self._lock:
            # Half is left for bases, which are read many times over.
            if self._free - len(data) >= self._limit // 2:
                self._free -= len(data)
                return SpillableBytes(data)
        written = data if is_compressed else zstandard.compress(data, 1)
        return SpillableBytes(None, *self._spill([written]), not is_compressed)

    def keep(self, length: int, bases: Bases) -> PackedBatch:
        with self._lock:
            self._free -= sum(array.nbytes for array in bases)
            room = self._room(len(bases.packed)) if self._free >= 0 else None
        if room is None:
            return PackedBatch(
                length, SpilledBases(*self._spill(bases), len(bases.packed), len(bases.rare))
            )
        room[:] = bases.packed
        return PackedBatch(length, bases._replace(packed=room))

    def _room(self, words: int) -> Packed:
        # numpy gives a large array huge pages, which cost far less to touch than small ones.
        if len(self._slab) < words:
            self._slab = np.empty(max(words, min(_SLAB_BYTES, self._free) // 8), np.int64)
        room, self._slab = self._slab[:words], self._slab[words:]
        return room

    def _spill(self, parts: Iterable[Any]) -> tuple[str, int, int]:
        """The path, offset and size. Each thread has a file, as writers of one take turns."""
        path = f"{self._stem}-{threading.get_native_id()}"
        with open(path, "ab") as file:
            # Words stay aligned.
            offset = file.tell() + file.write(bytes(-file.tell() % 8))
            return path, offset, sum(map(file.write, parts))
