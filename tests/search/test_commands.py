"""`find` and `reference` as commands, beside the tools that users would check them with."""

import gzip
import random
import re
import subprocess

import pytest

import hrlzfs
from tests.support.genomes import (
    fasta,
    mutate,
    random_bases,
    related_sequences,
    reverse_complement,
)
from tests.support.searching import as_texts, drifting_records, sampled_queries

GENE, OTHER = (random_bases(random.Random(seed), 400) for seed in (1, 2))


def rows(result):
    return [line.split("\t") for line in result.stdout.decode().splitlines()]


def run(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, check=True, **options)


@pytest.fixture(scope="module")
def small(make_archive):
    flank = random_bases(random.Random(3), 100)
    variant = GENE[:200] + reverse_complement(GENE[200:201]) + GENE[201:]
    archive = make_archive(
        {
            "a.fa": fasta([(b"c1 first", flank + GENE.lower()), (b"c2", GENE + OTHER)]),
            "sub/b\tc d.fa": fasta([(b"r", flank + reverse_complement(variant))]),
            "none.fa": fasta([(b"n", flank)]),
            "p.faa": fasta([(b"p", b"MKVLEQFPIW" * 30)]),
        }
    )
    queries = fasta([(b"gene note", GENE), (b"absent", flank[::-1]), (b"other", OTHER)])
    (archive.parent / "q.fa").write_bytes(queries)
    return archive, archive.parent / "q.fa"


def test_tsv_has_a_header_and_names_that_keep_to_their_columns(cli, small):
    result = cli("find", small[0], "-", input=gzip.compress(small[1].read_bytes()))
    assert rows(result) == [
        ["query", "file", "record", "start", "end", "strand", "identity", "coverage"],
        ["gene", "a.fa", "c1", "101", "500", "+", "100.00", "100.00"],
        ["gene", "a.fa", "c2", "1", "400", "+", "100.00", "100.00"],
        ["other", "a.fa", "c2", "401", "800", "+", "100.00", "100.00"],
        ["gene", "sub/b\\tc d.fa", "r", "101", "500", "-", "99.75", "100.00"],
    ]
    assert result.stderr == b""
    hits = hrlzfs.open(small[0]).find(small[1])
    assert [hit[2:6] for hit in hits] == [
        (row[2], int(row[3]), int(row[4]), row[5]) for row in rows(result)[1:]
    ]


def test_the_matrix_counts_the_queries_found_in_every_file_of_nucleotides(cli, small):
    assert rows(cli("find", *small, "--format", "matrix")) == [
        ["file", "gene", "other"],
        ["a.fa", "2", "1"],
        ["none.fa", "0", "0"],
        ["sub/b\\tc d.fa", "1", "0"],
    ]


def test_fasta_is_what_bedtools_takes_from_the_bed(cli, small, tmp_path):
    original = tmp_path / "b.fa"
    original.write_bytes((small[0].parent / "inputs/sub/b\tc d.fa").read_bytes())
    bed = cli("find", *small, "sub", "--format", "bed").stdout
    assert bed == b"r\t100\t500\tgene\t997\t-\tsub/b\\tc d.fa\n"
    cut = run("bedtools", "getfasta", "-s", "-fi", original, "-bed", "-", input=bed).stdout
    header, letters = cli("find", *small, "sub", "--format", "fasta").stdout.splitlines()
    assert header == b">sub/b%09c%20d.fa#r:101-500/rc gene"
    assert letters == cut.splitlines()[1] and letters[:200] == GENE[:200]


def test_each_bad_query_gets_a_line_and_the_others_are_searched_for(cli, small):
    bad = {
        b"prot": (b"MKVLEQFPIW" * 9, "looks like protein"),
        b"tiny": (b"ACGTACGTACGTACG", "is too short"),
        b"none": (b"", "is empty"),
        b"odd": (GENE + b"!", "has '!'"),
        b"vague": (b"ACGTN" * 30, "has too few"),
    }
    text = fasta([*((name, own[0]) for name, own in bad.items()), (b"", OTHER[:99] + b"--")])
    result = cli("find", small[0], "-", input=text, check=False)
    assert result.returncode == 1 and [row[:3] for row in rows(result)[1:]] == [["6", "a.fa", "c2"]]
    for line, (name, (_, cause)) in zip(result.stderr.splitlines(), bad.items(), strict=True):
        assert line.decode().startswith(f"hrlzfs: standard input: query {name.decode()} {cause}")


@pytest.mark.parametrize(
    ("text", "arguments", "cause"),
    [
        (b"", [], "standard input is empty"),
        (b"@read\n" + GENE + b"\n+\n", [], "standard input is not FASTA"),
        (b">q\n" + GENE + b"N\n", ["--exact"], "query q has an N"),
        (b">q\n" + GENE, ["b.fa"], "no file named b.fa"),
    ],
)
def test_a_search_that_cannot_start_is_refused(refused, small, text, arguments, cause):
    assert cause in refused("find", small[0], "-", *arguments, input=text)


def test_exact_equals_seqkit_locate(cli, make_archive):
    files = drifting_records(11, 6, 8000)
    del files["rna.fa"], files["protein.faa"]
    files = {name: [(f"{name}/{i}", s) for i, s in own] for name, own in files.items()}
    archive = make_archive(as_texts(files))
    queries = sampled_queries(random.Random(0), files, 40, [16, 30, 200])
    queries |= {"palindrome": "ACGT" * 4, "polyA": "a" * 20}
    path = archive.parent / "q.fa"
    path.write_bytes(fasta([(name.encode(), own.encode()) for name, own in queries.items()]))
    located = run("seqkit", "locate", "-i", "-f", path, *(archive.parent / "inputs").iterdir())
    expected = [[row[1], row[0], row[4], row[5], row[3]] for row in rows(located)[1:]]
    found = [[row[0], *row[2:6]] for row in rows(cli("find", archive, path, "--exact"))[1:]]
    assert sorted(found) == sorted(expected) and len(found) > 100


def pangenome():
    """Twenty genomes, in which ten genes of 2 kb come and go, and the bases that they all have."""
    rng = random.Random(8)
    genes = [random_bases(rng, 2000) for _ in range(10)]
    files = {"p.faa": fasta([(b"p", random_bases(rng, 900, b"MKVLEQFPIW"))])}
    for number, bases in enumerate(related_sequences(20, 40_000, rate=0.003)):
        for index in sorted(rng.sample(range(10), 4), reverse=True):
            bases = bases[: 3000 * index] + mutate(rng, genes[index]) + bases[3000 * index :]
        gap = rng.randrange(40_000)
        bases = bases[:gap] + b"N" * 800 + bases[gap + 800 :]
        parts = bases[:20_000], reverse_complement(bases[20_000:])
        files[f"g{number}.fa"] = fasta(zip([b"c1", b"c2"], parts, strict=True))
    return files, 60_000


@pytest.mark.parametrize("removed", [0, 12])
def test_reads_map_to_a_reference_of_about_the_distinct_bases(cli, make_archive, tmp_path, removed):
    files, distinct = pangenome()
    archive = make_archive(files)
    if removed:
        first = re.findall(rb">(g\d+.fa)", cli("reference", archive).stdout)
        hrlzfs.rm(archive, {*map(bytes.decode, first[:99]), "g0.fa"} - {"g19.fa"})
    text = cli("reference", archive).stdout
    (tmp_path / "ref.fa").write_bytes(text)
    rng, reads, size = random.Random(0), [], 0
    with hrlzfs.open(archive) as opened:
        for piece in text.decode().split(">")[1:]:
            header, *lines = piece.splitlines()
            file, record, start, end = re.fullmatch(r"(.*)#(.*):(\d+)-(\d+)", header).groups()
            assert "".join(lines) == opened[file].fetch(record, int(start) - 1, int(end))
            assert file != "p.faa"
            size += len("".join(lines))
        for name in opened.glob("g*") * 200:
            start = rng.randrange(19_800)
            read = opened[name].fetch(rng.choice(["c1", "c2"]), start, start + 150).encode()
            reads += [(b"r%d" % len(reads), read)] * (b"N" not in read)
    mapped = run("minimap2", "-xsr", tmp_path / "ref.fa", "-", input=fasta(reads))
    assert len({row[0] for row in rows(mapped)}) >= 0.998 * len(reads) > 500
    assert distinct * 0.9 < size < distinct * 1.2
