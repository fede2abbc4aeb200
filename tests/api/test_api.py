"""The Python API."""

import gc
import io
import multiprocessing
import operator
import os
import pickle
import random
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from Bio import SeqIO

import hrlzfs
from tests.support.genomes import related_genomes, write_files

GENOMES = related_genomes(count=4, length=150_000)
ODD_NAME = os.fsdecode(b"sub/\xe9.fa")
FILES = GENOMES | {ODD_NAME: b">a\n> a x\r\nACgt\r\nN\r\n>caf\xe9\nMK*\n>a\nTT\n>e\n"}
SEQUENCES = {
    name: {
        record.id: str(record.seq) for record in SeqIO.parse(io.StringIO(text.decode()), "fasta")
    }
    for name, text in GENOMES.items()
}


@pytest.fixture(scope="module")
def path(make_archive):
    return make_archive(FILES)


@pytest.fixture
def archive(path):
    with hrlzfs.open(path) as archive:
        yield archive


def fetches_are_right(archive, seed):
    rng = random.Random(seed)
    for _ in range(100):
        name = rng.choice(list(SEQUENCES))
        record, bases = rng.choice(list(SEQUENCES[name].items()))
        start = rng.randrange(len(bases))
        end = start + rng.randrange(5000)
        if archive[name].fetch(record, start, end) != bases[start:end]:
            return False
    return True


def test_an_archive_is_a_mapping(archive):
    assert list(archive) == list(FILES) and len(archive) == len(FILES)
    assert [(g.name, g.size) for g in archive.values()] == [(n, len(t)) for n, t in FILES.items()]
    assert ("g0.fa", archive["g0.fa"]) in archive.items()
    assert not any(key in archive for key in ("g9.fa", "sub", "", "\ud800", 0, None))
    with pytest.raises(KeyError, match=r"test\.hrlz: no file named 'g9\.fa'"):
        archive["g9.fa"]


def test_records_and_fetch(archive):
    genome = archive[ODD_NAME]
    assert list(genome.records.items()) == [("a", 5), (os.fsdecode(b"caf\xe9"), 3), ("e", 0)]
    assert [genome.fetch(record) for record in genome.records] == ["ACgtN", "MK*", ""]
    ranges = [(1, 3), (3, None), (None, 2), (2, 2), (4, 99), (99, None)]
    assert [genome.fetch("a", *bounds) for bounds in ranges] == ["Cg", "tN", "AC", "", "N", ""]


def test_bad_requests(archive):
    genome = archive["g0.fa"]
    with pytest.raises(hrlzfs.UnknownNameError, match=r"g0\.fa: no record named 'chr9'"):
        genome.fetch("chr9")
    for bounds in (-1, 5), (5, 4):
        with pytest.raises(ValueError, match="not a range"):
            genome.fetch("contig_1", *bounds)
    with pytest.raises(ValueError, match="mode"):
        genome.open("wb")


def test_open_behaves_as_a_binary_file(archive):
    def use(file):
        with file:
            return [
                *(file.read(0), file.readline(), file.read(70_000), file.tell()),
                *(file.seek(-10, io.SEEK_END), file.read(99), file.read(), file.seek(10**9)),
                *(file.read(), file.seek(5), file.seek(9, io.SEEK_CUR), file.read()),
                *(file.seek(0), list(file), file.seekable()),
            ]

    assert use(archive["g1.fa"].open()) == use(io.BytesIO(FILES["g1.fa"]))


@pytest.mark.parametrize("mode", [(), ("rt",)])
def test_biopython_parses_an_open_genome(archive, mode):
    records = SeqIO.parse(archive["g2.fa"].open(*mode), "fasta")
    assert {record.id: str(record.seq) for record in records} == SEQUENCES["g2.fa"]


def test_a_closed_archive_refuses_reads_and_leaves_another_open(path, archive):
    with hrlzfs.open(path) as second:
        genome = second["g0.fa"]
        file = genome.open()
    for use in file.read, lambda: genome.fetch("contig_1"), lambda: second["g0.fa"]:
        with pytest.raises(ValueError, match="closed"):
            use()
    assert fetches_are_right(archive, 0)


def test_a_forgotten_archive_releases_its_file(path):
    gc.collect()
    before = len(os.listdir("/proc/self/fd"))
    for _ in range(5):
        assert hrlzfs.open(path)["g0.fa"].fetch("contig_1", 0, 9)
    assert len(os.listdir("/proc/self/fd")) <= before


def test_threads_share_an_archive(path):
    with hrlzfs.open(path, cache_size=1 << 16) as archive, ThreadPoolExecutor(6) as pool:
        assert all(pool.map(fetches_are_right, [archive] * 6, range(6)))


def test_genomes_go_to_worker_processes(path, tmp_path, monkeypatch):
    monkeypatch.chdir(path.parent)
    with hrlzfs.open(path.name) as archive:
        monkeypatch.chdir(tmp_path)
        assert list(pickle.loads(pickle.dumps(archive))) == list(FILES)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            fetch = operator.methodcaller("fetch", "contig_2")
            fetched = list(pool.map(fetch, [archive[name] for name in GENOMES]))
    assert fetched == [records["contig_2"] for records in SEQUENCES.values()]


def test_a_fork_while_another_thread_reads(archive):
    done = threading.Event()

    def keep_reading():
        while not done.is_set():
            archive["g3.fa"].fetch("contig_1")

    assert fetches_are_right(archive, 0)
    fork = multiprocessing.get_context("fork")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(keep_reading)
        try:
            for _ in range(5):
                child = fork.Process(target=lambda: sys.exit(not fetches_are_right(archive, 1)))
                child.start()
                child.join(60)
                child.kill()
                assert child.exitcode == 0
        finally:
            done.set()


def test_build_and_add_are_silent_unless_asked(tmp_path, capfd):
    inputs, path = write_files(tmp_path / "in", GENOMES), tmp_path / "a.hrlz"
    built = hrlzfs.build(path, inputs / "g0.fa", threads=1)
    assert (built.files, built.input_bytes) == (1, len(GENOMES["g0.fa"]))
    assert built.archive_bytes == path.stat().st_size
    assert hrlzfs.add(str(path), [str(inputs)]).unchanged == 1
    with hrlzfs.open(path) as archive:
        assert {name: genome.open().read() for name, genome in archive.items()} == GENOMES
    with pytest.raises(hrlzfs.HrlzfsError, match=r"a\.hrlz"):
        hrlzfs.build(path, inputs)
    assert capfd.readouterr() == ("", "")
    hrlzfs.build(path, inputs.glob("*.fa"), force=True, verbose=True)
    printed = capfd.readouterr()
    assert printed.err and not printed.out


def test_opening_something_else(tmp_path):
    (tmp_path / "plain.fa").write_bytes(FILES["g0.fa"])
    for name in "plain.fa", "missing.hrlz":
        with pytest.raises(hrlzfs.ArchiveError, match=name):
            hrlzfs.open(tmp_path / name)


def test_importing_is_light_and_every_public_name_resolves():
    code = "import hrlzfs, sys; print('numpy' in sys.modules); from hrlzfs import *"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"False\n"
