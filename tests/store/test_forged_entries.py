"""Valid checksums over bad entries, chunk tables and bundles of format 2."""

import collections
import contextlib
import json
import os
import random
import shutil
import struct

import pytest

import hrlzfs
from hrlzfs._mount.view import ROOT, View
from hrlzfs._progress import Progress
from hrlzfs._read.extract import extract
from hrlzfs._read.hierarchy import Hierarchy
from hrlzfs._read.reader import Reader
from hrlzfs._store.store import Store
from tests.support import spec_reader
from tests.support.annotations import lab_files
from tests.support.forgery import pack_frame, write_container
from tests.support.genomes import write_files

FILES = {**lab_files(2, 6), "bin": b"\0\1\2"}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = write_files(tmp_path_factory.mktemp("forged") / "in", FILES)
    (folder / "s").symlink_to("..")
    hrlzfs.build(folder.parent / "a.hrlz", folder, all=True)
    return spec_reader.read_container(folder.parent / "a.hrlz")


def forge(rng, manifest, stream, path):
    """Change some bytes of the catalog's columns, of the chunks' columns, or of a bundle."""
    (name, files, *catalog), (count, *table) = manifest["pages"][0], manifest["chunks"][0]
    frames = [spec_reader.read_frame(stream[at : at + size]) for at, size in (table, catalog)]
    kept = bytearray(stream[: table[0]])
    if rng.random() < 0.15:
        _, columns = spec_reader.read_columns(pack_frame(frames[0]), spec_reader.CHUNK_COLUMNS)
        at = rng.choice(columns["bundle offset"]) + rng.choice([0, 0, rng.randrange(60)])
        kept[at : at + 16] = struct.pack(
            "<QII", at, *rng.choices([0, 99, *columns["bundle size"]], k=2)
        )
    else:
        strings, rows = rng.choice([(frames[0], count), (frames[1], files)])
        index = rng.randrange(len(strings))
        plane = bytearray(strings[index] or bytes(rows))
        plane[rng.randrange(len(plane))] = rng.choice([0, 1, 2, 3, 4, 5, 46, 47, 255])
        strings[index] = bytes(plane)
    table, catalog = map(pack_frame, frames)
    fields = manifest | {
        "chunks": [[count, len(kept), len(table)]],
        "catalog_offset": len(kept + table),
        "pages": [[name, files, len(kept + table), len(catalog)]],
        "stream_bytes": len(kept + table + catalog),
    }
    head = struct.pack("<I", 2) + pack_frame([json.dumps(fields).encode()])
    write_container(path, head, bytes(kept + table + catalog))


def use(path, target):
    """Returns how many files were saved."""
    with contextlib.suppress(hrlzfs.HrlzfsError), Store(path) as store:
        view = View(store.catalog, Reader(store), 0, list_indexes=True)
        for _, node, _ in view.entries(ROOT):
            for _, inner, _ in view.entries(node.inode) if node.is_folder else ():
                if not inner.is_folder:
                    assert len(view.read(inner.inode, 0, 1 << 20)) == min(inner.size, 1 << 20)
        list(map(Hierarchy(store).stored_bytes, store.catalog))
    with contextlib.suppress(hrlzfs.HrlzfsError), hrlzfs.open(path) as archive:
        for genome in archive.values():
            assert all(len(genome.fetch(one)) == length for one, length in genome.records.items())
    with contextlib.suppress(hrlzfs.HrlzfsError), Store(path) as store:
        return extract(store, str(target), [], False, 1, Progress()).files
    return 0


def test_forged_entries_give_errors_or_the_original_bytes(sound, tmp_path):
    outcomes = collections.Counter()
    for seed in range(400):
        forge(random.Random(seed), *sound, tmp_path / "a.hrlz")
        saved = use(tmp_path / "a.hrlz", tmp_path / "out")
        outcomes[(saved > 0) + (saved > len(FILES))] += 1
        assert set(os.listdir(tmp_path)) <= {"a.hrlz", "out"}, seed
        for top, _, names in os.walk(tmp_path / "out"):
            os.chmod(top, 0o700)
            for name in names:
                if not os.path.islink(path := os.path.join(top, name)):
                    os.chmod(path, 0o600)
                    with open(path, "rb") as file:
                        assert file.read() in FILES.values(), seed
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
    assert len(outcomes) == 3
