"""`hrlzfs get` and samtools' region syntax."""

import random
import subprocess

import pytest

from hrlzfs._fasta.regions import Region, parse_region
from tests.support import samtools_oracle
from tests.support.genomes import ALPHABETS, fasta, random_bases

RNG = random.Random(1)
LONG = random_bases(RNG, 2_300_000)
SHORT = random_bases(RNG, 300, ALPHABETS[2])
TEXT = fasta(
    [(b"chr1 long", LONG), (b"HLA-A*01:01:01:01", SHORT), (b"b", SHORT), (b"b:1-9", SHORT)]
)
UNEVEN = b"; note\n>a\nACG\nTACGT\n\nAC\n>empty\n"


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive({"genome.fa": TEXT, "uneven.fa": UNEVEN})


@pytest.mark.parametrize("flags", [[], ["-i"], ["-i", "-n", "77"], ["--length", "1500000"]])
def test_output_equals_samtools(cli, archive, flags):
    regions = [
        *("chr1", "chr1:1-60", "chr1:1,000-2,000", "chr1:2299990", "chr1:2299990-", "chr1:-70"),
        *("chr1:2299990-9999999", "chr1:3000000-3000001", "chr1:1k-1.5K", "chr1:1e3-1.1e3"),
        *("chr1:2.2999M-1G", "chr1:+5-6", "b:", "b:0", "b:290-0", "b:7-7"),
        *("HLA-A*01:01:01:01", "HLA-A*01:01:01:01:5-20", "{b}:1-9", "{b:1-9}", "{b:1-9}:2-3"),
    ]
    printed = cli("get", archive, "genome.fa", *regions, *flags).stdout
    assert printed == samtools_oracle.faidx(TEXT, *regions, *flags)


def test_a_region_file_comes_before_the_arguments(cli, archive, tmp_path):
    (tmp_path / "regions").write_bytes(b"chr1:5-9\r\n\nb:3-4\n")
    printed = cli("get", archive, "genome.fa", "b:1-2", "-r", tmp_path / "regions").stdout
    assert printed == samtools_oracle.faidx(TEXT, "chr1:5-9", "b:3-4", "b:1-2")


def test_regions_from_standard_input_on_one_line(cli, archive):
    printed = cli("get", archive, "genome.fa", "-r", "-", "-n", "0", input=b"chr1\n").stdout
    assert printed == b">chr1\n" + LONG + b"\n"


def test_a_file_that_samtools_cannot_index(cli, archive):
    assert samtools_oracle.fai(UNEVEN) is None
    printed = cli("get", archive, "uneven.fa", "a:3-9", "empty").stdout
    assert printed == b">a:3-9\nGTACGTA\n>empty\n"


def test_a_range_past_the_end_is_reported(cli, archive):
    result = cli("get", archive, "uneven.fa", "a:9-20", "a:2")
    assert result.stdout == b">a:9-20\nAC\n>a:2\nCGTACGTAC\n"
    (warning,) = result.stderr.splitlines()
    assert b"a:9-20" in warning


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["genome.fa", "chr2:1-5"], ["genome.fa", "no record", "chr2"]),
        (["genome.fa", "b:1-9"], ["ambiguous", "{b:1-9}", "{b}:1-9"]),
        (["genome.fa", "b:9-3"], ["b:9-3", "ends before"]),
        (["genome.fa", "b:0-3"], ["b:0-3", "from 1"]),
        (["genome.fa", "b:one"], ["b:one", "not a region"]),
        (["genome.fa", "-r", "/no/such/file"], ["/no/such/file"]),
        (["genome.fa"], ["region"]),
        (["gnome.fa", "b"], ["gnome.fa", "genome.fa"]),
    ],
)
def test_mistakes_get_one_line(refused, archive, arguments, words):
    message = refused("get", archive, *arguments)
    assert all(word in message for word in words), message


def test_a_closed_pipe_ends_quietly(program, archive):
    command = ["sh", "-c", '"$0" get "$1" genome.fa chr1 | head -n 1', program, archive]
    result = subprocess.run(command, capture_output=True)
    assert (result.stdout, result.stderr) == (b">chr1\n", b"")


@pytest.mark.parametrize("edge", [2**31, 2**32])
def test_large_positions_parse_exactly(edge):
    region = parse_region(f"a:{edge:,}-{edge + 1}".encode(), {b"a"})
    assert region == Region(b"a", edge - 1, edge + 1)
