"""`cache_size` bounds the memory that an open archive keeps, whatever kinds of file are read."""

import gc
import random
import tracemalloc

import pytest

import hrlzfs
from hrlzfs._read.virtual_files import VirtualFiles
from tests.support.annotations import lab_files
from tests.support.genomes import fasta, mutate, random_bases, write_files

MIB = 1 << 20


@pytest.fixture(scope="module")
def mixed_archive(make_archive, tmp_path_factory):
    """Assemblies, small genomes, annotation and text, in several sections and bundles."""
    rng = random.Random(1)
    contigs = [random_bases(rng, 100) for _ in range(1500)]
    virus = random_bases(rng, 1200)

    def assembly(number):
        name = b"sample_%d_contig_%%d length=100 of a draft assembly" % number
        return fasta([(name % index, bases) for index, bases in enumerate(contigs)])

    files = lab_files(samples=3)
    files |= {f"v/{n}.fa": fasta([(b"v%d" % n, mutate(rng, virus))]) for n in range(500)}
    path = make_archive(files, all=True)
    for batch in range(6):
        more = {f"a{batch}{n}.fa": assembly(10 * batch + n) for n in range(4)}
        more[f"log{batch}.txt"] = b"".join(
            b"batch %d, step %d of the run: nothing to report\n" % (batch, n) for n in range(20_000)
        )
        hrlzfs.add(path, write_files(tmp_path_factory.mktemp("more"), more))
        files |= more
    return path, files


def read_everything(archive, files):
    reader = archive._caches().reader
    virtual_files = VirtualFiles(archive._store.catalog, reader)
    for name, content in files.items():
        genome = archive[name]
        assert genome.open().read() == content
        for record in list(genome.records)[:1]:
            genome.fetch(record, 0, 10)
        if index := virtual_files.find(name.encode() + b".fai"):
            assert virtual_files.read(index, 0, 10)
    return virtual_files


def memory_kept(path, files, cache_size):
    """The bytes of Python objects and arrays that reading leaves, and of the ring buffers."""
    gc.collect()
    tracemalloc.start()
    try:
        with hrlzfs.open(path, cache_size=cache_size) as archive:
            still_in_use = read_everything(archive, files)
            gc.collect()
            on_heap, _ = tracemalloc.get_traced_memory()
            del still_in_use
            # The ring buffers are memory maps, which tracemalloc doesn't see.
            rings = archive._caches().reader.resolver_cache.rings
            mapped = sum(
                ring.words.nbytes + ring.addresses.nbytes for ring in (rings.blocks, rings.tiles)
            )
            return on_heap + mapped
    finally:
        tracemalloc.stop()


def test_what_is_kept_after_reading_many_files_fits_in_the_cache_size(mixed_archive):
    path, files = mixed_archive
    # This loads the modules and kernels, so that they aren't counted.
    read_everything(hrlzfs.open(path), dict(list(files.items())[:30]))
    assert memory_kept(path, files, 256 * MIB) > 30 * MIB
    assert 6 * MIB < memory_kept(path, files, 16 * MIB) <= 16 * MIB
    # With no cache at all, only what the last read of each kind needed is left.
    assert memory_kept(path, files, 0) < 8 * MIB
