"""All genomes' packed bases in the order they were read, in memory or in the workspace."""

import mmap
import os
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import zstandard

from hrlzfs._fasta.letters import Bases
from hrlzfs._kernels.arrays import Ints, Packed, Table, new_packed, offsets, ranges
from hrlzfs._kernels.kernel import inline, kernel
from hrlzfs._kernels.packed import START, STOP, VALUE, xor_copy
from hrlzfs._kernels.threads import Threads

_SLAB_BYTES = 1 << 25
_NO_RUNS = np.zeros((0, 3), np.int64)


class Spilled(NamedTuple):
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


class Batch(NamedTuple):
    length: int
    bases: Bases | Spilled

    def load(self) -> Bases:
        return self.bases.load() if isinstance(self.bases, Spilled) else self.bases


class Blob(NamedTuple):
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


class Keeper:
    """Keeps batches and blobs in memory up to a limit, and writes the rest to a folder."""

    def __init__(self, folder: str, limit: int) -> None:
        self._limit = self._free = limit
        self._lock = threading.Lock()
        self._slab = np.empty(0, np.int64)
        self._stem = os.path.join(folder, os.urandom(16).hex())

    def stash(self, data: bytes, is_compressed: bool = False) -> Blob:
        with self._lock:
            # Half is left for bases, which are read many times over.
            if self._free - len(data) >= self._limit // 2:
                self._free -= len(data)
                return Blob(data)
        written = data if is_compressed else zstandard.compress(data, 1)
        return Blob(None, *self._spill([written]), not is_compressed)

    def keep(self, length: int, bases: Bases) -> Batch:
        with self._lock:
            self._free -= sum(array.nbytes for array in bases)
            room = self._room(len(bases.packed)) if self._free >= 0 else None
        if room is None:
            return Batch(length, Spilled(*self._spill(bases), len(bases.packed), len(bases.rare)))
        room[:] = bases.packed
        return Batch(length, bases._replace(packed=room))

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


class Selection(NamedTuple):
    """Ranges of the pool, to be laid end to end. It names only the batches that it needs."""

    length: int
    # Per batch, rows of: start and stop in the result, and start in the batch.
    parts: list[tuple[Batch, Ints]]

    def load(self, threads: Threads | None = None) -> Bases:
        packed, lock = new_packed(self.length), threading.Lock()

        def place(part: tuple[Batch, Table]) -> tuple[Table, Table]:
            bases, rows = part[0].load(), part[1]
            _copy_whole_words(packed, bases.packed, rows)
            with lock:
                _copy_ends(packed, bases.packed, rows)
            return _move_runs(bases.rare, rows), _move_runs(bases.lower, rows)

        moved = threads.map(place, self.parts) if threads else map(place, self.parts)
        rare, lower = zip((_NO_RUNS, _NO_RUNS), *moved, strict=True)
        return Bases(packed, sort_rows(np.concatenate(rare)), sort_rows(np.concatenate(lower)))


class Pool:
    def __init__(self, batches: list[Batch]) -> None:
        self._batches = [batch for batch in batches if batch.length]
        self._bounds = offsets([batch.length for batch in self._batches])

    def select(self, starts: Ints, lengths: Ints) -> Selection:
        places = offsets(lengths)
        first = self._bounds.searchsorted(starts, "right") - 1
        counts = np.where(lengths > 0, self._bounds.searchsorted(starts + lengths) - first, 0)
        owners, batches = np.repeat(np.arange(len(starts)), counts), ranges(first, counts)
        low = np.maximum(starts[owners], self._bounds[batches])
        high = np.minimum((starts + lengths)[owners], self._bounds[batches + 1])
        shift = places[owners] - starts[owners]
        rows = np.stack([low + shift, high + shift, low - self._bounds[batches]], axis=1)
        order = np.argsort(batches, kind="stable")
        used, cuts = np.unique(batches[order], return_index=True)
        groups = np.split(rows[order], cuts[1:]) if len(used) else []
        parts = [(self._batches[batch], group) for batch, group in zip(used, groups, strict=True)]
        return Selection(int(places[-1]), parts)

    def runs_between(self, bounds: Ints) -> tuple[Ints, Ints]:
        """How many rare and how many lower-case runs start between each two bounds."""
        counts = np.zeros((2, len(bounds) - 1), np.int64)
        for batch, start in zip(self._batches, self._bounds, strict=False):
            first, stop = bounds.searchsorted([start, start + batch.length - 1], "right")
            for own, runs in zip(counts, batch.load()[1:], strict=True):
                cuts = runs[:, START].searchsorted(bounds[first - 1 : stop + 1] - start)
                own[first - 1 : stop] += np.diff(cuts)
        return counts[0], counts[1]


def sort_rows(rows: Table) -> Ints:
    return rows[np.argsort(rows[:, START], kind="stable")]


@kernel
def _copy_whole_words(packed: Packed, batch: Packed, rows: Table) -> None:
    """No other thread writes to these."""
    for row in rows:
        first, last, diagonal = _inner_words(row)
        # Writing first spares a fresh page the fault that a read would add.
        packed[first >> 5 : last >> 5] = 0
        xor_copy(packed, first, last, batch, diagonal)


@kernel
def _copy_ends(packed: Packed, batch: Packed, rows: Table) -> None:
    for row in rows:
        first, last, diagonal = _inner_words(row)
        xor_copy(packed, row[START], first, batch, diagonal)
        xor_copy(packed, last, row[STOP], batch, diagonal)


@inline
def _inner_words(row: Ints) -> tuple[int, int, int]:
    first = min((row[START] + 31) & -32, row[STOP])
    return first, max(first, row[STOP] & -32), 2 * (row[VALUE] - row[START])


def _move_runs(runs: Table, rows: Table) -> Ints:
    if len(runs) == 0:
        return _NO_RUNS
    low = rows[:, VALUE]
    high = low + rows[:, STOP] - rows[:, START]
    first = runs[:, STOP].searchsorted(low, "right")
    counts = runs[:, START].searchsorted(high) - first
    moved, owners = runs[ranges(first, counts)], np.repeat(np.arange(len(rows)), counts)
    shift = (rows[:, START] - low)[owners]
    moved[:, START] = np.maximum(moved[:, START], low[owners]) + shift
    moved[:, STOP] = np.minimum(moved[:, STOP], high[owners]) + shift
    return moved
