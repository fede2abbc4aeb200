"""Valid checksums over bad entries, chunk tables, bundles and tokens of a whole folder."""

import contextlib
import json
import os
import struct
from pathlib import Path

import zstandard

import hrlzfs
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._mount.archive_view import ROOT, ArchiveView
from hrlzfs._progress import Progress
from hrlzfs._read.extract import extract
from hrlzfs._read.genome_tree import GenomeTree
from tests.support import spec_reader as spec
from tests.support.forgery import column_strings, pack_frame, write_container
from tests.support.mutations import odd_number, spoil


class FolderForgery:
    """Of an archive with one page of each kind. Change `stream` and the frames, then `save`."""

    def __init__(self, path):
        self.original = spec.Archive(path)
        self.manifest, stream = spec.read_container(path)
        (_, *table), (_, _, *catalog) = *self.manifest["chunks"], *self.manifest["pages"]
        self.table, self.catalog = (
            spec.read_strings(self.original.part(*place)) for place in (table, catalog)
        )
        self.stream = bytearray(stream[: table[0]])

    def chunks(self):
        return spec.read_columns(pack_frame(self.table), spec.CHUNK_COLUMNS)[1]

    def save(self, path):
        table, catalog, at = pack_frame(self.table), pack_frame(self.catalog), len(self.stream)
        fields = self.manifest | {
            "chunks": [[self.manifest["chunks"][0][0], at, len(table)]],
            "catalog_offset": at + len(table),
            "pages": [[*self.manifest["pages"][0][:2], at + len(table), len(catalog)]],
            "stream_bytes": at + len(table + catalog),
        }
        head = struct.pack("<I", 2) + pack_frame([json.dumps(fields).encode()])
        write_container(path, head, bytes(self.stream + table + catalog))
        return path


def column_byte(forgery, rng):
    strings = rng.choice([forgery.table, forgery.catalog])
    index = rng.randrange(len(strings))
    plane = bytearray(strings[index] or bytes(len(strings[1])))
    plane[rng.randrange(len(plane))] = rng.choice([0, 1, 2, 3, 4, 5, 46, 47, 255])
    strings[index] = bytes(plane)


def bundle_head(forgery, rng):
    chunks = forgery.chunks()
    at = rng.choice(chunks["bundle offset"]) + rng.choice([0, 0, rng.randrange(60)])
    sizes = rng.choices([0, 99, *chunks["bundle size"]], k=2)
    forgery.stream[at : at + 16] = struct.pack("<QII", at, *sizes)


def tokens(forgery, rng):
    """Give one chunk a sound bundle of its own, with other tokens in it."""
    chunks = forgery.chunks()
    row = rng.choice([row for row, has_tokens in enumerate(chunks["tokens"]) if has_tokens])
    _, _, bundle, start, length = forgery.original.chunks[row]
    content = forgery.original.bundle(*bundle)[start : start + length]
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(content) + 1)
        operation = bytes([rng.randrange(0x80, 0x100), odd_number(rng, 0) % 256])
        content = rng.choice([spoil(rng, content), content[:at] + operation + content[at + 2 :]])
    content = content.ljust(length, b" ")[-length:]
    frame = bytes(16) + zstandard.compress(content)
    chunks["bundle offset"][row], chunks["bundle size"][row] = len(forgery.stream), len(frame)
    chunks["move"][row] -= start
    forgery.stream += frame
    forgery.table = [b"", *column_strings(chunks, spec.CHUNK_COLUMNS)]


FOLDER_MUTATIONS = [*[column_byte] * 4, *[tokens] * 3, bundle_head]


def use_folder(path, forgery):
    """Read and edit it, and return the share of the files that `extract` saved."""
    with contextlib.suppress(hrlzfs.HrlzfsError), ArchiveStore(path) as store:
        view = ArchiveView(store, 0, list_indexes=True)
        for _, file, _ in view.listing(view.file(ROOT)):
            for _, inner, _ in view.listing(file) if file.is_folder else ():
                with contextlib.suppress(hrlzfs.HrlzfsError):
                    if not inner.is_folder:
                        assert len(view.open(inner)(0, 1 << 20)) == min(inner.size, 1 << 20)
        list(map(GenomeTree(store).stored_bytes, store.catalog))
    with contextlib.suppress(hrlzfs.HrlzfsError), hrlzfs.open(path) as archive:
        for genome in archive.values():
            assert all(len(genome.fetch(one)) == length for one, length in genome.records.items())
    target, original, saved = path.parent / "out", forgery.original, []
    with contextlib.suppress(hrlzfs.HrlzfsError), ArchiveStore(path) as store:
        extract(store, str(target), [], False, 1, Progress())
    assert set(os.listdir(path.parent)) <= {path.name, target.name}
    for top, folders, names in os.walk(target):
        for inner in (Path(top, name) for name in folders + names):
            if not inner.is_symlink():
                inner.chmod(0o700)
                saved += [inner.read_bytes()] if inner.is_file() else []
    texts = [file.text for name, file in original.files.items() if original.rows[name]["form"] < 4]
    assert set(saved) <= set(texts), "extract saved other bytes"
    with contextlib.suppress(hrlzfs.HrlzfsError):
        hrlzfs.mv(path, "s0", "moved")
        hrlzfs.rm(path, "*.f*")
    return len(saved) / len(texts)
