import io
import itertools
import random

import networkx as nx
import numpy as np
import pytest
from Bio import Phylo

from hrlzfs._errors import InputError
from hrlzfs._tree.newick import format_newick
from hrlzfs._tree.phylogeny import NOT_IN_PHYLOGENY, phylogeny_tree
from tests.support.graphs import tree_edges


@pytest.fixture
def parents_from(tmp_path):
    def run(text, names, root=None):
        (tmp_path / "t.nwk").write_bytes(text)
        return phylogeny_tree(str(tmp_path / "t.nwk"), names, root).tolist()

    return run


@pytest.mark.parametrize("seed", range(20))
def test_the_tree_is_a_minimum_spanning_tree_of_the_leaves_present(parents_from, seed):
    rng = random.Random(seed)
    clades = [f"g{number}" for number in range(14)]
    while len(clades) > 1:
        rng.shuffle(clades)
        size = rng.randint(2, 3)
        clades[:size] = ["(" + ",".join(f"{c}:{rng.randrange(4)}" for c in clades[:size]) + ")"]
    phylogeny = Phylo.read(io.StringIO(clades[0]), "newick")
    graph = nx.Graph()
    for i, j in itertools.combinations(range(9), 2):
        graph.add_edge(i, j, weight=phylogeny.distance(f"g{i}", f"g{j}"))

    root = rng.choice([None, rng.randrange(9)])
    parents = parents_from(clades[0].encode(), [b"g%d.fa" % i for i in range(9)], root)
    weight = graph.edge_subgraph(tree_edges(parents)).size("weight")
    assert weight == nx.minimum_spanning_tree(graph).size("weight")
    assert root is None or parents[root] == -1


@pytest.mark.parametrize(
    ("label", "name"),
    [
        (b"a.1.fa", b"a.1.fa"),
        (b"a.1", b"a.1.fa"),
        (b"a.fa.gz", b"a.fa"),
        (b"007", b"007.fa"),
        (b"a", b"sub/a.fa"),
        (b"sub/a", b"sub/a.fa"),
        (b"E_coli", b"E coli.fa"),
        (b"'it''s (a), b:c;'", b"it's (a), b:c;.fa"),
        (b"caf\xe9", b"caf\xe9.fa"),
        (b"a[&note]:-1e-3", b"a.fa"),
    ],
)
def test_a_leaf_finds_its_file(parents_from, label, name):
    text = b"\xef\xbb\xbf[&R] (first:0,\r\n (extra, %s)95);\r\n" % label
    assert parents_from(text, [b"first.fa", name, b"other.fa"]) == [-1, 0, NOT_IN_PHYLOGENY]


def test_an_exact_name_wins_and_an_ambiguous_one_names_nothing(parents_from):
    names = [b"a.fa", b"a", b"x/b.fa", b"y/b.fa", b"c.fa"]
    assert parents_from(b"(c:0,a,b,a);", names) == [
        NOT_IN_PHYLOGENY,
        4,
        NOT_IN_PHYLOGENY,
        NOT_IN_PHYLOGENY,
        -1,
    ]


def test_a_root_that_the_phylogeny_lacks_goes_on_top(parents_from):
    assert parents_from(b"(a:1,b:2);", [b"a", b"b", b"c"], root=2) == [2, 0, -1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"", "not a Newick tree"),
        (b">a\nACGT\n", "not a Newick tree"),
        (b"((a,b);", "not a valid Newick tree"),
        (b"(a,b));", "not a valid Newick tree"),
        (b"(a,b);\n(b,a);\n", "holds 2 Newick trees"),
        (b"(x,y);", "no leaf has the name"),
    ],
)
def test_a_bad_phylogeny_is_refused_by_name(parents_from, text, cause):
    with pytest.raises(InputError, match=rf"t\.nwk: {cause}"):
        parents_from(text, [b"a", b"b"])


def test_a_missing_phylogeny_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match=r"none\.nwk: .*No such file"):
        phylogeny_tree(str(tmp_path / "none.nwk"), [b"a"], None)


@pytest.mark.parametrize(
    ("parents", "text"),
    [
        ([], ";"),
        ([-1], "a.fa;"),
        ([-1, 0, 1, 0], "(('it''s')'b_1','(c)')a.fa;"),
        ([-1, -1, 0], "(('it''s')a.fa,'b_1');"),
    ],
)
def test_format(parents, text):
    assert format_newick(np.array(parents), ["a.fa", "b_1", "it's", "(c)"]) == text


def test_a_very_deep_tree_comes_back_from_its_newick(parents_from):
    parents = np.arange(-1, 20_000)
    labels = [f"g {node}.fa" for node in range(len(parents))]
    text = format_newick(parents, labels).encode()
    assert parents_from(text, [label.encode() for label in labels]) == parents.tolist()
