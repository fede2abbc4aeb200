"""The caches that threads share, and decoding ahead of a mount's readers."""

import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._kernels.arrays import Ints
from hrlzfs._kernels.kernel import kernel
from hrlzfs._mount import read_ahead
from hrlzfs._read.reader import Reader
from hrlzfs._read.ring_buffer import ABSENT, RingBuffer, add, find, new_ring_buffer
from tests.support.genomes import fasta, mutate, random_bases, reverse_complement


@kernel
def put(ring: RingBuffer, key: int, words: Ints) -> None:
    add(ring, key, words)


@kernel
def place(ring: RingBuffer, key: int) -> int:
    return find(ring, key)


def test_a_ring_gives_what_was_put_or_nothing_and_keeps_what_is_used():
    # A record is sure to stay if it is used in every eighth of a turn, and a step here takes less.
    rng, ring = random.Random(1), new_ring_buffer(60_000, 500, 4)
    records = {key: np.arange(rng.randrange(1, 60)) + 1000 * key for key in range(500)}
    put(ring, 0, records[0])
    hits = 0
    for _ in range(3000):
        key = rng.choice([rng.randrange(1, 30), rng.randrange(1, 500)])
        assert place(ring, 0) != ABSENT
        if (at := place(ring, key)) == ABSENT:
            put(ring, key, records[key])
        else:
            assert ring.words[at : at + len(records[key])].tolist() == records[key].tolist()
            hits += 1
        if ring.is_crowded():
            ring.make_room()
    assert 500 < hits < 2000 and ring.counters.max() > 10 * ring.capacity


@pytest.fixture(scope="module")
def family(make_archive):
    rng = random.Random(3)
    genomes = [random_bases(rng, 2_500_000)]
    for number in range(5):
        bases, cut = mutate(rng, genomes[number // 2], 0.002), rng.randrange(2_000_000)
        genomes.append(bases[cut:] + b"N" * 50 + reverse_complement(bases[:cut]))
    genomes[3] = genomes[3][:900_000].lower() + genomes[3][900_000:]
    files = {f"g{n}.fa": fasta([(b"c", bases)]) for n, bases in enumerate(genomes)}
    return make_archive(files), files


@pytest.mark.parametrize("cache_size", [0, 300_000, 5 << 20, 1 << 28])
def test_threads_read_right_while_the_caches_turn_over(family, cache_size):
    archive, files = family
    with ArchiveStore(archive) as store:
        reader, entries = Reader(store, cache_size), list(store.catalog)
        reader.warm_up()

        def read_some(seed):
            rng = random.Random(seed)
            for task in reader.preloading() if seed == 0 else ():
                task()
            for entry in rng.choices(entries, k=25):
                start, size = rng.randrange(entry.size), rng.choice([80, 150_000, 2_300_000])
                expected = files[os.fsdecode(entry.name)][start : start + size]
                assert reader.read(entry, start, size) == expected

        with ThreadPoolExecutor(6) as pool:
            list(pool.map(read_some, range(6)))


@pytest.mark.parametrize("is_slow", [False, True])
def test_slow_decoding_moves_ahead_of_the_reader_to_other_threads(family, monkeypatch, is_slow):
    monkeypatch.setattr(read_ahead, "_SLOW_NANOSECONDS", -1 if is_slow else 1e9)
    (archive, files), rng, elsewhere = family, random.Random(4), []

    class Watched(Reader):
        def read(self, entry, offset, size):
            data = super().read(entry, offset, size)
            elsewhere.append(len(data) * (threading.current_thread() != threading.main_thread()))
            return data

    with ArchiveStore(archive) as store:
        entries = dict(enumerate(store.catalog))
        ahead = read_ahead.ReadAhead(Watched(store), entries.get, 2, store.cache_budget)
        for index, entry in entries.items():
            text, offset = files[os.fsdecode(entry.name)], 0
            while offset <= entry.size:
                size = rng.choice([1 << 17, 1 << 18, 300_001])
                assert ahead.read(index, entry, offset, size) == text[offset : offset + size]
                offset += size
        ahead.close()
    assert sum(elsewhere) == is_slow * sum(map(len, files.values()))
