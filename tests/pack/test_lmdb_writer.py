"""Our writer of LMDB's pages, judged by liblmdb and by its binding's checker."""

import random

import lmdb
import pytest
from lmdb.verify import verify

from hrlzfs._archive.store import ArchiveStore
from hrlzfs._pack.lmdb_writer import LmdbWriter
from hrlzfs._pack.pack_writer import PackFile
from hrlzfs._pack.sectors import VALUE_PAYLOAD_BYTES, VALUE_STEP, value_key
from tests.support.archives import write_archive

OPTIONS = {"subdir": False, "lock": False, "lib_version": 0}


def check_against_liblmdb(items, folder):
    """Returns the depth of the tree."""
    ours, theirs = folder / "ours", folder / "theirs"
    with ours.open("wb") as file:
        writer = LmdbWriter(PackFile(file.fileno()).write)
        for key, value in items:
            writer.put(key, value)
        pages = writer.finish()
    written = ours.read_bytes()
    assert len(written) == pages * 4096
    assert verify(str(ours), subdir=False) == []
    with lmdb.open(str(ours), readonly=True, **OPTIONS) as database, database.begin() as reading:
        assert list(reading.cursor()) == items
        assert all(reading.get(key) == value for key, value in items)
        depth = database.stat()["depth"]
    theirs.unlink(missing_ok=True)
    with lmdb.open(str(theirs), map_size=1 << 28, sync=False, **OPTIONS) as database:
        with database.begin(write=True) as writing:
            writing.cursor().putmulti(items, append=True)
        assert pages <= database.info()["last_pgno"] + 1
    return depth


@pytest.mark.parametrize("seed", range(8))
def test_random_keys_and_values(tmp_path, seed):
    rng = random.Random(seed)
    keys = sorted({rng.randbytes(seed + 1) for _ in range(rng.choice([1, 30, 3000]))})
    sizes = [0, 1, 2, 99, 1500, 9000]
    check_against_liblmdb([(key, rng.randbytes(rng.choice(sizes))) for key in keys], tmp_path)


def test_values_at_the_edges_of_a_leaf_and_of_a_page(tmp_path):
    for size in [*range(2021, 2028), 4079, 4080, 4081, 65520]:
        items = [(value_key(number), bytes([number]) * size) for number in range(3)]
        check_against_liblmdb(items, tmp_path)


def test_every_shape_of_a_small_tree(tmp_path):
    # With the longest keys, a leaf holds two values and a branch eight children.
    items = [(bytes([number]) * 511, bytes(1400)) for number in range(132)]
    depths = {check_against_liblmdb(items[:count], tmp_path) for count in range(1, len(items))}
    assert depths == {1, 2, 3, 4}


@pytest.mark.parametrize("last_value_bytes", [0, 5, 9000])
def test_the_values_lie_at_fixed_places(tmp_path, last_value_bytes):
    path, values = str(tmp_path / "a.hrlz"), 345
    stream = random.Random(1).randbytes(values * VALUE_PAYLOAD_BYTES + last_value_bytes)
    write_archive(path, stream)
    assert verify(path, subdir=False) == []
    with ArchiveStore(path) as store:
        assert store.read(0, len(stream)) == stream
        for number in range(values):
            assert store.last_pack.tree.locate(value_key(number))[0] == 8208 + number * VALUE_STEP
