"""Writes a new archive file from start to end."""

import os

import lmdb

from hrlzfs._store.lmdb_pages import find_trees
from hrlzfs._store.manifest import Manifest, ValueRun
from hrlzfs._store.parity import append_trailer
from hrlzfs._store.sectors import (
    MANIFEST_KEY,
    PAYLOAD_BYTES,
    SECTORS_PER_VALUE,
    VALUE_PAYLOAD_BYTES,
    VALUE_STEP,
    seal,
    value_key,
)
from hrlzfs._store.trailer import PAGE_BYTES, plan_trailer

# LMDB holds a transaction's pages in memory until it commits.
_TRANSACTION_BYTES = 1 << 25
# Up to this size, the page of LMDB that leads to the manifest leads to every value too.
_ONE_LEAF_BYTES = 1 << 23


class StoreWriter:
    """Raises OSError or lmdb.Error when the disk fails."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._environment = lmdb.open(
            os.fsencode(path), subdir=False, lock=False, sync=False, mode=0o666, lib_version=0
        )
        self._pending = bytearray()
        self._values = 0
        self.size = 0

    def close(self) -> None:
        self._environment.close()

    def append(self, data: bytes) -> int:
        """Add to the stream, and return where the data starts."""
        self._pending += data
        self.size += len(data)
        if len(self._pending) >= _TRANSACTION_BYTES:
            self._commit(len(self._pending) // VALUE_PAYLOAD_BYTES * VALUE_PAYLOAD_BYTES, None)
        return self.size - len(data)

    def finish(self, manifest: Manifest) -> None:
        """Write the manifest and the trailer, and sync the file."""
        with open(self._path, "r+b", buffering=0) as file:
            descriptor = file.fileno()
            if self.size > _ONE_LEAF_BYTES:
                self._commit(len(self._pending), None)
                manifest = manifest._replace(value_runs=self._value_runs(descriptor))
            self._commit(len(self._pending), manifest.encode())
            # LMDB never writes a page that it took and freed again, but its readers expect it.
            size = (self._environment.info()["last_pgno"] + 1) * self._environment.stat()["psize"]
            file.truncate(size)
            append_trailer(descriptor, plan_trailer(size // PAGE_BYTES, manifest.parity))
            os.fsync(descriptor)

    def _value_runs(self, descriptor: int) -> list[ValueRun]:
        """The last value is left out: if it is short it lies in a leaf, and that will move."""
        tree = find_trees(lambda offset, size: os.pread(descriptor, size, offset))[0]
        runs: list[ValueRun] = []
        for number in range(self._values - 1):
            place = tree.locate(value_key(number))
            assert place
            if runs and place[0] == runs[-1].offset + runs[-1].values * VALUE_STEP:
                runs[-1] = runs[-1]._replace(values=runs[-1].values + 1)
            else:
                runs.append(ValueRun(number, 1, place[0]))
        return runs

    def _commit(self, size: int, manifest: bytes | None) -> None:
        self._environment.set_mapsize(self.size + self.size // 8 + (1 << 26))
        with self._environment.begin(write=True) as transaction:
            for start in range(0, size, VALUE_PAYLOAD_BYTES):
                payload = bytes(self._pending[start : start + VALUE_PAYLOAD_BYTES])
                cuts = enumerate(
                    range(0, len(payload), PAYLOAD_BYTES), self._values * SECTORS_PER_VALUE
                )
                sectors = [seal(payload[cut : cut + PAYLOAD_BYTES], number) for number, cut in cuts]
                transaction.put(value_key(self._values), b"".join(sectors), append=True)
                self._values += 1
            if manifest is not None:
                transaction.put(MANIFEST_KEY, manifest, append=True)
        del self._pending[:size]
