"""Writes a pack from start to end."""

from collections.abc import Callable, Sequence

from hrlzfs._pack.healing import append_trailer
from hrlzfs._pack.lmdb_writer import LmdbWriter
from hrlzfs._pack.sectors import (
    MANIFEST_KEY,
    PAYLOAD_BYTES,
    SECTORS_PER_VALUE,
    VALUE_PAYLOAD_BYTES,
    VALUE_STEP,
    value_key,
    with_checksum,
)
from hrlzfs._pack.stream import ValueRun
from hrlzfs._pack.trailer import plan_trailer

_BUFFER_BYTES = 1 << 20
# Up to this size, the page of LMDB that leads to the manifest leads to every value too.
_ONE_LEAF_BYTES = 1 << 23


class PackWriter:
    """Raises OSError when the disk fails. Syncing the file is left to whoever publishes it."""

    def __init__(self, path: str) -> None:
        self._file = open(path, "w+b", _BUFFER_BYTES)  # noqa: SIM115
        self._database = LmdbWriter(self._file)
        # The end of the stream, which doesn't yet fill a value.
        self._pending = bytearray()
        self._values = 0
        self._runs: list[ValueRun] = []
        self.size = 0

    def close(self) -> None:
        self._file.close()

    def append(self, data: bytes) -> int:
        """Add to the stream, and return where the data starts."""
        rest = memoryview(data)
        while rest:
            room = VALUE_PAYLOAD_BYTES - len(self._pending)
            self._pending += rest[:room]
            rest = rest[room:]
            if len(self._pending) == VALUE_PAYLOAD_BYTES:
                self._write_value()
        self.size += len(data)
        return self.size - len(data)

    def finish(self, manifest: Callable[[Sequence[ValueRun]], bytes], parity: float) -> None:
        """Write the rest of the stream, the manifest, and a trailer with `parity` per cent.

        `manifest` is called with the values' places, which it must record.
        """
        if self._pending:
            self._write_value()
        self._database.put(
            MANIFEST_KEY, manifest(self._runs if self.size > _ONE_LEAF_BYTES else ())
        )
        pages = self._database.finish()
        append_trailer(self._file.fileno(), plan_trailer(pages, parity))

    def _write_value(self) -> None:
        payload, runs = bytes(self._pending), self._runs
        cuts = enumerate(range(0, len(payload), PAYLOAD_BYTES), self._values * SECTORS_PER_VALUE)
        sectors = [
            with_checksum(payload[cut : cut + PAYLOAD_BYTES], number) for number, cut in cuts
        ]
        offset = self._database.put(value_key(self._values), b"".join(sectors))
        if runs and offset == runs[-1].offset + runs[-1].values * VALUE_STEP:
            runs[-1] = runs[-1]._replace(values=runs[-1].values + 1)
        elif offset is not None:
            runs.append(ValueRun(self._values, 1, offset))
        self._values += 1
        self._pending.clear()
