import io
import json
import os
import sys

import networkx as nx
import pytest
from Bio import Phylo

import hrlzfs
from hrlzfs._compare import experiment, plots, report
from hrlzfs._kernels.threads import Threads
from hrlzfs._paper.strings import concatenate_strings
from hrlzfs._progress import Progress
from tests.support.genomes import (
    awkward_files,
    fasta,
    read_files,
    related_genomes,
    related_sequences,
    write_files,
)
from tests.support.graphs import weight_by_networkx
from tests.support.naive_parses import arrays, naive_greedy, naive_lz77, naive_phrases

ODD_NAME = "it's (a), b:c; \x1b[31m\n$\\x$ 株 caf\udce9.fa"
SHOWN_NAME = r"it's (a), b:c; \x1b[31m\n$\x$ 株 caf\xe9.fa"


@pytest.fixture(scope="module")
def collection(tmp_path_factory):
    """A folder, and the strings in it. Case counts; headers and line breaks don't."""
    strings = related_sequences(7, 900, rate=0.01)
    strings[3] = strings[3][:800] + b"NNN" + strings[3][800:].lower()
    files = {
        f"g{n}.fa": fasta([(b"a", s[:333]), (b"b", s[333:])], 50 + n, [b"\n", b"\r\n"][n % 2])
        for n, s in enumerate(strings)
    }
    return write_files(tmp_path_factory.mktemp("collection"), files), strings


@pytest.fixture(scope="module")
def results(cli, collection):
    return json.loads(cli("compare", collection[0], "--json").stdout)


def test_compare_gives_the_naive_counts(collection, results):
    strings = collection[1]
    costs = naive_phrases(strings, nx.complete_graph(7, nx.DiGraph).edges)
    stars = [sum(costs[i, j] for j in range(7) if j != i) for i in range(7)]
    assert list(results) == ["lz77", "rlz", "optimal", "lsh", "sketch"]
    assert results["lz77"]["phrases"] == naive_lz77(b"".join(strings))
    assert results["rlz"] | {"seconds": 0} == {
        "phrases": min(stars),
        "mean_phrases": sum(stars) / 7,
        "worst_phrases": max(stars),
        "references": 7,
        "root": f"g{stars.index(min(stars))}.fa",
        "mean_depth": 6 / 7,
        "max_depth": 1,
        "seconds": 0,
    }
    least = weight_by_networkx(costs)
    assert results["optimal"]["phrases"] == least < min(stars)
    assert least <= results["lsh"]["phrases"] < max(stars)
    assert least <= results["sketch"]["phrases"] < max(stars)


def test_the_table_has_the_chosen_methods_and_the_figures_of_the_json(cli, collection, results):
    lines = cli("compare", collection[0], "--methods", "lsh,lz77").stdout.decode().splitlines()
    lsh = results["lsh"]
    assert [line.split()[:-1] for line in lines[1:]] == [
        ["LZ77", f"{results['lz77']['phrases']:,}", "-", "-"],
        ["LSH", "tree", f"{lsh['phrases']:,}", f"{lsh['mean_depth']:.1f}", str(lsh["max_depth"])],
    ]


def test_artificial_is_rlz_against_the_reference(cli, make_archive):
    strings = related_sequences(5, 1500, rate=0.01)
    strings[4] += related_sequences(1, 900, seed=2)[0]
    archive = make_archive({f"g{n}.fa": fasta([(b"r", s)]) for n, s in enumerate(strings)})
    lines = cli("reference", archive).stdout.splitlines()
    reference = b"".join(line for line in lines if not line.startswith(b">"))
    shown = cli("compare", archive, "--methods", "artificial").stdout.decode().splitlines()
    phrases = sum(len(naive_greedy(reference, string)) for string in strings)
    assert shown[1].split()[:3] == ["RLZ,", "artificial", f"{phrases:,}"]
    assert f"has {len(reference):,} bases" in shown[-1] and 2400 <= len(reference) < 2700


def test_rlz_tries_a_seeded_sample_of_fifty_references():
    strings = concatenate_strings(arrays(related_sequences(70, 200, rate=0.02)))
    first, second = (
        experiment.compare(strings, ["rlz"], Threads(n), Progress())["rlz"] for n in (1, 2)
    )
    assert first["references"] == 50
    assert first | {"seconds": 0} == second | {"seconds": 0}


def test_curves_follow_the_first_half_and_quarter():
    strings = related_sequences(9, 300, rate=0.02)
    series = experiment.compare_prefixes(
        concatenate_strings(arrays(strings)), ["lz77", "rlz"], Threads(1), Progress()
    )
    curves = report.curves(series)
    assert curves["LZ77"] == {n: naive_lz77(b"".join(strings[:n])) for n in (2, 4)}
    pair = [len(naive_greedy(*strings[:2])), len(naive_greedy(*strings[1::-1]))]
    assert (curves["RLZ, best"][2], curves["RLZ, worst"][2]) == (min(pair), max(pair))


@pytest.mark.parametrize("strings", [[b"ACGT"], [b""], [b""] * 6, [b"ACGT"] * 6])
def test_compare_copes_with_collections_that_hold_next_to_nothing(strings):
    methods = ["rlz", "optimal", "lsh", "sketch"]
    results = experiment.compare(
        concatenate_strings(arrays(strings)), methods, Threads(2), Progress()
    )
    expected = len(strings) - 1 if strings[0] else 0
    assert [result["phrases"] for result in results.values()] == [expected] * 4


def test_compare_plots_and_quotes_an_odd_name(cli, tmp_path):
    folder = write_files(tmp_path / "in", {ODD_NAME: b">a\nACGT\n", "z.fa": b">a\nACG\n"})
    output = cli("compare", folder, "--json", "--plot", tmp_path / "p.svg").stdout
    assert output.isascii() and b"\x1b" not in output
    assert json.loads(output)["optimal"]["root"] == ODD_NAME
    picture = (tmp_path / "p.svg").read_text()
    assert all(title in picture for title in ("LZ77", "RLZ, worst", "sketch tree", "genomes"))
    assert sorted(os.listdir(tmp_path)) == ["in", "p.svg"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["g.fa", "--methods", "lsh,best"], "'best' is not one of"),
        (["g.fa", "--plot", "g.fa"], "g.fa: a plot's name must end in"),
        (["g.fa", "--plot", "none/p.png"], "none/p.png: can't write the plot"),
        (["none.fa"], "none.fa"),
        (["notes"], "notes: no FASTA files"),
    ],
)
def test_compare_refuses(refused, tmp_path, arguments, cause):
    files = {"g.fa": b">a\nACGT\n", "notes/README": b"Nothing here.\n"}
    assert cause in refused("compare", *arguments, cwd=write_files(tmp_path, files))
    assert read_files(tmp_path) == files


def test_a_plot_without_matplotlib_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(hrlzfs.InputError, match="pip install matplotlib"):
        plots.check_plot_path(str(tmp_path / "p.png"))


def parents_in(newick):
    clades = Phylo.read(io.StringIO(newick.decode()), "newick").find_clades()
    return {child.name: clade.name for clade in clades for child in clade}


def test_tree_prints_and_draws_the_phylogeny_that_was_given(cli, make_archive, tmp_path):
    files = related_genomes(4, 5000)
    (tmp_path / "t.nwk").write_text("(g0:1,(g1:2,(g2:3,g3:9):4):5);")
    archive = make_archive(files, tree=str(tmp_path / "t.nwk"))
    result = cli("tree", archive, "--plot", tmp_path / "t.svg")
    assert result.stdout == b"(((g3.fa)g2.fa)g1.fa)g0.fa;\n"
    assert all(name in (tmp_path / "t.svg").read_text() for name in files)


def test_tree_quotes_and_draws_an_odd_name(cli, make_archive, tmp_path):
    files = dict(zip(["a.fa", ODD_NAME], related_genomes(2, 5000).values(), strict=True))
    result = cli("tree", make_archive(files, reference="a.fa"), "--plot", tmp_path / "t.png")
    assert parents_in(result.stdout) == {SHOWN_NAME: "a.fa"}
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
    assert b"Warning" not in result.stderr


@pytest.mark.parametrize("parser", ["seeded", "greedy"])
@pytest.mark.parametrize("tree", ["sketch", "optimal", "lsh", "star", "phylogeny"])
@pytest.mark.parametrize("reference", [None, "g4.fa"])
def test_every_tree_with_each_parser_is_byte_exact(make_archive, tmp_path, tree, parser, reference):
    files = related_genomes(6, 70_000) | awkward_files()
    if tree == "phylogeny":
        tree = str(write_files(tmp_path, {"t.nwk": b"((g0,g1),(g2,(extra,g3)),empty);"}) / "t.nwk")
    path = make_archive(files, tree=tree, parser=parser, reference=reference)
    with hrlzfs.open(path) as archive:
        assert {name: archive[name].open().read() for name in archive} == files
