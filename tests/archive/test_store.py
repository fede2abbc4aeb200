"""The archive file: LMDB's pages, the stream, the catalog and columns."""

import contextlib
import os
import random

import lmdb
import pytest

from hrlzfs._archive.entry import Entry
from hrlzfs._archive.integrity import check_integrity
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._codec.columns import from_deltas, pack_columns, to_deltas, unpack_columns
from hrlzfs._io.local_file import LocalFile
from hrlzfs._pack.lmdb_reader import find_trees
from tests.support.archives import write_archive


def test_our_page_reader_agrees_with_lmdb(tmp_path):
    rng, path = random.Random(1), str(tmp_path / "data")
    items = {
        rng.randbytes(rng.randrange(1, 200)): rng.randbytes(rng.choice([1, 99, 9000]))
        for _ in range(3000)
    }
    with lmdb.open(path, subdir=False, lock=False, map_size=1 << 28, lib_version=0) as environment:
        with environment.begin(write=True) as transaction:
            for key, value in items.items():
                transaction.put(key, value)
        assert environment.stat()["depth"] >= 3
    with contextlib.closing(LocalFile(path)) as file:
        tree = find_trees(file.read)[0]
        assert all(tree.get(key) == value for key, value in items.items())
        assert all(tree.get(key + b"\0\0") is None for key in items)


def test_columns_round_trip():
    values = [0, -1, 2**40, -(2**40), 5]
    columns = [to_deltas(values), [], [0, 0, 0], [255, 256]]
    text, decoded = unpack_columns(pack_columns(b"text", columns, (6, 1, 4, 2)), (6, 1, 4, 2), 999)
    assert (text, [list(column) for column in decoded]) == (b"text", columns)
    assert from_deltas(decoded[0]) == values


@pytest.fixture
def written(tmp_path):
    rng, path = random.Random(2), str(tmp_path / "a.hrlz")
    stream = rng.randbytes(5 << 20)
    entries = [
        Entry(
            b"d%d/\xff%d.fa" % (i % 7, i),
            i,
            rng.randrange(-(10**18), 10**19),
            1,
            i,
            5,
            6,
            7,
            (i, 3),
        )
        for i in range(2500)
    ]
    write_archive(path, stream, entries)
    with ArchiveStore(path) as store:
        yield store, stream, sorted(entries)


def test_the_stream_reads_back_and_lmdb_adds_little(written):
    store, stream, _ = written
    rng = random.Random(3)
    for _ in range(300):
        start, size = rng.randrange(len(stream) - 70_000), rng.choice([0, 1, 2180, 69_999])
        assert store.read(start, size) == stream[start : start + size]
    assert check_integrity(store).faults == []
    assert os.path.getsize(store.path) < 1.035 * store.manifest.stream_stop


def test_finding_a_name_decodes_one_page(written):
    store, _, entries = written
    assert store.catalog[store.catalog.find(entries[1500].name)] == entries[1500]
    assert len(store.catalog._pages) == 1 < len(store.manifest.catalog_pages)
    assert list(store.catalog) == entries
    assert [store.catalog.find(name) for name in (b"", b"d3/", b"z")] == [None] * 3
    assert store.catalog.lower_bound(b"d3/") == sum(entry.name < b"d3/" for entry in entries)
