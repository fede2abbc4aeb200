"""A gzipped input still opens under its name, as BGZF with indexes that fit."""

import gzip
import os
import random
import subprocess

import pytest

import hrlzfs
from hrlzfs._read import bgzf
from tests.support.genomes import fasta, random_bases, read_files, write_files
from tests.support.packing import bgzip, shell

TEXT = fasta([(b"c%d" % k, random_bases(random.Random(k), 150_000)) for k in range(2)])
REGION = "c1:100001-100200"


def region_of(path):
    return subprocess.check_output(["samtools", "faidx", path, REGION])


@pytest.fixture(scope="module", params=[False, True], ids=["fasta", "all"])
def built(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("old") / "in"
    files = {
        "g.fna.gz": gzip.compress(TEXT),
        "i.fa.gz": bgzip(TEXT),
        "t.fa": TEXT,
        "t.fa.gz": bgzip(TEXT),
        "p.fa": TEXT,
    }
    shell("samtools faidx i.fa.gz", write_files(folder, files))
    hrlzfs.build(folder.parent / "a.hrlz", folder, all=request.param)
    return (
        folder.parent / "a.hrlz",
        region_of(folder / "i.fa.gz"),
        ["i.fa.gz.fai", "i.fa.gz.gzi"] * request.param,
    )


def test_original_names_open_but_are_not_listed(cli, built, mount):
    archive, region, indexes = built
    point = mount(archive)
    assert sorted(os.listdir(point)) == ["g.fna", "i.fa", *indexes, "p.fa", "t.fa"]
    for name in "g.fna.gz", "i.fa.gz", "t.fa.gz":
        assert subprocess.check_output(["zcat", point / name]) == TEXT
        subprocess.run(["bgzip", "-t", point / name], check=True)
        assert region_of(point / name) == cli("get", archive, name, REGION).stdout == region
        for path in name, f"{name}.gzi":
            assert cli("cat", archive, path).stdout == (point / path).read_bytes()
    assert not (point / "p.fa.gz").exists() and not (point / "g.fna.bgz").exists()


def test_original_names_are_listed_and_extracted(cli, built, mount, tmp_path):
    archive, region, indexes = built
    cli("extract", archive, "-o", tmp_path, "--original-names")
    for folder in tmp_path, mount(archive, "--original-names"):
        files = read_files(folder)
        assert sorted(files) == ["g.fna.gz", "i.fa.gz", *indexes, "p.fa", "t.fa", "t.fa.gz"]
        assert {gzip.decompress(files[name]) for name in files if name.endswith(".gz")} == {TEXT}
        assert region_of(folder / "i.fa.gz") == region
    assert (tmp_path / "g.fna.gz").stat().st_size < len(TEXT) / 2
    listed = os.listdir(mount(archive, "--original-names", "--list-indexes"))
    assert {"g.fna.gz.fai", "g.fna.gz.gzi", "g.dict"} <= set(listed) and len(set(listed)) == len(
        listed
    )


@pytest.mark.parametrize("size", [0, 1, 0xFF00, 0xFF01, 3 * 0xFF00])
def test_any_range_of_the_blocks_is_a_part_of_the_whole(tmp_path, size):
    text, rng = TEXT[:size], random.Random(size)

    def read(offset, count):
        return bgzf.read_stored(lambda at, most: text[at : at + most], size, offset, count)

    whole = read(0, 10**6)
    assert gzip.decompress(whole) == text and len(whole) == bgzf.stored_size(size)
    for offset in [
        len(whole) - 28,
        len(whole) - 1,
        len(whole),
        *(rng.randrange(len(whole)) for _ in range(20)),
    ]:
        count = rng.choice([1, 30, 70_000])
        assert read(offset, count) == whole[offset : offset + count]
    if size:
        shell("bgzip -r g.gz", write_files(tmp_path, {"g.gz": whole}))
        assert (tmp_path / "g.gz.gzi").read_bytes() == bgzf.stored_index(size)
