"""Decoding ahead must never change what a read gives."""

import random

import pytest

from hrlzfs import DamagedArchiveError
from hrlzfs._mount import read_ahead
from hrlzfs._mount.read_ahead import ReadAhead
from hrlzfs._read.reader import STEP_BYTES
from hrlzfs._store.catalog import Entry

DATA = random.Random(1).randbytes(9 * STEP_BYTES + 77)
ENTRIES = [Entry(b"%d" % cut, len(DATA) - cut, 0, 0, 0, 0, 0, 0, (0,)) for cut in range(12)]


class Files:
    """File n is DATA less its first n bytes."""

    def __init__(self, damaged=None):
        self.damaged, self.sizes = damaged, []

    def read(self, entry, offset, size):
        self.sizes.append(size)
        if self.damaged is not None and offset <= self.damaged < offset + size:
            raise DamagedArchiveError("damaged")
        return DATA[int(entry.name) + offset :][:size]

    def read_step(self, entry, offset, buffer):
        data = self.read(entry, offset, STEP_BYTES)
        buffer.data[: len(data)] = data
        return buffer.data[: len(data)]


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(read_ahead, "usable_cores", lambda: 2)


def test_interleaved_streams_and_jumps_read_right():
    rng, files = random.Random(2), Files()
    ahead, positions = ReadAhead(files, ENTRIES.__getitem__), [0] * len(ENTRIES)
    for _ in range(600):
        number, size = rng.randrange(len(ENTRIES)), rng.choice([4096, 100_000, 131_072, 1 << 20])
        if rng.random() < 0.05:
            positions[number] = rng.randrange(len(DATA) + 10)
        start = positions[number]
        assert ahead.read(number, start, size) == DATA[number + start :][:size]
        positions[number] += size
    assert STEP_BYTES in files.sizes


def test_a_small_region_decodes_nothing_more():
    files = Files()
    ahead = ReadAhead(files, ENTRIES.__getitem__)
    ahead.read(0, 8192, 16_384)
    ahead.read(0, 24_576, 65_536)
    assert files.sizes == [16_384, 65_536]


def test_damage_fails_only_the_read_that_covers_it():
    ahead, failed = ReadAhead(Files(damaged=3 * STEP_BYTES + 200_000), ENTRIES.__getitem__), []
    for start in range(0, len(DATA), 1 << 17):
        try:
            assert ahead.read(0, start, 1 << 17) == DATA[start:][: 1 << 17]
        except DamagedArchiveError:
            failed.append(start)
    assert failed == [3 * STEP_BYTES + (1 << 17)]
