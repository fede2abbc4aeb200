"""The paper's optimal and LSH trees, against naive versions."""

import random

import networkx as nx
import numpy as np
import pytest

from hrlzfs._errors import InputError
from hrlzfs._kernels.threads import Threads
from hrlzfs._paper import lsh_tree as lsh
from hrlzfs._paper.optimal_tree import optimal_tree
from hrlzfs._paper.strings import concatenate_strings
from hrlzfs._progress import Progress
from tests.support.genomes import random_bases, related_sequences
from tests.support.graphs import tree_edges, weight_by_networkx
from tests.support.naive_parses import arrays, as_array, naive_phrases


class Recorder(Progress):
    def __init__(self):
        self.events = []

    def advance(self, amount):
        self.events.append(amount)

    def note(self, message):
        self.events.append(message)


@pytest.mark.parametrize("root", [None, 4])
def test_optimal_tree_has_the_least_phrases(root):
    strings = [*related_sequences(7, 500, rate=0.02), b"", b"NNN"]
    costs = naive_phrases(strings, nx.complete_graph(len(strings), nx.DiGraph).edges)
    parents = optimal_tree(arrays(strings), root, 2, Progress())
    roots = range(len(strings)) if root is None else [root]
    least = min(
        weight_by_networkx({edge: cost for edge, cost in costs.items() if edge[1] != candidate})
        for candidate in roots
    )
    assert sum(costs[edge] for edge in tree_edges(parents)) == least
    assert parents.tolist().index(-1) in roots


def test_optimal_tree_estimates_its_time_before_most_of_the_work():
    progress = Recorder()
    optimal_tree(arrays(related_sequences(10, 300)), None, 1, progress)
    done, note, *rest = progress.events
    assert "90 pairs" in note and "will take about" in note
    assert (done, sum(rest)) == (9, 81)


def test_optimal_tree_refuses_a_graph_beyond_memory():
    with pytest.raises(InputError, match=r"1,000,000 genomes needs 64,000 GB"):
        optimal_tree([as_array(b"A")] * 1_000_000, None, 1, Progress())


def naive_fingerprint(string, functions):
    k, hashes = lsh.KMER_LENGTH, []
    for start in range(max(len(string) - k, 0) + 1):
        rolling = 0
        for symbol in string[start : start + k]:
            rolling = (rolling * lsh.ROLLING_RADIX + symbol) % 2**64
        hashes.append(rolling)
    return [min(((a | 1) * x + b) % 2**64 >> 1 for x in hashes) for a, b in functions.T.tolist()]


def test_fingerprints_equal_the_naive_ones():
    rng = random.Random(0)
    strings = [random_bases(rng, length) for length in (0, 1, 255, 256, 257, 700)]
    functions = np.random.default_rng(0).integers(-(2**63), 2**63, (2, 4))
    rows = lsh.fingerprints(
        concatenate_strings(arrays(strings)), np.arange(6)[::-1].copy(), functions, Threads(2)
    )
    assert rows.tolist() == [naive_fingerprint(string, functions) for string in strings[::-1]]


def naive_candidates(count, draw):
    """The paper's loop, word for word. `draw(active)` gives the next round's fingerprints."""
    graph, active, collisions = nx.empty_graph(count), list(range(count)), [0] * count
    limit = 2 * count**0.5
    while len(active) > limit:
        for _ in range(10):
            groups = {}
            for node, fingerprint in zip(active, draw(active).tolist(), strict=True):
                groups.setdefault(tuple(fingerprint), []).append(node)
            for group in groups.values():
                if len(group) <= limit:
                    graph.update(nx.complete_graph(group))
                    for node in group:
                        collisions[node] += len(group)
            if nx.is_connected(graph):
                return graph
        components = [
            sorted(component & set(active)) for component in nx.connected_components(graph)
        ]
        active = sorted(max(component, key=collisions.__getitem__) for component in components)
    graph.update(nx.complete_graph(active))
    return graph


@pytest.mark.parametrize("rate", [0.0003, 0.001, 0.002])
def test_candidate_edges_follow_the_papers_rounds(rate):
    strings = concatenate_strings(arrays(related_sequences(80, 4000, rate=rate)))
    rng = np.random.default_rng(0)

    def draw(active):
        return lsh.fingerprints(
            strings, np.array(active), rng.integers(-(2**63), 2**63, (2, 4)), Threads(1)
        )

    tails, heads = lsh.candidate_edges(strings, Threads(2), Progress())
    expected = naive_candidates(80, draw).to_directed().edges
    assert list(zip(tails, heads, strict=True)) == sorted(expected)


def hard_collections():
    rng = random.Random(1)
    one = random_bases(rng, 400)
    return {
        "identical": [one] * 300,
        "unrelated": [random_bases(rng, 400) for _ in range(300)],
        "short": [random_bases(rng, rng.randrange(6)) for _ in range(300)],
        "empty": [b""] * 300,
        "two_crowds": [one, one[::-1]] * 150,
        "one": [one],
        "five": [random_bases(rng, 400) for _ in range(5)],
    }


@pytest.mark.parametrize("kind", hard_collections())
def test_lsh_ends_with_a_sparse_connected_graph(kind):
    strings = arrays(hard_collections()[kind])
    tails, _ = lsh.candidate_edges(concatenate_strings(strings), Threads(2), Progress())
    assert len(tails) <= 2 * len(strings) ** 1.5
    assert len(tree_edges(lsh.lsh_tree(strings, None, 2, Progress()))) == len(strings) - 1


@pytest.mark.parametrize("root", [None, 17])
def test_lsh_tree_counts_its_phrases_and_ignores_the_thread_count(root):
    strings = related_sequences(30, 1000, rate=0.001)
    parents, phrases = lsh.lsh_tree_with_phrases(
        concatenate_strings(arrays(strings)), root, Threads(1), Progress()
    )
    assert phrases == sum(naive_phrases(strings, tree_edges(parents)).values())
    assert parents.tolist() == lsh.lsh_tree(arrays(strings), root, 3, Progress()).tolist()
    assert root is None or parents[root] == -1
