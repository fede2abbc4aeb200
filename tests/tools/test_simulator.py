import gzip
import itertools
import re

import pytest
from Bio import SeqIO

import hrlzfs
from tests.support.tool_runner import run_tool
from tools.simulator import ancestor
from tools.simulator.collection import simulate
from tools.simulator.kinds import KINDS

COMPLEMENT = bytes.maketrans(b"ACGT", b"TGCA")


def records(path):
    chunks = [chunk.splitlines() for chunk in path.read_bytes().split(b">")[1:]]
    return {lines[0]: lines[1:] for lines in chunks}


def kmers(path, k=24):
    text = b"N".join(b"".join(lines) for lines in records(path).values()).upper()
    text += b"N" + text.translate(COMPLEMENT)[::-1]
    return {text[i : i + k] for i in range(len(text) - k) if b"N" not in text[i : i + k]}


def shared(first, second):
    return len(first & second) / len(first)


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_fixes_the_collection(tmp_path, kind):
    def contents(name, seed):
        return [path.read_bytes() for path in simulate(tmp_path / name, 4, 50_000, seed, kind)]

    assert contents("first", 1) == contents("again", 1) != contents("other", 2)


@pytest.mark.parametrize("kind", ["eukaryote", "human"])
def test_chromosomes_run_on_across_windows(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(ancestor, "WINDOW_LENGTH", 7001)
    for path in simulate(tmp_path, 3, 90_000, kind_name=kind, chromosomes=2):
        chromosomes = records(path).values()
        assert len(chromosomes) == 2
        for lines in chromosomes:
            assert re.fullmatch(b"[ACGTNacgtn]+", b"".join(lines))
            assert sum(map(len, lines)) == pytest.approx(45_000, rel=0.01)
            assert {len(line) for line in lines[:-1]} == ({60} if kind == "eukaryote" else set())


def test_draft_headers_give_each_contigs_length(tmp_path):
    contigs = records(simulate(tmp_path, 2, 400_000, kind_name="clonal")[0])
    assert len(contigs) > 10
    for header, lines in contigs.items():
        assert int(header.split(b"_")[3]) == sum(map(len, lines))


@pytest.mark.parametrize(
    ("kind", "least", "most"),
    [("clonal", 0.95, 0.9999), ("bacteria", 0.4, 0.98), ("novel", 0, 0.3)],
)
def test_relatives_share_what_their_kind_says(tmp_path, kind, least, most):
    first, second = map(kmers, simulate(tmp_path, 2, 100_000, kind_name=kind))
    assert least <= shared(first, second) <= most


def test_a_mixture_holds_relatives_and_strangers(tmp_path):
    genomes = map(kmers, simulate(tmp_path, 4, 50_000, kind_name="mixture"))
    related = [shared(*pair) > 0.4 for pair in itertools.combinations(genomes, 2)]
    assert sum(related) == 2


def test_divergence_does_not_grow_with_the_collection(tmp_path):
    origin = simulate(tmp_path / "origin", 1, 30_000, kind_name="novel")[0]
    original = kmers(origin)

    def divergence(genomes):
        paths = [
            simulate(tmp_path / f"{genomes}-{seed}", genomes, None, seed, "virus", origin)[0]
            for seed in range(6)
        ]
        return sum(1 - shared(kmers(path), original) for path in paths)

    assert divergence(64) == pytest.approx(divergence(4), rel=0.35)


@pytest.mark.filterwarnings("ignore:.*LOCUS line")
def test_annotation_agrees_with_its_genome_and_costs_little(tmp_path):
    genomes = simulate(tmp_path / "lab", 3, 300_000, kind_name="annotated")
    records = list(SeqIO.parse(genomes[0].with_suffix(".gbk"), "genbank"))
    contigs, genes, proteins = (
        [record.seq for record in SeqIO.parse(genomes[0].with_suffix(suffix), "fasta")]
        for suffix in (".fna", ".ffn", ".faa")
    )
    assert [record.seq for record in records] == contigs
    assert [gene.extract(record.seq) for record in records for gene in record.features] == genes
    assert [gene.translate(cds=True) for gene in genes if "N" not in gene] == [
        protein for protein, gene in zip(proteins, genes, strict=True) if "N" not in gene
    ]
    assert sum(map(len, genes)) > 0.7 * 300_000
    sizes = []
    for name, inputs in ("all", tmp_path / "lab"), ("genomes", genomes):
        hrlzfs.build(tmp_path / name, inputs, all=True)
        sizes.append((tmp_path / name).stat().st_size)
    assert sizes[0] < 1.5 * sizes[1]


def test_the_command_evolves_a_given_genome_and_overwrites_nothing(tmp_path):
    origin = simulate(tmp_path / "origin", 1, 20_000, kind_name="virus")[0]
    packed = tmp_path / "origin.fa.gz"
    packed.write_bytes(gzip.compress(origin.read_bytes()))
    arguments = ["-o", tmp_path / "out", "--genomes", 3, "--kind", "virus", "--from", packed]
    assert run_tool("simulator", *arguments).returncode == 0
    genomes = list((tmp_path / "out").iterdir())
    assert len(genomes) == 3
    assert all(0.8 < shared(kmers(path), kmers(origin)) < 1 for path in genomes)
    again = run_tool("simulator", *arguments)
    assert (again.returncode, again.stderr) == (1, f"simulate: {tmp_path / 'out'}: is not empty\n")
